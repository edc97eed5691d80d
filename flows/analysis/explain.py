"""Why a price is what it is, and what a unit did and earned."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from pcm_core.day import MarketDay, build_day
from pcm_core.pricing.candidate import is_pivotal
from schemas.errors import BadInput, Fault, did_you_mean
from schemas.inputs import DayInputs
from schemas.limits import TOLERANCE_MW
from schemas.results import UNIT_CHARGES, Result

_SAME_PRICE = 1e-4


@dataclass(frozen=True, eq=False)
class Section:
    text: str
    table: pl.DataFrame | None = None


def _position(flag: str, id_: str, ids: list[str]) -> int:
    if id_ not in ids:
        raise BadInput(Fault(flag, f"this run has no {flag[2:]} {id_}.{did_you_mean(id_, ids)}"))
    return ids.index(id_)


def _by_hour(frame: pl.DataFrame, key: str, column: str, hours: int) -> np.ndarray:
    return frame.sort(key, "hour")[column].to_numpy().reshape(-1, hours)


def explain_price(inputs: DayInputs, result: Result, bus: str, hour: int) -> list[Section]:
    day = build_day(inputs)
    buses = day.network.buses
    at = _position("--bus", bus, buses)
    if not 1 <= hour <= day.hours:
        raise BadInput(Fault("--hour", f"this day has hours 1 to {day.hours}."))
    reference = inputs.settings.reference_bus or buses[0]
    lmp = _by_hour(result.prices, "bus", "lmp", day.hours)[:, hour - 1]
    energy = lmp[buses.index(reference)]
    sections = [
        Section(
            f"The LMP at bus {bus} in hour {hour} is {lmp[at]:,.2f} $/MWh: {energy:,.2f} at "
            f"reference bus {reference}, and {lmp[at] - energy:+,.2f} for congestion."
        )
    ]
    flows = result.line_flows.filter(pl.col("hour") == hour).sort("line").with_row_index()
    if (priced := flows.filter(pl.col("shadow_price") != 0)).height:
        factors = day.network.shift_factors(priced["index"].to_numpy())
        shift = pl.Series(factors[:, at] - factors[:, buses.index(reference)])
        table = priced.select(
            "line",
            "flow_mw",
            "shadow_price",
            shift_factor=shift,
            adds=-pl.col("shadow_price") * shift,
        )
        sections.append(
            Section("Each congested line adds minus shadow price x shift factor:", table)
        )

    units = _units_on(day, result, hour - 1, lmp)
    setters = units.filter(pl.col("why").is_null()).drop("why")
    if setters.height:
        own = setters.filter((pl.col("lmp") - lmp[at]).abs() < _SAME_PRICE).height == setters.height
        how = "set this price" if own else "set their own buses' prices, and this one follows"
        sections.append(Section(f"These offers {how}:", setters))
    limits = [
        f"The LMP at bus {buses[index]} rests on {name}, {value:,.2f}."
        for index, value, name in (
            (int(lmp.argmin()), day.units.lowest_offer[hour - 1], "the hour's lowest offer"),
            (int(lmp.argmax()), day.price_cap, "the price cap"),
        )
        if abs(lmp[index] - value) < _SAME_PRICE and (priced.height or not setters.height)
    ]
    sections += map(Section, limits)
    if not setters.height and not limits:
        sections.append(
            Section(
                "No offer equals its LMP. One more MW would take reserve or ramp from a unit, "
                "and the price includes what that costs."
            )
        )
    others = units.drop_nulls("why").sort("offer", "unit", descending=[True, False])
    return [*sections, Section("These units are on but set no price:", others)]


def _units_on(day: MarketDay, result: Result, t: int, lmp: np.ndarray) -> pl.DataFrame:
    """Each unit that is on, with why it sets no price, or null if it sets one."""
    on, energy, reserve, candidate = (
        _by_hour(result.schedules, "unit", column, day.hours)
        for column in ("is_on", "energy_mw", "reserve_mw", "is_candidate")
    )
    offer, price = day.units.last_block_price(energy)[:, t], lmp[day.units.bus]
    next_offer = day.units.last_block_price(energy + 3 * TOLERANCE_MW)[:, t]
    mw, capacity = energy[:, t], day.units.capacity_mw[:, t]
    at_floor, full = mw <= day.units.floor_mw[:, t] + TOLERANCE_MW, mw >= capacity - TOLERANCE_MW
    matches = np.abs(offer - price) < _SAME_PRICE
    if result.summary.pricing == "candidate":
        sets = candidate[:, t] & matches
        exempt = [
            (at_floor & day.units.price_taker[:, t], "a price taker at its floor"),
            (at_floor & is_pivotal(day, on)[:, t], "pivotal and at its floor"),
        ]
    else:
        by_next = ~full & (np.abs(next_offer - price) < _SAME_PRICE)
        sets, offer = (matches & ~at_floor) | by_next, np.where(by_next, next_offer, offer)
        exempt = [
            (at_floor & (next_offer > price), "at its floor, with more MW dearer than the LMP")
        ]
    reasons = [
        (sets, ""),
        (mw <= TOLERANCE_MW, "has no output"),
        *exempt,
        (offer > price, "dearer than the LMP, but held up by its ramp limits"),
        (full, "cheaper than the LMP, and at its capacity"),
        (mw + reserve[:, t] >= capacity - TOLERANCE_MW, "cheaper, with the rest held for reserve"),
        (next_offer > price, "cheaper than the LMP, and its next block is dearer"),
    ]
    why = np.select(
        [when for when, _ in reasons],
        [text for _, text in reasons],
        "cheaper than the LMP, but held back by a ramp or a line",
    )
    return pl.DataFrame(
        {
            "unit": day.units.ids,
            "bus": [day.network.buses[bus] for bus in day.units.bus],
            "energy_mw": mw,
            "offer": offer,
            "lmp": price,
            "why": [text or None for text in why.tolist()],
        },
        schema_overrides={"why": pl.String},
    ).filter(on[:, t])


def explain_unit(inputs: DayInputs, result: Result, unit: str) -> list[Section]:
    units = inputs.tables["units"]
    about = units.row(_position("--unit", unit, units["unit"].to_list()), named=True)
    charge, amount = pl.col("charge"), pl.col("amount")
    paid = result.settlements.filter(pl.col("resource") == unit, charge.is_in(UNIT_CHARGES))
    money = paid.group_by("hour").agg(
        amount.filter(charge == c).sum().alias(c) for c in UNIT_CHARGES
    )
    hours = (
        result.schedules.filter(pl.col("unit") == unit)
        .join(result.prices.filter(pl.col("bus") == about["bus"])["hour", "lmp"], on="hour")
        .select("hour", "is_on", "energy_mw", "reserve_mw", "lmp", "bid_cost")
        .join(money, on="hour", how="left")
        .sort("hour")
    )
    total, cost = float(paid["amount"].sum()), float(hours["bid_cost"].sum())
    text = (
        f"Unit {unit} of {about['participant']}, at bus {about['bus']}, is on for "
        f"{hours['is_on'].sum()} hours and produces {hours['energy_mw'].sum():,.1f} MWh. It gets "
        f"${total:,.2f} against a bid cost of ${cost:,.2f}: a surplus of ${total - cost:,.2f}."
    )
    return [Section(text, hours)]
