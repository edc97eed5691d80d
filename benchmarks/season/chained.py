"""The season's saving, with days chained, from `pcm compare` as an analyst would run it."""

import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from statistics import median

import psutil

from benchmarks.measure import PCM, print_header, print_row
from benchmarks.season import CAPS, CASES, PRACTICE_RULES
from benchmarks.season.ledger import Ledger
from pcm.analysis.comparison import Comparison, Pair, load_comparison
from pcm.analysis.trade_off import practice
from pcm.store.database import store_in
from pcm_schemas.errors import Infeasible, OutOfTime
from pcm_schemas.shares import percent

Seasons = Mapping[float, Comparison]  # by cap


def _memory_gb(pid: int) -> float:
    """Of the process and all that it started, with shared pages counted in each."""
    total = 0
    with suppress(psutil.NoSuchProcess):
        root = psutil.Process(pid)
        for process in (root, *root.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                total += process.memory_info().rss
    return total / 1e9


def _run_watched(command: list[object], ledger: Ledger, key: str) -> None:
    """The ledger's time adds up over all the goes that it takes."""
    used = ledger.get(key) or {"seconds": 0, "peak_gb": 0}
    began = time.monotonic() - used["seconds"]
    with subprocess.Popen([*PCM, *map(str, command)], stdout=sys.stderr) as process:
        while process.poll() is None:
            time.sleep(1)
            peak_gb = max(used["peak_gb"], _memory_gb(process.pid))
            ledger.put(key, used := {"seconds": time.monotonic() - began, "peak_gb": peak_gb})
    # A day that cannot be cleared is left out, and the study's report names it.
    if process.returncode not in (0, Infeasible.exit_code, OutOfTime.exit_code):
        raise SystemExit(f"pcm compare ended with code {process.returncode}, so the season stops.")


def replay(folder: Path, cap: float, time_limit: float, ledger: Ledger) -> Comparison:
    """The two rules run side by side, on a thread each."""
    store, name = store_in(folder), percent(cap)
    if ledger.get(f"comparison {name}") is None:
        command = ["compare", folder, "--pricing", ",".join(PRACTICE_RULES), "--threads", 1]
        command += ["--max-cost-rise", name, "--time-limit", time_limit]
        command += ["--out", folder.parent / f"cap-{name.rstrip('%')}.html"]
        _run_watched(command, ledger, f"used {name}")
        with store.read() as session:
            latest = session.value("SELECT max(comparison_id) FROM comparisons")
        ledger.put(f"comparison {name}", latest)
    with store.read() as session:
        comparison = load_comparison(session, ledger.get(f"comparison {name}"), PRACTICE_RULES)
    if comparison is None:
        raise SystemExit("No day could be cleared.")
    return comparison


def _millions(dollars: Decimal) -> str:
    return f"{dollars / 10**6:,.1f}"


def show(seasons: Seasons, ledger: Ledger) -> None:
    print()
    names = "bcm pays $M", "Saving $M", "Saving", "Cost rise $M", "Cost rise", "Daily saving"
    print_header("Prices", "Cap", *names, "Uplift $M, bcm and pcm", "Days cut short")
    for rule, cap in CASES:
        season, pair = seasons[cap], Pair(rule, f"bcm {rule}", practice(rule))
        change, totals = season.trade_off(pair), season.totals
        daily = [own.saving / own.before.consumer_cost for own in season.by_day(pair).values()]
        print_row(
            f"`{rule}`",
            percent(cap),
            _millions(change.before.consumer_cost),
            _millions(change.saving),
            f"{change.saving / change.before.consumer_cost:.1%}",
            f"{change.cost_rise / 10**6:,.2f}",
            change.cost_rise_share,
            f"{min(daily):.1%} to {max(daily):.1%}, median {median(daily):.1%}",
            ", ".join(_millions(totals[own]["make_whole"]) for own in (pair.baseline, pair.column)),
            f"{totals[pair.column]['hit_time_limit']} of {len(daily)}",
        )
    for cap, season in seasons.items():
        used, runs = ledger.get(f"used {percent(cap)}"), season.runs
        baselines = runs.filter(mechanism="bcm")
        print(
            f"\n{len(season.dates)} days of both rules at {percent(cap)}"
            f"{'' if cap == CAPS[0] else ', with bcm already solved'}: "
            f"{used['seconds'] / 60:.1f} min, "
            f"{used['peak_gb']:.1f} GB. Runs with a shortage: {(runs['shortage_cost'] > 0).sum()}. "
            f"bcm runs cut short: {baselines['hit_time_limit'].sum()}."
        )
