"""A unit's best schedule at given prices, against every on and off pattern that the rules allow."""

import random
from collections import defaultdict
from itertools import groupby, product
from math import inf

import numpy as np
import pytest

from pcm_core.day import build_day
from pcm_core.model.price_taker import PriceTaker
from pcm_core.schedule import Prices
from pcm_core.solver.budget import Budget
from pcm_schemas.errors import OutOfTime
from tests.real_market import Milp, files_of, real_tables, resource
from tests.support import bids, csv, daily, inputs_of, market, seeds

HOURS = 4


def taker_of(files, unit, lmp, requirement_price, budget=None):
    day = build_day(inputs_of(files))
    needs = [
        requirement_price.get(product, [0] * day.hours) for product, _ in day.reserve.requirements
    ]
    prices = Prices(np.array([lmp], float), np.array(needs, float), np.zeros(0, int), np.zeros(0))
    return PriceTaker(day, day.resource_ids.index(unit), prices, budget or Budget())


def random_unit(draw):
    low, initial = draw.choice([5, 10, 20]), draw.choice([None, -1, -2, 1, 4])
    return {
        "p_min_mw": low,
        "ramp_up_mw": draw.choice([None, 8, 15]),
        "ramp_down_mw": draw.choice([None, 8, 15]),
        "startup_mw": draw.choice([None, low, low + 6]),
        "shutdown_mw": draw.choice([None, low, low + 9]),
        "min_up_h": draw.randint(1, 3),
        "min_down_h": draw.randint(1, 3),
        "initial_hours": initial,
        "initial_mw": draw.choice([None, low, low + 7]) if (initial or 0) > 0 else None,
    }


def keeps_its_times(unit, on):
    held = unit["initial_hours"] or -99
    runs = [(state, len([*own])) for state, own in groupby([held > 0] * abs(held) + [*on])]
    return all(hours >= unit["min_up_h" if state else "min_down_h"] for state, hours in runs[:-1])


def profit_of(unit, offer, on, lmp, price):
    """The most that it earns with these hours on, by a linear program written from the rules."""
    limit = {name: inf if value is None else value for name, value in unit.items()}
    held, low = unit["initial_hours"] or -99, unit["p_min_mw"]
    m, fixed, was_on, off_h, energy = Milp(), 0, held > 0, max(-held, 0), []
    known = not was_on or unit["initial_mw"] is not None
    if was_on and not on[0] and (unit["initial_mw"] or 0) > limit["shutdown_mw"]:
        return -inf
    start_mw = (unit["initial_mw"] or low) - low
    before = m.new(start_mw, start_mw)
    for t, is_on in enumerate(on):
        blocks = [m.new(0, mw * is_on, cost - lmp[t]) for mw, cost in offer["blocks"]]
        off_now = 0 if is_on else off_h + 1
        may_stand_by = is_on or off_now >= unit["min_down_h"]
        spin = m.new(0, 9 * is_on, 2 - price["reserve"][t] - price["non_spinning"][t])
        standby = m.new(0, 12 * may_stand_by, 1 - price["non_spinning"][t])
        mw, above = [(block, 1) for block in blocks], m.new()
        most = 50 if was_on and is_on else min(50, limit["startup_mw"])
        if is_on and t + 1 < HOURS and not on[t + 1]:
            most = min(most, limit["shutdown_mw"])
        m.keep(-inf, [*mw, (spin, 1), (standby, 1)], most)
        m.keep(low * is_on, [*mw, (above, -1)], low * is_on)
        if t or known:
            rise = [(above, 1), (before, -1), (spin, 1), (standby, is_on)]
            m.keep(-inf, rise, limit["ramp_up_mw"])
            m.keep(-inf, [(before, 1), (above, -1)], limit["ramp_down_mw"])
        if is_on and not was_on:
            fixed += offer["cold"] if off_h >= 3 else offer["hot"]
        fixed += offer["no_load"] * is_on
        before, was_on, off_h, energy = above, is_on, off_now, energy + mw
    m.keep(0, energy, offer["daily"])
    found = m.least()
    return -found.fun - fixed if found.success else -inf


