"""Every path that a market's size chooses, run on tiny markets against brute force."""

from dataclasses import replace

import pytest

from pcm_core.search.by_commitment import rounds
from pcm_core.search.by_commitment.evaluators import Evaluators
from pcm_core.search.by_price import trust_region
from pcm_core.search.by_price.windows import PatternSteps
from pcm_core.search.methods import METHODS
from pcm_core.solver.effort import Effort
from pcm_core.solver.program import Solution
from tests.brute_force import congested, one_bus
from tests.real_market import real_market
from tests.support import bids, clear, daily, joined, load, market, random_market, seeds, with_steam

MEDIUM = Effort(small_unit_hours=0, search_binaries=-1, exact_binaries=-1, stalled_rounds=3)
TRIALS_ALONE, ANNEALING_ALONE = replace(MEDIUM, sweeps=0), replace(MEDIUM, trials=0)
LARGE = replace(
    MEDIUM, large_unit_hours=0, fallback_binaries=0, many_buses=0, many_lmps=0, presolved_rows=0
)
# Each path, and stages that it must report.
CANDIDATE = {
    "many buses": (Effort(small_buses=0), []),
    "medium": (MEDIUM, ["hour 1 alone", "choosing prices for the day", "hours 1 to 2"]),
    "many limits": (replace(MEDIUM, hour_limits=0, exact_limits=0), ["hour 1 alone"]),
    "large": (LARGE, ["a first schedule", "trust region on prices", "rounding the relaxation"]),
}
CAPS = None, 0.1
ROUNDINGS = "round_up", "round_nearby", "rough_commitments"


def against_brute_force(tiny, cap, **options):
    """Returns the saving that was found, and the most that there is."""
    run = clear(tiny.files, gap=0, max_cost_rise=cap, **options).summary
    least = tiny.least_payment(cap)
    assert run.baseline_total_cost == tiny.least_cost
    assert (run.payment, run.bid_cost) in tiny.results
    assert run.payment >= least and (run.bound is None or run.bound <= least + 1e-6)
    assert run.status == "feasible" or run.payment == least
    today = float(run.baseline_consumer_cost)
    return today - float(run.payment), today - least


def share_found(savings):
    found, most = map(sum, zip(*savings))
    return found / most


@seeds(4, 150)
def test_a_small_market_is_solved_outright(seed):
    tiny = congested(seed)
    assert clear(tiny.files, mechanism="bcm", gap=0).summary.bid_cost == tiny.least_cost
    for method in ("search", "exact"):
        run = clear(tiny.files, method=method, gap=0).summary
        assert (run.payment, run.status) == (tiny.least_payment(), "optimal")
    # A cap that just rules out the least payment.
    cap = max(min(tiny.results)[1] - 0.5, tiny.least_cost) / tiny.least_cost - 1
    capped = clear(tiny.files, method="exact", gap=0, max_cost_rise=cap).summary
    assert capped.payment == tiny.least_payment(cap)


@pytest.mark.parametrize("pricing", ["dual", pytest.param("fast_start", marks=pytest.mark.slow)])
@seeds(1, 40)
def test_trying_every_commitment_finds_the_least_payment(seed, pricing):
    tiny = one_bus(seed, pricing, ["hourly", "daily"][seed % 2])
    run = clear(tiny.files, pricing=pricing, method="exact", gap=0).summary
    assert (run.payment, run.status) == (tiny.least_payment(), "optimal")


