"""Why a day has no feasible schedule, in the market's words.

Each hour's totals are compared first. If they show nothing, the balances and line limits get slack
variables, and constraints are dropped one family at a time until no slack is needed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.model.lazy_limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.schedule import Schedule
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import Extension
from pcm_core.solver.solve import solve
from pcm_schemas.checks.faults import figure, named_hours
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.settings import SHORTAGES

_MOST_LINES = 30
_ROUGHLY = {"mip_rel_gap": 0.01}


@dataclass(frozen=True)
class Cause:
    """One reason why a day is infeasible."""

    words: str
    hour: int | None = None  # from 1
    shortages: tuple[str, ...] = ()  # the kinds that could allow this, if they had a price

    def __str__(self) -> str:
        return f"Hour {self.hour}: {self.words}" if self.hour else self.words


def infeasibility_causes(model: MarketModel, budget: Budget) -> list[Cause]:
    """Return at least one cause, in order of hour."""
    return (
        list(_plain_sums(model.day))
        or list(_imbalances(model, budget))
        or list(_overloads(model, budget))
        or [Cause("Time ran out before the cause was found. Raise --time-limit to see it.")]
    )


def commitment_causes(day: MarketDay, commitment: Schedule, budget: Budget) -> list[Cause]:
    """Return why a commitment has no dispatch: units that cannot keep to it, else hours and MW."""
    model = MarketModel(day)
    model.program = model.fix_commitment(model.program, commitment)
    unable = []
    for unit, name in enumerate(day.units.ids):
        if solve(model.unit_program(unit), budget).status == "infeasible":
            hours = (np.flatnonzero(commitment.on[unit]) + 1).tolist()
            state = f"on in just {named_hours(hours)}" if hours else "off all day"
            unable.append(Cause(f"Unit {name} cannot be {state}, within its offers and limits."))
    return unable or _least_imbalance(model, budget) or list(_overloads(model, budget))


def first_causes(causes: Sequence[Cause]) -> list[str]:
    """Return a line for each of the first causes, and one that counts the rest."""
    more = len(causes) - _MOST_LINES
    return [*map(str, causes[:_MOST_LINES]), *[f"... and {more} more."] * (more > 0)]


def infeasibility_message(day: MarketDay, causes: Sequence[Cause]) -> str:
    """Return the first causes as lines, and the settings that would let the day clear."""
    shown, lines = causes[:_MOST_LINES], ["No feasible schedule exists.", *first_causes(causes)]
    unpriced = {kind for cause in shown for kind in cause.shortages} - set(day.shortage_price)
    if names := " and ".join(name for kind, name in SHORTAGES.items() if kind in unpriced):
        lines.append(f"To let it clear with a priced shortage, set {names} in market.toml.")
    return "\n  ".join(lines)


def _mw(amount: float) -> str:
    return f"{figure(amount)} MW"


def _named(day: MarketDay, marked: np.ndarray) -> str:
    names = [day.units.ids[unit] for unit in np.flatnonzero(marked)]
    more = f" and {len(names) - 6} more" if len(names) > 6 else ""
    noun = "units" if len(names) > 1 else "unit"
    return f"{noun} {', '.join(names[:6])}{more}"


def _must_run_mw(day: MarketDay) -> np.ndarray:
    """Return what each unit has to produce, by hour."""
    return day.units.min_output_mw * (day.units.must_be_on & ~day.units.may_idle)


def _plain_sums(day: MarketDay) -> Iterator[Cause]:
    if day.storage.ids or day.buyers.ids or day.shortage_price or not day.reserve.is_simple:
        return
    for t in range(day.hours):
        if found := _plain_sum(day, t):
            shortages, words = found
            yield Cause(words, t + 1, shortages)


def _plain_sum(day: MarketDay, t: int) -> tuple[tuple[str, ...], str] | None:
    """Return the kinds of shortage and the words, if the hour's totals alone are infeasible."""
    units, load, needed = day.units, day.load_mw[:, t].sum(), day.reserve.required_mw[0, t]
    capacity, must_run = units.capacity_mw[:, t], _must_run_mw(day)[:, t]
    available, reachable = capacity * units.may_be_on[:, t], units.reachable_mw[:, t]
    demand = f"load of {_mw(load)}"
    both = f"{demand} and reserve of {_mw(needed)}" if needed else demand

    either = ("shed", "reserve") if needed else ("shed",)

    if (short := load - capacity.sum()) > TOLERANCE_MW:
        return ("shed",), f"{_mw(short)} short of capacity: {_mw(capacity.sum())} for {demand}."
    if (short := needed - day.reserve.offer_mw[0, :, t].sum()) > TOLERANCE_MW:
        return ("reserve",), f"{_mw(short)} short of reserve offers, with {_mw(needed)} required."
    if (short := load + needed - capacity.sum()) > TOLERANCE_MW:
        return either, f"{_mw(short)} short of capacity for reserve: too little for {both}."
    if (short := load + needed - available.sum()) > TOLERANCE_MW:
        return either, (
            f"{_mw(short)} short for {both}. The initial state (minimum down time) "
            f"keeps {_named(day, available < capacity)} off."
        )
    if (short := load + needed - reachable.sum()) > TOLERANCE_MW:
        return either, (
            f"{_mw(short)} short for {both}. From the initial state, ramps and "
            f"start-up limits hold back {_named(day, reachable < available)}."
        )
    if (over := must_run.sum() - load) > TOLERANCE_MW:
        held = (must_run > 0) & ~units.always_on[:, t]
        why = (
            f"the minimum output of {_named(day, must_run > 0)}" if must_run.any() else "no output"
        )
        state = f" The initial state keeps {_named(day, held)} on." if held.any() else ""
        return ("surplus",), f"{_mw(over)} over: even {why} exceeds the {demand}.{state}"
    return None


