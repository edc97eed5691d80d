"""Times a receipt as the store grows.

python -m benchmarks.store FOLDER [--days 1,91,365]

Each day has the folder's first day as files of its own, a submission of every offer, and a pcm run
with its baseline, and is final. Its numbers are jittered, so that days do not compress.
"""

import shutil
import tempfile
import time
from argparse import ArgumentParser
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.measure import PCM, measure, print_header, print_row, served, timed, wait
from pcm.intake.ingest import ingest
from pcm.intake.readers.folder import read_market
from pcm.intake.received import Received
from pcm.intake.submissions import Submission, submit
from pcm.store import inputs as stored
from pcm.store import runs
from pcm.store.database import Store
from pcm.store.session import Session
from pcm_core.clearing import clear_day
from pcm_schemas.inputs import day_inputs
from pcm_schemas.results import RESULT_TABLES, Result
from pcm_schemas.rows import DAILY, STANDING
from pcm_schemas.settings import Options

_TRIES = 5
# Far ahead, so that the service has nothing to clear.
_OPEN_DAY = date(2099, 1, 1)


class GrowingMarket:
    def __init__(self, source: Path, folder: Path) -> None:
        market = read_market(source)
        self.folder, self.store = folder, Store(folder / "market.duckdb")
        self._inputs, self._draw = day_inputs(market, market.dates[0]), np.random.default_rng(0)
        self._result = clear_day(self._inputs, Options(mechanism="bcm", gap=0.01))
        self._days = 0
        shutil.copy(source / "market.toml", folder)
        for name in STANDING:
            self._inputs.tables[name].write_csv(folder / f"{name}.csv")

    def _rows(self, name: str, day: date) -> pl.DataFrame:
        """A table of daily data that is still valid."""
        rows = self._inputs.tables[name].with_columns(trade_date=day)
        if name == "load":
            return self._jittered(rows, day)
        if name == "bids":
            return rows.with_columns((pl.col("price") * self._draw.uniform(0.9, 1)).round(2))
        return rows

    def offers(self, day: date) -> bytes:
        return self._rows("bids", day).write_csv().encode()

    def _jittered(self, frame: pl.DataFrame, day: date) -> pl.DataFrame:
        if "trade_date" not in frame.columns:
            return frame
        jitter = pl.Series(self._draw.uniform(0.9, 1.1, frame.height))
        return frame.with_columns((pl.col(pl.Float64) * jitter).round(6), trade_date=day)

    def _result_of(self, day: date, input_hash: str) -> Result:
        about = {"trade_date": day, "input_hash": input_hash}
        frames = {name: self._jittered(getattr(self._result, name), day) for name in RESULT_TABLES}
        summary = self._result.summary.model_copy(update=about)
        return Result(summary, **frames, baseline=None, practice=None)

    def _add_final_run(self, session: Session, day: date) -> None:
        tables = {name: self._jittered(frame, day) for name, frame in self._inputs.tables.items()}
        inputs = replace(self._inputs, trade_date=day, tables=tables)
        result, baseline = (self._result_of(day, inputs.input_hash) for _ in range(2))
        stored.save_inputs(session, inputs)
        run_id = runs.save_run(session, replace(result, baseline=baseline))
        runs.make_current(session, day, run_id)
        session.insert("closed_days", trade_date=day, run_id=run_id, closed_at=datetime.now(UTC))

    def grow_to(self, count: int) -> None:
        days = [self._inputs.trade_date + timedelta(n) for n in range(self._days, count)]
        self._days = count
        # The source's hours would not fit a day on which the clocks change.
        days = [day for day in days if self._inputs.settings.hours_in(day) >= self._inputs.hours]
        for name in (name for name in DAILY if self._inputs.tables[name].height):
            (self.folder / name).mkdir(exist_ok=True)
            for day in days:
                self._rows(name, day).write_csv(self.folder / name / f"{day}.csv")
        ingest(self.folder, self.store)
        files = (Submission(f"{day}.csv", Received.of(self.offers(day))) for day in days)
        for _, receipt in submit(self.store, files):
            assert receipt.status == "accepted", receipt
        with self.store.change() as session:
            for day in days:
                self._add_final_run(session, day)


def seconds_to_publish(market: GrowingMarket) -> float:
    def change_nothing() -> None:
        with market.store.change():
            pass

    return timed(change_nothing)


def _by_command(market: GrowingMarket) -> float:
    (sent := market.folder.with_name("offers.csv")).write_bytes(market.offers(_OPEN_DAY))
    done = measure(*PCM, "submit", market.folder, sent)
    assert done.code == 0, done.output
    return done.seconds


def _by_inbox(market: GrowingMarket) -> float:
    inbox, name = market.folder / "inbox", f"{time.time_ns()}.csv"
    time.sleep(3)
    (inbox / name).write_bytes(market.offers(_OPEN_DAY))
    return timed(lambda: wait(lambda: list(inbox.glob(f"{name}.*.receipt.txt"))))


def report(market: GrowingMarket, sizes: list[int]) -> None:
    def slowest(way: Callable[[GrowingMarket], float]) -> float:
        return max(way(market) for _ in range(_TRIES))

    header = "days stored", "file MB", "publication s", "`pcm submit` s", "over the first row"
    print_header(*header, "inbox s")
    first = None
    for days in sizes:
        market.grow_to(days)
        megabytes = market.store.path.stat().st_size / 1e6
        publishing, by_command = slowest(seconds_to_publish), slowest(_by_command)
        with served(market.folder):
            time.sleep(20)  # until Prefect's runner has started too
            by_inbox = slowest(_by_inbox)
        first = first or by_command
        seconds = publishing, by_command, by_command / first, by_inbox
        print_row(days, f"{megabytes:.0f}", *(f"{each:.1f}" for each in seconds))


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--days", default="1,91,365")
    parser.add_argument("--keep", type=Path, help="build the market here, and leave it")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := (args.keep or Path(scratch)) / "market").mkdir(parents=True)
        report(GrowingMarket(args.folder, folder), [int(n) for n in args.days.split(",")])
