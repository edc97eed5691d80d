"""`pcm correct`, from its files to the store, the next day and the report."""

import hashlib
import random
import shutil
from datetime import timedelta
from decimal import Decimal

import duckdb
import pytest

from pcm.store.continuity import breaks
from pcm.store.database import store_in
from pcm.store.runs import find_run, load_run, options_of, run_row
from tests.flows.service.days import OFFERS, on_days, public
from tests.flows.store.test_upgrade import RELEASES, run_release
from tests.reports import cells, report_of
from tests.support import (
    DAY,
    bids,
    daily,
    days_of,
    joined,
    line_with,
    load,
    market,
    pcm,
    random_market,
    seeds,
    sql,
    succeed,
    value,
    write,
)
from tests.two_days import RandomDays, morning_peak

NEXT = DAY + timedelta(1)
WHY = "meter <b>7</b>'); DROP TABLE runs; --"


def correct(folder, *texts, day=DAY, why=WHY):
    files = write(folder.parent / "fixes", {f"fix{n}.csv": text for n, text in enumerate(texts)})
    paths = [files / f"fix{n}.csv" for n in range(len(texts))]
    return pcm("correct", folder, *paths, "--date", day, "--why", why)


def outage(unit, derated_mw=""):
    return daily("unit,derated_mw", f"{unit},{derated_mw}")


def final(folder, files, *dates):
    succeed("clear", write(folder, files))
    succeed("finalize", folder, *dates)
    return folder


def broken_days(folder):
    with store_in(folder, None).read() as session:
        return list(breaks(session, [DAY, NEXT]))


def copied(name, files):
    """A fixture with its own copy of a market whose days are final."""

    @pytest.fixture(scope="module", name=f"{name}_once")
    def once(tmp_path_factory):
        return final(tmp_path_factory.mktemp(name), files)

    @pytest.fixture(name=name)
    def copy(request, tmp_path):
        return shutil.copytree(request.getfixturevalue(f"{name}_once"), tmp_path / "market")

    return once, copy


ONE_DAY = on_days(DAY)
ONE_DAY["market.toml"] = ONE_DAY["market.toml"].replace('"bcm"', '"pcm"')
_one_day_once, _one_day = copied("one_day", ONE_DAY)


def test_a_correction_is_a_new_final_revision_with_its_reason_and_files(one_day):
    """70 MW takes $30 energy: Ann gets 60 x 30, where she had 50 x 10 and her start of 100."""
    write(one_day, {"units.csv": "unit,bus,p_max_mw,participant\ncheap,1,60,Cy\ncostly,1,100,Cy\n"})
    fix = joined(load(70), load(1, day=NEXT))
    done = correct(one_day, fix)
    assert done.code == 0 and WHY in done.out and line_with(done.err, NEXT, "not used")
    moved = [("load", -600, -2100, -1500), ("Ann Ltd", 600, 1800, 1200), ("Bo Inc", 0, 300, 300)]
    assert all(line_with(done.out, *row) for row in moved)
    query = """SELECT name, coalesce(before, 0), after, change FROM revision_changes
        WHERE item = 'amount' AND reason = ? ORDER BY abs(change) DESC"""
    assert sql(one_day, query, WHY) == moved
    query = "SELECT revision, mechanism, status, bound, max_cost_rise FROM current_runs"
    assert sql(one_day, query) == [(2, "pcm", "feasible", None, None)]
    assert sql(one_day, "SELECT file, sha256, content FROM correction_files") == [
        ("fix0.csv", hashlib.sha256(fix.encode()).hexdigest(), fix.encode())
    ]
    assert sql(one_day, "FROM current_savings") == sql(one_day, "FROM submissions") == []
    assert value(one_day, "SELECT run_id FROM closed_days") == 1
    assert public(one_day, "SELECT lmp, is_final FROM prices JOIN days USING (run_id)") == [
        (30, True)
    ]
    assert "Warning" not in done.out

    with store_in(one_day, None).read() as session:
        inputs, options = load_run(session, 2)[0], options_of(run_row(session, 2))
        assert find_run(session, inputs, options) is None
    succeed("audit", one_day)
    page = report_of(one_day)
    assert "<b>7" not in page and "meter &lt;b&gt;7" in page and "Audit passed" in page
    assert cells(page, "moved")[1] == ["Ann Ltd", "600.00", "1,800.00", "1,200.00"]


@pytest.mark.slow
def test_a_second_correction_builds_on_the_first_and_can_undo_it(one_day):
    assert correct(one_day, outage("cheap"), load(55)).code == 0
    assert value(one_day, "SELECT payment FROM current_runs") == 55 * 30
    assert correct(one_day, outage("cheap", 60)).code == 0
    assert value(one_day, "SELECT payment FROM current_runs") == 55 * 10 + 100
    query = "SELECT run_id, corrected_run_id, commitment_run_id FROM corrections ORDER BY 1"
    assert sql(one_day, query) == [(2, 1, 1), (3, 2, 1)]


