"""What a capped pcm saves against today's practice, and how much of that is noise.

python -m benchmarks.savings frontier|caps|repriced|security FOLDER...
python -m benchmarks.savings months RTS-GMLC
"""

import tempfile
import warnings
from argparse import ArgumentParser, Namespace
from datetime import date
from pathlib import Path

import numpy as np

import pcm
from benchmarks.as_cheap import as_cheap
from benchmarks.measure import print_header, print_row
from pcm.analysis.frontier import CAPS
from pcm.intake.importers import run_import
from pcm.intake.readers.folder import read_market
from pcm_core.day import build_day
from pcm_core.model.market import MarketModel
from pcm_core.price_rules import PRICE_RULES
from pcm_core.solver.budget import Budget
from pcm_core.stored import read_back
from pcm_schemas.inputs import Market, day_inputs
from pcm_schemas.results import Result

_TWO_CAPS = [0.001, 0.01]


def _practice(folder: Path, **settings: object) -> Market:
    return pcm.make_market(read_market(folder), uplift="daily", pricing="dual", **settings)


def _saving(result: Result) -> float:
    return float(1 - result.summary.consumer_cost / (result.summary.baseline_consumer_cost or 1))


def _marked_saving(result: Result) -> str:
    return f"{_saving(result):.1%}" + "*" * result.summary.hit_time_limit


def _solve_s(result: Result) -> str:
    return f"{result.summary.solve_seconds:.0f}" + "*" * result.summary.hit_time_limit


def _frontier(market: Market, caps: list[float], args: Namespace) -> list[Result]:
    options = {"time_limit": args.time_limit, "threads": args.threads}
    return list(pcm.frontier(market, market.dates[0], caps=caps, **options).values())


def frontier(args: Namespace) -> None:
    print_header("market", "today's payment $", *(f"cap {cap:.1%}" for cap in CAPS), "solve s")
    for folder in args.folders:
        results = _frontier(_practice(folder), list(CAPS), args)
        run, savings = results[0].summary, (f"{_saving(result):.1%}" for result in results)
        print_row(folder.name, f"{run.baseline_consumer_cost:,.0f}", *savings, _solve_s(results[0]))


def caps(args: Namespace) -> None:
    """A run of its own at each of two caps, and then a frontier with the time of both."""
    names = "pays $", "saving", "solve s", "frontier's saving"
    print_header("market", "cap", "today's payment $", *names)
    for folder in args.folders:
        market, both = _practice(folder), Namespace(**vars(args))
        both.time_limit *= len(_TWO_CAPS)
        for cap, shared in zip(_TWO_CAPS, _frontier(market, _TWO_CAPS, both)):
            (own,) = _frontier(market, [cap], args)
            run, savings = own.summary, [_marked_saving(result) for result in (own, shared)]
            costs = f"{run.baseline_consumer_cost:,.0f}", f"{run.consumer_cost:,.0f}"
            print_row(folder.name, f"{cap:.1%}", *costs, savings[0], _solve_s(own), savings[1])


def _cost_under_fast_start(market: Market, result: Result) -> float:
    day = build_day(day_inputs(market, market.dates[0]))
    schedule = read_back(day, result).schedule
    outcome = PRICE_RULES["fast_start"].as_published(MarketModel(day), schedule, Budget())
    assert outcome
    return outcome.consumer_cost


def repriced(args: Namespace) -> None:
    """What a schedule found under dual saves at fast_start's prices, beside that rule's own."""
    print_header("market", "cap", "dual", "repriced", "fast_start", "it pays, over repriced")
    for folder in args.folders:
        market = _practice(folder)
        for cap in _TWO_CAPS:
            (dual,) = _frontier(market, [cap], args)
            (fast,) = _frontier(pcm.make_market(market, pricing="fast_start"), [cap], args)
            paid, run = _cost_under_fast_start(market, dual), fast.summary
            kept = 1 - paid / float(run.baseline_consumer_cost or 1)
            savings = _marked_saving(dual), f"{kept:.1%}", _marked_saving(fast)
            excess = float(run.consumer_cost) / paid - 1
            print_row(folder.name, f"{cap:.1%}", *savings, f"{excess:+.2%}")


def security(args: Namespace) -> None:
    print_header("market", "N-1", "bcm total cost $", "today's payment $", "saving at 1%")
    for folder in args.folders:
        for secure in (False, True):
            changes = {} if secure else {"n_minus_1": False, "contingencies": None}
            (result,) = _frontier(_practice(folder, **changes), [0.01], args)
            run = result.summary
            costs = f"{run.baseline_total_cost:,.0f}", f"{run.baseline_consumer_cost:,.0f}"
            print_row(folder.name, "yes" if secure else "no", *costs, _marked_saving(result))


def _savings_by_luck(market: Market, result: Result) -> list[float]:
    assert result.baseline
    bcm = result.baseline.summary
    others = as_cheap(day_inputs(market, market.dates[0]), bcm, ["dual"])
    return [1 - paid["dual"] / float(bcm.consumer_cost) for paid in others]


def months(args: Namespace) -> None:
    print_header("day", "today's payment $", "cap 0.1%", "cap 1%", "as cheap", "their savings")
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for day in (date(2020, month, 15) for month in range(1, 13)):
            run_import("rts-gmlc", args.folders[0], folder := Path(scratch) / str(day), day, day)
            results = _frontier(market := _practice(folder), _TWO_CAPS, args)
            luck = [0.0, *_savings_by_luck(market, results[0])]
            rows.append([*map(_saving, results), max(luck)])
            run, savings = results[0].summary, (f"{saving:.1%}" for saving in rows[-1][:2])
            paid = f"{run.baseline_consumer_cost:,.0f}" + "*" * run.hit_time_limit
            print_row(day, paid, *savings, len(luck) - 1, f"{min(luck):.1%} to {max(luck):.1%}")
    *savings_at, luckiest = np.array(rows).T
    for cap, own in zip(("0.1%", "1%"), savings_at):
        print(
            f"\nAt {cap}: {own.min():.1%} to {own.max():.1%}, median {np.median(own):.1%}. The "
            f"luckiest schedules have {np.minimum(luckiest, own).sum() / own.sum():.0%} of it."
        )


def main() -> None:
    studies = {study.__name__: study for study in (frontier, caps, repriced, security, months)}
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--time-limit", type=float, default=180)
    parser.add_argument("--threads", type=int)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "the time limit")  # the tables mark those runs
    studies[args.study](args)


if __name__ == "__main__":
    main()