@seeds(4, 300)
def test_a_unit_against_brute_force(seed):
    draw = random.Random(seed)
    unit, first = random_unit(draw), draw.randint(10, 30)
    offer = {
        "blocks": [(30, first), (20, first + draw.randint(1, 15))],
        "hot": draw.randint(0, 100),
        "cold": draw.randint(100, 400),
        "no_load": draw.randint(1, 80),
        "daily": draw.choice([90, 999]),
    }
    files = market(
        [10] * HOURS,
        units=csv("unit,bus,p_max_mw," + ",".join(unit), ("u", 1, 50, *unit.values())),
        bids=bids(
            f"u,energy,,30,{first}",
            f"u,energy,,50,{offer['blocks'][1][1]}",
            f"u,startup,,,{offer['hot']},1",
            f"u,startup,,,{offer['cold']},3",
            f"u,no_load,,,{offer['no_load']}",
            f"u,daily_energy,,{offer['daily']}",
            "u,reserve,,9,2",
            "u,non_spinning,,12,1",
        ),
        reserve=daily(
            "hour,mw,product",
            *(f"{t + 1},5,{kind}" for t in range(HOURS) for kind in ("reserve", "non_spinning")),
        ),
    )
    lmp = [draw.randint(-5, 55) for _ in range(HOURS)]
    price = {kind: [draw.randint(0, 5) for _ in lmp] for kind in ("reserve", "non_spinning")}
    patterns = [on for on in product((False, True), repeat=HOURS) if keeps_its_times(unit, on)]
    profits = {on: profit_of(unit, offer, on, lmp, price) for on in patterns}
    taker = taker_of(files, "u", lmp, price)

    def check(found, is_allowed):
        most = max((profits[on] for on in patterns if is_allowed(np.array(on))), default=-inf)
        assert (found.profit if found else -inf) == pytest.approx(most, abs=1e-4)
        assert not found or profits[tuple(found.on.tolist())] == pytest.approx(most, abs=1e-4)

    check(taker.best(), lambda on: True)
    check(taker.best_running(np.ones(HOURS, bool)), np.any)
    kept = np.arange(HOURS) == draw.randrange(HOURS)
    check(taker.best_running(~kept, kept), lambda on: on[kept].all() and on[~kept].any())


@seeds(1, 60)
def test_a_storage_unit_against_the_tests_own_model(seed):
    tables, draw = real_tables(seed, meshed=False), random.Random(seed)
    tables["reserve"] = [
        {"hour": hour, "product": kind, "mw": 5}
        for hour in (1, 2, 3)
        for kind in ("non_spinning", "regulation_down")
    ]
    lmp = [draw.randint(-10, 60) for _ in range(3)]
    price = {
        kind: [draw.randint(0, 9) for _ in lmp] for kind in ("non_spinning", "regulation_down")
    }
    m, injected, awards = Milp(), defaultdict(list), []
    own = [bid for bid in tables["bids"] if bid["unit"] == "s"]
    resource(m, tables["storage"][0], own, 3, injected, awards)
    earns = [(c, w * lmp[hour - 1]) for (_, hour), terms in injected.items() for c, w in terms]
    for column, kind, _, hour in awards:
        earns.append((column, price.get(kind, price["non_spinning"])[hour - 1]))
    m.keep(0, [*earns, (m.new(-inf, cost=-1), -1)], 0)
    best = taker_of(files_of(tables), "s", lmp, price).best()
    assert best.profit == pytest.approx(-m.least().fun, abs=1e-4)


def test_nothing_is_called_best_without_proof():
    files = market(bids=bids("cheap,energy,,60,10", "cheap,startup,,,5"))
    with pytest.raises(OutOfTime):
        taker_of(files, "cheap", [20], {}, Budget(0)).best()
