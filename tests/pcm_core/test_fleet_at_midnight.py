"""The plan and the next day's start, when the fleet or its outages change at midnight."""

import random
from datetime import timedelta

import pytest

from pcm.analysis.handover import handover_of
from pcm_core.day import build_day
from pcm_core.day.plan import plan_day
from pcm_core.model.lazy_limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.solver.budget import Budget
from tests.pcm_core.checks import noted
from tests.support import DAY, bids, clear, column, csv, inputs_of, joined, line_with, load, seeds
from tests.two_days import NEXT, in_turn, two_days
from tests.unit_by_rule import random_unit

PRACTICE = {"mechanism": "bcm", "pricing": "dual"}
TODAY, LATER = {"to_date": DAY}, {"from_date": NEXT}
GAS = {"unit": "gas", "bus": 1, "p_max_mw": 200}
U = {"unit": "u", "bus": 1, "p_max_mw": 100}
S = {"unit": "S", "bus": 1, "capacity_mwh": 30, "discharge_mw": 30, "final_mwh": 0}
LINE = {"line": "L", "from_bus": 1, "to_bus": 2, "reactance": 0.1, "limit_mw": 40}
OFFERS = "gas,energy,,200,50", "u,energy,,100,10"


def table(*rows):
    names = list({name: None for row in rows for name in row})
    return csv(",".join(names), *([row.get(name) for name in names] for row in rows))


def changing(*units, offers=OFFERS, later=OFFERS[:1], mw=(100, 100), **tables):
    """The plan sees 2 hours of the next date. Unless it offers then, `u` repeats today's offer."""
    loads = ([each] * 24 for each in mw)
    return two_days(offers, *loads, later, ahead=2, units=table(GAS, *units), **tables)


def outages(*rows):
    return csv("trade_date,unit,hour,derated_mw", *rows)


def next_dates_cost(files):
    """The plan's least cost, less the day's own."""
    inputs = inputs_of(files)
    today = build_day(inputs)
    models = map(MarketModel, (plan_day(inputs, inputs.next_date, today), today))
    both, alone = (Limits(m).solve_integer(m.program, Budget(), 0).objective for m in models)
    return both - alone


def behind(*lines, **tables):
    """`u` is at bus 2, and the load at bus 1."""
    tables = {"lines": table(*lines), **tables}
    return changing(U | {"bus": 2}, buses="bus\n1\n2\n", **tables)


def with_storage(*rows, offers=("S,energy,,30,1",), later=(), **tables):
    """Energy costs $10 today, and $50 on the next date."""
    own = {"offers": [*OFFERS, *offers], "later": [OFFERS[0], *later], "mw": (50, 50)}
    return changing(U | TODAY, storage=table(*rows), **own, **tables)


def new(**columns):
    later = *OFFERS, "u,startup,,,700"
    return changing(U | LATER | columns, offers=OFFERS[:1], later=later)


