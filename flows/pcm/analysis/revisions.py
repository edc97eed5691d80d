"""A revision beside the one before it: its inputs, what moved, and for whom."""

import polars as pl

from pcm.analysis.differences import MOVED_PRICE
from pcm.analysis.trade_off import dollars
from pcm.intake.changes import changes, differing
from pcm_schemas.checks.faults import listed, named_hours
from pcm_schemas.inputs import DayInputs, Market
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.results import Result
from pcm_schemas.rows import DAILY, ROW_MODELS, STANDING


def new_inputs(before: DayInputs, now: DayInputs) -> list[str]:
    """Return sentences on how a revision's inputs differ from those of the one before."""
    old, new = (Market(day.settings, day.tables) for day in (before, now))
    rows = {name: differing(old.tables[name], new.tables[name]) for name in ROW_MODELS}
    lines = [s for name in DAILY if rows[name].height for s in changes(name, rows[name], old, new)]
    others = [name for name in STANDING if rows[name].height]
    others += ["settings"] if before.settings != now.settings else []
    if others:
        said = ", ".join(others).replace("units", "units or starting states")
        lines.append(f"It has other {said}.")
    return lines


def moved_amounts(before: Result, now: Result) -> pl.DataFrame:
    """Return each participant whose total moved, with `before`, `after` and their `difference`.

    The largest difference comes first.
    """
    old, new = (
        run.settlements.group_by("participant").agg(pl.sum("amount").alias(name))
        for name, run in (("before", before), ("after", now))
    )
    return (
        old.join(new, on="participant", how="full", coalesce=True)
        .with_columns(pl.col("before", "after").fill_null(0))
        .with_columns(difference=pl.col("after") - pl.col("before"))
        .filter(pl.col("difference") != 0)
        .sort(-pl.col("difference").abs(), "participant")
    )


def what_moved(before: Result, now: Result) -> list[str]:
    """Return sentences on the payment, LMPs, output and commitment of two runs with one fleet."""
    old, new = before.summary.payment, now.summary.payment
    way = (
        f"stays at {dollars(new)}" if old == new else f"goes from {dollars(old)} to {dollars(new)}"
    )
    lines, move = [f"The payment {way}."], (pl.col("lmp_right") - pl.col("lmp")).abs()

    prices = before.prices.join(now.prices, on=["hour", "bus"]).filter(move >= MOVED_PRICE)
    if prices.height:
        most = prices.sort(-move, "hour", "bus").row(0, named=True)
        lines.append(
            f"LMPs move in {named_hours(prices['hour'])}, and most at bus {most['bus']} in hour "
            f"{most['hour']}: from {most['lmp']:,.2f} to {most['lmp_right']:,.2f} $/MWh."
        )
    else:
        lines.append("No LMP moves.")

    units = before.schedules.join(now.schedules, on=["hour", "unit"]).sort("unit", "hour")
    moved = units.filter((pl.col("energy_mw_right") - pl.col("energy_mw")).abs() > TOLERANCE_MW)
    if moved.height:
        names = listed(moved["unit"].unique(maintain_order=True), 6)
        lines.append(f"Output moves for unit {names}, in {named_hours(moved['hour'])}.")
    turned = units.filter(pl.col("is_on") != pl.col("is_on_right"))
    for (unit, is_on), own in turned.group_by("unit", "is_on_right", maintain_order=True):
        lines.append(
            f"Unit {unit} is now {'on' if is_on else 'off'} in {named_hours(own['hour'])}, "
            "because of the change to its offer or outage."
        )
    return lines
