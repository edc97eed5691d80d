"""The saving and who pays for it, from the command line and from a notebook."""

import pandas as pd
import polars as pl
import pytest

from pcm import api
from pcm.intake import inbox
from pcm.request import Request
from tests.pcm_core.test_real_market import TWO, two_buses
from tests.support import (
    DAY,
    bids,
    daily,
    joined,
    line_with,
    load,
    market,
    pcm,
    read,
    sql,
    succeed,
    value,
    write,
)

UNITS = "unit,bus,p_max_mw,p_min_mw,fuel,must_run\ncheap,1,60,,coal,1\ncostly,1,100,,oil,\n"
# Running steam at its minimum costs $50 more, and lets cheap set the price, at 10 and not 30.
SAVING = market(
    [65],
    'uplift = "daily"\npricing = "dual"',
    units=UNITS + "steam,1,10,10,gas,\n",
    bids=bids(*TWO, "steam,energy,,10,25"),
)


def test_the_summary_opens_with_the_trade_off(tmp_path):
    lines = succeed("clear", write(tmp_path, SAVING)).splitlines()
    in_order = [
        ["Saving", "today's practice", "$1,150.00 (58.97%)"],
        ["fall in the payment", "$1,950.00 to $800.00"],
        ["rises by $50.00", "6.67%", "no cap"],
        ["1 unit differently", "adds 1 unit-hour"],
        ["Who pays", "participant", "cheap $1,200.00"],
        ["Who pays", "fuel", "coal $1,200.00"],
        ["Price takers", "lose $1,200.00"],
    ]
    for line, parts in zip(lines[1:8], in_order, strict=True):
        assert line_with(line, *parts)
    assert line_with("\n".join(lines), "Warning", "3%", "max_cost_rise")
    assert not any("Netted" in line or "$0.00" in line for line in lines)
    assert sql(tmp_path, "SELECT count(*), sum(payment) FROM runs") == [(1, 800)]
    assert value(tmp_path, "SELECT payment FROM baseline_runs") == 1950
    assert "Audit passed" in succeed("audit", tmp_path)


def test_a_frontier_is_stored_and_never_current(tmp_path):
    assert "58.97%" in succeed("frontier", write(tmp_path, SAVING), "--caps", "0.1,0.01")
    found = sql(
        tmp_path, "SELECT max_cost_rise, saving, cost_rise FROM frontier_results ORDER BY 1"
    )
    assert found == [(0.01, 0, 0), (0.1, 1150, 50)]
    assert sql(tmp_path, "FROM current_runs") == []
    assert pcm("frontier", tmp_path, "--caps", "-1").code == 2


@pytest.mark.slow
def test_a_rerun_records_where_it_started_unless_it_is_forced(tmp_path):
    succeed("clear", write(tmp_path, SAVING))
    succeed("clear", write(tmp_path, {"load.csv": load(66)}))
    succeed("clear", tmp_path, "--force")
    started = sql(tmp_path, "SELECT started_from_run_id FROM runs ORDER BY run_id")
    assert started == [(None,), (1,), (None,)]


def test_a_notebook_builds_changes_and_compares():
    offers = {"unit": ["cheap", "costly", "steam"], "mw": [60, 100, 10], "price": [10, 30, 25]}
    built = api.make_market(
        timezone="UTC",
        hours=1,
        buses=pl.DataFrame({"bus": ["1"]}),
        units=pd.DataFrame(
            {
                "unit": offers["unit"],
                "bus": 1,
                "p_max_mw": offers["mw"],
                "p_min_mw": [None, None, 10],
            }
        ),
        bids=pd.DataFrame({"trade_date": pd.Timestamp(DAY), "product": "energy", **offers}),
        load=pl.DataFrame({"trade_date": DAY, "hour": 1, "bus": "1", "mw": 65}),
    )
    netted = api.make_market(built, uplift="daily")
    results = api.frontier(netted, caps=[0.01, 0.1], pricing="dual")
    assert {cap: result.summary.payment for cap, result in results.items()} == {
        0.01: 1950,
        0.1: 800,
    }
    assert api.compare(netted)["bcm", "dual"].summary.payment == 1950
    less = api.make_market(built, load=built.tables["load"].with_columns(mw=50))
    assert api.clear(less).summary.payment == 500


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"load": pl.DataFrame({"trade_date": DAY, "hour": 1, "bus": "9", "mw": 5})},
            "load.*bus 9",
        ),
        ({"units": pd.DataFrame({"unit": ["a"], "bus": "1", "p_max_mw": -1})}, "units.*p_max_mw"),
        ({"uplift": "weekly"}, "uplift: 'weekly' must be"),
        ({"laod": None}, "Did you mean load"),
        ({"load": [1, 2]}, "load: is not a Polars"),
    ],
)
def test_frames_get_the_validation_of_files(changes, message):
    with pytest.raises(api.BadInput, match=message):
        api.make_market(read(SAVING), **changes)


def test_stored_energy_carries_into_the_next_day(tmp_path):
    later = "2026-07-15"
    offers = (*TWO, "S,energy,,20,0")
    files = market(
        [70],
        storage="unit,bus,capacity_mwh,discharge_mw,initial_mwh,final_mwh\nS,1,50,20,30,4\n",
        bids=joined(bids(*offers), bids(*offers, day=later)),
        load=joined(load(70), load(70, day=later)),
    )
    succeed("clear", write(tmp_path, files), "--mechanism", "bcm")
    query = "SELECT discharge_mw, stored_mwh FROM current_storage_schedules ORDER BY trade_date"
    assert sql(tmp_path, query) == [(20, 10), (6, 4)]


@pytest.mark.usefixtures("before_the_gate")
def test_demand_bids_and_outages_as_submissions(tmp_path, monkeypatch):
    bid = "bus,mw,price,participant"
    files = two_buses([30], "load_shed_price = 900", demand_bids=daily(bid, "2,5,50,mill"))
    folder = write(tmp_path / "m", files)
    sent = {
        "mill/new.csv": daily(bid, "2,8,60,mill"),
        "mill/elsewhere.csv": daily(bid, "1,8,60,mill"),
        "mill/cut.csv": daily("line", "a"),
        "outage.csv": daily("line,derated_mw", "a,10", "b,10"),
    }
    succeed("clear", folder, "--mechanism", "bcm")
    write(folder / "inbox", sent)
    monkeypatch.setattr(inbox, "SETTLE_SECONDS", 0)
    inbox.take_inbox(folder, Request(folder=folder).store, print)
    succeed("clear", folder, "--mechanism", "bcm")
    fates = dict(sql(folder, "SELECT file, status FROM submissions"))
    assert sorted(fates.values()) == ["accepted", "accepted", "refused", "refused"], fates
    assert value(folder, "SELECT served_mw FROM current_demand_awards") == 8
    assert value(folder, "SELECT sum(flow_mw) FROM current_line_flows") == 20


def test_a_shortage_tops_the_summary_and_the_status(tmp_path):
    out = succeed("clear", write(tmp_path, market([161], "load_shed_price = 900")))
    assert line_with(out.splitlines()[1], "SHORTAGE", " 1 MWh", "load shed", "hour 1")
    assert "SHORTAGE" in succeed("status", tmp_path).splitlines()[0]
    succeed("export", tmp_path, "--out", tmp_path / "out")
    assert pl.read_csv(tmp_path / "out" / "shortages.csv")["mw"].item() == 1
