"""A run's warnings and remarks are shown as what they are, and stay out of statements."""

import json
from html import unescape

import polars as pl
import pytest

from tests.reports import cells, report_of
from tests.support import DAY, bids, line_with, market, sql, succeed, write
from tests.two_days import morning_peak

pytestmark = pytest.mark.xdist_group("notes")

TODAY = "--date", DAY


@pytest.fixture(scope="module")
def noted(tmp_path_factory):
    """A cleared day whose plan draws a remark, and whose price rule a warning."""
    files = morning_peak(more='pricing = "fast_start"\nuplift = "daily"')
    folder = write(tmp_path_factory.mktemp("noted") / "m", files)
    printed = succeed("clear", folder, *TODAY)
    query = "SELECT kind, is_warning, message FROM current_notes ORDER BY is_warning"
    (*remark_is, remark), (*warning_is, warning) = sql(folder, query)
    assert (remark_is, warning_is) == (["planned", False], ["no_fast_start_unit", True])
    assert warning.startswith("Warning: ") and "Warning" not in remark
    return folder, printed, warning, remark


def test_each_note_has_a_line_of_its_own_on_the_terminal(noted):
    _, printed, warning, remark = noted
    lines = [line.strip() for line in printed.splitlines()]
    assert lines.count(warning) == lines.count(remark) == 1


def test_only_a_warning_needs_attention_in_a_runs_report(noted):
    folder, _, warning, remark = noted
    first_screen, _, rest = unescape(report_of(folder)).partition("<nav aria-label")
    assert warning in first_screen and remark not in first_screen
    assert remark in rest.partition('id="on-run"')[2]


def test_a_frontier_shows_each_note_once(noted):
    folder, _, warning, remark = noted
    lines = succeed("frontier", folder, *TODAY, "--caps", "0,1%").splitlines()
    assert lines.count(warning) == lines.count(remark) == 1
    page = unescape(report_of(folder))
    assert page.count(f'<p class="failed">{warning}</p>') == page.count(f"<p>{remark}</p>") == 1


def test_a_studys_report_lists_only_the_warnings(noted, tmp_path):
    folder, _, warning, _ = noted
    succeed("compare", folder, *TODAY, "--pricing", "fast_start", "--out", tmp_path / "s.html")
    assert cells((tmp_path / "s.html").read_text(), "warnings") == [
        [f"{mechanism} fast_start", str(DAY), warning] for mechanism in ("bcm", "pcm")
    ]


@pytest.fixture(scope="module")
def relaxed(tmp_path_factory):
    """The battery can charge only 5 of the 40 MWh that it should end with."""
    storage = "unit,bus,capacity_mwh,discharge_mw,initial_mwh,final_mwh\nbattery,1,50,5,0,40\n"
    offers = bids("cheap,energy,,60,10", "costly,energy,,100,30", "battery,energy,,5,1")
    folder = write(tmp_path_factory.mktemp("relaxed") / "m", market(storage=storage, bids=offers))
    succeed("clear", folder, "--mechanism", "bcm")
    return folder


def exported(folder, out, format_, *flags):
    succeed("export", folder, "--format", format_, "--out", out, *flags)
    if format_ == "xlsx":
        return pl.read_excel(out.read_bytes(), sheet_id=0)
    read = pl.read_csv if format_ == "csv" else pl.read_parquet
    return {path.stem: read(path) for path in out.iterdir()}


@pytest.mark.parametrize("format_", ["csv", "parquet", "xlsx"])
def test_an_export_has_the_notes_and_a_statement_has_nobody_elses(relaxed, tmp_path, format_):
    (note,) = exported(relaxed, tmp_path / "all", format_)["notes"].to_dicts()
    assert (note["kind"], note["is_warning"], note["unit"]) == (
        "final_mwh_relaxed",
        True,
        "battery",
    )
    assert json.loads(note["figures"]) == pytest.approx({"from_mwh": 40, "to_mwh": 5}, abs=0.01)
    assert line_with(note["message"], "Warning", "battery", "40 MWh")

    statement = exported(relaxed, tmp_path / "own", format_, "--participant", "Ann Ltd")
    text = "".join(table.write_csv() for table in statement.values())
    assert "cheap" in text and "battery" not in text
