"""What docs/sql.md tells the users of other DuckDB clients."""

import json
import os
import re
import subprocess
import sys

import duckdb
import pytest

from tests.support import ROOT, load, process, write

PAYMENT = "SELECT payment FROM current_runs"
READ_EVERYTHING = """import duckdb, json, sys
with duckdb.connect(sys.argv[1], read_only=True) as client:
    names = [name for (name,) in client.execute("SHOW TABLES").fetchall()]
    text = "SELECT COLUMNS(*)::VARCHAR FROM {} ORDER BY ALL"
    tables = {name: client.execute(text.format(name)).fetchall() for name in names}
print(json.dumps([duckdb.__version__, tables]))"""


@pytest.mark.usefixtures("cleared")
def test_a_reader_blocks_no_run_and_sees_it_once_every_connection_is_closed(folder):
    def connect():
        return duckdb.connect(folder / "market.duckdb", read_only=True)

    with connect() as reader:
        assert process("clear", write(folder, {"load.csv": load(70)})).returncode == 0
        assert reader.sql(PAYMENT).fetchall() == [(500,)]
        with connect() as second:
            assert second.sql(PAYMENT).fetchall() == [(500,)]
    with connect() as reader:
        assert reader.sql(PAYMENT).fetchall() == [(2100,)]


@pytest.mark.slow
@pytest.mark.usefixtures("cleared")
def test_the_oldest_client_that_the_docs_name_reads_every_table(folder, tmp_path):
    oldest = re.search(r"DuckDB (\S+) or later", (ROOT / "docs" / "sql.md").read_text("utf-8"))[1]
    install = [sys.executable, "-m", "pip", "install", "-q", "--only-binary", ":all:"]
    subprocess.run([*install, "--target", tmp_path / "old", f"duckdb=={oldest}"], check=True)

    def read(name, **env):
        command = [sys.executable, "-c", READ_EVERYTHING, folder / name]
        return json.loads(subprocess.check_output(command, env={**os.environ, **env}))

    for name in ("market.duckdb", "market-public.duckdb"):
        _, tables = read(name)
        assert tables["prices"]
        assert read(name, PYTHONPATH=str(tmp_path / "old")) == [oldest, tables]
