"""One unit never stops the market, from one day to the next or on its own."""

import random
from datetime import timedelta
from itertools import product

import pytest

from pcm_schemas.errors import BadInput
from pcm_schemas.following import UnitDay
from tests.support import (
    DAY,
    bids,
    clear,
    column,
    csv,
    joined,
    load,
    market,
    pcm,
    read,
    seeds,
    sql,
    succeed,
    write,
)

COSTLY = "H,energy,,500,50"


def fleet(**fields):
    cells = ",".join(map(str, fields.values()))
    return f"unit,bus,p_max_mw,{','.join(fields)}\nG,1,100,{cells}\nH,1,500{',' * len(fields)}\n"


def output(folder, days, hours=24, code=0, **fields):
    """G's output on the last day. `days` gives G's offers and the load, by days after the first."""
    files = market(
        [0] * hours,
        units=fleet(p_min_mw=10, **fields),
        bids=joined(*(bids(*o, COSTLY, day=DAY + timedelta(n)) for n, (o, _) in days.items())),
        load=joined(*(load(*[mw] * hours, day=DAY + timedelta(n)) for n, (_, mw) in days.items())),
    )
    done = pcm("clear", write(folder, files), "--mechanism", "bcm")
    assert done.code == code, done.err
    query = """SELECT energy_mw FROM current_schedules WHERE unit = 'G' AND trade_date = ?
        ORDER BY hour"""
    return [mw for (mw,) in sql(folder, query, DAY + timedelta(max(days)))], done.out


FULL = ["G,energy,,100,20"]


def test_a_derate_beyond_the_ramp_wins_and_draws_a_warning(tmp_path):
    days = {0: (FULL, 100), 1: (["G,energy,,60,20"], 100)}
    mw, out = output(tmp_path, days, ramp_down_mw=15, initial_hours=9)
    assert mw == [60] * 24 and out.count("Warning: unit G could not follow") == 1
    assert "Units start from units.csv" in out and f"start from run 1, of {DAY}" in out


def test_an_outage_within_the_minimum_up_time(tmp_path):
    days = {0: (FULL, 100), 1: ([*FULL, "G,energy,1,0", "G,energy,2,0"], 100)}
    assert output(tmp_path, days, min_up_h=30)[0] == [0, 0] + [100] * 22


@pytest.mark.parametrize(("later", "first_hour"), [(2, 29), (7, 1), (8, None)])
def test_hours_that_were_not_cleared_count_for_up_to_a_week(tmp_path, later, first_hour):
    mw = output(tmp_path, {0: (FULL, 5), later: (FULL, 50)}, min_down_h=53, initial_hours=-1)[0]
    assert mw == {29: [0] * 4 + [50] * 20, 1: [50] * 24, None: [0] * 24}[first_hour]


def test_there_is_no_ramp_across_hours_that_were_not_cleared(tmp_path):
    days = {0: (FULL, 10), 1: (FULL, 100)}
    assert output(tmp_path, days, hours=2, ramp_up_mw=5, initial_hours=1)[0] == [100, 100]


@pytest.mark.slow
def test_a_minimum_up_time_outlasts_a_failed_day_and_is_rerun_after_it(tmp_path):
    costly = ["G,energy,,100,90"]
    days = {0: (costly, 550), 1: (costly, 9999), 2: (costly, 100)}
    assert output(tmp_path, days, code=3, min_up_h=60)[0] == [10] * 12 + [0] * 12
    succeed("submit", tmp_path, write(tmp_path / ".new", {"l.csv": load(*[9] * 24)}) / "l.csv")
    succeed("clear", tmp_path, "--date", DAY, "--mechanism", "bcm")
    assert sql(tmp_path, "SELECT max(revision) FROM current_runs WHERE trade_date > ?", DAY) == [
        (2,)
    ]


def day_of(hourly_mw, *offers, **fields):
    return market(hourly_mw, units=fleet(**fields), bids=bids(*FULL, *offers, COSTLY))


@pytest.mark.parametrize(
    ("offers", "fields", "mw"),
    [
        ([], {"min_down_h": 3, "initial_hours": -1}, [0, 0, 50, 50]),
        (["G,energy,2,0"], {"min_down_h": 2, "initial_hours": 1}, [50, 0, 0, 50]),
        (["G,energy,2,0"], {"min_up_h": 2}, [0, 0, 50, 50]),
        (["G,energy,2,0", "G,self_schedule,3,5"], {"min_down_h": 3}, [0, 0, 50, 50]),
        ([], {"must_run": 1, "min_down_h": 3, "initial_hours": -1}, [50] * 4),
        (["G,self_schedule,,40"], {"startup_mw": 20}, [50] * 4),
    ],
)
def test_a_unit_is_never_forced_against_its_own_limits(offers, fields, mw):
    for pricing in ("candidate", "dual"):
        result = clear(day_of([50] * 4, *offers, **fields), mechanism="bcm", pricing=pricing)
        assert column(result.schedules, "energy_mw")["G"] == mw


