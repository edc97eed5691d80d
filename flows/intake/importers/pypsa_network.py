"""A PyPSA network, read by PyPSA itself so that line types and defaults are its own."""

import logging
import warnings
from collections.abc import Iterator
from datetime import timedelta
from math import isfinite, isnan
from pathlib import Path
from typing import Any

import numpy as np

from flows.intake.importers.draft import Dates, Draft
from schemas.errors import BadInput, Fault

_BLOCKS = 20
# By kind, the terms that the market has no place for. Each is listed where it is not 0.
_DROPPED = {
    "generators": ("shut_down_cost",),
    "storage_units": ("inflow", "standing_loss", "marginal_cost_storage", "p_set"),
    "stores": ("standing_loss", "e_min_pu", "marginal_cost", "marginal_cost_storage"),
    "links": ("marginal_cost", "p_set"),
}


def _read(source: Path) -> Any:
    try:
        import pypsa
    except ImportError:
        cause = 'needs PyPSA. Install pcm with its extra, as in: pip install ".[pypsa]"'
        raise BadInput(Fault("pypsa", cause)) from None
    if not (source.is_file() or (source / "buses.csv").is_file()):
        raise BadInput(Fault(str(source), "is neither a netCDF file nor a folder with buses.csv."))
    pypsa.options.general.allow_network_requests = False  # it would look for a newer release
    logging.getLogger("pypsa").setLevel(logging.CRITICAL)
    try:
        network = pypsa.Network()
        read = network.import_from_netcdf if source.is_file() else network.import_from_csv_folder
        read(source.resolve())
        network.calculate_dependent_values()
    except Exception as error:  # PyPSA passes on whatever pandas or xarray raise
        cause = f"cannot be read by PyPSA: {str(error).strip().splitlines()[0][:200]}"
        raise BadInput(Fault(source.name, cause)) from None
    if network.snapshots.nlevels > 1 or network.has_scenarios:
        raise BadInput(Fault(source.name, "has investment periods or scenarios. Pick one first."))
    return network


def import_pypsa(source: Path, dates: Dates) -> Draft:
    with warnings.catch_warnings(action="ignore"):
        try:
            return _Import(_read(source), source.name, dates).draft
        except (ValueError, TypeError) as error:
            raise BadInput(Fault(source.name, f"has a value that is no number: {error}.")) from None


