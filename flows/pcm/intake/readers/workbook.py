"""Excel workbooks, cell by cell.

xlrd reads xls. The XML of xlsx is read here, since the libraries misread it: openpyxl and calamine
give a formula that was never calculated as 0 or a blank, and a blank limit means no limit. Also,
openpyxl drops merged ranges when it streams, and refuses Strict Open XML and unusual styles.
Calamine allocates all the empty space up to a far-off cell.
"""

import io
import posixpath
import re
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import lru_cache
from xml.parsers import expat
from zipfile import ZipFile

import polars as pl

from pcm.intake.readers.cells import (
    MOST_CHARACTERS,
    UNREADABLE,
    Sheet,
    check_size,
    stacked,
    stored_number,
)
from pcm_schemas import limits
from pcm_schemas.errors import BadInput, Fault

Attributes = dict[str, str]
_ERROR = UNREADABLE + "holds a spreadsheet error such as #N/A or #DIV/0!."
_NO_VALUE = UNREADABLE + "is a formula with no stored value. Recalculate and save the workbook."
_DATE_FORMATS = {*range(14, 23), *range(27, 37), 45, 46, 47, *range(50, 59)}
_LONG = {"row": pl.Int32, "column": pl.Int32, "text": pl.String}
_MERGED = dict.fromkeys(("top", "bottom", "left", "right"), pl.Int64)


def read_workbook(data: bytes, file: str) -> list[Sheet]:
    """Return the sheets that have a filled cell. Raises BadInput if the workbook is damaged."""
    try:
        sheets = _Xlsx(data, file).sheets() if data.startswith(b"PK") else _xls_sheets(data, file)
        return [sheet for sheet in sheets if sheet.cells.height]
    except BadInput:
        raise
    except Exception as error:  # damage takes many forms
        cause = f"cannot be read as an xlsx or xls workbook: {str(error).partition(chr(10))[0]}"
        raise BadInput(Fault(file, cause)) from None


def _moment(days: float, from_1904: bool) -> str:
    """Return a spreadsheet's day count as the text of a timestamp."""
    epoch = datetime(1904, 1, 1) if from_1904 and days > 1 else datetime(1899, 12, 30 + (days < 60))
    if not 0 <= days < 2e6:
        return stored_number(days)
    return str(epoch + timedelta(seconds=round(days * 86400)))


def _sheet(
    name: str, long: pl.DataFrame, merged: list[tuple[int, int, int, int]], file: str
) -> Sheet:
    """Return a sheet of only the rows and columns that have a filled cell."""
    rows = long.select(pl.col("row").unique().sort())
    check_size(file, rows.height, long["column"].n_unique())

    def parts() -> Iterator[pl.DataFrame]:
        step = 2_000_000 // (long["column"].n_unique() + 1) + 1
        for some in rows.iter_slices(step):
            cells = long.filter(pl.col("row").is_between(some["row"][0], some["row"][-1]))
            yield cells.pivot("column", index="row", values="text").sort("row")

    ranges = pl.DataFrame(merged, schema=_MERGED, orient="row")
    return Sheet(stacked(parts(), file), name, merged=ranges)


@lru_cache(maxsize=20_000)
def _column(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**n for n, letter in enumerate(letters[:3][::-1])) - 1


def _place(reference: str) -> tuple[int, int]:
    letters = reference.rstrip("0123456789")
    return int(reference[len(letters) :]), _column(letters)


def _unescaped(text: str) -> str:
    return re.sub("_x([0-9A-F]{4})_", lambda code: chr(int(code[1], 16) or 1), text)


