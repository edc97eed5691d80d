"""pcm for notebooks. The wheel installs this file as `pcm`, and `flows.public` holds the API."""

from importlib.util import find_spec as _find_spec
from pathlib import Path as _Path

for _name, _own in (("flows", "market_flows.py"), ("schemas", "sql/001_initial.sql")):
    _found = _find_spec(_name)
    if _found and not _Path(_found.origin or "").parent.joinpath(_own).exists():
        raise ImportError(
            f"Your own {_name} ({_found.origin}) hides pcm's package of that name. Rename yours, "
            "or install pcm as a separate tool, with pipx, and use its commands and SQL."
        )

from flows.public import *  # noqa: E402, F403
from flows.public import __all__ as __all__  # noqa: E402
