"""What an offer may ask, what a participant may file, and what draws a notice."""

import polars as pl
import pytest

from pcm import api
from pcm.intake.readers.folder import read_market
from pcm_schemas.errors import BadInput
from tests.support import bids, csv, daily, line_with, load, market, pcm, read, succeed, write

STORAGE = "unit,bus,capacity_mwh,discharge_mw\nbattery,1,10,5\n"
LONG_DAY, SHORT_DAY, NEW_YORK = "2026-11-01", "2026-03-08", 'timezone = "America/New_York"\n'
PLAIN = range(1, 25)
BY_CLOCK = [f"HE{hour:02}" for hour in PLAIN]


def asking(past):
    """Each kind of price, this far past its limit. 5 x 100 x 0.29 falls short of 145 in floats."""
    offers = [
        f"cheap,energy,,60,{-100 - past}",
        f"costly,energy,1,0.29,{100 + past}",
        f"battery,energy,,5,{-100 - past}",
        f"battery,regulation_down,,5,{100 + past}",
        f"cheap,no_load,,,{6000 + past}",
        f"costly,startup,1,,{145 + past},4",
    ]
    demand = daily("bus,mw,price,participant", f"1,5,{100 + past},mill", f"1,9,{-100 - past},mill")
    units = "unit,bus,p_max_mw\ncheap,1,60\ncostly,1,0.29\n"
    tables = {"units": units, "storage": STORAGE, "bids": bids(*offers), "demand_bids": demand}
    return market(settings="price_cap = 100", **tables)


def test_every_price_has_a_limit_that_it_may_reach():
    assert read(asking(0)).tables["bids"]["price"].to_list() == [-100, 100, -100, 100, 6000, 145]
    with pytest.raises(BadInput) as raised:
        read(asking(0.01))
    expected = [
        ("bids.csv", 2, "cheap", "-100.01", "below", "-100.00"),
        ("bids.csv", 3, "costly", "100.01", "above", "100.00"),
        ("bids.csv", 4, "battery", "-100.01", "below", "-100.00"),
        ("bids.csv", 5, "battery", "100.01", "above", "100.00"),
        ("demand_bids.csv", 2, "mill", "100.01", "above", "100.00"),
        ("demand_bids.csv", 3, "mill", "-100.01", "below", "-100.00"),
        ("bids.csv", 6, "cheap", "no_load", "6,000.01", "6,000.00"),
        ("bids.csv", 7, "costly", "startup", "145.01", "145.00"),
    ]
    for fault, (file, row, *parts) in zip(raised.value.faults, expected, strict=True):
        assert (fault.file, fault.row, fault.field) == (file, row, "price")
        assert line_with(fault.cause, "price_cap", *parts)


def test_the_limits_hold_in_a_submission_and_in_make_market(tmp_path):
    late = write(tmp_path, {"new.csv": bids("cheap,startup,,,30001")}) / "new.csv"
    done = pcm("submit", write(tmp_path / "m", asking(0)), late)
    assert done.code == 2 and "new.csv row 2, price" in done.err and "30,000.00" in done.err
    base = read_market(tmp_path / "m")
    with pytest.raises(BadInput, match=r"no_load .*6,000.00 .*5,900.00"):
        smaller = pl.DataFrame({"unit": ["cheap", "costly"], "bus": "1", "p_max_mw": [59, 1]})
        api.make_market(base, units=smaller)


@pytest.mark.usefixtures("before_the_gate")
def test_only_the_operator_files_negative_load(tmp_path):
    own = daily("hour,bus,mw,participant", "1,1,5,Shop")
    folder = write(tmp_path / "m", market(buses="bus,zone\n1,Coast\n", load=own))
    forms = {
        "long.csv": own.replace(",5,", ",-5,"),
        "zone.csv": daily("hour,zone,mw,participant", "1,Coast,-5,Shop"),
        "wide.csv": daily("hour,participant,Coast", "1,Shop,-5"),
    }
    sent = write(tmp_path, forms | {"none.csv": own.replace(",5,", ",0,")})
    done = pcm("submit", folder, *(sent / n for n in [*forms, "none.csv"]), "--participant", "Shop")
    said = done.out + done.err
    assert (done.code, said.count(": refused."), said.count(": accepted.")) == (2, 3, 1)
    assert all(line_with(said, f"{name} row 2, mw", "bus 1", "negative") for name in forms)
    assert "from 0 MWh to -5 MWh" in succeed("submit", folder, sent / "long.csv")


