"""Offer terms, storage, buyers, reserve products, shortages and security, worked out by hand."""

from decimal import Decimal

import pytest

from pcm_schemas.errors import BadInput, Infeasible
from tests.support import bids, clear, column, daily, joined, load, market, with_steam

BCM = {"mechanism": "bcm", "pricing": "dual"}
TWO = "cheap,energy,,60,10", "costly,energy,,100,30"
RING = "line,from_bus,to_bus,reactance,limit_mw,emergency_mw\na,1,2,1,40,45\nb,1,2,1,40,45\n"


def lmps(result, bus="1"):
    return column(result.prices, "lmp", "bus")[bus]


def output(result):
    return column(result.schedules, "energy_mw")


def paid(result, resource, charge):
    return result.settlements.filter(resource=resource, charge=charge)["amount"].sum()


def two_buses(hourly_mw=(60,), settings="", **tables):
    files = {
        "buses": "bus\n1\n2\n",
        "lines": RING,
        "units": "unit,bus,p_max_mw\ncheap,1,60\ncostly,2,100\n",
        "load": load(*hourly_mw, bus="2"),
    }
    return market(hourly_mw, settings, **{**files, **tables})


def test_daily_uplift_nets_a_start_against_the_days_profit():
    offers = bids(*TWO, "cheap,startup,,,500", "costly,startup,,,200")
    hourly, netted = (
        clear(market([70], f'uplift = "{how}"', bids=offers), **BCM) for how in ("hourly", "daily")
    )
    # cheap earns 60 x 20 above its offer, which covers its start. costly earns nothing.
    assert (hourly.summary.payment, hourly.summary.netted_payment) == (2800, 2300)
    assert (netted.summary.payment, paid(netted, "costly", "make_whole")) == (2300, 200)
    assert netted.prices.equals(hourly.prices)


def test_terms_by_the_hour_and_a_limit_on_the_days_energy():
    terms = (
        "costly,minimum,1,25",
        "costly,no_load,1,,7",
        "costly,startup,1,,3",
        "costly,startup,2,,900",
    )
    result = clear(market([70, 70], bids=bids(*TWO, *terms, "cheap,daily_energy,,100")), **BCM)
    # cheap's 100 MWh fall short, so costly's offer is the price of both hours.
    assert sum(output(result)["cheap"]) == 100 and output(result)["costly"][0] >= 25
    assert (lmps(result), result.summary.bid_cost) == ([30, 30], 100 * 10 + 40 * 30 + 7 + 3)


@pytest.mark.parametrize(("cap", "payment"), [(None, 800), (0.1, 800), (0.02, 1950), (0, 1950)])
def test_the_cap_decides_whether_a_saving_is_taken(cap, payment):
    # Running steam at its minimum costs $50 (6.7%) more, and leaves cheap to set the price.
    files = with_steam(settings='uplift = "daily"')
    summary = clear(files, pricing="dual", max_cost_rise=cap).summary
    assert (summary.baseline_total_cost, summary.baseline_consumer_cost) == (750, 1950)
    assert summary.payment == payment


def test_a_storage_unit_sets_the_price():
    storage = "unit,bus,capacity_mwh,discharge_mw,charge_efficiency\nbattery,1,50,20,0.8\n"
    result = clear(
        market([20, 68], storage=storage, bids=bids(*TWO, "battery,energy,,20,2")), **BCM
    )
    assert lmps(result) == [10, 10 / 0.8 + 2]
    assert result.storage_schedules["charge_mw", "discharge_mw", "stored_mwh"].rows() == [
        (10, 0, 8),
        (0, 8, 0),
    ]
    assert paid(result, "battery", "energy") == 8 * 2


def overfull(*hourly_mw, price=30):
    """A unit that must give 70 MW, and a storage unit that keeps 80% of what it has to take."""
    return market(
        hourly_mw,
        units="unit,bus,p_max_mw,p_min_mw,must_run\nsteam,1,70,70,true\n",
        storage="unit,bus,capacity_mwh,discharge_mw,charge_efficiency\nbattery,1,100,50,0.8\n",
        bids=bids(f"steam,energy,,70,{price}", "battery,energy,,50,45"),
    )


