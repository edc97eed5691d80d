"""Why a price is what it is."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pcm.analysis.handover import handover_in_hour
from pcm.analysis.limits import OUT, dc_limits, outages
from pcm_core.day import MarketDay
from pcm_core.model.market import MarketModel
from pcm_core.price_rules import PRICE_RULES
from pcm_core.price_rules.base import PriceRule
from pcm_core.price_rules.explanation.makeup import Explanation, Source
from pcm_core.price_rules.explanation.own_limits import SAME_PRICE, OwnLimits
from pcm_core.schedule import Prices, Schedule
from pcm_core.solver.program import NO_COLUMN
from pcm_core.stored import as_cleared, pricing_run_of, read_back
from pcm_schemas.checks.faults import figure
from pcm_schemas.errors import BadInput, Fault, did_you_mean
from pcm_schemas.inputs import DayInputs
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.results import Result, is_under_current_rules

_AT_CAPACITY = "at its capacity"


@dataclass(frozen=True, eq=False)
class Section:
    """A paragraph of an explanation. One whose table has no rows is not shown."""

    text: str
    table: pl.DataFrame | None = None


def price_at(inputs: DayInputs, result: Result, bus: str, hour: int) -> dict[str, Any]:
    """Return the row of `prices` for a bus and hour. Raises BadInput if the run has none."""
    if bus not in result.prices["bus"]:
        hint = did_you_mean(bus, result.prices["bus"].unique().sort())
        raise BadInput(Fault("--bus", f"this run has no bus {bus}.{hint}"))
    if not 1 <= hour <= inputs.hours:
        raise BadInput(Fault("--hour", f"this day has hours 1 to {inputs.hours}."))
    return result.prices.filter(bus=bus, hour=hour).row(0, named=True)


def explain_price(inputs: DayInputs, result: Result, bus: str, hour: int) -> list[Section]:
    """Return the sections that explain the LMP at a bus in an hour, which counts from 1.

    They give its congestion component, the offers that sum to it, and why other units set no price.
    """
    price, day = price_at(inputs, result, bus, hour), as_cleared(inputs, result)
    buses, t, rule = day.network.buses, hour - 1, PRICE_RULES[result.summary.pricing]
    at, lmp, energy = buses.index(bus), price["lmp"], price["energy"]
    stored, reference = read_back(day, result), inputs.settings.reference_bus or buses[0]
    schedule, prices = stored.schedule, stored.prices
    changes = []
    if pricing_run := pricing_run_of(day, result, schedule):
        real_day, real = day, schedule
        day, schedule = rule.pricing_run_day(day, real.on), pricing_run
        changes = _pricing_run(rule, real_day, real, day, schedule, t)
    explanation = rule.explanation(MarketModel(day), schedule, prices)
    terms = explanation.makeup(at, t)
    setters = {s.name for s, _ in terms or () if (s.hour, s.what) == (t, "energy")}
    return [
        Section(
            f"The LMP at bus {bus} in hour {hour} is {lmp:,.2f} $/MWh: {energy:,.2f} at "
            f"reference bus {reference}, and {lmp - energy:+,.2f} for congestion."
        ),
        *changes,
        *_congestion(day, prices, at, buses.index(reference), t),
        *_dc_lines_and_outages(inputs, result, hour),
        _arithmetic(terms, explanation.lead, result.summary.rules_version),
        Section(
            "These units are on but set no price here:",
            _other_units(explanation, t).filter(~pl.col("unit").is_in(setters)),
        ),
        *map(Section, handover_in_hour(inputs, result, hour)),
    ]


def _pricing_run(
    rule: PriceRule, real_day: MarketDay, real: Schedule, day: MarketDay, schedule: Schedule, t: int
) -> list[Section]:
    """Return how the pricing run differs from the real dispatch in the hour of index `t`."""
    units, is_fast = real_day.units, real_day.units.is_fast[:, t] & real.on[:, t]
    table = pl.DataFrame(
        {
            "unit": units.ids,
            "fast_start": is_fast,
            "real_mw": real.energy_mw[:, t],
            "pricing_mw": schedule.energy_mw[:, t],
            "real_offer": units.last_block_price(real.energy_mw)[:, t],
            "pricing_offer": day.units.last_block_price(schedule.energy_mw)[:, t],
        }
    )
    shortages = pl.concat(
        pl.DataFrame(
            {"bus": day.network.buses, "real_mw": mw[:, t], "pricing_mw": priced[:, t]}
        ).select(pl.lit(kind).alias("shortage"), pl.all())
        for kind, mw, priced in (
            ("shed", real.shed_mw, schedule.shed_mw),
            ("surplus", real.surplus_mw, schedule.surplus_mw),
        )
    )
    has_moved = (pl.col("real_mw") - pl.col("pricing_mw")).abs() > TOLERANCE_MW
    shown = table.filter(pl.col("fast_start") | has_moved)
    is_capped = shown["fast_start"] & (shown["pricing_offer"] >= day.price_cap)
    cap = f", up to price_cap ({day.price_cap:,.2f})" if is_capped.any() else ""
    return [
        Section(
            f"It comes from the pricing run, in which {rule.pricing_run_is}{cap}. The MW, offers "
            "and limits below are that run's. Units are paid for their real MW."
        ),
        Section(
            "These units are fast-start and on, or have other MW in the pricing run:",
            shown.sort("pricing_offer", "unit", descending=[True, False]),
        ),
        Section("Only the pricing run's shortages set prices:", shortages.filter(has_moved)),
    ]


def _congestion(day: MarketDay, prices: Prices, at: int, reference: int, t: int) -> list[Section]:
    """Return what each binding limit adds to the LMP at bus `at`, above the reference bus's."""
    network, island = day.network, day.network.topologies[t].island
    parts = network.parts(prices.limits)
    priced = (parts.hour == t) & (prices.shadow_price > 0)
    limits, sign, shadow = prices.limits[priced], parts.sign[priced], prices.shadow_price[priced]
    factors = network.linear(limits)[0]
    shift = factors[:, at] - factors[:, reference]
    table = pl.DataFrame(
        {
            "limit": pl.Series(
                [network.describe(limit, "is at") for limit in limits], dtype=pl.String
            ),
            "limit_mw": network.limit_mw(limits),
            "shadow_price": sign * shadow,
            "shift_factor": sign * shift + 0.0,
            "adds": -shadow * shift + 0.0,
        }
    )
    heading = "Each binding limit adds minus shadow price x shift factor:"
    if island[at] == island[reference]:
        return [Section(heading, table)]
    rest = prices.lmp[at, t] - prices.lmp[reference, t] + shadow @ shift
    text = f"No AC line joins the bus to the reference bus. Its island adds {rest:+,.2f}."
    return [Section(heading, table.filter(pl.col("shift_factor").abs() > 1e-9)), Section(text)]


