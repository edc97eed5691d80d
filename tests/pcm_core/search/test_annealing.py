"""The parts of the search under `dual`, each against a slower and plainer way to its answer."""

import random
import re
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from pcm_core.clearing import solve_caps, solve_day
from pcm_core.day import build_day
from pcm_core.model.alone import UnitAlone
from pcm_core.model.lazy_limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.price_rules import PRICE_RULES
from pcm_core.search.by_commitment.evaluators import Evaluators
from pcm_core.search.by_commitment.splice import splice
from pcm_core.search.goal import Goal
from pcm_core.search.on_off_intervals import OnOffIntervals
from pcm_core.search.state import Search
from pcm_core.solver.budget import Budget
from tests.pcm_core.search.test_paths import ANNEALING_ALONE, MEDIUM, TRIALS_ALONE
from tests.support import (
    bids,
    clear,
    column,
    csv,
    inputs_of,
    market,
    papers_options,
    random_market,
    seeds,
    with_steam,
)


def fleet(seed, hours=5, settings=""):
    """One bus with minimum times, tiers and gaps in offers, but no ramps or reserve."""
    draw, units, offers = random.Random(seed), [], ["peak,energy,,400,90", "base,energy,,60,3"]
    for name in (f"u{n}" for n in range(5)):
        min_output_mw, price = draw.randrange(5, 20), draw.randrange(5, 60)
        times = draw.randint(1, 4), draw.randint(1, 4), draw.choice([None, -2, -1, 1, 2, 9])
        units.append((name, 1, 50, min_output_mw, *times))
        offers += [
            f"{name},energy,,30,{price}",
            f"{name},energy,,50,{price + draw.randrange(1, 9)}",
        ]
        offers += [f"{name},startup,,,{draw.randrange(90)},1", f"{name},startup,,,150,3"]
        offers.append(f"{name},no_load,,,{draw.randrange(60)}")
        if draw.random() < 0.3:
            offers.append(f"{name},energy,{draw.randint(2, hours)},0,0")
        elif "daily" in settings and name in ("u0", "u1"):  # which then have own hours
            offers.append(f"{name},self_schedule,{hours - 1},{min_output_mw}")
    units += [("peak", 1, 400, *[None] * 4), ("base", 1, 60, *[None] * 4)]
    return market(
        [draw.randrange(100, 250) + 0.5 for _ in range(hours)],
        settings,
        units=csv("unit,bus,p_max_mw,p_min_mw,min_up_h,min_down_h,initial_hours", *units),
        bids=bids(*offers),
    )


def with_fast_units(files, seed):
    """With no ties, and one tier of start-up, which is all that the merit order has levels for."""
    header, *rows = files["units.csv"].splitlines()
    marked = [f"{row},{(n + seed) % 3 > 0}" for n, row in enumerate(rows)]
    offers = [row for row in files["bids.csv"].splitlines() if not row.endswith(",150,3")]
    offers = [re.sub(r"u(\d),energy,,\d+,\d+", r"\g<0>.\1", row) for row in offers]
    units = "\n".join([f"{header},fast_start", *marked])
    return {**files, "units.csv": units, "bids.csv": "\n".join(offers)}


def merit_order(seed, pricing, settings=""):
    """About a fleet's baseline, with the search and its evaluators."""
    files, is_fast = fleet(seed, settings=settings), pricing == "fast_start"
    search, evaluators = searching(
        with_fast_units(files, seed) if is_fast else files, None, pricing
    )
    return merit_order_of(search, evaluators), search, evaluators


def merit_order_of(search, evaluators):
    centre, most = trial(evaluators, search.best.schedule.on), search.goal.most_paid_below_zero
    return search.rule.merit_order(search.day, centre.quick, most, prices_daily_energy=False)


