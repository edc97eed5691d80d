"""Times everything around the solver: large files, many units, a year of runs, and a rerun.

python -m benchmarks.pipeline rows | units FOLDER | year FOLDER | rerun
"""

import shutil
import socket
import subprocess
import tempfile
import time
from argparse import ArgumentParser
from collections.abc import Callable
from dataclasses import replace
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

from benchmarks.measure import PCM, print_header, print_row
from flows.intake.examples import copy_example
from flows.intake.readers.folder import read_market
from flows.pipeline import Pipeline, T, ingest
from flows.request import Request
from flows.store import inputs as stored
from flows.store import runs
from flows.store.database import Store
from pcm_core.clearing import clear_day
from schemas.inputs import day_inputs
from schemas.results import RESULT_TABLES
from schemas.settings import Options


def _timed(work: Callable[[], object]) -> float:
    began = time.monotonic()
    work()
    return time.monotonic() - began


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
        seconds = _timed(partial(ingest, folder, Store(folder / "market.duckdb")))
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
        ("ingest", "assemble inputs", "settle", "audit", "store", "publish"),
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


def year(scratch: Path, source: Path) -> None:
    """One result stored under 365 dates, its numbers jittered so that days do not compress."""
    market, store = read_market(source), Store(scratch / "market.duckdb")
    inputs, draw = day_inputs(market, market.dates[0]), np.random.default_rng(0)
    result = clear_day(inputs, Options(mechanism="bcm", gap=0.01))

    def moved(frame: pl.DataFrame, day: date) -> pl.DataFrame:
        if "trade_date" not in frame.columns:
            return frame
        jitter = pl.Series(draw.uniform(0.9, 1.1, frame.height))
        return frame.with_columns((pl.col(pl.Float64) * jitter).round(6), trade_date=day)

    def add_day(day: date) -> None:
        tables = {name: moved(frame, day) for name, frame in inputs.tables.items()}
        its_inputs = replace(inputs, trade_date=day, tables=tables)
        about = {"trade_date": day, "input_hash": its_inputs.input_hash}
        frames = {name: moved(getattr(result, name), day) for name in RESULT_TABLES}
        its_result = replace(result, summary=result.summary.model_copy(update=about), **frames)  # type: ignore[arg-type]
        with store.transaction() as session:
            stored.save_inputs(session, its_inputs)
            runs.make_current(session, day, runs.save_run(session, its_result))

    def query() -> None:
        with duckdb.connect(store.path, read_only=True) as client:
            client.execute(
                "FROM current_prices WHERE trade_date = ?", [inputs.trade_date]
            ).fetchall()

    print_header("runs stored", "store s", "publish s", "one day's prices s", "file MB")
    for count in range(1, 366):
        saving = _timed(partial(add_day, inputs.trade_date + timedelta(count - 1)))
        if count in (1, 365):
            times = (f"{s:.2f}" for s in (saving, _timed(store.publish), _timed(query)))
            print_row(count, *times, f"{store.path.stat().st_size / 1e6:.0f}")


def rerun(scratch: Path, _: Path) -> None:
    """From dropping a bid file into a running service to its flow run's start, and its result."""
    copy_example("example-2", scratch)
    store = Store(scratch / "market.duckdb")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    def wait(condition: Callable[[], object]) -> float:
        deadline = time.monotonic() + 180
        while not condition() and time.monotonic() < deadline:
            time.sleep(0.05)
        return time.monotonic()

    def revisions() -> int:
        if not store.path.exists():
            return 0
        with store.published() as session:
            return int(session.value("SELECT count(*) FROM runs"))

    print_header("drop", "flow run is clearing, s", "published, s")
    command = [*PCM, "serve", str(scratch), "--port", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as service:
        try:
            for count in (1, 2, 3):
                wait(lambda: revisions() == count and not store.is_locked("clear"))  # noqa: B023
                time.sleep(5)
                offer = (
                    f"trade_date,unit,product,mw,price\n2026-07-14,unit-21,energy,10,{25 + count}\n"
                )
                offer += "2026-07-14,unit-21,reserve,6,8\n"
                (scratch / "inbox" / "bid.csv").write_text(offer)
                dropped = time.monotonic()
                started = wait(partial(store.is_locked, "clear"))
                published = wait(lambda: revisions() > count)  # noqa: B023
                print_row(count, f"{started - dropped:.1f}", f"{published - dropped:.1f}")
        finally:
            service.terminate()


if __name__ == "__main__":
    measures = {each.__name__: each for each in (rows, units, year, rerun)}
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("data/rts24"))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        measures[args.measure](Path(directory), args.folder)
