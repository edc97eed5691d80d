"""The plan, the handover, and the day that is cleared under it."""

from dataclasses import replace
from datetime import timedelta

import polars as pl
import pytest

from pcm_core import look_ahead
from pcm_core.audit import audit
from pcm_core.clearing import USUAL_EFFORT
from pcm_core.rerun import Current
from pcm_schemas.clock import hour_starts
from pcm_schemas.errors import BadInput, Infeasible, OutOfTime, PcmError
from tests.pcm_core.checks import assert_findings, noted, why_no_look_ahead, with_notes
from tests.real_market import real_market
from tests.support import (
    DAY,
    clear,
    column,
    csv,
    inputs_of,
    joined,
    line_with,
    market,
    read,
    seeds,
)
from tests.two_days import (
    BASE,
    BASE_UNITS,
    CLOCKS,
    NEXT,
    STORAGE,
    RandomDays,
    in_turn,
    morning_peak,
    two_days,
    windy_night,
)

BCM = {"mechanism": "bcm", "pricing": "dual"}


def handed(result):
    """{unit: (is_on, hours_owed)}, or {storage unit: MWh}"""
    rows = result.handovers["unit", "is_on", "hours_owed", "stored_mwh"].rows()
    return {unit: mwh if on is None else (on, owed) for unit, on, owed, mwh in rows}


def rerun(before, after, **options):
    first = clear(before, **options)
    return first, clear(after, Current(1, inputs_of(before), first), **options)


@seeds(2, 60)
def test_two_days_in_turn_cost_what_one_model_of_both_does(seed):
    days = RandomDays(seed)
    as_if_large = replace(USUAL_EFFORT, proven_plan_binaries=0)
    effort = as_if_large if seed % 3 else USUAL_EFFORT
    today, tomorrow = in_turn(days.files(), effort, gap=0, **BCM)
    assert today.handovers.height == 6
    cost = today.summary.bid_cost + tomorrow.summary.bid_cost
    assert float(cost) == pytest.approx(days.least_cost(), abs=0.02)


@pytest.mark.parametrize(("ahead", "costs"), [(0, [15_400, 25_700]), (8, [16_400, 16_800])])
def test_a_unit_stays_on_through_a_windy_night(ahead, costs):
    assert [own.summary.bid_cost for own in in_turn(windy_night(ahead=ahead), **BCM)] == costs


@pytest.mark.parametrize("pricing", ["candidate", "dual", "fast_start"])
@pytest.mark.parametrize("method", ["search", "exact"])
def test_pcm_hands_over_as_its_baseline_does_and_the_cap_counts_from_that(pricing, method):
    """Alone, both mechanisms would stop `base`, for $1,000 less cost."""
    units = BASE_UNITS.replace("hours\n", "hours,fast_start\n").replace("9\n", "9,\n")
    files = windy_night(units=units.replace(",,,\n", ",,,,true\n") + "wind,1,60,,,,\n")
    result = clear(files, pricing=pricing, method=method, max_cost_rise=0.01)
    assert column(result.schedules, "is_on")["base"][-1]
    assert result.summary.baseline_bid_cost == 16_400
    assert result.handovers.equals(result.baseline.handovers)


def test_the_surrogate_method_keeps_the_handover_too():
    effort = replace(USUAL_EFFORT, surrogate_iterations=(3, 3))
    result = clear(windy_night(), effort=effort, method="surrogate")
    assert column(result.schedules, "is_on")["base"][-1] and result.surrogate_iterations.height


def test_a_unit_stops_early_to_be_back_in_time():
    """Load falls below its minimum in hour 24. To be back for hour 2, it must stop in hour 20."""
    result = clear(windy_night(today_mw=[50] * 23 + [10], next_mw=[10] + [190] * 23), **BCM)
    assert handed(result)["base"] == (False, 1)
    assert column(result.schedules, "is_on")["base"][18:] == [True] + [False] * 5


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("next_offers", [STORAGE, []])
def test_a_clock_change_on_either_side_of_midnight(clock, next_offers):
    """The peak is in the last hour seen. The storage unit offers by the hour, and so repeats."""
    today, later = (len(hour_starts(clock[0] + timedelta(n), clock[1])) for n in (0, 1))
    seen = min(later, 24)
    offers = *STORAGE[:2], *(f"S,energy,{hour},15,1" for hour in {min(today, seen), today})
    next_mw = [60] * (seen - 1) + [75] + [60] * (later - seen)
    files = morning_peak(
        offers,
        clock=clock,
        ahead=24,
        today_mw=[40] * today,
        next_mw=next_mw,
        next_offers=next_offers,
    )
    result = clear(files, **BCM)
    assert handed(result)["S"] == 15
    assert [figures["hours"] for _, figures in noted(result, "planned")] == [seen]