def _least_imbalance(model: MarketModel, budget: Budget) -> list[Cause] | None:
    """Return the balances and requirements that must be violated, or None if time runs out.

    Network limits are left out.
    """
    day, program = model.day, model.program
    soft = Extension(replace(model.resources_alone, cost=np.zeros(model.width)))
    balances = np.append(np.unique(model.energy_rows), model.reserve_rows)
    rows = soft.rows(len(balances), program.row_lower[balances], program.row_upper[balances])
    soft.put_matrix(rows, program.matrix[balances])
    is_energy = balances <= model.energy_rows.max()
    # Where either would do, reserve is relaxed before energy.
    short = soft.columns(len(rows), cost=np.where(is_energy, 1, 0.9))
    over = soft.columns(len(rows), cost=1)
    soft.put(rows, [short, over], [[1], [-1]])
    found = solve(soft.program(), budget, tuning=_ROUGHLY)
    if found.status != "solved" or found.values is None:
        return None
    slack, causes = found.values[[short, over]], []
    for side, row in np.argwhere(slack >= np.clip(slack.max(), 1e-7, TOLERANCE_MW)):
        rows_of = model.energy_rows if is_energy[row] else model.reserve_rows
        places, hours = np.nonzero(rows_of == balances[row])
        kind, what = ("surplus", "over the load") if side else ("shed", "short of energy")
        if not is_energy[row]:
            kind = "reserve"
            product, zone = day.reserve.requirements[places[0]]
            what = "short of reserve" if product == "reserve" else f"short of reserve ({product})"
            if zone:
                what += f" in {zone}"
        elif len(places) < len(day.network.buses):
            what += f" in the island of bus {day.network.buses[places[0]]}"
        words = f"{_mw(max(slack[side, row], TOLERANCE_MW))} {what}."
        causes.append(Cause(words, int(hours[0]) + 1, (kind,)))
    return sorted(causes, key=lambda cause: (cause.hour, cause.words))


def _imbalances(model: MarketModel, budget: Budget) -> Iterator[Cause]:
    """Yield the least imbalances, and then the family of constraints that causes them."""
    if not (causes := _least_imbalance(model, budget)):
        return
    yield from causes
    day = model.day
    none, one = np.full(len(day.units.ids), np.inf), np.ones(len(day.units.ids), int)
    no_ramps = replace(day.units, ramp_up_mw=none, ramp_down_mw=none)
    no_limits = replace(no_ramps, startup_mw=none, shutdown_mw=none)
    no_times = replace(day.units, min_up_h=one, min_down_h=one)
    neither = replace(no_limits, min_up_h=one, min_down_h=one)
    no_reserve = replace(day.reserve, required_mw=np.zeros(day.reserve.required_mw.shape))
    unknown_output = replace(day.units, initial_mw=np.full(len(one), np.nan))
    for units, reserve, cause in (
        (unknown_output, day.reserve, "ramps from the initial state"),
        (no_ramps, day.reserve, "ramp limits"),
        (no_limits, day.reserve, "start-up and shut-down limits, with the ramps"),
        (no_times, day.reserve, "minimum up and down times"),
        (neither, day.reserve, "ramps and minimum up and down times together"),
        (replace(neither, daily_mwh=none), day.reserve, "daily energy limits"),
        (neither, no_reserve, "the reserve requirement"),
    ):
        left = _least_imbalance(MarketModel(replace(day, units=units, reserve=reserve)), budget)
        if left is None:
            return
        if not left:
            yield Cause(f"Cause: {cause}. Without that, every hour balances.")
            return
    free = replace(neither, min_output_mw=np.zeros(neither.min_output_mw.shape))
    if _least_imbalance(MarketModel(replace(day, units=free)), budget) == []:
        yield Cause("Cause: minimum output. No set of units can produce just as much as is needed.")


def _overloads(model: MarketModel, budget: Budget) -> Iterator[Cause]:
    """Yield the overloads of the balanced schedule that has the least in total."""
    day, limits = model.day, Limits(model)
    network = day.network
    while True:
        soft = Extension(replace(model.program, cost=np.zeros(model.width)))
        flows, upper = model.limit_rows(limits.watched)
        rows = soft.rows(len(upper), upper=upper)
        soft.put_matrix(rows, flows)
        soft.put(rows, soft.columns(len(rows), cost=1), -1)
        values = solve(soft.program(), budget, tuning=_ROUGHLY).values
        if values is None:
            return
        if not len(limits.add_broken(values)):
            break
    reached, excess = network.reached(network.flows_mw(model.injection_mw(values)), only_worst=True)
    for limit, mw, most in zip(reached, excess, network.limit_mw(reached)):
        if mw > 1e-5:
            over = network.describe(
                limit, f"would be {_mw(max(mw, TOLERANCE_MW))} over", f" of {_mw(most)}"
            )
            yield Cause(f"{over}.", int(network.parts(limit).hour) + 1, ("overload",))