def test_each_refusal_says_why_and_changes_nothing(one_day):
    before = (one_day / "market.duckdb").read_bytes()
    for done, code, said in [
        (correct(one_day, load(70), why=" "), 2, ["--why"]),
        (correct(one_day, load(70, day=NEXT), day=NEXT), 2, ["--date", NEXT]),
        (correct(one_day, load(70, day=NEXT)), 2, ["fix0.csv", "no rows", DAY]),
        (correct(one_day, load(50)), 2, ["fix0.csv", "nothing"]),
        (correct(one_day, load(70), load("lots")), 2, ["fix1.csv row 2, mw"]),
        (correct(one_day, bids("cheap,energy,,61,10")), 2, ["fix0.csv row 2", "60"]),
        (correct(one_day, load(15)), 3, ["Hour 1", "5 MW over"]),
        (pcm("correct", one_day, one_day / "no.csv", "--date", DAY, "--why", "x"), 2, ["no.csv"]),
    ]:
        assert done.code == code and line_with(done.err, *said)
    assert (one_day / "market.duckdb").read_bytes() == before


@pytest.mark.slow
def test_with_approval_the_earlier_run_stays_public_until_it_is_given(one_day):
    write(one_day, {"market.toml": ONE_DAY["market.toml"] + "\napproval = true\n"})
    assert line_with(correct(one_day, load(70)).out, "pcm approve", "--run 2")
    assert public(one_day) == [(10,)]
    succeed("approve", one_day)
    assert public(one_day) == [(30,)]


def whole_days(today_mw, next_mw, offers, **tables):
    return market(
        settings='timezone = "UTC"\nmechanism = "bcm"\n',
        papers=False,
        bids=joined(*(bids(*offers, day=day) for day in (DAY, NEXT))),
        load=joined(load(*today_mw), load(*next_mw, day=NEXT)),
        **tables,
    )


def last_hour(mw, day=DAY):
    return f"trade_date,hour,bus,mw\n{day},24,1,{mw}\n"


# `slow` ends the first day at 50 MW, and takes all of its ramp to give 70 in the next hour.
RAMPING = whole_days(
    [110] * 24,
    [140] * 24,
    ["cheap,energy,,60,10", "slow,energy,,100,20", "peak,energy,,100,50", "S,energy,,5,90"],
    units="unit,bus,p_max_mw,p_min_mw,ramp_up_mw,ramp_down_mw,initial_hours\n"
    "cheap,1,60,,,,9\nslow,1,100,10,20,20,9\npeak,1,100,,,,9\n",
    storage="unit,bus,capacity_mwh,discharge_mw,initial_mwh,final_mwh\nS,1,10,5,10,0\n",
)
_ramping_once, _ramping = copied("ramping", RAMPING)
ENDS = """SELECT energy_mw, (SELECT stored_mwh FROM current_storage_schedules
    WHERE trade_date = $1 AND hour = 24) FROM current_schedules
    WHERE trade_date = $1 AND hour = 24 AND unit = 'slow'"""


@pytest.mark.slow
def test_a_final_next_day_keeps_its_room_to_ramp_and_its_stored_energy(ramping):
    cheaper = bids("S,energy,,5,1")
    assert correct(ramping, last_hour(100), cheaper).code == 0
    assert sql(ramping, ENDS, DAY) == [(50, 10)]
    assert correct(ramping, last_hour(120)).code == 0
    assert sql(ramping, ENDS, DAY) == [(60, 10)]
    assert broken_days(ramping) == []

    refused = correct(ramping, last_hour(30))
    assert refused.code == 3 and line_with(refused.err, "Hour 24", "slow", "at least 50 MW")
    assert line_with(refused.err, "Hour 24", "MW over")

    with duckdb.connect(ramping / "market.duckdb") as client:
        client.execute("UPDATE schedules SET energy_mw = 49 WHERE run_id = 4 AND unit = 'slow'")
    assert broken_days(ramping) == [NEXT]


@pytest.mark.slow
def test_a_unit_may_not_end_off_if_a_final_next_day_has_it_on(tmp_path):
    folder = final(tmp_path / "market", on_days(DAY, NEXT))
    refused = correct(folder, outage("cheap"))
    assert refused.code == 3 and line_with(refused.err, "cheap", "to be on")
    # This one has no limit and no start-up cost, so the next day is as it was.
    assert correct(folder, outage("costly")).code == 0
    assert broken_days(folder) == []


