"""pcm for notebooks: read a market folder, clear a day, and get Polars frames.

    import pcm
    result = pcm.clear(pcm.read_market("demo"))
    result.summary.payment, result.prices

The names in __all__ are the whole public API.
"""

import warnings
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

from flows.analysis.frontier import checked_caps
from flows.analysis.study import VARIANTS, variant_flags
from flows.intake.readers import folder as _folder
from flows.intake.readers.frames import market_from_frames
from flows.request import options_for
from pcm_core.clearing import clear_caps, clear_day
from schemas.errors import AuditFailed, BadInput, Fault, Infeasible, OutOfTime, PcmError
from schemas.inputs import DayInputs, Market, day_inputs
from schemas.results import Result, Summary
from schemas.settings import Options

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
    "compare",
    "frontier",
    "make_market",
    "read_market",
]


def _warn(notice: str) -> None:
    warnings.warn(notice, stacklevel=2)


def read_market(folder: str | Path) -> Market:
    """The folder's own files, validated. Raises BadInput with every fault."""
    return _folder.read_market(folder, _warn)


def make_market(base: Market | None = None, /, **changes: Any) -> Market:
    """A market from Polars or pandas frames and settings, each by its name, validated as files are.

    What is not named is taken from `base`. None removes a table or unsets a setting.
    """
    return market_from_frames(base, changes, _warn)


def _day(market: Market, trade_date: date | str | None) -> DayInputs:
    days = [day for day in market.dates if trade_date is None or str(day) == str(trade_date)]
    if len(days) != 1:
        dates = ", ".join(map(str, market.dates[:10])) or "none"
        raise BadInput(Fault("trade_date", f"must be one date with load and bids: {dates}."))
    return day_inputs(market, days[0])


def _options(market: Market, given: Mapping[str, Any]) -> Options:
    return options_for(market.settings, {k: v for k, v in given.items() if v is not None})


def clear(market: Market, trade_date: date | str | None = None, **options: Any) -> Result:
    """Clear, settle and audit one day in memory, with units starting as in units.csv.

    The date may be left out if the market has only one. The options are those of `pcm clear`:
    mechanism, pricing, max_cost_rise, method, gap, time_limit, solver and threads.
    """
    return clear_day(_day(market, trade_date), _options(market, options))


def compare(
    market: Market, trade_date: date | str | None = None, **options: Any
) -> dict[tuple[str, str], Result]:
    """Both mechanisms under both price rules, by (mechanism, pricing)."""
    return {pair: clear(market, trade_date, **variant_flags(options, *pair)) for pair in VARIANTS}


def frontier(
    market: Market,
    trade_date: date | str | None = None,
    *,
    caps: Sequence[float] | None = None,
    **options: Any,
) -> dict[float, Result]:
    """pcm at each cap on the rise in cost, from one search. Each result has its `baseline`."""
    caps, chosen = checked_caps(caps), _options(market, {**options, "mechanism": "pcm"})
    return dict(zip(caps, clear_caps(_day(market, trade_date), chosen, caps)))
