"""The checks of a submission, which find every reason to refuse it at once."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import polars as pl

from pcm.intake.readers.table import Table
from pcm.store import inputs as stored
from pcm.store.begun import kept_from_owners
from pcm.store.runs import closed_days
from pcm.store.session import Session
from pcm_schemas import limits
from pcm_schemas.checks import check_market
from pcm_schemas.checks.dates import span
from pcm_schemas.checks.faults import WHOSE, each_row, listed
from pcm_schemas.errors import Fault, did_you_mean
from pcm_schemas.fleet import owners_of, sizes
from pcm_schemas.inputs import Market
from pcm_schemas.settings import Settings

# For each table, what names the rows that are checked together.
_OWNER = {
    "bids": pl.col("unit"),
    "demand_bids": pl.col("bus"),
    "load": pl.col("bus"),
    "reserve": pl.col("product"),
    "outages": WHOSE["outages"],
}


def lateness(
    day: date, settings: Settings, arrived: datetime, participant: str | None
) -> str | None:
    """Return a sentence on how a submission missed the day's gate, or None if it was on time.

    `participant` is None for the operator, who is never late unless gate_close is set.
    """
    gate = settings.gate(day)
    if arrived <= gate or (participant is None and not settings.gate_close):
        return None
    name, local = (
        "gate_close" if settings.gate_close else "The gate",
        arrived.astimezone(gate.tzinfo),
    )
    return f"{name} for {day} was {gate:%F %H:%M}, and it arrived late, at {local:%F %T %Z}."


def closed_dates(
    session: Session, table: Table, arrived: datetime, participant: str | None, may_be_late: bool
) -> Iterator[Fault]:
    """Yield a fault for each of the table's dates that is final, too far ahead or past its gate."""
    settings, final = stored.market_settings(session), closed_days(session)
    today = arrived.astimezone(ZoneInfo(settings.timezone)).date()
    causes = {}
    for day in table.frame["trade_date"].drop_nulls().unique():
        if day in final:
            causes[day] = f"{day} is final, and closed to submissions."
        elif (window := settings.bid_window_days) is not None and day > today + timedelta(window):
            causes[day] = f"{day} is more than bid_window_days ({window}) ahead."
        elif not may_be_late and (late := lateness(day, settings, arrived, participant)):
            causes[day] = f"{late} Only the operator can take it, with pcm submit --late REASON."
    rows = table.frame.filter(pl.col("trade_date").is_in(list(causes)))
    firsts = rows.unique("trade_date", keep="first")
    return each_row(firsts, "trade_date", lambda row: causes[row["trade_date"]])


def overlaid(market: Market, tables: list[Table]) -> Market:
    """Return the market with the rows that the tables replace swapped for theirs."""
    merged = {t.name: stored.overlay(t.name, market.tables[t.name], t.comparable) for t in tables}
    return Market(market.settings, {**market.tables, **merged})


def faults_of_sender(
    session: Session, tables: list[Table], before: Market, who: str, file: str
) -> tuple[list[Fault], list[Table]]:
    """Return faults for what `who` may not submit, and the tables without those rows.

    The rows are removed because checking them would quote other participants' data.
    """
    if who not in (known := stored.participants(session)):
        cause = f"it comes from {who}, who is no participant.{did_you_mean(who, known)}"
        return [Fault(file, cause)], []
    faults, theirs = [], []
    for table in tables:
        rows = table.frame
        if table.name == "bids":
            found, rows = _own_units(rows, before, who)
            found += _not_yet_theirs(session, rows, before, who)
        elif "participant" in rows.columns:
            found, rows = _own_buses(rows, stored.buses_of(session, who), who)
        else:
            found, rows = [Fault(file, f"only the operator files {table.name}.")], rows.clear()
        if table.name == "load":
            found += _negative_load(table.frame)
        faults += found
        theirs.append(replace(table, frame=rows))
    return faults, theirs


