"""Checks that each unit, storage unit and buyer keeps its own constraints."""

import numpy as np

from pcm_core.audit.case import NEAR_MW, Case, Findings, where


def hours_in_state(case: Case) -> np.ndarray:
    """Return how long each unit had been on, or off, when each hour began."""
    held = np.zeros(case.on.shape)
    held[:, :1] = np.abs(case.unit("initial_hours", -np.inf))
    for hour in range(1, case.hours):
        unchanged = case.on[:, hour - 1] == case.was_on[:, hour - 1]
        held[:, hour] = np.where(unchanged, held[:, hour - 1] + 1, 1)
    return held


def startup_costs(case: Case) -> np.ndarray:
    """Return the as-bid cost of each start, by resource and hour."""
    tiers = case.starts
    reached = tiers.real & (tiers.to <= hours_in_state(case)[:, :, None])
    cost = np.maximum((tiers.price * reached).max(axis=2), tiers.price[:, :, 0])
    return cost * (case.on & ~case.was_on)


def initial_above_minimum(case: Case) -> np.ndarray:
    """Return output above p_min before hour 1: 0 if off, NaN if on at an unknown output."""
    above = np.maximum(case.unit("initial_mw", np.nan) - case.unit("p_min_mw", 0), 0)
    return np.where(case.reset, np.nan, np.where(case.was_on[:, :1], above, 0))


def most_non_spinning_when_off(case: Case) -> np.ndarray:
    """Return the MW that each unit could give by starting, if it is off in that hour."""
    off_h = np.where(case.was_on, 1, hours_in_state(case) + 1)
    has_met_min_down = off_h >= case.unit("min_down_h", 1)
    return np.minimum(case.capacity, case.unit("startup_mw")) * has_met_min_down


def _may_change(case: Case) -> np.ndarray:
    """Mark the hours by which a unit has met its minimum up or down time."""
    held, hour = hours_in_state(case), np.arange(case.hours)
    minimum_h = np.where(case.was_on, case.unit("min_up_h"), case.unit("min_down_h"))
    # A unit whose initial conditions are dropped owes no time to its initial state.
    if_reset = np.select([held > hour, held == hour], [0, case.first_h], minimum_h)
    # Nor does one owe any that began before an outage overrode it.
    up_at, down_at = (
        np.maximum.accumulate(np.where(case.overridden[limit], hour, -np.inf), axis=1)
        for limit in ("min_up", "min_down")
    )
    is_overridden = np.where(case.was_on, up_at, down_at) > hour - held
    return np.asarray(is_overridden | (held >= np.where(case.reset, if_reset, minimum_h)))


def _may_run(case: Case) -> np.ndarray:
    """Mark the hours in which a unit's minimum times would have let it be on."""
    offered, hour = case.capacity > 0, np.arange(case.hours)
    next_gap = np.minimum.accumulate(np.where(offered, np.inf, hour)[:, ::-1], axis=1)[:, ::-1]
    min_up_h = np.where(case.unbound, case.first_h, case.unit("min_up_h"))
    min_up_h = np.minimum(min_up_h, case.hours_to_override("min_up"))
    allowed = case.was_on | (_may_change(case) & (next_gap - hour >= min_up_h))
    # It may also stay off in order to start in time for a self-schedule.
    scheduled = case.self_schedule.any(axis=1, keepdims=True) & ~offered.all(axis=1, keepdims=True)
    return allowed & ~(scheduled & (case.unit("min_down_h") > 1))


def check_schedule(case: Case) -> Findings:
    """Check the constraints of every unit, storage unit and buyer, and shed load and surplus."""
    yield from _check_units(case)
    yield from _check_storage(case)
    yield from _check_lowered_final(case)
    yield from _check_simultaneous_charge(case)
    yield from check_buyers_and_shortages(case)


def check_buyers_and_shortages(case: Case) -> Findings:
    """Check that buyers are served within their bids, and shed load and surplus are allowed."""
    outside = (case.served < 0) | (case.served > case.bids.top + NEAR_MW)
    yield from where(outside, "buyer", [who for who, _ in case.buyers], "is served outside its bid")
    for kind, mw, most in (
        ("shed", case.shed, case.load.clip(0)),
        ("surplus", case.surplus, np.inf),
    ):
        is_outside = (mw < 0) | (mw > (most + NEAR_MW if case.penalty[kind] else 0))
        yield from where(is_outside, "bus", case.buses, f"has more {kind} than is allowed")
    if kinds := set(case.result.shortages["kind"]) - set(case.penalty):
        yield f"there is no shortage of the kind {kinds.pop()}"


