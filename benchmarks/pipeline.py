"""Times everything around the solver: large files, many units, and a rerun.

python -m benchmarks.pipeline rows | units FOLDER | rerun
"""

import shutil
import tempfile
import time
from argparse import ArgumentParser
from collections.abc import Callable
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.measure import print_header, print_row, served, timed, wait
from flows.intake.examples import copy_example
from flows.intake.ingest import ingest
from flows.intake.readers.folder import read_market
from flows.pipeline import Pipeline, T
from flows.request import Request
from flows.store.database import Store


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
        for count in (1, 2, 3):
            wait(lambda: revisions() == count and not store.is_locked("clear"))  # noqa: B023
            time.sleep(5)
            offer = f"trade_date,unit,product,mw,price\n2026-07-14,unit-21,energy,10,{25 + count}\n"
            offer += "2026-07-14,unit-21,reserve,6,8\n"
            (scratch / "inbox" / "bid.csv").write_text(offer)
            dropped = time.monotonic()
            started = wait(partial(store.is_locked, "clear"))
            published = wait(lambda: revisions() > count)  # noqa: B023
            print_row(count, f"{started - dropped:.1f}", f"{published - dropped:.1f}")


if __name__ == "__main__":
    measures = {each.__name__: each for each in (rows, units, rerun)}
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("data/rts24"))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        measures[args.measure](Path(directory), args.folder)
