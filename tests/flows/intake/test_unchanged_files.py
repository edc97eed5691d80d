"""Skipping what has not changed must give just what reading the whole folder afresh gives."""

import os
import random
import shutil
import subprocess
import sys
import zoneinfo
from datetime import timedelta
from functools import partial
from importlib.resources import files

import pytest

from pcm.intake import ingest as ingesting
from pcm.intake.ingest import has_changed, ingest
from pcm.intake.readers import folder as folder_reader
from pcm.intake.readers import version
from pcm.intake.readers.cells import ignore
from pcm.intake.readers.folder import read_market
from pcm.intake.readers.table import TableReader
from pcm.store.database import Store
from pcm.store.session import Session
from pcm_schemas import limits
from pcm_schemas.errors import BadInput
from pcm_schemas.rows import ROW_MODELS
from tests.flows.intake.forms import zipped
from tests.support import (
    DAY,
    HARMS,
    answers,
    bids,
    csv,
    joined,
    line_with,
    load,
    offer,
    pcm,
    seeds,
    write,
)

DAYS = [DAY + timedelta(n) for n in range(4)]
EARLIER, LATER = DAY - timedelta(9), DAY + timedelta(9)
SETTINGS = 'timezone = "UTC"\nhours = 2\n'
UNITS = "unit,bus,p_max_mw\ncheap,1,60\ncostly,1,100\n"


def daily_files():
    files = {"market.toml": SETTINGS, "buses.csv": "bus\n1\n", "units.csv": UNITS}
    for day in DAYS[:2]:
        files |= {f"bids/{day}.csv": offer(10, day), f"load/{day}.csv": load(50, 40, day=day)}
    return files


def at_hour(hour, day=DAYS[3]):
    """Half of the day's load, which alone is a part day."""
    return csv("interval_start,bus,mw", (f"{day} {hour:02}:00Z", 1, 30))


def in_order(rows):
    return sorted(rows, key=repr)


def outcome(read):
    """The notices, and then the faults or each table's rows."""
    notices = []
    try:
        rows = read(notices.append)
    except BadInput as bad:
        return notices, str(bad)
    return notices, rows


def fresh_rows(folder, notify=ignore):
    tables = read_market(folder, notify).tables
    return {name: in_order(rows.rows()) for name, rows in tables.items()}


def ingested_rows(folder, notify):
    ingest(folder, Store(folder / "market.duckdb"), notify)
    return stored_rows(folder)


def stored_rows(folder):
    queries = [
        f"""SELECT {", ".join(f'"{name}"' for name in model.model_fields)}, file, "row"
        FROM market_{table}"""
        for table, model in ROW_MODELS.items()
    ]
    return dict(zip(ROW_MODELS, map(in_order, answers(folder, queries))))


def assert_as_if_read_afresh(folder):
    """Twice, the second time with nothing changed. Returns the faults, if there are any."""
    fresh = outcome(partial(fresh_rows, folder))
    assert outcome(partial(ingested_rows, folder)) == fresh
    assert outcome(partial(ingested_rows, folder)) == fresh
    return fresh[1] if isinstance(fresh[1], str) else ""


@pytest.fixture(scope="module")
def read_once(tmp_path_factory):
    folder = write(tmp_path_factory.mktemp("read"), daily_files())
    ingest(folder, Store(folder / "market.duckdb"))
    return folder


@pytest.fixture
def folder(read_once, tmp_path):
    return shutil.copytree(read_once, tmp_path / "market")


@pytest.fixture
def work(monkeypatch):
    """Ingests a folder, and gives the daily files that it read and the dates that it checked."""

    def of(folder):
        read, checked = [], set()
        real_read, real_check = TableReader.read, folder_reader.check_market

        def noting_file(reader, data, file, tables):
            read.append(file)
            return real_read(reader, data, file, tables)

        def noting_dates(market, faulty_tables):
            checked.update(market.dates_of("bids", "load"))
            return real_check(market, faulty_tables)

        with monkeypatch.context() as patch:
            patch.setattr(TableReader, "read", noting_file)
            patch.setattr(folder_reader, "check_market", noting_dates)
            ingest(folder, Store(folder / "market.duckdb"))
        return [file for file in read if "/" in file], checked

    return of


