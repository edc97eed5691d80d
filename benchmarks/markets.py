"""Clears market folders by each mechanism and rule, beside Egret's bcm, and prints a table.

python -m benchmarks.markets data/rts24:30 other/market:300
"""

import json
import sys
import tempfile
from argparse import ArgumentParser, Namespace
from importlib.util import find_spec
from pathlib import Path
from statistics import geometric_mean

from benchmarks.measure import PCM, measure, print_header, print_row
from flows.intake.readers.folder import read_market
from flows.store.database import Store
from flows.store.runs import run_row

RUNS = {
    "bcm-candidate": ("bcm", "candidate", "search"),
    "bcm-dual": ("bcm", "dual", "search"),
    "pcm-candidate": ("pcm", "candidate", "search"),
    "pcm-dual": ("pcm", "dual", "search"),
    "exact": ("pcm", "candidate", "exact"),
    "surrogate": ("pcm", "candidate", "surrogate"),
}
_DEFAULT = "egret,bcm-candidate,bcm-dual,pcm-candidate,pcm-dual"


def _percent(gap: float | None) -> str:
    return "none" if gap is None else f"{gap:.2%}"


def _ours(folder: Path, seconds: str, name: str, args: Namespace, scratch: Path) -> float | None:
    """Prints a row, and returns the seconds spent building and solving."""
    mechanism, pricing, method = RUNS[name]
    store = Store((args.keep or scratch) / f"{folder.name}-{name}.duckdb")
    flags = f"--mechanism {mechanism} --pricing {pricing} --method {method} --force".split()
    flags += ["--date", str(read_market(folder).dates[0]), "--gap", args.gap]
    done = measure(*PCM, "clear", folder, "--db", store.path, "--time-limit", seconds, *flags)
    if done.code:
        print_row(folder.name, seconds, name, f"exit {done.code}", *[""] * 5)
        return None
    with store.published() as session:
        run = run_row(session, session.value("SELECT max(run_id) FROM runs"))
    figures = f"{run['payment']:,.0f}", f"{run['bid_cost']:,.0f}", _percent(run["gap"])
    solve = f"{run['solve_seconds']:.1f}" + "*" * run["hit_time_limit"]
    print_row(
        folder.name, seconds, name, *figures, solve, f"{done.seconds:.1f}", f"{done.peak_mb:,.0f}"
    )
    return float(run["solve_seconds"])


def _egret(folder: Path, seconds: str, args: Namespace) -> float | None:
    """Tries each network option, the later ones only for as long as the best so far took."""
    best = None
    has_lines = read_market(folder).tables["lines"].height
    for network in args.networks.split(",") if has_lines else ["copperplate"]:
        limit = min(float(seconds), best[0]["seconds"]) if best else seconds
        done = measure(
            sys.executable, "-m", "benchmarks.egret_peer", folder, network, args.gap, limit
        )
        if done.code == 0:
            found = json.loads(done.output.splitlines()[-1])
            if best is None or (found["cut_short"], found["seconds"]) < (
                best[0]["cut_short"],
                best[0]["seconds"],
            ):
                best = found, done, network
    if best is None:
        print_row(folder.name, seconds, "Egret", "no schedule", *[""] * 5)
        return None
    found, done, network = best
    figures = "", f"{found['cost']:,.0f}", _percent(found["gap"])
    solve = f"{found['seconds']:.1f}" + "*" * found["cut_short"]
    print_row(
        folder.name,
        seconds,
        f"Egret, {network}",
        *figures,
        solve,
        f"{done.seconds:.1f}",
        f"{done.peak_mb:,.0f}",
    )
    return float(found["seconds"])


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("markets", nargs="+", metavar="FOLDER[:SECONDS]")
    parser.add_argument("--runs", default=_DEFAULT, help=f"any of egret,{','.join(RUNS)}")
    parser.add_argument("--gap", default="0.001")
    parser.add_argument("--networks", default="ptdf,btheta", help="Egret's options to try")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the databases here")
    args = parser.parse_args()
    names = args.runs.split(",")
    if unknown := set(names) - {"egret", *RUNS}:
        parser.error(f"no such run: {', '.join(unknown)}")
    if "egret" in names and not find_spec("egret"):
        parser.error(
            'Egret is not installed: pip install ".[benchmark]", or leave it out of --runs'
        )

    columns = "market", "limit s", "run", "payment $", "bid cost $", "proven gap"
    print_header(*columns, "solve s", "wall s", "peak MB")
    ratios = []
    with tempfile.TemporaryDirectory() as scratch:
        for market in args.markets:
            path, _, seconds = market.partition(":")
            folder, seconds = Path(path).resolve(), seconds or "300"
            took = {
                name: _egret(folder, seconds, args)
                if name == "egret"
                else _ours(folder, seconds, name, args, Path(scratch))
                for name in names
            }
            ours = [s for name, s in took.items() if name.startswith("bcm") and s]
            if ours and (theirs := took.get("egret")):
                ratios.append(theirs / max(ours))
    print("\n* stopped by the time limit")
    if ratios:
        each = ", ".join(f"{ratio:.1f}" for ratio in ratios)
        print(
            f"Egret's solve time over bcm's: {each}. Geometric mean {geometric_mean(ratios):.1f}."
        )


if __name__ == "__main__":
    main()
