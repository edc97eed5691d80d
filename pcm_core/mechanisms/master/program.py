"""The master: unit commitment that also picks one price pattern for each hour."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pcm_core.mechanisms.incumbent import Incumbent
from pcm_core.mechanisms.master.patterns import Pattern
from pcm_core.mechanisms.master.price_rows import PaymentProgram
from pcm_core.model.limits import Relaxation
from pcm_core.model.market import MarketModel
from pcm_core.model.rounding import branch_greedily, round_nearby
from pcm_core.pricing.candidate import shed_offer
from pcm_core.schedule import Outcome, Schedule, may_be_made_whole, taken_mw, whole_by_the_day
from pcm_core.solver.program import Program
from pcm_core.solver.solve import within_nodes

# A bid_weight too small to change a price, but enough to spare the simplex method many ties.
TIE_BREAK = 0.02


@dataclass(frozen=True, eq=False)
class PriceChoices:
    """The prices that one hour may choose from."""

    patterns: list[Pattern]
    reserve_levels: np.ndarray


@dataclass(frozen=True, eq=False)
class Master:
    program: Program
    choice: dict[int, np.ndarray]  # for each hour, a binary for each pattern
    price_columns: np.ndarray  # every binary that decides a price

    def warm_start(self, model: MarketModel, schedule: Schedule) -> np.ndarray:
        """The schedule's commitment, with the first pattern of each hour's choices."""
        values = model.warm_start(schedule, len(self.program.cost))
        for columns in self.choice.values():
            values[columns] = np.arange(len(columns)) == 0
        return values


def build_master(
    search: Incumbent,
    program: Program,
    choices: Mapping[int, PriceChoices],
    bid_weight: float = 0.0,
    floors: Literal["pivotal", "priced", "free"] = "pivotal",
) -> Master:
    """The master over `program`'s schedules. It prices only the hours in `choices`.

    `bid_weight` adds that share of the total cost, which breaks ties. `floors` says when a unit may
    run above its LMP: if `pivotal`, as the candidate rule has it; never if `priced`, which is
    quicker; and always if `free`, which makes the objective a guess at a payment under `dual`.
    """
    model, day, best = search.model, search.day, search.best.schedule
    master = PaymentProgram(model, program, best.energy_mw.sum(axis=0))
    paid_mw = taken_mw(day, best) + best.surplus_mw
    offers = np.concatenate([day.units.floor_price[:, :, None], day.units.block_price], axis=2)
    reach = np.full(offers.shape, master.always)
    choice, rungs = {}, []
    for t, prices in choices.items():
        patterns = prices.patterns
        # The same for every dispatch that holds the limits.
        cost = [pattern.lmp @ paid_mw[:, t] - pattern.rent for pattern in patterns]
        chosen = master.columns(len(cost), cost, len(cost) == 1, upper=1, integer=True)
        master.put(master.rows(1, 1, 1), chosen, 1)
        choice[t] = chosen
        reached = np.stack(
            [p.reaches(day.units.bus[:, None], offers[:, t]) for p in patterns], axis=2
        )
        reach[:, t] = _any_of(master, chosen, reached.reshape(-1, len(cost))).reshape(
            offers[:, t].shape
        )
        _hold_congestion(master, t, patterns, chosen)
        if search.goal.baseline.schedule.shed_mw[:, t].any():
            sets_price = np.column_stack([p.lmp >= shed_offer(day) - 1e-6 for p in patterns])
            master.bar_cheap_shedding(t, _any_of(master, chosen, sets_price))
        for product in range(len(day.reserve.products)):
            rungs.append(master.reserve_prices(t, prices.reserve_levels, product))

    master.bar_dear_blocks(reach[:, :, 1:])
    owed = program.upper[model.generating] > 0
    if floors != "free":
        owed = master.bar_dear_floors(reach[:, :, 0], may_be_pivotal=floors == "pivotal")
    owed &= may_be_made_whole(day)
    if day.daily_uplift:
        _make_whole_by_the_day(master, search.best, choices, choice)
    for t, prices in () if day.daily_uplift else choices.items():
        _make_whole(master, t, np.flatnonzero(owed[:, t]), prices.patterns, choice[t])

    built = master.program()
    weighted = built.cost.copy()
    weighted[: model.width] += bid_weight * model.program.cost
    price_columns = np.unique(np.concatenate([*choice.values(), *rungs, reach.ravel()]))
    return Master(replace(built, cost=weighted), choice, price_columns)


def _any_of(master: PaymentProgram, chosen: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """For each row of `marked`, a column that is 1 if one of the marked patterns is chosen."""
    groups, group = np.unique(marked, axis=0, return_inverse=True)
    columns = np.where(groups.all(axis=1), master.always, master.never)
    open_ = groups.any(axis=1) & ~groups.all(axis=1)
    columns[open_] = master.columns(int(open_.sum()), upper=1, integer=True)
    rows = master.rows(int(open_.sum()), 0, 0)  # column = sum of its chosen patterns
    master.put(rows, columns[open_], -1)
    master.put(rows[:, None], chosen, groups[open_])
    return columns[group]


def _hold_congestion(
    master: PaymentProgram, hour: int, patterns: list[Pattern], chosen: np.ndarray
) -> None:
    network = master.day.network
    if limits := sorted(set().union(*(pattern.held for pattern in patterns))):
        holds = np.array([[limit in pattern.held for pattern in patterns] for limit in limits])
        master.hold_limits(
            np.array(limits) + hour * network.per_hour, _any_of(master, chosen, holds)
        )
    apart = np.hstack([np.diff(pattern.lmp[network.dc_ends]) for pattern in patterns])
    for sign in (1, -1):
        if len(lines := np.flatnonzero((sign * apart > 1e-6).any(axis=1))):
            held = _any_of(master, chosen, sign * apart[lines] > 1e-6)
            master.hold_dc_lines(hour, lines, np.array(sign), held)


def _make_whole_by_the_day(
    master: PaymentProgram,
    best: Outcome,
    choices: Mapping[int, PriceChoices],
    choice: Mapping[int, np.ndarray],
) -> None:
    """Revenue is a price times a quantity, so it is taken as linear about the incumbent's.

    make-whole >= cost - old prices x new MW - (new prices - old prices) x old MW
    """
    model, day = master.model, master.day
    units = np.flatnonzero(whole_by_the_day(day, True)[: len(model.on)])
    rows = master.shortfalls(units, model.program.cost - model.revenue(best.prices))
    for t, prices in choices.items():
        rise = np.column_stack([pattern.lmp - best.prices.lmp[:, t] for pattern in prices.patterns])
        master.put(
            rows[:, None],
            choice[t],
            rise[day.units.bus[units]] * best.schedule.energy_mw[units, t, None],
        )


def _make_whole(
    master: PaymentProgram,
    hour: int,
    units: np.ndarray,
    patterns: list[Pattern],
    chosen: np.ndarray,
) -> None:
    """A generating unit is owed its floor's cost less its revenue under the chosen pattern."""
    day = master.day
    lmp = np.column_stack([pattern.lmp[day.units.bus[units]] for pattern in patterns])
    short = np.maximum(
        day.units.floor_cost[units, hour, None] - day.units.floor_mw[units, hour, None] * lmp, 0
    )
    units, short = units[short.any(axis=1)], short[short.any(axis=1)]
    paid = master.columns(len(units), cost=1)
    # For each amount owed: paid >= owed x generating - sum of (owed - short)+ x chosen pattern
    unit, pattern = np.nonzero(short)
    owed = short[unit, pattern]
    rows = master.rows(len(unit), lower=0)
    master.put(rows, paid[unit], 1)
    master.put(rows, master.model.generating[units[unit], hour], -owed)
    master.put(rows[:, None], chosen, np.maximum(owed[:, None] - short[unit], 0))


def solve_master(search: Incumbent, master: Master, nodes: int = 0) -> Outcome | None:
    """Settle prices on the relaxation, then its undecided units, then branch for some nodes."""
    model, budget, gap = search.model, search.budget, search.budget.gap / 4
    relaxation = Relaxation(limits := search.limits.copy(), master.program)
    solution = branch_greedily(relaxation, relaxation.solve(budget), master.price_columns, budget)
    values = None
    if solution.values is not None:
        values = round_nearby(limits, master.program, solution.values, budget).values
    if nodes:
        start = master.warm_start(model, search.best.schedule) if values is None else values
        limit = within_nodes(nodes)
        found = limits.solve_integer(master.program, budget, gap, start, limit)
        values = values if found.values is None else found.values
    return None if values is None else search.price(model.schedule(values))
