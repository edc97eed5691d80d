"""Look-ahead through the store, the commands, the service and the Python API."""

import shutil
from datetime import timedelta

import pytest

from pcm import api
from pcm.analysis.study import InThisProcess, Study
from pcm.request import Request
from tests.reports import cells, charts_of, drawn, in_a_browser, needs_browser, report_of
from tests.servers import Service, dask_cluster
from tests.support import (
    DAY,
    bids,
    eventually,
    line_with,
    load,
    pcm,
    process,
    read,
    sql,
    succeed,
    value,
    write,
)
from tests.two_days import NEXT, STORAGE, morning_peak, windy_night

pytestmark = pytest.mark.xdist_group("look-ahead")

BCM = 'mechanism = "bcm"\npricing = "dual"'
TODAY = "--date", DAY
HANDED_MWH = f"SELECT stored_mwh FROM current_handovers WHERE trade_date = '{DAY}' AND unit = 'S'"
KEPT_FROM = "SELECT (figures ->> 'run_id')::INT FROM current_notes WHERE kind = 'handover_kept'"
PEAK_SEEN = """SELECT max(mw) FROM current_runs r JOIN input_load l
    ON l.input_hash = r.next_date_hash WHERE l.trade_date = r.trade_date + 1"""


@pytest.fixture(scope="module")
def stored_up(tmp_path_factory):
    folder = write(tmp_path_factory.mktemp("stored") / "m", morning_peak(more=BCM))
    succeed("clear", folder, *TODAY)
    return folder


@pytest.fixture
def copy(stored_up, tmp_path):
    return shutil.copytree(stored_up, tmp_path / "m")


@pytest.mark.slow
def test_a_change_to_the_next_date_starts_no_rerun_until_it_is_forced(copy):
    assert (value(copy, HANDED_MWH), value(copy, PEAK_SEEN)) == (15, 75)
    write(copy.parent, {"l.csv": load(64, day=NEXT), "b.csv": bids("costly,energy,,100,31")})
    succeed("submit", copy, copy.parent / "l.csv")
    assert "nothing was solved" in succeed("clear", copy, *TODAY)
    assert '"state": "cleared"' in succeed("status", copy, *TODAY, "--format", "json")

    succeed("submit", copy, copy.parent / "b.csv")
    succeed("clear", copy, *TODAY)
    assert value(copy, KEPT_FROM) == 1
    assert (value(copy, HANDED_MWH), value(copy, PEAK_SEEN)) == (15, 75)

    succeed("clear", copy, *TODAY, "--force")
    assert (value(copy, HANDED_MWH), value(copy, PEAK_SEEN)) == (4, 64)
    assert all("Audit passed" in succeed("audit", copy, "--run", run) for run in (1, 2, 3))


@pytest.mark.slow
def test_a_rerun_with_other_options_keeps_the_handover_but_not_the_start(copy):
    write(copy, morning_peak(more=BCM, next_mw=[64] + [40] * 23))
    said = succeed("clear", copy, *TODAY, "--gap", 0.002)
    assert value(copy, KEPT_FROM) == 1 and "started from" not in said
    assert (value(copy, HANDED_MWH), value(copy, PEAK_SEEN)) == (15, 75)


@pytest.mark.slow
def test_going_back_to_earlier_offers_keeps_the_current_handover(copy):
    def cleared(costly_price, *flags):
        offers = [*STORAGE[::2], f"costly,energy,,100,{costly_price}"]
        write(copy, morning_peak(offers, more=BCM, next_mw=[64] + [40] * 23))
        return succeed("clear", copy, *TODAY, *flags)

    cleared(31, "--force")
    cleared(30)
    assert (value(copy, KEPT_FROM), value(copy, HANDED_MWH)) == (2, 4)
    assert "nothing was solved" in cleared(31)


@pytest.mark.parametrize(
    ("change", "finding"),
    [
        ("UPDATE handovers SET is_on = false WHERE unit = 'cheap'", ["cheap, hour 24", "handover"]),
        ("UPDATE runs SET next_date_hash = 'other'", ["next date's data"]),
        (f"DELETE FROM input_load WHERE trade_date = '{NEXT}'", ["next date's data"]),
    ],
)
def test_the_audit_reads_the_stored_handover_and_its_data(copy, change, finding):
    with Request(folder=copy).store.change() as session:
        session.run(change)
    done = pcm("audit", copy)
    assert done.code == 1 and line_with(done.out, *finding)


