"""The notes that follow from a result's inputs and contents."""

from collections.abc import Iterator

import polars as pl

from pcm_schemas.checks.faults import counted, figure, listed
from pcm_schemas.fleet import Tables
from pcm_schemas.following import UnitDay
from pcm_schemas.inputs import DayInputs
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.notes import Note
from pcm_schemas.results import Summary

_OVERRIDDEN = {
    "ramp_down": "its ramp down or shut-down limit into hour",
    "ramp_up": "its ramp up or start-up limit into hour",
    "min_up": "its minimum up time from hour",
    "min_down": "its minimum down time from hour",
}


def run_warnings(
    inputs: DayInputs, tables: Tables, baseline: Summary | None, hit_time_limit: bool
) -> Iterator[Note]:
    """Yield the notes that follow from a result's inputs, tables and baseline."""
    if baseline and baseline.status != "optimal":
        yield _baseline_unproven(baseline)
    if inputs.reset_units:
        said = (
            f"unit {', '.join(inputs.reset_units)} could not follow its offers from its starting "
            "state, so it carried no minimum time, ramp, start-up or shut-down limit into hour 1."
        )
        yield Note("initial_state_dropped", said, figures={"units": len(inputs.reset_units)})
    yield from (override_warning(own) for own in inputs.unit_days.values() if own.overrides)
    yield from _standing_offers(inputs.standing_offers)
    storage, handovers = tables["storage_schedules"], tables["handovers"]
    yield from storage_warnings(inputs, storage, handovers)
    is_short = "shed" in tables["shortages"]["kind"] or storage["lowered_final_mwh"].count()
    if hit_time_limit and is_short and inputs.storage_under(handovers)["final_mwh"].sum():
        said = "time ran out, so final_mwh may have been relaxed too little or too far."
        yield Note("final_mwh_unproven", said)


def override_warning(unit_day: UnitDay) -> Note:
    """Return the warning that an outage overrode limits. Its figures are each one's first hour."""
    hours: dict[str, list[int]] = {}
    for t, limit in sorted(unit_day.overrides):
        hours.setdefault(limit, []).append(t + 1)
    unit, broken = unit_day.unit["unit"], (f"{_OVERRIDDEN[n]} {listed(hours[n])}" for n in hours)
    said = f"the outage of unit {unit} overrode what it could not keep: {'; '.join(broken)}."
    return Note("outage_overrode", said, unit, {limit: own[0] for limit, own in hours.items()})


def _standing_offers(record: pl.DataFrame) -> Iterator[Note]:
    """Yield a remark on the offers that stood, and a warning for each cause of a lapse."""
    if record.is_empty():
        return
    stood = record.filter(pl.col("lapsed_because").is_null())
    if stood.height:
        groups = stood.group_by("offered_for", "participant").agg(pl.count("unit"), pl.len())
        whose = []
        for day, participant, units, offers in sorted(groups.rows()):  # the oldest first
            kinds = (units, "unit"), (offers - units, "demand bid")
            held = " and ".join(counted(count, noun) for count, noun in kinds if count)
            whose.append(f"{participant} ({held}) from {day}")
        figures = {"offers": stood.height, "participants": stood["participant"].n_unique()}
        yield Note("offers_stood", f"Earlier offers stood for {listed(whose, 6)}.", figures=figures)
    lapsed = record.drop_nulls("lapsed_because")
    for (cause,), rows in lapsed.group_by("lapsed_because", maintain_order=True):
        names = [
            f"buyer {participant} at bus {bus}" if unit is None else f"unit {unit}"
            for participant, unit, bus in rows["participant", "unit", "bus"].rows()
        ]
        said = f"no offer stood for {listed(names, 6)}, since {cause}."
        unit = rows["unit"][0] if rows.height == 1 else None
        yield Note("offer_lapsed", said, unit, {"offers": rows.height})


def _baseline_unproven(baseline: Summary) -> Note:
    known = "not proven" if baseline.gap is None else f"proven only within {baseline.gap:.2%} of"
    said = (
        f"the baseline is {known} the least cost, and the saving and any cap are measured from it."
    )
    if baseline.hit_time_limit:
        said += " Raise --time-limit to prove it."
    return Note("baseline_unproven", said, figures={"gap": baseline.gap})


def storage_warnings(
    inputs: DayInputs, schedules: pl.DataFrame, handovers: pl.DataFrame
) -> Iterator[Note]:
    """Yield the warnings about the units in these rows of `storage_schedules`."""
    rows = schedules.join(inputs.storage_under(handovers), on="unit").sort("unit", "hour")
    purpose = "to clear the day"
    if inputs.settings.load_shed_price:
        purpose += " with the least shed load"
    lowered = rows.filter(pl.col("lowered_final_mwh").is_not_null(), hour=1)
    for unit, own, standing in lowered["unit", "final_mwh", "lowered_final_mwh"].rows():
        said = (
            f"final_mwh of unit {unit} was relaxed from {_mwh(own)} to {_mwh(standing)}, {purpose}."
        )
        yield Note("final_mwh_relaxed", said, unit, {"from_mwh": own, "to_mwh": standing})

    # Of the energy that goes both in and out within the hour, this much is lost.
    round_trip = pl.col("charge_efficiency") * pl.col("discharge_efficiency")
    cycled_mw = pl.min_horizontal("charge_mw", pl.col("discharge_mw") / round_trip)
    both = (
        rows.filter(pl.min_horizontal("charge_mw", "discharge_mw") > TOLERANCE_MW)
        .group_by("unit", maintain_order=True)
        .agg("hour", burnt_mwh=(cycled_mw * (1 - round_trip)).sum())
    )
    if both.height:
        storage = [f"{unit} (hour {listed(hours, 6)})" for unit, hours, _ in both.rows()]
        warning = f"unit {listed(storage, 5)} charges and discharges in one hour"
        if (burnt_mwh := sum(both["burnt_mwh"])) > TOLERANCE_MW:
            warning += f", which burns {_mwh(burnt_mwh)}"
        yield Note("charges_and_discharges", f"{warning}.", figures={"burnt_mwh": burnt_mwh})


def _mwh(amount: float) -> str:
    return f"{figure(amount)} MWh"
