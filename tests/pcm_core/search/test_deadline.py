"""What a run returns when time runs out. The clock jumps at a stage, so nothing here is timed."""

import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from pcm_core.clearing import audited, settle_day, solve_caps, solve_day
from pcm_core.commitment import bcm
from pcm_core.model.rounding import rough_commitments
from pcm_core.price_rules import PRICE_RULES
from pcm_core.price_rules.dual.merit_order import MeritOrder
from pcm_core.search import by_price
from pcm_core.search.by_commitment import rounds
from pcm_core.search.by_commitment.evaluators import Evaluators
from pcm_core.search.by_commitment.trial import Evaluator
from pcm_core.search.by_price import trust_region
from pcm_core.search.by_price.trust_region import TrustRegion
from pcm_core.search.methods import METHODS
from pcm_core.search.state import Search
from pcm_core.solver import budget
from pcm_core.solver.effort import Effort
from pcm_core.solver.program import Solution
from pcm_schemas.errors import OutOfTime
from tests.brute_force import congested, one_bus
from tests.pcm_core.search.test_paths import LARGE, MEDIUM, with_an_idle_limit
from tests.support import (
    bids,
    clear,
    inputs_of,
    line_with,
    market,
    papers_options,
    random_market,
    with_steam,
)

LIMIT = 10_000
SEARCHES = Effort(small_unit_hours=0, search_binaries=-1)
# The relaxation runs big at half, and the units near it cost 1,500. Only the MILP finds 1,250.
NEEDS_THE_MILP = market(
    [50],
    units="unit,bus,p_max_mw,min_up_h\nbig,1,100,9\nsteady,1,50,9\n",
    bids=bids(
        "big,energy,,100,10", "big,startup,,,1000", "steady,energy,,50,24", "steady,startup,,,50"
    ),
)


@pytest.fixture
def jumps(monkeypatch):
    """Each share of the time limit that is appended moves the clock on by as much."""
    shares = []
    clock = SimpleNamespace(monotonic=lambda: time.monotonic() + LIMIT * sum(shares))
    monkeypatch.setattr(budget, "time", clock)
    return shares


@pytest.fixture
def clear_slowly(jumps):
    """Clears a market. Each named stage takes a share of the time limit when it first comes."""

    def run(files, shares, effort=Effort(), **options):  # noqa: B008
        inputs, left = inputs_of(files), dict(shares)
        solved = solve_day(
            inputs,
            papers_options(time_limit=LIMIT, **options),
            lambda progress: jumps.append(left.pop(progress.stage, 0)),
            effort=effort,
        )
        assert not left, "a stage never came"
        return audited(inputs, settle_day(solved)).summary

    return run


@pytest.mark.parametrize("mechanism", ["bcm", "pcm"])
def test_the_first_schedule_may_take_all_the_time(clear_slowly, mechanism):
    shares = {"building the model": 0.3, "linear relaxation": 0.6}
    assert clear_slowly(NEEDS_THE_MILP, shares, mechanism=mechanism).bid_cost == 1500


def test_no_schedule_in_time(clear_slowly):
    with pytest.raises(OutOfTime, match="--time-limit"):
        clear_slowly(NEEDS_THE_MILP, {"linear relaxation": 1.1})


@pytest.mark.parametrize("threads", [1, 2])
def test_a_rough_schedule_stands_in_for_a_relaxation_that_takes_too_long(clear_slowly, threads):
    tiny, effort = one_bus(0, "candidate", "hourly"), Effort(fallback_binaries=0)
    run = clear_slowly(tiny.files, {"linear relaxation": 0.99}, effort, threads=threads)
    assert (run.payment, run.bid_cost) in tiny.results
    assert (run.status, run.bound, run.hit_time_limit) == ("feasible", None, True)
    assert line_with(run.note, "baseline", "not proven")


def test_a_rough_schedule_that_fails_stops_nothing(monkeypatch):
    monkeypatch.setattr(bcm, "by_merit", lambda *_: None)
    assert clear(NEEDS_THE_MILP, effort=Effort(fallback_binaries=0)).summary.bid_cost == 1250


