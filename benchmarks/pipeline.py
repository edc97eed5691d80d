"""Times everything around the solver: large files, many units or days, a rerun, and quick commands.

python -m benchmarks.pipeline rows | units FOLDER | rerun | days FOLDER | sql
python -m benchmarks.pipeline check FOLDER | small [--against CHECKOUT]
"""

import shutil
import sys
import tempfile
import time
from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from functools import partial
from itertools import count, islice
from pathlib import Path
from statistics import median

import numpy as np
import polars as pl

from benchmarks.measure import PCM, measure, print_header, print_row, served, timed, wait
from pcm.intake.examples import copy_example
from pcm.intake.ingest import ingest
from pcm.intake.readers.folder import read_market
from pcm.pipeline import Pipeline, T
from pcm.request import Request
from pcm.store.database import Store
from pcm_schemas.inputs import day_inputs
from pcm_schemas.rows import STANDING

Command = Sequence[object]
_CHECKED_ROWS = 675_000
_IN_BARE_DUCKDB = """import duckdb, sys
print(duckdb.connect(sys.argv[1], read_only=True).sql(sys.argv[2]).fetchall())"""
_LIBRARIES = "import duckdb, highspy, polars, pulp, pyarrow, pydantic.main, scipy.sparse.linalg"


def rows(scratch: Path, _: Path) -> None:
    """Load files for 1,000 buses, with no two MW values alike."""
    print_header("load rows", "validate and store, s", "times the row above")
    buses, before = pl.DataFrame({"bus": range(1000)}), None
    for days in (4, 42, 416):
        (folder := scratch / str(days)).mkdir()
        (folder / "market.toml").write_text('timezone = "UTC"')
        (folder / "units.csv").write_text("unit,bus,p_max_mw\nG,0,1\n")
        buses.write_csv(folder / "buses.csv")
        lines = buses[1:].select(line="bus", from_bus=0, to_bus="bus", reactance=0.1)
        lines.write_csv(folder / "lines.csv")
        dates = pl.DataFrame({"trade_date": [date(2026, 1, 1) + timedelta(n) for n in range(days)]})
        load = dates.join(pl.DataFrame({"hour": range(1, 25)}), how="cross").join(
            buses, how="cross"
        )
        mw = np.random.default_rng(0).uniform(0, 500, load.height).round(6)
        load.with_columns(mw=mw).write_csv(folder / "load.csv")
        seconds = timed(partial(ingest, folder, Store(folder / "market.duckdb")))
        print_row(f"{load.height:,}", f"{seconds:.1f}", f"{seconds / before:.1f}" if before else "")
        before = seconds


class _Stopwatch(Pipeline):
    seconds: dict[str, float]

    def step(self, name: str, work: Callable[[], T]) -> T:
        began = time.monotonic()
        done = work()
        self.seconds[name] = time.monotonic() - began
        return done


def units(scratch: Path, source: Path) -> None:
    """The market with a quarter, a half and all of its units, and load in proportion."""
    market, steps = (
        read_market(source),
        ("ingest", "assemble inputs", "settle", "audit", "publish"),
    )
    print_header("units", *steps, "total s", "ms per unit")
    for every in (4, 2, 1):
        (folder := scratch / str(every)).mkdir()
        shutil.copy(source / "market.toml", folder)
        kept = market.tables["units"].gather_every(every)
        share = float(kept["p_max_mw"].sum()) / float(market.tables["units"]["p_max_mw"].sum())
        for name, frame in market.tables.items():
            if "unit" in frame.columns:
                frame = frame.join(kept, on="unit", how="semi")
            elif name in ("load", "reserve"):
                frame = frame.with_columns((pl.col("mw") * share).round(4))
            frame.drop("file", "row").write_csv(folder / f"{name}.csv")
        flags = {"mechanism": "bcm", "pricing": "dual", "gap": 0.05}
        pipeline = _Stopwatch(Request(folder=folder, flags=flags, last=market.dates[0]))
        pipeline.seconds = {}
        if error := pipeline.clear_dates()[0].error:
            print_row(kept.height, error.kind)
            continue
        seconds = [pipeline.seconds[step] for step in steps]
        each = (f"{s:.1f}" for s in (*seconds, sum(seconds), 1000 * sum(seconds) / kept.height))
        print_row(kept.height, *each)