def _dc_lines_and_outages(inputs: DayInputs, result: Result, hour: int) -> list[Section]:
    dc, sections = dc_limits(inputs, result).filter(hour=hour), []
    for row in dc.to_dicts():
        text = f"DC line {row['dc_line']} is {row['state']}"
        if row["state"] != OUT:
            text += f", at {figure(row['limit_mw'])} MW"
        if abs(row["difference"]) > SAME_PRICE:
            ends = (
                f"{row[f'{end}_lmp']:,.2f} at bus {row[f'{end}_bus']}" for end in ("from", "to")
            )
            text += f", so its ends differ by {abs(row['difference']):,.2f}: {', and '.join(ends)}."
        else:
            text += ", but its ends have the same price."
        sections.append(Section(text))
    others = outages(inputs).filter(~pl.col("line").is_in(dc["dc_line"].implode()), hour=hour)
    return [*sections, Section("Outages in this hour:", others["line", "state"])]


def _arithmetic(terms: list[tuple[Source, float]] | None, lead: str, rules_version: int) -> Section:
    """Return the price as a sum. Each term is an offer, and its MW for one more MW of load."""
    if terms is None and not is_under_current_rules(rules_version):
        return Section(
            "This run was cleared under earlier rules, and today's do not fix its price."
        )
    if terms is None:
        return Section(
            "No offer fixes this price. A range of prices is valid for this schedule, and the "
            "rule takes those with the least payment, then the least congestion rent."
        )
    if not terms:
        return Section("One more MW here costs nothing: it would come from spare stored energy.")
    table = pl.DataFrame(
        [(s.hour + 1, s.name, s.what, mw, s.price, mw * s.price + 0.0) for s, mw in terms],
        ["hour", "from", "what", "mw", "price", "adds"],
        orient="row",
    ).sort("hour", "mw", "from", descending=[False, True, False])
    hours = table.group_by("hour", maintain_order=True).agg(pl.sum("adds")).rows()
    parts = [f"{adds:,.2f} from hour {hour}" for hour, adds in hours]
    if len(hours) == 1:
        parts = [f"{mw:.4g} x {price:,.2f}" for mw, price in table["mw", "price"].rows()]
    total = f"{' + '.join(parts).replace('+ -', '- ')} = {table['adds'].sum():,.2f}"
    return Section(f"{lead}: {total}.", table)


