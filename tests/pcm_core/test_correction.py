"""A correction's dispatch and prices, against the run that it corrects and an independent model."""

import random
from collections import defaultdict
from dataclasses import replace
from decimal import Decimal

import polars as pl
import pytest

from pcm_core.audit import audit
from pcm_core.clearing import correct_day
from pcm_core.correction import Final
from pcm_core.rerun import Current
from pcm_schemas.errors import Infeasible
from tests.real_market import Milp, balance, files_of, made_scarce, real_tables, resource
from tests.support import bids, clear, column, daily, inputs_of, load, market, seeds

RULES = [(m, p) for p in ("candidate", "dual", "fast_start") for m in ("pcm", "bcm")]


def corrected(files, cleared, changed, needs=None):
    final = Final(Current(1, inputs_of(files), cleared), cleared, needs)
    return correct_day(inputs_of(files | changed), final)


def seeded(seed, **size):
    """A market with every feature, and its options. Each six seeds take each of `RULES`."""
    tables, draw = real_tables(seed, **size), random.Random(seed)
    tables = made_scarce(tables, seed) if draw.random() < 0.3 else tables
    for unit in tables["units"]:
        unit["fast_start"] = draw.random() < 0.5
    mechanism, pricing = RULES[seed % 6]
    options = {
        "mechanism": mechanism,
        "pricing": pricing,
        "max_cost_rise": draw.choice([None, 0.01]),
    }
    return tables, f'uplift = "{draw.choice(["daily", "hourly"])}"', options


def is_on(result):
    return column(result.schedules, "is_on")


@seeds(1, 24)
def test_a_change_that_bears_on_nothing_moves_no_price_and_no_money(seed):
    tables, settings, options = seeded(seed, ramps=True, units=3)
    tables["units"].append({"unit": "idle", "bus": "1", "p_max_mw": 1})
    files = files_of(tables, settings)
    cleared = clear(files, **options)
    tables["bids"].append({"unit": "idle", "product": "energy", "mw": 0})
    result = corrected(files, cleared, files_of(tables, settings))
    assert result.prices["lmp"].to_list() == pytest.approx(
        cleared.prices["lmp"].to_list(), abs=1e-4
    )
    assert abs(result.summary.payment - cleared.summary.payment) <= Decimal("0.02")
    assert (result.summary.bound, result.summary.status) == (None, "feasible")


def least_cost_with(tables, on):
    m, injected, awards = Milp(), defaultdict(list), []
    for row in (*tables["units"], *tables["storage"]):
        first = len(m.columns)
        resource(
            m, row, [b for b in tables["bids"] if b["unit"] == row["unit"]], 3, injected, awards
        )
        binaries = [n for n in range(first, len(m.columns)) if m.columns[n][3]]
        for n, state in zip(binaries, on.get(row["unit"], [])):
            m.keep(state, [(n, 1)], state)
    balance(m, defaultdict(list, tables), 3, injected, awards)
    return m.least().fun


@seeds(1, 24)
def test_other_load_is_met_at_the_least_cost_of_the_kept_commitment(seed):
    seed += 1
    tables, settings, options = seeded(seed)
    files, draw = files_of(tables, settings), random.Random(seed)
    cleared = clear(files, **options)
    for row in draw.sample(tables["load"], 5):
        row["mw"] = draw.randint(0, 2 * row["mw"])
    result = corrected(files, cleared, files_of(tables, settings))
    assert is_on(result) == is_on(cleared)

    if (lowered := result.storage_schedules["lowered_final_mwh"][0]) is not None:
        tables["storage"][0]["final_mwh"] = lowered - 1e-6
    least, cost = least_cost_with(tables, is_on(cleared)), float(result.summary.total_cost)
    if (options["mechanism"], options["pricing"]) == ("pcm", "candidate"):
        assert cost >= least - 0.02
    else:
        assert cost == pytest.approx(least, abs=0.02)


def test_pcm_under_candidate_keeps_its_prices_in_the_hours_that_did_not_change():
    """Least cost runs `slow` at $40 in hour 1, so that it can ramp to save $70 a MW in hour 2."""
    files = market(
        [50, 180, 50],
        units="unit,bus,p_max_mw,ramp_up_mw,initial_hours\nbase,1,50,,9\nslow,1,100,40,9\npeak,1,100,,9\n",
        bids=bids(
            "base,energy,,50,10",
            "slow,energy,,100,20",
            "slow,energy,1,100,40",
            "peak,energy,,100,90",
        ),
    )
    least_cost, cleared = clear(files, mechanism="bcm"), clear(files)
    assert least_cost.prices["lmp"].to_list() == [40, 90, 10]
    assert cleared.prices["lmp"].to_list() == [10, 90, 10]
    result = corrected(files, cleared, {"load.csv": load(50, 180, 55)})
    assert result.prices["lmp"].to_list() == [10, 90, 20]


