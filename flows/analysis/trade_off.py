"""What a pcm run saves against its baseline, what that costs, and who pays for it."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import polars as pl

from schemas.inputs import DayInputs
from schemas.results import UNIT_CHARGES, Result

TODAY = "today's practice (bcm, dual prices, daily uplift)"
SAME_RULES = "bcm under the same rules"
# An uncapped rise in cost above this draws a warning.
_STEEP_RISE = 0.03
_NAMED = 3


def baseline_name(run: Mapping[str, Any]) -> str:
    return TODAY if (run["pricing"], run["uplift"]) == ("dual", "daily") else SAME_RULES


def change_in(run: Mapping[str, Any]) -> tuple[Decimal, Decimal]:
    """The fall in consumer cost, and the rise in total cost."""
    unmet = run["unserved_value"] + run["shortage_cost"]
    saving = run["baseline_consumer_cost"] - (run["payment"] + unmet)
    return saving, run["bid_cost"] + unmet - run["baseline_total_cost"]


def share(amount: Decimal, of: Decimal) -> str:
    return f"{amount / abs(of) + 0:.2%}" if of else "n/a"


def _profits(result: Result) -> pl.DataFrame:
    costs = (
        frame.select("unit", amount=-pl.col("bid_cost"))
        for frame in (result.schedules, result.storage_schedules)
    )
    paid = result.settlements.filter(pl.col("charge").is_in(UNIT_CHARGES))
    amounts = paid.select(unit="resource", amount=pl.col("amount").cast(pl.Float64))
    return pl.concat([amounts, *costs]).group_by("unit").sum()


def profit_changes(inputs: DayInputs, result: Result, baseline: Result) -> pl.DataFrame:
    """For each unit and store: its payment less its bid cost, now and in the baseline."""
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
    """Those who lose most come first."""
    change = pl.col("change")
    sums = changes.group_by(pl.col(by).fill_null("none given")).agg(
        pl.sum("baseline_profit", "profit", "change"),
        of_which_price_takers=change.filter("is_price_taker").sum(),
    )
    return sums.with_columns(pl.exclude(by).round(2) + 0.0).filter(change != 0).sort("change", by)


def trade_off(inputs: DayInputs, result: Result) -> list[str]:
    """As sentences. Empty for a run with no baseline."""
    if not result.baseline:
        return []
    run = result.summary.model_dump()
    (saving, rise), base = change_in(run), result.baseline.summary
    cap = "no cap" if run["max_cost_rise"] is None else f"cap {100 * run['max_cost_rise']:g}%"
    if not saving and not rise:
        return [f"No saving was found against {baseline_name(run)}, with {cap}."]
    of_what = "" if base.bid_cost == base.total_cost else " of the baseline's bid cost"
    lines = [
        f"Saving against {baseline_name(run)}: ${saving:,} ({share(saving, base.consumer_cost)}).",
        f"Total cost {'rises' if rise >= 0 else 'falls'} by ${abs(rise):,} "
        f"({share(abs(rise), base.bid_cost)}{of_what}; {cap}).",
    ]
    if run["max_cost_rise"] is None and rise > Decimal(_STEEP_RISE) * abs(base.bid_cost):
        lines.append(f"Warning: that is more than {_STEEP_RISE:.0%}. Set max_cost_rise to cap it.")
    changes = profit_changes(inputs, result, result.baseline)
    for by in ("participant", "fuel") if changes["fuel"].n_unique() > 1 else ("participant",):
        if (losers := who_pays(changes, by).filter(pl.col("change") < 0)).height:
            named = [f"{name} ${-lost:,.2f}" for name, lost in losers[by, "change"].rows()]
            more = f", and {len(named) - _NAMED:,} more" * (len(named) > _NAMED)
            lines.append(f"Who pays, in lost profit by {by}: {'; '.join(named[:_NAMED])}{more}.")
    takers = changes.filter("is_price_taker")
    if (lost := -float(takers["change"].sum())) >= 0.01:
        now, before = (
            -float(takers[n].clip(upper_bound=0).sum()) + 0.0 for n in ("profit", "baseline_profit")
        )
        lines.append(
            f"Price takers lose ${lost:,.2f} of that. They are not made whole, and are paid "
            f"${now:,.2f} below their bid cost (baseline: ${before:,.2f})."
        )
    return lines
