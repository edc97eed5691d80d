"""Every filled cell is used or named, in a folder's own files and in submissions alike."""

import io
import random
import resource
import subprocess
import zipfile

import polars as pl
import pytest

from pcm.intake.readers.folder import read_market
from pcm_schemas import limits
from pcm_schemas.errors import BadInput
from tests.flows.intake.forms import LOAD, OFFERS, old_workbook, parquet, scripted, workbook
from tests.support import (
    DAY,
    PCM,
    bids,
    csv,
    inputs_of,
    joined,
    line_with,
    load,
    market,
    random_market,
    read,
    seeds,
    succeed,
    write,
)


def notices(folder, files):
    said = []
    read_market(write(folder, files), said.append)
    return "\n".join(said)


def test_joined_files_are_each_read_under_their_own_header(bring):
    first = f"date,unit,product,price,mw\n{DAY},cheap,energy,10,60\n"
    second = f"{OFFERS}{DAY},costly,energy,2,100,30\n"
    found = bring("bids.csv", first + second + first.replace("10,60", "5,20"))
    assert found.values("unit", "hour", "mw", "price") == [
        ("cheap", None, 20, 5),
        ("cheap", None, 60, 10),
        ("costly", 2, 100, 30),
    ]


def test_titles_are_named_and_data_above_the_header_is_refused(bring):
    found = bring("load.csv", "Plan\nv2,final\n" + load(1, 2))
    assert found.values("mw") == [(1,), (2,)] and "rows 1 to 2 were skipped" in found.said
    assert bring("load.csv", f"{DAY},1,2,9\n" + load(1, 2)).refused("row 1", "above the header")


def test_decimal_mark_is_never_overruled(bring):
    comma = 'decimal_mark = ","'
    assert bring("load.csv", load("1.250", "2.5"), comma).refused("row 2, mw", "decimal_mark")
    assert bring("load.csv", load("1.250", "2"), comma).values("mw") == [(2,), (1250,)]


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("load (1).csv", "load (1).csv"),
        ("tomorrow.ods", "tomorrow.ods"),
        ("more.txt", "more.txt"),
        ("bids/north.csv", "bids/north.csv"),
        ("old/load.csv", "old/"),
    ],
)
def test_a_table_that_is_not_read_is_named(tmp_path, name, shown):
    files = market() | {name: load(5, 6), "README.txt": "Our market, in short.\n"}
    said = notices(tmp_path, files)
    assert f"{shown} was not read" in said and "README" not in said


@pytest.mark.parametrize(
    ("table", "one", "other"),
    [
        ("bids", bids("cheap,energy,,60,10"), bids("cheap,energy,,30,9")),
        ("load", load(5), load(6)),
    ],
)
def test_rows_that_clash_across_files_name_both(table, one, other):
    files = market(**{table: ""}) | {f"{table}/a.csv": one, f"{table}/b.csv": other}
    with pytest.raises(BadInput, match=rf"{table}/b.csv row 2.*{table}/a.csv row 2"):
        read(files)


def test_a_file_added_to_a_tables_folder_is_taken_up(tmp_path):
    write(tmp_path, market(bids="") | {"bids/a.csv": bids("costly,energy,,100,30")})
    succeed("clear", tmp_path)
    write(tmp_path, {"bids/b.csv": bids("cheap,energy,,60,10")})
    assert "pending" in succeed("status", tmp_path)


@pytest.mark.parametrize(
    ("title", "cell", "column", "value"),
    [
        ("Ramp up (MW/min)", 0.5, "ramp_up_mw", 30),
        ("Ramp Down [MW per hour]", 7, "ramp_down_mw", 7),
        ("P min (GW)", 0.0201, "p_min_mw", 20.1),
        ("startup_kw", 30000, "startup_mw", 30),
        ("Min up (hours)", 3, "min_up_h", 3),
        ("Must run?", "yes", "must_run", True),
    ],
)
def test_a_unit_in_a_header_is_understood(title, cell, column, value):
    units = f"unit,bus,p_max_mw,{title}\ncheap,1,60,{cell}\ncostly,1,100,\n"
    assert read(market(units=units)).tables["units"][column][0] == value


@pytest.mark.parametrize(
    "title", ["Startup ($/MW)", "startup $/MW", "Shutdown_€_MW", "P min (% MW)", "Min up (min)"]
)
def test_a_unit_that_does_not_fit_is_refused(title):
    with pytest.raises(BadInput) as raised:
        read(market(units=f"unit,bus,p_max_mw,{title}\ncheap,1,60,5\ncostly,1,100,\n"))
    assert raised.value.faults[0].field == title


def test_converted_units_draw_a_notice(bring):
    found = bring("load.csv", f"Date,HE,Coast (GW),West (kW)\n{DAY},1,0.07,900\n{DAY},2,0,0\n")
    assert found.values("hour", "bus", "mw")[:2] == [(1, "1", 70), (1, "2", 0.9)]
    assert "Coast (GW) is in GW" in found.said
    assert bring("bids.csv", OFFERS.replace("price", "Price (c/kWh)")).refused("c/kwh")


