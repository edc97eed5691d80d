"""The audit must catch each kind of corrupted result."""

from dataclasses import replace
from decimal import Decimal
from functools import cache

import polars as pl
import pytest

from pcm_core.audit import audit
from pcm_core.clearing import clear_day
from tests.real_market import real_market
from tests.support import DATA, bids, inputs_of, load, market, papers_options


@cache
def sound(pricing="candidate", name="example-2"):
    inputs = inputs_of(DATA / name)
    return inputs, clear_day(inputs, papers_options(pricing=pricing))


def changed(result, table, **columns):
    frame = getattr(result, table)
    new = [pl.Series(name, values).cast(frame.schema[name]) for name, values in columns.items()]
    return replace(result, **{table: frame.with_columns(new)})


def findings(inputs, result):
    return "\n".join(audit(inputs, result))


@pytest.mark.parametrize("pricing", ["candidate", "dual"])
@pytest.mark.parametrize(
    ("table", "columns", "word"),
    [
        ("schedules", {"energy_mw": [89, 10]}, "load"),
        ("schedules", {"energy_mw": [91, 9]}, "flows do not add up"),
        ("schedules", {"energy_mw": [89, 11]}, "capacity"),
        ("schedules", {"energy_mw": [float("nan"), 10]}, "energy_mw"),
        ("schedules", {"reserve_mw": [4, 0]}, "reserve_mw"),
        ("reserve_awards", {"mw": [4]}, "reserve"),
        ("schedules", {"reserve_mw": [7, -2]}, "reserve"),
        ("schedules", {"is_on": [True, False]}, "off"),
        ("schedules", {"is_start": [False, True]}, "is_start"),
        ("schedules", {"is_candidate": [True, False]}, "is_candidate"),
        ("schedules", {"bid_cost": [1811, 250]}, "bid_cost"),
        ("line_flows", {"flow_mw": [29]}, "flow"),
        ("line_flows", {"shadow_price": [-5]}, "shadow"),
        ("prices", {"lmp": [21, 25], "congestion": [-4, 0]}, "LMP"),
        ("prices", {"congestion": [0, 0]}, "congestion"),
        ("prices", {"lmp": [19, 24], "energy": [24, 24]}, "hour 1"),
        ("prices", {"lmp": [21, 26], "energy": [26, 26]}, "hour 1"),
        ("reserve_prices", {"price": [8]}, "hour 1"),
        ("reserve_prices", {"requirement_mw": [6]}, "requirement"),
    ],
    ids=str,
)
def test_a_changed_value(pricing, table, columns, word):
    inputs, result = sound(pricing)
    assert word in findings(inputs, changed(result, table, **columns))


@pytest.mark.parametrize("pricing", ["candidate", "dual"])
def test_valid_prices_that_are_not_the_least(pricing):
    inputs, result = sound(pricing)
    costlier = changed(result, "prices", lmp=[20, 26], energy=[26, 26], congestion=[-6, 0])
    for table in ("line_flows", "binding_limits"):
        costlier = changed(costlier, table, shadow_price=[6])
    assert "pay 10.00 less" in findings(inputs, costlier)


@pytest.mark.parametrize(
    "table", ["prices", "reserve_prices", "schedules", "line_flows", "settlements"]
)
def test_a_missing_or_doubled_row(table):
    inputs, result = sound()
    frame = getattr(result, table)
    for rows in (frame.slice(1), frame.vstack(frame.head(1))):
        assert findings(inputs, replace(result, **{table: rows}))


def test_two_cents_moved_between_any_two_amounts():
    inputs, result = sound()
    amounts, cents = result.settlements["amount"].to_list(), Decimal("0.02")
    for n in range(1, len(amounts)):
        moved = [*amounts[: n - 1], amounts[n - 1] + cents, amounts[n] - cents, *amounts[n + 1 :]]
        assert "should be" in findings(inputs, changed(result, "settlements", amount=moved))


@pytest.mark.parametrize(
    "update",
    [
        *({name: Decimal(7)} for name in ("payment", "netted_payment", "bid_cost")),
        *({name: Decimal(7)} for name in ("congestion_rent", "lost_opportunity_cost")),
        {"bound": 2061.0},
        {"bound": 1030.0, "gap": 0.5},
        {"bound": None, "gap": None},
        {"input_hash": "other"},
    ],
    ids=str,
)
def test_a_changed_headline(update):
    inputs, result = sound()
    assert findings(inputs, replace(result, summary=result.summary.model_copy(update=update)))