def hourly(header, hours, *rows, day=LONG_DAY):
    return csv(f"trade_date,hour,{header}", *((day, hour, row) for row in rows for hour in hours))


def offers(hours, day=LONG_DAY):
    return hourly("unit,product,mw,price", hours, "cheap,energy,60,10", day=day)


def notices(tmp_path, settings=NEW_YORK, **tables):
    files = market(settings=settings, **{"load": load(*[50] * 25, day=LONG_DAY), **tables})
    read_market(write(tmp_path, files), (said := []).append)
    return said


@pytest.mark.parametrize(("hours", "lost"), [(PLAIN, "hour 25"), (BY_CLOCK, "02X")])
def test_24_hours_on_a_day_of_25_are_named_in_every_table(tmp_path, hours, lost):
    said = notices(
        tmp_path,
        buses="bus,zone\n1,Coast\n2,West\n",
        lines="line,from_bus,to_bus,reactance\nL,1,2,0.1\n",
        storage=STORAGE,
        bids=hourly("unit,product,mw,price", hours, "battery,energy,5,1", "battery,reserve,5,1"),
        demand_bids=hourly("bus,mw,price,participant", hours, "1,5,40,mill"),
        outages=hourly("line", hours, "L"),
        reserve=hourly("mw,zone", hours, "5,Coast"),
    )
    expected = [
        ("bids.csv", "battery (energy)", "battery (reserve)"),
        ("reserve.csv", "zone Coast"),
        ("demand_bids.csv", "mill", "bus 1"),
        ("outages.csv", "line L"),
    ]
    for notice, parts in zip(said, expected, strict=True):
        assert line_with(notice, LONG_DAY, lost, *parts)


@pytest.mark.parametrize(
    ("text", "is_named"),
    [
        (offers(BY_CLOCK[:6]), True),
        (offers(PLAIN) + f"{LONG_DAY},,cheap,energy,0,", True),
        (offers(PLAIN) + f"{LONG_DAY},,cheap,energy,60,10", False),
        (offers(PLAIN) + f"{LONG_DAY},25,cheap,energy,0,", False),
        (offers([*BY_CLOCK, "02X"]), False),
        (offers(BY_CLOCK[6:]), False),
        (offers(range(7, 25)), False),
        (offers([*range(1, 14), *range(15, 26)]), False),
    ],
    ids=range(8),
)
def test_only_the_gap_that_a_clock_change_leaves_is_named(tmp_path, text, is_named):
    assert ["unit cheap" in notice for notice in notices(tmp_path, bids=text)] == [True] * is_named


def test_an_hour_that_is_not_cleared_is_not_missed(tmp_path):
    (said,) = notices(tmp_path, NEW_YORK + "hours = 24", bids=offers(PLAIN))
    assert line_with(said, "after hour 24", "not cleared")


@pytest.mark.parametrize(("hours", "row"), [(PLAIN, 25), (BY_CLOCK, 4)])
def test_24_hours_on_a_day_of_23_are_refused(tmp_path, hours, row):
    with pytest.raises(BadInput, match=f"bids.csv row {row}, hour: .*{SHORT_DAY}"):
        notices(tmp_path, bids=offers(hours, SHORT_DAY), load=load(*[50] * 23, day=SHORT_DAY))


def test_a_receipt_names_the_hour_that_its_own_rows_lack(tmp_path):
    assert notices(tmp_path / "m", bids=offers(range(1, 26))) == []
    files = {"a.csv": offers(BY_CLOCK), "b.csv": load(*[40] * 24, day=LONG_DAY)}
    said = succeed("submit", tmp_path / "m", *(write(tmp_path, files) / name for name in files))
    assert line_with(said, "a.csv", "02X", "cheap (energy)")
    assert line_with(said, "b.csv", "hour 25", "bus 1")


def test_a_fast_start_unit_that_must_run_for_hours_is_named(tmp_path):
    units = (
        "unit,bus,p_max_mw,fast_start,min_up_h\ncheap,1,60,1,2\ncostly,1,100,1,1\nslow,1,9,0,5\n"
    )
    (said,) = notices(tmp_path, "", units=units, load=load(50))
    assert line_with(said, "cheap", "fast_start", "min_up_h")
    assert "costly" not in said and "slow" not in said