@pytest.mark.parametrize(
    ("offers", "fields", "why"),
    [
        (["G,self_schedule,1,90", "G,energy,2,20,20"], {"ramp_down_mw": 10}, "90 MW in hour 1"),
        (["G,energy,1,0", "G,self_schedule,2,50"], {"startup_mw": 20}, "50 MW in hour 2"),
        (["G,energy,2,0"], {"must_run": 1, "min_down_h": 2}, "be off in hour 2"),
    ],
)
def test_offers_that_no_state_could_follow_are_refused(offers, fields, why):
    with pytest.raises(BadInput, match=rf"bids.csv row \d, mw: unit G cannot follow.*{why}"):
        read(day_of([50] * 3, *offers, **fields))


def test_a_unit_that_can_never_start_draws_a_warning(tmp_path):
    write(tmp_path, day_of([50], p_min_mw=40, startup_mw=20))
    done = pcm("check", tmp_path)
    assert done.code == 0 and "Unit G can never start: startup_mw" in done.err


def follows(unit, mw):
    """The rules, read off one whole-MW day. None is off."""
    before, interval_h = unit["initial_mw"], abs(unit["initial_hours"])
    for now in mw:
        if (now is None) != (before is None):
            edge = unit["startup_mw"] - now if before is None else unit["shutdown_mw"] - before
            if edge < 0 or interval_h < unit["min_down_h" if before is None else "min_up_h"]:
                return False
            interval_h = 0
        rise = (1 if now is None else now) - (1 if before is None else before)
        if rise > unit["ramp_up_mw"] or -rise > unit["ramp_down_mw"]:
            return False
        before, interval_h = now, interval_h + 1
    return True


def test_whether_offers_can_be_followed_equals_brute_force():
    draw, verdicts = random.Random(1), []
    for _ in range(400):
        names = "ramp_up_mw", "ramp_down_mw", "startup_mw", "shutdown_mw", "min_up_h", "min_down_h"
        unit = {name: draw.randint(1, 3) for name in names}
        held = draw.choice([-3, -1, 1, 3])
        unit |= {"p_min_mw": 1, "initial_hours": held}
        unit["initial_mw"] = draw.randint(1, 4) if held > 0 else None
        tops = [draw.choice([0, 2, 4, 4]) for _ in range(4)]
        minimums = [top and draw.randint(1, top) for top in tops]
        must, most = [bool(top) and draw.random() < 0.3 for top in tops], draw.choice([5, 99])
        choices = [
            [*range(low, top + 1)] * bool(top) + [None] * (not on)
            for low, top, on in zip(minimums, tops, must)
        ]
        verdicts.append(
            any(follows(unit, mw) and sum(filter(None, mw)) <= most for mw in product(*choices))
        )
        assert UnitDay(unit, tops, minimums, must, most).can_be_followed() == verdicts[-1]
    assert 100 < sum(verdicts) < 300


@seeds(0, 30)
def test_with_flexible_supply_no_accepted_offers_make_a_day_infeasible(tmp_path, seed):
    draw, names = random.Random(seed), [f"G{n}" for n in range(8)]
    days = sorted(DAY + timedelta(n) for n in draw.sample(range(7), 5))
    choices = [[0, 10], *[[None, 12, 30]] * 4, *[[1, 3, 40]] * 2, [-1, 2], [0, 0, 0, 1]]
    units = [(name, 1, 60, *map(draw.choice, choices)) for name in names]
    header = "unit,bus,p_max_mw,p_min_mw,ramp_up_mw,ramp_down_mw,startup_mw,shutdown_mw,"
    files = market(
        [0] * draw.choice([4, 24]),
        units=csv(header + "min_up_h,min_down_h,initial_hours,must_run", *units, ("H", 1, 500)),
        bids=joined(*(bids(COSTLY, day=day) for day in days)),
        load=joined(*(load(*[490] * 24, day=day) for day in days)),
    )
    accepted = {day: [] for day in days}
    for day, name in product(days, names):
        rows = [f"{name},energy,,{draw.choice([20, 60])},{draw.choice([10, 70])}"]
        rows += [f"{name},energy,{hour},0" for hour in (1, 2, 3, 23) if draw.random() < 0.2]
        rows += [f"{name},self_schedule,{h},20" for h in (1, 3, 24) if draw.random() < 0.2]
        try:
            read(files | {"bids.csv": bids(*rows, day=day)})
            accepted[day] += rows
        except BadInput as bad:
            assert "cannot follow" in str(bad)
    assert any(accepted.values())
    files["bids.csv"] = joined(*(bids(COSTLY, *rows, day=day) for day, rows in accepted.items()))
    assert "Warning" in succeed("clear", write(tmp_path, files), "--mechanism", "bcm")
