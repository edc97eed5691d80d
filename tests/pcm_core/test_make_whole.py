"""Daily uplift: a unit's own hours, and the cost that a storage unit carries."""

import random
from datetime import timedelta
from itertools import groupby, product
from math import inf

import pytest

from pcm_core.day import build_day
from tests.support import (
    DAY,
    bids,
    clear,
    column,
    csv,
    inputs_of,
    joined,
    line_with,
    load,
    market,
    seeds,
    sql,
    succeed,
    write,
)
from tests.two_days import NEXT, in_turn, two_days

BCM = {"mechanism": "bcm", "pricing": "dual"}
DAILY = 'uplift = "daily"\n'
OTHERS = "coal,energy,,100,20", "peak,energy,,100,60"


def units_with(**gas):
    """`gas` has a minimum of 20 MW, and these limits."""
    blank = [None] * len(gas)
    rows = (
        ("coal", 1, 100, 0, *blank),
        ("peak", 1, 100, 0, *blank),
        ("gas", 1, 60, 20, *gas.values()),
    )
    return csv(",".join(["unit,bus,p_max_mw,p_min_mw", *gas]), *rows)


def with_gas(self_schedules, hourly_mw, *more_offers, **gas):
    """`self_schedules` is {hour: MW}. At coal's price of $20, gas loses $400 an hour."""
    own = [f"gas,self_schedule,{hour},{mw}" for hour, mw in self_schedules.items()]
    offers = bids(*OTHERS, "gas,energy,,60,40", *own, *more_offers)
    return market(hourly_mw, DAILY, units=units_with(**gas), bids=offers)


def own_hours_of(result):
    return result.schedules.filter("is_own", unit="gas")["hour"].sort().to_list()


def make_whole(result, unit):
    rows = result.settlements.filter(charge="make_whole", resource=unit)
    return dict(rows["hour", "amount"].rows())


def test_one_self_scheduled_hour_leaves_the_others_made_whole():
    result = clear(with_gas({1: 20}, [80, 105, 105, 105]), pricing="dual", max_cost_rise=0.1)
    assert make_whole(result, "gas") == {2: 400, 3: 400, 4: 400}
    assert result.summary.payment == 395 * 20 + 1200


def test_the_netted_payment_has_the_same_own_hours():
    files = with_gas({1: 20}, [80, 105], "peak,no_load,,,900")
    files["market.toml"] = files["market.toml"].replace("daily", "hourly")
    assert clear(files, **BCM).summary.netted_payment == 185 * 20 + 400


@pytest.mark.parametrize(
    ("self_schedules", "gas", "own"),
    [
        ({5: 20}, {"min_up_h": 3}, [5, 6, 7]),
        ({1: 20, 4: 20}, {"min_down_h": 3}, [1, 2, 3, 4]),
        ({1: 20, 5: 20}, {"min_down_h": 3}, [1, 5]),
        ({5: 50}, {"ramp_up_mw": 15, "ramp_down_mw": 15}, [4, 5, 6]),
        ({5: 50}, {"startup_mw": 25, "shutdown_mw": 25}, [4, 5, 6]),
        ({3: 20}, {"min_down_h": 3, "initial_hours": 9}, [1, 2, 3]),
        ({1: 20}, {"min_up_h": 4, "initial_hours": 1}, [1]),
        ({2: 20}, {"min_up_h": 3, "initial_hours": 9}, [2, 3, 4]),
    ],
)
def test_own_hours_by_hand(self_schedules, gas, own):
    result = clear(with_gas(self_schedules, [70] * 8, **gas), **BCM)
    assert own_hours_of(result) == own
    assert not set(make_whole(result, "gas")) & set(own)


@pytest.mark.parametrize(
    ("hourly_mw", "owed"),
    [([70, 105, 70, 70], {2: 400}), ([105, 70, 70, 70], {1: 700})],
    ids=["the run has an own hour", "another run has"],
)
def test_a_start_is_its_own_if_its_run_has_an_own_hour(hourly_mw, owed):
    files = with_gas({3: 20}, hourly_mw, "gas,startup,,,300", "peak,startup,,,9000")
    assert make_whole(clear(files, **BCM), "gas") == owed


def test_profit_in_its_own_hours_does_not_pay_for_the_markets():
    result = clear(with_gas({1: 20}, [200, 105], "peak,no_load,,,900"), **BCM)
    assert column(result.prices, "lmp", "bus")["1"] == [60, 20]
    assert make_whole(result, "gas") == {2: 400}


