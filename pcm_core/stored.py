"""A stored result as arrays again, for a rerun to start from or for a price to be explained."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from pcm_core.commitment.incumbent import Start
from pcm_core.day import MarketDay, build_day
from pcm_core.day.handover import handing_over
from pcm_core.day.kept import keeping
from pcm_core.network.limits import LimitParts, Network
from pcm_core.price_rules import PRICE_RULES
from pcm_core.quantities import holders, quantities_mw, with_quantities
from pcm_core.schedule import Prices, Schedule
from pcm_schemas.inputs import DayInputs
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.results import Result


def _grid(
    hours: int, frame: pl.DataFrame, column: str, ids: Sequence[object], *keys: str
) -> np.ndarray:
    """Return a column by id and hour. Rows of other ids are left out, and new ids get 0."""
    grid, number = np.zeros((len(ids), hours)), {id_: n for n, id_ in enumerate(ids)}
    for hour, value, *key in frame.select("hour", column, *keys).iter_rows():
        if (n := number.get(key[0] if len(key) == 1 else tuple(key))) is not None and hour <= hours:
            grid[n, hour - 1] = value
    return grid


def read_back(day: MarketDay, result: Result) -> Start:
    """Return a stored result's schedule and prices, fitted to the day as it now is."""
    return Start(_schedule(day, result), _prices(day, result))


def pricing_run_of(day: MarketDay, result: Result, real: Schedule) -> Schedule | None:
    """Return the dispatch that a result's prices come from, or None if that is the real one."""
    commitment = PRICE_RULES[result.summary.pricing].pricing_run_commitment(day, real)
    if commitment is None:
        return None
    mw = {kind: own.copy() for kind, own in quantities_mw(day, real).items()}
    number = {kind: {who: n for n, who in enumerate(holders(day, kind))} for kind in mw}
    for row in result.pricing_dispatch.iter_rows(named=True):
        mw[row["kind"]][number[row["kind"]][row["name"], row["bus"]], row["hour"] - 1] = row["mw"]
    return with_quantities(day, commitment, mw)


def as_cleared(inputs: DayInputs, result: Result) -> MarketDay:
    """Return the day as that run cleared it, with its handover and its version of the rules."""
    day = build_day(inputs)
    if result.kept_schedules is not None:
        day = keeping(day, inputs, result.kept_schedules).day
    if result.handovers.height:
        day = handing_over(day, result.handovers) or day
    rows, names = result.reserve_requirements, day.reserve.requirements
    required_mw = _grid(day.hours, rows, "requirement_mw", names, "product", "zone")
    day = replace(day, reserve=replace(day.reserve, required_mw=required_mw))
    if result.summary.rules_version < 4:
        day = replace(day, network=Network(inputs, may_cut_off_empty_buses=False))
    if result.summary.rules_version < 5 and result.summary.pricing == "fast_start":
        day = replace(day, price_cap=np.inf)  # those rules did not cap fast-start offers
    # Earlier rules stored no relaxed final_mwh, but the unit then ended with exactly that.
    ends = result.storage_schedules.with_columns(end=pl.coalesce("lowered_final_mwh", "stored_mwh"))
    end_mwh = _grid(day.hours, ends, "end", day.storage.ids, "unit")[:, -1]
    return day.with_final_mwh(np.minimum(day.storage.final_mwh, end_mwh))


def _schedule(day: MarketDay, result: Result) -> Schedule:
    """Return the result's schedule, with units forced on or off where the day now requires it."""
    units, storage, network = day.units, day.storage.ids, day.network
    grid = partial(_grid, day.hours)
    must_be_on, may_be_on = units.must_be_on, units.may_be_on
    on = (grid(result.schedules, "is_on", units.ids, "unit") > 0) & may_be_on | must_be_on
    energy_mw = grid(result.schedules, "energy_mw", units.ids, "unit") * on
    awards = [result.reserve_awards.filter(product=product) for product in day.reserve.products]
    buyers = holders(day, "served")
    return Schedule(
        on=on,
        generating=on & ~(units.may_idle & (energy_mw <= TOLERANCE_MW)),
        energy_mw=energy_mw,
        reserve_mw=np.array([grid(own, "mw", day.resource_ids, "unit") for own in awards]),
        charge_mw=grid(result.storage_schedules, "charge_mw", storage, "unit"),
        discharge_mw=grid(result.storage_schedules, "discharge_mw", storage, "unit"),
        served_mw=grid(result.demand_awards, "served_mw", buyers, "participant", "bus"),
        shed_mw=grid(result.shortages.filter(kind="shed"), "mw", network.buses, "name"),
        surplus_mw=grid(result.shortages.filter(kind="surplus"), "mw", network.buses, "name"),
        dc_mw=grid(result.dc_flows, "flow_mw", network.dc_lines, "dc_line"),
    )


def _prices(day: MarketDay, result: Result) -> Prices:
    """Return the result's prices, without any binding limit that the day no longer has."""
    network, grid = day.network, partial(_grid, day.hours)
    elements = {(n >= len(network.lines), name): n for n, name in enumerate(network.elements)}
    contingencies = {name: n for n, name in enumerate([None, *network.contingencies], -1)}
    shadow_price: dict[int, float] = {}
    for row in result.binding_limits.iter_rows(named=True):
        element = elements.get((row["kind"] == "interface", row["name"]))
        contingency = contingencies.get(row["contingency"])
        if row["hour"] <= day.hours and element is not None and contingency is not None:
            sign = 1 if (row["shadow_price"] or row["flow_mw"]) > 0 else -1
            parts = row["hour"] - 1, element, contingency, sign
            limit = int(network.limit(LimitParts(*map(np.array, parts))))
            shadow_price.setdefault(limit, abs(row["shadow_price"]))
    limits = np.array(sorted(shadow_price), np.int64)
    limits = limits[network.is_in_force(limits)]
    needs = result.reserve_requirements
    return Prices(
        lmp=grid(result.prices, "lmp", network.buses, "bus"),
        requirement_price=grid(needs, "shadow_price", day.reserve.requirements, "product", "zone"),
        limits=limits,
        shadow_price=np.array([shadow_price[limit] for limit in limits.tolist()]),
    )