def searching(files, cap=None, pricing="dual"):
    """A search at its baseline, and its evaluators."""
    solved = solve_day(inputs_of(files), papers_options(mechanism="bcm", pricing=pricing, gap=0))
    goal = Goal(solved.model, PRICE_RULES[pricing], solved.choice.outcome, cap)
    search = Search(goal, Limits(solved.model), Budget(threads=1))
    return search, Evaluators(search)


def trial(evaluators, on):
    (found,) = evaluators.trials([np.array(on, bool)], Budget(threads=1))
    return found


@seeds(6, 200)
def test_on_off_intervals_cost_as_little_as_the_unit_commitments_own_rows_allow(seed):
    model, draw = MarketModel(build_day(inputs_of(fleet(seed)))), np.random.default_rng(seed)
    on_cost, start_cost = draw.normal(0, 10, model.on.shape), draw.uniform(0, 9, model.on.shape)
    intervals = OnOffIntervals(model.day.units)
    least, on = intervals.cheapest(on_cost, start_cost)
    assert intervals.cost_of(on, on_cost, start_cost) == pytest.approx(least)

    cost = np.zeros(model.width + 1)  # with a place for the starts that have no column
    cost[model.on], cost[model.units.start] = on_cost, start_cost
    for unit, columns in enumerate(model.units.columns):
        values = UnitAlone(model, unit).cheapest(cost[columns])
        assert least[unit] == pytest.approx(cost[columns] @ values, abs=1e-5)
        assert (values[model.on[unit] - columns.start] > 0.5).tolist() == on[unit].tolist()


@pytest.mark.parametrize("settings", ["", 'uplift = "daily"', "make_whole = false"])
@pytest.mark.parametrize("pricing", ["dual", "fast_start"])
@seeds(2, 60)
def test_with_one_price_and_no_ramps_the_estimates_are_exact(seed, pricing, settings):
    merit, search, evaluators = merit_order(seed, pricing, settings)
    baseline, draw = search.best, np.random.default_rng(seed)
    first = now = merit.estimate(baseline.schedule.on)
    shape = baseline.schedule.on.shape
    intervals = OnOffIntervals(search.day.units)
    _, hours_on = intervals.cheapest(draw.normal(size=shape), np.zeros(shape))
    for unit in merit.movable:
        now = merit.with_unit(now, unit, hours_on[unit])
        priced = search.price(evaluators.schedule(now.on))
        for figure in ("consumer_cost", "total_cost"):
            due = getattr(priced, figure) - getattr(baseline, figure)
            assert getattr(now, figure) - getattr(first, figure) == pytest.approx(due, abs=0.02)
            estimated = getattr(trial(evaluators, now.on), figure)
            assert estimated == pytest.approx(getattr(priced, figure), abs=0.05)
    assert (now.on != first.on).any()


@seeds(3, 60)
def test_what_an_hour_on_adds_is_what_switching_it_changes(seed):
    search, evaluators = searching(fleet(seed))
    merit = merit_order_of(search, evaluators)
    now, hours = merit.estimate(search.best.schedule.on), np.arange(search.day.hours)
    on_cost, *_ = merit.costs_of_being_on(now, merit.movable, 3, np.ones(len(hours)))

    def score(estimate):
        """It leaves start-ups out, which hourly uplift pays in full."""
        return estimate.consumer_cost + 3 * estimate.total_cost - 4 * estimate.start_cost.sum()

    compared = 0
    for (n, unit), hour in product(enumerate(merit.movable), hours):
        after = merit.with_unit(now, unit, now.on[unit] ^ (hours == hour))
        # The uplift of a unit that runs, and is owed none now, is left out.
        is_counted = (now.uplift > 0) | ~now.on.any(axis=1)
        if is_counted[unit] and not after.uplift[~is_counted].any():
            change = score(after) - score(now)
            assert on_cost[n, hour] == pytest.approx(-change if now.on[unit, hour] else change)
            compared += 1
    assert compared >= 5


