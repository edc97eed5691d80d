"""The options of one clearing, from the flags that were given."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from pcm.intake.readers.values import explain
from pcm_schemas.errors import BadInput, Fault
from pcm_schemas.settings import Options, Settings


def options_for(base: Options | Settings, flags: Mapping[str, Any]) -> Options:
    """Return `base`'s options with the flags in their place. Raises BadInput for a bad flag.

    `base` is an earlier run's options, or the settings of market.toml.
    """
    from pcm_core.clearing import checked  # slow to load, and a receipt does not need it

    values = base.model_dump(include=set(Options.model_fields))
    try:
        return checked(Options(**values | dict(flags)))
    except ValidationError as invalid:
        raise BadInput(
            Fault(f"--{str(error['loc'][0]).replace('_', '-')}", explain(error))
            for error in invalid.errors()
        ) from None