@pytest.mark.parametrize("pricing", PRICE_RULES)
def test_pricing_stops_at_the_deadline(pricing):
    files = random_market(1)
    solved = solve_day(inputs_of(files), papers_options(mechanism="bcm", pricing=pricing))
    assert len(solved.choice.outcome.prices.limits)
    with pytest.raises(OutOfTime):
        PRICE_RULES[pricing].as_published(
            solved.model, solved.choice.outcome.schedule, budget.Budget(0)
        )


def test_a_run_says_how_far_its_baseline_is_from_proven(clear_slowly):
    run = clear_slowly(NEEDS_THE_MILP, {"closing the gap": 0.99}, max_cost_rise=0.01)
    assert (run.baseline_total_cost, run.hit_time_limit) == (1500, True)
    assert line_with(run.note, "baseline", "33.33%")


@pytest.mark.parametrize("pricing", ["candidate", "dual"])
def test_the_baseline_gets_the_time_that_the_search_leaves(clear_slowly, pricing):
    run = clear_slowly(
        NEEDS_THE_MILP, {"closing the gap": 0.6}, pricing=pricing, max_cost_rise=0.01
    )
    assert (run.baseline_total_cost, run.bid_cost, run.note) == (1250, 1250, None)


def test_each_cap_has_an_equal_share_of_the_time_left(monkeypatch):
    allowed = []
    monkeypatch.setitem(METHODS, "search", lambda search: allowed.append(search.budget.remaining))
    solve_caps(inputs_of(market()), papers_options(time_limit=LIMIT), [0.001, 0.005, 0.01, 0.03])
    shares = [seconds / allowed[-1] for seconds in allowed]
    assert shares == pytest.approx([1 / 4, 1 / 3, 1 / 2, 1], abs=0.02)


@pytest.mark.parametrize(
    ("owner", "method", "share"),
    [
        (MeritOrder, "costs_of_being_on", 0.7),
        (Evaluator, "_settle", 0.09),
        (rounds, "splice", 0.99),
    ],
)
def test_a_round_that_time_cuts_short_still_counts(monkeypatch, jumps, owner, method, share):
    """Each call takes that share of the time limit."""
    work = getattr(owner, method)

    def slowly(*given):
        done = work(*given)
        jumps.append(share)
        return done

    monkeypatch.setattr(owner, method, slowly)
    run = clear(
        with_steam(count=8), pricing="dual", effort=SEARCHES, time_limit=LIMIT, threads=1
    ).summary
    assert (run.baseline_consumer_cost, run.payment, run.hit_time_limit) == (1950, 800, True)


@pytest.fixture
def slow_trust_region(monkeypatch, jumps):
    """Each call of a method takes the next share of the time limit. It gives each cap's payment.

    Only the lowest cap searches, and by the trust region alone. Steam cuts the price from 30 to 25.
    """

    def run(method, shares, caps):
        work, left = getattr(TrustRegion, method), iter(shares)

        def slowly(*given):
            done = work(*given)
            jumps.append(next(left, 0))
            return done

        def only_the_trust_region(own):
            if own.goal.max_cost_rise == caps[0]:
                trust_region.trust_region_passes(own)

        monkeypatch.setattr(TrustRegion, method, slowly)
        monkeypatch.setitem(METHODS, "search", only_the_trust_region)
        inputs, options = inputs_of(with_steam()), papers_options(time_limit=LIMIT)
        solved = solve_caps(inputs, options, caps, effort=replace(SEARCHES, region_rounds=2))
        return [audited(inputs, settle_day(own)).summary.payment for own in solved]

    return run


@pytest.mark.parametrize(
    ("method", "shares", "caps", "due"),
    [
        pytest.param("_master", [0.6, 0.385], [0.5], [1625], id="the first round may take long"),
        pytest.param("_master", [0.4], [0.5, 1, 2, 3], [1625] * 4, id="and later caps' time"),
        pytest.param("_master", [0.6], [0.5, 1, 2, 3], [1950] * 4, id="but only half of it"),
        pytest.param("narrow", [0.985], [0.5], [1625], id="no time to start rounding"),
        pytest.param("_master", [0, 0.6, 0.385], [0.5], [1625], id="no time to finish rounding"),
        pytest.param("narrow", [0.6], [0.5, 1], [1625, 1625], id="a cap's share ends"),
        pytest.param("narrow", [0.6], [0.02, 1], [1950, 1625], id="only a higher cap allows it"),
        pytest.param("narrow", [1.1], [0.5], [1950], id="past the limit"),
    ],
)
def test_a_pass_that_time_cuts_short_still_counts(slow_trust_region, method, shares, caps, due):
    assert slow_trust_region(method, shares, caps) == due


