"""Storing a market, and assembling each day's inputs from what is stored."""

from collections.abc import Mapping
from datetime import date, timedelta
from hashlib import sha256

import polars as pl

from flows.store.database import Session
from pcm_core.carry_over import carry_over
from schemas.checks import check_market
from schemas.errors import BadInput
from schemas.inputs import RESULT_SETTINGS, DayInputs, Market, day_inputs, table_schema
from schemas.rows import DAILY, ROW_MODELS, STANDING
from schemas.settings import Settings

# What a submission replaces: a unit's whole day of bids, or the load and reserve rows it names.
REPLACES = {"bids": ("trade_date", "unit"), **{name: ROW_MODELS[name].key for name in DAILY[1:]}}


def stored_signature(session: Session) -> str | None:
    signature: str | None = session.value("SELECT signature FROM market_settings")
    return signature


def save_market(session: Session, market: Market, signature: str) -> None:
    session.run("DELETE FROM market_settings")
    session.insert(
        "market_settings", signature=signature, settings=market.settings.model_dump_json()
    )
    for name, frame in market.tables.items():
        session.run(f"DELETE FROM market_{name}")
        session.append(f"market_{name}", frame)


def market_settings(session: Session) -> Settings:
    return Settings.model_validate_json(session.value("SELECT settings FROM market_settings"))


def clearable_dates(session: Session) -> list[date]:
    """The dates that have both load and bids, in the folder or in submissions."""
    query = """
        (SELECT trade_date FROM market_load UNION SELECT trade_date FROM submitted_load)
        INTERSECT (SELECT trade_date FROM market_bids UNION SELECT trade_date FROM submitted_bids)
        ORDER BY 1"""
    return [day for (day,) in session.rows(query)]


def overlay(name: str, rows: pl.DataFrame, newer: pl.DataFrame) -> pl.DataFrame:
    return pl.concat([rows.join(newer, on=REPLACES[name], how="anti"), newer])


def market_on(session: Session, dates: list[date]) -> Market:
    """The folder's tables for some dates, overlaid by accepted submissions in order of arrival."""
    tables = {name: session.frame(f"FROM market_{name}") for name in STANDING}
    for name in DAILY:
        on_dates = "WHERE trade_date IN (SELECT unnest(?::DATE[]))"
        latest = session.frame(
            f"""SELECT * EXCLUDE (submission_id) FROM submitted_{name} {on_dates} QUALIFY
            submission_id = max(submission_id) OVER (PARTITION BY {", ".join(REPLACES[name])})""",
            dates,
        )
        tables[name] = overlay(name, session.frame(f"FROM market_{name} {on_dates}", dates), latest)
    return Market(market_settings(session), tables)


def current_run(session: Session, day: date) -> int | None:
    run_id: int | None = session.value("SELECT run_id FROM current_runs WHERE trade_date = ?", day)
    return run_id


def after_run(session: Session, inputs: DayInputs, run_id: int | None) -> DayInputs:
    """The inputs with units starting where a run of the day before left them."""
    if run_id is None:
        return inputs
    units = session.frame(
        "SELECT u.* FROM input_units u JOIN runs USING (input_hash) WHERE run_id = ?", run_id
    )
    return carry_over(inputs, units, session.frame("FROM schedules WHERE run_id = ?", run_id))


def assemble(session: Session, day: date, after: int | None = None) -> DayInputs:
    """A day's inputs as they now stand. Units start from run `after`, or yesterday's current."""
    market = market_on(session, [day])
    # Each submission was sound when it came, but the folder may have changed since.
    submitted = session.value("SELECT 1 FROM submissions WHERE list_contains(trade_dates, ?)", day)
    if submitted and (faults := check_market(market)):
        raise BadInput(faults)
    before = after or current_run(session, day - timedelta(days=1))
    return after_run(session, day_inputs(market, day), before)


def source_keys(session: Session) -> Mapping[date, str]:
    """For each date, a cheap value that changes whenever its inputs might have."""
    standing = [session.value("SELECT settings FROM market_settings")]
    standing += [session.value(f"SELECT sum(hash(t)) FROM market_{name} t") for name in STANDING]
    daily = [
        dict(session.rows(f"SELECT trade_date, sum(hash(t)) FROM {source}_{name} t GROUP BY 1"))
        for source in ("market", "submitted")
        for name in DAILY
    ]
    before = dict(session.rows("SELECT trade_date + 1, run_id FROM current_runs"))
    return {
        day: sha256(
            repr([standing, before.get(day), [s.get(day) for s in daily]]).encode()
        ).hexdigest()
        for day in clearable_dates(session)
    }


def save_inputs(session: Session, inputs: DayInputs) -> None:
    key = inputs.input_hash
    if session.value("SELECT 1 FROM input_settings WHERE input_hash = ?", key):
        return
    settings = {name: getattr(inputs.settings, name) for name in RESULT_SETTINGS}
    session.insert("input_settings", input_hash=key, trade_date=inputs.trade_date, **settings)
    for name, frame in inputs.tables.items():
        session.append(f"input_{name}", frame, input_hash=key)


def load_inputs(session: Session, input_hash: str) -> DayInputs:
    stored = session.frame("FROM input_settings WHERE input_hash = ?", input_hash).row(
        0, named=True
    )
    settings = Settings(**{name: stored[name] for name in RESULT_SETTINGS})
    tables = {
        name: session.frame(f"FROM input_{name} WHERE input_hash = ?", input_hash).select(
            table_schema(name).names()
        )
        for name in ROW_MODELS
    }
    return day_inputs(Market(settings, tables), stored["trade_date"])
