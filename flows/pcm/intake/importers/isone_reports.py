"""The files of ISO New England's Day-Ahead Energy Market Historical Offer Report."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime
from functools import cache
from itertools import chain, islice
from pathlib import Path

from pcm.intake.importers.draft import Dates, Draft
from pcm.intake.importers.sources import SourceRow, SourceTable, records, unzipped
from pcm.intake.readers.cells import HEADER_WITHIN_ROWS, Notify, ignore
from pcm_schemas.errors import BadInput, Fault

ASSET = "Masked Asset ID"
Records = Iterator[tuple[int, list[str]]]


@cache
def date_of(text: str) -> date | None:
    """Return the date that a report's text names, or None."""
    for form in ("%m/%d/%Y", "%Y-%m-%d", "%Y%m%d"):
        with suppress(ValueError):
            return datetime.strptime(text, form).date()
    return None


def _dates_in(name: str) -> list[date]:
    found = re.findall(r"(?<!\d)(20\d\d)-?(\d\d)-?(\d\d)(?!\d)", name)
    return list(filter(None, (date_of("".join(parts)) for parts in found)))


def _candidates(folder: Path) -> tuple[list[Path], list[Path]]:
    """Return the folder's own CSV files, and apart from them its zips and deeper files."""
    own, others = list[Path](), list[Path]()
    for path in sorted(folder.rglob("*")):
        name, is_hidden = (
            path.name.lower(),
            any(n[0] == "." for n in path.relative_to(folder).parts),
        )
        if path.is_file() and not is_hidden and (".csv" in name or name.endswith(".zip")):
            is_own = path.parent == folder and not name.endswith(".zip")
            (own if is_own else others).append(path)
    return own, others


def report_rows(source: Path, dates: Dates, draft: Draft) -> Iterator[SourceRow]:
    """Yield the rows of a report, or of a folder's. Zips and subfolders count if it has none."""
    if not source.is_dir():
        yield from _rows(source, draft.notify)
        return
    paths, others = _candidates(source)
    if not any(map(_is_report, paths)):
        paths, others = paths + others, []
    for path in others:
        draft.note("Did not look in zips or folders beside the reports", path.relative_to(source))
    for path in paths:
        if (named := _dates_in(path.name)) and not dates.overlap(min(named), max(named)):
            continue
        with unzipped(path) as inner:
            if inner.is_dir() or _is_report(inner):
                yield from report_rows(inner, dates, draft)
            else:
                draft.note("Did not take these files for offer reports", path.name)


def _is_header(cells: list[str]) -> bool:
    return ASSET.casefold() in (cell.strip().casefold() for cell in cells)


def _is_report(path: Path) -> bool:
    """Return whether a file has a report's header or name. A damaged one is refused later."""
    if ".csv" not in (name := path.name.lower()):
        return False
    if "offer" in name or _dates_in(name):
        return True
    top = islice(records(path, ignore), HEADER_WITHIN_ROWS)
    return any(_is_header(cells) for _, cells in top)


def _rows(path: Path, notify: Notify) -> Iterator[SourceRow]:
    lines = records(path, notify)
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