@pytest.mark.parametrize(
    ("files", "make_whole"),
    [
        (overfull(50), 0),
        # It pays 600 for 16 MWh, and sells 6 of them at 30 that it offered at 45.
        (overfull(50, 76), 600 * 6 / 16 + 6 * (45 - 30)),
        (overfull(50, 86), 600 + 16 * (45 - 30)),
        # What it was paid to charge counts in full.
        (overfull(50, 82, price=-30), 12 * (45 + 30) - 600),
    ],
    ids=["keeps all", "keeps some", "keeps none", "paid to charge"],
)
def test_make_whole_leaves_out_the_charging_that_a_storage_unit_keeps(files, make_whole):
    assert paid(clear(files), "battery", "make_whole") == make_whole


@pytest.mark.parametrize("hourly_mw", [(50, 61, 93.199), (55.5, 61.3, 88.559)])
def test_a_storage_unit_that_gains_just_the_tolerance_keeps_nothing(hourly_mw):
    result = clear(overfull(*hourly_mw))
    charged_mw, given_mw = 140 - sum(hourly_mw[:2]), hourly_mw[2] - 70
    due = charged_mw * 30 + given_mw * (45 - 30)
    assert float(paid(result, "battery", "make_whole")) == pytest.approx(due, abs=0.011)


def test_a_storage_unit_that_ends_just_the_tolerance_from_empty_has_duals():
    assert lmps(clear(overfull(50, 61, 93.199), **BCM)) == [30, 30, 82.5]


def test_a_buyer_sets_the_price():
    files = market([50], demand_bids=daily("bus,mw,price,participant", "1,30,22,mill"))
    result = clear(files, **BCM)
    assert (lmps(result), result.demand_awards["served_mw"].item()) == ([22], 10)
    assert result.summary.unserved_value == 20 * 22


@pytest.mark.parametrize(("pricing", "lmp"), [("dual", 5000), ("candidate", 2000)])
def test_shed_load_sets_the_price(pricing, lmp):
    result = clear(market([161], "load_shed_price = 5000"), pricing=pricing)
    assert result.shortages["kind", "name", "mw"].rows() == [("shed", "1", 1)]
    assert (lmps(result), result.summary.shortage_cost) == ([lmp], 5000)


@pytest.mark.parametrize("pricing", ["candidate", "dual"])
def test_pcm_never_saves_by_serving_less(pricing):
    # Shedding the last MW at 40 would cut the price of the other 60 from 30 to 10.
    result = clear(market([61], "load_shed_price = 40"), pricing=pricing)
    assert result.shortages.is_empty() and lmps(result) == [30]


@pytest.mark.parametrize(
    ("files", "words"),
    [
        (market([161]), ["load_shed_price"]),
        (market([50], "reserve_fraction = 0.1"), ["reserve_shortage_price"]),
        (market([5], bids=bids(*TWO, "cheap,self_schedule,,20")), ["surplus_price"]),
        (
            two_buses([150], "n_minus_1 = true"),
            ["overload_price", "emergency rating", " is lost"],
        ),
    ],
)
def test_a_short_day_names_the_setting_that_would_clear_it(files, words):
    with pytest.raises(Infeasible) as raised:
        clear(files)
    assert [word for word in words if word not in str(raised.value)] == []


@pytest.mark.parametrize("pricing", ["candidate", "dual"])
def test_nested_reserve_prices_add_up(pricing):
    offers = bids(*TWO, "costly,regulation_up,,20,9", "costly,reserve,,20,4")
    needs = daily("hour,mw,product", "1,6,regulation_up", "1,10,reserve")
    result = clear(market([50], bids=offers, reserve=needs), mechanism="bcm", pricing=pricing)
    needed = result.reserve_requirements["product", "requirement_mw", "shadow_price"].rows()
    assert sorted(needed) == [("regulation_up", 6, 5), ("reserve", 16, 4)]
    awards = result.reserve_awards["product", "mw", "price"].rows()
    assert awards == [("regulation_up", 6, 5 + 4), ("reserve", 10, 4)]


def short_of_regulation(*other_needs):
    offers = bids(*TWO, "costly,regulation_up,,4,9")
    needs = daily("hour,mw,product", "1,10,regulation_up", *other_needs)
    return market([50], "reserve_shortage_price = 1000", bids=offers, reserve=needs)