def test_only_what_changed_is_read_checked_and_written(folder, work):
    assert work(folder) == ([], set())
    stamp = Store(folder / "market.duckdb").stamp
    assert work(folder) == ([], set())
    assert Store(folder / "market.duckdb").stamp == stamp
    write(folder, {"bids/new.csv": offer(11, DAYS[2])})
    assert work(folder) == (["bids/new.csv"], {DAYS[2]})
    (folder / "bids/new.csv").rename(folder / "bids/renamed.csv")
    assert work(folder) == (["bids/renamed.csv"], {DAYS[2]})
    write(folder, {"units.csv": UNITS + "third,1,5\n"})
    assert work(folder) == ([], set(DAYS[:3]))


def test_an_unchanged_folder_repeats_its_notices_and_loads_no_rows(folder, monkeypatch):
    write(folder, {"bids/titled.csv": "Offers\n" + offer(12, DAYS[2]), "stray.csv": "a,b,c\n"})
    store, first, again = Store(folder / "market.duckdb"), [], []
    ingest(folder, store, first.append)
    monkeypatch.delattr(ingesting, "read_market")
    monkeypatch.delattr(Session, "frame")
    (folder / "units.csv").write_text(UNITS)  # the same bytes at a new time
    ingest(folder, store, again.append)
    assert len(first) > 1 and again == first
    assert not has_changed(folder, store)


@pytest.mark.parametrize("name", ["notes.json", "old/bids.csv", "bids/more.ods"])
def test_a_file_that_is_not_read_still_changes_the_notices(folder, name):
    assert not assert_as_if_read_afresh(write(folder, {name: "x"}))
    (folder / name).unlink()
    assert not assert_as_if_read_afresh(folder)


def test_a_link_to_nothing_is_a_fault_of_an_otherwise_unchanged_folder(folder):
    (folder / "reserve.txt").symlink_to("gone")
    assert "cannot be read" in assert_as_if_read_afresh(folder)


def test_a_file_that_changed_while_it_was_read_is_read_again(folder, monkeypatch):
    def after_a_change(*arguments):
        write(folder, {"bids/new.csv": offer(22, DAYS[2])})
        return read_market(*arguments)

    write(folder, {"bids/new.csv": offer(11, DAYS[2])})
    with monkeypatch.context() as patch:
        patch.setattr(ingesting, "read_market", after_a_change)
        ingest(folder, Store(folder / "market.duckdb"))
    assert not assert_as_if_read_afresh(write(folder, {"bids/new.csv": offer(11, DAYS[2])}))


def test_a_folder_may_hold_more_rows_than_a_file_or_a_zip(folder, monkeypatch):
    more = {f"{day}.csv": offer(10, day) for day in DAYS}
    monkeypatch.setattr(limits, "ROWS", 3)
    write(folder, {f"bids/{name}": text for name, text in more.items()})
    assert not assert_as_if_read_afresh(folder)
    write(folder, {"bids/z.zip": zipped({f"z{name}": text for name, text in more.items()})})
    assert line_with(assert_as_if_read_afresh(folder), "z.zip", "4 rows", "limit of 3")


def test_no_file_is_read_once_a_table_has_too_many_rows(folder, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_ROWS", 2)
    write(folder, {"bids/x.csv": offer(10, DAYS[2])})
    (folder / "bids/y.csv").write_bytes("\u00e9\n".encode("cp1252") + offer(10, DAYS[3]).encode())
    assert line_with(assert_as_if_read_afresh(folder), "bids/x.csv", "3 rows", "limit of 2")
    assert not outcome(partial(fresh_rows, folder))[0]  # y.csv would have drawn a notice


def test_a_change_that_no_time_or_size_shows_is_noticed(folder, monkeypatch):
    monkeypatch.setattr(ingesting, "folder_signature", lambda _: "the same")
    assert not assert_as_if_read_afresh(folder)
    before = (path := folder / f"bids/{DAY}.csv").stat()
    path.write_text(offer(19))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert not assert_as_if_read_afresh(folder)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"bids/new.csv": bids("cheap,energy,,30,5")}, f"is also in bids/{DAY}.csv row 2"),
        ({"load/new.csv": load(1)}, f"is a duplicate of load/{DAY}.csv row 2"),
        ({"units.csv": UNITS.replace("60", "59")}, f"bids/{DAY}.csv row 2, mw"),
        ({"market.toml": SETTINGS + "price_cap = 9"}, "is above price_cap"),
        ({"market.toml": SETTINGS + '[columns.load]\nmw = ""'}, "required column is missing"),
    ],
)
def test_a_change_elsewhere_can_put_an_unchanged_file_at_fault(folder, change, fault):
    assert fault in assert_as_if_read_afresh(write(folder, change))


