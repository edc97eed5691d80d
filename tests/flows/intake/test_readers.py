"""An ordinary file reads as the clean one does. An ambiguous or wrong one names its fault."""

import io
import random
from datetime import UTC, datetime

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pcm.intake.readers import numbers
from pcm.intake.readers.folder import read_market
from pcm_schemas import limits
from pcm_schemas.errors import BadInput
from tests.support import (
    DAY,
    bids,
    csv,
    daily,
    damaged,
    inputs_of,
    line_with,
    load,
    market,
    random_market,
    read,
    write,
)

UNITS = "unit,bus,p_max_mw,must_run\nÉole,1,1500.5,true\ncostly,1,100,false\n"
LOAD = "trade_date,hour,bus,mw\n2026-07-14,1,1,1234.5\n2026-07-14,2,1,-3.25\n"
CLEAN = market([0, 0], units=UNITS, bids=bids("Éole,energy,,1500.5,10.25"), load=LOAD, papers=False)


def replacing(name, content, files=CLEAN):
    table = name.partition(".")[0]
    return {**{k: v for k, v in files.items() if not k.startswith(table)}, name: content}


def saved(text, writer):
    file = io.BytesIO()
    getattr(pl.read_csv(text.encode(), try_parse_dates=True), writer)(file)
    return file.getvalue()


def dated(spelling):
    return "load.csv", LOAD.replace("2026-07-14", spelling)