def _check_units(case: Case) -> Findings:
    on, energy, reserve, is_unit = case.on, case.energy, case.upward, ~case.is_storage
    p_min, offered = case.unit("p_min_mw", 0), case.capacity > 0
    pays = p_min + case.minimum + case.no_load + case.starts.price.max(axis=2)
    costless = ~pays.any(axis=1, keepdims=True)
    in_service = offered.any(axis=1, keepdims=True)
    start, stop = on & ~case.was_on & is_unit, case.was_on & ~on & in_service & is_unit
    is_held = ~_may_change(case)
    above = (energy - p_min) * on
    rise = above - np.hstack([initial_above_minimum(case), above[:, :-1]])
    used = energy + reserve
    used_before = np.hstack([case.unit("initial_mw", 0), used[:, :-1]])
    count, min_output_mw = len(case.schedules["is_on"]), case.min_output_mw * ~case.idle
    for broken, rule in (
        ((energy < 0) | (case.awards < 0).any(axis=0), "energy or reserve is negative"),
        (~on & (used + case.downward + case.charge > 0), "is off but has energy or reserve"),
        (on & ~offered, "is on with no energy offer"),
        (~on & offered & (case.price_taker | (costless & _may_run(case))), "must be on but is off"),
        (
            on & is_unit & (energy - case.downward < min_output_mw - NEAR_MW),
            "produces less than its minimum output",
        ),
        (
            np.maximum(used - case.charge, energy) > case.capacity + NEAR_MW,
            "energy plus reserve exceeds its capacity",
        ),
        (
            ~on & (case.awards[2] > most_non_spinning_when_off(case) + NEAR_MW),
            "has more non-spinning reserve than it could start and give",
        ),
        ((case.awards > case.reserve_mw + NEAR_MW).any(axis=0), "reserve exceeds its offer"),
        (energy.cumsum(axis=1) > case.daily_mwh[:, None] + NEAR_MW, "exceeds its daily energy"),
        (stop & is_held, "stops before its minimum up time"),
        (start & is_held, "starts before its minimum down time"),
        (rise + reserve > case.step_limit("ramp_up_mw") + NEAR_MW, "exceeds its ramp up"),
        (in_service & (-rise > case.step_limit("ramp_down_mw") + NEAR_MW), "exceeds its ramp down"),
        (
            start & ~case.unbound & (used > case.step_limit("startup_mw") + NEAR_MW),
            "exceeds its start-up limit",
        ),
        (
            stop & ~case.unbound & (used_before > case.step_limit("shutdown_mw") + NEAR_MW),
            "exceeds its shutdown limit",
        ),
        (start[:count] != (case.schedules["is_start"] > 0), "is_start is wrong"),
        (case.candidate[:count] != (case.schedules["is_candidate"] > 0), "is_candidate is wrong"),
    ):
        yield from where(np.asarray(broken), "unit", case.units, rule)


def stored_mwh(case: Case) -> np.ndarray:
    """Return what each storage unit holds at each hour's end, from its published MW."""
    charged = case.charge * case.unit("charge_efficiency", 1)
    gain = charged - case.energy / case.unit("discharge_efficiency", 1)
    return (case.unit("initial_mwh", 0) + gain.cumsum(axis=1)) * case.is_storage


def least_stored_mwh(case: Case) -> np.ndarray:
    """Return the lower bound on stored energy: `final_mwh` in the last hour, and else 0."""
    return case.final_mwh * (np.arange(case.hours) == case.hours - 1)


def _check_storage(case: Case) -> Findings:
    charge, discharge, stored = case.charge, case.energy, stored_mwh(case)
    charge_mw, discharge_mw = case.unit("charge_mw", 0), case.unit("discharge_mw", 1)
    shared = charge * discharge_mw + discharge * charge_mw - charge_mw * discharge_mw
    published = np.vstack([0 * case.schedules["is_on"], case.storage["stored_mwh"]])
    for broken, rule in (
        ((charge < 0) | (charge > charge_mw + NEAR_MW), "charges outside its range"),
        (
            shared > NEAR_MW * (charge_mw + discharge_mw),
            "charges and discharges for more than the hour",
        ),
        (charge - discharge + case.downward > charge_mw + NEAR_MW, "has no room to regulate down"),
        (stored < case.upward / case.unit("discharge_efficiency", 1) - NEAR_MW, "holds too little"),
        (
            stored + case.downward * case.unit("charge_efficiency", 1)
            > case.unit("capacity_mwh") + NEAR_MW,
            "holds too much",
        ),
        (stored < least_stored_mwh(case) - NEAR_MW, "ends below final_mwh"),
        (np.abs(stored - published) > NEAR_MW, "stored_mwh is not what it holds"),
    ):
        yield from where(broken & case.is_storage, "unit", case.units, rule)


def _check_lowered_final(case: Case) -> Findings:
    lowered_mwh, noted = case.lowered_final_mwh, case.result.notes.filter(kind="final_mwh_relaxed")
    is_lowered = ~np.isnan(lowered_mwh).all(axis=1, keepdims=True)
    is_one_figure = (lowered_mwh == lowered_mwh[:, :1]).all(axis=1, keepdims=True)
    is_lower = (lowered_mwh[:, :1] >= 0) & (lowered_mwh[:, :1] < case.asked_final_mwh)
    is_named = np.array([[unit in noted["unit"]] for unit in case.units])
    for broken, rule in (
        (~(is_one_figure & is_lower), "lowered_final_mwh is not one figure below its final_mwh"),
        (~is_named, "the run does not say that its final_mwh was relaxed"),
    ):
        yield from where(broken & is_lowered, "unit", case.units, rule)


def _check_simultaneous_charge(case: Case) -> Findings:
    """Check that a note says so if a storage unit charges and discharges in one hour."""
    does_both = np.minimum(case.charge, case.energy) > NEAR_MW
    if "charges_and_discharges" not in case.result.notes["kind"]:
        rule = "charges and discharges, and the run does not say so"
        yield from where(does_both, "unit", case.units, rule)