def _negative_load(rows: pl.DataFrame) -> Iterator[Fault]:
    """Yield a fault for negative load, which would be paid as energy with no offer limits."""
    return each_row(
        rows.filter(pl.col("mw") < 0),
        "mw",
        lambda r: f"the load at bus {r['bus']} is negative. Only the operator files negative load.",
    )


def _own_units(rows: pl.DataFrame, market: Market, who: str) -> tuple[list[Fault], pl.DataFrame]:
    own, keys = sizes(market.tables).filter(participant=who), ["unit", "trade_date"]
    named = rows.select(keys).unique().drop_nulls("unit")
    held = owners_of(named, market.tables).filter(participant=who)
    others = named.join(held, on=keys, how="anti", nulls_equal=True)

    def cause(row: dict[str, Any]) -> str:
        unit, dates = row["unit"], own.filter(unit=row["unit"]).sort("from_date")
        if not dates.height:
            return f"unit {unit} is not {who}'s.{did_you_mean(unit, own['unit'])}"
        spans = listed([span(*ends) for ends in dates["from_date", "to_date"].rows()], 4)
        return f"unit {unit} is not {who}'s on {row['trade_date']}, only {spans}."

    theirs, refused = (
        rows.join(others, on=keys, how=how, nulls_equal=True, maintain_order="left")
        for how in ("anti", "semi")
    )
    return list(each_row(refused, "unit", cause)), theirs


def _not_yet_theirs(
    session: Session, rows: pl.DataFrame, market: Market, who: str
) -> Iterator[Fault]:
    """Yield a fault for each offer that a begun day would pay another owner on, or fail on."""
    return each_row(
        rows.join(kept_from_owners(session, rows, market), on=["unit", "trade_date"]),
        "unit",
        lambda r: (
            f"unit {r['unit']} was not {who}'s when {r['first']} was cleared, and a day that has "
            "begun keeps its units and owners. The operator must run pcm clear with "
            f"--from {r['first']} --to {r['last']}, and may first submit this file as its own."
        ),
    )


def _own_buses(rows: pl.DataFrame, buses: list[str], who: str) -> tuple[list[Fault], pl.DataFrame]:
    is_theirs, is_named = pl.col("participant") == who, pl.col("bus").is_in(buses)
    faults = [
        *each_row(
            rows.filter(~is_theirs), "participant", lambda _: f"must be {who}, whose inbox this is."
        ),
        *each_row(
            rows.filter(is_theirs, ~is_named),
            "bus",
            lambda r: f"the operator's own data does not name {who} at bus {r['bus']}.",
        ),
    ]
    return faults, rows.filter(is_theirs, is_named)


def faults_in_market(before: Market, tables: list[Table]) -> list[Fault]:
    """Return the new faults that the tables cause when laid over the market.

    Some checks need whole offers, so they run again without the offers that have faults.
    """
    faulty_tables = [table.name for table in tables if table.faults]
    found = check_market(overlaid(before, tables), faulty_tables)
    known = [*found, *(fault for table in tables for fault in table.faults)]
    if 0 < len(known) < limits.FAULTS_OF_A_KIND:  # past that, some faulty rows are not named
        rest = [valid for table in tables if (valid := _without_faulty_owners(table, known))]
        found += check_market(overlaid(before, rest))
    # A fault that was there already is not this file's.
    already = set(check_market(before)) if found else set()
    return [fault for fault in dict.fromkeys(found) if fault not in already]


def _without_faulty_owners(table: Table, faults: list[Fault]) -> Table | None:
    """Return the rows of owners with no fault, or None if none remain or an owner is unknown."""
    rows = table.frame.with_columns(owner=_OWNER[table.name])
    places = pl.DataFrame(
        [(fault.file, fault.row) for fault in faults], rows["file", "row"].schema, orient="row"
    )
    faulty = rows.join(places, on=["file", "row"], how="semi")
    was_read = set(faulty["file", "row"].rows())
    if faulty["owner"].has_nulls() or any((f.file, f.row) not in was_read for f in table.faults):
        return None
    rest = rows.join(faulty, on="owner", how="anti").drop("owner")
    return Table(table.name, rest, []) if rest.height else None
