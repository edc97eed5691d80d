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
    return np.where(case.was_on[:, :1], above, 0)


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
    above = (energy - p_min) * on
    rise = above - np.hstack([initial_above_minimum(case), above[:, :-1]])
    used = energy + reserve
    used_before = np.hstack([case.unit("initial_mw", 0), used[:, :-1]])
    for broken, rule in (
        ((energy < 0) | (reserve < 0), "energy or reserve is negative"),
        (~on & (used > 0), "is off but has energy or reserve"),
        (on & ~offered, "is on with no energy offer"),
        (~on & offered & (case.price_taker | costless), "must be on but is off"),
        (on & ~case.idle & (energy < case.floor - NEAR_MW), "produces less than its floor"),
        (used > case.capacity + NEAR_MW, "energy plus reserve exceeds its capacity"),
        (reserve > case.reserve_mw + NEAR_MW, "reserve exceeds its offer"),
        (stop & (held < case.unit("min_up_h")), "stops before its minimum up time"),
        (start & (held < case.unit("min_down_h")), "starts before its minimum down time"),
        (rise + reserve > case.unit("ramp_up_mw") + NEAR_MW, "exceeds its ramp up"),
        (in_service & (-rise > case.unit("ramp_down_mw") + NEAR_MW), "exceeds its ramp down"),
        (start & (used > case.unit("startup_mw") + NEAR_MW), "exceeds its start-up limit"),
        (stop & (used_before > case.unit("shutdown_mw") + NEAR_MW), "exceeds its shutdown limit"),
        (start != (case.schedules["is_start"] > 0), "is_start is wrong"),
        (case.candidate != (case.schedules["is_candidate"] > 0), "is_candidate is wrong"),
    ):
        yield from where(broken, "unit", case.units, rule)

    published = case.line_flows
    for broken, rule in (
        (np.abs(case.flow) > case.limit + NEAR_MW, "the flow exceeds its limit"),
        (
            np.abs(case.flow - published["flow_mw"]) > NEAR_MW,
            "the published flow is not the DC flow",
        ),
        (
            np.where(np.isnan(published["limit_mw"]), np.inf, published["limit_mw"]) != case.limit,
            "the published limit is not the line's",
        ),
    ):
        yield from where(broken, "line", case.lines, rule)
