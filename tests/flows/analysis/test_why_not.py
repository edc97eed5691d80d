"""Why a unit did not run, on markets small enough to work out by hand."""

import re
from dataclasses import replace
from datetime import date, timedelta

import polars as pl
import pytest

from pcm.analysis import why_not
from pcm.analysis.explain_unit import explain_unit
from pcm_core.model.price_taker import PriceTaker
from pcm_core.solver.budget import Budget
from pcm_core.stored import as_cleared, read_back
from pcm_schemas.standing import SOLD, STANDING_OFFERS
from tests.flows.store.test_upgrade import RELEASES, run_release
from tests.real_market import real_market
from tests.support import (
    DAY,
    bids,
    clear,
    csv,
    daily,
    inputs_of,
    joined,
    line_with,
    load,
    market,
    pcm,
    seeds,
    succeed,
    write,
)

BCM = {"mechanism": "bcm", "pricing": "dual"}
RIVALS = "cheap,energy,,60,10", "costly,energy,,100,30"
GAS = "gas,energy,,40,20", "gas,startup,,,100", "gas,no_load,,,15"


def with_gas(hourly_mw=(50, 50), offers=GAS, settings="", tables=(), **limits):
    """The price is 10 up to 60 MW of load, and then 30. Gas gives 20 to 40 MW."""
    blank = [None] * (len(limits) + 1)
    rows = (
        ("cheap", 1, 60, *blank),
        ("costly", 1, 100, *blank),
        ("gas", 1, 40, 20, *limits.values()),
    )
    units = csv(",".join(["unit,bus,p_max_mw,p_min_mw", *limits]), *rows)
    given = {"units": units, "bids": bids(*RIVALS, *offers), **dict(tables)}
    return market(hourly_mw, settings, papers=False, **given)


def told(files, unit="gas", **options):
    """The words, and the table of hours."""
    sections = explain_unit(inputs_of(files), clear(files, **(BCM | options)), unit)
    table = next(s.table for s in sections if s.text.startswith(("Its offers b", "Its hours")))
    return "\n".join(section.text for section in sections), table


def test_the_least_loss_of_a_unit_that_could_not_profit():
    said, table = told(with_gas())
    # One hour at 20 MW: 20 x (20 - 10) + 100 + 15.
    line_with(
        said, "no schedule", "lost $315.00", "20 MWh", "$100.00 of start-up", "$15.00 of no-l"
    )
    assert table["lmp", "offer", "min_mw", "offered_mw"].rows() == [(10, 20, 20, 40)] * 2
    line_with(
        told(with_gas(min_up_h=2, ramp_down_mw=5, startup_mw=20))[0], "lost $315.00", "hour 2"
    )


@pytest.mark.parametrize(
    "pricing",
    ["dual", *(pytest.param(rule, marks=pytest.mark.slow) for rule in ("fast_start", "candidate"))],
)
def test_the_profit_that_it_missed(pricing):
    said, table = told(with_gas([61, 50]), pricing=pricing)
    # 40 x (30 - 20) - 100 - 15
    line_with(said, "profit of $285.00", "on in hour 1 for 40 MWh", "$1,200.00 from energy")
    line_with(said, "could fall", "least total cost", "optimal", "0.00%")
    assert table["best_mw"].to_list() == [40, 0]


def test_pcm_says_what_the_baseline_did():
    """Gas saves $50 of cost, but its start is paid on top of the same price."""
    offers = "gas,energy,,40,26", "gas,startup,,,110"
    files = with_gas([110], offers, 'uplift = "hourly"')
    said, _ = told(files, mechanism="pcm")
    line_with(said, "profit of $50.00")
    line_with(said, "what consumers pay", "baseline runs it in hour 1", "status")


def test_reserve_counts_and_its_prices_are_shown():
    offers = *GAS, "gas,reserve,,15,1", "costly,reserve,,50,4"
    said, table = told(with_gas([50], offers, tables={"reserve": daily("hour,mw", "1,5")}))
    line_with(said, "lost $270.00", "$60.00 from reserve")
    assert table["reserve_offer", "reserve_price"].rows() == [(1, 4)]


@pytest.mark.slow
def test_a_unit_with_no_minimum_is_told_how_far_off_its_first_mwh_was():
    line_with(told(with_gas(), "costly")[0], "at least 1 MWh", "lost $20.00")


def outage(*rows):
    return {"tables": {"outages": daily("unit,hour,derated_mw", *rows)}}


@pytest.mark.parametrize(
    ("changes", "parts"),
    [
        ({"offers": ()}, ["no energy offer for this date"]),
        ({"offers": ["gas,energy,,0,0"]}, ["withdrawn in hours 1-2"]),
        ({"offers": ["gas,energy,2,40,35"]}, ["no energy offer in hour 1"]),
        ({"min_down_h": 5, "initial_hours": -2}, ["2 hours into", "5 hours", "off in hours 1-2"]),
        (
            {"offers": [*GAS, "gas,minimum,,30"], "startup_mw": 25},
            ["startup_mw of 25", "hours 1-2"],
        ),
        ({"offers": [*GAS, "gas,daily_energy,,15"]}, ["daily_energy", "15 MWh"]),
        ({"offers": ["gas,energy,1,40,20"], "min_up_h": 2}, ["start in hour 1", "up time of 2"]),
        (outage("gas,,"), ["outage takes it out of service in hours 1-2"]),
        (outage("gas,,10"), ["derates it to 10 MW", "p_min_mw of 20"]),
    ],
)
def test_what_held_it_off(changes, parts):
    said, _ = told(with_gas([120, 120], **changes))
    line_with(said, *parts)
    assert "would have made a profit of" not in said