@seeds(3, 60)
def test_under_fast_start_a_lone_hour_on_adds_its_start_to_the_price(seed):
    merit, search, _ = merit_order(seed, "fast_start", "make_whole = false")
    now, units = merit.estimate(search.best.schedule.on), search.day.units
    hours, compared = np.arange(search.day.hours), 0

    def score(estimate):
        return estimate.consumer_cost + 3 * estimate.total_cost - 4 * estimate.start_cost.sum()

    for unit in merit.movable:
        idle = merit.with_unit(now, unit, hours < 0)
        on_cost, _, by_starting = merit.costs_of_being_on(idle, np.array([unit]), 3, hours * 0 + 1)
        for first in hours[int(units.initial_hours[unit] > 0) :]:  # or it would be no start
            run = (first <= hours) & (hours < first + units.min_up_h[unit])
            if units.may_be_on[unit, run].all():
                due = score(merit.with_unit(idle, unit, run)) - score(idle)
                assert on_cost[0, run].sum() + by_starting[0, first] == pytest.approx(due)
                compared += 1
    assert compared >= 5


@pytest.mark.parametrize(
    ("hourly_mw", "limit", "hours_on"),
    [([5, 65], 99, [1, 0]), ([65, 65], 19, [1, 1])],
    ids=["minimum output above the load", "minimum output above the daily energy"],
)
def test_the_merit_order_refuses_what_could_not_be_dispatched(hourly_mw, limit, hours_on):
    search, evaluators = searching(with_steam(f"steam0,daily_energy,,{limit}", hourly_mw=hourly_mw))
    merit = merit_order_of(search, evaluators)
    now = merit.estimate(search.best.schedule.on)
    assert merit.with_unit(now, 2, np.array([False, True]))
    assert merit.with_unit(now, 2, np.array(hours_on, bool)) is None


def test_a_unit_stays_on_while_it_must_however_costly_that_is():
    units = "unit,bus,p_max_mw,p_min_mw,min_up_h,initial_hours\nheld,1,60,10,3,1\n"
    day = build_day(inputs_of(market([50] * 3, units=units, bids=bids("held,energy,,60,10"))))
    least, on = OnOffIntervals(day.units).cheapest(np.full((1, 3), 1e10), np.zeros((1, 3)))
    assert (least.tolist(), on.tolist()) == ([2e10], [[True, True, False]])


def test_minimum_output_may_use_up_the_daily_energy_to_the_last_digit():
    """Three times 1.1 is a little over 3.3 in binary."""
    units = "unit,bus,p_max_mw,p_min_mw\ncheap,1,60,\ncostly,1,100,\nsteam,1,1.1,1.1\n"
    offers = "cheap,energy,,60,10", "costly,energy,,100,30", "steam,energy,,1.1,40"
    files = market([61] * 3, units=units, bids=bids(*offers, "steam,daily_energy,,3.3"))
    for effort in (TRIALS_ALONE, ANNEALING_ALONE):
        run = clear(files, pricing="dual", effort=replace(effort, stalled_rounds=1)).summary
        assert run.payment == 3 * (61 * 10 + 33)


def test_a_condenser_that_must_stay_on_generates_only_where_that_lowers_the_price():
    """At least cost it idles in both hours."""
    header = "unit,bus,p_max_mw,p_min_mw,min_up_h,initial_hours,condenser"
    units = f"{header}\ncheap,1,60,,,,\ncostly,1,100,,,,\nhydro,1,10,10,5,1,true\n"
    offers = bids("cheap,energy,,60,10", "costly,energy,,100,30", "hydro,energy,,10,35")
    files = market([80, 65], units=units, bids=offers)
    result = clear(files, pricing="dual", effort=MEDIUM)
    assert column(result.schedules, "energy_mw")["hydro"] == [0, 10]
    assert result.summary.payment == 80 * 30 + 65 * 10 + 10 * (35 - 10)


