"""PyPSA's generators as units."""

from math import ceil, isfinite
from typing import Any

import numpy as np

from pcm.intake.importers.pypsa.offers import bid_energy, energy_offers
from pcm.intake.importers.pypsa.source import Asset


def add_generator(generator: Asset) -> None:
    """Add a generator to the draft as a unit with its offers, or drop it with a note."""
    draft, times = generator.source.draft, generator.source.snapshots.times
    size_mw, commits = min(generator.size("p_nom"), draft.UNLIMITED_MW), generator["committable"]
    least_mw, most_mw, must_run = _range_mw(generator, size_mw)
    if generator["sign"] != 1 or not most_mw.any():
        return generator.drop("never produce by their p_max_pu, or whose sign is not 1")

    unit = generator.source.id_for(generator, "units")
    p_min_mw = float(least_mw[most_mw > 0].min()) if commits else 0.0
    p_max_mw = float(max(size_mw, most_mw.max()))
    terms = _commitment(generator) if commits else {}
    terms |= _ramps(generator, size_mw, p_min_mw)
    if "ramp_up_mw" in terms or "ramp_down_mw" in terms:
        terms.setdefault("initial_hours", 24)
    if (terms.get("initial_hours") or 0) > 0 and _is_set(generator.peek("p_init")):
        terms["initial_mw"] = generator.within("p_init", generator["p_init"], p_min_mw, p_max_mw)
    about = {"unit": unit, "bus": generator["bus"], "fuel": generator["carrier"] or None}
    draft.add("units", **about, p_min_mw=p_min_mw, p_max_mw=p_max_mw, **terms)

    bid_energy(generator, unit, energy_offers(generator, size_mw, most_mw))
    hourly = {
        ("self_schedule", "mw"): least_mw * must_run,
        ("minimum", "mw"): least_mw * (~must_run & (least_mw > p_min_mw)),
    }
    for product, term in (("startup", "start_up_cost"), ("no_load", "stand_by_cost")) * commits:
        hourly[product, "price"] = np.array(
            [generator.within(term, cost, 0) for cost in generator.hourly(term)]
        )
    for (product, field), values in hourly.items():
        for day, hour, value in draft.by_hour(times, values.tolist()):
            if value:
                draft.bid([day], unit, product, hour=hour, **{field: value})
    _limit_energy(generator, unit)


def _is_set(value: float | None) -> bool:
    return value is not None and isfinite(value)


def _range_mw(generator: Asset, size_mw: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return by hour its minimum output when on, its maximum, and whether it must run."""
    least_mw, most_mw = (size_mw * generator.hourly(term) for term in ("p_min_pu", "p_max_pu"))
    if least_mw.min() < 0:
        generator.note("Raised a negative p_min_pu to 0")
    is_set = ~np.isnan(set_mw := generator.hourly("p_set"))
    if set_mw[is_set].min(initial=0) < 0:
        generator.note("Raised a negative p_set to 0")
    most_mw = np.where(is_set, set_mw, most_mw).clip(0)
    if generator["committable"]:
        if ((most_mw == 0) & (least_mw <= 0)).any():
            generator.note("Took a unit as off where p_max_pu or p_set is 0, as is its p_min_pu")
        most_mw[(most_mw < least_mw) & ~is_set] = 0  # derated below its minimum, so it is off
    elif (least_mw > most_mw)[~is_set].any():
        generator.note("Lowered a p_min_pu that is above p_max_pu")
    least_mw = np.where(is_set, most_mw, least_mw.clip(0, most_mw))
    return least_mw, most_mw, is_set | (not generator["committable"])


def _commitment(generator: Asset) -> dict[str, Any]:
    def hours(term: str) -> int:
        if (step_h := generator.source.snapshots.step_h) > 1 and generator[term] > 1:
            generator.note(f"Counted {term} in snapshots of {step_h:.3g} hours")
        return ceil(generator[term] * step_h)

    # As in PyPSA, time off wins over time on, whose default is 1.
    initial_hours = -hours("down_time_before") or hours("up_time_before") or None
    min_up_h, min_down_h = (max(hours(f"min_{way}_time"), 1) for way in ("up", "down"))
    return {"initial_hours": initial_hours, "min_up_h": min_up_h, "min_down_h": min_down_h}


def _ramps(generator: Asset, size_mw: float, p_min_mw: float) -> dict[str, Any]:
    terms, step_h = {}, generator.source.snapshots.step_h
    for way, edge, field in (("up", "start_up", "startup"), ("down", "shut_down", "shutdown")):
        ramp, at_edge = f"ramp_limit_{way}", f"ramp_limit_{edge}"
        share = generator.constant(ramp, np.max)  # NaN, or no limit, is the greatest
        edge_share = generator[at_edge] if generator["committable"] else np.nan
        if _is_set(edge_share):
            terms[f"{field}_mw"] = edge_share * size_mw
        if not (_is_set(share) or _is_set(edge_share)):
            continue
        # With either set, PyPSA takes 1 for the other.
        share, edge_share = (own if _is_set(own) else 1.0 for own in (share, edge_share))
        terms[f"ramp_{way}_mw"] = ramp_mw = share * size_mw / step_h
        if step_h > 1:
            generator.note(f"Spread {ramp} and {at_edge} over snapshots of {step_h:.3g} hours")
        if generator["committable"] and edge_share * size_mw > p_min_mw + ramp_mw + 1e-9:
            generator.note(f"Let {ramp} hold where only {at_edge} does, counted from the minimum")
    return terms


def _limit_energy(generator: Asset, unit: str) -> None:
    source, snapshots = generator.source, generator.source.snapshots
    if np.isfinite(most_mwh := generator["e_sum_max"]):
        if snapshots.share_of_a_day < 1:
            generator.note("Shared e_sum_max equally among the days")
            most_mwh *= snapshots.share_of_a_day
        source.draft.bid(snapshots.days, unit, "daily_energy", mw=most_mwh)