@pytest.mark.parametrize("path", CANDIDATE)
def test_each_path_under_candidate(path):
    (effort, due), stages = CANDIDATE[path], set()
    markets = [congested(seed) for seed in range(4)]
    markets += [one_bus(seed, "candidate", ["hourly", "daily"][seed % 2]) for seed in range(4)]
    savings = [
        against_brute_force(tiny, CAPS[n // 2 % 2], effort=effort, stages=stages)
        for n, tiny in enumerate(markets)
    ]
    assert stages >= set(due) and "exact model" not in stages
    assert share_found(savings) > 0.5


@pytest.mark.parametrize("cap", CAPS)
@pytest.mark.parametrize("uplift", ["hourly", "daily"])
def test_the_search_under_dual(uplift, cap):
    stages = set()
    savings = [
        against_brute_force(
            one_bus(n, "dual", uplift), cap, pricing="dual", effort=LARGE, stages=stages
        )
        for n in range(5)
    ]
    assert "splicing trial commitments" in stages and "trying every commitment" not in stages
    assert share_found(savings) > 0.8


def test_the_search_under_fast_start():
    markets = [one_bus(n, "fast_start", ["hourly", "daily"][n % 2]) for n in range(4)]
    savings = [
        against_brute_force(tiny, CAPS[n // 2], pricing="fast_start", effort=LARGE)
        for n, tiny in enumerate(markets)
    ]
    assert share_found(savings) > 0.8


@pytest.mark.parametrize("cap", CAPS)
@pytest.mark.parametrize("effort", [TRIALS_ALONE, ANNEALING_ALONE], ids=["trials", "annealing"])
def test_each_source_of_trials_finds_savings_alone(effort, cap):
    savings = [
        against_brute_force(one_bus(n, "dual", "daily"), cap, pricing="dual", effort=effort)
        for n in range(5)
    ]
    assert share_found(savings) > 0.8


def with_an_idle_limit(settings=""):
    """`steam` takes hour 2's price from 30 to 10. Without `local`, the line is over its limit."""
    offers = "cheap,energy,,60,10", "costly,energy,,100,30", "steam,energy,,10,25"
    return market(
        [50, 95],
        settings,
        buses="bus\n1\n2\n",
        lines="line,from_bus,to_bus,reactance,limit_mw\na,1,2,1,20\n",
        units="unit,bus,p_max_mw,p_min_mw\ncheap,1,60,\ncostly,1,100,\nsteam,1,10,10\nlocal,2,30,30\n",
        load=joined(load(20, 65), load(30, 30, bus="2")),
        bids=bids(*offers, "local,energy,,30,0", "local,no_load,,,250"),
    )


@pytest.mark.parametrize("settings", ["", "overload_price = 5000"])
def test_a_splice_heeds_a_limit_that_was_idle_until_it_switched_a_unit_off(settings):
    no_second_chance = replace(MEDIUM, stalled_rounds=1)
    run = clear(with_an_idle_limit(settings), pricing="dual", effort=no_second_chance).summary
    assert run.baseline_consumer_cost == 50 * 10 + 95 * 30 + 2 * 250
    assert run.payment == (50 + 95) * 10 + 2 * 250 + 10 * (25 - 10)


def test_a_trial_that_takes_the_place_of_a_splice_heeds_an_idle_limit(monkeypatch):
    """`far` and `local` lower the cost but not the price, and are paid their no-load on top.

    The best trial switches both off, and takes the line over its limit.
    """
    monkeypatch.setattr(rounds, "splice", lambda *_: None)
    offers = "far,energy,,30,0", "far,no_load,,,200", "local,energy,,30,0", "local,no_load,,,250"
    files = with_an_idle_limit() | {
        "units.csv": "unit,bus,p_max_mw,p_min_mw\ncheap,1,200,\nfar,1,30,30\nlocal,2,30,30\n",
        "bids.csv": bids("cheap,energy,,200,10", *offers),
        "load.csv": joined(load(65, 65), load(30, 30, bus="2")),
    }
    run = clear(files, pricing="dual", effort=replace(MEDIUM, stalled_rounds=1)).summary
    assert run.baseline_consumer_cost == 2 * (95 * 10 + 200 + 250)
    assert run.payment == 2 * (95 * 10 + 250)


@pytest.mark.parametrize("uplift", ["hourly", "daily"])
@pytest.mark.parametrize(("cap_dollars", "rise"), [(106, 7 + 50), (108, 7 + 2 * 50)])
def test_a_splice_counts_start_ups_against_the_cap(uplift, cap_dollars, rise):
    """Steam starts for 7, and costs 50 more in each hour that it runs."""
    starts = "steam0,startup,,,7", "cheap,startup,,,100"
    files = with_steam(*starts, hourly_mw=[65, 65], settings=f'uplift = "{uplift}"')
    least = 100 + 2 * (60 * 10 + 5 * 30)
    run = clear(
        files, pricing="dual", max_cost_rise=cap_dollars / least, effort=TRIALS_ALONE
    ).summary
    assert (run.baseline_total_cost, run.total_cost) == (least, least + rise)


def test_a_splice_that_a_ramp_takes_past_the_cap_loses_to_a_trial():
    """The cap is 128.70. The splice picks `steam` in hour 1, which saves most and seems to cost 90.

    But `cheap` could not ramp back up after it, which costs another 50. `late` costs 60 in hour 2.
    """
    units = "cheap,1,60,,5.5,1", "costly,1,100,,,", "steam,1,10,10,,", "late,1,10,10,,"
    costly = "costly,energy,1,100,40", "costly,energy,2,100,30"
    files = market(
        [62, 65],
        units="\n".join(["unit,bus,p_max_mw,p_min_mw,ramp_up_mw,initial_hours", *units]),
        bids=bids("cheap,energy,,60,10", *costly, "steam,energy,,10,25", "late,energy,2,10,26"),
    )
    run = clear(files, pricing="dual", max_cost_rise=0.09, effort=TRIALS_ALONE).summary
    assert (run.baseline_total_cost, run.payment) == (1430, 62 * 40 + 65 * 10 + 10 * (26 - 10))


@pytest.mark.parametrize(("cap", "dollars_each"), [(None, 0), (0.1, (1950 - 800) / 75)])
def test_the_weights_on_cost_and_how_many_rounds_may_gain_nothing(monkeypatch, cap, dollars_each):
    """The first round saves all that there is. A cap of 10% is 75."""
    work, weights = rounds.splice, []
    monkeypatch.setattr(rounds, "splice", lambda *given: weights.append(given[-1]) or work(*given))
    clear(with_steam(), pricing="dual", max_cost_rise=cap, effort=replace(MEDIUM, stalled_rounds=4))
    assert weights == pytest.approx([n * dollars_each for n in (0, 0.7, 0.3, 0, 0.7)], rel=1e-3)


def test_the_seed_decides_which_trials_are_drawn(monkeypatch):
    work = Evaluators.trials

    def drawn(seed):
        tried = []
        monkeypatch.setattr(
            Evaluators, "trials", lambda *given: tried.extend(given[1]) or work(*given)
        )
        clear(random_market(1), pricing="dual", effort=replace(MEDIUM, trial_seed=seed))
        return [on.tolist() for on in tried]

    assert drawn(0) == drawn(0) != drawn(1)


def test_a_trial_puts_no_price_on_a_requirement_of_nothing():
    """Regulation would count toward spinning reserve."""
    requirement = daily("hour,mw,product", "1,5,regulation_up")
    files = with_steam("costly,regulation_up,,20,2", reserve=requirement)
    run = clear(files, pricing="dual", effort=MEDIUM).summary
    assert (run.baseline_consumer_cost, run.payment) == (65 * 30 + 10, 65 * 10 + 150 + 10)


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_each_rounding_alone_ends_a_trust_region_pass(monkeypatch, rounding):
    for other in set(ROUNDINGS) - {rounding}:
        nothing = [] if other == "rough_commitments" else Solution("infeasible")
        monkeypatch.setattr(trust_region, other, lambda *_, nothing=nothing: nothing)
    run = clear(with_steam(), effort=LARGE).summary
    assert (run.baseline_consumer_cost, run.payment) == (65 * 30, 65 * 25)


def test_annealing_can_take_a_dual_price_below_the_merit_orders():
    """By merit, `costly` sets 20. With `steam` on, `cheap` sets 10: 690, and 110 made whole."""
    files = market(
        [69],
        units="unit,bus,p_max_mw,p_min_mw\ncheap,1,60,\ncostly,1,100,\nsteam,1,10,10\n",
        bids=bids("cheap,energy,,60,10", "costly,energy,,10,20", "steam,energy,,10,21"),
    )
    run = clear(files, pricing="dual", effort=ANNEALING_ALONE).summary
    assert (run.baseline_consumer_cost, run.payment) == (1380, 800)


@pytest.mark.parametrize("cap", CAPS)
def test_rough_roundings_alone_find_feasible_savings(monkeypatch, cap):
    monkeypatch.setattr(trust_region.TrustRegion, "round", lambda _: False)
    savings = [
        against_brute_force(one_bus(n, "candidate", "hourly"), cap, effort=LARGE) for n in range(5)
    ]
    assert share_found(savings) > 0


def test_passes_of_windows_find_the_gain_of_every_hour(monkeypatch):
    """In each hour, bcm pays 65 x 30. With `mid` on it is 65 x 20, and 200 for no-load."""
    monkeypatch.setitem(
        METHODS, "search", lambda own: PatternSteps(own, [None] * 12).until_windows_stall()
    )
    offers = (
        "cheap,energy,,60,10",
        "costly,energy,,100,30",
        "mid,energy,,100,20",
        "mid,no_load,,,200",
    )
    units = "unit,bus,p_max_mw\ncheap,1,60\ncostly,1,100\nmid,1,100\n"
    run = clear(market([65] * 12, units=units, bids=bids(*offers))).summary
    assert (run.baseline_consumer_cost, run.payment) == (12 * 1950, 12 * 1500)


@pytest.mark.parametrize("effort", [Effort(), MEDIUM, LARGE], ids=["small", "medium", "large"])
def test_the_surrogate_methods_recovery(effort):
    effort = replace(effort, surrogate_iterations=(5, 5))
    savings = [
        against_brute_force(congested(n), None, method="surrogate", effort=effort) for n in range(4)
    ]
    assert share_found(savings) > 0


@pytest.mark.parametrize(
    ("pricing", "effort", "note"),
    [
        ("candidate", Effort(exact_limits=0), "too many limits"),
        ("dual", MEDIUM, "Too many commitments"),
    ],
)
def test_exact_says_when_it_had_to_search(pricing, effort, note):
    notes = clear(congested(1).files, pricing=pricing, method="exact", gap=0, effort=effort).notes
    assert note in notes.filter(kind="not_exact")["message"].item()


@pytest.mark.parametrize("pricing", ["candidate", "dual"])
@seeds(3, 60)
def test_a_large_markets_paths_with_every_feature(pricing, seed):
    """The audit judges these, and a small market's own path judges the bound."""
    files = real_market(seed, units=3, hours=2, ramps=True, meshed=seed % 3 > 0)
    one, other = (clear(files, pricing=pricing, gap=0, effort=e) for e in (Effort(), LARGE))
    small, large = one.summary, other.summary
    assert abs(large.baseline_total_cost - small.baseline_total_cost) < 0.011
    # Under candidate a bound is for the baseline's buyers' MW, in which two baselines can tie.
    if pricing == "dual" or one.demand_awards.equals(other.demand_awards):
        assert large.bound is None or large.bound <= float(small.consumer_cost) + 0.1


@pytest.mark.parametrize(
    ("pricing", "buses", "effort", "stage"),
    [
        ("candidate", 2, MEDIUM, "hours 4 to 6"),
        ("candidate", 1, LARGE, "a first schedule"),
        ("dual", 2, MEDIUM, "splicing trial commitments"),
    ],
)
def test_threads_change_no_result(pricing, buses, effort, stage):
    files, stages = random_market(5, units=5, buses=buses, hours=6), set()
    options = {"pricing": pricing, "effort": effort, "max_cost_rise": 0.05, "stages": stages}
    one, *others = (clear(files, threads=n, **options) for n in (1, 2, 4))
    assert stage in stages
    for many in others:
        assert many.schedules.equals(one.schedules) and many.prices.equals(one.prices)
        assert many.summary.bound == one.summary.bound
