"""What each step of the search earns: the saving with all of them, and with each taken out.

python -m benchmarks.steps FOLDER:candidate FOLDER:dual FOLDER:0.01 ...

A share stands for `dual` with daily uplift and that cap. All runs share one baseline.
"""

from argparse import ArgumentParser
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from statistics import fmean
from unittest.mock import patch

import pcm
from benchmarks.measure import print_header, print_row
from pcm_core.commitment.bcm import close_gap, first_schedule
from pcm_core.day import build_day
from pcm_core.model.market import MarketModel
from pcm_core.price_rules import PRICE_RULES
from pcm_core.search import by_price
from pcm_core.search.by_commitment import annealing, moves, rounds
from pcm_core.search.by_price import windows
from pcm_core.search.by_price.single_hours import SingleHour
from pcm_core.search.goal import Goal
from pcm_core.search.methods import METHODS
from pcm_core.search.state import Search
from pcm_core.solver.budget import Budget
from pcm_core.solver.effort import Effort
from pcm_schemas.inputs import day_inputs

Without = Callable[[], AbstractContextManager[object]]


def _replaced(owner: object, name: str, stand_in: object = lambda *_: None) -> Without:
    return partial(patch.object, owner, name, stand_in)


_UNDER_CANDIDATE = {
    "closing in": _replaced(by_price, "trust_region_passes"),
    "hours alone": _replaced(
        by_price, "solve_single_hours", lambda own: [SingleHour()] * own.day.hours
    ),
    "the whole day": _replaced(windows.PatternPool, "whole_day"),
    "windows": _replaced(windows.PatternPool, "windows"),
    "joining windows": _replaced(windows, "_joined", lambda schedule, *_: schedule),
}
_UNDER_DUAL = {
    "annealing": _replaced(annealing.Annealing, "commitments", lambda *_: []),
    "credit for a fall": _replaced(annealing, "_CREDIT_ENDS", 1e-9),
    "moves": _replaced(moves.Moves, "commitments", lambda *_: []),
    "the splice": _replaced(rounds, "splice"),
    "twins": _replaced(moves.Moves, "_with_twins", lambda _, drawn, __: drawn),
}


def _measure(folder: Path, kind: str, seconds: float, seeds: int) -> None:
    market, cap = pcm.read_market(folder), None if kind in PRICE_RULES else float(kind)
    if cap is not None:
        market = pcm.make_market(market, uplift="daily")
    model = MarketModel(build_day(day_inputs(market, market.dates[0])))
    rule = PRICE_RULES["candidate" if kind == "candidate" else "dual"]
    least = first_schedule(model, rule, Budget())
    close_gap(least, Budget())

    steps: dict[str, Without] = {"nothing": nullcontext}
    steps |= _UNDER_DUAL if rule.search == "by_commitment" else _UNDER_CANDIDATE
    if cap is not None:
        steps["weights on cost"] = _replaced(rounds, "_WEIGHT_SHARES", (0,))
    goal = Goal(model, rule, least.best, cap)
    for name, without in steps.items():
        savings, elapsed, is_cut = [], [], False
        for seed in range(seeds if rule.search == "by_commitment" else 1):
            effort = Effort(trial_seed=seed)
            budget = Budget(seconds, threads=1, effort=effort, pricing_seconds=seconds)
            own = Search(goal, least.limits.copy(), budget)
            with without():
                METHODS["search"](own)
            savings.append(1 - own.cost / least.best.consumer_cost)
            elapsed.append(budget.elapsed)
            is_cut |= budget.cut_short.is_set()
        took = f"{fmean(elapsed):.0f}{'*' if is_cut else ''}"
        by_seed = " ".join(f"{saving:.2%}" for saving in savings)
        print_row(folder.name, kind, name, f"{fmean(savings):.2%}", by_seed, took)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("markets", nargs="+", metavar="FOLDER:RULE_OR_CAP")
    parser.add_argument("--time-limit", type=float, default=300)
    parser.add_argument("--seeds", type=int, default=1, help="how many to average over, under dual")
    args = parser.parse_args()
    if args.seeds < 1:
        parser.error("--seeds must be at least 1")
    print_header("market", "rule or cap", "without", "mean saving", "by seed", "mean search s")
    for market in args.markets:
        folder, _, kind = market.rpartition(":")
        _measure(Path(folder), kind, args.time_limit, args.seeds)


if __name__ == "__main__":
    main()