@pytest.mark.parametrize(
    ("changes", "stored_mwh"),
    [
        ({}, 15),
        ({"next_offers": []}, 15),
        ({"next_offers": ["S,energy,,0"]}, 0),  # a withdrawal is an offer
        ({"next_offers": ["costly,energy,,100,5"]}, 0),
        ({"next_offers": [*STORAGE, "S,daily_energy,,4"]}, 4),
        ({"offers": [*STORAGE, "S,daily_energy,,6"], "next_offers": STORAGE}, 15),
        ({"offers": [*STORAGE, "S,daily_energy,,6"], "next_offers": []}, 6),
        ({"next_mw": [60] * 8 + [75] * 16}, 0),  # beyond the plan
        ({"next_mw": [60] * 24, "storage": "15,15,0,7"}, 7),
        (
            {
                "next_mw": [40] * 24,
                "storage": "15,15,9,9",
                "offers": [*STORAGE[:2], "S,energy,,15,0"],
            },
            9,
        ),
        (
            {
                "next_mw": [60] * 24,
                "demand_bids": f"trade_date,bus,mw,price,hour\n{DAY},1,3,99,2\n",
            },
            3,
        ),
    ],
)
def test_what_a_storage_unit_hands_over(changes, stored_mwh):
    result = clear(morning_peak(**changes), **BCM)
    assert (
        handed(result)["S"] == stored_mwh == column(result.storage_schedules, "stored_mwh")["S"][-1]
    )


def test_final_mwh_applies_at_the_plans_end():
    result = clear(
        morning_peak(storage="15,15,15,15", today_mw=[75] * 24, next_mw=[40] * 24), **BCM
    )
    assert handed(result)["S"] == 0 and not noted(result, "final_mwh_relaxed")


@pytest.mark.parametrize(("final_mwh", "make_whole"), [(0, 100), (15, 0)])
def test_only_a_storage_units_own_final_mwh_costs_it_its_make_whole(final_mwh, make_whole):
    """It sells 4 MWh at 10 on an offer of 25, and buys them back at 10: a loss of 100."""
    offers = "cheap,energy,,60,10", "S,energy,,15,25"
    files = morning_peak(
        offers,
        f"15,15,10,{final_mwh}",
        today_mw=[64] + [40] * 23,
        more="make_whole = true",
    )
    result = clear(files, mechanism="bcm")
    assert handed(result)["S"] == 15
    assert (
        result.settlements.filter(charge="make_whole", resource="S")["amount"].sum() == make_whole
    )


def fleet(**fields):
    cells, blanks = ",".join(map(str, fields.values())), "," * len(fields)
    return f"unit,bus,p_max_mw,{','.join(fields)}\nbase,1,100,{cells}\npeak,1,100{blanks}\n"


@pytest.mark.parametrize(
    ("fields", "next_offers"),
    [
        ({"min_up_h": 40, "shutdown_mw": 50}, ["base,energy,,0"]),
        ({"must_run": True, "ramp_down_mw": 1}, ["base,energy,,55,10"]),
        ({"min_up_h": 40}, ["base,energy,,100,10", "base,energy,1,0"]),
    ],
)
def test_a_unit_that_cannot_follow_the_next_date_stops_no_plan(fields, next_offers):
    units = fleet(p_min_mw=50, initial_hours=1, initial_mw=100, **fields)
    result = clear(two_days(BASE, [100] * 24, [100] * 24, next_offers, units=units), **BCM)
    assert handed(result)["base"][0] and result.summary.bid_cost == 24_000


