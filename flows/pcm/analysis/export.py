"""A run's tables as files. Users' text stays text when a spreadsheet opens them."""

from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import BinaryIO

import polars as pl

from pcm.analysis.formulas import SIGNED_NUMBER, STARTS_A_FORMULA
from pcm.drafts import PRIVATE
from pcm.store.public_file import PUBLIC_TABLES
from pcm.store.session import Session
from pcm_schemas.errors import BadInput, Fault, did_you_mean
from pcm_schemas.results import RESULT_TABLES

FORMATS = ("csv", "parquet", "xlsx")
_SHEET_ROWS = 1_048_575


def run_tables(session: Session, run_id: int) -> dict[str, pl.DataFrame]:
    """Return a run's tables by name. Empty ones are left out, except for the six main ones."""
    tables = {
        name: session.frame(f"FROM {name} WHERE run_id = ? ORDER BY ALL", run_id)
        for name in ("runs", *RESULT_TABLES, "participant_totals", "zonal_prices")
    }
    always = "runs", "prices", "reserve_prices", "schedules", "line_flows", "settlements"
    return {name: frame for name, frame in tables.items() if frame.height or name in always}


def public_tables(session: Session, days: list[date]) -> dict[str, pl.DataFrame]:
    """Return the public file's tables by name, for these released days."""
    on_days = "WHERE list_contains(?::DATE[], trade_date) ORDER BY ALL"
    return {
        n: session.frame(f"FROM ({query}) {on_days}", days) for n, query in PUBLIC_TABLES.items()
    }


def statement(session: Session, run_id: int, participant: str) -> dict[str, pl.DataFrame]:
    """Return one participant's settlements and schedules, with nothing of anyone else's."""
    owners = " UNION ".join(
        f"SELECT input_hash, unit, participant FROM input_{t}" for t in ("units", "storage")
    )
    units = f"runs JOIN ({owners}) USING (input_hash) WHERE run_id = $1"
    known = session.frame(
        f"""SELECT participant FROM {units}
        UNION SELECT participant FROM settlements WHERE run_id = $1""",
        run_id,
    )["participant"]
    if participant not in known:
        cause = f"this run has no participant {participant}.{did_you_mean(participant, known)}"
        raise BadInput(Fault("--participant", cause))
    theirs = f"unit IN (SELECT unit FROM {units} AND participant = $2)"
    # `runs` and `notes` stay out, since a note can name any unit.
    always = {
        "participant_totals": "participant = $2",
        "settlements": "participant = $2",
        "schedules": theirs,
    }
    if_any = {
        "storage_schedules": theirs,
        "reserve_awards": theirs,
        "handovers": theirs,
        "demand_awards": "participant = $2",
    }
    tables = {
        name: session.frame(
            f"FROM {name} WHERE run_id = $1 AND {rows} ORDER BY ALL", run_id, participant
        )
        for name, rows in (always | if_any).items()
    }
    return {name: frame for name, frame in tables.items() if frame.height or name in always}


def escape_formulas(frame: pl.DataFrame) -> pl.DataFrame:
    """Return the frame with an apostrophe before text that a spreadsheet would run as a formula."""
    text = pl.col(pl.String)
    formula = text.str.contains(STARTS_A_FORMULA) & ~text.str.contains(SIGNED_NUMBER)
    return frame.with_columns(pl.when(formula).then("'" + text).otherwise(text).name.keep())


def write_tables(
    tables: Mapping[str, pl.DataFrame], out: Path, format_: str, is_private: bool = False
) -> None:
    """Write one workbook at `out`, or a file for each table in the folder `out`.

    With `is_private`, only their owner can read the files.
    """
    if format_ != "parquet":  # the others have no lists
        joined = pl.col(pl.List(pl.String)).list.join(", ")
        tables = {name: frame.with_columns(joined) for name, frame in tables.items()}
    if format_ == "xlsx":
        return _write_workbook(tables, out, is_private)
    out.mkdir(parents=True, exist_ok=True)
    # Left-overs from another export could hold another participant's data.
    if stray := [p for p in out.iterdir() if p.stem not in tables or p.suffix[1:] not in FORMATS]:
        raise BadInput(Fault(str(out), f"already holds {stray[0].name}. Choose an empty folder."))
    for name, frame in tables.items():
        with _created(out / f"{name}.{format_}", is_private) as file:
            if format_ == "parquet":
                frame.write_parquet(file)
            else:
                escape_formulas(frame).write_csv(file, datetime_format="%Y-%m-%dT%H:%M:%S%:z")


def _created(path: Path, is_private: bool) -> BinaryIO:
    if is_private:
        path.unlink(missing_ok=True)  # an earlier export may be open to others
        path.touch(PRIVATE, exist_ok=False)
    return path.open("wb")


def _write_workbook(tables: Mapping[str, pl.DataFrame], out: Path, is_private: bool) -> None:
    from xlsxwriter import Workbook

    if long := [name for name, frame in tables.items() if frame.height > _SHEET_ROWS]:
        raise BadInput(Fault("--format", f"{long[0]} is too long for a sheet. Use csv or parquet."))
    out.parent.mkdir(parents=True, exist_ok=True)
    with (
        _created(out, is_private) as file,
        Workbook(file, {"default_date_format": "yyyy-mm-dd"}) as workbook,
    ):
        for name, frame in tables.items():
            sheet = workbook.add_worksheet(name)
            # write() would take some text for a formula or a link.
            sheet.add_write_handler(str, lambda s, row, col, *text: s.write_string(row, col, *text))
            sheet.write_row(0, 0, frame.columns, workbook.add_format({"bold": True}))
            sheet.freeze_panes(1, 0)
            sheet.set_column(0, frame.width, 16)
            # Excel has no time zones, so instants go as text.
            instants = pl.col(pl.Datetime("us", "*")).dt.to_string("%Y-%m-%dT%H:%M:%S%:z")
            for number, row in enumerate(frame.with_columns(instants).iter_rows(), 1):
                sheet.write_row(number, 0, row)