def test_explain_and_the_report_name_a_full_storage_unit(stored_up):
    assert line_with(succeed("explain", stored_up, "--unit", "S"), "handover", "at least 15 MWh")
    explained = succeed("explain", stored_up, "--bus", 1, "--hour", 24)
    assert line_with(explained, "handover", "S (15 MWh)")
    page = report_of(stored_up)
    assert cells(page, "handover")[0] == ["S", "", "", "15.00"]
    charts = charts_of(page)
    assert charts["storage"]["data"][-1]["y"] == [15]
    assert charts["commitment"]["data"][-1]["y"] == ["cheap", "costly"]


@needs_browser
@pytest.mark.slow
def test_the_report_draws_its_marks(stored_up, tmp_path):
    assert {"storage", "commitment"} <= drawn(in_a_browser(tmp_path, stored_up))


@pytest.mark.parametrize("pricing", ["dual", "candidate"])
def test_explain_names_a_unit_that_is_held_on(tmp_path, pricing):
    succeed("clear", write(tmp_path, windy_night(more=BCM)), *TODAY, "--pricing", pricing)
    assert "handover" not in succeed("explain", tmp_path, "--unit", "wind")
    assert line_with(succeed("explain", tmp_path, "--unit", "base"), "handover", "on in hour 24")
    held, free = (succeed("explain", tmp_path, "--bus", 1, "--hour", hour) for hour in (23, 9))
    assert line_with(held, "handover", "bid cost: base.") and "handover" not in free


@pytest.mark.parametrize(
    ("changes", "fault", "code"),
    [
        ({"next_offers": ["costly,energy,,100,oops"]}, "bids.csv row 5, price", 2),
        ({"next_offers": ["nobody,energy,,100,1"]}, "bids.csv row 5, unit", 2),
        (
            {"next_offers": ["costly,energy,,1,000,1,500", STORAGE[0]]},
            "bids.csv row 5: has more",
            2,
        ),
        ({"next_offers": [], "next_mw": [75] * 8}, "load.csv row 26, hour", 0),
    ],
)
@pytest.mark.slow
def test_faults_in_the_next_date_set_only_that_date_aside(tmp_path, changes, fault, code):
    done = pcm("clear", write(tmp_path, morning_peak(more=BCM, **changes)))
    assert done.code == code and f"{NEXT} is set aside" in done.err and fault in done.err
    assert line_with(done.out, "Warning", "look-ahead", NEXT, "1 fault", fault)
    assert sql(tmp_path, "SELECT kind FROM current_notes") == [("no_look_ahead",)]
    assert sql(tmp_path, "SELECT trade_date, bid_cost FROM current_runs") == [(DAY, 9600)]
    status = pcm("status", tmp_path, "--check")
    assert status.code == 1 and fault in status.out + status.err
    assert pcm("check", tmp_path).code == 2

    succeed("clear", write(tmp_path, morning_peak(more=BCM)), "--force")
    assert value(tmp_path, HANDED_MWH) == 15 and sql(tmp_path, "FROM market_faults") == []


@pytest.mark.parametrize(
    "changes",
    [
        {"ahead": 0, "next_offers": ["costly,energy,,100,oops"]},
        {"storage": "15,15,oops,0"},
        {"next_offers": [f"costly,energy,,100,30,{DAY},costly,reserve,,10,1"]},
        {"outages": "trade_date,line\nsome day,L\n"},
    ],
)
def test_other_faults_refuse_the_whole_folder(tmp_path, changes):
    done = pcm("clear", write(tmp_path, morning_peak(**changes)))
    assert done.code == 2 and "set aside" not in done.err
    assert not (tmp_path / "market.duckdb").exists()


def test_a_fault_in_today_stops_today(tmp_path):
    files = morning_peak([*STORAGE, "costly,reserve,,10,oops"], next_offers=STORAGE)
    done = pcm("clear", write(tmp_path, files), *TODAY)
    assert done.code == 2 and "bids.csv row 5, price" in done.err
    assert sql(tmp_path, "FROM runs") == []