def _binding_unit_limit(limits: OwnLimits, unit: int, t: int, direction: int) -> str:
    """Return which of a unit's limits stops more output (1) or less (-1), or "" if none does."""
    blocks = limits.model.blocks[unit, t]
    blocks = blocks[blocks != NO_COLUMN]
    mw = limits.values[blocks]
    movable = blocks[
        (limits.model.program.upper[blocks] - mw if direction > 0 else mw) > TOLERANCE_MW
    ]
    if not len(movable):
        return _AT_CAPACITY if direction > 0 else "at its minimum output"
    rows = limits.rows_stopping(movable[0 if direction > 0 else -1], direction)
    return f"held by {' and '.join(rows)}" if rows else ""


def _other_units(explanation: Explanation, t: int) -> pl.DataFrame:
    """Return each unit that is on in the hour, with why it would not set the price."""
    limits, schedule, prices = explanation.own_limits, explanation.schedule, explanation.prices
    day, energy = explanation.day, schedule.energy_mw
    units, on = day.units, np.flatnonzero(schedule.on[:, t]).tolist()
    lmp, mw, may_set = prices.lmp[units.bus, t], energy[:, t], explanation.may_set_price()[:, t]
    # The offer prices of each unit's last MW and of its next one.
    last, following = (
        units.last_block_price(energy + more)[:, t] for more in (0, 3 * TOLERANCE_MW)
    )
    may_not_fall = {
        unit: _binding_unit_limit(limits, unit, t, -1) for unit in on if mw[unit] > TOLERANCE_MW
    }

    def why_not_displacing(unit: int) -> str:
        """Return why no higher-priced unit backs down to make room for this one."""
        higher = sorted((-last[n], n) for n in may_not_fall if last[n] > following[unit])
        held = [f"{units.ids[n]} is {may_not_fall[n]}" for _, n in higher if may_not_fall[n]]
        if len(held) < len(higher):
            return "the higher-priced output that could back down lies beyond a network limit"
        causes = f": {', '.join(held[:2])}" if held else ""
        more = f", and {len(held) - 2} more" if len(held) > 2 else ""
        return f"no higher-priced output can back down{causes}{more}"

    def why(unit: int) -> str:
        if mw[unit] > TOLERANCE_MW and last[unit] > lmp[unit] + SAME_PRICE:
            return explanation.why_above_lmp(unit, t, may_not_fall[unit])
        if may_set[unit] and last[unit] > lmp[unit] - SAME_PRICE:
            return "its offer equals its own LMP"
        held = _binding_unit_limit(limits, unit, t, 1)
        if held != _AT_CAPACITY and following[unit] > lmp[unit] - SAME_PRICE:
            return "its next MW is no cheaper than its LMP"
        return f"cheaper than its LMP, but {held or why_not_displacing(unit)}"

    rows = [
        (units.ids[n], day.network.buses[units.bus[n]], mw[n], last[n], lmp[n], why(n)) for n in on
    ]
    schema = {"unit": str, "bus": str, "energy_mw": float, "offer": float, "lmp": float, "why": str}
    return pl.DataFrame(rows, schema, orient="row").sort("offer", "unit", descending=[True, False])