class _Xlsx:
    def __init__(self, data: bytes, file: str) -> None:
        self._zip, self._file, self._cells = ZipFile(io.BytesIO(data)), file, 0
        self._parts = {
            part.filename.lower().replace("\\", "/"): part for part in self._zip.filelist
        }
        if (unpacked := sum(p.file_size for p in self._parts.values())) > 2 * limits.FILE_BYTES:
            raise BadInput(Fault(file, f"unpacks to {unpacked:,} bytes, above the limit."))
        self._text, self._reading = "", False
        book = self._elements("xl/workbook.xml", "sheet", "workbookPr", "calcPr")
        self._sheets = [attributes for tag, attributes in book if tag == "sheet"]
        flags = {name for _, found in book for name, on in found.items() if on in ("1", "true")}
        self._from_1904, self._never_calculated = "date1904" in flags, "fullCalcOnLoad" in flags
        links = [link for _, link in self._elements("xl/_rels/workbook.xml.rels", "Relationship")]
        self._paths = {
            key: posixpath.normpath(posixpath.join("/xl", link["Target"]))[1:]
            for link in links
            for key in (link["Id"], link["Type"].rpartition("/")[2])
        }
        self._date_styles, self._strings = self._read_date_styles(), self._read_strings()

    def _parse(
        self, path: str, start: Callable[[str, Attributes], None], end: Callable[[str], None]
    ) -> None:
        """Call `start` and `end` with each tag of a part. A value's text collects in `_text`."""
        phonetic = False

        def opened(tag: str, attributes: Attributes) -> None:
            nonlocal phonetic
            tag = tag.rpartition(":")[2]
            phonetic |= tag == "rPh"
            self._reading = tag in ("v", "t") and not phonetic
            start(tag, attributes)

        def closed(tag: str) -> None:
            nonlocal phonetic
            tag, self._reading = tag.rpartition(":")[2], False
            phonetic &= tag != "rPh"
            end(tag)

        def characters(text: str) -> None:
            if self._reading:
                self._text = (self._text + text)[:MOST_CHARACTERS]

        def doctype(*_: object) -> None:
            raise ValueError("it declares a document type.")

        parser = expat.ParserCreate()
        parser.buffer_text, parser.StartDoctypeDeclHandler = True, doctype
        parser.StartElementHandler, parser.EndElementHandler = opened, closed
        parser.CharacterDataHandler = characters
        if path.lower() not in self._parts:
            raise ValueError(f"it has no {path}.")
        with self._zip.open(self._parts[path.lower()]) as part:
            parser.ParseFile(part)

    def _count(self, cells: int) -> None:
        self._cells += cells
        if self._cells > limits.WORKBOOK_CELLS:
            cause = f"has more than the limit of {limits.WORKBOOK_CELLS:,} cells. Save it as CSV."
            raise BadInput(Fault(self._file, cause))

    def _elements(self, path: str, *tags: str) -> list[tuple[str, Attributes]]:
        found = []

        def start(tag: str, attributes: Attributes) -> None:
            if tag in tags:
                self._count(10)
                found.append((tag, {k.rpartition(":")[2]: v for k, v in attributes.items()}))

        self._parse(path, start, lambda _: None)
        return found

    def _read_date_styles(self) -> set[str]:
        if "styles" not in self._paths:
            return set()
        found = self._elements(self._paths["styles"], "numFmt", "cellXfs", "xf")
        dated = dict.fromkeys(map(str, _DATE_FORMATS), True)
        for form in (attributes for tag, attributes in found if tag == "numFmt"):
            code = re.sub(r'"[^"]*"|[\\_*].|\[(?![hms]+\])[^\]]*\]', "", form["formatCode"].lower())
            dated[form["numFmtId"]] = bool(re.search("[dmyhs]", code))
        tags = [tag for tag, _ in found]
        after = found[tags.index("cellXfs") :] if "cellXfs" in tags else []
        styles = [attributes for tag, attributes in after if tag == "xf"]
        return {str(n) for n, style in enumerate(styles) if dated.get(style.get("numFmtId", ""))}

    def _read_strings(self) -> list[str]:
        strings = []

        def end(tag: str) -> None:
            if tag == "si":
                self._count(1 + len(self._text) // 30)
                strings.append(_unescaped(self._text))
                self._text = ""

        if "sharedStrings" in self._paths:
            self._parse(self._paths["sharedStrings"], lambda *_: None, end)
        return strings

    def sheets(self) -> Iterator[Sheet]:
        for sheet in self._sheets:
            yield self._read_sheet(sheet["name"], self._paths[sheet["id"]])

    def _value(self, cell: Attributes, formula: bool) -> str:
        text, kind = self._text, cell.get("t", "n")
        # Scripts that write formulas store nothing, or a 0 for the spreadsheet to replace.
        if formula and ((not text and kind != "str") or (text == "0" and self._never_calculated)):
            return _NO_VALUE
        if not text or kind not in ("n", "s", "b", "e"):
            return _unescaped(text)
        if kind == "s":
            return self._strings[int(text)]
        if kind != "n":
            return _ERROR if kind == "e" else "false" if text == "0" else "true"
        if cell.get("s", "0") in self._date_styles:
            return _moment(float(text), self._from_1904)
        return text if text.isdecimal() and text[0] != "0" else stored_number(float(text))

    def _read_sheet(self, name: str, path: str) -> Sheet:
        parts, cells, merged = list[pl.DataFrame](), list[tuple[int, int, str]](), []
        row, column, cell, formula = 0, -1, Attributes(), False

        def start(tag: str, attributes: Attributes) -> None:
            nonlocal row, column, cell, formula
            if tag == "c":
                cell, formula, self._text = attributes, False, ""
                row, column = _place(cell["r"]) if "r" in cell else (row, column + 1)
            elif tag == "f":
                formula = True
            elif tag == "row":
                row, column = int(attributes.get("r", row + 1)), -1
            elif tag == "mergeCell":
                corners = [_place(corner) for corner in attributes["ref"].split(":")]
                self._count(5)
                merged.append((corners[0][0], corners[-1][0], corners[0][1], corners[-1][1]))

        def keep() -> None:
            self._count(sum(1 + len(text) // 30 for *_, text in cells))
            parts.append(pl.DataFrame(cells, schema=_LONG, orient="row"))
            cells.clear()

        def end(tag: str) -> None:
            if tag == "c" and (text := self._value(cell, formula)):
                cells.append((row, column, text))
                if len(cells) == 100_000:
                    keep()

        self._parse(path, start, end)
        keep()
        return _sheet(name, pl.concat(parts), merged, self._file)


def _xls_sheets(data: bytes, file: str) -> Iterator[Sheet]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=data,
        logfile=io.StringIO(),
        formatting_info=True,
        on_demand=True,
        ragged_rows=True,
    )
    as_text: dict[int, Callable[..., str]] = {
        xlrd.XL_CELL_TEXT: lambda text: text[:MOST_CHARACTERS].replace("\0", "\1"),
        xlrd.XL_CELL_NUMBER: stored_number,
        xlrd.XL_CELL_DATE: lambda days: _moment(days, bool(book.datemode)),
        xlrd.XL_CELL_BOOLEAN: lambda on: "true" if on else "false",
        xlrd.XL_CELL_ERROR: lambda _: _ERROR,
    }
    for name in book.sheet_names():
        sheet = book.sheet_by_name(name)
        cells = (
            # An empty text is what a script's formula holds until it is calculated.
            (row + 1, column, as_text[cell.ctype](cell.value) or _NO_VALUE)
            for row in range(sheet.nrows)
            for column, cell in enumerate(sheet.row(row))
            if cell.ctype in as_text
        )
        long = pl.DataFrame(cells, schema=_LONG, orient="row")
        merged = [(top + 1, end, left, right - 1) for top, end, left, right in sheet.merged_cells]
        book.unload_sheet(name)
        yield _sheet(name, long, merged, file)