def test_what_an_outage_cost_a_unit_that_ran():
    said, table = told(with_gas([120, 120], **outage("gas,2,25")))
    line_with(said, "derates it to 25 MW in hour 2")
    line_with(said, "Without the outage", "$670.00", "$150.00 more")
    assert table["available_mw"].to_list() == [40, 25]


@pytest.mark.slow
def test_an_outages_cost_names_the_profit_that_it_is_measured_from():
    """Its start-up and no-load are paid, so the profit that it was told first is not that one."""
    files = with_gas([120, 120], settings='uplift = "hourly"', **outage("gas,2,25"))
    said, _ = told(files)
    line_with(said, "a profit of $650.00")
    line_with(said, "Without the outage", "$670.00 before any uplift", "$150.00 more", "$520.00")


@pytest.mark.slow
def test_an_outages_cost_includes_the_handover_that_it_caused():
    tomorrow = DAY + timedelta(1)
    tables = {
        "bids": joined(bids(*RIVALS, *GAS), bids(*RIVALS, *GAS, day=tomorrow)),
        "load": joined(load(*[120] * 24), load(*[120] * 24, day=tomorrow)),
        **outage("gas,,")["tables"],
    }
    settings = 'timezone = "UTC"\nlook_ahead_hours = 2\n'
    said, _ = told(with_gas(settings=settings, tables=tables, min_down_h=8))
    # 24 x (40 x (30 - 20) - 15) - 100
    line_with(said, "Without the outage,", "$9,140.00 more")


@pytest.mark.slow
def test_the_down_time_around_an_outage_held_it_off():
    limits = {"min_up_h": 3, "min_down_h": 4, "initial_hours": 9}
    said, table = told(with_gas([120, 50, 120, 120, 120, 120], **limits, **outage("gas,3,")))
    assert table["is_on"].to_list() == [True, False, False, False, False, True]
    line_with(said, "stops in hour 2", "down time of 4 hours", "off in hours 4-5")
    assert "cannot start" not in said  # in hour 2 it needed no start


@pytest.mark.slow
def test_a_limit_that_an_outage_overrode():
    limits = {"min_up_h": 4, "initial_hours": 1}
    said, _ = told(with_gas([120, 120], **limits, **outage("gas,2,")))
    line_with(said, "Warning", "gas", "outage")


def test_a_unit_that_ran_for_part_of_the_day():
    said, table = told(with_gas([120, 50]))
    line_with(said, "20 MWh in hour 2", "$215.00 less")
    assert table["offer"].to_list() == [20, 20] and "could fall" not in said
    line_with(told(with_gas([120, 61]))[0], "profit of $670.00", "$385.00 more", "hours 1-2")
    assert "published prices" not in told(with_gas([120, 120]))[0]


def test_an_idle_storage_unit():
    storage = "unit,bus,capacity_mwh,discharge_mw,charge_efficiency\nS,1,50,20,0.25\n"
    said, table = told(with_gas([50, 70], ["S,energy,,20,2"], tables={"storage": storage}), "S")
    # 4 MWh at 10 give 1 MWh at 30, less its offer of 2.
    line_with(said, "lost $12.00", "charging 4 MWh in hour 1", "discharging 1 MWh in hour 2")
    line_with(said, "25%")
    assert table["lmp", "offer"].rows() == [(10, 2), (30, 2)]


@pytest.mark.parametrize(
    ("because", "parts"), [(None, ["2026-07-01 stood"]), (SOLD, ["lapsed", "owner"])]
)
def test_an_offer_that_stood_or_lapsed(because, parts):
    files = with_gas(offers=() if because else GAS)
    record = pl.DataFrame(
        [("gas", "gas", None, date(2026, 7, 1), because)], STANDING_OFFERS, orient="row"
    )
    inputs = replace(inputs_of(files), standing_offers=record)
    said = "\n".join(s.text for s in explain_unit(inputs, clear(files, **BCM), "gas"))
    line_with(said, *parts)
    assert not because or "2026-07-01" not in said


@pytest.mark.slow
@pytest.mark.parametrize(("day", "hours"), [(date(2026, 3, 8), 23), (date(2026, 11, 1), 25)])
def test_days_when_the_clocks_change(day, hours):
    tables = {"bids": bids(*RIVALS, *GAS, day=day), "load": load(*[50] * (hours - 1), 61, day=day)}
    said, table = told(with_gas(settings='timezone = "America/New_York"\n', tables=tables))
    line_with(said, "profit of $285.00", f"on in hour {hours} ")
    assert table.height == hours