def timed(first, second, header="trade_date,hour"):
    return "load.csv", f"{header},bus,mw\n{first},1,1234.5\n{second},1,-3.25\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        *(
            ("units.csv", UNITS.encode(code))
            for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")
        ),
        ("units.csv", UNITS.replace("\n", "\r\n")),
        ("units.csv", UNITS.replace(",", ";").replace(".", ",")),
        ("units.csv", UNITS.replace("\n", ",,\n")),
        ("units.csv", "Fleet, July\n\n" + UNITS.replace("\n", "\n\n")),
        ("units.csv", UNITS.replace("unit,bus,p_max_mw,must_run", "UNIT, Bus ,P Max MW,Must-Run")),
        ("units.csv", UNITS.replace("true", "Yes").replace("false", "0")),
        ("units.csv", UNITS.replace("1500.5", '"1,500.50"')),
        ("units.csv", UNITS.replace("\n", ",see memo\n").replace("see memo", "Remarks", 1)),
        ("market.TOML", "timezone =\u00a0'UTC'\nhours = 2"),
        ("units.tsv", UNITS.replace(",", "\t")),
        ("units.xlsx", saved(UNITS, "write_excel")),
        ("load.xlsx", saved(LOAD, "write_excel")),
        ("load.parquet", saved(LOAD, "write_parquet")),
        ("bids.csv", bids("Éole,Energy,,1500.5,$10.25")),
        *map(
            dated,
            ["07/14/2026", "14.07.2026", "2026/7/14", "20260714", "14-Jul-2026", '"July 14, 2026"'],
        ),
        timed(f"{DAY},HE01", f"{DAY},HE02"),
        timed(f"{DAY},01:00", f"{DAY},02:00"),
        timed("2026-07-14 00:00", "2026-07-14 01:00", "interval_start"),
        timed("2026-07-13T20:00-04:00", "2026-07-14T01:00:00Z", "interval_start"),
        ("load.csv", "trade_date,hour,1\n2026-07-14,1,1234.5\n2026-07-14,2,-3.25\n"),
        ("market.toml", b"\xef\xbb\xbfTimeZone = 'UTC'\r\nhours = 2\r\nreference_bus = 1\r\n"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_an_ordinary_file_reads_as_the_clean_one(name, content):
    assert inputs_of(replacing(name, content)).input_hash == inputs_of(CLEAN).input_hash


def lines(*rows):
    return {
        "buses": "bus\n1\n2\n",
        "lines": "line,from_bus,to_bus,reactance,limit_mw\n" + "\n".join(rows),
    }


@pytest.mark.parametrize(
    ("tables", "phrases"),
    [
        (lines("a,1,2,0.1,0"), ["lines.csv row 2, limit_mw", "blank to mean unlimited"]),
        (lines("a,1,2,0.1,", "b,2,2,0.1,"), ["lines.csv row 3", "to itself"]),
        (lines("a,1,2,0,"), ["lines.csv row 2, reactance", "zero"]),
        (lines("a,1,2,0.18,", "b,1,2,-0.18,"), ["lines.csv row 3, reactance", "lines a, b cancel"]),
        (lines("a,1,2,0.18,", "b,2,1,-0.17999,"), ["lines a, b cancel"]),
        (lines("a,1,3,0.1,"), ["lines.csv row 2, to_bus", "bus 3"]),
        ({"load": load("NaN")}, ["load.csv row 2, mw"]),
        ({"load": load("inf")}, ["load.csv row 2, mw"]),
        ({"load": load("")}, ["load.csv row 2, mw", "blank"]),
        ({"load": load('"1,234"')}, ["load.csv row 2, mw", "decimal_mark"]),
        ({"load": load(5, day="03/04/2026")}, ["load.csv row 2, trade_date", "date_order"]),
        ({"load": load(5, day="2026-02-30")}, ["load.csv row 2, trade_date"]),
        ({"load": load(5) + f"{DAY},1,1,5\n"}, ["load.csv row 3", "duplicate of row 2"]),
        ({"load": f"trade_date,hour,bus,mw\n{DAY},0,1,5\n"}, ["load.csv row 2, hour"]),
        ({"load": f"trade_date,hour,bus,mw\n{DAY},2,1,5\n"}, ["no load for hour 1"]),
        ({"load": f"trade_date,hour,bus,mw\n{DAY},1,1,5,5\n"}, ["load.csv row 2"]),
        ({"bids": bids("chep,energy,,60,10")}, ["bids.csv row 2, unit", "Did you mean cheap?"]),
        ({"bids": bids("cheap,energy,,60,2000.01")}, ["bids.csv row 2, price", "price_cap"]),
        ({"bids": bids("cheap,energy,,61,10")}, ["bids.csv row 2, mw", "p_max_mw"]),
        (
            {"bids": bids("cheap,energy,,30,10", "cheap,energy,,60,9")},
            ["row 3, price", "must not fall"],
        ),
        (
            {"demand_bids": daily("bus,mw,price", "1,5,20", "1,9,21")},
            ["demand_bids.csv row 3, price", "21.00", "20.00", "must not rise"],
        ),
        ({"bids": bids("cheap,enrgy,,60,10")}, ["row 2, product", "Did you mean energy?"]),
        (
            {"bids": bids("cheap,energy,,9,1", "cheap,self_schedule,,10")},
            ["row 3, mw", "self-schedules"],
        ),
        ({"units": "unit,bus,p_max_mw,ramp_upp_mw\ncheap,1,60,5\n"}, ["Did you mean ramp_up_mw?"]),
        (
            {"units": "unit,bus,p_max_mw,condenser,ramp_up_mw\ncheap,1,60,1,5\n"},
            ["may not have ramp"],
        ),
        ({"units": "unit,bus\ncheap,1\n"}, ["units.csv", "p_max_mw"]),
        ({"line": "line\n"}, ["Did you mean lines.csv?"]),
        (
            {"settings": "reserve_fracton = 0.1"},
            ["market.toml row 3", "Did you mean reserve_fraction?"],
        ),
        ({"settings": 'timezone = "America/New York"'}, ["Did you mean America/New_York?"]),
    ],
    ids=str,
)
def test_a_fault_is_named(tables, phrases):
    with pytest.raises(BadInput) as raised:
        read(market(**tables))
    assert [phrase for phrase in phrases if phrase not in str(raised.value)] == [], raised.value


@pytest.mark.parametrize(
    ("setting", "day", "mw"),
    [
        ('date_order = "dmy"\ndecimal_mark = ","', "2026-04-03", 1.234),
        ('date_order = "mdy"\ndecimal_mark = "."', "2026-03-04", 1234),
    ],
)
def test_a_setting_resolves_what_could_be_read_two_ways(setting, day, mw):
    rows = read(market(settings=setting, load=load('"1,234"', day="03/04/2026"))).tables["load"]
    assert (str(rows["trade_date"][0]), rows["mw"][0]) == (day, mw)


def test_participants_that_look_alike(folder):
    units = "unit,bus,p_max_mw,participant\ncheap,1,60,A B\ncostly,1,100,A\u00a0B\nidle,1,1,a b.\n"
    notices = []
    found = read_market(write(folder, {"units.csv": units}), notices.append)
    assert found.tables["units"]["participant"].to_list() == ["A B", "A B", "a b."]
    (notice,) = notices
    assert line_with(notice, "A B, a b.", "alike")


def test_load_by_zone_is_shared_among_its_buses():
    tables = lines("a,1,2,0.1,") | {"buses": "bus,zone,load_share\n1,West,25%\n2,West,0.75\n"}
    rows = read(market(**tables, load=f"trade_date,hour,zone,mw\n{DAY},1,West,80\n")).tables["load"]
    assert rows["bus", "mw"].rows() == [("1", 20), ("2", 60)]


def new_york(header, day, labels):
    rows = [(day, label, "1", n) for n, label in enumerate(labels, 1)]
    text = csv(f"trade_date,{header},bus,mw", *rows)
    offers = bids("cheap,energy,,60,10", day=day)
    return market(settings='timezone = "America/New_York"', load=text, bids=offers)


@pytest.mark.parametrize(
    ("header", "day", "labels"),
    [
        ("hour", "2026-11-01", ["01", "02", "02X", *range(3, 25)]),
        (
            "hour,DSTFlag",
            "2026-11-01",
            ["01:00,N", "02:00,N", "02:00,Y", *(f"{h}:00,N" for h in range(3, 25))],
        ),
        ("hour", "2026-03-08", [f"HE{h:02}" for h in range(1, 25) if h != 3]),
    ],
)
def test_clock_change_labels(header, day, labels):
    inputs = inputs_of(new_york(header, day, labels))
    assert inputs.tables["load"]["hour", "mw"].rows() == [(n, n) for n in range(1, len(labels) + 1)]
    assert inputs.interval_starts[2] == datetime.fromisoformat(day).replace(
        hour=6 + (len(labels) < 24), tzinfo=UTC
    )


@pytest.mark.parametrize(
    ("day", "labels"),
    [
        ("2026-11-01", range(1, 25)),
        ("2026-11-01", [1, 2, *range(2, 25)]),
        ("2026-03-08", range(1, 25)),
        (DAY, range(24)),
    ],
)
def test_hours_are_never_shifted_or_filled(day, labels):
    with pytest.raises(BadInput, match=r"load\.csv row"):
        read(new_york("hour", day, labels))


@pytest.mark.parametrize(("limit", "most"), [("ROWS", 1), ("BLOCKS", 1)])
def test_sizes_beyond_the_limits_are_refused(monkeypatch, limit, most):
    monkeypatch.setattr(limits, limit, most)
    with pytest.raises(BadInput, match="limit"):
        read(market(bids=bids(*(f"cheap,energy,,{mw},10" for mw in range(1, 9)))))


def test_a_huge_file_is_refused_unread(folder):
    with (folder / "load.csv").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(BadInput, match="above the limit"):
        inputs_of(folder)


FUZZED = {
    **random_market(1),
    "load.xlsx": saved(LOAD, "write_excel"),
    "load.parquet": saved(LOAD, "write_parquet"),
}


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(sorted(FUZZED)), st.randoms(use_true_random=True))
def test_damaged_files_give_only_clear_errors(name, draw):
    try:
        found = read(replacing(name, damaged(FUZZED[name], draw), random_market(1)))
    except BadInput as bad:
        assert all(fault.file and fault.cause for fault in bad.faults) and bad.faults
    else:
        assert found.tables["units"].height


