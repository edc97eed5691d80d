"""Each rule on a market small enough to work out by hand."""

from decimal import Decimal

import polars as pl
import pytest

from pcm_core.model import ties
from tests.support import DATA, bids, clear, column, joined, load, market

BOTH = pytest.mark.parametrize("pricing", ["candidate", "dual"])
OFFERS = "cheap,energy,,60,10", "costly,energy,,100,30"


def with_cheap(hourly_mw, *offers, settings="", **fields):
    """The cheap unit has the given columns of units.csv, and the costly one has blanks."""
    header, cells = ",".join(fields), ",".join(map(str, fields.values()))
    units = f"unit,bus,p_max_mw,{header}\ncheap,1,60,{cells}\ncostly,1,100{',' * len(fields)}\n"
    return market(hourly_mw, settings, units=units, bids=bids(*(offers or OFFERS)))


def cheap_mw(files, **options):
    return column(clear(files, mechanism="bcm", **options).schedules, "energy_mw")["cheap"]


def charged(result, charge):
    return result.settlements.filter(pl.col("charge") == charge)["amount"].sum()


@BOTH
@pytest.mark.parametrize(("mw", "lmp"), [(59, 10), (60, 10), (60.0005, 10), (61, 30)])
def test_load_on_a_blocks_edge_takes_the_lower_price(pricing, mw, lmp):
    assert clear(market([mw]), pricing=pricing).prices["lmp"].item() == lmp


@BOTH
def test_negative_offers_give_negative_prices(pricing):
    result = clear(market(bids=bids("cheap,energy,,60,-7", OFFERS[1])), pricing=pricing)
    assert (result.prices["lmp"].item(), result.summary.payment) == (-7, -350)


@BOTH
def test_negative_load_is_paid_and_shares_no_uplift(pricing):
    files = with_cheap([0], *OFFERS, "cheap,no_load,,,9", p_min_mw=0)
    files["load.csv"] = (
        "trade_date,hour,bus,mw,participant\n2026-07-14,1,1,70,town\n2026-07-14,1,1,-20,roof\n"
    )
    totals = clear(files, pricing=pricing).settlements.group_by("participant").agg(pl.sum("amount"))
    assert dict(totals.rows()) == {"cheap": 509, "town": -709, "roof": 200}


@BOTH
def test_no_reserve_requirement_has_no_reserve_price(pricing):
    result = clear(market(bids=bids(*OFFERS, "costly,reserve,,10,4")), pricing=pricing)
    assert result.reserve_prices["requirement_mw", "price"].row(0) == (0, 0)


@BOTH
def test_an_hour_with_no_load_costs_nothing(pricing):
    assert clear(market([0, 5]), pricing=pricing).summary.payment == 50


def test_the_reserve_file_overrides_the_fraction_hour_by_hour():
    files = market([50, 50], "reserve_fraction = 0.1", bids=bids(*OFFERS, "costly,reserve,,20,4"))
    files["reserve.csv"] = "trade_date,hour,mw\n2026-07-14,2,0\n"
    assert clear(files).reserve_prices["requirement_mw"].to_list() == [5, 0]


def test_a_blank_ramp_beside_a_filled_one_is_unlimited():
    files = with_cheap([10, 120], ramp_up_mw=15, initial_hours=1, initial_mw=0)
    assert column(clear(files).schedules, "energy_mw") == {"cheap": [10, 25], "costly": [0, 95]}


def test_ramps_count_from_minimum_output():
    assert cheap_mw(with_cheap([60] * 3, p_min_mw=20, ramp_up_mw=15)) == [35, 50, 60]


def test_no_initial_output_means_no_ramp_into_hour_one():
    assert cheap_mw(with_cheap([60], ramp_up_mw=5, initial_hours=3)) == [60]


def test_ramping_down_holds_a_unit_back_beforehand():
    assert cheap_mw(with_cheap([60, 20], ramp_down_mw=10)) == [30, 20]


def test_start_up_and_shut_down_limits():
    files = with_cheap([60, 60, 60, 5], p_min_mw=20, startup_mw=25, shutdown_mw=30)
    assert cheap_mw(files) == [25, 60, 30, 0]


def test_a_minimum_up_time_longer_than_the_day():
    assert cheap_mw(with_cheap([60, 5, 60, 60], p_min_mw=20, min_up_h=168)) == [0, 0, 60, 60]


def test_minimum_down_time_counts_the_initial_hours():
    assert cheap_mw(with_cheap([60] * 3, p_min_mw=20, min_down_h=4, initial_hours=-2)) == [0, 0, 60]


@pytest.mark.parametrize(
    ("hours_off", "cost"), [(-1, 10), (-2, 10), (-5, 20), (-47, 20), (-48, 30), ("", 30)]
)
def test_start_up_tiers(hours_off, cost):
    tiers = "cheap,startup,,,10,2", "cheap,startup,,,20,5", "cheap,startup,,,30,48"
    assert (
        charged(clear(with_cheap([50], *OFFERS, *tiers, initial_hours=hours_off)), "startup")
        == cost
    )


def test_a_restart_within_the_day_is_a_hot_start():
    tiers = "cheap,startup,,,10,1", "cheap,startup,,,90,3"
    assert charged(clear(with_cheap([50, 5, 50], *OFFERS, *tiers, p_min_mw=20)), "startup") == 100


def test_an_hours_rows_replace_the_blank_hour_rows():
    files = with_cheap([50] * 3, *OFFERS, "cheap,energy,2,0", "cheap,energy,3,15,12", p_min_mw=0)
    assert cheap_mw(files) == [50, 0, 15]


