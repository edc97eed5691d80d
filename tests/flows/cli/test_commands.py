"""check, clear, sql and audit, on real DuckDB files."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from typing import get_args

import duckdb
import pytest

from pcm import api, pipeline
from tests.support import (
    DATA,
    DAY,
    ROOT,
    bids,
    joined,
    load,
    market,
    pcm,
    sql,
    succeed,
    value,
    write,
)

TABLES = {
    "prices": "hour interval_start bus lmp energy congestion",
    "reserve_prices": "hour interval_start requirement_mw price",
    "schedules": "hour interval_start unit is_on is_start is_candidate energy_mw reserve_mw",
    "line_flows": "hour interval_start line flow_mw limit_mw shadow_price",
    "settlements": "hour interval_start participant resource charge quantity price amount",
    "runs": "created_at revision is_current input_hash mechanism pricing method status payment "
    "netted_payment bid_cost congestion_rent lost_opportunity_cost bound gap solve_seconds",
}


def test_clear_publishes_the_promised_tables_and_leaves_the_folder_alone(tmp_path):
    before = sorted(os.listdir(DATA / "example-2"))
    out = succeed("clear", DATA / "example-2", "--db", tmp_path / "market.duckdb")
    assert "$2,060.00" in out and "market.duckdb" in out
    assert sorted(os.listdir(DATA / "example-2")) == before
    for table, names in TABLES.items():
        assert sql(
            tmp_path, f"SELECT run_id, trade_date, {names.replace(' ', ',')} FROM current_{table}"
        )
    assert sql(tmp_path, "SELECT bus, lmp FROM current_prices ORDER BY 1") == [("1", 20), ("2", 25)]
    assert sql(tmp_path, "SELECT zone, lmp FROM current_zonal_prices") == [(None, 22)]
    assert sql(tmp_path, "SELECT line, rent FROM current_binding_lines") == [("1-2", 150)]
    assert value(tmp_path, "SELECT sum(total) FROM current_participant_totals") == 0
    assert value(tmp_path, "SELECT count(*) FROM duckdb_tables() WHERE comment IS NULL") == 0
    assert "passed" in succeed("audit", "--db", tmp_path / "market.duckdb")


@pytest.mark.parametrize(
    ("files", "flags", "code", "message"),
    [
        ({"bids.csv": bids("cheap,energy,,60,ten")}, [], 2, "bids.csv row 2, price"),
        ({"load.csv": load(500)}, [], 3, "Hour 1: 340 MW short"),
        ({"load.csv": load(51)}, ["--time-limit", "1e-9"], 4, "--time-limit"),
    ],
)
@pytest.mark.usefixtures("cleared")
def test_a_failure_leaves_earlier_results_as_they_were(folder, files, flags, code, message):
    before = sql(folder, "SELECT run_id, payment FROM current_runs")
    done = pcm("clear", write(folder, files), *flags)
    assert (done.code, message in done.err) == (code, True)
    assert sql(folder, "SELECT run_id, payment FROM runs WHERE is_current") == before
    assert message in value(folder, "SELECT message FROM failures")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--gap", "2"], "--gap"),
        (["--time-limit", "nan"], "--time-limit"),
        (["--solver", "HiGS"], "Did you mean HiGHS?"),
        (["--date", "2026-07-15"], "They run from 2026-07-14"),
        (["--from", "2026-07-15", "--to", "2026-07-14"], "is after"),
    ],
)
def test_bad_flags(folder, flags, message):
    done = pcm("clear", folder, *flags)
    assert (done.code, message in done.err) == (2, True)


def test_check_lists_every_fault_and_writes_nothing(folder):
    write(folder, {"bids.csv": bids("chep,energy,,60,10"), "load.csv": load("x")})
    done = pcm("check", folder)
    assert done.code == 2
    assert "bids.csv row 2, unit" in done.err and "load.csv row 2, mw" in done.err
    assert not list(folder.glob("*duckdb*"))


def test_a_result_that_fails_its_audit_is_never_published(folder, monkeypatch):
    def corrupt(solved, settle=pipeline.settle_day):
        result = settle(solved)
        return replace(result, prices=result.prices.with_columns(lmp=9.0, energy=9.0))

    monkeypatch.setattr(pipeline, "settle_day", corrupt)
    assert pcm("clear", folder).code == 1
    assert sql(folder, "FROM runs") == sql(folder, "FROM prices") == []
    assert value(folder, "SELECT kind FROM failures") == "audit_failed"


@pytest.mark.usefixtures("cleared")
def test_audit_catches_a_change_to_the_published_file(folder):
    with duckdb.connect(folder / "market.duckdb") as client:
        client.execute("UPDATE settlements SET amount = amount + 1 WHERE charge = 'energy'")
    done = pcm("audit", folder)
    assert (done.code, "FAILED" in done.out) == (1, True)


@pytest.mark.usefixtures("cleared")
def test_sql_formats(folder):
    query = "SELECT trade_date, payment, 1 AS n, 2 AS n, '=1+1' AS name FROM runs"
    rows = json.loads(succeed("sql", query, folder, "--format", "json"))
    assert list(rows[0].values()) == ["2026-07-14", 500, 1, 2, "=1+1"]
    assert (
        succeed("sql", query, folder, "--format", "csv").splitlines()[1]
        == "2026-07-14,500.00,1,2,'=1+1"
    )
    assert "2026-07-14 00:00:00+00:00" in succeed("sql", "FROM prices", folder)
    for query in ("DESCRIBE prices", "EXPLAIN SELECT lmp FROM prices", "PIVOT prices ON bus"):
        assert "lmp" in succeed("sql", query, folder)
    tiny = succeed("sql", "SELECT -0.00001::DOUBLE AS x", folder, "--format", "csv")
    assert float(tiny.split()[1]) == -0.00001


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM runs",
        "COPY runs TO '{}/out.csv'",
        "FROM read_csv('{}/units.csv')",
        "ATTACH '{}/out.duckdb'",
        "SET enable_external_access = true",
        "SELEC 1",
        "USE memory; DETACH pcm; ATTACH '{}/market.duckdb' AS w; DELETE FROM w.runs; SELECT 1",
        "EXPLAIN ANALYZE CREATE TEMP TABLE made AS SELECT 1",
    ],
)
@pytest.mark.usefixtures("cleared")
def test_sql_changes_nothing_and_reaches_no_other_file(folder, query):
    assert pcm("sql", query.format(folder), folder).code == 2
    assert not list(folder.glob("out.*"))
    assert value(folder, "SELECT count(*) FROM runs") == 1


def test_ids_are_text(tmp_path):
    names = ["007", "7", "7.0", "NA", "null", "a-b", "a_b", "a b", "x'); DROP TABLE runs;--"]
    units = "unit,bus,p_max_mw\n" + "".join(f"{name},1,1\n" for name in names)
    offers = bids(*(f"{name},energy,,1,{n}" for n, name in enumerate(names)))
    succeed("clear", write(tmp_path / "it's here", market([3], units=units, bids=offers)))
    rows = json.loads(succeed("sql", "FROM schedules", tmp_path / "it's here", "--format", "json"))
    assert {row["unit"]: row["energy_mw"] for row in rows} == {
        x: n < 3 for n, x in enumerate(names)
    }


@pytest.mark.parametrize(("day", "hours"), [("2026-03-08", 23), ("2026-11-01", 25)])
def test_clock_change_days(tmp_path, day, hours):
    offers = bids("cheap,energy,,60,10", day=day)
    files = market(range(1, hours + 1), 'timezone = "America/New_York"', bids=offers)
    succeed("clear", write(tmp_path, {**files, "load.csv": load(*range(1, hours + 1), day=day)}))
    starts = [
        row[0] for row in sql(tmp_path, "SELECT epoch(interval_start) FROM prices ORDER BY hour")
    ]
    assert [start - starts[0] for start in starts] == [3600 * n for n in range(hours)]
    assert value(tmp_path, "SELECT payment FROM runs") == 5 * hours * (hours + 1)


def test_one_bad_day_does_not_stop_the_next(tmp_path):
    offers = [bids("cheap,energy,,60,10", day=day) for day in (DAY, "2026-07-15")]
    write(tmp_path, market(bids=joined(*offers), load=joined(load(99), load(5, day="2026-07-15"))))
    assert pcm("clear", tmp_path).code == 3
    assert sql(tmp_path, "SELECT trade_date::TEXT, payment FROM runs") == [("2026-07-15", 50)]


def test_the_python_api():
    found = api.read_market(DATA / "example-2-uncongested")
    assert api.clear(found).summary.payment == 2040
    assert api.clear(found, "2026-07-14", mechanism="bcm").prices["lmp"].to_list() == [25, 25]
    with pytest.raises(api.BadInput, match="2026-07-14"):
        api.clear(found, "2026-07-15")


@pytest.mark.parametrize(
    ("words", "unused"),
    [(["clear"], {"prefect"}), (["submit", "bids.csv"], {"prefect", "pulp", "scipy.optimize"})],
)
def test_a_command_does_not_import_what_it_does_not_use(folder, words, unused):
    code = "import sys; from pcm.cli.main import main; assert main(sys.argv[1:]) == 0\n"
    code += f"print(sys.modules.keys() & {unused})"
    words = [words[0], folder, *(folder / name for name in words[1:])]
    done = subprocess.run([sys.executable, "-c", code, *words], cwd=ROOT, capture_output=True)
    assert done.stdout.endswith(b"set()\n"), done


def test_import_pcm_gives_the_api_beside_a_users_own_flows_and_schemas(folder, tmp_path):
    write(tmp_path, {f"{name}/__init__.py": "raise SystemExit(9)" for name in ("flows", "schemas")})
    code = "import sys; from pcm import *; print(clear(read_market(sys.argv[1])).summary.payment)"
    done = subprocess.run([sys.executable, "-c", code, folder], cwd=tmp_path, capture_output=True)
    assert float(done.stdout) == 500, done


def test_the_commands_and_the_core_know_the_same_price_rules():
    from pcm.cli.arguments import _RULES
    from pcm_core.price_rules import PRICE_RULES
    from pcm_schemas.settings import Pricing

    assert set(_RULES) == set(PRICE_RULES) == set(get_args(Pricing))
