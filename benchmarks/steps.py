"""What each step of the search earns: the mean payment with all of them, and with each taken out.

python -m benchmarks.steps FOLDER:RULE FOLDER:RULE:CAP ...

A cap, such as 0.01, comes with daily uplift. Under `dual`, a seed is that of the search's random
draws. The search under `candidate` draws nothing, so there each seed but 0 moves each hour's load
by up to 0.5%.
"""

from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import cache, partial
from pathlib import Path
from statistics import fmean, stdev
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import polars as pl

import pcm
from benchmarks.measure import print_header, print_row
from pcm_core.commitment.bcm import LeastCost, close_gap, first_schedule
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
from pcm_schemas.settings import Pricing

Without = Callable[[], AbstractContextManager[object]]
_LOAD_JITTER = 0.005


def _replaced(owner: object, name: str, stand_in: object = lambda *_: None) -> Without:
    return partial(patch.object, owner, name, stand_in)


_UNDER_CANDIDATE = {
    "trust region": _replaced(by_price, "trust_region_passes"),
    "single hours": _replaced(
        by_price, "solve_single_hours", lambda own: [SingleHour()] * own.day.hours
    ),
    "whole day": _replaced(windows.PatternSteps, "whole_day"),
    "windows": _replaced(windows.PatternSteps, "windows"),
}
_UNDER_DUAL = {
    "annealing": _replaced(annealing.Annealing, "commitments", lambda *_: []),
    "credit": _replaced(annealing, "_CREDIT_ENDS", 0),
    "moves": _replaced(moves.Moves, "commitments", lambda *_: []),
    "splice": _replaced(rounds, "splice"),
    "weights": _replaced(rounds, "_WEIGHT_SHARES", (0,)),
}


class _Case(NamedTuple):
    folder: Path
    pricing: Pricing
    cap: float | None


def _case(given: str) -> _Case:
    folder, pricing, *cap = given.split(":")
    if pricing not in PRICE_RULES:
        raise ValueError(pricing)
    return _Case(Path(folder), pricing, float(cap[0]) if cap else None)


@cache
def _baseline(case: _Case, load_seed: int) -> LeastCost:
    market = pcm.read_market(case.folder)
    if case.cap is not None:
        market = pcm.make_market(market, uplift="daily", make_whole=True)
    if load_seed:
        load, draw = market.tables["load"], np.random.default_rng(load_seed)
        factor = 1 + draw.uniform(-_LOAD_JITTER, _LOAD_JITTER, 26)[load["hour"].to_numpy()]
        market = pcm.make_market(market, load=load.with_columns(pl.col("mw") * factor))
    model = MarketModel(build_day(day_inputs(market, market.dates[0])))
    rule = PRICE_RULES[case.pricing].for_day(model.day)
    least = first_schedule(model, rule, Budget(threads=1))
    close_gap(least, Budget(threads=1))
    return least


def _search(case: _Case, seed: int, seconds: float) -> Search:
    least = _baseline(case, seed if case.pricing == "candidate" else 0)
    goal = Goal(least.model, least.rule, least.best, case.cap)
    budget = Budget(seconds, threads=1, effort=Effort(trial_seed=seed), pricing_seconds=seconds)
    search = Search(goal, least.limits.copy(), budget)
    METHODS["search"](search)
    return search


def _measure(case: _Case, seconds: float, seeds: int, chosen: Sequence[str]) -> None:
    steps = _UNDER_CANDIDATE if case.pricing == "candidate" else _UNDER_DUAL
    with_all: list[float] = []
    for names in [[], *(name.split("+") for name in chosen or steps)]:
        if not steps.keys() >= set(names):
            continue
        paid, savings, elapsed, is_cut = [], [], [], False
        with ExitStack() as taken_out:
            for name in names:
                taken_out.enter_context(steps[name]())
            for seed in range(seeds):
                search = _search(case, seed, seconds)
                paid.append(search.cost)
                savings.append(1 - search.cost / search.goal.baseline.consumer_cost)
                elapsed.append(search.budget.elapsed)
                is_cut |= search.budget.cut_short.is_set()
        with_all = with_all or paid
        changes = [(own - usual) / fmean(with_all) for own, usual in zip(paid, with_all)]
        error = f" ± {stdev(changes) / seeds**0.5:.2%}" if seeds > 1 else ""
        change = f"{fmean(changes):+.2%}{error}" if names else ""
        figures = f"{fmean(paid):,.0f}", f"{fmean(savings):.2%}", change
        took = f"{fmean(elapsed):.1f}{'*' if is_cut else ''}"
        rules = case.pricing, "none" if case.cap is None else f"{case.cap:.1%}"
        print_row(case.folder.name, *rules, " and ".join(names) or "nothing", *figures, took)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("markets", nargs="+", type=_case, metavar="FOLDER:RULE[:CAP]")
    add("--time-limit", type=float, default=300)
    add("--seeds", type=int, default=1, help="how many to average over")
    add("--without", nargs="+", default=[], metavar="STEP[+STEP]", help="default: each in turn")
    args = parser.parse_args()
    if args.seeds < 1:
        parser.error("--seeds must be at least 1")
    known = [*_UNDER_DUAL, *_UNDER_CANDIDATE]
    if not all(name in known for names in args.without for name in names.split("+")):
        parser.error(f"the steps are: {', '.join(known)}")
    print_header(
        "market", "rule", "cap", "without", "payment $", "saving", "change in payment", "search s"
    )
    for case in args.markets:
        _measure(case, args.time_limit, args.seeds, args.without)


if __name__ == "__main__":
    main()
