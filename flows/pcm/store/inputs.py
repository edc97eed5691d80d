"""Storing a market, and assembling each day's inputs from what is stored."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from hashlib import sha256
from itertools import compress
from typing import Any

import polars as pl

from pcm.store.begun import LastRun, as_cleared, keeping_standing_offers, kept_dates, known_sales
from pcm.store.offers import lapsed, latest_rows, marks_of_history, submitted
from pcm.store.session import Session
from pcm_schemas.checks import check_market
from pcm_schemas.errors import BadInput, Fault
from pcm_schemas.fleet import dated_rows
from pcm_schemas.inputs import (
    RESULT_SETTINGS,
    DayInputs,
    Market,
    canonical,
    day_inputs,
    table_schema,
)
from pcm_schemas.rows import DAILY, DATE_COLUMNS, REPLACES, ROW_MODELS, STANDING
from pcm_schemas.settings import Settings
from pcm_schemas.standing import BIDDERS, clearable

# A run older than this says nothing of how units start the day.
MOST_AGE = timedelta(days=7)
_ON_DATES = "WHERE trade_date IN (SELECT unnest(?::DATE[]))"
# The other frames of a day's inputs, and the order of their rows.
_BESIDE_THE_TABLES = {"carried": ["unit"], "standing_offers": ["participant", "unit", "bus"]}


def market_settings(session: Session) -> Settings:
    return Settings.model_validate_json(session.value("SELECT settings FROM market_settings"))


def standing_tables(session: Session) -> dict[str, pl.DataFrame]:
    return {name: session.frame(f"FROM market_{name}") for name in STANDING}


def clearable_dates(session: Session, with_submissions: bool = True) -> list[date]:
    """The dates that have both load and bids, in the folder or in submissions."""
    kinds = ("market", "submitted") if with_submissions else ("market",)
    settings = market_settings(session)
    found = _clearable(session, kinds, settings.standing_offers)
    if not settings.standing_offers and (kept := keeping_standing_offers(session, settings)):
        found |= kept & _clearable(session, kinds, is_standing=True)
    return sorted(found)


def _clearable(session: Session, kinds: Sequence[str], is_standing: bool) -> set[date]:
    """The dates with load and bids in these kinds of table, where offers stand or do not."""

    def dates(name: str) -> list[date]:
        sources = [f"{kind}_{name}" for kind in kinds]
        if name != "demand_bids":
            sources.append(f"market_faults WHERE has_{name}")  # set aside, so it fails aloud
        query = " UNION ".join(f"SELECT DISTINCT trade_date FROM {source}" for source in sources)
        found = [day for (day,) in session.rows(query)]
        # Final days may have left the folder, and still be what later days stand on.
        final = f"SELECT EXISTS (FROM input_{name} SEMI JOIN closed_days USING (trade_date))"
        return [*found, date.min] if is_standing and session.value(final) else found

    found = clearable(dates("load"), dates("demand_bids"), dates("bids"), is_standing)
    return set(found) - {date.min}


def folder_faults(session: Session, dates: list[date] | None = None) -> list[Fault]:
    """The faults of the dates that are set aside, or only of those among `dates`."""
    query = 'SELECT trade_date, file, cause, "row", field FROM market_faults ORDER BY 1, number'
    return [Fault(*own) for day, *own in session.rows(query) if dates is None or day in dates]


def dates_set_aside(session: Session) -> set[date]:
    return {day for (day,) in session.rows("SELECT DISTINCT trade_date FROM market_faults")}


def overlay(name: str, rows: pl.DataFrame, newer: pl.DataFrame) -> pl.DataFrame:
    """The rows of a daily table, with `newer` in place of those that it replaces."""
    kept = rows.join(newer, on=REPLACES[name], how="anti", nulls_equal=True)
    return pl.concat([kept, newer.select(kept.columns)])


def folder_on(session: Session, dates: list[date]) -> Market:
    """The folder's tables for some dates, as it was last stored."""
    daily = {name: session.frame(f"FROM market_{name} {_ON_DATES}", dates) for name in DAILY}
    return Market(market_settings(session), standing_tables(session) | daily)


