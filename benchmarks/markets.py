"""Clears market folders by each mechanism and rule, beside Egret and PyPSA, and prints a table.

python -m benchmarks.markets data/rts24:30 other/market:300 generated:300
"""

import json
import sys
import tempfile
from argparse import ArgumentParser, Namespace
from collections import defaultdict
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from statistics import geometric_mean

from benchmarks.generated import write_dispatch_market
from benchmarks.measure import PCM, Measured, measure, print_header, print_row
from pcm.intake.readers.folder import read_market
from pcm.store.database import Store
from pcm.store.runs import run_row, summary_of

RUNS = {
    "bcm-candidate": "--mechanism bcm --pricing candidate",
    "bcm-dual": "--mechanism bcm --pricing dual",
    "pcm-candidate": "--mechanism pcm --max-cost-rise none --pricing candidate",
    "pcm-dual": "--mechanism pcm --max-cost-rise none --pricing dual",
    "capped": "--mechanism pcm --pricing dual --max-cost-rise 0.01",
    "exact": "--mechanism pcm --max-cost-rise none --pricing candidate --method exact",
    "surrogate": "--mechanism pcm --max-cost-rise none --pricing candidate --method surrogate",
}
_PEERS = "egret", "pypsa"
_DEFAULT = "egret,pypsa,bcm-dual,pcm-candidate,pcm-dual"
_COLUMNS = "market", "run", "payment $", "saving", "total cost $", "cost rise", "proven gap"
# A row's figures up to the solve time, and the process that gave them.
Row = tuple[Sequence[str], Measured]


def _percent(share: float | None) -> str:
    return "none" if share is None else f"{share:.2%}"


def _ours(folder: Path, seconds: str, name: str, args: Namespace, scratch: Path) -> Row:
    store = Store((args.keep or scratch) / f"{folder.name}-{name}.duckdb")
    flags = [*RUNS[name].split(), "--force", "--date", read_market(folder).dates[0]]
    flags += ["--gap", args.gap, *(["--threads", args.threads] if args.threads else [])]
    done = measure(*PCM, "clear", folder, "--db", store.path, "--time-limit", seconds, *flags)
    if done.code:
        return [], done
    with store.read() as session:
        run = summary_of(run_row(session, session.value("SELECT max(run_id) FROM runs")))
    saving = rise = ""
    if run.baseline_consumer_cost and run.baseline_total_cost and run.baseline_bid_cost:
        saving = f"{1 - run.consumer_cost / run.baseline_consumer_cost:.1%}"
        rise = f"{(run.total_cost - run.baseline_total_cost) / run.baseline_bid_cost:.2%}"
    solve = f"{run.solve_seconds:.1f}" + "*" * run.hit_time_limit
    figures = (
        f"{run.payment:,.0f}",
        saving,
        f"{run.total_cost:,.0f}",
        rise,
        _percent(run.gap),
        solve,
    )
    return figures, done


def _peer(folder: Path, seconds: str, name: str, args: Namespace, scratch: Path) -> Row:
    """Egret tries each network option, the later ones only for as long as the best took."""
    command = sys.executable, "-m", f"benchmarks.{name}_peer"
    tries, limit = [], float(seconds)
    if name == "pypsa":
        done = measure(*command, "write", folder, network := scratch / f"{folder.name}-pypsa")
        tries.append(done if done.code else measure(*command, "solve", network))
    else:
        has_lines = read_market(folder).tables["lines"].height
        for option in args.networks.split(",") if has_lines else ["copperplate"]:
            tries.append(done := measure(*command, folder, option, args.gap, limit))
            limit = limit if done.code else min(limit, done.seconds)
    solved = [(json.loads(done.output.splitlines()[-1]), done) for done in tries if not done.code]
    if not solved:
        return [], tries[0]
    found, done = min(solved, key=lambda pair: (pair[0]["cut_short"], pair[1].seconds))
    solve = f"{found['seconds']:.1f}" + "*" * found["cut_short"]
    return ("", "", f"{found['cost']:,.0f}", "", _percent(found["gap"]), solve), done


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("markets", nargs="+", metavar="FOLDER[:SECONDS]")
    parser.add_argument("--runs", default=_DEFAULT, help=f"any of {','.join([*_PEERS, *RUNS])}")
    parser.add_argument("--gap", default="0.001")
    parser.add_argument("--threads")
    parser.add_argument("--networks", default="ptdf,btheta", help="Egret's options to try")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the databases here")
    args = parser.parse_args()
    names = args.runs.split(",")
    if unknown := set(names) - {*_PEERS, *RUNS}:
        parser.error(f"no such run: {', '.join(unknown)}")
    if missing := [peer for peer in _PEERS if peer in names and not find_spec(peer)]:
        parser.error(f'{missing[0]} is missing: pip install ".[benchmark]", or change --runs')

    print_header(*_COLUMNS, "solve s", "wall s", "peak MB")
    ratios, skipped = defaultdict(list), []
    with tempfile.TemporaryDirectory() as scratch:
        for market in args.markets:
            path, _, seconds = market.partition(":")
            folder, took = Path(path).resolve(), {}
            if path == "generated":
                folder = write_dispatch_market(Path(scratch) / path)
            for name in names:
                run = _peer if name in _PEERS else _ours
                figures, done = run(folder, seconds or "300", name, args, Path(scratch))
                if done.code:
                    # A process that is killed, as for lack of memory, prints nothing.
                    lines = done.output.strip().splitlines() or [f"exit code {done.code}"]
                    skipped.append(f"{folder.name}, {name}: {lines[-1]}")
                    continue
                print_row(
                    folder.name, name, *figures, f"{done.seconds:.1f}", f"{done.peak_mb:,.0f}"
                )
                took[name] = done.seconds
            if ours := [s for name, s in took.items() if name.startswith("bcm")]:
                for peer in took.keys() & _PEERS:
                    ratios[peer].append(took[peer] / max(ours))
    print("\n* stopped by the time limit", *skipped, sep="\n")
    for peer, own in ratios.items():
        each = ", ".join(f"{ratio:.1f}" for ratio in own)
        print(f"{peer}'s wall time over bcm's: {each}. Geometric mean {geometric_mean(own):.1f}.")


if __name__ == "__main__":
    main()