class _Import:
    def __init__(self, network: Any, file: str, dates: Dates) -> None:
        self.network, self.draft, stamps = network, (draft := Draft()), network.snapshots
        self.kept = np.ones(len(stamps), bool)
        if is_dated := stamps.dtype.kind == "M":
            self.kept = np.array([stamp.date() in dates for stamp in stamps])
            stamps = stamps[self.kept]
            if not len(stamps):
                raise BadInput(Fault(file, "has no snapshots on these dates."))
            if stamps[0].hour or set(stamps[1:] - stamps[:-1]) - {timedelta(hours=1)}:
                cause = "must be an hour apart, from midnight."
                raise BadInput(Fault(file, cause, field="snapshots"))
        count = len(stamps)
        start = stamps[0].date() if is_dated else dates.start(draft)
        self.times, self.days = draft.timeline(start, count, max(count - count % 24, 24))
        draft.note("Took snapshots as hours in UTC. Dropped resistance, voltages and capital costs")
        if (network.snapshot_weightings != 1).any(axis=None):
            draft.note("Dropped the snapshots' weights")
        if len(network.global_constraints):
            draft.note("Dropped global constraints", *network.global_constraints.index)
        self._series: dict[tuple[str, str], Any] = {}
        self._ids: dict[str, set[str]] = {"line": set(), "unit": set()}
        self._buses()
        self._branches()
        for name, unit in self._each("generators", "p_nom"):
            self._generator(name, unit)
        self._storage()

    def _hourly(self, kind: str, name: str, term: str) -> list[float]:
        if (kind, term) not in self._series:
            component = self.network.components[kind].name
            self._series[kind, term] = self.network.get_switchable_as_dense(component, term)
        series = self._series[kind, term][name].to_numpy(float)[self.kept]
        return list(series[: len(self.times)].tolist())

    def _each(self, kind: str, size: str | None = None) -> Iterator[tuple[str, dict[str, Any]]]:
        """The active ones. `size` names the term with the capacity, which is put under "size"."""
        for name, terms in getattr(self.network, kind).to_dict("index").items():
            if size and terms[f"{size}_extendable"]:
                self.draft.note("Took the capacity of what could be extended as it stands", name)
                terms[size] = terms[f"{size}_opt"] or terms[size]
            if not terms["active"] or (size and terms[size] <= 0):
                self.draft.note(f"Dropped {kind} that are inactive or have no capacity", name)
                continue
            for term in _DROPPED.get(kind, ()):
                if np.nan_to_num(self._hourly(kind, name, term)).any():
                    self.draft.note(f"Dropped {term} of {kind}", name)
            yield name, terms | {"size": terms.get(size)}

    def _id(self, space: str, kind: str, name: str) -> str:
        """Each of PyPSA's kinds has names of its own, where some share one set here."""
        own = f"{kind} {name}" if name in self._ids[space] else name
        if own != name:
            self.draft.note("Put the kind before a name that was taken", own)
        self._ids[space].add(own)
        return own

    def _buses(self) -> None:
        buses, load = self.network.buses, dict[str, np.ndarray]()
        on_earth = buses.x.between(-180, 180).all() and buses.y.between(-90, 90).all()
        placed = on_earth and (buses.x.any() or buses.y.any())
        for name, x, y in zip(buses.index, buses.x, buses.y):
            self.draft.add("buses", bus=name, **({"latitude": y, "longitude": x} if placed else {}))
        for name, terms in self._each("loads"):
            mw = -terms["sign"] * np.array(self._hourly("loads", name, "p_set"))
            load[terms["bus"]] = load.get(terms["bus"], 0) + mw
        for bus, series in load.items():
            for time, mw in zip(self.times, series.tolist()):
                self.draft.add("load", **time, bus=bus, mw=mw)

    def _rating(self, kind: str, name: str, line: str, size: float, term: str) -> float | None:
        """The highest rating. Hours with a lower one get a derate."""
        hourly = [size * share for share in self._hourly(kind, name, term)]
        for time, mw in zip(self.times, hourly):
            if mw < max(hourly):
                self.draft.add("outages", **time, line=line, derated_mw=mw)
        return max(hourly) if isfinite(max(hourly)) else None

    def _branches(self) -> None:
        draft = self.draft
        for kind in ("lines", "transformers"):
            for name, terms in self._each(kind, "s_nom"):
                line = self._id("line", kind[:-1], name)
                is_dc = self.network.buses.carrier.get(terms["bus0"]) == "DC"
                draft.add(
                    "lines",
                    line=line,
                    from_bus=terms["bus0"],
                    to_bus=terms["bus1"],
                    reactance=100 * terms["r_pu_eff" if is_dc else "x_pu_eff"],  # from 1 MVA
                    limit_mw=self._rating(kind, name, line, terms["size"], "s_max_pu"),
                    phase_shift_deg=terms.get("phase_shift") or None,
                )
        for name, terms in self._each("links", "p_nom"):
            back, forth = (self._hourly("links", name, f"p_{end}_pu") for end in ("min", "max"))
            if terms.get("bus2") or min(back) >= 0 or max(forth) <= 0:
                draft.note("Dropped links that run one way or have a third bus", name)
                continue
            if {*self._hourly("links", name, "efficiency")} != {1} or np.add(back, forth).any():
                draft.note("Took a link as lossless, with its forward limit both ways", name)
            line = self._id("line", "link", name)
            limit = self._rating("links", name, line, terms["size"], "p_max_pu")
            ends = {"from_bus": terms["bus0"], "to_bus": terms["bus1"]}
            draft.add("dc_lines", dc_line=line, **ends, limit_mw=limit)

    def _generator(self, name: str, terms: dict[str, Any]) -> None:
        draft, size = self.draft, min(terms["size"], self.draft.UNLIMITED_MW)
        least, most, fixed, price, bend = (
            np.array(self._hourly("generators", name, term))
            for term in (
                "p_min_pu",
                "p_max_pu",
                "p_set",
                "marginal_cost",
                "marginal_cost_quadratic",
            )
        )
        least, most = (np.where(np.isnan(fixed), size * share, fixed) for share in (least, most))
        if terms["sign"] != 1 or most.max() <= 0:
            draft.note("Dropped generators that never produce, or whose sign is not 1", name)
            return
        if least.min() < 0:
            draft.note("Raised a negative minimum output to 0", name)
        unit, least = self._id("unit", "generator", name), least.clip(0)
        about = {"unit": unit, "bus": terms["bus"], "fuel": terms["carrier"] or None}
        limits = {"ramp_up_mw": "up", "ramp_down_mw": "down"}
        if commits := terms["committable"]:
            limits |= {"startup_mw": "start_up", "shutdown_mw": "shut_down"}
            about |= {
                "p_min_mw": float(least.min()),
                "min_up_h": max(terms["min_up_time"], 1),
                "min_down_h": max(terms["min_down_time"], 1),
                "initial_hours": terms["up_time_before"] or -terms["down_time_before"] or None,
            }
            draft.bid_startups(self.days, unit, [(0, terms["start_up_cost"])])
        for field, term in limits.items():
            if not isnan(share := terms[f"ramp_limit_{term}"]):
                about |= {"initial_hours": 24} if not commits else {}
                about[field] = share * size
        draft.add("units", **about, p_max_mw=float(max(size, most.max())))
        if bend.any():
            draft.note(f"Approximated a quadratic cost by {_BLOCKS} equal blocks", name)
        standby = self._hourly("generators", name, "stand_by_cost") if commits else 0 * least
        hours = list(zip(least.tolist(), most.clip(0).tolist(), price.tolist(), bend, standby))
        times = self.times if len(set(hours)) > 1 else [{"trade_date": d} for d in self.days]
        for time, (low, high, slope, curve, no_load) in zip(times, hours):
            day, hour, steps = [time["trade_date"]], time.get("hour"), _BLOCKS if curve else 1
            tops = [high * n / steps for n in range(1, steps + 1 if high else 2)]
            draft.bid_blocks(
                day, unit, [(mw, slope + curve * (2 * mw - tops[0])) for mw in tops], hour
            )
            if low > about.get("p_min_mw", 0):
                draft.bid(day, unit, "minimum" if commits else "self_schedule", hour=hour, mw=low)
            if no_load:
                draft.bid(day, unit, "no_load", hour=hour, price=no_load)
        if isfinite(terms["e_sum_max"]):
            draft.note("Shared e_sum_max equally among the days", name)
            draft.bid(self.days, unit, "daily_energy", mw=terms["e_sum_max"] / len(self.days))
        if terms["e_sum_min"] > 0:
            draft.note("Dropped e_sum_min of generators", name)

    def _storage(self) -> None:
        for name, terms in self._each("storage_units", "p_nom"):
            back, forth, price = (
                self._hourly("storage_units", name, term)
                for term in ("p_min_pu", "p_max_pu", "marginal_cost")
            )
            if any(len(set(series)) > 1 for series in (back, forth, price)):
                self.draft.note("Took the first hour of a store's terms for all hours", name)
            size, cyclic = terms["size"], terms["cyclic_state_of_charge"]
            own = {
                "capacity_mwh": size * terms["max_hours"],
                "discharge_mw": size * forth[0],
                "charge_mw": abs(size * back[0]) * bool(terms["efficiency_store"]),
                "charge_efficiency": terms["efficiency_store"] or 1,
                "discharge_efficiency": terms["efficiency_dispatch"],
                "initial_mwh": terms["state_of_charge_initial"],
            }
            self._store(name, terms["bus"], own, price[0], cyclic)
        for name, terms in self._each("stores", "e_nom"):
            mwh = min(terms["size"] * terms["e_max_pu"], self.draft.UNLIMITED_MW)
            own = {"capacity_mwh": mwh, "discharge_mw": mwh, "initial_mwh": terms["e_initial"]}
            self._store(name, terms["bus"], own, 0.0, terms["e_cyclic"])

    def _store(
        self, name: str, bus: str, own: dict[str, float], price: float, cyclic: bool
    ) -> None:
        unit = self._id("unit", "store", name)
        if cyclic:
            self.draft.note(
                "A cyclic store starts at its initial energy, and ends each day so", name
            )
        self.draft.add("storage", unit=unit, bus=bus, **own, final_mwh=own["initial_mwh"] * cyclic)
        self.draft.bid_blocks(self.days, unit, [(own["discharge_mw"], price)])
