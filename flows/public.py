"""pcm for notebooks: read a market folder, clear a day, and get Polars frames.

    import pcm
    result = pcm.clear(pcm.read_market("demo"))
    result.summary.payment, result.prices

The names in __all__ are the whole public API.
"""

import warnings
from datetime import date
from pathlib import Path

from flows.intake.readers import folder as _folder
from flows.request import options_for
from pcm_core.clearing import clear_day
from schemas.errors import AuditFailed, BadInput, Fault, Infeasible, OutOfTime, PcmError
from schemas.inputs import Market, day_inputs
from schemas.results import Result, Summary

__all__ = [
    "AuditFailed",
    "BadInput",
    "Infeasible",
    "Market",
    "OutOfTime",
    "PcmError",
    "Result",
    "Summary",
    "clear",
    "read_market",
]


def read_market(folder: str | Path) -> Market:
    """The folder's own files, validated. Raises BadInput with every fault."""
    return _folder.read_market(folder, lambda notice: warnings.warn(notice, stacklevel=4))


def clear(
    market: Market,
    trade_date: date | str | None = None,
    *,
    mechanism: str | None = None,
    pricing: str | None = None,
    method: str | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    solver: str | None = None,
) -> Result:
    """Clear, settle and audit one day in memory, with units starting as in units.csv.

    The date may be left out if the market has only one. Options are those of `pcm clear`.
    """
    given = {
        "mechanism": mechanism,
        "pricing": pricing,
        "method": method,
        "gap": gap,
        "time_limit": time_limit,
        "solver": solver,
    }
    options = options_for(market.settings, {k: v for k, v in given.items() if v is not None})
    days = [day for day in market.dates if trade_date is None or str(day) == str(trade_date)]
    if len(days) != 1:
        dates = ", ".join(map(str, market.dates[:10])) or "none"
        raise BadInput(Fault("trade_date", f"must be one date with load and bids: {dates}."))
    return clear_day(day_inputs(market, days[0]), options)
