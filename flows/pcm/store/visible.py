"""What a participant may see of a run. Whatever is not listed here is the operator's alone."""

from dataclasses import fields
from datetime import date
from typing import Any

import polars as pl

from pcm.store.public_file import PUBLIC_COLUMNS
from pcm.store.session import Session
from pcm_schemas.errors import BadInput, Fault
from pcm_schemas.inputs import DayInputs, canonical, empty_table
from pcm_schemas.results import RESULT_TABLES, Result, Summary
from pcm_schemas.rows import ROW_MODELS
from pcm_schemas.settings import Settings

# In these conditions, $1 is the run and $2 the participant. A unit is its owner's on that date.
_OF_RUN = "run_id = $1"
_OF_INPUTS = "input_hash = (SELECT input_hash FROM runs WHERE run_id = $1)"
_NAMED = "participant = $2"
_OWNED = " UNION ".join(
    f"SELECT {{0}} FROM input_{table} WHERE {_OF_INPUTS} AND {_NAMED}"
    for table in ("units", "storage")
)
_OWN_UNIT, _OWN_BUS = (f"{key} IN ({_OWNED.format(key)})" for key in ("unit", "bus"))
# The tables of which it sees its own rows. A note can name any unit, and a baseline's or a run's
# totals would give rivals' costs away.
OWN_ROWS = {
    "participant_totals": _NAMED,
    "settlements": _NAMED,
    "demand_awards": _NAMED,
    "schedules": _OWN_UNIT,
    "storage_schedules": _OWN_UNIT,
    "reserve_awards": _OWN_UNIT,
    "handovers": _OWN_UNIT,
    "input_units": _NAMED,
    "input_storage": _NAMED,
    "input_load": _NAMED,
    "input_demand_bids": _NAMED,
    "input_standing_offers": _NAMED,
    "input_bids": _OWN_UNIT,
    "input_outages": _OWN_UNIT,
    "input_carried": _OWN_UNIT,
    "input_buses": _OWN_BUS,
}
# Which run it is, and the rules that it was cleared under.
_ABOUT_THE_RUN = "run_id, trade_date, revision, mechanism, pricing, rules_version"
_RULES = "timezone, hours, price_cap, uplift, make_whole"


def own_rows(session: Session, run_id: int, participant: str, table: str) -> pl.DataFrame:
    """Return a participant's rows of a table in `OWN_ROWS`, whether or not the run is released."""
    columns, of_run = "*", _OF_RUN
    if table.startswith("input_"):
        columns, of_run = "* EXCLUDE (input_hash)", _OF_INPUTS
    query = f"SELECT {columns} FROM {table} WHERE {of_run} AND {OWN_ROWS[table]} ORDER BY ALL"
    return session.frame(query, run_id, participant)


def released_run_ids(session: Session) -> dict[date, int]:
    """Return the id of each date's released run, in order of date."""
    return dict(session.rows("SELECT trade_date, run_id FROM released_runs ORDER BY 1"))


def visible_tables(session: Session, run_id: int, participant: str) -> dict[str, pl.DataFrame]:
    """Return all that a participant may see of a run, by table: its own rows, and the public ones.

    Raises BadInput unless the run is or once was released, and says no more of any other run.
    """
    if not session.value("SELECT EXISTS (FROM releases WHERE run_id = ?)", run_id):
        raise BadInput(Fault("--run", f"no run {run_id} has been released."))
    shared = {**PUBLIC_COLUMNS, "runs": _ABOUT_THE_RUN}
    tables = {
        name: session.frame(f"SELECT {columns} FROM {name} WHERE {_OF_RUN} ORDER BY ALL", run_id)
        for name, columns in shared.items()
    }
    rules = session.frame(f"SELECT {_RULES} FROM input_settings WHERE {_OF_INPUTS}", run_id)
    own = {name: own_rows(session, run_id, participant, name) for name in OWN_ROWS}
    return {**tables, "input_settings": rules, **own}


def load_visible_run(
    session: Session, run_id: int, participant: str
) -> tuple[dict[str, Any], DayInputs, Result]:
    """Return a run's row, inputs and result, made of nothing but its `visible_tables`.

    They are those of a market with only the participant's units, and no lines. The summary lacks
    the run's totals and proof.
    """
    seen = visible_tables(session, run_id, participant)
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
        if f"input_{field.name}" in OWN_ROWS
    }
    settings = Settings(**seen["input_settings"].row(0, named=True))
    frames: dict[str, Any] = {
        name: (seen[name] if name in seen else session.frame(f"FROM {name} LIMIT 0")).drop("run_id")
        for name in RESULT_TABLES
    }
    inputs = DayInputs(run["trade_date"], settings, tables, **beside)
    return run, inputs, Result(Summary.model_construct(**run), **frames)
