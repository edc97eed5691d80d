"""The next day to clear: who has yet to send offers or load for it, and whether it is short."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict
from datetime import date, datetime, timedelta
from typing import Any

import polars as pl

from pcm.analysis.adequacy import hourly_balance
from pcm.store import inputs as stored
from pcm.store.runs import closed_days
from pcm.store.session import Session
from pcm_schemas.clock import day_after
from pcm_schemas.inputs import DayInputs, one_date

_BOUGHT = "load", "demand_bids"


def _dates_in(session: Session, *tables: str) -> set[date]:
    sources = [f"{kind}_{name}" for kind in ("market", "submitted") for name in tables]
    sources.append("current_runs")  # a final day's rows may have left the folder
    query = " UNION ".join(f"SELECT DISTINCT trade_date FROM {source}" for source in sources)
    return {day for (day,) in session.rows(query)}


def _coming(session: Session, now: datetime, known: set[date], is_served: bool) -> list[date]:
    """The days from tomorrow that have rows, or should have. A study of past days has none."""
    tomorrow = day_after(now, stored.market_settings(session).timezone)
    coming = {day for day in known if day >= tomorrow}
    # A market that is under way expects rows for every day, even one that has none yet.
    since = tomorrow - (stored.MOST_AGE if is_served else timedelta(1))
    if any(since <= day <= tomorrow for day in known):
        coming |= {tomorrow, tomorrow + timedelta(1)}
    return sorted(coming - closed_days(session))


def _missing_offers(inputs: DayInputs) -> list[dict[str, Any]]:
    """Each participant with units that could run and have no energy offer, with those units."""
    out = inputs.unit_outages.filter(most_mw=0).group_by("unit").len().filter(len=inputs.hours)
    offered = inputs.tables["bids"].filter(product="energy")["unit"]
    expected = inputs.resources.join(out, on="unit", how="anti")
    return _lacking(expected, pl.col("unit").is_in(offered.implode()), "unit", "units")


def _missing_load(session: Session, inputs: DayInputs) -> list[dict[str, Any]]:
    """Each buyer that lacks load or a demand bid at a bus where it lately had one, with the buses.

    Lately is the week up to the last earlier date with any. A demand bid is no stand-in for load.
    """
    earlier = (day for day in _dates_in(session, *_BOUGHT) if day < inputs.trade_date)
    last = max(earlier, default=date.min + stored.MOST_AGE)
    query = " UNION ".join(
        f"""SELECT DISTINCT participant, bus, {name == "load"} AS is_fixed FROM {source}
        WHERE trade_date > $1 AND trade_date <= $2"""
        for name in _BOUGHT
        for source in (
            f"market_{name}",
            f"submitted_{name}",
            f"input_{name} SEMI JOIN current_runs USING (input_hash)",
        )
    )
    keys = ["participant", "bus"]
    lately = session.frame(query, last - stored.MOST_AGE, last)
    lately = lately.join(inputs.tables["buses"], on="bus", how="semi")
    has_load, has_bid = (
        pl.struct(keys).is_in(inputs.tables[name][keys].unique().to_struct().implode())
        for name in _BOUGHT
    )
    today = [inputs.tables[name][keys].unique() for name in _BOUGHT]
    expected = pl.concat([lately, *today], how="diagonal").group_by(keys).agg(pl.any("is_fixed"))
    return _lacking(expected, has_load | (has_bid & ~pl.col("is_fixed")), "bus", "buses")


def _lacking(expected: pl.DataFrame, is_in: pl.Expr, key: str, plural: str) -> list[dict[str, Any]]:
    """Each participant with a row that is not in, whether it sent any, and the ids it lacks."""
    ids = pl.col(key).filter(~pl.col("is_in")).sort().alias(plural)
    rows = expected.with_columns(is_in=is_in).group_by("participant")
    found = rows.agg(ids, sent_some=pl.any("is_in")).filter(pl.col(plural).list.len() > 0)
    return found.sort("participant").to_dicts()


def _start_mwh(
    session: Session, inputs: DayInputs, known: set[date], cleared: Collection[date]
) -> dict[str, float]:
    """What each storage unit starts with, or its capacity if a day before has yet to decide it."""
    day, storage = inputs.trade_date, inputs.tables["storage"]
    before = max((other for other in known if day - stored.MOST_AGE <= other < day), default=None)
    if before and before not in cleared:
        return dict(storage["unit", "capacity_mwh"].rows())
    carried = session.rows(
        "SELECT unit, arg_max(stored_mwh, hour) FROM storage_schedules WHERE run_id = ? GROUP BY 1",
        before and stored.current_run(session, before),
    )
    return dict(storage["unit", "initial_mwh"].rows()) | dict(carried)


def _day_ahead(
    session: Session, day: date, now: datetime, known: set[date], cleared: Collection[date]
) -> dict[str, Any]:
    market = stored.with_earlier_offers(session, stored.market_on(session, [day]), day)
    inputs, gate = one_date(market, day), market.settings.gate(day)
    hours = hourly_balance(inputs, _start_mwh(session, inputs, known, cleared))
    lapsed = pl.col("lapsed_because").is_not_null()
    return {
        "date": day,
        "gate": gate,
        "is_gate_open": now <= gate,
        "is_cleared": day in cleared,
        "has_load": any(inputs.tables[name].height for name in _BOUGHT),
        "missing_offers": _missing_offers(inputs),
        "missing_load": _missing_load(session, inputs),
        "standing_offers": inputs.standing_offers.filter(~lapsed).drop("lapsed_because").to_dicts(),
        "lapsed_offers": inputs.standing_offers.filter(lapsed).to_dicts(),
        "short_hours": [own.hour for own in hours if own.short_mw],
        "hours": [asdict(own) for own in hours],
    }


def outlook(
    session: Session,
    now: datetime,
    states: Mapping[date, str],
    is_served: bool,
    covers: Callable[[date], bool] = lambda _: True,
) -> list[dict[str, Any]]:
    """How the next day to clear stands, as plain data that is for the operator alone.

    That is the first day whose gate is open, of those that `covers` allows. With it come the first
    day that has rows and is still to clear, and tomorrow if it is, where those are other days.
    """
    settings, known = stored.market_settings(session), _dates_in(session, "bids", *_BOUGHT)
    cleared = {day for day, state in states.items() if state in ("cleared", "final")}
    days = list(filter(covers, _coming(session, now, known, is_served)))
    is_open = [day for day in days if now <= settings.gate(day)]
    to_clear = [day for day in days if day not in cleared]
    found = {*is_open[:1], *[day for day in to_clear if day in known][:1]}
    found |= {day_after(now, settings.timezone)}.intersection(to_clear)
    # The rows of a date with faults are set aside, so it would seem to lack them.
    shown = sorted((found or set(days[:1])) - stored.dates_set_aside(session))
    return [_day_ahead(session, day, now, known, cleared) for day in shown]