def test_own_column_names(bring):
    own = '[columns.bids]\nPlant = "unit"\n"Top (GW)" = "mw"\nTrader = ""\n'
    text = f"date,plant,product,Top (GW),price,Trader\n{DAY},cheap,energy,0.06,10,Jo\n"
    assert bring("bids.csv", text, own).values("unit", "mw") == [("cheap", 60)]


def test_own_column_names_are_checked():
    with pytest.raises(BadInput, match=r"row 8, Plant: .* unt\b.* unit\?"):
        read(market(settings='[columns.units]\nPlant = "unt"'))


def test_one_row_for_each_offer(bring):
    header = "Date,Unit,MW 1,Price 1,MW 2,Price 2,Start-up Cost ($),Reserve MW,Reserve Price\n"
    found = bring("bids.csv", f"{header}{DAY},cheap,30,9,60,10,55,,\n{DAY},costly,100,30,,,,5,2\n")
    assert found.values("unit", "product", "mw", "price") == [
        ("cheap", "energy", 30, 9),
        ("cheap", "energy", 60, 10),
        ("cheap", "startup", None, 55),
        ("costly", "energy", 100, 30),
        ("costly", "reserve", 5, 2),
    ]
    assert bring("bids.csv", f"{header}{DAY},cheap,40,9,20,9,,,\n").refused("row 2", "width")


TOTALS = [
    load(60, 80) + "Total,,,{140}\n",
    load(60, 80) + f"{DAY},TOTAL,,{{140}}\n",
    f"{LOAD}{DAY},1,1,60\n{DAY},1,Total,60\n{DAY},2,1,80\n{DAY},2,Total,{{80}}\n",
    f"date,hour,1,2,Total\n{DAY},1,60,0,60\n{DAY},2,80,0,{{80}}\n",
    f"date,hour,1,2,Sum\n{DAY},1,60,0,60\n{DAY},2,80,0,80\nGrand total,,{{140}},0,140\n",
]


@pytest.mark.parametrize("text", TOTALS)
def test_a_total_is_checked(bring, text):
    assert bring("load.csv", text.replace("{", "1").replace("}", "")).refused("sum to")
    found = bring("load.csv", text.replace("{", "").replace("}", ""))
    assert [mw for (mw,) in found.values("mw") if mw] == [60, 80]


def test_a_unit_may_be_called_total():
    units = "unit,bus,p_max_mw\ncheap,1,60\ncostly,1,100\nTotal,1,5\nTotal,,165\n"
    assert read(market(units=units)).tables["units"]["p_max_mw"].to_list() == [60, 100, 5]


def stamps(*rows):
    return csv("interval_start,bus,mw", *[(f"{DAY} {time}", 1, mw) for time, mw in rows])


def test_parts_of_an_hour_are_averaged(bring):
    halves = ("00:00", 10), ("00:30", 21), ("01:30", 5), ("01:00", 7)
    for broken in (halves[:3], (*halves, halves[1]), (*halves[:3], ("01:15", 7))):
        assert bring("load.csv", stamps(*broken)).refused("equal parts")
    assert bring("load.csv", stamps(*halves).replace("mw", "Load (MWh)")).refused("average MW")
    found = bring("load.csv", stamps(*halves))
    assert found.values("hour", "mw") == [(1, 15.5), (2, 6)] and "averaged" in found.said


@pytest.mark.parametrize(
    ("zone", "day", "labels"),
    [
        ("America/Los_Angeles", "2026-11-01", [1, 2, 25, *range(3, 25)]),
        ("Europe/Berlin", "2026-10-25", [1, 2, 3, 25, *range(4, 25)]),
        ("America/Los_Angeles", "2026-11-01", range(1, 26)),
    ],
)
def test_the_repeated_hour_numbered_25(bring, zone, day, labels):
    text = csv(LOAD.strip(), *[(day, label, 1, n) for n, label in enumerate(labels, 1)])
    found = bring("load.csv", text, f'timezone = "{zone}"', load="")
    assert found.values("hour", "mw") == [(n, n) for n in range(1, 26)]


def test_an_hour_25_that_could_be_either_is_refused(bring):
    text = csv(LOAD.strip(), *[("2026-11-01", n, 1, 5) for n in (1, 25, *range(2, 25))])
    found = bring("load.csv", text, 'timezone = "America/Los_Angeles"', load="")
    assert found.refused("row 3, hour", "02X")


def test_a_bus_that_loses_its_load_is_named(bring):
    days = [load(5, 5, bus=b, day=d) for d in ("2026-07-13", "2026-07-15") for b in "12"]
    found = bring("load.csv", joined(*days, load(5, 5)), load="")
    assert found.values("mw") and line_with(found.said, "Bus 2", "no load", DAY)