def test_a_unit_that_is_out_today_counts_its_down_time_from_hour_1():
    units = fleet(p_min_mw=50, initial_hours=1, min_up_h=5, min_down_h=25)
    offers = "peak,energy,,100,40", "S,energy,,15,1"
    storage = "unit,bus,capacity_mwh,discharge_mw\nS,1,99,15\n"
    files = two_days(offers, [50] * 24, [110] * 24, BASE, units=units, storage=storage)
    assert handed(clear(files, **BCM)) == {"base": (False, 1), "peak": (True, 0), "S": 10}


@seeds(2, 60)
def test_a_market_with_every_feature_hands_over(seed):
    files = real_market(seed, "look_ahead_hours = 5", units=2, hours=24, ramps=True)
    for name in ("load.csv", "reserve.csv", "outages.csv"):
        files[name] = joined(files[name], files[name].replace(str(DAY), str(NEXT)))
    result = clear(files, mechanism="bcm", pricing=("dual", "candidate")[seed % 2], gap=0.01)
    assert result.handovers.height == 3 or "shed more" in why_no_look_ahead(result)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"next_mw": []}, (NEXT, "no load")),
        (
            {"next_mw": [], "demand_bids": f"trade_date,bus,mw,price\n{NEXT},1,3,99\n"},
            (NEXT, "no load"),
        ),
        ({"next_mw": [70, 250] + [70] * 22}, ("no feasible", f"Hour 2 of {NEXT}", "50 MW short")),
        (
            {"clock": CLOCKS[4], "more": "hours = 24"},
            ("hours", "before midnight"),
        ),
    ],
)
def test_with_no_plan_the_day_clears_alone_and_says_so(changes, cause):
    result = clear(windy_night(**changes), **BCM)
    assert (result.summary.bid_cost, result.handovers.height) == (15_400, 0)
    line_with(why_no_look_ahead(result), *cause)


def test_a_plan_has_only_a_share_of_the_time(monkeypatch):
    monkeypatch.setattr(look_ahead, "_PLAN_SHARE", 0)
    result = clear(windy_night(), **BCM)
    assert result.summary.bid_cost == 15_400 and result.summary.hit_time_limit
    assert "out of time" in why_no_look_ahead(result)


@pytest.mark.parametrize("error", [OutOfTime(), PcmError("The solver stopped.")])
def test_with_little_time_the_day_has_a_schedule_before_it_plans(monkeypatch, error):
    def take_all_the_time(inputs, today, model, budget):
        budget.abandoned.set()
        raise error

    monkeypatch.setattr(look_ahead, "make_plan", take_all_the_time)
    result = clear(windy_night(), effort=replace(USUAL_EFFORT, ample_builds=1e9), **BCM)
    assert result.summary.bid_cost == 15_400


def test_no_load_is_shed_today_for_tomorrows_sake():
    """`base` cannot run in the next date's first hours, so the plan would not start it."""
    units = fleet(p_min_mw=50, min_up_h=4)
    files = two_days(BASE, [10] * 23 + [120], [10] * 24, units=units, more="load_shed_price = 900")
    result = clear(files, **BCM)
    assert not result.shortages.height and "shed more" in why_no_look_ahead(result)


def test_handed_over_energy_is_relaxed_to_serve_todays_load():
    offers = "cheap,energy,,60,10", "S,energy,,15,1"
    next_offers = "cheap,energy,,60,10", "S,energy,,15,0"
    files = morning_peak(
        offers,
        "15,15,15,0",
        today_mw=[60] * 23 + [64],
        next_offers=next_offers,
        more="load_shed_price = 900",
    )
    result = clear(files, **BCM)
    assert not result.shortages.height
    assert noted(result, "final_mwh_relaxed") == [("S", {"from_mwh": 15, "to_mwh": 11})]


def test_an_infeasible_day_is_explained_by_its_own_hours():
    with pytest.raises(Infeasible, match="Hour 3: 100 MW short"):
        clear(windy_night(today_mw=[70, 70, 300] + [70] * 21), **BCM)


@pytest.mark.parametrize("mechanism", ["bcm", "pcm"])
def test_a_rerun_keeps_its_handover_whatever_the_next_date_now_holds(mechanism):
    after = morning_peak(today_mw=[41] * 24, next_mw=[40] * 24)
    first, second = rerun(morning_peak(), after, mechanism=mechanism, pricing="dual")
    assert handed(second)["S"] == 15
    assert noted(second, "handover_kept") == [(None, {"run_id": 1})]
    assert second.summary.next_date_hash == first.summary.next_date_hash
    assert handed(clear(after, **BCM))["S"] == 0


