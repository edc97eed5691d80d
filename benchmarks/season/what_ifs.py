"""What is left of the saving when the market or its bidders change. Each day is cleared alone.

Markets are changed and cleared through the public API, as an analyst would.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl

import pcm
from benchmarks.measure import print_header, print_row
from benchmarks.season import CASES
from benchmarks.season.chained import Seasons
from benchmarks.season.ledger import Ledger
from pcm.analysis.comparison import Comparison
from pcm_schemas.checks.faults import counted
from pcm_schemas.shares import percent

_EVERY_DAYS, _OWNERS, _MINIMUM_H, _MARKUP = 10, 10, 6, 0.1


@dataclass(frozen=True)
class Honest:
    """A day as it was really offered."""

    market: pcm.Market
    bcm: pcm.Result
    losers: Sequence[str]  # the owners who lose most

    @property
    def losers_units(self) -> pl.Series:
        return self.market.tables["units"].filter(pl.col("participant").is_in(self.losers))["unit"]


def with_minimum_times(day: Honest) -> pcm.Market:
    """A unit that self-schedules and has a gap in its offer might not be able to follow them."""
    tables = day.market.tables
    offered_hours = pl.col("hour").filter(product="energy").drop_nulls().n_unique()
    has_gap = offered_hours.is_between(1, tables["load"]["hour"].n_unique() - 1)
    self_schedules = (pl.col("product") == "self_schedule").any()
    exempt = tables["bids"].filter((has_gap & self_schedules).over("unit"))["unit"].to_list()
    is_unchanged = pl.col("fast_start") | pl.col("unit").is_in(exempt)
    hours = pl.when(is_unchanged).then(1).otherwise(_MINIMUM_H)
    units = tables["units"].with_columns(min_up_h=hours, min_down_h=hours)
    return pcm.make_market(day.market, units=units)


def all_fast(day: Honest) -> pcm.Market:
    units = day.market.tables["units"].with_columns(fast_start=True)
    return pcm.make_market(day.market, units=units)


def idle_units_withdrawn(day: Honest) -> pcm.Market:
    used = day.bcm.schedules.filter("is_on")["unit"]
    is_withdrawn = pl.col("unit").is_in(list(set(day.losers_units) - set(used)))
    return pcm.make_market(day.market, bids=day.market.tables["bids"].filter(~is_withdrawn))


def offers_raised(day: Honest) -> pcm.Market:
    """By a share of their size, so that a negative price rises too, and not past the price cap."""
    price, price_cap = pl.col("price"), day.market.settings.price_cap
    raised = (price + _MARKUP * price.abs()).round(2).clip(upper_bound=price_cap)
    is_raised = pl.col("unit").is_in(day.losers_units.to_list()) & (pl.col("product") == "energy")
    bids = day.market.tables["bids"].with_columns(
        price=pl.when(is_raised).then(raised).otherwise(price)
    )
    return pcm.make_market(day.market, bids=bids)


_CHANGES: dict[str, Callable[[Honest], pcm.Market]] = {
    "as offered": lambda day: day.market,
    "minimum times": with_minimum_times,
    "all fast": all_fast,
    "withdrawn": idle_units_withdrawn,
    "raised": offers_raised,
}
# Each row of the table: its name, its change, and the bcm that it is set against.
_ROWS = [
    ("As offered", "as offered", "honest_bcm"),
    ("Slow units have six-hour minimum times", "minimum times", "own_bcm"),
    ("Every unit is `fast_start`", "all fast", "own_bcm"),
    ("Ten owners withdraw their idle units", "withdrawn", "honest_bcm"),
    ("They raise offers 10%, against `bcm` with honest offers", "raised", "honest_bcm"),
    ("The same, against `bcm` with the raised offers", "raised", "own_bcm"),
]


def _biggest_losers(season: Comparison, rule: str) -> list[str]:
    gain = pl.col(f"pcm {rule}") - pl.col(f"bcm {rule}")
    losers = season.participants.filter(gain < 0).sort(gain, "participant")
    return losers["participant"].head(_OWNERS).to_list()


def _try(
    market: pcm.Market, change: str, rule: str, cap: float, losers: list[str], time_limit: float
) -> dict[str, object]:
    case = {"day": str(market.dates[0]), "change": change, "rule": rule, "cap": cap}
    try:
        bcm = pcm.clear(market, mechanism="bcm", pricing=rule, threads=1)
        changed = _CHANGES[change](Honest(market, bcm, losers))
        run = pcm.clear(
            changed, pricing=rule, max_cost_rise=cap, time_limit=time_limit, threads=1
        ).summary
    except pcm.PcmError as error:
        return case | {"failure": str(error)}
    return case | {
        "failure": "",
        "pcm": float(run.consumer_cost),
        "own_bcm": float(run.consumer_cost + (run.saving or 0)),
        "honest_bcm": float(bcm.summary.consumer_cost),
        "cut_short": run.hit_time_limit,
    }


def try_all(folder: Path, seasons: Seasons, time_limit: float, ledger: Ledger) -> pl.DataFrame:
    whole, jobs = pcm.read_market(folder), {}
    for day in whole.dates[::_EVERY_DAYS]:
        own_rows = {name: whole.tables[name].filter(trade_date=day) for name in ("bids", "load")}
        market = pcm.make_market(whole, **own_rows)
        for rule, cap in CASES:
            losers = _biggest_losers(seasons[cap], rule)
            for change in _CHANGES:
                if (change, rule) != ("all fast", "dual"):  # which takes no notice of it
                    job = partial(_try, market, change, rule, cap, losers, time_limit)
                    jobs[f"{day} {rule} {percent(cap)}: {change}"] = job
    return pl.DataFrame(ledger.work_through(jobs), infer_schema_length=None)


def show(tried: pl.DataFrame) -> None:
    failed = tried.filter(pl.col("failure") != "").unique("day", maintain_order=True)
    for day, change, failure in failed["day", "change", "failure"].rows():
        print(f"\n{day} is left out of every row, since it failed with {change}: {failure}")
    tried = tried.join(failed, on="day", how="anti")
    if not (days := tried["day"].n_unique()):
        return
    print()
    print_header(
        f"Saving on {counted(days, 'day')}", *(f"`{rule}`, {percent(cap)}" for rule, cap in CASES)
    )
    for name, change, baseline in _ROWS:
        saving = 1 - pl.sum("pcm") / pl.sum(baseline)
        cases = (tried.filter(change=change, rule=rule, cap=cap) for rule, cap in CASES)
        print_row(
            name, *(f"{own.select(saving).item():.1%}" if own.height else "" for own in cases)
        )
    print(f"\nRuns cut short: {tried['cut_short'].sum()} of {tried.height}.")