def market_on(
    session: Session,
    dates: list[date],
    folder: Market | None = None,
    without: Sequence[int] = (),
    kept: DayInputs | None = None,
) -> Market:
    """The folder's tables for some dates, overlaid by accepted submissions in order of arrival.

    The folder is as it was last stored, unless it is given. `without` leaves out submissions.
    `kept` is the inputs of a run whose fleet and dates its day keeps.
    """
    folder = folder.on(dates) if folder else folder_on(session, dates)
    # One query for all, since most tables have no submitted rows, and each query takes its time.
    any_rows = ", ".join(f"EXISTS (FROM submitted_{name})" for name in DAILY)
    tables, dated = dict(folder.tables), kept.dated_rows if kept else dated_rows(folder.tables)
    for name in compress(DAILY, session.rows(f"SELECT {any_rows}")[0]):
        sent, values = submitted(name, lapsed(session, name, dated, dates), without)
        latest = session.frame(
            f"""FROM ({sent}) {_ON_DATES}
            QUALIFY 1 = rank() OVER (PARTITION BY {", ".join(REPLACES[name])}
                ORDER BY arrived_at DESC, submission_id DESC)""",
            *values,
            dates,
        )
        tables[name] = overlay(name, tables[name], latest)
    return Market(folder.settings, tables)


def with_earlier_offers(
    session: Session,
    market: Market,
    day: date,
    without: Sequence[int] = (),
    kept: DayInputs | None = None,
) -> Market:
    """Return a market of dates from the day on, with any earlier offers that could stand."""
    if not (kept or market).settings.standing_offers:
        return market
    earlier = {
        name: latest_rows(session, name, day, market, without, kept=kept) for name in BIDDERS
    }
    offers = {n: pl.concat([market.tables[n], earlier[n]], how="diagonal") for n in BIDDERS}
    return Market(market.settings, {**market.tables, **offers})


def current_run(session: Session, day: date) -> int | None:
    run_id: int | None = session.value("SELECT run_id FROM current_runs WHERE trade_date = ?", day)
    return run_id


def _named_by_the_operator() -> str:
    """A query for each participant and bus in the operator's own load and demand bids."""
    by_operator = (
        "submission_id IN (SELECT submission_id FROM submissions WHERE participant IS NULL)"
    )
    return " UNION ".join(
        f"SELECT participant, bus FROM {source}_{name} WHERE {rows}"
        for name in DAILY
        if "participant" in table_schema(name)
        for source, rows in (("market", "true"), ("submitted", by_operator))
    )


def buses_of(session: Session, participant: str) -> list[str]:
    query = f"SELECT bus FROM ({_named_by_the_operator()}) WHERE participant = ?"
    return [bus for (bus,) in session.rows(query, participant)]


def participants(session: Session) -> list[str]:
    """Return the names of all participants that own a resource or that the operator has named."""
    sources = "market_units", "market_storage", f"({_named_by_the_operator()})"
    query = " UNION ".join(f"SELECT participant FROM {source}" for source in sources)
    return sorted(name for (name,) in session.rows(query))


def run_before(current: Mapping[date, int], day: date) -> int | None:
    """The id of the latest current run in the week before a day, if there is one."""
    earlier = (day - timedelta(age) for age in range(1, MOST_AGE.days + 1))
    return next((current[other] for other in earlier if other in current), None)


def current_runs(session: Session) -> dict[date, int]:
    return dict(session.rows("SELECT trade_date, run_id FROM current_runs"))


@dataclass(frozen=True)
class DayBefore:
    """What an earlier run says of how units start a later day."""

    units: pl.DataFrame
    storage: pl.DataFrame
    schedules: pl.DataFrame
    storage_schedules: pl.DataFrame
    source: str

    def carry_into(self, inputs: DayInputs) -> DayInputs:
        from pcm_core.day.carry_over import carry_over, carry_stored  # which loads SciPy

        inputs = carry_stored(inputs, self.storage, self.storage_schedules)
        return replace(carry_over(inputs, self.units, self.schedules), starting_state=self.source)


