"""A store written by each released format opens whole. The release's own code writes it."""

import os
import subprocess
import sys

import pytest

from schemas.migrations import migrations
from tests.support import DAY, ROOT, bids, joined, load, random_market, sql, succeed, value, write

RELEASES = {1: "5587300"}
NEXT = "2026-07-15"
COMMANDS = f"""
from flows.cli.main import main
for words in (
    "clear m --gap 0.5",
    "submit m good.csv bad.csv",
    "clear m --mechanism bcm --pricing dual",
    "finalize m --date {DAY}",
    "submit m short.csv",
    "clear m",
    "submit m mended.csv",
):
    main(words.split())
"""


@pytest.mark.parametrize("commit", RELEASES.values())
def test_a_released_store_opens_whole(tmp_path, commit):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this is not a clone with the release in its history")
    (tmp_path / "old").mkdir()
    subprocess.run(["tar", "-x"], cwd=tmp_path / "old", input=archive.stdout, check=True)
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
    env = {**os.environ, "PYTHONPATH": str(tmp_path / "old")}
    subprocess.run([sys.executable, "-c", COMMANDS], cwd=write(tmp_path, sent), env=env, check=True)
    assert RELEASES[value(folder, "FROM store_format")] == commit
    query = """SELECT table_name, string_agg('"' || column_name || '"' ORDER BY column_index)
        FROM duckdb_columns() WHERE NOT internal AND table_name <> 'store_format' GROUP BY 1"""
    queries = [f"SELECT {names} FROM {table} ORDER BY ALL" for table, names in sql(folder, query)]
    before = [sql(folder, query) for query in queries]
    assert sum(map(bool, before)) > 30

    for (run,) in sql(folder, "SELECT run_id FROM runs"):
        assert "Audit passed" in succeed("audit", folder, "--run", run)
    assert value(folder, "FROM store_format") == len(migrations())
    assert [sql(folder, query) for query in queries] == before
    for command in ("report", "status"):
        succeed(command, folder)
    succeed("explain", folder, "--bus", "b0", "--hour", 1)
    succeed("clear", folder, "--mechanism", "bcm", "--pricing", "dual")
    mended = "SELECT mw FROM current_runs JOIN input_load USING (input_hash, trade_date)"
    assert value(folder, f"{mended} WHERE trade_date = '{NEXT}' AND hour = 1 AND bus = 'b0'") == 30
    # The same inputs have the same hash, so the release's own result is found again.
    for number in (3, 4):
        succeed("void", folder, number, "--why", "a test")
    flags = "--mechanism", "bcm", "--pricing", "dual"
    assert "nothing was solved" in succeed("clear", folder, *flags)
