"""A schedule's MW by their kind and holder, as the table `pricing_dispatch` names them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.schedule import Schedule


def quantities_mw(day: MarketDay, schedule: Schedule) -> dict[str, np.ndarray]:
    """Return a schedule's MW by kind, each as an array by holder and hour."""
    return {
        "energy": np.vstack([schedule.energy_mw, schedule.discharge_mw]),
        "charge": schedule.charge_mw,
        **dict(zip(day.reserve.products, schedule.reserve_mw)),
        "served": schedule.served_mw,
        "shed": schedule.shed_mw,
        "surplus": schedule.surplus_mw,
        "dc_flow": schedule.dc_mw,
    }


def with_quantities(day: MarketDay, schedule: Schedule, mw: Mapping[str, np.ndarray]) -> Schedule:
    """Return the schedule with these MW, which are laid out as `quantities_mw` gives them."""
    energy_mw, discharge_mw = np.split(mw["energy"], [len(day.units.ids)])
    return replace(
        schedule,
        energy_mw=energy_mw,
        discharge_mw=discharge_mw,
        charge_mw=mw["charge"],
        reserve_mw=np.array([mw[product] for product in day.reserve.products]),
        served_mw=mw["served"],
        shed_mw=mw["shed"],
        surplus_mw=mw["surplus"],
        dc_mw=mw["dc_flow"],
    )


def holders(day: MarketDay, kind: str) -> list[tuple[str, str | None]]:
    """Return the name of each holder of this kind of MW, with its bus if it is a buyer."""
    buses = day.network.buses
    if kind == "served":
        return [(who, buses[bus]) for who, bus in zip(day.buyers.ids, day.buyers.bus)]
    names = {"charge": day.storage.ids, "shed": buses, "surplus": buses}
    names["dc_flow"] = day.network.dc_lines
    return [(name, None) for name in names.get(kind, day.resource_ids)]
