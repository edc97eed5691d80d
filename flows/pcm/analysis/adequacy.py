"""A day's offered capacity against its load and upward reserve, before any clearing.

It leaves out the network, ramps, minimum times and losses in storage. Each of those can only
take capacity away, so a day that is short here is short, and one that is not may still be.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from pcm_schemas.following import by_hour
from pcm_schemas.inputs import DayInputs
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.rows import RESERVE_PRODUCTS

_UPWARD = RESERVE_PRODUCTS[:3]  # best first


@dataclass(frozen=True)
class HourBalance:
    hour: int
    offered_mw: float  # with `storage_mw`
    storage_mw: float
    load_mw: float  # fixed, and net of negative load. A buyer can go unserved.
    reserve_mw: float
    margin_mw: float
    unoffered_reserve_mw: float  # the most by which reserve offers miss any one requirement
    short_mw: float


def _offered_mw(inputs: DayInputs) -> pl.DataFrame:
    """Return each resource's `energy` and upward offers by hour, with `zone` and `is_storage`."""
    products, mw = ("energy", *_UPWARD), pl.col("mw")
    rows = by_hour(
        inputs.offers["unit", "product", "hour", "mw"], ["unit", "product"], inputs.hours
    )
    tops = (
        mw.filter(pl.col("product") == name).max().fill_null(0).alias(name) for name in products
    )
    return (
        rows.group_by("unit", "hour")
        .agg(tops)
        .filter(pl.col("energy") > 0)  # without which it has no awards
        .join(inputs.resources["unit", "bus"], on="unit")
        .join(inputs.tables["buses"]["bus", "zone"], on="bus")
        .with_columns(is_storage=pl.col("unit").is_in(inputs.tables["storage"]["unit"].implode()))
    )


def _reserve_mw(offers: pl.DataFrame, stated: pl.DataFrame, spinning_mw: float) -> list[float]:
    """Return one hour's upward reserve, and the most by which offers miss any one requirement."""
    by_zone: dict[str | None, dict[str, float]] = defaultdict(
        dict, {None: {"reserve": spinning_mw}}
    )
    for zone, product, mw in stated["zone", "product", "mw"].rows():
        by_zone[zone][product] = mw
    total_mw, unoffered_mw = defaultdict[str | None, float](float), 0.0
    for zone, own in by_zone.items():
        within = offers if zone is None else offers.filter(zone=zone)
        for rank, product in enumerate(_UPWARD, 1):
            if own.get(product):  # a requirement includes those of better products
                total_mw[zone] += own[product]
                offer = pl.sum_horizontal(_UPWARD[:rank])
                # Storage that is charging can carry more reserve than its capacity.
                most = pl.when("is_storage").then(offer).otherwise(offer.clip(0, "energy"))
                unoffered_mw = max(unoffered_mw, total_mw[zone] - within.select(most.sum()).item())
    # An award counts toward both the system's requirement and its zone's.
    return [max(total_mw.pop(None, 0.0), sum(total_mw.values())), unoffered_mw]


def hourly_balance(inputs: DayInputs, start_mwh: Mapping[str, float]) -> list[HourBalance]:
    """Return each hour's balance. `start_mwh` is the most that each storage unit can start with.

    Storage counts as one unit, which takes in all spare capacity and gives only what load needs.
    """
    offers, tables = _offered_mw(inputs), inputs.tables
    load = dict(tables["load"].group_by("hour").agg(pl.sum("mw")).rows())
    storage = tables["storage"].join(offers, on="unit", how="semi")
    full_mwh = float(storage["capacity_mwh"].sum())
    stored_mwh = sum(
        min(start_mwh[unit], mwh) for unit, mwh in storage["unit", "capacity_mwh"].rows()
    )
    found = []
    for hour in range(1, inputs.hours + 1):
        own, load_mw = offers.filter(hour=hour), load.get(hour, 0.0)
        units_mw, discharge_mw = (
            float(own.filter(is_storage=kind)["energy"].sum()) for kind in (False, True)
        )
        storage_mw = min(discharge_mw, stored_mwh)
        stored_mwh = min(stored_mwh + max(units_mw - load_mw, -storage_mw), full_mwh)
        spinning_mw = inputs.settings.reserve_fraction * max(load_mw, 0)
        reserve_mw, unoffered_mw = _reserve_mw(
            own, tables["reserve"].filter(hour=hour), spinning_mw
        )
        offered_mw = units_mw + storage_mw
        margin_mw = offered_mw - load_mw - reserve_mw
        short_mw = max(-margin_mw, unoffered_mw)
        figures = offered_mw, storage_mw, load_mw, reserve_mw, margin_mw, unoffered_mw
        rounded = (round(mw, 3) + 0.0 for mw in (*figures, short_mw * (short_mw > TOLERANCE_MW)))
        found.append(HourBalance(hour, *rounded))
    return found
