"""Seeded random markets with every feature. Each result is also audited."""

import subprocess
import sys
from dataclasses import replace

import pytest

from pcm_core.clearing import audited, clear_caps, settle_day, solve_day
from pcm_core.mechanisms.search.one_price_bound import one_price_bound
from pcm_core.rerun import Current
from pcm_core.solver.budget import Budget
from schemas.settings import Options
from tests.real_market import least_total_cost, real_market, real_tables
from tests.support import (
    SHARED,
    bids,
    clear,
    column,
    inputs_of,
    market,
    needs_shared,
    random_market,
    succeed,
    write,
)

RULES = pytest.mark.parametrize("pricing", ["candidate", "dual"])
SMALL = {"units": 3, "hours": 2, "ramps": True}


def seeds(quick, slow):
    return pytest.mark.parametrize(
        "seed", [pytest.param(n, marks=[pytest.mark.slow] * (n >= quick)) for n in range(slow)]
    )


def rules_of(seed):
    cap = ["", "max_cost_rise = 0.01"][seed // 2 % 2]
    return f'uplift = "{["hourly", "daily"][seed % 2]}"\n{cap}'


@seeds(10, 100)
def test_bcm_matches_an_independent_model(seed):
    size, pricing = {"meshed": seed % 5 > 0}, ["candidate", "dual"][seed % 2]
    found = clear(real_market(seed, **size), mechanism="bcm", pricing=pricing, gap=0).summary
    expected = least_total_cost(real_tables(seed, **size))
    assert float(found.total_cost) == pytest.approx(expected, abs=0.011)


@RULES
@seeds(4, 200)
def test_no_bound_is_above_a_result_that_any_method_finds(pricing, seed):
    files = real_market(seed, rules_of(seed), meshed=seed % 3 > 0, **SMALL)
    options = {"pricing": pricing, "gap": 0, "max_cost_rise": 0.01 if seed // 2 % 2 else None}
    solved = [
        solve_day(inputs_of(files), Options(method=method, **options))
        for method in ("search", "exact")
    ]
    costs = [float(audited(s.inputs, settle_day(s)).summary.consumer_cost) for s in solved]
    # As found, since a bound that its own run disproves is never published.
    assert all(s.choice.bound is None or s.choice.bound <= min(costs) + 0.5 for s in solved)


@seeds(12, 400)
def test_the_one_price_bound_is_never_above_the_optimum(seed):
    rules = rules_of(seed % 2)
    files = (
        real_market(seed, rules, meshed=False, **SMALL) if seed % 3 else random_market(seed, 4, 1)
    )
    solved = solve_day(inputs_of(files), Options(method="exact", gap=0))
    bound = one_price_bound(solved.model.day, solved.choice.baseline.outcome, Budget())
    if solved.choice.baseline.outcome.shortage_mw.any():
        assert bound is None
    else:
        assert bound <= solved.choice.outcome.consumer_cost + 1e-4


@needs_shared
@RULES
@seeds(2, 40)
def test_the_referee_agrees(tmp_path, pricing, seed):
    folder = write(tmp_path, real_market(seed, rules_of(seed + 1), **SMALL))
    for mechanism in ("bcm", "pcm"):
        succeed("clear", folder, "--mechanism", mechanism, "--pricing", pricing)
        command = [SHARED / "tools" / "referee.py", folder, folder / "market.duckdb"]
        verdict = subprocess.run([sys.executable, *command], capture_output=True, text=True)
        assert verdict.returncode == 0, verdict.stdout + verdict.stderr


@RULES
def test_a_larger_cap_never_pays_more(pricing):
    caps = [0, 0.01, 0.05, 0.5]
    results = clear_caps(inputs_of(random_market(3, 4, 2, 2)), Options(pricing=pricing), caps)
    summaries = [result.summary for result in results]
    payments = [summary.payment for summary in summaries]
    assert payments == sorted(payments, reverse=True) and payments[0] > payments[-1]
    for cap, summary in zip(caps, summaries):
        assert float(summary.total_cost) <= (1 + cap) * float(summary.baseline_total_cost) + 0.02


@RULES
def test_threads_change_no_result(pricing):
    files = random_market(5, units=4, buses=2, hours=5)
    first, *others = (clear(files, pricing=pricing, gap=0.02, threads=n) for n in (1, 2, 8))
    for other in others:
        assert other.schedules.equals(first.schedules) and other.prices.equals(first.prices)


def rerun(before, files, **options):
    inputs = inputs_of(files)
    solved = solve_day(inputs, Options(**options), current=before)
    return audited(inputs, settle_day(solved))


@RULES
@pytest.mark.parametrize("mechanism", ["bcm", "pcm"])
def test_a_rerun_is_steady_and_takes_up_a_cheaper_offer(pricing, mechanism):
    options = {"mechanism": mechanism, "pricing": pricing}
    files = random_market(8, units=8, buses=2, hours=4)
    files["units.csv"] += "idle,b0,40,10" + "," * 9 + "\n"

    def offering(price):
        own = bids(f"idle,energy,,40,{price}", "idle,startup,,,20").partition("\n")[2]
        return {**files, "bids.csv": files["bids.csv"] + own}

    first = clear(offering(500), **options)
    current = Current(7, inputs_of(offering(500)), first)
    dearer = rerun(current, offering(501), **options)
    assert dearer.prices.equals(first.prices) and dearer.schedules.equals(first.schedules)
    assert dearer.summary.started_from_run_id == 7
    assert any(column(rerun(current, offering(-9), **options).schedules, "is_on")["idle"])


def test_a_rerun_keeps_one_of_two_equal_commitments_until_it_is_unlawful():
    def files(mw):
        units = "unit,bus,p_max_mw\na,1,60\nb,1,60\n"
        offers = [f"{unit},{rest}" for unit in "ab" for rest in ("energy,,60,10", "startup,,,5")]
        return market([mw], units=units, bids=bids(*offers))

    first = clear(files(50), mechanism="bcm")
    swapped = replace(
        first, schedules=first.schedules.with_columns(unit=first.schedules["unit"].reverse())
    )
    current = Current(1, inputs_of(files(50)), swapped)
    kept = rerun(current, files(55), mechanism="bcm")
    assert column(kept.schedules, "is_on") == column(swapped.schedules, "is_on")
    assert rerun(current, files(65), mechanism="bcm").schedules["is_on"].all()