def test_a_trial_whose_minimum_output_just_meets_the_load_has_the_lowest_offer_for_its_price():
    _, evaluators = searching(with_steam(hourly_mw=[10]))
    found = trial(evaluators, [[1], [1], [1]])
    assert found.is_feasible.all() and found.dispatch.lmp == pytest.approx(10)


def test_a_splice_keeps_minimum_output_within_the_daily_energy():
    search, evaluators = searching(with_steam("steam0,daily_energy,,15", hourly_mw=[65, 66]))
    centre, first, second = (
        trial(evaluators, [[1, 1], [1, 1], steam]) for steam in ([0, 0], [1, 0], [0, 1])
    )
    assert splice(search, centre, [first, second], 0)[2].tolist() == [False, True]


def test_a_splice_counts_the_energy_that_a_swap_leaves_for_other_hours():
    """Steam costs 250 in hour 1, to spare only hydro. In hour 2 that spares 200 of `costly`."""
    offers = "cheap,energy,,60,10", "costly,energy,1,100,30", "costly,energy,2,100,20"
    offers += "steam,energy,1,10,25", "hydro,energy,,40,0", "hydro,daily_energy,,12"
    units = "unit,bus,p_max_mw,p_min_mw\ncheap,1,60,\ncostly,1,100,\nhydro,1,40,\nsteam,1,10,10\n"
    files = market([69, 90], units=units, bids=bids(*offers))
    least = 120 * 10 + 27 * 20
    for cap_dollars, is_spliced in ((65, True), (55, False)):
        search, evaluators = searching(files, cap_dollars / least)
        centre, with_it = (trial(evaluators, [[1, 1]] * 3 + [[on, 0]]) for on in (0, 1))
        assert with_it.total_cost - centre.total_cost == pytest.approx(60, abs=0.01)
        assert (splice(search, centre, [with_it], 0) is not None) == is_spliced


def needs_many_units(count=6):
    """The price falls from 30 to 10 only with every steam unit on, and each runs for 3 hours."""
    steam = [(f"steam{n}", 1, 10 + n, 10 + n, 3) for n in range(count)]
    peak_mw = 95 + sum(mw for _, _, mw, *_ in steam)
    offers = [f"{name},energy,,{mw},31" for name, _, mw, *_ in steam]
    units = ("cheap", 1, 100, None, None), ("costly", 1, 200, None, None), *steam
    return market(
        [90, peak_mw, peak_mw, peak_mw, 90, 90],
        units=csv("unit,bus,p_max_mw,p_min_mw,min_up_h", *units),
        bids=bids("cheap,energy,,100,10", "costly,energy,,200,30", *offers),
    )


@pytest.mark.parametrize("cap", [None, 0.1])
def test_a_price_that_only_many_units_together_can_move(cap):
    run = clear(needs_many_units(), pricing="dual", max_cost_rise=cap).summary
    assert run.baseline_consumer_cost == 3 * 90 * 10 + 3 * 170 * 30
    assert run.payment == 3 * 90 * 10 + 3 * 170 * 10 + 3 * 75 * (31 - 10)


@pytest.mark.parametrize("pricing", PRICE_RULES)
@seeds(2, 30)
def test_a_frontier_pays_no_more_than_a_run_at_each_of_its_caps(seed, pricing):
    files = random_market(seed, units=6, buses=1, hours=4)
    files["market.toml"] += "surplus_price = 500"  # for minimum output that the load cannot take
    inputs, caps = inputs_of(files), [0.01, 0.05]
    effort = replace(MEDIUM, stalled_rounds=1, trials=3, sweeps=3, stalled_window_passes=0)
    together = solve_caps(inputs, papers_options(pricing=pricing), caps, effort=effort)
    for cap, shared in zip(caps, together):
        alone = solve_day(inputs, papers_options(pricing=pricing, max_cost_rise=cap), effort=effort)
        assert shared.choice.outcome.consumer_cost <= alone.choice.outcome.consumer_cost