def test_a_rule_of_a_row_names_its_row_however_far_down():
    rows = [f"cheap,startup,,,5,{hours}" for hours in range(2500)]
    rows[2222] = "cheap,no_load,,7,5"
    with pytest.raises(BadInput) as raised:
        read(market(bids=bids(*rows)))
    (fault,) = raised.value.faults
    assert (fault.file, fault.row, fault.field) == ("bids.csv", 2224, "mw")
    assert line_with(fault.cause, "blank", "no_load")


def test_a_later_header_may_be_all_numbers_that_are_mapped():
    own = '[columns.load]\n1 = "trade_date"\n2 = "hour"\n3 = "mw"\n'
    text = f"trade_date,hour,bus,mw\n{DAY},1,1,50\n1,3,bus,2\n{DAY},40,1,2\n"
    assert read(market([0, 0], own, load=text)).tables["load"]["mw"].to_list() == [50, 40]


def test_plain_numbers_are_read_as_the_rules_for_any_number_read_them():
    draw = random.Random(0)
    texts = ["".join(draw.choices("0019..-,", k=draw.randint(1, 8))) for _ in range(5000)]
    distinct = pl.Series(sorted({*texts, "9" * 400, "1.234", "-0"}))
    assert distinct.str.contains(numbers._PLAIN).sum() > 200
    quick, general = numbers._readings(distinct), numbers._other_readings(distinct)
    assert quick.sort("text").equals(general.sort("text"))