def rerun(scratch: Path, _: Path) -> None:
    """From dropping a bid file into a running service to its flow run's start, and its result."""
    copy_example("example-2", scratch)
    store = Store(scratch / "market.duckdb")

    def revisions() -> int:
        if not store.path.exists():
            return 0
        with store.read() as session:
            return int(session.value("SELECT count(*) FROM runs"))

    print_header("drop", "flow run is clearing, s", "published, s")
    with served(scratch):
        for drop in (1, 2, 3):
            wait(lambda: revisions() == drop and not store.is_locked("clear"))  # noqa: B023
            time.sleep(5)
            offer = f"trade_date,unit,product,mw,price\n2026-07-14,unit-21,energy,10,{25 + drop}\n"
            offer += "2026-07-14,unit-21,reserve,6,8\n"
            (scratch / "inbox" / "bid.csv").write_text(offer)
            dropped = time.monotonic()
            started = wait(partial(store.is_locked, "clear"))
            published = wait(lambda: revisions() > drop)  # noqa: B023
            print_row(drop, f"{started - dropped:.1f}", f"{published - dropped:.1f}")


def _seconds(command: Command) -> float:
    done = measure(*command)
    assert done.code == 0, done.output
    return done.seconds


def _medians(tries: int, commands: Callable[[int], Sequence[Command]]) -> list[float]:
    """They take turns, so that a change in the machine's speed hits them alike."""
    times = [[_seconds(command) for command in commands(n)] for n in range(tries)]
    return [median(own) for own in zip(*times)]


def _pcm_of(checkout: Path) -> Command:
    roots = (checkout.resolve() / root for root in ("", "flows", "schemas"))
    return "env", f"PYTHONPATH={':'.join(map(str, roots))}", *PCM


class _Repeated:
    """A market whose first day comes again and again."""

    def __init__(self, source: Path) -> None:
        market = read_market(source)
        self._source, self.first = source, day_inputs(market, market.dates[0])

    def dates(self, days: int) -> list[date]:
        """Without those on which the clocks change, which its hours would not fit."""
        every = (self.first.trade_date + timedelta(n) for n in count())
        fits = (day for day in every if self.first.settings.hours_in(day) == self.first.hours)
        return list(islice(fits, days))

    def write(self, folder: Path, dates: list[date], daily_files: bool) -> Path:
        folder.mkdir(exist_ok=True)
        shutil.copy(self._source / "market.toml", folder)
        for name, rows in self.first.tables.items():
            if not rows.height:
                continue
            if name in STANDING:
                rows.write_csv(folder / f"{name}.csv")
            elif daily_files:
                (folder / name).mkdir(exist_ok=True)
                for day in dates:
                    rows.with_columns(trade_date=day).write_csv(folder / name / f"{day}.csv")
            else:
                whole = pl.concat(rows.with_columns(trade_date=day) for day in dates)
                whole.write_csv(folder / f"{name}.csv")
        return folder


def days(scratch: Path, source: Path) -> None:
    """Clearing the first day by bcm, in folders that have been read before."""
    market = _Repeated(source)
    flags = "--mechanism", "bcm", "--pricing", "dual", "--force", "--date", market.first.trade_date
    shapes = {
        "1 day": (1, True),
        "28 daily files": (28, True),
        "91 daily files": (91, True),
        "91 days in one file": (91, False),
        "91 daily files, and a new one": (91, True),
    }
    folders = [
        market.write(scratch / name, market.dates(length), daily_files)
        for name, (length, daily_files) in shapes.items()
    ]
    commands = [(*PCM, "clear", folder, *flags) for folder in folders]
    first_times = [_seconds(command) for command in commands]

    def after_adding_a_day(n: int) -> Sequence[Command]:
        market.write(folders[-1], market.dates(92 + n)[-1:], daily_files=True)
        return commands

    times = _medians(3, after_adding_a_day)
    print_header("folder", "first time, s", "again, s", "over the day alone")
    for name, first, again in zip(shapes, first_times, times):
        print_row(name, f"{first:.1f}", f"{again:.1f}", f"{again / times[0]:.2f}")


