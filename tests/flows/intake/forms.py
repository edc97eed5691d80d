"""Ways to save a table, and to read a file as a folder's own or as a submission."""

import io
import zipfile

import openpyxl
import polars as pl
import xlsxwriter

from pcm.intake.readers.folder import read_market
from pcm_schemas.errors import BadInput
from tests.support import pcm, sql, write

OFFERS = "trade_date,unit,product,hour,mw,price\n"
LOAD = "trade_date,hour,bus,mw\n"


def typed(text):
    """A CSV text's rows, with numbers as numbers."""

    def cell(value):
        for kind in (int, float):
            try:
                return kind(value)
            except ValueError:
                pass
        return value or None

    return [[cell(value) for value in line.split(",")] for line in text.splitlines()]


def workbook(change=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in typed(rows) if isinstance(rows, str) else rows:
            sheet.append(row)
    if change:
        change(book.worksheets[0])
    book.save(file := io.BytesIO())
    return file.getvalue()


def scripted(text):
    """XlsxWriter stores 0 for every formula."""
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(typed(text)):
            sheet.write_row(number, 0, row)
    return file.getvalue()


def old_workbook(text, merge=None):
    import xlwt

    sheet = (book := xlwt.Workbook()).add_sheet("data", cell_overwrite_ok=True)
    for r, row in enumerate(typed(text)):
        for c, value in enumerate(row):
            is_formula = str(value).startswith("=")
            sheet.write(r, c, xlwt.Formula(value[1:]) if is_formula else value)
    if merge:
        sheet.merge(*merge)
    book.save(file := io.BytesIO())
    return file.getvalue()


def parquet(text):
    pl.read_csv(text.encode(), infer_schema_length=None).write_parquet(file := io.BytesIO())
    return file.getvalue()


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(data := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


class Brought:
    """What came of one file: its table's rows or its refusal, and everything said about it."""

    def __init__(self, way, folder, base, name, content):
        table = name.partition(".")[0]
        self.rows = None
        if way == "folder":
            files = {k: v for k, v in base.items() if not k.startswith(table)} | {name: content}
            said = []
            try:
                self.rows = read_market(write(folder, files), said.append).tables[table]
            except BadInput as bad:
                said.append(str(bad))
            self.said = "\n".join(said)
            return
        path = write(folder / ".new", {name: content}) / name
        done = pcm("submit", write(folder, base), path)
        self.said = done.out + done.err
        assert done.code in (0, 2), self.said
        if done.code == 0:
            names = [row[0] for row in sql(folder, f"DESCRIBE submitted_{table}")]
            rows = sql(folder, f"FROM submitted_{table}")
            self.rows = pl.DataFrame(rows, schema=names, orient="row", infer_schema_length=None)

    def values(self, *columns):
        assert self.rows is not None, self.said
        return self.rows.sort(columns).select(columns).rows()

    def refused(self, *phrases):
        assert self.rows is None, self.rows
        assert [phrase for phrase in phrases if phrase not in self.said] == [], self.said
        return True