@pytest.mark.parametrize("pricing", ["dual", "candidate"])
@pytest.mark.parametrize(("taken", "dearer"), ["ab", "ba"])
def test_a_tie_stays_as_it_was_broken_in_the_hours_that_did_not_change(pricing, taken, dearer):
    """Two buses' units tie at $10. Whichever the solver prefers, one case has the other running."""

    def offers(*prices):
        rows = (f"{unit},energy,,60,{price}" for unit, price in zip((taken, dearer), prices))
        return {"bids.csv": bids(*rows)}

    files = market(
        [50, 50],
        buses="bus\n1\n2\n",
        lines="line,from_bus,to_bus,reactance\nL,1,2,0.1\n",
        units="unit,bus,p_max_mw\na,1,60\nb,2,60\n",
    ) | offers(10, 11)
    cleared = clear(files, pricing=pricing)
    result = corrected(files, cleared, offers(10, 10) | {"load.csv": load(50, 45)})
    assert column(result.schedules, "energy_mw") == {taken: [50, 45], dearer: [0, 0]}


@pytest.mark.parametrize("pricing", ["dual", "candidate"])
def test_undoing_a_correction_breaks_ties_as_the_market_did(pricing):
    """Two buses' units tie at $10. The first correction derates whichever ran."""
    files = market(
        buses="bus\n1\n2\n",
        lines="line,from_bus,to_bus,reactance\nL,1,2,0.1\n",
        units="unit,bus,p_max_mw\na,1,60\nb,2,60\n",
        bids=bids("a,energy,,60,10", "b,energy,,60,10"),
    )
    cleared = clear(files, pricing=pricing)
    ran = cleared.schedules.sort("energy_mw")["unit"][-1]
    changed = {"outages.csv": daily("unit,derated_mw", f"{ran},5")}
    first = Current(2, inputs_of(files | changed), corrected(files, cleared, changed))
    undone = correct_day(inputs_of(files), Final(first, cleared))
    assert column(undone.schedules, "energy_mw") == column(cleared.schedules, "energy_mw")


STEAM = market(
    [80, 80, 80, 80, 30, 30],
    papers=False,
    units="unit,bus,p_max_mw,p_min_mw,min_up_h,min_down_h\nsteam,1,90,40,3,2\npeak,1,100,,,\n",
    bids=bids("steam,energy,,90,10", "steam,startup,,,100", "peak,energy,,100,30"),
)


@pytest.fixture(scope="module")
def steam():
    result = clear(STEAM, mechanism="bcm", pricing="dual")
    assert is_on(result)["steam"] == [True] * 4 + [False] * 2
    return result


def with_bids(*rows):
    return {"bids.csv": STEAM["bids.csv"] + bids(*rows).partition("\n")[2]}


@pytest.mark.parametrize(
    ("changed", "hours_on"),
    [
        # An outage overrides the minimum times that the commitment then breaks.
        ({"outages.csv": daily("unit,hour", "steam,2")}, [1, 3, 4]),
        ({"outages.csv": daily("unit,hour", "steam,")}, []),
        # An offer does not, so the unit stays as it must.
        (with_bids("steam,energy,1,0") | {"load.csv": load(*[80] * 6)}, [2, 3, 4]),
        (
            with_bids("steam,energy,1,0", "steam,energy,2,0") | {"load.csv": load(*[80] * 6)},
            [3, 4, 5],
        ),
        # Nor does a derating that would have let it run.
        (
            with_bids("steam,energy,1,0", "steam,energy,2,0")
            | {"load.csv": load(*[80] * 6), "outages.csv": daily("unit,derated_mw", "steam,60")},
            [3, 4, 5],
        ),
        (with_bids("steam,self_schedule,5,40") | {"load.csv": load(*[80] * 6)}, [1, 2, 3, 4, 5]),
    ],
)
def test_a_unit_is_turned_on_or_off_only_where_its_offer_leaves_no_choice(steam, changed, hours_on):
    on = is_on(corrected(STEAM, steam, changed))["steam"]
    assert [hour for hour, state in enumerate(on, 1) if state] == hours_on


@pytest.mark.parametrize(
    ("changed", "said"),
    [
        (
            {"load.csv": load(80, 25, 80, 80, 30, 130)},
            ["Hour 2: 15 MW over", "Hour 6: 30 MW short"],
        ),
        (with_bids("steam,daily_energy,,100"), ["Unit steam", "hours 1-4"]),
    ],
)
def test_a_commitment_with_no_dispatch_is_refused_with_its_hours_and_mw(steam, changed, said):
    with pytest.raises(Infeasible) as refusal:
        corrected(STEAM, steam, changed)
    assert all(words in str(refusal.value) for words in said)