def source_name(run_id: int, day: date) -> str:
    return f"run {run_id}, of {day}"


def day_before(session: Session, run_id: int) -> DayBefore:
    """Return the state in which a stored run leaves its units."""
    query = "SELECT u.* FROM input_{} u JOIN runs USING (input_hash) WHERE run_id = ?"
    units, storage = (session.frame(query.format(name), run_id) for name in ("units", "storage"))
    schedules = session.frame("FROM schedules WHERE run_id = ?", run_id)
    storage_schedules = session.frame("FROM storage_schedules WHERE run_id = ?", run_id)
    source = source_name(run_id, schedules["trade_date"][0])
    return DayBefore(units, storage, schedules, storage_schedules, source)


def submission_of(file: str) -> int | None:
    """The id of the submission that a stored row's `file` names, if it names one."""
    found = re.search(r"\(submission (\d+)\)$", file)
    return int(found[1]) if found else None


def clashes(market: Market) -> list[Fault]:
    """The market's faults, and advice for each submission that the folder no longer fits."""
    faults = check_market(market)
    return faults + [
        Fault(
            f"submission {number}",
            "clashes with the folder as it now stands. Submit a file in its place, or set it "
            f"aside with: pcm void FOLDER {number} --why REASON",
        )
        for number in dict.fromkeys(submission_of(fault.file) for fault in faults)
        if number
    ]


def submitted_dates(session: Session) -> list[date]:
    """The open days that accepted submissions name."""
    query = """SELECT unnest(trade_dates) FROM submissions WHERE status = 'accepted'
        EXCEPT SELECT trade_date FROM closed_days ORDER BY 1"""
    return [day for (day,) in session.rows(query)]


def _faults_set_aside(session: Session, market: Market, day: date) -> list[Fault]:
    """The faults of the day if it is set aside, and of earlier dates whose offers could stand."""
    earlier = dates_set_aside(session) if market.settings.standing_offers else ()
    return folder_faults(session, [day, *(other for other in earlier if other < day)])


def _faults_on(session: Session, market: Market, day: date) -> list[Fault]:
    if faults := _faults_set_aside(session, market, day):
        return faults
    return clashes(market.on([day])) if day in submitted_dates(session) else []


def _faults_as_cleared(session: Session, market: Market, day: date) -> list[Fault]:
    if faults := _faults_set_aside(session, market, day):
        return faults
    advice = Fault(
        str(day),
        "has begun, so it keeps the settings and standing data that it was cleared with. To take "
        f"up the folder's, run: pcm clear FOLDER --date {day}",
    )
    faults = check_market(market.on([day]))
    return [*faults, advice] if faults else []


def assemble(
    session: Session, day: date, after: DayBefore | None = None, keeps: LastRun | None = None
) -> DayInputs:
    """A day's inputs as they now stand. Units start from `after`, or the latest current run.

    With `keeps`, the settings and standing data are that run's.
    """
    next_day = day + timedelta(days=1)
    then = None
    if keeps:
        then = replace(load_inputs(session, keeps.input_hash), dated_rows=kept_dates(session, day))
    settings, faults_on = then.settings if then else market_settings(session), _faults_on
    looks_ahead = settings.look_ahead_hours
    market = market_on(session, [day, next_day] if looks_ahead else [day], kept=then)
    market = with_earlier_offers(session, market, day, kept=then)
    if after is None and (run_id := run_before(current_runs(session), day)):
        after = day_before(session, run_id)
    sales = None
    if keeps and then:
        sales = known_sales(market, then)
        market, faults_on = as_cleared(market, then, keeps, bool(after)), _faults_as_cleared
    dated = then.dated_rows if then else dated_rows(market.tables)
    inputs = replace(day_inputs(market, day, sales), dated_rows=dated)
    inputs = after.carry_into(inputs) if after else inputs
    is_unchanged = keeps and inputs.input_hash == keeps.input_hash  # so it was checked then
    if not is_unchanged and (faults := faults_on(session, market, day)):
        raise BadInput(faults)
    if settings.standing_offers and not inputs.tables["bids"].height:
        raise BadInput(Fault(str(day), "has no bids, and no earlier offer still stands."))
    if not settings.standing_offers and day not in market.dates:  # the setting has changed
        raise BadInput(Fault(str(day), "has no load or no bids of its own."))
    if looks_ahead and (faults := faults_on(session, market, next_day)):
        inputs = replace(inputs, next_date=None, next_date_faults=tuple(map(str, faults)))
    return inputs