def in_some_form(table, text, draw):
    """The table as files, or as a sheet of market.xlsx if the name is None."""
    header, *rows = text.splitlines()
    rows = draw.sample(rows, len(rows)) if table != "buses" else rows
    titles = header.split(",")
    if table == "load":
        frame = pl.read_csv(text.encode())
        form = draw.choice(["long", "wide", "halves", "gw"])
        if form == "wide":
            wide = frame.pivot("bus", index=["trade_date", "hour"])
            frame = wide.with_columns(Total=pl.sum_horizontal(wide.columns[2:]))
        elif form == "halves":
            start = pl.format("{} 0{}:", "trade_date", pl.col("hour") - 1)
            frame = pl.concat(
                frame.select("bus", pl.col("mw") + more, interval_start=start + minute)
                for minute, more in (("00", -3), ("30", 3))
            )
        elif form == "gw":
            frame = frame.select(
                pl.exclude("mw"), (pl.col("mw") / 1000).round(3).alias("Load [GW]")
            )
        titles, rows = frame.columns, frame.write_csv().splitlines()[1:]
    elif table == "units" and draw.random() < 0.5:
        titles = ["Plant", "BUS", "P max (MW)", *titles[3:]]
        rows = [*rows, f"Total,,{sum(int(row.split(',')[2]) for row in rows)}" + "," * 10]
    text = "\n".join([",".join(titles), *rows, ""])
    form = draw.choice(["csv", "semicolons", "xlsx", "xls", "sheet", "parquet", "folder"])
    if form == "folder" and table == "bids":
        units = sorted({row.split(",")[1] for row in rows})
        return {
            f"bids/{unit}.csv": "\n".join([header, *(r for r in rows if f",{unit}," in r)])
            for unit in units
        }
    return {
        "semicolons": lambda: {
            f"{table}.txt": ("Title\n" + text.replace(",", ";")).encode("utf-16")
        },
        "xlsx": lambda: {f"{table}.xlsx": workbook(Sheet1=text)},
        "xls": lambda: {f"{table}.xls": old_workbook(text)},
        "sheet": lambda: {None: text},
        "parquet": lambda: {f"{table}.parquet": parquet(text)},
    }.get(form, lambda: {f"{table}.csv": text})()


@seeds(10, 25)
def test_any_mix_of_forms_gives_the_same_input_hash(seed):
    clean, draw = random_market(seed), random.Random(seed)
    files, sheets = {"market.toml": clean["market.toml"] + '[columns.units]\nPlant = "unit"'}, {}
    for name in sorted(clean.keys() - files.keys()):
        saved = in_some_form(name[:-4], clean[name], draw)
        sheets |= {name[:-4].title(): saved.pop(None)} if None in saved else {}
        files |= saved
    files |= {"market.xlsx": workbook(**sheets)} if sheets else {}
    assert inputs_of(files).input_hash == inputs_of(clean).input_hash


def zipped_strings():
    """A small workbook in which one long text fills a million cells."""
    source = zipfile.ZipFile(io.BytesIO(scripted("x" * 30_000)))
    assert "xl/sharedStrings.xml" in source.namelist()
    rows = '<row><c t="s"><v>0</v></c></row>' * 1_000_000
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as book:
        for name in source.namelist():
            sheet = f"<worksheet><sheetData>{rows}</sheetData></worksheet>"
            book.writestr(name, sheet if "sheet1" in name else source.read(name))
    return file.getvalue()


def many_rows():
    return (
        pl.int_range(limits.ROWS, eager=True)
        .to_frame("n")
        .select(
            trade_date=(pl.col("n") // 2400).cast(pl.Date),
            hour=pl.col("n") // 100 % 24 + 1,
            bus=1,
            mw=pl.col("n") / 64,
            participant=pl.format("town {}", pl.col("n") % 100),
        )
        .head(limits.ROWS // 2400 * 2400)
        .write_csv()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "code"),
    [
        (many_rows, 0),
        (lambda: LOAD + "," * 400_000_000, 2),
        (lambda: LOAD + "x" + "," * 150_000 + "x\n" + "x\n" * 9_000_000, 2),
        (lambda: LOAD + "x,x,x,x\n" * 9_000_000, 2),
        (zipped_strings, 2),
    ],
)
def test_no_file_takes_more_than_2_gb(folder, make, code):
    write(folder, {"load.csv": make()})
    measure = "import resource, subprocess as s, sys; code = s.call(sys.argv[1:], stderr=-3)\n"
    measure += f"print(code, resource.getrusage({resource.RUSAGE_CHILDREN}).ru_maxrss)"
    done = subprocess.run([PCM[0], "-c", measure, *PCM, "check", folder], capture_output=True)
    found, kilobytes = map(int, done.stdout.split()[-2:])
    assert found == code and kilobytes < 2_000_000
