"""The functions that `import pcm` offers."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path
from typing import Any

from pcm.analysis.frontier import checked_caps, cut_short
from pcm.analysis.variants import checked_rules, variant_flags, variants
from pcm.intake.readers import folder as _folder
from pcm.intake.readers.frames import market_from_frames
from pcm.options import options_for
from pcm_core.clearing import clear_caps, clear_day
from pcm_schemas.errors import BadInput, Fault, Infeasible, OutOfTime, did_you_mean
from pcm_schemas.inputs import DayInputs, Market, day_inputs
from pcm_schemas.results import Result
from pcm_schemas.settings import Options, Settings
from pcm_schemas.shares import cap_warnings


def _warn(notice: str) -> None:
    """Issue a notice as a Python warning, which points at the user's own line."""
    level, frame, package = 1, inspect.currentframe(), str(Path(__file__).parent) + os.sep
    while frame and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(notice.removeprefix("Warning: "), stacklevel=level)


def _refuse_options(options: Mapping[str, Any], function: str, *names: str) -> None:
    if given := [name for name in names if options.get(name) is not None]:
        raise BadInput(
            Fault(name, f"{function} sets it for each result. Leave it out.") for name in given
        )


@contextmanager
def _flags_as_arguments() -> Iterator[None]:
    """Reword errors to name arguments, such as time_limit, and not flags, such as --time-limit."""
    try:
        yield
    except BadInput as bad:
        raise BadInput(replace(f, file=_argument(f.file)) for f in bad.faults) from None
    except (Infeasible, OutOfTime) as error:
        raise type(error)(str(error).replace("--time-limit", "time_limit")) from None


def _argument(flag: str) -> str:
    return flag[2:].replace("-", "_") if flag.startswith("--") else flag


def _require_market(name: str, given: object) -> None:
    if isinstance(given, str | os.PathLike):
        cause = f"is a path. Read the folder first, and pass pcm.read_market({str(given)!r})."
        raise BadInput(Fault(name, cause))
    if not isinstance(given, Market):
        cause = f"is a {type(given).__name__}. Pass what read_market or make_market returns."
        raise BadInput(Fault(name, cause))


def read_market(folder: str | Path) -> Market:
    """Return the validated market in a folder's own files, without any submissions.

    Raises BadInput with every fault.
    """
    if not isinstance(folder, str | os.PathLike):
        raise BadInput(Fault("folder", f"is a {type(folder).__name__}, not a folder's path."))
    return _folder.read_market(folder, _warn)


def make_market(base: Market | None = None, /, **changes: Any) -> Market:
    """Return a market made of Polars or pandas frames and settings, each given by its name.

    It is validated as files are. What is not named is taken from `base`. None removes a table, or
    gives a setting its default.
    """
    if base is not None:
        _require_market("base", base)
    return market_from_frames(base, changes, _warn)


def _day(market: Market, trade_date: date | str | None) -> DayInputs:
    _require_market("market", market)
    if isinstance(trade_date, datetime):
        trade_date = trade_date.date()
    days = [day for day in market.dates if trade_date is None or str(day) == str(trade_date)]
    if len(days) != 1:
        dates = ", ".join(map(str, market.dates[:10])) or "none"
        raise BadInput(Fault("trade_date", f"must be one date with load and bids: {dates}."))
    return day_inputs(market, days[0])


def _options(market: Market, given: Mapping[str, Any]) -> Options:
    given = {name: value for name, value in given.items() if value is not None}
    if unknown := [name for name in given if name not in Options.model_fields]:
        raise BadInput(Fault(name, f"no such option.{_hint_for(name)}") for name in unknown)
    options = options_for(market.settings, given)
    if "max_cost_rise" in given:  # market.toml's has had its warning
        for warning in cap_warnings("max_cost_rise", [options.max_cost_rise]):
            _warn(warning)
    return options


def _hint_for(option: str) -> str:
    if option in Settings.model_fields:
        return f" It is a setting: use pcm.make_market(market, {option}=...)."
    known = "trade_date", *Options.model_fields
    return did_you_mean(option, known) or f" There are: {', '.join(known)}."


def clear(market: Market, trade_date: date | str | None = None, **options: Any) -> Result:
    """Return one day's result: cleared, settled and audited in memory.

    Units start as in units.csv. The date may be left out if the market has only one. The options
    are those of `pcm clear`: mechanism, pricing, max_cost_rise, method, gap, time_limit, solver and
    threads.
    """
    with _flags_as_arguments():
        return clear_day(_day(market, trade_date), _options(market, options))


def compare(
    market: Market, trade_date: date | str | None = None, **options: Any
) -> dict[tuple[str, str], Result]:
    """Return one day's results under both mechanisms, by (mechanism, pricing).

    `pricing` is a rule or a list of them, by default ["dual", "candidate"]. The other options are
    those of `clear`, except for `mechanism`.
    """
    _refuse_options(options, "compare", "mechanism")
    with _flags_as_arguments():
        rules = checked_rules(_named_rules(options.get("pricing")))
    return {
        pair: clear(market, trade_date, **variant_flags(options, rules, *pair))
        for pair in variants(rules)
    }


def _named_rules(pricing: object) -> Iterable[object] | None:
    if isinstance(pricing, str):
        return pricing.split(",")
    return pricing if pricing is None or isinstance(pricing, Iterable) else [pricing]


def frontier(
    market: Market,
    trade_date: date | str | None = None,
    *,
    caps: Sequence[float | str] | None = None,
    **options: Any,
) -> dict[float, Result]:
    """Return one day's pcm result at each cap on the rise in cost, by cap.

    A cap is a share, such as 0.01 or "1%". The results come from one search, and share a
    `baseline`. The options are those of `clear`, except for `mechanism` and `max_cost_rise`.
    """
    _refuse_options(options, "frontier", "mechanism", "max_cost_rise")
    with _flags_as_arguments():
        inputs, shares = _day(market, trade_date), checked_caps(caps)
        for warning in cap_warnings("caps", shares):
            _warn(warning)
        results = clear_caps(inputs, _options(market, {**options, "mechanism": "pcm"}), shares)
    for warning in cut_short([result.summary.model_dump() for result in results]):
        _warn(warning)
    return dict(zip(shares, results))