def test_a_condenser_that_idled_still_does():
    files = market(
        settings="reserve_fraction = 0.1",
        units="unit,bus,p_max_mw,p_min_mw,condenser\ncheap,1,60,,\nhydro,1,50,10,true\ncostly,1,99,,\n",
        bids=bids(
            "cheap,energy,,60,10",
            "hydro,energy,,50,20",
            "hydro,reserve,,50,1",
            "costly,energy,,99,30",
        ),
    )
    cleared = clear(files, mechanism="bcm", pricing="dual")
    result = corrected(files, cleared, {"load.csv": load(90)})
    assert column(result.schedules, "energy_mw") == {"cheap": [60], "hydro": [0], "costly": [30]}

    inputs = inputs_of(files | {"load.csv": load(90)})
    afresh = clear(files | {"load.csv": load(90)}, mechanism="bcm", pricing="dual")
    findings = audit(inputs, replace(afresh, kept_schedules=cleared.schedules))
    assert any("hydro, hour 1" in finding and "idle" in finding for finding in findings)


def test_the_audit_finds_another_commitment_and_any_claim_of_proof(steam):
    changed = STEAM | {"load.csv": load(*[80] * 6)}
    afresh = clear(changed, mechanism="bcm", pricing="dual")
    findings = audit(inputs_of(changed), replace(afresh, kept_schedules=steam.schedules))
    assert [f.partition(":")[0] for f in findings[1:]] == [
        "unit steam, hour 5",
        "unit steam, hour 6",
    ]
    assert "bound" in findings[0]


def needs(**limits):
    rows = [{"unit": unit, **own} for unit, own in limits.items()]
    figures = dict.fromkeys(("least_mw", "most_mw", "stored_mwh"), pl.Float64)
    return pl.DataFrame(rows, {"unit": pl.String, **figures})


def test_a_need_that_is_met_anyway_moves_no_price():
    """As a limit that binds, 20 MW of `costly` would let `cheap` set the price."""
    files = market([50, 80], papers=False)
    cleared = clear(files, mechanism="bcm", pricing="dual")
    result = corrected(files, cleared, {"load.csv": load(51, 80)}, needs(costly={"least_mw": 20}))
    assert result.prices["lmp"].to_list() == [10, 30]
    assert not result.handovers.height


def test_stored_energy_that_was_rounded_up_can_still_be_reached():
    """Charging flat out gives 20 / 3 MWh, which was published as 6.666667."""
    storage = "unit,bus,capacity_mwh,discharge_mw,charge_efficiency\nS,1,50,10,0.66666666\n"
    files = market(papers=False, storage=storage)
    files["bids.csv"] += bids("S,energy,,10,1").partition("\n")[2]
    cleared = clear(files, mechanism="bcm", pricing="dual")
    result = corrected(files, cleared, {"load.csv": load(40)}, needs(S={"stored_mwh": 6.666667}))
    assert result.storage_schedules["stored_mwh"][0] == pytest.approx(6.666667, abs=1e-4)


def test_a_relaxed_final_mwh_stays_at_what_the_next_day_started_from():
    """155 MW of load left room to store only 5 of its 10 MWh."""
    storage = "unit,bus,capacity_mwh,discharge_mw,final_mwh\nS,1,50,10,10\n"
    files = market([155], papers=False, storage=storage)
    files["bids.csv"] += bids("S,energy,,10,1").partition("\n")[2]
    cleared, kept = clear(files, mechanism="bcm", pricing="dual"), needs(S={"stored_mwh": 5})

    def ends(mw, needs=None):
        result = corrected(files, cleared, {"load.csv": load(mw)}, needs)
        return result.storage_schedules["stored_mwh", "lowered_final_mwh"].row(0)

    assert (ends(100), ends(158), ends(100, kept)) == ((10, None), (2, 2), (5, 5))
    with pytest.raises(Infeasible, match=r"(?s)3 MW short.*S must end with at least 5 MWh"):
        ends(158, kept)


@seeds(0, 24)
def test_outages_take_units_out_in_just_their_own_hours(seed):
    tables, settings, options = seeded(seed + 2, ramps=True, hours=5, meshed=seed % 3 == 1)
    draw = random.Random(seed)
    for unit in tables["units"]:
        unit |= {"min_up_h": draw.randint(1, 4), "min_down_h": draw.randint(1, 3)}
    files = files_of(tables, settings)
    cleared = clear(files, **options, gap=0.05)
    out = [
        {"unit": unit, "hour": hour, "derated_mw": draw.choice([None, None, 25])}
        for unit in draw.sample(["u0", "u1", "u2", "s"], 2)
        for hour in draw.sample(range(1, 6), 2)
    ]
    tables["outages"] = [*tables.get("outages", []), *out]
    result = corrected(files, cleared, files_of(tables, settings))
    expected = is_on(cleared)
    for row in out:
        if row["unit"] != "s" and not row["derated_mw"]:
            expected[row["unit"]][row["hour"] - 1] = False
    assert is_on(result) == expected