def test_a_dispatch_that_is_not_the_least_cost_one_under_dual_pricing():
    inputs, result = sound(name="example-2-uncongested")
    summary = result.summary.model_copy(update={"pricing": "dual"})
    assert findings(inputs, replace(result, summary=summary))


@pytest.mark.parametrize(
    ("column", "setting", "word"),
    [
        ("min_up_h", 3, "minimum up"),
        ("min_down_h", 2, "minimum down"),
        ("ramp_up_mw", 10, "ramp"),
        ("ramp_down_mw", 10, "ramp"),
        ("startup_mw", 30, "start"),
        ("shutdown_mw", 30, "shut"),
        ("must_run", "true", "must"),
    ],
)
def test_a_schedule_that_ignores_a_units_limit(column, setting, word):
    def files(cell):
        units = f"unit,bus,p_max_mw,p_min_mw,{column}\ncheap,1,60,20,{cell}\ncostly,1,100,,\n"
        return market(
            [50, 5, 50], units=units, bids=bids("cheap,energy,,60,10", "costly,energy,,100,30")
        )

    unlimited = clear_day(inputs_of(files("")), papers_options(mechanism="bcm"))
    assert word in findings(inputs_of(files(setting)), unlimited)


def test_flows_that_add_up_at_every_bus_but_are_not_the_dc_flows():
    lines = "line,from_bus,to_bus,reactance,limit_mw\na,1,2,0.1,30\nb,1,2,0.1,\n"
    inputs = inputs_of(market(buses="bus\n1\n2\n", lines=lines, load=load(50, bus="2")))
    result = clear_day(inputs, papers_options())
    assert "not the DC flow" in findings(inputs, changed(result, "line_flows", flow_mw=[24, 26]))
    assert "exceeds its limit" in findings(inputs, changed(result, "line_flows", flow_mw=[31, 19]))


@cache
def real(pricing):
    """Between them, these have rows in every table."""
    markets = [inputs_of(real_market(seed, 'uplift = "daily"', hours=2)) for seed in range(4)]
    return [(i, clear_day(i, papers_options(mechanism="bcm", pricing=pricing))) for i in markets]


NEW = {
    "storage_schedules": ["charge_mw", "discharge_mw", "stored_mwh", "bid_cost"],
    "demand_awards": ["served_mw"],
    "reserve_awards": ["mw", "price"],
    "reserve_requirements": ["requirement_mw", "shadow_price"],
    "dc_flows": ["flow_mw", "limit_mw"],
    "binding_limits": ["flow_mw", "limit_mw", "shadow_price"],
    "shortages": ["mw"],
    "skipped_contingencies": [],
}


@pytest.mark.parametrize("pricing", ["candidate", "dual"])
@pytest.mark.parametrize("table", NEW)
def test_each_quantity_and_price_of_a_real_market(pricing, table):
    cases = [(inputs, result) for inputs, result in real(pricing) if getattr(result, table).height]
    assert cases
    for inputs, result in cases[:2]:
        frame = getattr(result, table)
        for name in NEW[table]:
            for row, step in ((0, 0.5), (frame.height - 1, -0.5)):
                values = frame[name].clone().scatter(row, frame[name][row] + step)
                assert audit(inputs, changed(result, table, **{name: values})), (name, row)
        assert audit(inputs, replace(result, **{table: frame.clear()}))


@pytest.mark.parametrize(
    "update",
    [
        {"max_cost_rise": 0.001},
        {"baseline_total_cost": Decimal(1)},
        {"baseline_consumer_cost": Decimal(9999)},
        {"unserved_value": Decimal(1)},
        {"shortage_cost": Decimal(1)},
    ],
    ids=str,
)
def test_a_false_claim_about_the_saving(update):
    inputs, result = sound(name="example-2-uncongested")
    assert findings(inputs, replace(result, summary=result.summary.model_copy(update=update)))


def test_the_baseline_is_audited_too():
    inputs, result = sound(name="example-2-uncongested")
    wrong = changed(result.baseline, "schedules", energy_mw=[94, 6])
    assert "baseline" in findings(inputs, replace(result, baseline=wrong))