@pytest.mark.parametrize(
    ("method", "shares", "due"),
    [
        ("_master", [], ["round", "round", "rounding"]),
        ("_master", [0, 0.6], ["round", "rounding"]),
        ("narrow", [0.985], ["round", "round", "rough"]),
    ],
)
def test_the_steps_of_a_first_pass(monkeypatch, slow_trust_region, method, shares, due):
    """Later rounds leave half of the time for rounding, and a rough one only stands in for it."""
    steps = []

    def note(name, step):
        work = getattr(TrustRegion, name)
        monkeypatch.setattr(TrustRegion, name, lambda *given: steps.append(step) or work(*given))

    for name, step in {"_mixed_mw": "round", "round": "rounding", "round_roughly": "rough"}.items():
        note(name, step)
    monkeypatch.setattr(trust_region, "short_pass", lambda _: None)
    assert slow_trust_region(method, shares, [0.5]) == [1625]
    assert steps == due


@pytest.mark.parametrize(("share", "rounds"), [(0.2, 3), (0.3, 2)])
def test_a_second_pass_takes_none_of_later_caps_time(monkeypatch, slow_trust_region, share, rounds):
    """The first pass has two rounds and a rounding. The next round takes that share."""
    work, ended = TrustRegion._mixed_mw, []
    monkeypatch.setattr(TrustRegion, "_mixed_mw", lambda *given: ended.append(1) or work(*given))
    assert slow_trust_region("_master", [0, 0, 0, share], [0.5, 1, 2, 3]) == [1625] * 4
    assert len(ended) == rounds


def test_a_dead_end_is_mended_before_a_rough_rounding_stands_in(monkeypatch, slow_trust_region):
    due, tried = ["round_up", "round_nearby"], []
    for name in due:
        monkeypatch.setattr(
            trust_region, name, lambda *_, name=name: tried.append(name) or Solution("infeasible")
        )
    assert slow_trust_region("narrow", [], [0.5]) == [1625]
    assert tried[:2] == due


@pytest.mark.parametrize("effort", [MEDIUM, LARGE], ids=["medium", "large"])
def test_under_candidate_a_rough_rounding_serves_a_higher_cap(monkeypatch, jumps, effort):
    narrow, tiny = TrustRegion.narrow, one_bus(6, "candidate", "hourly")

    def slowly(*given):
        is_on_course = narrow(*given)
        jumps.append(0.6)
        return is_on_course

    def only_the_lowest(own):
        if own.goal.max_cost_rise < 1:
            by_price.run(own)

    monkeypatch.setattr(TrustRegion, "narrow", slowly)
    monkeypatch.setitem(METHODS, "search", only_the_lowest)
    solved = solve_caps(
        inputs_of(tiny.files), papers_options(time_limit=LIMIT), [0.03, 5], effort=effort
    )
    low, high = (own.choice.outcome for own in solved)
    assert high.payment < low.payment
    assert (round(high.payment, 2), round(high.bid_cost, 2)) in tiny.results


def test_a_frontier_works_out_the_one_price_bound_once_and_in_later_caps_time(monkeypatch, jumps):
    work, bounds = by_price.one_price_bound, []

    def slowly(day, baseline, own_budget):
        bounds.append(work(day, baseline, budget.Budget()))
        jumps.append(0.3)
        return work(day, baseline, own_budget)

    monkeypatch.setattr(by_price, "one_price_bound", slowly)
    inputs, options = (
        inputs_of(one_bus(0, "candidate", "hourly").files),
        papers_options(time_limit=LIMIT),
    )
    solved = solve_caps(inputs, options, [0.001, 0.005, 0.01, 0.03], effort=LARGE)
    assert [own.choice.bound for own in solved] == bounds * 4