def test_a_file_keeps_its_notices_and_its_part_days(folder):
    titled = {"bids/titled.csv": "Offers\n" + offer(12, DAYS[2])}
    write(folder, {**titled, "load/a.csv": at_hour(0), "load/b.csv": at_hour(1)})
    assert not assert_as_if_read_afresh(folder)
    (folder / "load/b.csv").unlink()
    assert not assert_as_if_read_afresh(folder)
    assert not assert_as_if_read_afresh(write(folder, {"load/b.csv": at_hour(1)}))


@pytest.mark.skipif(sys.platform == "darwin", reason="names must be UTF-8 there")
def test_files_whose_names_are_shown_alike(folder):
    assert not assert_as_if_read_afresh(write(folder, {"bids/\udcfe.csv": offer(11, DAYS[2])}))
    assert not assert_as_if_read_afresh(write(folder, {"bids/\udcff.csv": offer(12, DAYS[3])}))


@pytest.mark.skipif(sys.platform == "darwin", reason="names must be UTF-8 there")
def test_a_deleted_files_rows_do_not_pass_for_those_that_its_namesake_lost(folder):
    """The first has as many rows in part days as the second has in all."""
    whole_and_parts = [at_hour(1, EARLIER), at_hour(0), at_hour(1), at_hour(0, LATER)]
    first, second = "load/\udcfe.csv", "load/\udcff.csv"
    namesakes = {first: joined(*whole_and_parts), second: load(5, 5, day=DAYS[2])}
    assert not assert_as_if_read_afresh(write(folder, namesakes))
    (folder / second).unlink()
    assert not assert_as_if_read_afresh(folder)


def test_new_buses_change_how_an_unchanged_file_reads(folder):
    by_zone = {"load/zonal.csv": f"trade_date,hour,zone,mw\n{DAYS[2]},1,z,8\n{DAYS[2]},2,z,8\n"}
    lines = {"lines.csv": "line,from_bus,to_bus,reactance\nl,1,2,1\n"}
    for shares in ((0.5, 0.5), (0.25, 0.75)):
        buses = "bus,zone,load_share\n1,z,{}\n2,z,{}\n".format(*shares)
        assert not assert_as_if_read_afresh(write(folder, {"buses.csv": buses} | by_zone | lines))


def test_another_version_of_pcm_reads_everything_again(folder, work, monkeypatch):
    work(folder)
    monkeypatch.setattr(version, "CODE", "another")
    read, checked = work(folder)
    assert (len(read), checked) == (4, set(DAYS[:2]))


def test_another_install_can_look_at_a_served_market_and_write_nothing(folder):
    store = Store(folder / "market.duckdb")
    ingest(folder, store)
    stamp = store.stamp
    program = f"""import sys; sys.version += "another"
from pcm.cli.main import main
sys.exit(main(["status", {str(folder)!r}]))"""
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)
    assert store.stamp == stamp


def test_so_do_new_rules_for_its_time_zone(folder, work, monkeypatch, tmp_path):
    write(tmp_path / "zones", {"UTC": (files("tzdata") / "zoneinfo/Asia/Tokyo").read_bytes()})
    monkeypatch.setattr(zoneinfo, "TZPATH", (str(tmp_path / "zones"),))
    assert len(work(folder)[0]) == 4


