"""Unicode is read as it is. Other text follows the `encoding` setting, or draws a notice."""

import pytest

from pcm.intake.readers.folder import read_market
from pcm.intake.readers.text import decode
from pcm_schemas.errors import BadInput
from tests.flows.intake.test_importers import PGLIB, notes_of, run
from tests.support import line_with, market, write

NAMES = "Éole", "µ°±", "A\u00a0B", "Волга", "三峡", "😀"


def decoded(data, setting=None):
    said = []
    return decode(data, "a.csv", setting, said.append), said


@pytest.mark.parametrize("code", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("setting", [None, "cp1251"])
def test_unicode_is_never_misread_however_short_or_odd(code, setting):
    for name in NAMES:
        for text in (name, f"bus\n{name}\n", f";;;$$|%\n{name};;;", f"# coding: cp1252\n{name}"):
            assert decoded(text.encode(code), setting) == (text, [])


@pytest.mark.parametrize("code", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("name", ["north", "上海", *NAMES])
@pytest.mark.parametrize("end", ["\n", "\r"])
def test_utf_16_needs_no_byte_order_mark(code, name, end):
    text = f"bus,zone\n1,{name}\n2,south\n"
    assert decoded(text.replace("\n", end).encode(code)) == (text, [])


@pytest.mark.parametrize(
    ("data", "setting", "row"),
    [
        ("buyer\nMüller\n".encode() + "Peña\n".encode("cp1252"), None, 2),
        ("buyer\n".encode("utf-8-sig") + "Peña\n".encode("cp1252"), None, 2),
        ("buyer\n".encode("utf-8-sig") + "Peña\n".encode("cp1252"), "cp1252", 2),
        (b"buyer\nAnn\n" + "Волга".encode("cp1251"), None, 3),
    ],
)
def test_a_name_is_refused_before_it_is_garbled_into_another_participant(data, setting, row):
    with pytest.raises(BadInput) as refused:
        decoded(data, setting)
    assert refused.value.faults[0].row == row


@pytest.mark.parametrize("rows", [1, 50_000])
def test_windows_1252_is_named_wherever_its_first_accent_is(rows):
    text = "bus\n" + "1\n" * rows + "Éole\n"
    found, (notice,) = decoded(text.encode("cp1252"))
    assert found == text
    assert line_with(notice, "a.csv", "Windows-1252", "encoding")


@pytest.mark.parametrize(
    ("name", "code"), [("Волга", "cp1251"), ("三峡", "gbk"), ("한빛", "cp949"), ("Éole", "Latin-1")]
)
def test_another_code_page_is_read_by_the_setting(tmp_path, name, code):
    units = f"unit,bus,p_max_mw,participant\ncheap,1,60,{name}\ncostly,1,100,\n".encode(code)
    files = market(units=units, settings=f'encoding = "{code}"')
    found = read_market(write(tmp_path, files), (said := []).append)
    assert (found.tables["units"]["participant"][0], said) == (name, [])


@pytest.mark.parametrize(
    ("data", "setting", "row", "word"),
    [
        (b"bus\n1\n\x81\x8d", None, 3, "Windows-1252"),
        (b"bus\n" + b"1\n" * 30_000 + b"\x81\n" + b"1\n" * 30_000, None, 30_002, "encoding"),
        ("bus\nÉole".encode("cp1252"), "utf-8", 2, "utf-8"),
        (b"bus\n\0\0\0\0", None, None, "xlsx"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r\x81", None, None, "xlsx"),
    ],
    ids=["near", "far", "against the setting", "zeros", "picture"],
)
def test_what_is_not_text_is_refused_at_its_row(data, setting, row, word):
    with pytest.raises(BadInput) as refused:
        decoded(data, setting)
    assert refused.value.faults[0].row == row
    assert line_with(str(refused.value), "a.csv", word)


def test_an_importer_names_a_source_that_is_not_unicode(tmp_path):
    case = PGLIB.replace("wind", "Éole").encode("cp1252")
    notes = notes_of(run(tmp_path, "pglib-uc", files={"case": case}))
    assert line_with(notes, "case", "Windows-1252")
    assert "Éole" in read_market(tmp_path / "out").tables["units"]["unit"]
