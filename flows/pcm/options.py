"""The options of one clearing, from the flags that were given."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from pcm.intake.readers.values import explain
from pcm_schemas.errors import BadInput, Fault
from pcm_schemas.settings import Options, Settings


def options_for(base: Options | Settings, flags: Mapping[str, Any]) -> Options:
    """Flags win over an earlier run's options, or over market.toml's defaults."""
    from pcm_core.clearing import checked  # slow to load, and a receipt does not need it

    values = base.model_dump(include=set(Options.model_fields))
    try:
        return checked(Options(**values | dict(flags)))
    except ValidationError as invalid:
        raise BadInput(
            Fault(f"--{str(error['loc'][0]).replace('_', '-')}", explain(error))
            for error in invalid.errors()
        ) from None