def check(scratch: Path, source: Path, against: Path | None = None) -> None:
    """`pcm check` on 675,000 bid rows, or on 91 days if those have fewer."""
    market = _Repeated(source)
    each_day = market.first.tables["bids"].height
    dates = market.dates(min(round(_CHECKED_ROWS / each_day), 91))
    programs = [PCM, _pcm_of(against)] if against else [PCM]
    print_header("bids in", "rows", "s", "the other checkout, s", "share of that")
    for name, daily_files in (("daily files", True), ("one file", False)):
        folder = market.write(scratch / name, dates, daily_files)
        commands = [(*program, "check", folder) for program in programs]
        own, *other = _medians(3, lambda _: commands)  # noqa: B023
        beside = (f"{other[0]:.1f}", f"{own / other[0]:.2f}") if other else ("", "")
        print_row(name, f"{each_day * len(dates):,}", f"{own:.1f}", *beside)


def sql(scratch: Path, _: Path) -> None:
    """Commands that only look, beside a Python program that asks DuckDB itself."""
    copy_example("example-2", scratch)
    _seconds([*PCM, "clear", scratch])
    query = "FROM current_prices"
    commands: dict[str, Command] = {
        "bare DuckDB": (sys.executable, "-c", _IN_BARE_DUCKDB, scratch / "market.duckdb", query),
        "`pcm sql`": (*PCM, "sql", query, scratch),
        "`pcm sql --format csv`": (*PCM, "sql", query, scratch, "--format", "csv"),
        "`pcm --help`": (*PCM, "--help"),
        "`pcm status`": (*PCM, "status", scratch),
    }
    times = _medians(7, lambda _: list(commands.values()))
    print_header("command", "s", "over bare DuckDB")
    for name, seconds in zip(commands, times):
        print_row(name, f"{seconds:.2f}", f"{seconds / times[0]:.1f}")


def small(scratch: Path, _: Path, against: Path | None = None) -> None:
    """`pcm clear` of the two-bus example into a new store, which is nearly all fixed cost."""
    copy_example("example-2", folder := scratch / "market")
    programs: dict[str, Command] = {"`pcm clear`": PCM}
    if against:
        programs["the other checkout's"] = _pcm_of(against)

    def commands(n: int) -> list[Command]:
        clears = [
            (*program, "clear", folder, "--db", scratch / f"{n}-{number}.duckdb")
            for number, program in enumerate(programs.values())
        ]
        return [*clears, (sys.executable, "-c", _LIBRARIES)]

    times = _medians(7, commands)
    print_header("program", "s", "`pcm clear` over that")
    for name, seconds in zip([*programs, "loading its libraries"], times):
        print_row(name, f"{seconds:.2f}", f"{times[0] / seconds:.2f}")


if __name__ == "__main__":
    every: list[Callable[..., None]] = [rows, units, rerun, days, check, sql, small]
    measures = {each.__name__: each for each in every}
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("data/rts24"))
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="other code to time too")
    args = parser.parse_args()
    if args.against and args.measure not in ("check", "small"):
        parser.error("--against goes only with check and small")
    if args.against and not (args.against / "flows" / "pcm").is_dir():
        parser.error(f"{args.against} has no flows/pcm, so it is too old or is not pcm")
    more = [args.against] if args.against else []
    with tempfile.TemporaryDirectory() as directory:
        measures[args.measure](Path(directory), args.folder, *more)
