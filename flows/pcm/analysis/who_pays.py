"""Whose profit a saving comes from."""

from itertools import product

import polars as pl

from pcm.analysis.trade_off import dollars
from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import UNIT_CHARGES, Result

_NAMED = 3


def _profits(result: Result) -> pl.DataFrame:
    costs = (
        frame.select("unit", amount=-pl.col("bid_cost"))
        for frame in (result.schedules, result.storage_schedules)
    )
    paid = result.settlements.filter(pl.col("charge").is_in(UNIT_CHARGES))
    amounts = paid.select(unit="resource", amount=pl.col("amount").cast(pl.Float64))
    return pl.concat([amounts, *costs]).group_by("unit").sum()


def profit_changes(inputs: DayInputs, result: Result, baseline: Result) -> pl.DataFrame:
    """Return each unit's profit, which is payment less bid cost, in this run and in `baseline`."""
    scheduled = inputs.tables["bids"].filter(pl.col("mw") > 0, product="self_schedule")["unit"]
    takers = pl.concat([scheduled, inputs.tables["units"].filter("must_run")["unit"]])
    return (
        inputs.resources.join(_profits(result).rename({"amount": "profit"}), on="unit")
        .join(_profits(baseline).rename({"amount": "baseline_profit"}), on="unit")
        .with_columns(
            change=pl.col("profit") - pl.col("baseline_profit"),
            is_price_taker=pl.col("unit").is_in(takers.implode()),
        )
    )


def who_pays(changes: pl.DataFrame, by: str) -> pl.DataFrame:
    """Return the changes in profit, summed by the column `by`, with the largest loss first."""
    change = pl.col("change")
    sums = changes.group_by(pl.col(by).fill_null("none given")).agg(
        pl.sum("baseline_profit", "profit", "change"),
        of_which_price_takers=change.filter("is_price_taker").sum(),
    )
    return sums.with_columns(pl.exclude(by).round(2) + 0.0).filter(change != 0).sort("change", by)


def who_pays_most(inputs: DayInputs, result: Result) -> list[str]:
    """Return sentences that name who loses or gains most profit, or none with no baseline.

    They are against today's practice, if the run has that, and else against its baseline.
    """
    if not (before := result.practice or result.baseline):
        return []
    lines, changes = [], profit_changes(inputs, result, before)
    ways = {"Who pays, in lost profit": -1}
    if result.summary.consumer_cost > before.summary.consumer_cost:
        ways = {"Who gains, in profit": 1, **ways}
    groups = ("participant", "fuel") if changes["fuel"].n_unique() > 1 else ("participant",)
    for (heading, sign), by in product(ways.items(), groups):
        moved = who_pays(changes, by).select(by, sign * pl.col("change"))
        moved = moved.sort(moved.columns[::-1], descending=[True, False])
        if named := [f"{name} {dollars(amount)}" for name, amount in moved.rows() if amount > 0]:
            more = f", and {len(named) - _NAMED:,} more" if len(named) > _NAMED else ""
            lines.append(f"{heading} by {by}: {'; '.join(named[:_NAMED])}{more}.")
    takers = changes.filter("is_price_taker")
    if (lost := -float(takers["change"].sum())) >= 0.01:
        now, earlier = (
            -float(takers[n].clip(upper_bound=0).sum()) for n in ("profit", "baseline_profit")
        )
        lines.append(
            f"Price takers, who are not made whole for their own hours, lose {dollars(lost)}."
        )
        if now >= 0.005:
            lines[-1] += f" They are paid {dollars(now)} below bid cost (bcm: {dollars(earlier)})."
    return lines
