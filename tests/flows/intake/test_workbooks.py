"""Workbooks: formulas, errors, merged cells, dates, stored numbers and sheets."""

import io
import zipfile
from datetime import datetime

import pytest

from tests.flows.intake.forms import LOAD, OFFERS, old_workbook, parquet, scripted, workbook, zipped
from tests.support import DAY, bids, load, market, read, succeed, write


@pytest.mark.parametrize("save", [lambda text: workbook(data=text), scripted, old_workbook])
def test_a_formula_with_no_value_is_no_blank(bring, save):
    found = bring("bids.xlsx", save(f"{OFFERS}{DAY},cheap,energy,=1+1,60,10"))
    assert found.refused("row 2, hour", "formula")


def with_xml_edited(book, *replacements):
    source = zipfile.ZipFile(io.BytesIO(book))
    parts = {name: source.read(name).decode() for name in source.namelist()}
    for old, new in replacements:
        assert any(old in xml for xml in parts.values())
        parts = {name: xml.replace(old, new) for name, xml in parts.items()}
    return zipped(parts)


STRICT_OPEN_XML = [
    (f"schemas.openxmlformats.org/{part}/2006/", f"purl.oclc.org/ooxml/{part}/")
    for part in ("spreadsheetml", "officeDocument")
]
EMPTY_FILL = [('<fill><patternFill patternType="none"/></fill>', "<fill/>")]


@pytest.mark.parametrize("edits", [STRICT_OPEN_XML, EMPTY_FILL], ids=["strict", "empty fill"])
def test_workbooks_that_openpyxl_refuses_are_read(bring, edits):
    book = with_xml_edited(scripted(load(1, 2)), *edits)
    assert bring("load.xlsx", book).values("hour", "mw") == [(1, 1), (2, 2)]


def test_dates_that_count_from_1904(bring):
    def change(sheet):
        sheet.parent.epoch = datetime(1904, 1, 1)

    book = workbook(change, data=[LOAD.strip().split(","), [DAY, 1, 1, 5], [DAY, 2, 1, 6]])
    assert bring("load.xlsx", book).values("trade_date", "mw") == [(DAY, 5), (DAY, 6)]


def test_a_spreadsheet_error_is_no_id(bring):
    text = f"trade_date,hour,bus,mw,participant\n{DAY},1,1,5,#N/A"
    assert bring("load.xlsx", workbook(data=text)).refused("row 2, participant", "error")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: workbook(lambda sheet: sheet.merge_cells("D2:D3"), data=text),
        lambda text: old_workbook(text, (1, 2, 3, 3)),
    ],
)
def test_a_merged_range_holds_its_value_in_every_cell(bring, save):
    text = (
        f"{OFFERS}{DAY},cheap,energy,2,30,10\n{DAY},cheap,energy,,60,12\n{DAY},costly,energy,,9,1"
    )
    assert bring("bids.xlsx", save(text)).values("mw", "hour") == [(9, None), (30, 2), (60, 2)]


def test_a_range_merged_across_columns():
    def change(sheet):
        sheet.merge_cells("D2:E2")

    rows = "unit,bus,p_max_mw,ramp_up_mw,ramp_down_mw\ncheap,1,60,7\ncostly,1,100"
    units = read(market(units="") | {"units.xlsx": workbook(change, data=rows)}).tables["units"]
    assert units["ramp_up_mw", "ramp_down_mw"].rows() == [(7, 7), (None, None)]


@pytest.mark.parametrize("save", [lambda text: workbook(data=text), old_workbook, parquet])
def test_stored_numbers_keep_their_digits_whatever_the_decimal_mark(bring, save):
    found = bring("load.xlsx", save(load(1.234, 1.23456789012e-7)), 'decimal_mark = ","')
    assert found.values("hour", "mw") == [(1, 1.234), (2, 1.23456789012e-7)]


def test_text_in_a_workbook_follows_the_decimal_mark_and_noise_is_no_digit(bring):
    rows = [LOAD.strip().split(","), [DAY, 1, 1, "1.234"], [DAY, 2, 1, 0.1 + 0.2]]
    found = bring("load.xlsx", workbook(data=rows), 'decimal_mark = ","')
    assert found.values("hour", "mw") == [(1, 1234), (2, 0.3)]


def test_a_far_off_cell_is_named(bring):
    def change(sheet):
        sheet["XFD1048576"] = "x"

    assert bring("load.xlsx", workbook(change, data=load(1, 2))).refused("row 1048576")


def test_a_second_sheet_is_named(bring):
    book = workbook(late=bids("costly,energy,,9,1"), bids=bids("cheap,energy,,60,10"), about="Hi")
    found = bring("bids.xlsx", book)
    assert found.values("unit") == [("cheap",)]
    assert "sheet late was not read" in found.said and "sheet about was not read" in found.said


def test_a_submitted_workbook_can_hold_several_tables(folder, tmp_path):
    book = workbook(a=bids("cheap,energy,,60,12"), b=load(40), units="unit,bus,p_max_mw\nx,1,1")
    out = succeed("submit", folder, write(tmp_path, {"new.xlsx": book}) / "new.xlsx")
    assert "bids, load for" in out and "sheet units was not read" in out
    assert "$480.00" in succeed("clear", folder)
