"""What a participant may see of a run. Whatever is not listed here is the operator's alone."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import polars as pl

from pcm.store.public_file import PUBLIC_COLUMNS
from pcm.store.session import Session
from pcm_schemas.errors import BadInput, Fault
from pcm_schemas.inputs import DayInputs, canonical, empty_table
from pcm_schemas.results import RESULT_TABLES, Result, Summary
from pcm_schemas.rows import ROW_MODELS
from pcm_schemas.settings import Settings

# For each table of which it sees its own rows, the column that says whose a row is. A unit, and its
# bus, are its owner's on the run's date. A note can name any unit, and a run's totals or its
# baseline would give rivals' costs away.
_OWN_ROWS = {
    "participant_totals": "participant",
    "settlements": "participant",
    "demand_awards": "participant",
    "schedules": "unit",
    "storage_schedules": "unit",
    "reserve_awards": "unit",
    "handovers": "unit",
    "input_units": "participant",
    "input_storage": "participant",
    "input_load": "participant",
    "input_demand_bids": "participant",
    "input_standing_offers": "participant",
    "input_bids": "unit",
    "input_outages": "unit",
    "input_carried": "unit",
    "input_buses": "bus",
}
# For each table that is the same for all, its columns: the public file's, and the rules of the run.
_SHARED_COLUMNS = {
    **PUBLIC_COLUMNS,
    "runs": "run_id, trade_date, revision, mechanism, pricing, rules_version",
    "corrections": "run_id, trade_date",  # its reason is the operator's text, and can name anyone
    "input_settings": "timezone, hours, price_cap, uplift, make_whole",
}
VISIBLE_TABLES = (*_OWN_ROWS, *_SHARED_COLUMNS)
# In these queries, $1 is the runs and $2 the participant.
_WITH = """WITH chosen AS (
        SELECT run_id, trade_date, input_hash, $2::TEXT AS participant FROM runs
        WHERE run_id IN (SELECT unnest($1::BIGINT[]))),
    fleet AS NOT MATERIALIZED (
        SELECT input_hash, participant, unit, bus FROM input_units
        UNION ALL SELECT input_hash, participant, unit, bus FROM input_storage),
    owned AS (FROM fleet JOIN chosen USING (input_hash, participant)),
    sold_overnight AS (
        SELECT DISTINCT run_id, owned.unit FROM owned
        JOIN input_settings next ON next.trade_date = owned.trade_date + 1
        JOIN fleet ON (fleet.input_hash, fleet.unit) = (next.input_hash, owned.unit)
        WHERE fleet.participant <> owned.participant)"""
# These columns of a handover follow from the unit's next day, which after a sale is a rival's.
_UNLESS_SOLD = ", ".join(
    f"CASE WHEN (run_id, unit) NOT IN (SELECT (run_id, unit) FROM sold_overnight) THEN {name} END "
    f"AS {name}"
    for name in ("least_mw", "most_mw", "most_mwh", "own_hours")
)


def visible_tables(
    session: Session, run_ids: list[int], participant: str, names: Iterable[str] = VISIBLE_TABLES
) -> dict[str, pl.DataFrame]:
    """Return what a participant may see of these runs, for any `names` among `VISIBLE_TABLES`.

    Raises BadInput unless each run is or once was released, and says no more of any other run.
    """
    released = {run_id for (run_id,) in session.rows("SELECT run_id FROM releases")}
    if sealed := [run_id for run_id in run_ids if run_id not in released]:
        cause = f"run {sealed[0]} has not been released, so no participant may see it."
        raise BadInput(Fault("--run", cause))
    return {name: session.frame(_query(name), run_ids, participant) for name in names}


def _query(table: str) -> str:
    key = "input_hash" if table.startswith("input_") else "run_id"
    if table in _SHARED_COLUMNS:
        columns, rows = _SHARED_COLUMNS[table], f"chosen USING ({key})"
    else:
        source = "chosen" if (whose := _OWN_ROWS[table]) == "participant" else "owned"
        columns = "* EXCLUDE (input_hash)" if key == "input_hash" else "*"
        columns += f" REPLACE ({_UNLESS_SOLD})" * (table == "handovers")
        rows = f"{source} USING ({key}, {whose})"
    return f"{_WITH} SELECT {columns} FROM {table} SEMI JOIN {rows} ORDER BY ALL"


def sold_overnight(session: Session, run_id: int, participant: str) -> list[str]:
    """Return its units that are another's the next day, whose handovers it sees only in part."""
    query = f"{_WITH} SELECT unit FROM sold_overnight ORDER BY 1"
    return [unit for (unit,) in session.rows(query, [run_id], participant)]


def load_visible_run(
    session: Session, run_id: int, participant: str
) -> tuple[dict[str, Any], DayInputs, Result]:
    """Return a run's row, inputs and result, made of nothing but its `visible_tables`.

    They are those of a market with only the participant's units, and no lines. The summary lacks
    the run's totals and proof.
    """
    seen = visible_tables(session, [run_id], participant)
    run = seen["runs"].row(0, named=True)
    # The published requirements stand in for the operator's, which they include.
    seen["input_reserve"] = seen["reserve_requirements"].rename({"requirement_mw": "mw"})
    tables = {name: empty_table(name) for name in ROW_MODELS}
    for name, empty in tables.items():
        rows = pl.concat([empty, seen.get(f"input_{name}", empty)], how="diagonal_relaxed")
        tables[name] = canonical(name, rows)
    beside: dict[str, Any] = {
        field.name: seen[f"input_{field.name}"]
        for field in fields(DayInputs)
        if f"input_{field.name}" in _OWN_ROWS
    }
    settings = Settings(**seen["input_settings"].row(0, named=True))
    frames: dict[str, Any] = {
        name: (seen[name] if name in seen else session.frame(f"FROM {name} LIMIT 0")).drop("run_id")
        for name in RESULT_TABLES
    }
    if seen["corrections"].height:
        frames["kept_schedules"] = frames["schedules"]
    inputs = DayInputs(run["trade_date"], settings, tables, **beside)
    return run, inputs, Result(Summary.model_construct(**run), **frames)