@pytest.mark.slow
def test_an_outage_across_midnight_is_corrected_from_its_later_day(ramping):
    refused = correct(ramping, outage("slow"))
    assert refused.code == 3 and line_with(refused.err, "slow", "to be on")
    assert correct(ramping, outage("slow").replace(str(DAY), str(NEXT)), day=NEXT).code == 0
    assert correct(ramping, outage("slow")).code == 0
    succeed("audit", ramping)


@pytest.mark.slow
def test_an_open_next_day_is_cleared_again_and_cannot_be_corrected(tmp_path):
    folder = final(tmp_path / "market", on_days(DAY, NEXT), "--date", DAY)
    refused = correct(folder, load(55, day=NEXT), day=NEXT)
    assert refused.code == 2 and line_with(refused.err, "not final")
    assert line_with(correct(folder, outage("cheap")).out, "pcm clear", NEXT)
    assert broken_days(folder) == [NEXT]
    succeed("clear", folder)
    assert broken_days(folder) == []
    assert value(folder, "SELECT bid_cost FROM current_runs WHERE trade_date = ?", NEXT) == 600


@pytest.mark.slow
def test_a_break_that_was_there_before_is_not_hidden(ramping):
    with duckdb.connect(ramping / "market.duckdb") as client:
        client.execute("UPDATE schedules SET energy_mw = 55 WHERE run_id = 1 AND unit = 'slow'")
    assert correct(ramping, last_hour(120)).code == 0
    assert broken_days(ramping) == [NEXT]


@pytest.mark.slow
def test_a_corrected_offer_no_longer_stands_from_an_earlier_date(tmp_path):
    files = on_days(DAY, NEXT, settings="standing_offers = true\n", bid_days=[DAY])
    folder = final(tmp_path / "market", files)
    assert correct(folder, bids("cheap,energy,,60,12", day=NEXT), day=NEXT).code == 0
    query = """SELECT unit FROM input_standing_offers JOIN current_runs USING (input_hash)
        WHERE trade_date = ?"""
    assert sql(folder, query, NEXT) == [("costly",)]
    assert public(folder) == [(10,), (12,)]
    succeed("audit", folder)


@pytest.mark.slow
def test_the_look_aheads_handover_is_kept_while_it_can_be(tmp_path):
    folder = final(tmp_path / "market", morning_peak(), "--date", DAY)
    stored = "SELECT stored_mwh FROM current_storage_schedules WHERE trade_date = ? AND hour = 24"
    assert correct(folder, last_hour(41)).code == 0
    assert value(folder, stored, DAY) == 15
    assert line_with(correct(folder, load(*[160] * 23, 155)).out, "final_mwh", "15 MWh", "5 MWh")
    assert value(folder, stored, DAY) == 5


@pytest.mark.slow
def test_every_reader_copes_and_a_backup_keeps_the_record(ramping, tmp_path):
    assert correct(ramping, last_hour(100)).code == 0
    succeed("backup", ramping, tmp_path / "all.zip")
    succeed("restore", tmp_path / "all.zip", restored := tmp_path / "restored")
    for table in ("corrections", "correction_files"):
        query = f"SELECT COLUMNS(*)::TEXT FROM {table}"
        assert sql(restored, query) == sql(ramping, query) != []
    day = "--date", DAY
    for command in (
        ("audit",),
        ("status", "--check"),
        ("report", *day),
        ("export", *day, "--out", tmp_path / "tables"),
        ("explain", *day, "--bus", 1, "--hour", 24),
        ("explain", *day, "--unit", "slow"),
    ):
        assert "look-ahead" not in succeed(command[0], restored, *command[1:])


@pytest.mark.slow
def test_doubtful_rows_draw_a_warning(one_day):
    other = daily("hour,bus,mw,participant", "1,1,5,Cy")
    said = correct(one_day, bids("cheap,energy,,60,100"), other).err
    assert line_with(said, "unit cheap", "10 times") and line_with(said, "Cy", "replace none")


@pytest.mark.slow
def test_a_final_next_day_keeps_its_pool_and_the_operator_is_told(tmp_path):
    folder = final(tmp_path / "market", morning_peak())
    done = correct(folder, bids("cheap,energy,,60,12"))
    assert line_with(done.err, "unit S", "$180.00", NEXT, "$150.00")
    assert broken_days(folder) == []


