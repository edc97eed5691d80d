"""To the service, a cleared day that has begun keeps its settings and standing data."""

from dataclasses import dataclass
from datetime import UTC, date, datetime

import polars as pl

from flows.store.session import Session
from schemas.inputs import RESULT_SETTINGS, DayInputs, Market, canonical
from schemas.rows import STANDING
from schemas.settings import Settings

_INITIAL = {"units": ["initial_hours", "initial_mw"], "storage": ["initial_mwh"]}


@dataclass(frozen=True)
class LastRun:
    """A day's current run, or the one that it lost with its load or its bids."""

    run_id: int
    input_hash: str
    is_carried: bool  # its units started from an earlier run


def last_runs(session: Session) -> dict[date, LastRun]:
    rows = session.rows(
        """SELECT r.trade_date, run_id, input_hash, coalesce(starting_state LIKE 'run %', false)
        FROM runs r JOIN publications p USING (run_id)
        QUALIFY publication_id = max(publication_id) OVER (PARTITION BY r.trade_date)"""
    )
    return {day: LastRun(*run) for day, *run in rows}


def begun_runs(session: Session, settings: Settings) -> dict[date, LastRun]:
    now = datetime.now(UTC)
    return {day: run for day, run in last_runs(session).items() if settings.start_of(day) <= now}


def _in_all(load: pl.DataFrame) -> list[tuple[object, ...]]:
    return sorted(load.group_by("hour", "participant").agg(pl.sum("mw").round(3)).rows())


def _load_as_spread_then(market: Market, then: DayInputs) -> pl.DataFrame:
    """A zone's load is spread over its buses as it is read, so new shares alone can move it."""
    load, place = market.tables["load"], ["bus", "zone", "load_share"]
    if canonical("buses", market.tables["buses"])[place].equals(then.tables["buses"][place]):
        return load
    is_own = pl.col("trade_date") == then.trade_date
    if _in_all(load.filter(is_own, pl.col("hour") <= then.hours)) != _in_all(then.tables["load"]):
        return load
    return pl.concat([load.filter(~is_own), then.tables["load"]], how="diagonal")


def as_cleared(market: Market, then: DayInputs, run: LastRun) -> Market:
    """The market's daily data, under the settings and standing data that a run had."""
    source = {"file": pl.lit(f"run {run.run_id}"), "row": pl.lit(None, pl.Int64)}
    tables = {name: then.tables[name].with_columns(**source) for name in STANDING}
    for name, columns in _INITIAL.items() if run.is_carried else ():
        own = market.tables[name].select("unit", *columns)  # for when no day before is left
        tables[name] = tables[name].update(own, on="unit", include_nulls=True)
    settings = {name: getattr(then.settings, name) for name in RESULT_SETTINGS}
    return Market(
        market.settings.model_copy(update=settings),
        {**market.tables, **tables, "load": _load_as_spread_then(market, then)},
    )