@pytest.mark.parametrize("pricing", ["candidate", "dual"])
@pytest.mark.parametrize("other_needs", [(), ("1,0,reserve",), ("1,0,non_spinning",)])
def test_a_requirement_of_nothing_inherits_no_shortfall(pricing, other_needs):
    result = clear(short_of_regulation(*other_needs), pricing=pricing)
    assert result.shortages["name", "mw"].rows() == [("regulation_up", 6)]
    assert (result.summary.shortage_cost, result.reserve_awards["price"].item()) == (6000, 1000)


def test_one_lost_line_must_leave_the_other_within_its_emergency_rating():
    assert output(clear(two_buses(), **BCM))["cheap"] == [60]
    result = clear(two_buses(settings="n_minus_1 = true"), **BCM)
    assert (output(result)["cheap"], lmps(result, "2")) == ([45], [30])
    limits = result.binding_limits
    assert limits["name", "contingency", "flow_mw"].rows() == [("a", "b", 45), ("b", "a", 45)]
    assert limits["shadow_price"].sum() == 20


def test_outages_derate_a_line_and_make_islands_by_the_hour():
    outages = daily("line,hour,derated_mw", "a,1,10", "a,2,", "a,3,", "b,3,")
    result = clear(two_buses([60] * 3, "n_minus_1 = true", outages=outages), **BCM)
    assert output(result)["cheap"] == [10, 40, 0]
    skipped = result.skipped_contingencies["hour", "contingency", "cut_off_buses"].rows()
    assert skipped == [(2, "b", ["2"])]


def test_a_dc_line_an_interface_and_a_phase_shift():
    link = "dc_line,from_bus,to_bus,limit_mw\nd,2,1,7\n"
    face = "interface,line,limit_mw\ni,a,30\ni,b,30\n"
    # One degree on a line of 1 per unit pushes 1.745 MW, half of which goes round the loop.
    lines = "line,from_bus,to_bus,reactance,phase_shift_deg\na,1,2,1,1\nb,1,2,1,\n"
    result = clear(two_buses(lines=lines, dc_lines=link, interfaces=face), **BCM)
    assert (output(result)["cheap"], result.dc_flows["flow_mw"].item()) == ([37], -7)
    assert result.line_flows["flow_mw"].to_list() == pytest.approx([14.1273, 15.8727], abs=1e-4)
    assert result.binding_limits["kind", "name", "shadow_price"].rows() == [("interface", "i", 20)]


def test_a_priced_overload():
    result = clear(two_buses([60], "overload_price = 6\nn_minus_1 = true"), **BCM)
    # Each MW from cheap beyond 45 overloads both lines, for 12, and saves 20.
    assert result.shortages["name", "mw"].rows() == [("a", 15), ("b", 15)]
    assert result.summary.shortage_cost == Decimal(180)


def test_load_that_nothing_can_reach_is_refused():
    files = market(buses="bus\n1\nfar\n", load=joined(load(50), load(5, bus="far")))
    with pytest.raises(BadInput, match=r"buses\.csv row 3.*far"):
        clear(files)


def test_the_surrogate_method_says_what_it_cannot_take():
    files = market([50], demand_bids=daily("bus,mw,price", "1,30,22"))
    with pytest.raises(BadInput, match=r"surrogate cannot take .*(buyers|demand)"):
        clear(files, method="surrogate")


@pytest.mark.parametrize("export_mw", [3.3, 3.3 - 7e-10])
def test_loads_that_cancel_out_need_no_spinning_reserve(export_mw):
    """In floating point these sum to 4e-16, and any requirement would include the regulation."""
    files = market(
        settings="reserve_fraction = 0.05",
        buses="bus\n1\n2\n3\n",
        lines="line,from_bus,to_bus,reactance\na,1,2,1\nb,1,3,1\n",
        load=joined(load(1.1), load(2.2, bus="2"), load(-export_mw, bus="3")),
        bids=bids("cheap,energy,,60,10", "costly,energy,,100,30", "costly,regulation_up,,20,2"),
        reserve=daily("hour,mw,product", "1,5,regulation_up"),
    )
    required = clear(files, mechanism="bcm", pricing="dual").reserve_requirements
    assert dict(required["product", "requirement_mw"].rows()) == {"reserve": 0, "regulation_up": 5}