@pytest.mark.slow
def test_a_unit_ramps_from_where_a_corrected_day_before_now_leaves_it(ramping):
    """From the 50 MW that it stored, `slow` could fall to 30. But the day before now ends at 60."""
    first_hours = """SELECT list(energy_mw ORDER BY hour) FROM current_schedules
        WHERE trade_date = ? AND hour < 3 AND unit = 'slow'"""
    assert correct(ramping, last_hour(120)).code == 0
    before = (ramping / "market.duckdb").read_bytes()
    refused = correct(ramping, load(30, day=NEXT), day=NEXT)
    assert refused.code == 3 and line_with(refused.err, "slow", "run 3")
    assert (ramping / "market.duckdb").read_bytes() == before

    done = correct(ramping, load(*[90] * 24, day=NEXT), day=NEXT)
    assert value(ramping, first_hours, NEXT) == [40, 30]
    assert line_with(done.out, "start from run 1", "slow", "run 3")
    succeed("audit", ramping)
    assert correct(ramping, last_hour(115)).code == 0
    assert broken_days(ramping) == []

    assert correct(ramping, load(*[140] * 24, day=NEXT), day=NEXT).code == 0
    assert value(ramping, first_hours, NEXT) == [70, 80]
    assert broken_days(ramping) == []


@pytest.mark.slow
def test_a_unit_that_a_correction_stopped_early_starts_again_in_the_next(tmp_path):
    """`cheap` stopped at midnight anyway, until the next day was corrected too."""
    files = on_days(DAY, NEXT)
    files["market.toml"] = files["market.toml"].replace("hours = 1", "")
    files["load.csv"] = joined(load(*[50] * 24), load(*[10] * 24, day=NEXT))
    folder = final(tmp_path / "market", files)
    assert correct(folder, daily("unit,hour", "cheap,24")).code == 0
    running = bids(*OFFERS[:2], "cheap,self_schedule,1,20", day=NEXT)
    assert correct(folder, running, load(30, day=NEXT), day=NEXT).code == 0
    assert broken_days(folder) == []
    succeed("audit", folder)


@pytest.mark.slow
@pytest.mark.parametrize("version", RELEASES)
def test_a_day_that_an_earlier_release_made_final_can_be_corrected(tmp_path, version):
    files, _ = days_of(random_market(4, units=2, buses=2, hours=24), 2)
    folder = write(tmp_path / "m", files)
    run_release(version, tmp_path, [("clear m --gap 0.5", 0), ("finalize m", 0)])
    query = "SELECT unit, hour, is_on FROM current_schedules WHERE trade_date = ? ORDER BY ALL"
    before = sql(folder, query, DAY)
    done = correct(folder, load(45, bus="b0"))
    assert done.code == 0 and line_with(done.out, "Warning", "rules_version")
    assert sql(folder, query, DAY) == before
    assert "Audit passed" in succeed("audit", folder)


@seeds(0, 6)
def test_random_corrections_leave_a_final_next_day_able_to_follow(seed, tmp_path):
    days, draw = RandomDays(seed), random.Random(seed)
    for unit in days.units:
        unit |= dict.fromkeys(["ramp_up_mw", "ramp_down_mw"], 12 if unit["p_min_mw"] else None)
    rules = f'mechanism = "{draw.choice(["bcm", "pcm"])}"\nsurplus_price = 99\n'
    files = days.files(rules + f'pricing = "{draw.choice(["dual", "candidate"])}"\n')
    if seed % 3:
        files["market.toml"] = files["market.toml"].replace("look_ahead_hours = 24", "")
    folder, (day, later) = write(tmp_path / "market", files), days.dates
    succeed("clear", folder, "--gap", 0.05, "--time-limit", 10)
    succeed("finalize", folder)
    at_midnight = f"""SELECT a.energy_mw - b.energy_mw FROM current_schedules a
        JOIN current_schedules b USING (unit) WHERE a.is_on AND b.is_on AND unit LIKE 'u%'
        AND (a.trade_date, a.hour, b.trade_date, b.hour) = ($1, {days.hours[0]}, $2, 1)"""
    kept = f"""SELECT (SELECT list(is_on ORDER BY unit, hour) FROM current_schedules
        WHERE trade_date = $1), stored_mwh FROM current_storage_schedules
        WHERE trade_date = $1 AND hour = {days.hours[0]}"""
    ((on, stored_mwh),) = sql(folder, kept, day)
    for _ in range(2):
        hourly_mw = [draw.randint(0, 90) for _ in range(days.hours[0])]
        done = correct(folder, load(*hourly_mw, bus=draw.choice("12"), day=day), day=day)
        assert done.code == 0, done.err
        assert sql(folder, kept, day) == [(on, pytest.approx(stored_mwh, abs=0.001))]
        assert all(abs(mw) <= 12.001 for (mw,) in sql(folder, at_midnight, day, later))
        assert value(folder, "SELECT sum(amount) FROM current_settlements") == Decimal(0)
        succeed("audit", folder)
