"""Files as operators and other programs write them: zipped, by UTC days, with ids like headers."""

import random
import zipfile
from datetime import UTC, datetime, timedelta

import pytest

from pcm_schemas import limits
from pcm_schemas.errors import BadInput
from tests.flows.intake.forms import parquet, workbook, zipped
from tests.flows.intake.test_forms import notices
from tests.support import (
    DAY,
    bids,
    csv,
    daily,
    damaged,
    line_with,
    load,
    market,
    pcm,
    read,
    sql,
    succeed,
    write,
)


@pytest.mark.parametrize(
    "buses",
    [
        "bus\nbus\nb\n",
        "bus\nb\nbus\n",
        "bus,zone\nb,zone\nbus,zone\n",
        "bus,zone,load_share\nb,,\nbus,zone,\n",
    ],
)
def test_ids_that_are_spelt_like_their_columns(buses):
    files = market(
        buses=buses,
        lines="line,from_bus,to_bus,reactance\nline,bus,b,1\nreactance,bus,b,1\n",
        contingencies="contingency,line\ncontingency,line\n",
        interfaces="interface,line,limit_mw\ninterface,line,9\n",
        units="unit,bus,p_max_mw,participant,fuel\nunit,bus,60,participant,fuel\n",
        bids=bids("unit,energy,,60,10", "unit,startup,,,5", "unit,no_load,,,5"),
        load=daily("hour,bus,mw,participant", "1,bus,50,load"),
        outages=daily("line", "line"),
    )
    heights = {name: table.height for name, table in read(files).tables.items() if table.height}
    assert heights == dict.fromkeys(heights, 1) | {"buses": 2, "lines": 2, "bids": 3}
    assert len(heights) == 8


@pytest.mark.parametrize("buses", ["bus\n1\nbus\n2\n", "bus,zone\n1,a\nbus,zone\n2,a\n"])
def test_a_repeated_header_that_nothing_names_is_still_a_header(buses):
    assert read(market(buses=buses)).tables["buses"]["bus"].to_list() == ["1", "2"]


def test_a_repeated_header_beside_an_id_that_is_spelt_like_it():
    units = "unit,bus,P1\ncheap,bus,60\nunit,bus,P1\ncostly,bus,100\nunit,bus,5\n"
    own = '[columns.units]\nP1 = "p_max_mw"'
    files = market([50], own, buses="bus\nbus\n", units=units, load=load(50, bus="bus"))
    assert read(files).tables["units"].height == 3


def test_a_zip_of_tables_in_any_form(bring):
    inner = {"deep/b.xlsx": workbook(data=load(3, 4, bus="2").replace(str(DAY), "2026-07-15"))}
    files = {
        "a.csv": load(1, 2),
        "more.zip": zipped(inner),
        "c.parquet": parquet(load(5, 6, bus="2")),
        "__MACOSX/._a.csv": b"\0\5",
        "terms.pdf": b"%PDF",
    }
    found = bring("load.zip", zipped(files))
    assert found.values("mw") == [(mw,) for mw in range(1, 7)]
    assert line_with(found.said, "not read", "load.zip/terms.pdf")


def with_a_password(data):
    at = data.rindex(b"PK\x01\x02") + 8
    return data[:at] + b"\1" + data[at + 1 :]


@pytest.mark.parametrize(
    ("content", "parts"),
    [
        (zipped({"a.csv": load(1, "x")}), ["load.zip/a.csv row 3, mw"]),
        (zipped({"a.csv": load(1, 2), "b.csv": load(1, 2)}), ["duplicate of load.zip/a.csv row 2"]),
        (zipped({"a.xml": "<a/>"}), ["no table", "load.zip/a.xml"]),
        (zipped({}), ["no table"]),
        (zipped({"a.csv": load(1, 2)})[:-30], ["cut-off"]),
        (zipped({"a.csv": load(1, 2)}, zipfile.ZIP_STORED).replace(b",2\n", b",3\n"), ["damaged"]),
        (with_a_password(zipped({"a.csv": load(1, 2)})), ["password"]),
        (zipped({"a.csv": load(1, 2)}, zipfile.ZIP_BZIP2), ["deflate"]),
    ],
    ids=range(8),
)
def test_a_zip_that_is_refused(bring, content, parts):
    assert bring("load.zip", content).refused(*parts)


def test_offers_may_not_be_split_between_a_zips_files(bring):
    files = {"a.csv": bids("cheap,energy,,20,10"), "b.csv": bids("cheap,energy,,60,12")}
    assert bring("bids.zip", zipped(files)).refused("is also in bids.zip/a.csv row 2")


def test_the_limits_count_all_that_a_zip_unpacks_to(monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 50_000)
    half = zipped({"a.csv": load(50) + "\n" * 30_000})
    files = market(load="")
    assert read(files | {"load.zip": half}).dates == [DAY]
    with pytest.raises(BadInput, match=r"load.zip: unpacks to 60,\d+ .*50,000"):
        read(files | {"load.zip": zipped({"a.zip": half, "b.zip": half})})
    with pytest.raises(BadInput, match="3 deep"):
        read(files | {"load.zip": zipped({"a": zipped({"b": zipped({"c": half})})})})
    monkeypatch.setattr(limits, "ZIPPED_FILES", 2)
    with pytest.raises(BadInput, match="limit of 2 files"):
        read(files | {"load.zip": zipped(dict.fromkeys("abc", ""))})


