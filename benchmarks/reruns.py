"""How long a rerun takes beside a fresh solve of the same offers, and what each pays.

python -m benchmarks.reruns FOLDER:candidate FOLDER:dual FOLDER:0.01 ...

A share stands for `dual` with daily uplift and that cap.
"""

from argparse import ArgumentParser
from pathlib import Path

import polars as pl

import pcm
from benchmarks.measure import print_header, print_row
from pcm_core.clearing import audited, settle_day, solve_day
from pcm_core.price_rules import PRICE_RULES
from pcm_core.rerun import Current
from pcm_schemas.inputs import Market, day_inputs
from pcm_schemas.results import Result
from pcm_schemas.settings import Options


def _clear(market: Market, options: Options, current: Current | None = None) -> Result:
    inputs = day_inputs(market, market.dates[0])
    return audited(inputs, settle_day(solve_day(inputs, options, current=current)))


def _repriced(market: Market, unit: str, change: float) -> Market:
    own = (pl.col("unit") == unit) & (pl.col("product") == "energy")
    price = pl.col("price") + pl.when(own).then(change).otherwise(0)
    return pcm.make_market(
        market, bids=market.tables["bids"].with_columns(price).drop("file", "row")
    )


def _measure(folder: Path, kind: str, threads: int | None) -> None:
    market = pcm.read_market(folder)
    pricing, cap = (kind, None) if kind in PRICE_RULES else ("dual", float(kind))
    if kind not in PRICE_RULES:
        market = pcm.make_market(market, uplift="daily")
    options = Options.model_validate({"pricing": pricing, "max_cost_rise": cap, "threads": threads})
    first = _clear(market, options)
    current = Current(1, day_inputs(market, market.dates[0]), first)
    by_unit = first.schedules.group_by("unit").agg(pl.sum("energy_mw", "bid_cost"))
    offering = market.tables["bids"].filter(pl.col("price") > 0, product="energy")["unit"]
    by_unit = by_unit.filter(pl.col("unit").is_in(offering.implode())).sort("bid_cost", "unit")
    idle, busiest = by_unit.filter(energy_mw=0)["unit"][0], by_unit["unit"][-1]
    for name, unit, change in (
        ("an idle unit, $1 higher", idle, 1),
        ("the costliest unit, $1 higher", busiest, 1),
        ("the costliest unit, $1 cheaper", busiest, -1),
    ):
        changed = _repriced(market, unit, change)
        rerun, fresh = _clear(changed, options, current), _clear(changed, options).summary
        print_row(
            folder.name,
            kind,
            name,
            f"{rerun.summary.solve_seconds / fresh.solve_seconds:.2f}",
            f"{rerun.summary.payment / fresh.payment - 1:+.2%}",
            "no" if rerun.prices.equals(first.prices) else "yes",
        )


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("markets", nargs="+", metavar="FOLDER:RULE_OR_CAP")
    parser.add_argument("--threads", type=int)
    args = parser.parse_args()
    print_header(
        "market", "rule or cap", "change", "time over fresh", "payment over fresh", "prices moved"
    )
    for market in args.markets:
        folder, _, kind = market.rpartition(":")
        _measure(Path(folder), kind, args.threads)


if __name__ == "__main__":
    main()