@pytest.mark.parametrize(
    ("before", "after", "unit", "handover"),
    [
        (windy_night(), windy_night("base,energy,24,0"), "base", (False, 0)),
        (windy_night(), windy_night(today_mw=[70] * 23 + [9]), "base", (False, 4)),
        (morning_peak(), morning_peak([*STORAGE[:2], "S,energy,,0"], next_offers=STORAGE), "S", 0),
        (morning_peak(), morning_peak(storage="12,15,0,0"), "S", 12),
        (
            morning_peak(next_mw=[60] * 8 + [75] * 16),
            morning_peak(next_mw=[60] * 8 + [75] * 16, ahead=9),
            "S",
            15,
        ),
        (morning_peak(next_mw=[]), morning_peak(today_mw=[41] * 24), "S", 15),
    ],
)
def test_a_rerun_plans_afresh_if_the_handover_no_longer_fits(before, after, unit, handover):
    second = rerun(before, after, **BCM)[1]
    assert handed(second)[unit] == handover and noted(second, "planned")


def test_a_rerun_takes_no_shortage_to_keep_its_handover():
    def priced(last_mw):
        return windy_night(today_mw=[70] * 23 + [last_mw], more="surplus_price = 900")

    second = rerun(priced(60), priced(9), **BCM)[1]
    assert not second.shortages.height
    assert noted(second, "handover_replaced") == [(None, {"run_id": 1})]


def forged(name, **values):
    return lambda rows: rows.with_columns(
        pl.when(pl.col("unit") == name).then(pl.lit(v, rows.schema[n])).otherwise(n).alias(n)
        for n, v in values.items()
    )


@pytest.mark.parametrize(
    ("forge", "finding"),
    [
        (forged("base", is_on=True), "unit base, hour 24: is not on or off"),
        (forged("base", hours_owed=0), "unit base, hour 24: owes more hours"),
        (forged("S", stored_mwh=15), "unit S, hour 24: ends below final_mwh"),
        (forged("S", stored_mwh=-1), "not within its capacity"),
        (forged("S", stored_mwh=None), "exactly one whole row"),
        (forged("peak", unit="base"), "exactly one whole row"),
        (forged("peak", trade_date=NEXT), "exactly one whole row"),
        (lambda rows: rows.clear(), "no handover"),
    ],
)
def test_the_audit_finds_a_forged_handover(forge, finding):
    storage = csv("unit,bus,capacity_mwh,discharge_mw", ("S", 1, 15, 15))
    files = windy_night(
        "S,energy,,15,50", today_mw=[50] * 23 + [10], next_mw=[10] + [190] * 23, storage=storage
    )
    result = clear(files, **BCM)
    findings = audit(inputs_of(files), replace(result, handovers=forge(result.handovers)))
    assert finding in "\n".join(findings)


def test_the_audit_needs_a_note_of_why_there_is_no_handover():
    result = clear(files := windy_night(next_mw=[]), **BCM)
    assert audit(inputs_of(files), result) == []
    assert_findings(audit(inputs_of(files), with_notes(result, kind="planned")), ("no handover",))


def test_the_audit_holds_pcm_to_its_baselines_handover():
    result = clear(files := windy_night())
    looser = forged("base", hours_owed=1)(result.handovers)
    findings = audit(inputs_of(files), replace(result, handovers=looser))
    assert_findings(findings, ("handover", "baseline"))


def test_the_input_hash_has_the_setting_and_not_the_next_date():
    def hashed(**changes):
        return inputs_of(windy_night(**changes)).input_hash

    assert hashed() == hashed(next_mw=[1] * 24) != hashed(ahead=9)
    assert (
        inputs_of(market(settings="look_ahead_hours = 0")).input_hash
        == inputs_of(market()).input_hash
    )


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("look_ahead_hours = 25", "24"),
        ("look_ahead_hours = -1", "0"),
        ("look_ahead_hours = 1.5", "integer"),
        ("look_ahead_hours = 4", "needs whole days, but hours is 1"),
    ],
)
def test_a_bad_setting_is_refused(settings, cause):
    with pytest.raises(BadInput, match=f"market.toml row 3, look_ahead_hours: .*{cause}"):
        read(market(settings=settings))
