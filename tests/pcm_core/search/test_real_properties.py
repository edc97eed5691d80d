"""Seeded random markets with every feature. Each result is also audited."""

import subprocess
import sys

import pytest

from pcm_core.clearing import audited, clear_caps, settle_day, solve_day
from pcm_core.search.bounds.one_price import one_price_bound
from pcm_core.solver.budget import Budget
from tests.real_market import (
    files_of,
    least_cost_and_shed,
    made_scarce,
    real_market,
    real_tables,
    with_empty_buses,
)
from tests.support import (
    SHARED,
    clear,
    inputs_of,
    needs_shared,
    papers_options,
    random_market,
    seeds,
    succeed,
    write,
)

RULES = pytest.mark.parametrize("pricing", ["candidate", "dual"])
SMALL = {"units": 3, "hours": 2, "ramps": True}


def rules_of(seed):
    cap = ["", "max_cost_rise = 0.01"][seed // 2 % 2]
    return f'uplift = "{["hourly", "daily"][seed % 2]}"\n{cap}'


def with_final(tables, final_mwh):
    return {**tables, "storage": [{**tables["storage"][0], "final_mwh": final_mwh}]}


def standing_final(tables, result):
    lowered_mwh = result.storage_schedules["lowered_final_mwh"][0]
    return tables["storage"][0]["final_mwh"] if lowered_mwh is None else lowered_mwh


def least_cost_of(tables, result):
    return least_cost_and_shed(with_final(tables, standing_final(tables, result)))[0]


@seeds(6, 100)
def test_bcm_matches_an_independent_model(seed):
    size, pricing = {"meshed": seed % 5 > 0}, ["candidate", "dual"][seed % 2]
    result = clear(real_market(seed, **size), mechanism="bcm", pricing=pricing, gap=0)
    expected = least_cost_of(real_tables(seed, **size), result)
    assert float(result.summary.total_cost) == pytest.approx(expected, abs=0.011)


@seeds(4, 60)
def test_a_contingency_that_cuts_off_only_empty_buses_is_enforced(seed):
    tables, pricing = with_empty_buses(real_tables(seed)), ["candidate", "dual"][seed % 2]
    result = clear(files_of(tables), mechanism="bcm", pricing=pricing, gap=0)
    assert "stub" not in result.skipped_contingencies["contingency"]
    assert float(result.summary.total_cost) == pytest.approx(
        least_cost_of(tables, result), abs=0.011
    )


@seeds(4, 150)
def test_final_mwh_gives_way_as_far_as_that_lessens_shed_load_and_no_further(seed):
    tables = made_scarce(real_tables(seed, meshed=seed % 3 != 2), seed)
    result = clear(files_of(tables), mechanism="bcm", pricing="dual", gap=0)
    own_mwh, lowered_mwh = tables["storage"][0]["final_mwh"], standing_final(tables, result)
    shed_mwh = result.shortages.filter(kind="shed")["mw"].sum()

    def shed_at(final_mwh):
        return least_cost_and_shed(with_final(tables, min(final_mwh, own_mwh)))[1]

    assert float(result.summary.total_cost) == pytest.approx(
        least_cost_of(tables, result), abs=0.011
    )
    assert min(shed_at(own_mwh * step / 4) for step in range(5)) > shed_mwh - 0.002
    assert lowered_mwh == own_mwh or shed_at(lowered_mwh + 0.1) > shed_mwh + 0.002


@RULES
@seeds(2, 200)
def test_no_bound_is_above_a_result_that_any_method_finds(pricing, seed):
    files = real_market(seed, rules_of(seed), meshed=seed % 3 > 0, **SMALL)
    options = {"pricing": pricing, "gap": 0, "max_cost_rise": 0.01 if seed // 2 % 2 else None}
    solved = [
        solve_day(inputs_of(files), papers_options(method=method, **options))
        for method in ("search", "exact")
    ]
    costs = [float(audited(s.inputs, settle_day(s)).summary.consumer_cost) for s in solved]
    assert all(s.choice.bound is None or s.choice.bound <= min(costs) + 0.5 for s in solved)


@seeds(6, 400)
def test_the_one_price_bound_is_never_above_the_optimum(seed):
    rules = rules_of(seed % 2)
    # Shortage prices let every seed clear, and a market that has no shortage gets a bound.
    files = real_market(seed, rules, meshed=False, **SMALL)
    if seed % 3 == 0:
        files = random_market(seed, 4, 1)
        files["market.toml"] += (
            "load_shed_price = 900\nsurplus_price = 900\nreserve_shortage_price = 900"
        )
    solved = solve_day(inputs_of(files), papers_options(method="exact", gap=0))
    bound = one_price_bound(solved.model.day, solved.choice.baseline.outcome, Budget())
    if solved.choice.baseline.outcome.shortage_mw.any():
        assert bound is None
    else:
        assert bound <= solved.choice.outcome.consumer_cost + 1e-4


@needs_shared
@RULES
@seeds(1, 40)
def test_the_referee_agrees(tmp_path, pricing, seed):
    tables = real_tables(seed, **SMALL)
    tables = with_empty_buses(tables) if seed % 3 == 0 else tables
    tables = made_scarce(tables, seed) if seed % 5 % 2 == 0 else tables
    folder = write(tmp_path, files_of(tables, rules_of(seed + 1)))
    for mechanism in ("bcm", "pcm"):
        succeed("clear", folder, "--mechanism", mechanism, "--pricing", pricing)
        command = [SHARED / "tools" / "referee.py", folder, folder / "market.duckdb"]
        verdict = subprocess.run([sys.executable, *command], capture_output=True, text=True)
        assert verdict.returncode == 0, verdict.stdout + verdict.stderr


@RULES
def test_a_larger_cap_never_pays_more(pricing):
    caps = [0, 0.01, 0.05, 0.5]
    results = clear_caps(
        inputs_of(random_market(3, 4, 2, 2)), papers_options(pricing=pricing), caps
    )
    summaries = [result.summary for result in results]
    payments = [summary.payment for summary in summaries]
    assert payments == sorted(payments, reverse=True) and payments[0] > payments[-1]
    for cap, summary in zip(caps, summaries):
        assert float(summary.total_cost) <= (1 + cap) * float(summary.baseline_total_cost)
