"""A store written by each released format opens whole. The release's own code writes it."""

import os
import subprocess
import sys
import tomllib
from functools import partial

import pytest

from pcm.pipeline import Pipeline
from pcm.request import Request
from pcm_schemas.migrations import migrations
from tests.doc_pages import blocks
from tests.pcm_core.test_make_whole import OTHERS, units_with
from tests.pcm_core.test_operators_rules import tapped, with_storage
from tests.reports import report_of
from tests.support import (
    DAY,
    ROOT,
    answers,
    bids,
    daily,
    joined,
    load,
    market,
    random_market,
    sql,
    succeed,
    value,
    write,
)
from tests.two_days import two_days

pytestmark = pytest.mark.slow
RELEASES = {1: "5587300", 2: "7a84abe", 8: "74188a5"}
RULES = {1: 1, 2: 2, 8: 4}
NEXT = "2026-07-15"
# From the view comparison_results, in format 11.
DROPPED = [
    "bid_cost_rise_same_rule",
    "bid_cost_rise_today",
    "netted_saving_today",
    "saving_against_practice",
    "saving_same_rule",
    "saving_today",
]


def run_release(version, folder, commands, then=""):
    """`commands` has each one's words and its exit code. `then` is more code to run."""
    git = partial(subprocess.run, cwd=ROOT, capture_output=True)
    if git(["git", "rev-parse", "--is-shallow-repository"]).stdout.strip() != b"false":
        pytest.skip("this is not a clone with its history")
    archive = git(["git", "archive", RELEASES[version]], check=True)
    (folder / "old").mkdir()
    subprocess.run(["tar", "-x"], cwd=folder / "old", input=archive.stdout, check=True)
    # The release has the paper's rules by default. The changelog's step then states them.
    (step,) = blocks("toml", [ROOT / "CHANGELOG.md"])
    settings = folder / "m" / "market.toml"
    lines = [line for line in settings.read_text().splitlines() if line not in step.splitlines()]
    settings.write_text("\n".join(lines))
    script = f"""
from flows.cli.main import main
for words, code in {commands!r}:
    assert main(words.split()) == code, words
{then}
"""
    env = {**os.environ, "PYTHONPATH": str(folder / "old")}
    subprocess.run([sys.executable, "-c", script], cwd=folder, env=env, check=True)
    assert value(folder / "m", "FROM store_format") == version
    own = tomllib.loads(settings.read_text())
    added = [line for line in step.splitlines() if line.split()[0] not in own]
    settings.write_text("\n".join([*added, *lines]))


def open_every_run_and_change_nothing(folder):
    query = """SELECT table_name, string_agg('"' || column_name || '"' ORDER BY column_index)
        FROM duckdb_columns() WHERE NOT internal AND table_name <> 'store_format'
            AND NOT (table_name = 'comparison_results' AND list_contains(?, column_name))
        GROUP BY 1"""
    tables = sql(folder, query, DROPPED)
    queries = [f"SELECT {names} FROM {table} ORDER BY ALL" for table, names in tables]
    # A saving is now against today's practice, and the earlier figure has another name.
    queries = [query.replace('"saving_share"', "0") for query in queries]
    renamed = [query.replace('"saving"', "baseline_saving") for query in queries]
    before = answers(folder, queries)
    assert sum(map(bool, before)) > 30
    for (run,) in sql(folder, "SELECT run_id FROM runs"):
        said = succeed("audit", folder, "--run", run)
        assert "earlier rules" in said and "Audit passed" not in said
    assert value(folder, "FROM store_format") == len(migrations())
    assert answers(folder, renamed) == before


