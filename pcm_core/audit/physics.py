"""Checks that the schedule and its flows are lawful."""

import numpy as np

from pcm_core.audit.case import NEAR_MW, Case, Findings, when, where


def hours_in_state(case: Case) -> np.ndarray:
    """How long each unit had been in its previous hour's state when each hour began."""
    held = np.zeros(case.on.shape)
    held[:, :1] = np.abs(case.unit("initial_hours", -np.inf))
    for hour in range(1, case.hours):
        unchanged = case.on[:, hour - 1] == case.was_on[:, hour - 1]
        held[:, hour] = np.where(unchanged, held[:, hour - 1] + 1, 1)
    return held


def initial_above_minimum(case: Case) -> np.ndarray:
    """Output above p_min before hour 1: 0 if off, NaN if on at an unknown output."""
    above = np.maximum(case.unit("initial_mw", np.nan) - case.unit("p_min_mw"), 0)
    return np.where(case.released, np.nan, np.where(case.was_on[:, :1], above, 0))


def _may_run(case: Case) -> np.ndarray:
    """Where a unit that is off could have been on, for all that its minimum times say."""
    offered, hour = case.capacity > 0, np.arange(case.hours)
    next_gap = np.minimum.accumulate(np.where(offered, np.inf, hour)[:, ::-1], axis=1)[:, ::-1]
    held = hours_in_state(case)
    rested = (held >= case.unit("min_down_h")) | (case.released & (held >= hour))
    allowed = case.was_on | case.unbound | (rested & (next_gap - hour >= case.unit("min_up_h")))
    # It may also rest in order to start in time for a self-schedule.
    scheduled = case.self_schedule.any(axis=1, keepdims=True) & ~offered.all(axis=1, keepdims=True)
    return allowed & ~(scheduled & (case.unit("min_down_h") > 1))


def _loop_error_mw(case: Case) -> np.ndarray:
    """Kirchhoff's voltage law, with nothing solved: angles follow a tree of the stiffest lines."""
    lines = case.inputs.tables["lines"]
    ends = [[case.bus_number[bus] for bus in lines[end]] for end in ("from_bus", "to_bus")]
    reactance = lines["reactance"].to_numpy()[:, None]
    drop, angle = case.flow * reactance, np.zeros(case.load.shape)
    members = [[bus] for bus in range(len(case.buses))]
    for line in np.argsort(np.abs(reactance[:, 0])):
        a, b = ends[0][line], ends[1][line]
        if members[a] is not members[b]:
            shift = angle[a] - drop[line] - angle[b]
            if len(members[a]) < len(members[b]):
                a, b, shift = b, a, -shift
            angle[moved := members[b]] += shift
            members[a] += moved
            for bus in moved:
                members[bus] = members[a]
    return np.abs((angle[ends[0]] - angle[ends[1]] - drop) / reactance)


def check_schedule(case: Case) -> Findings:
    on, energy, reserve = case.on, case.energy, case.reserve
    yield from when(
        np.abs(energy.sum(axis=0) - case.load.sum(axis=0)) > NEAR_MW, "energy does not equal load"
    )
    yield from when(
        np.abs(reserve.sum(axis=0) - case.requirement) > NEAR_MW,
        "reserve does not equal the requirement",
    )
    yield from when(
        np.abs(case.reserve_prices["requirement_mw"][0] - case.requirement) > NEAR_MW,
        "the published reserve requirement is not the market's",
    )

    p_min = case.unit("p_min_mw")
    offered = case.capacity > 0
    start_cost = np.array([[max(cost for _, cost in tiers)] for tiers in case.tiers])
    costless = (p_min == 0) & (case.no_load == 0) & (start_cost == 0)
    in_service = offered.any(axis=1, keepdims=True)
    start, stop = on & ~case.was_on, case.was_on & ~on & in_service
    held = hours_in_state(case)
    # A released unit is not held by the state in which it began the day or hour 1.
    held[case.released & (held >= np.arange(case.hours))] = np.inf
    above = (energy - p_min) * on
    rise = above - np.hstack([initial_above_minimum(case), above[:, :-1]])
    used = energy + reserve
    used_before = np.hstack([case.unit("initial_mw", 0), used[:, :-1]])
    for broken, rule in (
        ((energy < 0) | (reserve < 0), "energy or reserve is negative"),
        (~on & (used > 0), "is off but has energy or reserve"),
        (on & ~offered, "is on with no energy offer"),
        (~on & offered & (case.price_taker | (costless & _may_run(case))), "must be on but is off"),
        (on & ~case.idle & (energy < case.floor - NEAR_MW), "produces less than its floor"),
        (used > case.capacity + NEAR_MW, "energy plus reserve exceeds its capacity"),
        (reserve > case.reserve_mw + NEAR_MW, "reserve exceeds its offer"),
        (stop & (held < case.unit("min_up_h")), "stops before its minimum up time"),
        (start & (held < case.unit("min_down_h")), "starts before its minimum down time"),
        (rise + reserve > case.unit("ramp_up_mw") + NEAR_MW, "exceeds its ramp up"),
        (in_service & (-rise > case.unit("ramp_down_mw") + NEAR_MW), "exceeds its ramp down"),
        (
            start & ~case.unbound & (used > case.unit("startup_mw") + NEAR_MW),
            "exceeds its start-up limit",
        ),
        (
            stop & ~case.unbound & (used_before > case.unit("shutdown_mw") + NEAR_MW),
            "exceeds its shutdown limit",
        ),
        (start != (case.schedules["is_start"] > 0), "is_start is wrong"),
        (case.candidate != (case.schedules["is_candidate"] > 0), "is_candidate is wrong"),
    ):
        yield from where(broken, "unit", case.units, rule)

    unbalanced = np.abs(case.incidence.T @ case.flow - (case.generation - case.load)) > NEAR_MW
    yield from where(unbalanced, "bus", case.buses, "its flows do not add up to what it injects")
    published = case.line_flows
    for broken, rule in (
        (np.abs(case.flow) > case.limit + NEAR_MW, "the flow exceeds its limit"),
        (_loop_error_mw(case) > NEAR_MW, "the published flow is not the DC flow"),
        (
            np.where(np.isnan(published["limit_mw"]), np.inf, published["limit_mw"]) != case.limit,
            "the published limit is not the line's",
        ),
    ):
        yield from where(broken, "line", case.lines, rule)
