"""A stored result as arrays again, for a rerun to start from or for a price to be explained."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from pcm_core.day import MarketDay, build_day
from pcm_core.day.network import LimitParts
from pcm_core.mechanisms.rerun import Earlier, Rerun, few_changes
from pcm_core.schedule import Prices, Schedule
from schemas.inputs import RESULT_SETTINGS, DayInputs
from schemas.limits import TOLERANCE_MW
from schemas.results import Result
from schemas.settings import Options


def _grid(
    frame: pl.DataFrame, keys: Sequence[str], ids: Sequence[object], column: str, hours: int
) -> np.ndarray:
    """What the day no longer has is left out, and what is new is 0."""
    grid, number = np.zeros((len(ids), hours)), {id_: n for n, id_ in enumerate(ids)}
    for hour, value, *key in frame.select("hour", column, *keys).iter_rows():
        if (n := number.get(key[0] if len(key) == 1 else tuple(key))) is not None and hour <= hours:
            grid[n, hour - 1] = value
    return grid


def read_back(day: MarketDay, result: Result) -> Earlier:
    units, network, hours = day.units, day.network, day.hours

    def grid(frame: pl.DataFrame, column: str, ids: Sequence[object], *keys: str) -> np.ndarray:
        return _grid(frame, keys, ids, column, hours)

    must_be_on, may_be_on = units.commitment_limits
    on = (grid(result.schedules, "is_on", units.ids, "unit") > 0) & may_be_on | must_be_on
    energy = grid(result.schedules, "energy_mw", units.ids, "unit")
    resources, awards = units.ids + day.storage.ids, result.reserve_awards
    buyers = [(who, network.buses[bus]) for who, bus in zip(day.buyers.ids, day.buyers.bus)]
    schedule = Schedule(
        on,
        on & ~(units.may_idle & (energy <= TOLERANCE_MW)),
        energy * on,
        np.array(
            [grid(awards.filter(product=p), "mw", resources, "unit") for p in day.reserve.products]
        ),
        grid(result.storage_schedules, "charge_mw", day.storage.ids, "unit"),
        grid(result.storage_schedules, "discharge_mw", day.storage.ids, "unit"),
        grid(result.demand_awards, "served_mw", buyers, "participant", "bus"),
        grid(result.shortages.filter(kind="shed"), "mw", network.buses, "name"),
        grid(result.shortages.filter(kind="surplus"), "mw", network.buses, "name"),
        grid(result.dc_flows, "flow_mw", network.dc_lines, "dc_line"),
    )
    elements = {(n >= len(network.lines), name): n for n, name in enumerate(network.elements)}
    cases = {name: n for n, name in enumerate([None, *network.contingencies], -1)}
    columns = "hour", "kind", "name", "contingency", "flow_mw", "shadow_price"
    rows = [
        (hour - 1, elements[kind == "interface", name], cases[case], price or flow, abs(price))
        for hour, kind, name, case, flow, price in result.binding_limits.select(columns).rows()
        if hour <= hours and (kind == "interface", name) in elements and case in cases
    ]
    table = np.array(rows).reshape(-1, 5).T
    parts, shadow = LimitParts._make([*table[:3].astype(int), table[3]]), table[4]
    limits, first = np.unique(network.limit(parts), return_index=True)
    kept = network.is_in_force(limits)
    prices = Prices(
        grid(result.prices, "lmp", network.buses, "bus"),
        grid(
            result.reserve_requirements, "shadow_price", day.reserve.requirements, "product", "zone"
        ),
        limits[kept],
        shadow[first][kept],
    )
    return Earlier(schedule, prices, result.summary.bound, result.summary.status == "optimal")


def rerun_of(
    day: MarketDay, inputs: DayInputs, options: Options, before: DayInputs, result: Result
) -> Rerun:
    summary, own = result.summary, read_back(day, result)
    baseline = read_back(day, result.baseline) if result.baseline else own
    same = all(before.tables[n].equals(table) for n, table in inputs.tables.items() if n != "bids")
    same &= all(getattr(before.settings, n) == getattr(inputs.settings, n) for n in RESULT_SETTINGS)
    if (
        summary.mechanism == "pcm" and not result.baseline
    ):  # from the first release, which kept none
        return Rerun(own, Earlier(own.schedule, own.prices, None, False))
    if not same or (summary.hit_time_limit and options.time_limit > summary.time_limit):
        return Rerun(own, baseline)
    both = pl.concat([before.tables["bids"], inputs.tables["bids"]])
    changed = both.filter(both.is_unique())["unit"].unique()
    if changed.is_in(day.storage.ids).any():
        return Rerun(own, baseline)
    units = np.flatnonzero(np.isin(day.units.ids, changed.to_list()))
    return Rerun(own, baseline, *few_changes(build_day(before), day, units))
