"""Runs' tables as files. Users' text stays text when a spreadsheet opens them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import date
from hashlib import sha256
from pathlib import Path
from typing import BinaryIO

import polars as pl

from pcm.analysis.formulas import SIGNED_NUMBER, STARTS_A_FORMULA
from pcm.analysis.trade_off import dollars
from pcm.drafts import PRIVATE
from pcm.request import Request
from pcm.store.day_states import (
    FINAL,
    NOT_FINAL,
    Span,
    named,
    released_runs,
    released_states,
    shown_runs,
    spans,
)
from pcm.store.public_file import PUBLIC_TABLES
from pcm.store.runs import closed_days, run_row
from pcm.store.session import Session
from pcm.store.visible import visible_tables
from pcm_schemas.errors import BadInput, Fault, did_you_mean
from pcm_schemas.results import RESULT_TABLES

FORMATS = ("csv", "parquet", "xlsx")
_SHEET_ROWS = 1_048_575
_NAME_BYTES = 200  # a file's name may have 255


@dataclass(frozen=True)
class Export:
    tables: dict[str, pl.DataFrame]
    name: str  # for the output, if the user gives none
    remarks: list[str] = field(default_factory=list)


def run_tables(session: Session, run_ids: list[int]) -> dict[str, pl.DataFrame]:
    """Return the runs' tables by name. Empty ones are left out, except for the six main ones."""
    query = "FROM {} WHERE run_id = ? ORDER BY ALL"
    tables = {
        name: pl.concat(session.frame(query.format(name), run_id) for run_id in run_ids)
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


def statement(session: Session, run_ids: list[int], participant: str) -> dict[str, pl.DataFrame]:
    """Return one participant's settlements and schedules, with nothing of anyone else's.

    A unit is in it only on the days when it was theirs. Raises BadInput unless each run has been
    released, and one of them knows the participant.
    """
    always = "participant_totals", "settlements", "schedules"
    if_any = "storage_schedules", "reserve_awards", "handovers", "demand_awards"
    tables = visible_tables(session, run_ids, participant, (*always, *if_any))
    known = session.frame(
        """WITH chosen AS (FROM runs WHERE run_id IN (SELECT unnest(?::BIGINT[])))
        SELECT participant FROM input_units SEMI JOIN chosen USING (input_hash)
        UNION SELECT participant FROM input_storage SEMI JOIN chosen USING (input_hash)
        UNION SELECT participant FROM settlements SEMI JOIN chosen USING (run_id)""",
        run_ids,
    )["participant"]
    if participant not in known:
        has = "this run has" if len(run_ids) == 1 else "these runs have"
        cause = f"{has} no participant {participant}.{did_you_mean(participant, known)}"
        raise BadInput(Fault("--participant", cause))
    return {
        name: frame.sort("trade_date", maintain_order=True)
        for name, frame in tables.items()
        if frame.height or name in always
    }


def _with_coverage(export: Export, found: list[Span], held: Collection[date]) -> Export:
    """Return the export with a table and remarks that account for every date of its range."""
    rows = [(span.first, span.last, span.first in held, span.state) for span in found]
    coverage = pl.DataFrame(rows, ["from_date", "to_date", "is_included", "state"], orient="row")
    remarks = [f"It holds {named([span for span in found if span.first in held])}."]
    if lacks := [span for span in found if span.first not in held]:
        remarks.append(f"It lacks {named(lacks)}.")
    return Export({"coverage": coverage, **export.tables}, export.name, remarks)


def _with_total(export: Export, participant: str, found: list[Span], days: int) -> Export:
    """Return a statement with its total by charge, and a remark that gives the sum."""
    total = export.tables["participant_totals"].select(
        participant=pl.lit(participant),
        from_date=found[0].first,
        to_date=found[-1].last,
        days_included=days,
        days_in_range=(found[-1].last - found[0].first).days + 1,
        is_final=all(span.state == FINAL for span in found),
    )
    total = total.hstack(export.tables["participant_totals"].select(pl.col(pl.Decimal).sum()))
    amount = total["total"].item()
    remark = f"Its total is {dollars(amount)}, where positive is paid to the participant."
    return Export({"total": total, **export.tables}, export.name, [*export.remarks, remark])


def _export(session: Session, runs: dict[date, int], who: str | None, is_public: bool) -> Export:
    run_ids = list(runs.values())
    if is_public:
        return Export(public_tables(session, list(runs)), "public")
    if who is None:
        return Export(run_tables(session, run_ids), f"run-{run_ids[-1]}")
    name = "".join(c if c.isalnum() else f"_{ord(c):x}" for c in who)
    if len(name.encode()) > _NAME_BYTES:
        name = f"{name[:40]}-{sha256(who.encode()).hexdigest()[:8]}"
    return Export(statement(session, run_ids, who), f"run-{run_ids[-1]}-{name}")


def export_of(
    session: Session,
    request: Request,
    run_id: int | None = None,
    participant: str | None = None,
    is_public: bool = False,
) -> Export:
    """Return the runs' tables, a participant's statement or the public tables.

    That is for one run, or else the request's dates. With no dates it is for the last, but the
    public tables are for all. An export of a range says what it holds and what it lacks.
    """
    if is_public and (run_id is not None or participant is not None):
        raise BadInput(Fault("--public", "does not go with --run or --participant."))
    if run_id is not None:
        return _export(
            session, {run_row(session, run_id)["trade_date"]: run_id}, participant, False
        )
    if is_public or participant is not None:
        runs, states, having = released_runs(session), released_states(session), "a released run"
    else:
        runs, closed, having = shown_runs(session), closed_days(session), "a result that stands"
        states = {day: FINAL if day in closed else NOT_FINAL for day in runs}
    days = request.among(list(runs), having)
    if not (request.first or request.last or is_public):
        days = days[-1:]
    export = _export(session, {day: runs[day] for day in days}, participant, is_public)
    if request.first == request.last:
        return export
    found = spans(request.first or min(states), request.last or max(states), states)
    export = _with_coverage(export, found, days)
    return export if participant is None else _with_total(export, participant, found, len(days))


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
