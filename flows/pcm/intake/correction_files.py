"""A correction's files, laid over the stored inputs of the run that it corrects."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from pcm.intake.judging import faults_in_market, overlaid
from pcm.intake.jumps import jumps
from pcm.intake.readers.cells import Notify
from pcm.intake.readers.folder import places_of
from pcm.intake.readers.table import Table, TableReader
from pcm.intake.received import Received
from pcm_schemas.checks.faults import date_spans, listed
from pcm_schemas.errors import BadInput, Fault
from pcm_schemas.inputs import RESULT_SETTINGS, DayInputs, Market, one_date
from pcm_schemas.rows import DAILY
from pcm_schemas.settings import Settings
from pcm_schemas.standing import BIDDERS

# A file's name and content.
File = tuple[str, Received]


def corrected_inputs(
    then: DayInputs, files: Sequence[File], now: Settings, notify: Notify
) -> DayInputs:
    """Return the inputs with each file laid over them in turn, or raise BadInput with every fault.

    `now` has today's settings, which say only how files are read, such as their columns' names.
    """
    day, row = then.trade_date, pl.lit(None, pl.Int64)
    settings = now.model_copy(update={n: getattr(then.settings, n) for n in RESULT_SETTINGS})
    tables = {
        name: rows.with_columns(file=pl.lit(f"the stored {name} of {day}"), row=row)
        for name, rows in then.tables.items()
    }
    market, standing = Market(settings, tables), then.standing_offers
    reader, faults = TableReader(settings, places_of(tables["buses"]), notify), []
    for name, received in files:
        try:
            own = _of_the_day(name, received, reader, then)
        except BadInput as bad:
            faults += bad.faults
            continue
        found = [
            *(fault for table in own for fault in table.faults),
            *faults_in_market(market, own),
        ]
        faults += sorted(found, key=lambda fault: (fault.file, fault.row or 0))
        if not found:
            for warning in (warning for table in own for warning in _doubts(table, market)):
                notify(warning)
            market = overlaid(market, own)
            for table in (table for table in own if table.name in BIDDERS):
                standing = standing.join(table.frame, on=BIDDERS[table.name], how="anti")
    if faults:
        raise BadInput(faults)

    corrected = one_date(market, day).tables
    if all(corrected[name].equals(then.tables[name]) for name in DAILY):
        names = ", ".join(name for name, _ in files)
        raise BadInput(Fault(names, f"would change nothing in the inputs of {day}."))
    daily = {name: corrected[name] for name in DAILY}
    return replace(then, tables={**then.tables, **daily}, standing_offers=standing)


def _doubts(table: Table, before: Market) -> Iterator[str]:
    """Yield warnings about rows that are valid, but may not be what was meant."""
    known = before.tables[table.name]
    yield from jumps(table.name, table.frame, known, before.tables)
    has_names = "participant" in known.columns and known.height
    if has_names and (new := set(table.frame["participant"]) - set(known["participant"])):
        yield (
            f"Warning: the day had no {table.name} of participant {listed(sorted(new), 5)}, so "
            "those rows add to the others', and replace none."
        )


def _of_the_day(name: str, received: Received, reader: TableReader, then: DayInputs) -> list[Table]:
    """Return a file's tables without the rows of other dates, or those rows' faults."""
    if received.content is None:
        raise BadInput(Fault(name, received.why_unread))
    day, tables, others = then.trade_date, [], set()
    is_other = (pl.col("trade_date") != day).fill_null(False)
    for table in reader.read(received.content, name, DAILY):
        left_out = table.dates_by_row.filter(is_other)
        others |= set(left_out["trade_date"])
        places = set(left_out["file", "row"].rows())
        # In a wide table, one row can hold several dates.
        places -= set(table.dates_by_row.filter(~is_other)["file", "row"].rows())
        faults = [fault for fault in table.faults if (fault.file, fault.row) not in places]
        if (rows := table.frame.filter(~is_other)).height or faults:
            tables.append(replace(table, frame=rows, faults=faults))
    if not tables:
        its_own = f" Its rows are for {date_spans(others, 3)}." if others else ""
        raise BadInput(Fault(name, f"has no rows for {day}.{its_own}"))
    if others:
        reader.notify(f"{name}: its rows for {date_spans(others, 3)} are not used.")
    return tables
