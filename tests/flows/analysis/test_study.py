"""A study stores its runs in batches, and resumes from wherever it was stopped."""

import shutil

import pytest

from pcm.analysis.study import InThisProcess, Study
from pcm.request import Request
from tests.support import HARMS, bids, days_of, load, market, sql, succeed, value, write

pytestmark = pytest.mark.xdist_group("study")

RUNS = """SELECT run_id, r.trade_date, mechanism, pricing, input_hash, payment, starting_state
    FROM comparisons JOIN runs r USING (run_id)
    WHERE comparison_id = (SELECT max(comparison_id) FROM comparisons) ORDER BY ALL"""


def study(folder, notify=print):
    Study(Request(folder=folder), False, notify).run(InThisProcess())


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """Two days in batches of six, and copies of the market as a kill would have left it."""
    offers = bids("cheap,energy,,60,10", "cheap,startup,,,100", "costly,energy,,100,30")
    storage = "unit,bus,capacity_mwh,discharge_mw,initial_mwh,final_mwh\nS,1,9,3,5,0\n"
    files, _ = days_of(
        market([70], bids=offers + "2026-07-14,S,energy,,3,1,\n", storage=storage), 2
    )
    folder, editions = write(tmp_path_factory.mktemp("study") / "m", files), []

    def note(_):
        editions.append(Request(folder=folder).store.stamp)
        shutil.copytree(folder, folder.with_name(f"killed-after-{len(editions)}"))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Study, "_BATCH", 6)
        study(folder, note)
    assert len(editions) == 8 and len(set(editions)) == 2
    return folder


@pytest.mark.slow
def test_each_run_names_the_stored_run_that_it_starts_from(whole):
    rows = sql(whole, RUNS)
    assert [row[6] for row in rows] == ["units.csv"] * 4 + [
        f"run {n}, of 2026-07-14" for n in (1, 2, 3, 4)
    ]
    assert [row[2:4] for row in rows[:4]] == [row[2:4] for row in rows[4:]]
    stored = "SELECT initial_mwh FROM runs JOIN input_storage USING (input_hash) ORDER BY run_id"
    assert sql(whole, stored) == [(5,)] * 4 + [(2,)] * 4
    differing = """SELECT count(*) FROM runs r JOIN baseline_runs b USING (run_id)
        WHERE r.starting_state <> b.starting_state"""
    assert value(whole, differing) == 0
    assert not (whole / "market.duckdb.study").exists()


@pytest.mark.parametrize("solved", [5, 7])
@pytest.mark.slow
def test_it_resumes_after_a_kill_without_its_state_folder(whole, tmp_path, solved):
    folder, said = shutil.copytree(whole.with_name(f"killed-after-{solved}"), tmp_path / "m"), []
    shutil.rmtree(folder / "market.duckdb.state")
    study(folder, said.append)
    assert ["already" in text for text in said] == [True] * solved + [False] * (8 - solved)
    assert sql(folder, RUNS) == sql(whole, RUNS) and value(folder, "SELECT count(*) FROM runs") == 8
    assert not (folder / "market.duckdb.study").exists()
    for table in ("prices", "settlements", "storage_schedules", "baseline_settlements"):
        query = f"SELECT COLUMNS(*)::TEXT FROM {table} ORDER BY ALL"
        assert sql(folder, query) == sql(whole, query)
    assert "Audit passed" in succeed("audit", folder, "--run", 2)


@pytest.mark.slow
def test_a_damaged_result_is_solved_again(whole, tmp_path):
    folder, said = shutil.copytree(whole.with_name("killed-after-4"), tmp_path / "m"), []
    for harm, path in zip(HARMS.values(), (folder / "market.duckdb.study").iterdir()):
        harm(path)
    study(folder, said.append)
    assert sum("already" in text for text in said) == 1
    assert sorted(row[1:6] for row in sql(folder, RUNS)) == sorted(r[1:6] for r in sql(whole, RUNS))


def test_an_interrupted_study_stores_what_it_has(folder):
    def interrupt(text):
        if "pcm" in text:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        study(folder, interrupt)
    assert sql(folder, "SELECT mechanism FROM comparison_results ORDER BY 1") == [
        ("bcm",),
        ("pcm",),
    ]


def test_failures_share_a_publication_too(folder):
    editions = set()
    write(folder, {"load.csv": load(999)})
    study(folder, lambda _: editions.add(Request(folder=folder).store.stamp))
    assert len(editions) == 1
    assert sql(folder, "SELECT kind, is_comparison FROM failures") == [("infeasible", True)] * 4