@pytest.mark.slow
def test_a_handover_that_held_it_off():
    """To run the next morning it must be off at midnight, where the price is 30."""
    tomorrow = DAY + timedelta(1)
    tables = {
        "bids": joined(bids(*RIVALS, *GAS), bids(*RIVALS, *GAS, day=tomorrow)),
        "load": joined(load(*[50] * 23, 61), load(*[50] * 24, day=tomorrow)),
    }
    said, _ = told(with_gas(settings='timezone = "UTC"\nlook_ahead_hours = 2\n', tables=tables))
    line_with(said, "handover holds it off in hour 24")
    line_with(said, "no schedule", "Without the handover", "$285.00 more")


@pytest.mark.slow
def test_no_figure_is_given_without_proof(monkeypatch):
    monkeypatch.setattr(why_not, "_SECONDS", 0)
    said, table = told(with_gas([61, 50]))
    assert "not proven" in said and "$285" not in said and "best_mw" not in table


@pytest.mark.slow
def test_a_correction_keeps_the_commitment(tmp_path):
    folder = write(tmp_path / "m", with_gas(settings='mechanism = "bcm"\n'))
    succeed("clear", folder)
    succeed("finalize", folder)
    write(tmp_path, {"load.csv": load(120, 50)})
    succeed("correct", folder, tmp_path / "load.csv", "--date", DAY, "--why", "costly's meter")
    for who in ([], ["--participant", "gas"]):
        said = succeed("explain", folder, "--unit", "gas", *who)
        line_with(said, "profit of $285.00")
        assert line_with(said, "correction", "keeps the commitment") and "status" not in said
    assert "costly" not in said


@pytest.mark.slow
@pytest.mark.parametrize("version", RELEASES)
def test_a_run_of_an_earlier_format(tmp_path, version):
    offers = *GAS, "gas,reserve,,15,1", "costly,reserve,,50,4"
    folder = write(
        tmp_path / "m", with_gas([50], offers, tables={"reserve": daily("hour,mw", "1,5")})
    )
    run_release(
        version,
        tmp_path,
        [("clear m --mechanism bcm --pricing dual", 0), (f"finalize m --date {DAY}", 0)],
    )
    for who in ([], ["--participant", "gas"]):
        said = succeed("explain", folder, "--unit", "gas", *who)
        assert line_with(said, "lost $270.00", "$60.00 from reserve") and "earlier rules" in said


@pytest.mark.slow
def test_offers_that_stand_until_a_sale(tmp_path):
    days = [DAY + timedelta(n) for n in range(3)]
    units = (
        "unit,bus,p_max_mw,p_min_mw,participant,from_date,to_date\ncheap,1,60,,Cy,,\n"
        f"costly,1,100,,Cy,,\ngas,1,40,20,Ann,,{days[1]}\ngas,1,40,20,Bo,{days[2]},\n"
    )
    tables = {"units": units, "load": joined(*(load(50, day=day) for day in days))}
    succeed("clear", write(tmp_path, with_gas([50], GAS, "standing_offers = true", tables)))
    seller, buyer = (
        succeed("explain", tmp_path, "--unit", "gas", "--participant", who, "--date", day)
        for who, day in (("Ann", days[1]), ("Bo", days[2]))
    )
    assert line_with(seller, f"{DAY} stood") and line_with(seller, "lost $315.00")
    assert line_with(buyer, "lapsed", "owner") and "20.000" not in buyer


@pytest.mark.slow
def test_a_unit_that_does_not_exist_on_the_date(tmp_path):
    units = "unit,bus,p_max_mw,from_date\ncheap,1,60,\ncostly,1,100,\nnew,1,50,2026-09-01\n"
    succeed("clear", write(tmp_path, market(units=units)), "--mechanism", "bcm")
    done = pcm("explain", tmp_path, "--unit", "new")
    assert done.code == 2 and line_with(done.err, f"no unit new on {DAY}", "from 2026-09-01")


@pytest.mark.parametrize("pricing", ["dual", "fast_start", "candidate"])
@seeds(0, 10)
def test_no_unit_earns_more_than_its_best_schedule(seed, pricing):
    files = real_market(seed, ramps=True)
    inputs, result = inputs_of(files), clear(files, mechanism="bcm", pricing=pricing)
    day = as_cleared(inputs, result)
    paid = result.settlements.filter(pl.col("charge").is_in(["energy", "reserve"]))
    for at, unit in enumerate(day.resource_ids):
        rows = result.storage_schedules if unit == "s" else result.schedules
        earned = float(paid.filter(resource=unit)["amount"].sum())
        earned -= rows.filter(unit=unit)["bid_cost"].sum()
        best = PriceTaker(day, at, read_back(day, result).prices, Budget()).best().profit
        assert best >= earned - 0.1
        if (unit, pricing) == ("s", "dual"):  # it has no commitment, so the duals leave no gain
            assert best == pytest.approx(earned, abs=0.1)
        said = " ".join(section.text for section in explain_unit(inputs, result, unit))
        for figure in re.findall(r"best schedule would have made a profit of \$([\d,.]+\d)", said):
            assert float(figure.replace(",", "")) == pytest.approx(best, abs=0.01)