PLANS = {
    "no change": (changing(U), 200 * 10),
    "retired": (changing(U | TODAY), 200 * 50),
    "new": (new(), 200 * 10 + 700),
    "new, and already on": (new(initial_hours=3), 200 * 10),
    "new, and owing an hour off": (new(initial_hours=-2, min_down_h=3), 100 * 60 + 700),
    "smaller": (changing(U | TODAY, U | LATER | {"p_max_mw": 60}), 120 * 10 + 80 * 50),
    "sold": (changing(U | TODAY, U | LATER | {"participant": "Bo"}), 200 * 10),
    "p_min above the load": (
        changing(U | TODAY, U | LATER | {"p_min_mw": 60}, mw=(30, 30)),
        60 * 50,
    ),
    "a new ramp": (
        changing(U | TODAY, U | LATER | {"ramp_up_mw": 10}, mw=(50, 100)),
        130 * 10 + 70 * 50,
    ),
    "a ramp that ends": (changing(U | TODAY | {"ramp_up_mw": 50}, U | LATER, mw=(20, 100)), 2000),
    "out in hour 2": (changing(U, outages=outages((NEXT, "u", 2, None))), 100 * 60),
    "today's outage is not repeated": (changing(U, outages=outages((DAY, "u", None, 5))), 2000),
    "moved behind a line": (
        changing(U | TODAY, U | LATER | {"bus": 2}, buses="bus\n1\n2\n", lines=table(LINE)),
        80 * 10 + 120 * 50,
    ),
    "a line closes": (behind(LINE | TODAY), 200 * 50),
    "a line opens": (behind(LINE, LINE | LATER | {"line": "M"}), 160 * 10 + 40 * 50),
    "a line is re-rated": (behind(LINE | TODAY, LINE | LATER | {"limit_mw": 70}), 1400 + 60 * 50),
    "a re-rated line keeps its interface": (
        behind(
            LINE | TODAY,
            LINE | LATER | {"limit_mw": 70},
            interfaces="interface,line,reverse_limit_mw\nI,L,55\n",
        ),
        110 * 10 + 90 * 50,
    ),
    "a DC line is re-rated": (
        behind(
            LINE,
            dc_lines=f"dc_line,from_bus,to_bus,limit_mw,from_date,to_date\nD,1,2,5,,{DAY}\n"
            f"D,1,2,20,{NEXT},\n",
        ),
        120 * 10 + 80 * 50,
    ),
    "storage carries": (with_storage(S), 30 * 11 + 70 * 50),
    "storage retires": (with_storage(S | TODAY), 100 * 50),
    "storage shrinks": (with_storage(S | TODAY, S | LATER | {"capacity_mwh": 10}), 110 + 90 * 50),
    "storage grows": (with_storage(S | TODAY, S | LATER | {"capacity_mwh": 90}), 330 + 70 * 50),
    "full storage shrinks": (
        with_storage(
            S | TODAY | {"initial_mwh": 30},
            S | LATER | {"capacity_mwh": 10},
            offers=(),
            later=["S,energy,,30,1"],
        ),
        10 + 90 * 50,
    ),
    "storage is new": (
        with_storage(S | LATER | {"initial_mwh": 20}, offers=(), later=["S,energy,,30,1"]),
        20 + 80 * 50,
    ),
    "storage is derated": (with_storage(S, outages=outages((NEXT, "S", None, 5))), 110 + 90 * 50),
}


@pytest.mark.parametrize("name", PLANS)
def test_the_plan_has_the_next_dates_own_fleet(name):
    files, dollars = PLANS[name]
    assert next_dates_cost(files) == pytest.approx(dollars)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n == "new" else [pytest.mark.slow]) for n in PLANS]
)
def test_only_todays_fleet_hands_over(name):
    files = PLANS[name][0]
    handovers = clear(files, **PRACTICE).handovers
    assert handovers["unit"].to_list() == sorted(inputs_of(files).resources["unit"])


@pytest.mark.slow
def test_a_unit_ramps_down_today_for_the_next_dates_outage():
    unit = U | {"ramp_down_mw": 30, "p_min_mw": 10}
    files = changing(unit, later=OFFERS, outages=outages((NEXT, "u", 2, None)))
    today, later = in_turn(files, **PRACTICE)
    assert column(today.schedules, "energy_mw")["u"][-2:] == [100, 70]
    assert column(later.schedules, "energy_mw")["u"][:3] == [40, 0, 100]
    assert not noted(later, "outage_overrode")


