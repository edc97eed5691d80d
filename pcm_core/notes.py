"""What a run's note warns of. The audit looks for some of these words, in stored runs too."""

from collections.abc import Iterator

import polars as pl

from pcm_schemas.checks.faults import figure, listed
from pcm_schemas.inputs import DayInputs, Tables
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.results import Summary


def run_warnings(
    inputs: DayInputs, tables: Tables, baseline: Summary | None, hit_time_limit: bool
) -> Iterator[str]:
    if baseline and baseline.status != "optimal":
        known = (
            "not proven" if baseline.gap is None else f"proven only within {baseline.gap:.2%} of"
        )
        yield (
            f"Warning: the baseline is {known} the least cost, and the saving and any cap are "
            "measured from it."
        )
        if baseline.hit_time_limit:
            yield "Raise --time-limit to prove it."
    if inputs.released:
        yield (
            f"Warning: unit {', '.join(inputs.released)} could not follow its offers from its "
            "starting state, so it carried no minimum time, ramp, start-up or shut-down limit "
            "into hour 1."
        )
    stores, handovers = tables["storage_schedules"], tables["handovers"]
    yield from storage_warnings(inputs, stores, handovers)
    is_short = "shed" in tables["shortages"]["kind"] or stores["lowered_final_mwh"].count()
    if hit_time_limit and is_short and inputs.storage_under(handovers)["final_mwh"].sum():
        yield "Warning: time ran out, so final_mwh may have given way too little or too far."


def pricing_warnings(pricing: str, units: pl.DataFrame) -> Iterator[str]:
    if pricing == "fast_start" and not units["fast_start"].any():
        yield (
            "Warning: no unit is fast_start, so these are dual prices. Mark units in the "
            "fast_start column of units.csv."
        )


def storage_warnings(
    inputs: DayInputs, schedules: pl.DataFrame, handovers: pl.DataFrame
) -> Iterator[str]:
    """For the stores in these rows of `storage_schedules`."""
    rows = schedules.join(inputs.storage_under(handovers), on="unit").sort("unit", "hour")
    purpose = "to clear the day"
    if inputs.settings.load_shed_price:
        purpose += " with the least shed load"
    lowered = rows.filter(pl.col("lowered_final_mwh").is_not_null(), hour=1)
    for unit, own, standing in lowered["unit", "final_mwh", "lowered_final_mwh"].rows():
        yield (
            f"Warning: final_mwh of unit {unit} gave way from {_mwh(own)} to {_mwh(standing)}, "
            f"{purpose}."
        )

    # Of the energy that goes both in and out within the hour, this much is lost.
    round_trip = pl.col("charge_efficiency") * pl.col("discharge_efficiency")
    cycled_mw = pl.min_horizontal("charge_mw", pl.col("discharge_mw") / round_trip)
    both = (
        rows.filter(pl.min_horizontal("charge_mw", "discharge_mw") > TOLERANCE_MW)
        .group_by("unit", maintain_order=True)
        .agg("hour", burnt_mwh=(cycled_mw * (1 - round_trip)).sum())
    )
    if both.height:
        stores = [f"{unit} (hour {listed(hours, 6)})" for unit, hours, _ in both.rows()]
        warning = f"Warning: unit {listed(stores, 5)} charges and discharges in one hour"
        if (burnt_mwh := sum(both["burnt_mwh"])) > TOLERANCE_MW:
            warning += f", which burns {_mwh(burnt_mwh)}"
        yield f"{warning}."


def _mwh(amount: float) -> str:
    return f"{figure(amount)} MWh"
