"""Exports of a range: what they hold and lack, a statement's total, and whose data it has."""

import polars as pl
import pytest

from tests.flows.invoicing.books import D1, D2, D3, D4, D5, correct, last_issue, town
from tests.support import csv, line_with, pcm, succeed, value, write


def exported(folder, *flags):
    out = folder.parent / f"out{len(list(folder.parent.iterdir()))}"
    said = succeed("export", folder, "--format", "parquet", "--out", out, *flags)
    return said, {path.stem: pl.read_parquet(path) for path in out.iterdir()}


def test_a_range_accounts_for_each_of_its_dates(week):
    for flags in ([], ["--public"], ["--participant", "Town"]):
        said, tables = exported(week, "--from", D1, "--to", D5, *flags)
        assert tables["coverage"].rows() == [
            (D1, D2, True, "final"),
            (D3, D3, False, "no run"),
            (D4, D4, True, "not final"),
            (D5, D5, False, "no run"),
        ]
        assert line_with(said, "holds", f"{D1} to {D2} (final)", f"{D4} (not final)")
        assert line_with(said, "lacks", D3, D5)
    total = tables["total"]["days_included", "days_in_range", "is_final", "load_energy", "total"]
    assert total.rows() == [(3, 5, False, -3000, -3000)] and "-$3,000.00" in said


def test_a_total_is_in_a_workbook_too_even_with_no_charges(week):
    out = week.parent / "bo.xlsx"
    flags = "--participant", "Bo Inc", "--from", D3, "--out", out
    assert "$0.00" in succeed("export", week, *flags)
    sheets = pl.read_excel(out.read_bytes(), sheet_name=["total", "coverage"])
    assert sheets["total"]["to_date", "total"].rows() == [(D4, 0)]
    assert sheets["coverage"]["state"].to_list() == ["no run", "not final"]


@pytest.mark.slow
def test_a_statement_shows_only_released_runs(tmp_path):
    folder = write(tmp_path / "m", town({D1: 50, D2: 40}, "approval = true"))
    succeed("clear", folder)
    succeed("approve", folder, "--date", D1)
    succeed("finalize", folder, "--date", D1)
    correct(folder, D1, 55)
    _, tables = exported(folder, "--participant", "Ann Ltd", "--to", D2)
    assert tables["settlements"]["trade_date", "amount"].rows() == [(D1, 500)]
    assert tables["coverage"].rows() == [(D1, D1, True, "final"), (D2, D2, False, "not released")]
    waits = value(folder, "SELECT max(run_id) FROM runs")
    for flags in (["--run", waits], ["--date", D2]):
        done = pcm("export", folder, "--participant", "Ann Ltd", "--out", tmp_path / "no", *flags)
        assert done.code == 2 and "released" in done.err and not (tmp_path / "no").exists()


@pytest.mark.slow
def test_each_day_of_a_sold_unit_goes_to_that_days_owner(tmp_path):
    units = csv(
        "unit,bus,p_max_mw,participant,from_date,to_date",
        ("cheap", 1, 60, "Ann Ltd", None, D1),
        ("cheap", 1, 60, "Bo Inc", D2, None),
        ("costly", 1, 100, "Bo Inc", None, None),
    )
    succeed("clear", folder := write(tmp_path / "m", town({D1: 50, D2: 40}, units=units)))
    theirs = {"Ann Ltd": [(D1, "cheap")], "Bo Inc": [(D1, "costly"), (D2, "cheap"), (D2, "costly")]}
    for (who, held), total in zip(theirs.items(), (500, 400)):
        said, tables = exported(folder, "--participant", who, "--from", D1)
        assert tables["schedules"]["trade_date", "unit"].rows() == held
        assert tables["total"]["total"].item() == total
        (rival,) = theirs.keys() - {who}
        assert rival not in said + "".join(table.write_csv() for table in tables.values())
    succeed("finalize", folder)
    succeed("invoice", folder, "--to", D2)
    assert last_issue(folder) == {"Ann Ltd": 500, "Bo Inc": 400, "Town": -900}
