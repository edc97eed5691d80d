"""How much of the saving is luck in the baseline: what other schedules within bcm's gap pay."""

from functools import partial
from pathlib import Path
from statistics import median

import polars as pl

from benchmarks.as_cheap import as_cheap
from benchmarks.measure import print_header, print_row
from benchmarks.season import CASES, PRACTICE_RULES
from benchmarks.season.chained import Seasons
from benchmarks.season.ledger import Ledger
from pcm.analysis.comparison import Comparison
from pcm.store.database import Store
from pcm.store.runs import load_run
from pcm_schemas.shares import percent


def _draw(path: Path, run_id: int) -> list[dict[str, object]]:
    """The price rule does not change bcm's schedule, so one run's draws serve for both."""
    with Store(path).read() as session:
        inputs, result = load_run(session, run_id)
    return [
        {"day": str(inputs.trade_date), "rule": rule, "paid": paid}
        for by_rule in as_cheap(inputs, result.summary, PRACTICE_RULES)
        for rule, paid in by_rule.items()
    ]


def _paid(season: Comparison, mechanism: str) -> pl.DataFrame:
    return season.runs.filter(mechanism=mechanism).select(
        day=pl.col("trade_date").cast(str),
        rule="pricing",
        paid=pl.sum_horizontal("payment", "unserved_value", "shortage_cost").cast(float),
    )


def draw_all(store: Store, season: Comparison, ledger: Ledger) -> pl.DataFrame:
    """Each day's schedules, bcm's own first. Those that pay the same to $10 count as one."""
    baselines = season.runs.filter(variant="bcm dual")
    jobs = {
        f"{day}: schedules as cheap as bcm's": partial(_draw, store.path, run_id)
        for day, run_id in baselines["trade_date", "run_id"].rows()
    }
    own = _paid(season, "bcm")
    drawn = [row for rows in ledger.work_through(jobs) for row in rows]
    every = pl.concat([own, pl.DataFrame(drawn, own.schema)])
    return every.filter(pl.struct("day", "rule", pl.col("paid") // 10).is_first_distinct())


def show(draws: pl.DataFrame, seasons: Seasons) -> None:
    paid = pl.col("paid")
    days = draws.group_by("rule", "day").agg(
        ours=paid.first(), mean=paid.mean(), least=paid.min(), most=paid.max(), count=pl.len()
    )
    names = {
        "ours": "`bcm`'s own",
        "mean": "The mean of each day's schedules",
        "least": "The one that pays least each day",
        "most": "The one that pays most",
    }
    print()
    print_header("Saving against", *(f"`{rule}`, {percent(cap)}" for rule, cap in CASES))
    for figure, name in names.items():
        savings = []
        for rule, cap in CASES:
            both = _paid(seasons[cap], "pcm").join(days, on=["rule", "day"]).filter(rule=rule)
            savings.append(both.select(1 - paid.sum() / pl.sum(figure)).item())
        print_row(name, *(f"{saving:.1%}" for saving in savings))
    for rule in PRACTICE_RULES:
        own = days.filter(rule=rule).with_columns(
            spread=(pl.col("most") - pl.col("least")) / pl.col("ours")
        )
        widest = own.sort("spread").row(-1, named=True)
        print(
            f"\nUnder {rule}, {own['count'].sum()} schedules. A day's payments differ by "
            f"{median(own['spread']):.1%} at the median, and by {widest['spread']:.1%} on "
            f"{widest['day']}."
        )