@pytest.mark.parametrize("version", RELEASES)
def test_a_released_store_opens_whole(tmp_path, version):
    files = random_market(4, units=2, buses=2, hours=24)
    for name in ("bids.csv", "load.csv"):
        files[name] = joined(files[name], files[name].replace(str(DAY), NEXT))
    folder = write(tmp_path / "m", files)
    sent = {
        "good.csv": bids("peak-b0,energy,,100,61"),
        "bad.csv": bids("nobody,energy,,1,1"),
        "short.csv": load(9999, bus="b0", day=NEXT),
        "mended.csv": load(30, bus="b0", day=NEXT),
    }
    commands = [
        ("clear m --gap 0.5", 0),
        ("submit m good.csv bad.csv", 2),
        ("clear m --mechanism bcm --pricing dual", 0),
        (f"finalize m --date {DAY}", 0),
        ("submit m short.csv", 0),
        ("clear m", 3),
        ("submit m mended.csv", 0),
    ]
    run_release(version, write(tmp_path, sent), commands)
    open_every_run_and_change_nothing(folder)
    assert sql(folder, "SELECT DISTINCT rules_version FROM runs") == [(RULES[version],)]
    succeed("status", folder)
    assert "is not checked again" in report_of(folder)
    succeed("export", folder, "--out", tmp_path / "tables")
    exported = (tmp_path / "tables" / "settlements.csv").read_text().count("\n") - 1
    assert exported == value(
        folder, f"SELECT count(*) FROM current_settlements WHERE trade_date = '{NEXT}'"
    )
    succeed("explain", folder, "--unit", "u0")
    succeed("explain", folder, "--bus", "b0", "--hour", 1)
    flags = "--mechanism", "bcm", "--pricing", "dual"
    assert "started from run 4" in succeed("clear", folder, *flags)
    mended = "SELECT mw FROM current_runs JOIN input_load USING (input_hash, trade_date)"
    assert value(folder, f"{mended} WHERE trade_date = '{NEXT}' AND hour = 1 AND bus = 'b0'") == 30
    # The same inputs have the same hash, but a result under earlier rules is not published again.
    for number in (3, 4):
        succeed("void", folder, number, "--why", "a test")
    succeed("clear", folder, *flags)
    same = f"""SELECT rules_version FROM runs WHERE pricing = 'dual' AND input_hash =
        (SELECT input_hash FROM current_runs WHERE trade_date = '{NEXT}') ORDER BY run_id"""
    assert sql(folder, same) == [(RULES[version],), (5,)]


def test_after_the_changelogs_step_nothing_is_repriced(tmp_path):
    """Today's rules would carry gas's own hours and the storage unit's cost into the second day."""
    offers = *OTHERS, "gas,energy,,60,40", "S,energy,,15,1"
    files = two_days(
        [*offers, "gas,self_schedule,23,20"],
        [70] * 24,
        [170] * 3 + [70] * 21,
        offers,
        units=units_with(min_up_h=5, ramp_up_mw=30),
        storage="unit,bus,capacity_mwh,discharge_mw\nS,1,30,15\n",
    )
    folder, flags = write(tmp_path / "m", files), "--gap 0.5"
    run_release(
        8,
        tmp_path,
        [
            (f"clear m {flags}", 0),
            (f"frontier m --date {DAY} --caps 1% {flags}", 0),
            (f"compare m --date {DAY} {flags}", 0),
        ],
    )
    published = "SELECT publication_id, published_at, run_id FROM publications"
    before = sql(folder, published)
    assert "Pending: 0 day" in succeed("status", folder, "--check")
    assert succeed("clear", folder, *flags.split()).count("nothing was solved") == 2
    assert sql(folder, published) == before
    page = report_of(folder, "--date", DAY)
    assert "did not set it against today" in page and '<table id="frontier">' in page
    assert '<table id="comparison">' in page and "FAILED" not in page

    # With the new rules, the first day hands over more, and the second follows.
    succeed("clear", folder, "--force", "--date", DAY, *flags.split())
    assert sql(folder, "SELECT DISTINCT rules_version FROM current_runs") == [(5,)]
    assert sql(folder, "SELECT unit FROM input_carried ORDER BY 1") == [("S",), ("gas",)]


def test_a_run_that_todays_rules_forbid_still_opens(tmp_path):
    """Version 2 let a bid that is never served widen the cap."""
    files = market(
        [65],
        'uplift = "daily"\npricing = "dual"\nmax_cost_rise = 0.01',
        units="unit,bus,p_max_mw,p_min_mw\ncheap,1,60,\ncostly,1,100,\nsteam,1,10,10\n",
        bids=bids("cheap,energy,,60,10", "costly,energy,,100,30", "steam,energy,,10,35"),
        demand_bids=daily("bus,mw,price", "1,14000,5"),
    )
    folder = write(tmp_path / "m", files)
    run_release(2, tmp_path, [("clear m", 0), ("frontier m --caps 0.01", 0)])
    open_every_run_and_change_nothing(folder)
    succeed("report", folder)
    costs = "SELECT bid_cost, baseline_bid_cost, rules_version FROM current_runs"
    assert sql(folder, costs) == [(900, 750, 2)]
    summary = succeed("clear", folder)
    assert "earlier release" in summary and "may be wrong" not in summary
    succeed("clear", folder, "--force")
    assert sql(folder, costs) == [(750, 750, 5)]


