"""from_date and to_date, and outages of units, as they are read and checked."""

import random
from datetime import date, timedelta

import pytest

from pcm_schemas.errors import BadInput
from pcm_schemas.inputs import day_inputs
from tests.support import DAY, bids, clear, csv, daily, inputs_of, joined, load, market, read, seeds

BEFORE, NEXT = DAY - timedelta(1), DAY + timedelta(1)
UNITS = "unit,bus,p_max_mw,from_date,to_date"
LINES = "line,from_bus,to_bus,reactance,limit_mw,from_date,to_date"
COSTLY = ("costly", 1, 100, None, None)


def faults_of(**tables):
    with pytest.raises(BadInput) as refused:
        read(market(**tables))
    return refused.value.faults


def places(faults):
    return [(fault.file, fault.row, fault.field) for fault in faults]


@pytest.mark.parametrize(
    ("table", "header", "row"),
    [
        ("units", UNITS, "cheap,1,60"),
        ("storage", "unit,bus,capacity_mwh,discharge_mw,from_date,to_date", "s,1,10,5"),
        ("lines", LINES, "l,1,2,0.1,"),
        ("dc_lines", "dc_line,from_bus,to_bus,from_date,to_date", "l,1,2"),
    ],
)
def test_rows_may_meet_but_not_share_a_day(table, header, row):
    def files(second_begins):
        rows = [(row, None, DAY), (row, second_begins, None), *[COSTLY] * (table == "units")]
        return {"buses": "bus\n1\n2\n", table: csv(header, *rows)}

    assert read(market(**files(NEXT))).dates == [DAY]
    (fault,) = faults_of(**files(DAY))
    assert (fault.file, fault.row, fault.field) == (f"{table}.csv", 3, "from_date")
    assert "row 2" in fault.cause and str(DAY) in fault.cause


@seeds(4, 60)
def test_rows_are_refused_just_when_two_share_a_day(seed):
    draw, days = random.Random(seed), [DAY + timedelta(n) for n in range(1, 9)]
    spans = [sorted(draw.choices(days, k=2)) for _ in range(draw.randint(2, 3))]
    spans = [[None if draw.random() < 0.15 else end for end in span] for span in spans]
    held = [{d for d in days if (a or d) <= d <= (b or d)} for a, b in spans]
    units = csv(UNITS, ("cheap", 1, 60, None, None), COSTLY, *(("g", 1, 9, *s) for s in spans))
    if sum(map(len, held)) == len(set().union(*held)):
        assert read(market(units=units)).tables["units"].height == 2 + len(spans)
    else:
        assert {fault.file for fault in faults_of(units=units)} == {"units.csv"}


def test_a_row_that_ends_before_it_begins_is_one_fault():
    units = csv(UNITS, ("cheap", 1, 60, DAY, BEFORE), COSTLY)
    assert places(faults_of(units=units)) == [("units.csv", 2, "to_date")]


def test_an_unreadable_date_is_not_also_an_overlap():
    units = csv(UNITS, ("cheap", 1, 60, None, "soon"), ("cheap", 1, 60, NEXT, None), COSTLY)
    assert places(faults_of(units=units)) == [("units.csv", 2, "to_date")]


def test_two_dates_with_times_of_day_are_not_also_duplicates():
    rows = ("cheap", 1, 60, None, f"{DAY} 23:59"), ("cheap", 1, 60, f"{NEXT} 00:01", None)
    faults = faults_of(units=csv(UNITS, *rows, COSTLY))
    assert places(faults) == [("units.csv", 2, "to_date"), ("units.csv", 3, "from_date")]
    assert "whole days" in faults[0].cause


@pytest.mark.parametrize("ends", [(None, BEFORE), (NEXT, None)])
def test_a_bid_or_an_outage_outside_a_units_dates_is_refused(ends):
    units, out = csv(UNITS, ("cheap", 1, 60, *ends), COSTLY), daily("unit", "cheap")
    faults = faults_of(units=units, outages=out)
    assert places(faults) == [("bids.csv", 2, "trade_date"), ("outages.csv", 2, "trade_date")]
    assert all(str(day) in faults[0].cause for day in (DAY, *filter(None, ends)))


