"""The `fast_start` rule, against worked examples and an independent pricing run."""

from dataclasses import replace
from itertools import product

import polars as pl
import pytest

from pcm_core.audit import audit
from pcm_core.clearing import clear_caps
from pcm_core.rerun import Current
from pcm_core.solver.effort import Effort
from pcm_schemas.errors import BadInput
from pcm_schemas.results import RESULT_TABLES
from tests.pcm_core.checks import assert_findings, noted
from tests.pricing_run import fast_tables, pricing_run_cost
from tests.real_market import files_of, real_market
from tests.support import (
    bids,
    clear,
    column,
    csv,
    inputs_of,
    load,
    market,
    papers_options,
    random_market,
    seeds,
)

FAST = {"mechanism": "bcm", "pricing": "fast_start", "gap": 0}
STEP_MW = 0.01


def with_peaker(hourly_mw, *offers, settings="", energy=("20,50",), **unit):
    """100 MW at $20, and a fast unit of 20 MW that is block-loaded unless it is told otherwise."""
    peaker = {"p_max_mw": 60, "p_min_mw": 20, "fast_start": True, **unit}
    blanks = [None] * (len(peaker) - 1)
    units = csv(
        f"unit,bus,{','.join(peaker)}", ("base", 1, 100, *blanks), ("ct", 1, *peaker.values())
    )
    own = [*(f"energy,,{block}" for block in energy), *offers]
    offered = bids("base,energy,,100,20", *(f"ct,{offer}" for offer in own))
    return market(hourly_mw, settings, units=units, bids=offered)


def lmps(files, **options):
    return clear(files, **FAST | options).prices["lmp"].to_list()


def test_a_unit_at_its_minimum_output_sets_the_price_and_the_real_dispatch_is_settled():
    files = with_peaker([110], "no_load,,,200")
    result = clear(files, **FAST)
    assert lmps(files, pricing="dual") == [20]
    assert result.prices["lmp"].to_list() == [60]
    assert column(result.schedules, "energy_mw") == {"base": [90], "ct": [20]}
    assert result.pricing_dispatch["kind", "name", "mw"].rows() == [
        ("energy", "base", 100),
        ("energy", "ct", 10),
    ]
    run = result.summary
    assert (run.payment, run.netted_payment) == (110 * 60 + 200, 110 * 60)
    assert run.lost_opportunity_cost == 10 * (60 - 20)


@pytest.mark.parametrize("mechanism", ["bcm", "pcm"])
def test_no_mw_is_offered_above_the_price_cap(mechanism):
    """Its average cost is 50 + 99,000 / 20 = $5,000. Make-whole covers the rest."""
    files = with_peaker([110], "startup,,,99000", settings='uplift = "daily"')
    result = clear(files, **FAST | {"mechanism": mechanism})
    assert result.prices["lmp"].to_list() == [2000]
    assert result.summary.payment == 90 * 2000 + 100_000


@pytest.mark.parametrize(
    ("load_mw", "lmp"),
    [(105, 50), (135, 50), (145, 90)],
    ids=["minimum output", "straight", "own offer"],
)
def test_the_offer_runs_straight_to_the_least_average_cost(load_mw, lmp):
    """The average is 70 at 20 MW, 50 at 40 MW and over 63 at 60 MW."""
    files = with_peaker([load_mw], "no_load,,,800", energy=("40,30", "60,90"))
    assert lmps(files) == [lmp]


@pytest.mark.parametrize(
    ("hourly_mw", "unit", "due"),
    [
        ([110] * 3, {"min_up_h": 2}, [65, 65, 50]),
        ([50, 50, 110], {"min_up_h": 3}, [20, 20, 60]),
        ([110] * 3, {"min_up_h": 3, "initial_hours": 1}, [50, 50, 50]),
        ([110, 10, 110], {"min_up_h": 0}, [80, 20, 80]),
    ],
    ids=["spread", "cut by midnight", "started yesterday", "started twice"],
)
def test_a_start_is_spread_over_the_minimum_up_time(hourly_mw, unit, due):
    assert lmps(with_peaker(hourly_mw, "startup,,,600", **unit)) == due


def test_a_start_costs_its_own_tier():
    tiers = "startup,,,200,1", "startup,,,600,5"
    assert lmps(with_peaker([110, 10, 110], *tiers)) == [80, 20, 60]


def test_a_price_taker_keeps_its_minimum_output_in_that_hour_alone():
    assert lmps(with_peaker([110, 110], "self_schedule,1,20")) == [20, 50]
    assert lmps(with_peaker([110, 110], must_run=True)) == [20, 20]


def test_a_fast_unit_has_no_ramp_limit_in_the_pricing_run():
    """Really it must make 40 MW in hour 1, to reach 50 MW in hour 2."""
    files = with_peaker([90, 150], energy=("60,50",), ramp_up_mw=10, initial_hours=5)
    assert lmps(files, pricing="dual") == [20, 80]
    assert lmps(files) == [20, 50]