def test_a_self_schedule_that_stands_makes_the_hours_before_it_the_units_own():
    unit = U | {"p_min_mw": 10, "ramp_up_mw": 30, "initial_hours": 9}
    offers = "gas,energy,,200,50", "u,energy,,100,90", "u,self_schedule,1,100"
    files = changing(unit, offers=offers, more="standing_offers = true")
    result = clear(files, **PRACTICE)
    assert column(result.schedules, "energy_mw")["u"][-3:] == [0, 40, 70]
    assert column(result.schedules, "is_own")["u"][-3:] == [False, True, True]
    assert noted(result, "offers_repeated") == [(None, {"offers": 1})]


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["bcm", "pcm"])
@pytest.mark.parametrize("pricing", ["dual", "fast_start", "candidate"])
def test_a_condenser_that_gains_a_ramp_at_midnight_does_not_idle_below_its_handover(
    pricing, mechanism
):
    unit = U | {"p_min_mw": 20, "initial_hours": 9}
    rows = unit | TODAY | {"condenser": True}, unit | LATER | {"ramp_up_mw": 10}
    offers = OFFERS[0], "u,energy,,100,60", "u,startup,,,700", "u,no_load,,,1"
    files = changing(*rows, offers=offers, later=[*offers, "u,self_schedule,1,30"])
    result = clear(files, mechanism=mechanism, pricing=pricing)
    assert result.handovers.filter(unit="u")["least_mw"].item() == 20
    assert column(result.schedules, "energy_mw")["u"][-1] == 20
    line_with(handover_of(inputs_of(files), result, "u")[-1], "at least 20 MW")


def test_a_run_says_whose_offers_stood_and_which_lapsed():
    rows = U | TODAY, U | LATER | {"participant": "Bo"}
    files = changing(*rows, more="standing_offers = true")
    files["bids.csv"] = bids(*OFFERS)
    first, later = in_turn(files, **PRACTICE)
    assert not noted(first, "offers_stood")
    assert noted(later, "offers_stood") == [(None, {"offers": 1, "participants": 1})]
    assert noted(later, "offer_lapsed") == [("u", {"offers": 1})]
    line_with(later.summary.note, "gas (1 unit)", DAY, "unit u", "owner")


@pytest.mark.slow
def test_a_unit_keeps_its_state_across_a_change_of_its_row():
    unit = U | {"p_min_mw": 10, "min_up_h": 27}
    sold = {"participant": "Bo", "p_min_mw": 20, "ramp_down_mw": 30, "initial_hours": -9}
    later = OFFERS[0], "u,energy,,100,90"
    files = changing(unit | TODAY, unit | LATER | sold, later=later)
    files["market.toml"] = files["market.toml"].replace("ahead_hours = 2", "ahead_hours = 0")
    mw = column(in_turn(files, **PRACTICE)[1].schedules, "energy_mw")["u"]
    assert mw[:5] == [70, 40, 20, 0, 0]


def random_fleet(seed):
    """Three days on which units have other rows or none, with offers and outages near midnight."""
    draw, days = random.Random(seed), [DAY + timedelta(n) for n in range(3)]
    units, offers, out = [], [], []
    for day in days:
        own_offers = ["gas,energy,,200,50"]
        for name in "abc":
            if draw.random() < 0.15:
                continue
            row, _, own, derated = random_unit(draw, name, 4)
            hours = draw.choice([(1, 2, 3, 4), (21, 22, 23, 24)])
            units.append(row | {"from_date": day, "to_date": day})
            out += [(day, name, hours[t], mw) for t, mw in derated.items()]
            if draw.random() < 0.8:
                own_offers += [f"{name},energy,,50,{draw.randrange(20, 80)}"]
                own_offers += [f"{name},no_load,,,{draw.choice([0, 90])}"]
                if any(own):
                    hour, mw = draw.choice(["", *hours]), draw.choice([20, 50])
                    own_offers.append(f"{name},self_schedule,{hour},{mw}")
        offers.append(bids(*own_offers, day=day))
    files = changing(*units, outages=outages(*out))
    files["market.toml"] = files["market.toml"].replace("hours = 2", f"hours = {seed % 3 * 4}")
    loads = joined(*(load(*[160] * 24, day=day) for day in days))
    return files | {"bids.csv": joined(*offers), "load.csv": loads}


@seeds(0, 60)
def test_no_change_of_fleet_or_outage_stops_a_day_or_its_plan(seed):
    *planned, _ = in_turn(random_fleet(seed), **PRACTICE)
    for result in planned:
        assert result.handovers.is_empty() == (seed % 3 == 0), result.summary.note