@pytest.mark.parametrize(
    "harm",
    [
        "UPDATE market_bids SET price = 1",
        "UPDATE market_bids SET price = (SELECT sum(price) / 2 FROM market_bids) - price",
        "UPDATE market_units SET p_max_mw = 1",
        "UPDATE market_settings SET notices = ['made up']",
        "DELETE FROM market_files",
        "DELETE FROM market_load",
    ],
)
def test_stored_rows_that_are_not_the_files_are_not_trusted(folder, harm):
    with Store(folder / "market.duckdb").change() as session:
        session.run(harm)
    assert not assert_as_if_read_afresh(folder)


@pytest.mark.parametrize("harm", HARMS)
def test_a_folders_faults_are_told_although_the_store_is_damaged(folder, harm):
    HARMS[harm](folder / "market.duckdb")
    done = pcm("clear", write(folder, {"bids/new.csv": offer("ten", DAYS[2])}))
    assert (done.code, "bids/new.csv row 2, price" in done.err) == (2, True)


def test_what_another_process_stored_meanwhile_is_replaced(folder, tmp_path):
    other = write(tmp_path / "other", daily_files() | {f"bids/{DAY}.csv": offer(99)})
    write(folder, {"bids/new.csv": offer(11, DAYS[2])})
    database = folder / "market.duckdb"
    # The new day has no load, so there is a notice between the reading and the storing.
    ingest(folder, Store(database), lambda _: ingest(other, Store(database)))
    assert stored_rows(folder) == fresh_rows(folder)


def random_edit(draw, present):
    """Files to write, with None for those to remove."""
    day, other = draw.sample(DAYS, 2)
    name, price, unit = draw.choice("abc"), draw.randint(5, 40), draw.choice(["cheap", "costly"])
    offers = [bids(f"{unit},energy,,{draw.choice([40, 60])},{price}", day=d) for d in (day, other)]
    old = draw.choice(sorted(name for name in present if "/" in name) or ["bids/none.csv"])
    zone, setting = draw.choice(["UTC", "UTC", "Etc/GMT+1"]), draw.choice(["", "price_cap = 30"])
    columns = draw.choice(["", '[columns.bids]\ncost = "price"'])
    return draw.choice(
        [
            {f"bids/{name}.csv": offers[0]},
            {f"bids/{name}.csv": joined(*offers)},
            {f"bids/{name}.csv": "A title\n" + offers[0]},
            {f"bids/{name}.csv": offers[0].replace("price", "cost")},
            {f"bids/{name}.csv": offers[0].replace(str(day), "someday")},
            {f"bids/{name}.csv": bids(f"{unit},energy,x,5,5", f"{unit},no_load,,5,5", day=day)},
            {f"bids/{name}.zip": zipped({"z.csv": offers[0], "y.csv": offers[1], "x.pdf": ""})},
            {f"load/{name}.csv": load(price, 40, day=day)},
            {f"load/{name}.csv": load(price, day=day)},
            {f"load/{name}.csv": f"trade_date,hour,load (GW),bus\n{day},1,1,1\n{day},2,1,1\n"},
            {"load/first.csv": at_hour(0)},
            {"load/second.csv": at_hour(1)},
            {"reserve.csv": f"trade_date,hour,mw\n{day},1,{price}\n"},
            {f"{name}.csv": "not,read,here\n"},
            {f"{name}.json": "{}"},
            {old: None},
            {old: None},
            {old: None, old.replace("/", f"/{name}"): present.get(old)},
            {"units.csv": UNITS.replace("60", draw.choice(["50", "70"]))},
            {"market.toml": f'timezone = "{zone}"\nhours = 2\n{setting}\n{columns}'},
        ]
    )


@seeds(1, 10)
@pytest.mark.slow
def test_any_sequence_of_edits(folder, seed):
    draw, present = random.Random(seed), daily_files()
    valid = present
    for _ in range(40 if seed else 10):
        # Most faults are undone, or the folder would seldom be valid.
        edited = valid if draw.random() < 0.8 else present
        edited = edited | random_edit(draw, edited)
        for name in present:
            (folder / name).unlink()
        present = {name: content for name, content in edited.items() if content is not None}
        if not assert_as_if_read_afresh(write(folder, present)):
            valid = present