@pytest.mark.parametrize(
    ("offer", "gas", "own"),
    [
        ("gas,self_schedule,23,20", {"min_up_h": 5}, [1, 2, 3]),
        ("gas,self_schedule,24,60", {"ramp_down_mw": 15}, [1, 2]),
        ("gas,self_schedule,3,20", {"min_up_h": 5}, []),
    ],
)
def test_yesterdays_self_schedules_count(offer, gas, own):
    offers = *OTHERS, "gas,energy,,60,40"
    files = two_days(
        [*offers, offer], [70] * 24, [70] * 24, offers, 0, DAILY, units=units_with(**gas)
    )
    _, second = in_turn(files, **BCM)
    assert second.schedules.filter("is_on", unit="gas")["hour"].to_list() == own
    assert own_hours_of(second) == own and not make_whole(second, "gas")


def test_they_do_not_once_the_unit_has_no_limit_to_hold_it(folder):
    offers = *OTHERS, "gas,energy,,60,40"
    days = [*offers, "gas,self_schedule,23,20"], [70] * 24, [70] * 24, offers, 0, DAILY
    for day, min_up_h in ((DAY, 5), (NEXT, 1)):
        write(folder, two_days(*days, units=units_with(min_up_h=min_up_h)))
        succeed("clear", folder, "--mechanism", "bcm", "--date", day)
    assert sql(folder, "SELECT run_id, count_if(is_own) FROM schedules GROUP BY 1 ORDER BY 1") == [
        (1, 2),
        (2, 0),
    ]


def test_a_minimum_time_that_the_market_began_yesterday_is_made_whole():
    offers = *OTHERS, "gas,energy,,60,40"
    files = two_days(
        offers, [70] * 23 + [230], [70] * 24, None, 0, DAILY, units=units_with(min_up_h=3)
    )
    assert make_whole(in_turn(files, **BCM)[1], "gas") == {1: 400, 2: 400}


def random_gas(draw, hours):
    gas = {"min_up_h": draw.randint(1, 4), "min_down_h": draw.randint(1, 4)}
    gas |= {name: draw.choice([None, None, 15]) for name in ("ramp_up_mw", "ramp_down_mw")}
    gas |= {name: draw.choice([None, None, 25]) for name in ("startup_mw", "shutdown_mw")}
    gas["initial_hours"] = draw.choice([-9, -1, 9])
    chosen = draw.sample(range(1, hours + 1), draw.randint(1, 2))
    return {hour: draw.choice([20, 20, 50]) for hour in chosen}, gas


def can_follow(on, self_schedules, gas):
    """Minimum times by the lengths of its runs, and ramps by the range that it can reach."""
    limit = {name: value or inf for name, value in gas.items()}
    history = [gas["initial_hours"] > 0] * abs(gas["initial_hours"]) + list(map(bool, on))
    for state, run in [(state, len(list(run))) for state, run in groupby(history)][:-1]:
        if run < gas["min_up_h" if state else "min_down_h"]:
            return False
    reach = (20, 60) if gas["initial_hours"] > 0 else None
    for hour, is_on in enumerate(on, 1):
        if not is_on:
            stops_from = min(limit["shutdown_mw"], 20 + limit["ramp_down_mw"])
            if hour in self_schedules or (reach and reach[0] > stops_from):
                return False
            reach = None
            continue
        low, high = 20, min(limit["startup_mw"], 20 + limit["ramp_up_mw"])
        if reach:
            low, high = reach[0] - limit["ramp_down_mw"], reach[1] + limit["ramp_up_mw"]
        reach = max(low, self_schedules.get(hour, 20)), min(high, 60)
        if reach[0] > reach[1]:
            return False
    return True


def random_case(seed, hours):
    """Self-schedules that gas can keep, its limits, and its own hours by brute force."""
    draw = random.Random(seed)
    while True:
        self_schedules, gas = random_gas(draw, hours)
        unit_days = (
            on for on in product((0, 1), repeat=hours) if can_follow(on, self_schedules, gas)
        )
        if on := next(unit_days, None):  # the first is off whenever it can be
            return self_schedules, gas, [hour for hour, own in enumerate(on, 1) if own]


@seeds(12, 400)
def test_own_hours_are_those_of_brute_force(seed):
    self_schedules, gas, own = random_case(seed, 8)
    units = build_day(inputs_of(with_gas(self_schedules, [70] * 8, **gas))).units
    assert [t + 1 for t in units.is_own[units.ids.index("gas")].nonzero()[0]] == own


@seeds(5, 150)
def test_no_unit_is_worse_off_for_the_hours_that_the_market_chose(seed):
    self_schedules, gas, own = random_case(seed, 6)
    draw = random.Random(seed)
    hourly_mw = [draw.choice([70, 105, 110, 125, 170]) for _ in range(6)]
    files = with_gas(self_schedules, hourly_mw, "gas,startup,,,90", "gas,no_load,,,35", **gas)
    result = clear(files, pricing=draw.choice(["dual", "candidate"]), max_cost_rise=0.2, gap=0.01)
    for run in (result, result.baseline):
        rows = run.schedules.filter(unit="gas").join(run.prices, on="hour").sort("hour").to_dicts()
        chosen = 0
        for _, hours in groupby(rows, lambda row: row["is_on"]):
            hours = list(hours)
            chosen -= 90 * hours[0]["is_start"] * all(row["hour"] not in own for row in hours)
            for row in (row for row in hours if row["hour"] not in own):
                chosen += (row["lmp"] - 40) * row["energy_mw"] - 35 * row["is_on"]
        owed = float(sum(make_whole(run, "gas").values()))
        assert owed == pytest.approx(max(-chosen, 0), abs=0.02)