@pytest.mark.slow
def test_a_damaged_zip_gives_only_clear_errors_or_the_same_rows():
    whole = zipped({"a.csv": load(50, 40)})
    for seed in range(60):
        try:
            found = read(
                market([1, 1], load="") | {"load.zip": damaged(whole, random.Random(seed))}
            )
        except BadInput as bad:
            assert all(fault.file.startswith("load.zip") for fault in bad.faults), bad
        else:
            assert found.tables["load"]["mw"].to_list() == [50, 40]


def test_a_zip_that_was_unpacked_in_place_is_named_and_not_read(tmp_path):
    archive = zipped({"a.csv": load(50)})
    assert "load.zip was not read" in notices(tmp_path / "a", market() | {"load.zip": archive})
    files = market(load="") | {"load/a.zip": archive, "load/a.csv": load(50)}
    files["load/b.zip"] = zipped({"a.csv": load(50, day=DAY + timedelta(1))})
    said = notices(tmp_path / "b", files)
    assert "load/a.zip was not read" in said and "b.zip" not in said
    assert read(files).tables["load"].height == 2


def test_a_zip_named_after_its_file():
    files = market(buses="") | {"buses.csv.zip": zipped({"buses.txt": "bus\n1\n"})}
    assert read(files).tables["buses"]["bus"].item() == "1"


@pytest.mark.slow
def test_a_zip_is_submitted_whole_noticed_when_it_changes_and_backed_up(tmp_path):
    folder = write(tmp_path / "m", market(load="") | {"load.zip": zipped({"a.csv": load(50)})})
    succeed("clear", folder)
    write(folder, {"load.zip": zipped({"a.csv": load(40)})})
    sent = {"offers.csv": bids("cheap,energy,,60,12"), "needs.csv": daily("hour,mw", "1,0")}
    write(tmp_path, {"day.zip": zipped(sent)})
    assert "reserve, bids for" in succeed("submit", folder, tmp_path / "day.zip")
    assert sql(folder, "SELECT file FROM submitted_bids") == [
        ("day.zip/offers.csv (submission 1)",)
    ]
    assert sql(folder, "SELECT mw FROM market_load") == [(40,)]
    succeed("backup", folder, tmp_path / "all.zip")
    succeed("restore", tmp_path / "all.zip", tmp_path / "copy")
    assert "$480.00" in succeed("clear", tmp_path / "copy")


PARIS = 'timezone = "Europe/Paris"\n'


def export(first_day, days):
    """By UTC days, which in summer run from 02:00 in Paris."""
    first = datetime(2026, 7, first_day, tzinfo=UTC)
    starts = [first + timedelta(hours=hour) for hour in range(24 * days)]
    rows = [(f"{t:%d.%m.%Y %H:%M} - {t + timedelta(hours=1):%d.%m.%Y %H:%M}", 50) for t in starts]
    return csv("Time (UTC),Day-ahead Total Load Forecast [MW] - BZN|FR", *rows)


def test_part_days_are_named_and_left_out(bring):
    tables = {"buses": "bus\n1\n", "lines": "", "load": load(*[1] * 24)}
    found = bring("load.csv", export(13, 2), PARIS, **tables)
    assert found.values("trade_date", "mw") == [(DAY, 50)] * 24
    assert line_with(found.said, "2026-07-13", "part day", "3 to 24")
    assert line_with(found.said, "2026-07-15", "part day", "1 to 2.")


def test_a_part_day_may_begin_within_an_hour():
    first = datetime(2026, 7, 13, tzinfo=UTC)
    rows = [((first + timedelta(minutes=15 * n)).isoformat(), 1, 50) for n in range(2 * 96)]
    files = market([], 'timezone = "Asia/Kolkata"', load=csv("interval_start,bus,mw", *rows))
    assert read(files).tables["load"]["trade_date"].to_list() == [DAY] * 24


def test_exports_that_follow_each_other_fill_the_day_between():
    files = market([], PARIS, load="") | {f"load/{day}.csv": export(day, 1) for day in (13, 14)}
    assert read(files).tables["load"]["trade_date"].to_list() == [DAY] * 24


@pytest.mark.parametrize(
    "tables",
    [
        {"load": export(14, 2)},
        {"load": export(13, 2), "demand_bids": "trade_date,bus,mw,price\n2026-07-15,1,5,9\n"},
        {"load": export(13, 2).replace("13.07.2026 09:00 - 13.07.2026 10:00,50\n", "")},
        {"load": load(*[50] * 24) + "2026-07-15,1,1,50\n"},
    ],
    ids=["with bids", "with a buyer", "with a hole", "by hour numbers"],
)
def test_any_other_day_that_lacks_hours_is_refused(tables):
    with pytest.raises(BadInput, match="has no load for hour"):
        read(market([], PARIS, **tables))


def test_a_submitted_part_day_replaces_its_hours_of_a_whole_one(tmp_path):
    folder = write(tmp_path / "m", market([], PARIS, load=load(*[1] * 24)))
    done = pcm("submit", folder, write(tmp_path, {"new.csv": export(14, 1)}) / "new.csv")
    assert done.code == 0 and "2026-07-15 is a part day" in done.out
    assert sql(folder, "SELECT min(hour), count(*) FROM submitted_load") == [(3, 22)]