def test_a_condenser_that_idles_may_set_the_price():
    """It is on for its reserve. To generate would cost more than the costlier block of `base`."""
    offers = "base,energy,,100,20", "base,energy,,200,55", "ct,energy,,30,50", "ct,reserve,,5,0"
    units = "unit,bus,p_max_mw,p_min_mw,condenser,fast_start\nbase,1,200,,,\nct,1,30,20,true,true\n"
    reserve = load(5).replace("bus,", "").replace(",1,5", ",5")
    files = market([102], units=units, bids=bids(*offers), reserve=reserve)
    result = clear(files, **FAST)
    assert column(result.schedules, "energy_mw")["ct"] == [0]
    assert result.prices["lmp"].to_list() == [50]


def test_a_line_has_the_pricing_runs_shadow_price_and_its_real_flow():
    files = with_peaker([110])
    files |= {
        "buses.csv": "bus\n1\n2\n",
        "lines.csv": "line,from_bus,to_bus,reactance,limit_mw\ntie,1,2,0.1,95\n",
        "units.csv": files["units.csv"].replace("ct,1", "ct,2"),
        "load.csv": load(110, bus="2"),
    }
    result = clear(files, **FAST)
    assert result.prices["lmp"].to_list() == [20, 50]
    assert result.binding_limits["flow_mw", "limit_mw", "shadow_price"].rows() == [(90, 95, 30)]
    assert result.summary.congestion_rent == 90 * 30


@seeds(4, 200)
def test_every_lmp_lies_between_the_slopes_of_an_independent_pricing_run(seed):
    tables, mechanism = fast_tables(seed, meshed=seed % 8 < 7), ["bcm", "pcm"][seed % 4 == 3]
    settings = f'uplift = "{["hourly", "daily"][seed % 2]}"'
    result = clear(files_of(tables, settings), **FAST | {"mechanism": mechanism, "gap": 0.001})
    if (lowered_mwh := result.storage_schedules["lowered_final_mwh"][0]) is not None:
        tables["storage"][0]["final_mwh"] = lowered_mwh
    on = column(result.schedules, "is_on")
    cost = pricing_run_cost(tables, on)
    for hour, bus, lmp in result.prices["hour", "bus", "lmp"].rows():
        less, more = (pricing_run_cost(tables, on, (bus, hour, mw)) for mw in (-STEP_MW, STEP_MW))
        assert (cost - less) / STEP_MW - 0.01 <= lmp <= (more - cost) / STEP_MW + 0.01


@seeds(3, 300)
def test_ramps_tiers_and_condensers_pass_the_audit_and_leave_the_dispatch_as_duals(seed):
    files = random_market(seed, hours=4)
    header, *rows = files["units.csv"].splitlines()
    marked = [f"{row},{(n + seed) % 3 > 0}" for n, row in enumerate(rows)]
    files["units.csv"] = "\n".join([f"{header},fast_start", *marked])
    files["market.toml"] += "surplus_price = 500"
    fast, dual = (clear(files, **FAST | {"pricing": rule}) for rule in ("fast_start", "dual"))
    assert fast.schedules.equals(dual.schedules)


@pytest.mark.parametrize("mechanism", ["bcm", "pcm"])
@seeds(1, 30)
def test_with_no_fast_unit_the_result_is_duals(seed, mechanism):
    files = real_market(seed, units=3, hours=2 + seed % 2, ramps=True)
    fast, dual = (
        clear(files, mechanism=mechanism, pricing=rule) for rule in ("fast_start", "dual")
    )
    for table in (name for name in RESULT_TABLES if name != "notes"):
        assert getattr(fast, table).equals(getattr(dual, table)), table
    aside = {"pricing", "solve_seconds", "note"}
    assert fast.summary.model_dump(exclude=aside) == dual.summary.model_dump(exclude=aside)
    assert sorted(fast.notes["kind"]) == sorted([*dual.notes["kind"], "no_fast_start_unit"])


@seeds(2, 60)
def test_a_price_that_is_moved_fails_the_audit(seed):
    """All buses move together, so that only the pricing run can show it."""
    files = files_of(fast_tables(seed))
    inputs, result = inputs_of(files), clear(files, **FAST)
    for hour, change in product((1, 2, 3), (-0.5, 0.5)):
        moved = pl.col("lmp", "energy") + change * (pl.col("hour") == hour)
        found = audit(inputs, replace(result, prices=result.prices.with_columns(moved)))
        assert any(finding.startswith("in the pricing run") for finding in found)


def test_dual_prices_settled_in_full_do_not_pass_for_fast_start_ones():
    files = with_peaker([110])
    inputs, fast, dual = (
        inputs_of(files),
        clear(files, **FAST),
        clear(files, mechanism="bcm", pricing="dual"),
    )
    as_fast = replace(dual, summary=dual.summary.model_copy(update={"pricing": "fast_start"}))
    for pricing_dispatch in (dual.pricing_dispatch, fast.pricing_dispatch):
        (finding,) = audit(inputs, replace(as_fast, pricing_dispatch=pricing_dispatch))
        assert finding.startswith("in the pricing run") and "not duals" in finding
    assert_findings(
        audit(inputs, replace(dual, pricing_dispatch=fast.pricing_dispatch)),
        ("pricing_dispatch", "no pricing run"),
    )