def test_a_date_is_set_aside_when_the_bids_come_by_submission(tmp_path):
    files = morning_peak(more=BCM, next_offers=STORAGE, next_mw=["oops"] + [40] * 23)
    sent = write(tmp_path, {"b.csv": files.pop("bids.csv")}) / "b.csv"
    receipt = succeed("submit", folder := write(tmp_path / "m", files), sent)
    assert line_with(receipt, "Warning", "folder's rows", NEXT) and "no load" not in receipt
    done = pcm("clear", folder)
    assert done.code == 2 and "load.csv row 26, mw" in done.err
    assert sql(folder, "SELECT trade_date, bid_cost FROM current_runs") == [(DAY, 9600)]


def test_a_submission_that_clashes_with_the_next_date_does_not_stop_today(copy):
    write(copy.parent, {"b.csv": bids("costly,energy,,100,1500", day=NEXT)})
    succeed("submit", copy, copy.parent / "b.csv")
    write(copy, morning_peak(more=f"{BCM}\nprice_cap = 1000"))
    assert "is above price_cap" in succeed("clear", copy, *TODAY, "--force")


@pytest.mark.slow
def test_a_study_solves_again_when_the_next_date_has_changed(tmp_path):
    def peaks_seen(**changes):
        request = Request(folder=write(tmp_path, morning_peak(**changes)), first=DAY, last=DAY)
        (study := Study(request, False, print, ["dual"])).run(InThisProcess())
        query = """SELECT stored_mwh FROM comparisons JOIN handovers USING (run_id)
            WHERE comparison_id = ? AND unit = 'S'"""
        return sql(tmp_path, query, study.comparison_id)

    assert peaks_seen() == [(15,)] * 2
    assert peaks_seen(next_mw=[64] + [40] * 23) == [(4,)] * 2


def test_the_python_api():
    alone = read(windy_night(ahead=0))
    market = api.make_market(alone, look_ahead_hours=8)
    by_cap = api.frontier(market, DAY, caps=[0, 0.01], pricing="dual")
    assert [result.summary.baseline_bid_cost for result in by_cap.values()] == [16_400] * 2
    assert by_cap[0].handovers.filter(unit="base")["is_on"].item()
    assert not api.clear(alone, DAY, mechanism="bcm").handovers.height


@pytest.mark.slow
@pytest.mark.parametrize("on_dask", [False, True])
def test_a_study_on_workers(server, tmp_path, on_dask):
    folder = write(tmp_path / "m", windy_night())
    command = "compare", folder, "--from", DAY, "--to", NEXT
    if on_dask:
        pytest.importorskip("distributed")
        with dask_cluster(server.env, tmp_path) as (address, _):
            done = process(*command, "--dask", address, env=server.env)
    else:
        done = process(*command, env=server.env)
    assert done.returncode == 0, done.stderr
    costs = "SELECT sum(bid_cost) FROM comparison_results WHERE mechanism = 'bcm' GROUP BY pricing"
    assert sql(folder, costs) == [(33_200,)] * 2
    assert value(folder, "SELECT count(*) FROM handovers WHERE unit = 'base' AND is_on") == 4


@pytest.mark.slow
def test_the_service_reruns_only_the_date_that_changed(tmp_path):
    runs = "SELECT count(*) FROM runs WHERE trade_date = '{}'".format
    with Service(write(tmp_path, morning_peak(more=BCM))) as service:
        eventually(lambda: service.published(runs(NEXT)) == 1, 180)
        service.drop("l.csv", load(64, day=NEXT))
        eventually(lambda: service.published(runs(NEXT)) == 2, 180)
        assert (value(tmp_path, runs(DAY)), value(tmp_path, HANDED_MWH)) == (1, 15)

        later = NEXT + timedelta(1)
        write(tmp_path, {"reserve.csv": f"trade_date,hour,mw\n{later},1,oops\n"})
        service.drop("b.csv", bids("costly,energy,,100,31"))
        eventually(lambda: service.published(runs(DAY)) == 2, 180)
        assert value(tmp_path, HANDED_MWH) == 15
