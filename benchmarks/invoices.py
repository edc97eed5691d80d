"""Times the invoices of the first month and of the last, with a year stored.

python -m benchmarks.invoices FOLDER [--days 365] [--period 31]

The store is that of benchmarks.store, with every day released and each unit its own participant.
The ratio is to a change of the same store that changes nothing, which any issue must pay for.
"""

import json
import shutil
import sys
import tempfile
from argparse import ArgumentParser
from datetime import date, timedelta
from pathlib import Path

import polars as pl

from benchmarks.measure import PCM, Measured, measure, print_header, print_row
from benchmarks.store import GrowingMarket, seconds_to_publish
from pcm.intake.readers.folder import read_market
from pcm.invoicing.issuing import invoice
from pcm.request import Request
from pcm.store import runs

_MEASURE = """import json, sys
from benchmarks.measure import measure
print(json.dumps(list(vars(measure(*sys.argv[1:])).values())))"""


def _each_unit_its_own(source: Path, folder: Path) -> Path:
    """Write the market's first day, with each resource as its own participant, and return where."""
    market = read_market(source)
    folder.mkdir()
    shutil.copy(source / "market.toml", folder)
    for name, frame in market.tables.items():
        if name in ("units", "storage"):
            frame = frame.with_columns(participant="unit")
        elif "trade_date" in frame.columns:
            frame = frame.filter(pl.col("trade_date") == market.dates[0])
        frame.drop("file", "row").write_csv(folder / f"{name}.csv")
    return folder


def _measure_apart(*command: object) -> Measured:
    """A child's peak memory starts at its parent's, and this process has built a whole store."""
    between = measure(sys.executable, "-c", _MEASURE, *command)
    return Measured(*json.loads(between.output))


def _time(market: GrowingMarket, what: str, last: date) -> None:
    done = _measure_apart(*PCM, "invoice", market.folder, "--to", last)
    assert done.code == 0, done.output
    pages = len(list(market.store.invoices.glob("*/*.html")))
    megabytes, bare = market.store.path.stat().st_size / 1e6, seconds_to_publish(market)
    figures = f"{done.seconds:.1f}", f"{done.seconds / bare:.1f}", f"{done.peak_mb:.0f}"
    print_row(what, pages, f"{megabytes:.0f}", *figures)


def report(source: Path, scratch: Path, count: int, period: int) -> None:
    (folder := scratch / "market").mkdir()
    market = GrowingMarket(_each_unit_its_own(source, scratch / "source"), folder)
    market.grow_to(count)
    with market.store.change() as session:
        for day in (days := runs.unreleased(session)):
            runs.release(session, day)
    # Counted back from the end, so that the last period is a whole one.
    ends = [days[-1] - timedelta(n) for n in range(0, (days[-1] - days[0]).days + 1, period)][::-1]
    header = "`pcm invoice` for", "pages so far", "file MB", "s", "over an empty change", "peak MB"
    print_header(*header)
    _time(market, "the first period", ends[0])
    for last in ends[1:-1]:
        invoice(Request(folder=folder, last=last))
    _time(market, f"period {len(ends)}", ends[-1])
    _time(market, "nothing new", ends[-1])
    shutil.rmtree(market.store.invoices)
    _time(market, "all pages lost", ends[-1])


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--period", type=int, default=31, help="days on each invoice")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        report(args.folder, Path(scratch), args.days, args.period)
