"""pcm for notebooks: read a market folder, clear a day, and get Polars frames.

    import pcm
    result = pcm.clear(pcm.read_market("demo"))
    result.summary.payment, result.prices

The names in __all__, and the flow pcm.market_flows.operate, are the whole public API.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pcm.api import clear as clear
    from pcm.api import compare as compare
    from pcm.api import frontier as frontier
    from pcm.api import make_market as make_market
    from pcm.api import read_market as read_market
    from pcm_schemas.errors import AuditFailed as AuditFailed
    from pcm_schemas.errors import BadInput as BadInput
    from pcm_schemas.errors import Infeasible as Infeasible
    from pcm_schemas.errors import OutOfTime as OutOfTime
    from pcm_schemas.errors import PcmError as PcmError
    from pcm_schemas.inputs import Market as Market
    from pcm_schemas.results import Result as Result
    from pcm_schemas.results import Summary as Summary

# Each is loaded on first use, so that a command such as `pcm sql` never waits for the solver.
_HOMES = {
    "pcm.api": ("clear", "compare", "frontier", "make_market", "read_market"),
    "pcm_schemas.errors": ("AuditFailed", "BadInput", "Infeasible", "OutOfTime", "PcmError"),
    "pcm_schemas.inputs": ("Market",),
    "pcm_schemas.results": ("Result", "Summary"),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(home), name)
    raise AttributeError(f"module 'pcm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