def source_keys(session: Session) -> Mapping[date, str]:
    """For each date, a cheap value that changes whenever its inputs might have."""
    standing = [session.value("SELECT settings FROM market_settings")]
    standing += [session.value(f"SELECT sum(hash(t)) FROM market_{name} t") for name in STANDING]
    tables = [f"{source}_{name}" for source in ("market", "submitted") for name in DAILY]
    daily = {
        table: dict(session.rows(f"SELECT trade_date, sum(hash(t)) FROM {table} t GROUP BY 1"))
        for table in (*tables, "market_faults", "kept_dates")
    }
    history = []  # what an earlier date says of the offers that stand
    settings = market_settings(session)
    if settings.standing_offers or keeping_standing_offers(session, settings):
        history = [own for table, own in daily.items() if table.endswith(("bids", "faults"))]
        history.append(marks_of_history(session))
    current, wanted = current_runs(session), set(clearable_dates(session))
    so_far, keys = sha256(), {}
    for day in sorted(wanted.union(*history)):
        own = [standing, run_before(current, day), [s.get(day) for s in daily.values()]]
        if day in wanted:
            keys[day] = sha256(repr([own, so_far.hexdigest()]).encode()).hexdigest()
        if any(marks := [sums.get(day) for sums in history]):
            so_far.update(repr(marks).encode())
    return keys


def save_inputs(session: Session, inputs: DayInputs) -> None:
    """Store a day's inputs under their hash, unless they are stored already."""
    if inputs.next_date:
        save_inputs(session, inputs.next_date)
    key = inputs.input_hash
    if session.value("SELECT 1 FROM input_settings WHERE input_hash = ?", key):
        return
    settings = {name: getattr(inputs.settings, name) for name in RESULT_SETTINGS}
    session.insert("input_settings", input_hash=key, trade_date=inputs.trade_date, **settings)
    for name, frame in inputs.tables.items():
        session.append(f"input_{name}", frame.drop(DATE_COLUMNS, strict=False), input_hash=key)
    for name in _BESIDE_THE_TABLES:
        session.append(f"input_{name}", getattr(inputs, name), input_hash=key)


def holds_inputs(session: Session, input_hash: str) -> bool:
    """Whether inputs are stored under that hash, and still hash to it."""
    is_there = session.value("SELECT 1 FROM input_settings WHERE input_hash = ?", input_hash)
    return bool(is_there) and load_inputs(session, input_hash).input_hash == input_hash


def load_inputs(session: Session, input_hash: str) -> DayInputs:
    """Return the inputs that are stored under a hash."""
    stored = session.frame("FROM input_settings WHERE input_hash = ?", input_hash).row(
        0, named=True
    )
    settings = Settings(**{name: stored[name] for name in RESULT_SETTINGS})
    query = "SELECT * EXCLUDE (input_hash) FROM input_{} WHERE input_hash = ?"
    blank_dates = [pl.lit(None, pl.Date).alias(name) for name in DATE_COLUMNS]
    tables = {
        name: canonical(
            name, session.frame(query.format(name), input_hash).with_columns(blank_dates)
        )
        for name in ROW_MODELS
    }
    beside: dict[str, Any] = {
        name: session.frame(query.format(name), input_hash).sort(order)
        for name, order in _BESIDE_THE_TABLES.items()
    }
    return DayInputs(stored["trade_date"], settings, tables, **beside)
