"""PyPSA's StorageUnit and Store components as storage units. "Store" here is always PyPSA's."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from pcm.intake.importers.draft import Points
from pcm.intake.importers.pypsa.branches import has_two_buses, limits_mw
from pcm.intake.importers.pypsa.offers import bid_energy, energy_offers
from pcm.intake.importers.pypsa.source import Asset, Source


class Links(NamedTuple):
    discharger: Asset
    charger: Asset | None


class _Power(NamedTuple):
    """A storage unit as the grid sees it."""

    bus: str
    offers: list[Points]
    charge_mw: float
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0


def links_of_stores(source: Source) -> dict[str, Links]:
    """Return the links of each bus that has only a Store, behind one-way links to one bus."""
    attached = Counter[str]()
    for kind in (
        "generators",
        "loads",
        "storage_units",
        "stores",
        "lines",
        "transformers",
        "links",
    ):
        static = source.network.components[kind].static
        attached.update(static.filter(regex=r"^bus\d*$")[static["active"]].to_numpy().ravel())
    links = [
        link
        for link in source.assets("links", "p_nom")
        if has_two_buses(link) and link.peek_hourly("p_min_pu").min() >= 0
    ]
    leaving, arriving = ({link.peek(end): link for link in links} for end in ("bus0", "bus1"))
    found: dict[str, Links] = {}
    for bus in (store.peek("bus") for store in source.assets("stores", "e_nom")):
        discharger, charger = leaving.get(bus), arriving.get(bus)
        if not discharger or attached[bus] != 2 + bool(charger):
            continue
        grid_bus = discharger.peek("bus1")
        if grid_bus not in found and (not charger or charger.peek("bus0") == grid_bus):
            found[bus] = Links(discharger, charger)
    return found


def _efficiency(asset: Asset, term: str) -> float:
    return asset.within(term, asset.constant(term), 0, 1)


def add_storage_unit(unit: Asset) -> None:
    """Add a StorageUnit to the draft, with its offers."""
    size_mw = min(unit.size("p_nom"), unit.source.draft.UNLIMITED_MW)
    power = _Power(
        unit["bus"],
        energy_offers(unit, size_mw, size_mw * unit.hourly("p_max_pu").clip(0)),
        size_mw * max(-unit.constant("p_min_pu"), 0),
        _efficiency(unit, "efficiency_store"),
        _efficiency(unit, "efficiency_dispatch"),
    )
    capacity_mwh = min(size_mw * unit["max_hours"], 100 * unit.source.draft.UNLIMITED_MW)
    initial_mwh = unit.within(
        "state_of_charge_initial", unit["state_of_charge_initial"], 0, capacity_mwh
    )
    final_mwh = initial_mwh * _is_cyclic(unit, "cyclic_state_of_charge")
    _add(unit, unit, power, capacity_mwh, initial_mwh, final_mwh)


def add_store(store: Asset, links: Links | None) -> None:
    """Add a Store as a storage unit, whose energy counts from its minimum level."""
    draft = store.source.draft
    size_mwh = min(store.size("e_nom"), draft.UNLIMITED_MW)
    least_mwh = size_mwh * store.hourly("e_min_pu")
    if least_mwh[:-1].max(initial=-np.inf) > (min_level_mwh := float(least_mwh.min())):
        store.note("Kept an hourly e_min_pu only in the last hour")
    most_mwh = max(size_mwh * store.constant("e_max_pu", np.max), min_level_mwh)
    initial_mwh = store.within("e_initial", store["e_initial"], min_level_mwh, most_mwh)
    final_mwh = max(least_mwh[-1], initial_mwh if _is_cyclic(store, "e_cyclic") else -np.inf)
    levels_mwh = [min(mwh, most_mwh) - min_level_mwh for mwh in (most_mwh, initial_mwh, final_mwh)]
    if links:
        draft.note("Made one storage unit of a Store, its bus and its links", store.name)
        return _add(store, links.discharger, _through(links), *levels_mwh)
    # It can fill or empty in an hour.
    offers: list[Points] = [[(levels_mwh[0], 0.0)]] * len(least_mwh)
    _add(store, store, _Power(store["bus"], offers, levels_mwh[0]), *levels_mwh)


def _through(links: Links) -> _Power:
    """Return a Store as the grid sees it. A link's capacity and cost are of its input."""
    discharger, charger = links
    unlimited_mw = discharger.source.draft.UNLIMITED_MW
    efficiency = _efficiency(discharger, "efficiency")
    size_mw, most_mw = discharger.size("p_nom"), limits_mw(discharger)[0]
    offers = energy_offers(discharger, size_mw, most_mw.clip(0, unlimited_mw))
    charge_mw, charge_efficiency, charge_cost = 0.0, 1.0, 0.0
    if charger:
        hourly_mw = limits_mw(charger)[0].clip(0, unlimited_mw)
        charge_mw = float(hourly_mw.mean())
        if np.ptp(hourly_mw):
            charger.note("Took the mean of an hourly p_max_pu")
        charge_efficiency = _efficiency(charger, "efficiency")
        if charge_efficiency and (cost := charger.constant("marginal_cost")):
            charger.note("Counted a charger's marginal_cost when its energy is discharged")
            charge_cost = cost / charge_efficiency
    at_the_grid: list[Points] = [
        [(mw * efficiency, (price + charge_cost) / (efficiency or 1)) for mw, price in blocks]
        for blocks in offers
    ]
    return _Power(discharger["bus1"], at_the_grid, charge_mw, charge_efficiency, efficiency)


def _is_cyclic(asset: Asset, term: str) -> bool:
    if asset[term]:
        asset.note(f"Took {term} as ending each day with no less than the initial energy")
    return bool(asset[term])


def _add(
    storage: Asset,
    discharger: Asset,
    power: _Power,
    capacity_mwh: float,
    initial_mwh: float,
    final_mwh: float,
) -> None:
    draft, tops_mw = storage.source.draft, [blocks[-1][0] for blocks in power.offers]
    if not (max(tops_mw) > 0 and power.discharge_efficiency):
        for asset in (storage, discharger):
            asset.drop("can give no energy")
        return
    if min(tops_mw) == 0:
        discharger.note("Took a storage unit as idle, and not charging, where p_max_pu is 0")
    charge_mw = power.charge_mw if power.charge_efficiency else 0.0
    overlap = "Shared each hour between charge and discharge, which PyPSA lets overlap"
    if charge_mw and min(blocks[0][1] for blocks in power.offers) < 0:
        storage.note(f"{overlap} to earn a negative marginal_cost")
    elif charge_mw and power.charge_efficiency * power.discharge_efficiency < 1:
        storage.note(f"{overlap} to burn energy")
    unit = storage.source.id_for(storage, "units")
    draft.add(
        "storage",
        unit=unit,
        bus=power.bus,
        capacity_mwh=capacity_mwh,
        discharge_mw=max(tops_mw),
        charge_mw=charge_mw,
        charge_efficiency=power.charge_efficiency or 1,
        discharge_efficiency=power.discharge_efficiency,
        initial_mwh=initial_mwh,
        final_mwh=final_mwh,
    )
    bid_energy(storage, unit, power.offers)
