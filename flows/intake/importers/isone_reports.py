"""The files of ISO New England's Day-Ahead Energy Market Historical Offer Report."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime
from functools import cache
from itertools import chain
from pathlib import Path

from flows.intake.importers.draft import Dates, Draft
from flows.intake.importers.sources import SourceRow, SourceTable, records, unzipped
from schemas.errors import BadInput, Fault

ASSET = "Masked Asset ID"
Records = Iterator[tuple[int, list[str]]]


@cache
def date_of(text: str) -> date | None:
    for form in ("%m/%d/%Y", "%Y-%m-%d", "%Y%m%d"):
        with suppress(ValueError):
            return datetime.strptime(text, form).date()
    return None


def _dates_in(name: str) -> list[date]:
    found = re.findall(r"(?<!\d)(20\d\d)-?(\d\d)-?(\d\d)(?!\d)", name)
    return list(filter(None, (date_of("".join(parts)) for parts in found)))


def _files(folder: Path) -> list[Path]:
    """Those that are named as reports, from its folders if need be. Else all of its own."""
    every = [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file() and re.search(r"\.(csv|zip$)", path.name.lower())
    ]
    every = [p for p in every if not any(n.startswith(".") for n in p.relative_to(folder).parts)]
    own = [path for path in every if path.parent == folder]
    for paths in (own, every):
        if any("offer" in path.name.lower() for path in paths):
            return paths
    return own


def report_rows(source: Path, dates: Dates, draft: Draft) -> Iterator[SourceRow]:
    """Of one file, or of the files in a folder whose names do not put them outside the dates."""
    if not source.is_dir():
        yield from _rows(source)
        return
    for path in _files(source):
        if (named := _dates_in(path.name)) and not dates.overlap(min(named), max(named)):
            continue
        if not (named or "offer" in path.name.lower() or _is_report(path)):
            draft.note("Did not take these files for offer reports", path.name)
            continue
        with unzipped(path) as inner:
            yield from report_rows(inner, dates, draft)


def _is_header(cells: list[str]) -> bool:
    return ASSET.casefold() in (cell.strip().casefold() for cell in cells)


def _is_report(path: Path) -> bool:
    return path.suffix.lower() == ".zip" or any(_is_header(cells) for _, cells in records(path))


def _rows(path: Path) -> Iterator[SourceRow]:
    lines = records(path)
    first = next(lines, (1, [""]))
    if _is_header(first[1]) and first[1][0].strip().upper() != "H":
        return _plain_rows(path.name, chain([first], lines))
    return _framed_rows(path.name, chain([first], lines))


def _row(table: SourceTable, line: int, cells: list[str]) -> SourceRow:
    width = len(table.titles)
    if not width - 1 <= len(cells) <= width + cells[width:].count(""):
        raise BadInput(Fault(table.file, "has more or fewer cells than the header.", line))
    return table.row(line, cells)


def _plain_rows(file: str, lines: Records) -> Iterator[SourceRow]:
    for line, cells in lines:
        if _is_header(cells):
            table = SourceTable(file, cells)
        else:
            yield _row(table, line, cells)


def _framed_rows(file: str, lines: Records) -> Iterator[SourceRow]:
    """C rows are comments, H the header, D the data, and T counts the D rows."""
    table, count = None, 0
    for line, (kind, *cells) in lines:
        kind = kind.strip().upper()
        if kind == "H" and _is_header(cells):
            table = SourceTable(file, cells)
        elif kind == "D" and table:
            count += 1
            yield _row(table, line, cells)
        elif kind == "T" and table:
            if (said := re.match(r"\s*(\d+)", "".join(cells))) and int(said[1]) != count:
                raise BadInput(Fault(file, f"counts {said[1]} rows, but has {count}.", line))
            count = 0
        elif kind not in ("C", "H"):
            table = None
            break
    if not table:
        cause = (
            "is not a Day-Ahead Historical Offer Report in CSV form. It must start with a header "
            f"that has {ASSET}, or have only C, H, D and T rows."
        )
        raise BadInput(Fault(file, cause))
    if count:
        raise BadInput(Fault(file, 'has no closing "T" row, so it may be cut off.'))
