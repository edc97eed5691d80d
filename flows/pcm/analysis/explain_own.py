"""Explanations for one participant, made only from what it may see."""

import polars as pl

from pcm.analysis.explain import Section, price_at
from pcm.analysis.explain_unit import explain_unit, require_unit
from pcm.store.inputs import participants
from pcm.store.session import Session
from pcm.store.visible import load_visible_run, sold_overnight
from pcm_core.day import build_day
from pcm_schemas.errors import BadInput, Fault
from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import UNIT_CHARGES, Result

_SOLD = (
    "It changes owner at midnight. Any limits that the next day puts on its last hour are the next "
    "owner's business, so they are not shown, and other schedules below leave them out."
)


def explain_to(
    session: Session,
    run_id: int,
    participant: str,
    unit: str | None = None,
    place: tuple[str, int] | None = None,
) -> list[Section]:
    """Return a heading, then what explains one of its units, or else the LMP at a bus in an hour.

    With neither, they list its units. Raises BadInput, which names nobody else either.
    """
    run, inputs, result = load_visible_run(session, run_id, participant)
    has_part = inputs.resources.height or result.settlements.height
    if not has_part and participant not in participants(session):
        raise BadInput(Fault("--participant", f"this market has no participant {participant}."))
    heading = Section(
        f"{run['trade_date']} revision {run['revision']} (run {run_id}): {run['mechanism']}, "
        f"{run['pricing']} pricing, as {participant} may see it"
    )
    if unit is not None:
        require_unit(session, inputs, unit, participant)
        sections = explain_unit(inputs, result, unit, with_proof=False)
        if result.handovers.height and unit in sold_overnight(session, run_id, participant):
            sections.insert(1, Section(_SOLD))
        return [heading, *sections]
    return [heading, *(_price(inputs, result, *place) if place else _units(inputs, result))]


def _output(result: Result) -> pl.DataFrame:
    """Return each unit's net MW and bid cost, by hour."""
    storage = result.storage_schedules.with_columns(
        energy_mw=pl.col("discharge_mw") - pl.col("charge_mw")
    )
    return pl.concat(
        rows["hour", "unit", "energy_mw", "bid_cost"] for rows in (result.schedules, storage)
    )


def _units(inputs: DayInputs, result: Result) -> list[Section]:
    if not inputs.resources.height:
        return [Section("It has no units on this date. For a price, give --bus and --hour.")]
    sums = _output(result).group_by("unit").agg(pl.sum("bid_cost"), net_mwh=pl.sum("energy_mw"))
    paid = result.settlements.filter(pl.col("charge").is_in(UNIT_CHARGES))
    paid = paid.group_by(unit="resource").agg(paid=pl.sum("amount").cast(pl.Float64))
    rows = inputs.resources.join(sums, on="unit").join(paid, on="unit", how="left").fill_null(0)
    profit = pl.col("paid") - pl.col("bid_cost")
    table = rows.select("unit", "bus", "net_mwh", "paid", "bid_cost", profit=profit).sort("unit")
    return [Section("Its units. For why one ran as it did, give --unit:", table)]


def _price(inputs: DayInputs, result: Result, bus: str, hour: int) -> list[Section]:
    price = price_at(inputs, result, bus, hour)
    limits = result.binding_limits.filter(pl.col("shadow_price") != 0, hour=hour)
    needs = result.reserve_requirements.filter(pl.col("requirement_mw") > 0, hour=hour)
    sections = [
        Section(
            f"The LMP at bus {bus} in hour {hour} is {price['lmp']:,.2f} $/MWh: "
            f"{price['energy']:,.2f} for energy, and {price['congestion']:+,.2f} for congestion. "
            "Offers are sealed, so which of them set it is not shown."
        ),
        Section(
            "These limits have a shadow price in this hour:",
            limits["kind", "name", "contingency", "limit_mw", "shadow_price"],
        ),
        Section(
            "The reserve requirements in this hour:",
            needs["product", "zone", "requirement_mw", "shadow_price"],
        ),
    ]
    if inputs.resources.height:
        sections.append(Section("Its own units in this hour:", _own_offers(inputs, result, hour)))
    return sections


def _own_offers(inputs: DayInputs, result: Result, hour: int) -> pl.DataFrame:
    """Return each unit's MW and LMP, beside the prices of its first and last MW on offer."""
    t, is_offered = hour - 1, pl.col("available_mw") > 0
    offers = pl.concat(
        pl.DataFrame(
            {
                "unit": pl.Series(kind.ids, dtype=pl.String),
                "available_mw": kind.capacity_mw[:, t],
                "offer": kind.block_price[:, t, 0],
                "top_offer": kind.block_price[:, t, -1],
            }
        )
        for kind in build_day(inputs).sellers
    ).with_columns(pl.when(is_offered).then(pl.col("offer", "top_offer")))
    return (
        inputs.resources["unit", "bus"]
        .join(_output(result).filter(hour=hour)["unit", "energy_mw"], on="unit")
        .join(offers, on="unit")
        .join(result.prices.filter(hour=hour)["bus", "lmp"], on="bus")
        .sort("unit")
    )