def test_each_bid_is_held_to_the_size_of_its_own_date():
    units = csv(UNITS, ("cheap", 1, 60, None, DAY), ("cheap", 1, 40, NEXT, None), COSTLY)
    offers = joined(bids("cheap,energy,,60,10"), bids("cheap,energy,,60,10", day=NEXT))
    assert places(faults_of(units=units, bids=offers)) == [("bids.csv", 3, "mw")]


@pytest.mark.parametrize("spelt", ["07/14/2026", "14.07.2026", "14-Jul-2026", "46217", "20260714"])
def test_dates_are_read_in_the_usual_spellings(spelt):
    header = "Unit,Bus,P Max (MW),From Date,To Date"
    units = read(market(units=csv(header, ("cheap", 1, 60, spelt, "9999-12-31"), COSTLY)))
    assert units.tables["units"]["from_date", "to_date"].row(0) == (DAY, date.max)


def test_a_date_that_could_be_read_two_ways_is_refused():
    (fault,) = faults_of(units=csv(UNITS, ("cheap", 1, 60, "03/04/2026", None), COSTLY))
    assert fault.field == "from_date" and "date_order" in fault.cause


def two_buses(*lines, **tables):
    units = csv(UNITS, ("cheap", 1, 60, None, None), ("costly", 2, 100, None, None))
    tables = {"units": units, "load": load(50, bus="2"), **tables}
    return market(buses="bus\n1\n2\n", lines=csv(LINES, *lines), papers=False, **tables)


def test_rows_of_other_dates_change_no_input_hash():
    old = ("old", 1, 2, 0.1, 30, None, None)
    plain = two_buses(
        old, interfaces="interface,line,limit_mw\ni,old,20\n", contingencies="contingency,line\n"
    )
    later = two_buses(
        (*old[:-1], DAY),
        ("old", 1, 2, 0.2, 99, NEXT, None),
        ("new", 1, 2, 0.1, 30, NEXT, None),
        interfaces="interface,line,limit_mw\ni,new,20\ni,old,\n",
        contingencies="contingency,line\nc,new\n",
        units=csv(
            UNITS,
            ("cheap", 1, 60, DAY, DAY),
            ("costly", 2, 100, None, None),
            ("x", 1, 5, NEXT, None),
        ),
        storage=f"unit,bus,capacity_mwh,discharge_mw,to_date\ns,1,10,5,{BEFORE}\n",
        dc_lines=f"dc_line,from_bus,to_bus,from_date\nd,1,2,{NEXT}\n",
    )
    assert inputs_of(later).input_hash == inputs_of(plain).input_hash


@pytest.mark.parametrize(("opens", "lmp"), [(DAY, 10), (NEXT, 30)])
def test_a_line_carries_power_from_its_first_day(opens, lmp):
    files = two_buses(("old", 1, 2, 0.1, 30, None, None), ("new", 1, 2, 0.1, 30, opens, None))
    assert clear(files, mechanism="bcm", pricing="dual").prices.filter(bus="2")["lmp"][0] == lmp


def test_load_that_a_closing_line_cuts_off_is_refused_only_after_it_closes():
    units = csv(UNITS, ("cheap", 1, 60, None, None), COSTLY)
    line, later = ("l", 1, 2, 0.1, None, None, DAY), load(50, bus="2", day=NEXT)
    assert day_inputs(read(two_buses(line, units=units)), DAY).tables["lines"].height == 1
    with pytest.raises(BadInput, match="island of bus 2"):
        read(two_buses(line, units=units, load=joined(load(50, bus="2"), later)))


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("line,unit", [","], [(2, "line")]),
        ("unit", ["chaep"], [(2, "unit")]),
        ("unit,hour", ["cheap,1", "costly,1", "cheap,1"], [(4, None)]),
        ("derated_mw", ["5"], [(1, "line")]),
    ],
)
def test_an_outage_names_one_known_thing_once(header, rows, expected):
    assert [(f.row, f.field) for f in faults_of(outages=daily(header, *rows))] == expected