def test_a_unit_with_no_offer_is_out_of_service_whatever_its_state():
    files = with_cheap([50], OFFERS[1], min_up_h=9, initial_hours=1, initial_mw=60, ramp_down_mw=1)
    assert cheap_mw(files) == [0]


def test_a_price_taker_at_its_minimum_output_sets_no_price_and_is_not_made_whole():
    result = clear(market(bids=bids(*OFFERS, "costly,self_schedule,,20")))
    assert column(result.schedules, "is_candidate") == {"cheap": [True], "costly": [False]}
    assert (result.summary.payment, charged(result, "make_whole")) == (500, 0)


def test_netted_payment_offsets_a_start_against_profit():
    summary = clear(
        with_cheap([70], *OFFERS, "cheap,startup,,,100", p_min_mw=0), mechanism="bcm"
    ).summary
    assert (summary.payment, summary.netted_payment, summary.bid_cost) == (2200, 2100, 1000)


def test_lost_opportunity_cost():
    # Unit 11 would swap 5 MW of energy at no margin for 6 MW of reserve at 8 - 2.
    assert clear(DATA / "example-2-uncongested").summary.lost_opportunity_cost == 36


@pytest.mark.parametrize(
    "options",
    [{"method": m} for m in ("search", "exact", "surrogate")]
    + [{"pricing": "dual"}, {"mechanism": "bcm"}, {"mechanism": "bcm", "pricing": "dual"}],
    ids=str,
)
def test_a_condenser_carries_reserve_at_no_output(options):
    units = "unit,bus,p_max_mw,p_min_mw,condenser\ncheap,1,60,,\ncostly,1,100,40,yes\n"
    offers = bids(*OFFERS, "costly,reserve,,20,3", "costly,no_load,,,7")
    result = clear(market([50], "reserve_fraction = 0.1", units=units, bids=offers), **options)
    assert result.schedules["is_on", "energy_mw", "reserve_mw"].row(1) == (True, 0, 5)
    assert result.summary.payment == 500 + 15 + 7


@BOTH
def test_parallel_lines_share_the_flow_and_a_blank_rating_is_unlimited(pricing):
    files = market(
        buses="bus\n1\n2\n",
        lines="line,from_bus,to_bus,reactance,limit_mw\na,1,2,0.1,30\nb,2,1,0.3,\n",
        units="unit,bus,p_max_mw\ncheap,1,60\ncostly,2,100\n",
        load=load(50, bus="2"),
    )
    result = clear(files, pricing=pricing)
    assert result.line_flows["flow_mw", "limit_mw"].rows() == [(30, 30), (-10, None)]
    assert result.prices["lmp"].to_list() == [10, 30]


@BOTH
def test_splitting_a_block_gains_no_share_of_a_tie(pricing):
    units = "unit,bus,p_max_mw,p_min_mw,must_run\nsplit,1,100,50,true\nwhole,1,100,,\n"
    offers = bids("split,energy,,50,25", "split,energy,,100,25", "whole,energy,,100,25")
    result = clear(market([110], units=units, bids=offers), pricing=pricing)
    assert result.schedules["energy_mw"].to_list() == [55, 55]


def test_ties_are_shared_even_if_the_quadratic_solver_fails(monkeypatch):
    monkeypatch.setattr(ties, "least_squares", lambda *_: None)
    units = "unit,bus,p_max_mw,ramp_up_mw\na,1,100,10\nb,1,100,\nc,1,200,\n"
    offers = bids("a,energy,,100,25", "b,energy,,100,25", "c,energy,,200,25")
    result = clear(market([100, 200], units=units, bids=offers))
    expected = {"a": [10, 20], "b": [30, 60], "c": [60, 120]}
    assert column(result.schedules, "energy_mw") == expected


def test_odd_cents_go_to_someone():
    towns = [
        load(10).replace("mw\n", "mw,participant\n").replace("10\n", f"10,{t}\n") for t in "abc"
    ]
    result = clear(market(load=joined(*towns), bids=bids(OFFERS[0], "cheap,no_load,,,1")))
    uplift = result.settlements.filter(pl.col("charge") == "load_uplift")["amount"]
    assert sorted(uplift) == [Decimal("-0.34"), Decimal("-0.33"), Decimal("-0.33")]


@BOTH
@pytest.mark.parametrize("mechanism", ["pcm", "bcm"])
@pytest.mark.parametrize(
    ("cells", "mw"),
    [
        (["100,,", "100,,", "100,,", "100,,"], [45, 45, 45, 45]),
        (["100,,", "200,,", "300,,", "300,,"], [20, 40, 60, 60]),
        (["100,30,", "100,,", "100,75,", "100,,"], [35, 35, 75, 35]),
        (["100,,10", "100,,20", "100,,", "200,,"], [10, 20, 50, 100]),
    ],
)
def test_tied_blocks_share_by_their_mw_unless_a_minimum_output_or_ramp_decides(
    pricing, mechanism, cells, mw
):
    rows = [f"{name},1,{cell},true" for name, cell in zip("abcd", cells)]
    units = "\n".join(["unit,bus,p_max_mw,p_min_mw,ramp_up_mw,must_run", *rows])
    offers = [f"{name},energy,,{cell[:3]},25" for name, cell in zip("abcd", cells)]
    files = market([180], units=units, bids=bids(*offers))
    result = clear(files, pricing=pricing, mechanism=mechanism)
    assert result.schedules["energy_mw"].to_list() == pytest.approx(mw, abs=1e-4)