@pytest.mark.parametrize(
    ("rows", "finding"),
    [
        ([("energy", "base", 100.0)], "hour 1: energy does not equal load"),
        ([("energy", "base", 110.0), ("energy", "ct", 0.0)], "energy is outside its offer"),
        ([("energy", "ct", 10.0), ("shed", "1", 10.0)], "more shed"),
        ([("reserve", "base", 5.0)], "is outside its own limits"),
        ([("energy", "nobody", 5.0)], "does not have exactly one row"),
        ([("steam", "base", 5.0)], "the unknown kind steam"),
    ],
)
def test_a_pricing_run_that_is_not_feasible_fails_the_audit(rows, finding):
    files = with_peaker([110])
    result = clear(files, **FAST)
    forged = (
        result.pricing_dispatch.head(1)
        .drop("kind", "name", "mw")
        .join(pl.DataFrame(rows, ["kind", "name", "mw"], orient="row"), how="cross")
    )
    found = audit(inputs_of(files), replace(result, pricing_dispatch=forged))
    assert any(finding in own for own in found), found


def test_the_surrogate_method_refuses_it():
    with pytest.raises(BadInput, match=r'surrogate needs .* pricing = "candidate"'):
        clear(with_peaker([110]), pricing="fast_start", method="surrogate")


def with_two_steam_units(hourly_mw=65):
    """Under `dual` either takes the price from 30 to 10: `ct` for $50, and `slow` for $80."""
    units = "unit,bus,p_max_mw,p_min_mw,fast_start\ncheap,1,60,,\ncostly,1,100,,\n"
    units += "ct,1,10,10,true\nslow,1,10,10,\n"
    offers = (
        "cheap,energy,,60,10",
        "costly,energy,,100,30",
        "ct,energy,,10,25",
        "slow,energy,,10,28",
    )
    return market([hourly_mw], 'uplift = "daily"', units=units, bids=bids(*offers))


def test_pcm_turns_to_a_unit_that_sets_no_price_if_the_cap_allows():
    options = papers_options(pricing="fast_start")
    runs = [r.summary for r in clear_caps(inputs_of(with_two_steam_units()), options, [0.07, 0.11])]
    assert [(run.payment, run.cost_rise) for run in runs] == [(65 * 25, 50), (650 + 180, 80)]
    assert {run.status for run in runs} == {"optimal"}
    assert clear(with_two_steam_units(), pricing="dual").summary.payment == 650 + 150


def test_a_rerun_prices_the_kept_commitment_by_the_units_as_they_now_are():
    files = with_peaker([110])
    earlier = Current(7, inputs_of(files), clear(files, pricing="fast_start"))
    costlier = with_peaker([110], "no_load,,,200")
    slow = with_peaker([110], fast_start=False)
    for changed, lmp in ((costlier, 60), (slow, 20)):
        result = clear(changed, current=earlier, pricing="fast_start")
        assert (result.summary.started_from_run_id, *result.prices["lmp"]) == (7, lmp)


def test_the_worked_example_in_the_rules():
    units = "unit,bus,p_max_mw,p_min_mw,fast_start\ncheap,1,60,,\ncostly,1,100,20,true\n"
    offers = bids("cheap,energy,,60,10", "costly,energy,,100,30", "costly,no_load,,,200")
    files = market([70], units=units, bids=offers)
    assert (lmps(files, pricing="dual"), lmps(files)) == ([10], [32])


def test_a_rerun_searches_again_if_an_untaken_block_raises_the_price():
    """`ct` gives 10 MW. Its top block sets its least average cost: 60.80, and then 100."""
    header = "unit,bus,p_max_mw,p_min_mw,fast_start,must_run"
    units = f"{header}\nbase,1,100,,,true\nct,1,60,5,true,\nsteam,1,60,5,,\n"
    offers = "base,energy,,100,20", "steam,energy,,60,80", "steam,no_load,,,400"
    offers += "ct,no_load,,,600", "ct,energy,,12,50"
    before, now = (
        market([110], units=units, bids=bids(*offers, f"ct,energy,,60,{top}")) for top in (51, 500)
    )
    unproven = {"pricing": "fast_start", "effort": Effort(search_binaries=-1, stalled_rounds=2)}
    first = clear(before, **unproven)
    result = clear(now, current=Current(7, inputs_of(before), first), **unproven)
    assert [*first.prices["lmp"], *result.prices["lmp"]] == [60.8, 80]


def test_exact_says_when_a_tie_leaves_no_proof():
    units = "unit,bus,p_max_mw,p_min_mw,fast_start,must_run\n"
    units += "a,1,50,,,true\nb,1,50,,,\nct,1,20,20,true,\n"
    offers = bids("a,energy,,50,20", "b,energy,,50,20", "ct,energy,,20,50")
    result = clear(market([110], units=units, bids=offers), pricing="fast_start", method="exact")
    assert result.summary.bound is None and noted(result, "no_proof")