def stored_overnight(owner="Ann", capacity_mwh=32):
    """The handover has S buy 37.5 MWh at $10 and keep 30, for the next date's first hours."""
    offers = "cheap,energy,,60,10", "costly,energy,,100,30", "S,energy,,15,1"
    header = "unit,bus,capacity_mwh,discharge_mw,charge_efficiency,participant"
    storage = csv(header, ("S", 1, capacity_mwh, 15, 0.8, owner))
    return two_days(offers, [40] * 24, [70] * 3 + [0] * 21, more=DAILY, storage=storage)


def pool(result):
    return result.storage_schedules["carried_mwh", "carried_cost"].row(0)


def profit(result):
    paid = result.settlements.filter(resource="S")["amount"].sum()
    return float(paid) - result.storage_schedules["bid_cost"].sum()


def test_a_storage_unit_that_the_handover_fills_gets_its_cost_back():
    first, second = in_turn(stored_overnight(), **BCM)
    assert (pool(first), profit(first)) == ((30, 375), -375)
    assert (pool(second), profit(second)) == ((0, 0), 375)


@pytest.mark.parametrize(
    ("changes", "owed", "carried"),
    [({}, 125, (20, 250)), ({"owner": "Bo"}, 0, (0, 0)), ({"capacity_mwh": 24}, 125, (14, 175))],
)
def test_a_later_day_draws_on_the_pool_at_its_average_cost(folder, changes, owed, carried):
    """The load falls to 10 MWh, which the storage unit gives at its own offer."""
    flags = "--mechanism", "bcm", "--pricing", "dual", "--date"
    succeed("clear", write(folder, stored_overnight()), *flags, DAY)
    succeed("finalize", folder)
    lighter = joined(load(*[40] * 24), load(4, 6, *[0] * 22, day=NEXT))
    succeed(
        "clear", write(folder, stored_overnight(**changes) | {"load.csv": lighter}), *flags, NEXT
    )
    hourly = "SELECT hour, amount FROM current_settlements WHERE charge = 'make_whole' ORDER BY 1"
    assert sql(folder, hourly) == ([(1, 0.4 * owed), (2, 0.6 * owed)] if owed else [])
    ends = "SELECT DISTINCT carried_mwh, carried_cost FROM storage_schedules WHERE run_id = 2"
    assert sql(folder, ends) == [carried]
    assert succeed("audit", folder).count("Audit passed") == 2
    assert ("cost $250.00" in succeed("explain", folder, "--unit", "S")) == (not changes)


@seeds(2, 80)
def test_no_storage_unit_is_worse_off_over_a_run_of_days(seed):
    draw, days = random.Random(seed), [DAY + timedelta(n) for n in range(4)]
    offers, loads = [], []
    for day in days:
        cheap, costly = sorted(draw.sample(range(-5, 60), 2))
        own = f"cheap,energy,,60,{cheap}", f"costly,energy,,100,{costly}", "S,energy,,15,1"
        offers.append(bids(*own, day=day))
        loads.append(load(*(mw for _ in range(4) for mw in [draw.randint(5, 80)] * 6), day=day))
    storage = "S", 1, draw.randint(30, 200), 15, draw.choice([0.8, 1]), draw.choice([0.9, 1])
    files = market(
        settings=f'timezone = "UTC"\nlook_ahead_hours = {draw.choice([6, 24])}\n',
        bids=joined(*offers),
        load=joined(*loads),
        storage=csv(
            "unit,bus,capacity_mwh,discharge_mw,charge_efficiency,discharge_efficiency", storage
        ),
    )
    so_far = 0
    for result in in_turn(files, **BCM):
        so_far += profit(result)
        carried_mwh, carried_cost = pool(result)
        assert so_far + carried_cost >= -0.05
        assert carried_mwh == pytest.approx(result.storage_schedules["stored_mwh"][-1], abs=0.005)


def test_explain_names_a_units_own_hours(folder):
    succeed("clear", write(folder, with_gas({7: 20}, [70] * 8, min_up_h=3)), "--mechanism", "bcm")
    said = succeed("explain", folder, "--unit", "gas")
    assert line_with(said, "own hours", "7-8") and line_with(said, "next day", "1 hour")
