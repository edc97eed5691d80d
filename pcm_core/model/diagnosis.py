"""Why a day has no lawful schedule, in the market's words.

Plain sums come first. If they show nothing, the balances and line limits are allowed to give way,
and rules are dropped one family at a time until the shortfall goes.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.model.limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import Extension
from pcm_core.solver.solve import solve
from schemas.limits import TOLERANCE_MW

_MOST_LINES = 30


def explain_infeasibility(model: MarketModel, budget: Budget) -> str:
    day = model.day
    causes = (
        list(_plain_sums(day))
        or list(_imbalances(model, budget))
        or list(_overloads(model, budget))
        or ["Time ran out before the cause was found. Raise --time-limit to see it."]
    )
    if len(causes) > _MOST_LINES:
        causes[_MOST_LINES:] = [f"... and {len(causes) - _MOST_LINES} more."]
    return "\n  ".join(["No lawful schedule exists.", *causes])


def _mw(amount: float) -> str:
    return f"{amount:,.3f}".rstrip("0").rstrip(".") + " MW"


def _named(day: MarketDay, marked: np.ndarray) -> str:
    names = [day.units.ids[unit] for unit in np.flatnonzero(marked)]
    more = f" and {len(names) - 6} more" if len(names) > 6 else ""
    return f"unit{'s' * (len(names) > 1)} {', '.join(names[:6])}{more}"


def _floor_mw(day: MarketDay) -> np.ndarray:
    """What each unit has to produce."""
    return day.units.floor_mw * (day.units.commitment_limits[0] & ~day.units.may_idle)


def _plain_sums(day: MarketDay) -> Iterator[str]:
    may_be_on = day.units.commitment_limits[1]
    for t, (load, needed) in enumerate(zip(day.total_load_mw, day.requirement_mw)):
        capacity, floor = day.units.capacity_mw[:, t], _floor_mw(day)[:, t]
        available, reachable = capacity * may_be_on[:, t], day.units.reachable_mw[:, t]
        hour, demand = f"Hour {t + 1}", f"load of {_mw(load)}"
        both = f"{demand} and reserve of {_mw(needed)}" if needed else demand
        if (short := load - capacity.sum()) > TOLERANCE_MW:
            yield f"{hour}: {_mw(short)} short of capacity: {_mw(capacity.sum())} for {demand}."
        elif (short := needed - day.units.reserve_offer_mw[:, t].sum()) > TOLERANCE_MW:
            yield f"{hour}: {_mw(short)} short of reserve offers, with {_mw(needed)} required."
        elif (short := load + needed - capacity.sum()) > TOLERANCE_MW:
            yield f"{hour}: {_mw(short)} short of capacity for reserve: too little for {both}."
        elif (short := load + needed - available.sum()) > TOLERANCE_MW:
            yield (
                f"{hour}: {_mw(short)} short for {both}. The initial state (minimum down time) "
                f"keeps {_named(day, available < capacity)} off."
            )
        elif (short := load + needed - reachable.sum()) > TOLERANCE_MW:
            yield (
                f"{hour}: {_mw(short)} short for {both}. From the initial state, ramps and "
                f"start-up limits hold back {_named(day, reachable < available)}."
            )
        elif (over := floor.sum() - load) > TOLERANCE_MW:
            held = (floor > 0) & ~day.units.always_on[:, t]
            why = f"the minimum output of {_named(day, floor > 0)}" if floor.any() else "no output"
            state = f" The initial state keeps {_named(day, held)} on." * bool(held.any())
            yield f"{hour}: {_mw(over)} over: even {why} exceeds the {demand}.{state}"


def _least_imbalance(model: MarketModel, budget: Budget) -> np.ndarray | None:
    """By hour: MW of energy short, energy over and reserve short. Lines are left out."""
    day, program = model.day, model.program
    soft = Extension(replace(model.units_alone, cost=np.zeros(model.width)))
    slack = np.array([soft.columns(day.hours, cost=cost) for cost in (1.0, 1.0, 0.9)])
    for balance, columns, signs in (
        (model.energy_rows, slack[:2], [[1], [-1]]),
        (model.reserve_rows, slack[2], 1),
    ):
        rows = soft.rows(day.hours, program.row_lower[balance], program.row_upper[balance])
        soft.put_matrix(rows, program.matrix[balance])
        soft.put(rows, columns, signs)
    found = solve(soft.program(), budget, gap=0.01)
    return found.values[slack] if found.status == "solved" and found.values is not None else None


def _imbalances(model: MarketModel, budget: Budget) -> Iterator[str]:
    slack = _least_imbalance(model, budget)
    if slack is None or slack.max() < 1e-7:
        return
    for t, kind in np.argwhere(min(slack.max(), TOLERANCE_MW) <= slack.T):
        what = ("short of energy", "over the load", "short of reserve")[kind]
        yield f"Hour {t + 1}: {_mw(max(slack[kind, t], TOLERANCE_MW))} {what}."
    day = model.day
    none, one = np.full(len(day.units.ids), np.inf), np.ones(len(day.units.ids), int)
    no_ramps = replace(day.units, ramp_up_mw=none, ramp_down_mw=none)
    no_limits = replace(no_ramps, startup_mw=none, shutdown_mw=none)
    no_times = replace(day.units, min_up_h=one, min_down_h=one)
    neither = replace(no_limits, min_up_h=one, min_down_h=one)
    for eased, cause in (
        (replace(day.units, initial_mw=np.full(len(one), np.nan)), "ramps from the initial state"),
        (no_ramps, "ramp limits"),
        (no_limits, "start-up and shut-down limits, with the ramps"),
        (no_times, "minimum up and down times"),
        (neither, "ramps and minimum up and down times together"),
        (neither, "the reserve requirement"),
    ):
        needed = day.requirement_mw * ("reserve" not in cause)
        slack = _least_imbalance(
            MarketModel(replace(day, units=eased, requirement_mw=needed)), budget
        )
        if slack is None:
            return
        if slack.max() < 1e-7:
            yield f"Cause: {cause}. Without that, every hour balances."
            return
    yield "Cause: minimum output. No set of units can produce as little, and as much, as needed."


def _overloads(model: MarketModel, budget: Budget) -> Iterator[str]:
    """The least total overload of any schedule that balances."""
    day, limits = model.day, Limits(model)
    limit = day.network.limit_mw
    while True:
        soft = Extension(replace(model.program, cost=np.zeros(model.width)))
        flows, lower, upper = limits.rows()
        rows = soft.rows(len(lower), lower, upper)
        soft.put_matrix(rows, flows)
        for sign in (1, -1):
            soft.put(rows, soft.columns(len(rows), cost=1), sign)
        values = solve(soft.program(), budget, gap=0.01).values
        if values is None:
            return
        overloaded = limits.loading(values) > 1
        if not (overloaded & ~limits.watched).any():
            break
        limits.watched |= overloaded
    flow = np.abs(day.flows_mw(model.energy_mw(values)))
    for t, line in np.argwhere(overloaded.T):
        yield (
            f"Hour {t + 1}: line {day.network.lines[line]} would be "
            f"{_mw(max(flow[line, t] - limit[line], TOLERANCE_MW))} over its limit of "
            f"{_mw(limit[line])}."
        )