def test_an_earlier_run_keeps_its_skipped_tap_and_its_loop_flow(tmp_path):
    files = tapped(
        settings='mechanism = "bcm"\npricing = "dual"',
        storage="unit,bus,capacity_mwh,discharge_mw,final_mwh\ns,1,9,2,9\n",
        bids=bids("cheap,energy,,60,10", "costly,energy,,100,30", "s,energy,,2,1"),
        dc_lines="dc_line,from_bus,to_bus,limit_mw\nd,1,2,5\n",
    )
    folder = write(tmp_path / "m", files)
    run_release(2, tmp_path, [("clear m", 0)])
    open_every_run_and_change_nothing(folder)
    assert "is 30.00 $/MWh" in succeed("explain", folder, "--bus", 1, "--hour", 1)
    assert "may have skipped a contingency" in succeed("clear", folder)
    assert "Skipped" not in succeed("clear", folder, "--force")
    assert value(folder, "SELECT lowered_final_mwh FROM current_storage_schedules") == 2


def test_an_earlier_runs_price_is_explained_by_its_own_requirements(tmp_path):
    """Version 2 priced regulation through a spinning requirement that nobody stated."""
    offers = "cheap,energy,,60,10", "cheap,regulation_up,,30,1", "costly,energy,,100,30"
    files = market(
        [55],
        'mechanism = "bcm"\npricing = "dual"',
        bids=bids(*offers, "costly,regulation_up,,30,8"),
        reserve=daily("hour,mw,product", "1,20,regulation_up"),
    )
    folder = write(tmp_path / "m", files)
    run_release(2, tmp_path, [("clear m", 0)])
    explained = succeed("explain", folder, "--bus", 1, "--hour", 1)
    assert "1 x 10.00 + 1 x 8.00 - 1 x 1.00 = 17.00" in explained
    summary = succeed("clear", folder)
    assert "not checked again" in summary and "may be wrong" in summary


def coal_and_gas():
    """Under the paper's rules, load pays coal's no-load twice: $4,420 against today's $3,920."""
    return market(
        [140],
        units="unit,bus,p_max_mw\ncoal,1,100\ngas,1,60\n",
        bids=bids("coal,energy,,100,10", "coal,no_load,,,500", "gas,energy,,60,28"),
    )


def test_an_earlier_comparison_is_still_set_against_todays_practice(tmp_path):
    folder = write(tmp_path / "m", coal_and_gas())
    run_release(8, tmp_path, [("clear m", 0), ("compare m", 0)])
    assert "costs consumers $500.00 (12.76%) MORE" in report_of(folder)


def test_without_the_step_a_day_to_come_has_all_the_new_defaults(tmp_path):
    files = coal_and_gas()
    for name in ("bids.csv", "load.csv"):
        files[name] = joined(files[name], files[name].replace(str(DAY), "2099-01-02"))
    folder = write(tmp_path / "m", files)
    run_release(8, tmp_path, [("clear m", 0)])
    (folder / "market.toml").write_text('timezone = "UTC"\nhours = 1\n')
    Pipeline(Request(folder=folder)).clear_pending(lambda: None)
    query = "SELECT pricing, uplift, max_cost_rise, payment FROM current_runs ORDER BY trade_date"
    assert sql(folder, query) == [
        ("candidate", "hourly", None, 4420),
        ("dual", "daily", 0.001, 3920),
    ]


def test_an_earlier_fast_start_price_is_explained_with_no_cap(tmp_path):
    files = market(
        [101],
        'pricing = "fast_start"\nuplift = "daily"',
        units="unit,bus,p_max_mw,p_min_mw,fast_start\nbase,1,100,,\nf,1,2,1,true\n",
        bids=bids("base,energy,,100,10", "f,energy,,2,100", "f,no_load,,,3900", "f,startup,,,6100"),
    )
    folder = write(tmp_path / "m", files)
    run_release(8, tmp_path, [("clear m", 0)])
    said = succeed("explain", folder, "--hour", 1, "--bus", 1)
    assert "1 x 5,100.00 = 5,100.00" in said and "price_cap" not in said


def test_an_earlier_runs_note_becomes_rows(tmp_path):
    files = with_storage([56, 70], offers=["s,energy,,50,1"], settings='pricing = "fast_start"\n')
    folder = write(tmp_path / "m", files)
    run_release(8, tmp_path, [("clear m", 0)])
    said = value(folder, "SELECT note FROM runs")
    assert "gave way from 80 MWh to 74 MWh" in report_of(folder)
    for table in ("notes", "baseline_notes"):
        rows = sql(folder, f"SELECT kind, is_warning, unit FROM {table} ORDER BY position")
        assert rows == [("untyped", True, None), ("final_mwh_relaxed", True, "s")]
    assert value(folder, "SELECT string_agg(message, ' ' ORDER BY position) FROM notes") == said