def test_a_rough_rounding_keeps_what_rounding_up_had_decided(monkeypatch, slow_trust_region):
    def stopped_after_one_step(relaxation, own_budget):
        relaxation.set_limits(relaxation.model.on[-1], 0, 0)
        relaxation.solve(own_budget)
        return relaxation.solve(budget.Budget(0))

    monkeypatch.setattr(trust_region, "round_up", stopped_after_one_step)
    monkeypatch.setattr(trust_region, "round_nearby", lambda *_: Solution("stopped"))
    assert slow_trust_region("narrow", [], [0.5]) == [1950]  # steam stays off


@pytest.mark.parametrize(("narrowing", "pricings"), [(0.981, 3), (0.991, 0)])
def test_rough_roundings_leave_time_for_the_audit(
    monkeypatch, jumps, slow_trust_region, narrowing, pricings
):
    """The last 2% of the limit is kept back, and they may start in the first half of that."""

    def many(model, relaxed):
        return rough_commitments(model, relaxed) * 9

    def slowly(*_):
        jumps.append(0.004)

    monkeypatch.setattr(trust_region, "rough_commitments", many)
    monkeypatch.setattr(Search, "price_commitment", slowly)
    slow_trust_region("narrow", [narrowing], [0.5])
    assert jumps.count(0.004) == pricings


def test_the_incumbent_is_not_priced_again_if_no_round_ended(monkeypatch, slow_trust_region):
    monkeypatch.setattr(Search, "price_commitment", lambda *_: pytest.fail("priced again"))
    assert slow_trust_region("_master", [0.985], [0.5]) == [1950]


def test_a_splice_that_breaks_a_limit_too_late_is_dropped(monkeypatch, jumps):
    watch, broke = Evaluators.watch_limits_broken_by, []

    def late(evaluators, trials):
        broke.append(watch(evaluators, trials))
        jumps.append(0.99 * broke[-1])
        return broke[-1]

    monkeypatch.setattr(Evaluators, "watch_limits_broken_by", late)
    run = clear(with_an_idle_limit(), pricing="dual", effort=SEARCHES, time_limit=LIMIT).summary
    assert (broke, run.payment, run.hit_time_limit) == ([True], 3850, True)


def test_pcm_pays_no_more_than_a_schedule_that_bcm_passed_on_its_way(monkeypatch):
    # big alone is the first schedule. It costs 1,500 and pays that. steady and peak cost 1,280,
    # but peak sets the price.
    units = "unit,bus,p_max_mw,min_up_h\nbig,1,100,9\nsteady,1,49,9\npeak,1,1,\n"
    offers = "big,energy,,100,10", "big,startup,,,1000", "peak,energy,,1,54"
    files = market(
        [50], units=units, bids=bids(*offers, "steady,energy,,49,24", "steady,startup,,,50")
    )
    monkeypatch.setitem(METHODS, "search", lambda _: None)
    run = clear(files, pricing="dual").summary
    assert (run.baseline_total_cost, run.baseline_consumer_cost, run.payment) == (1280, 2750, 1500)


@pytest.mark.parametrize("share", [0.99, 1.1])
@pytest.mark.parametrize(
    ("pricing", "method", "stage"),
    [
        ("candidate", "search", "hour 1 alone"),
        ("candidate", "search", "choosing prices for the day"),
        ("candidate", "exact", "exact model"),
        ("candidate", "surrogate", "surrogate iteration 2"),
        ("dual", "search", "splicing trial commitments"),
        ("dual", "exact", "trying every commitment"),
    ],
)
def test_a_search_cut_short_is_audited_and_claims_no_proof(
    clear_slowly, pricing, method, stage, share
):
    tiny = congested(1) if pricing == "candidate" else one_bus(1, "dual", "daily")
    run = clear_slowly(tiny.files, {stage: share}, SEARCHES, pricing=pricing, method=method, gap=0)
    assert (run.status, run.hit_time_limit) == ("feasible", True)
    assert run.bound <= tiny.least_payment()
