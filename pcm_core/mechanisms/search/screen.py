"""A dispatch kept loaded, whose raw duals estimate a commitment's payment in milliseconds."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pcm_core.mechanisms.goal import Goal
from pcm_core.model.limits import Limits
from pcm_core.schedule import Schedule, may_be_made_whole, startup_costs, whole_by_the_day
from pcm_core.solver.program import Extension, values_at
from pcm_core.solver.solve import Highs

# With a little less load, the solver finds the lowest of several duals, as the rule would.
_LESS_MW = 2e-5


@dataclass(frozen=True, eq=False)
class Trial:
    """A commitment's figures in each hour, without its start-ups and daily make-whole."""

    on: np.ndarray
    consumer_cost: np.ndarray
    total_cost: np.ndarray
    profit: np.ndarray  # unit, hour
    lawful: np.ndarray


class Screen:
    def __init__(self, limits: Limits, goal: Goal) -> None:
        self.model, self.goal, self.watched = limits.model, goal, limits.watched
        model, day = self.model, self.model.day
        is_mw = model.hour_of >= 0
        self._commitment = model.marking(model.on, model.generating, model.start, model.stop)
        program = limits.within(model.program.relaxed())
        priced = [np.unique(model.energy_rows), model.reserve_rows.ravel()]
        priced.append(np.arange(len(model.program.row_lower), len(program.row_lower)))
        rows, kept = np.concatenate(priced), np.diff(program.matrix[:, is_mw].indptr) > 0
        kept[rows] = False
        # Neither the other limits' overloads nor start-up rebates play a part.
        used = (
            np.bincount(
                program.matrix[np.append(np.flatnonzero(kept), rows)].indices, minlength=model.width
            )
            > 0
        )
        program = program.fixing(np.flatnonzero(~used & ~self._commitment), 0)
        less = np.zeros(len(rows))
        less[: len(priced[0])] = _LESS_MW

        # A commitment with no lawful dispatch shows as slack, at a ruinous price.
        lp = Extension(replace(program.only_rows(kept), cost=program.cost * is_mw))
        new = lp.rows(len(rows), program.row_lower[rows] - less, program.row_upper[rows] - less)
        lp.put_matrix(new, program.matrix[rows])
        ruinous = 5 * max([day.price_cap, *day.shortage_price.values()])
        lp.put(new, lp.columns(2 * len(new), cost=ruinous).reshape(2, -1), [[1], [-1]])
        whole = lp.program()
        self._free = whole.lower < whole.upper
        self._values, self._position = np.where(self._free, 0, whole.lower), self._free.cumsum() - 1
        shift = whole.matrix @ self._values
        self._highs = Highs(
            replace(
                whole.only_columns(self._free),
                row_lower=whole.row_lower - shift,
                row_upper=whole.row_upper - shift,
            )
        )
        self._commitment &= self._free[: model.width]
        self._loaded = np.full(model.width, -1.0)
        self._splits = np.cumsum([len(part) for part in priced])
        island_hour = np.zeros(len(priced[0]), int)
        island_hour[model.energy_rows - priced[0][0]] = np.arange(day.hours)
        limit_hour = day.network.parts(self.watched).hour
        self._slack_hour = np.tile(
            np.concatenate([island_hour, np.arange(len(priced[1])) % day.hours, limit_hour]), 2
        )
        self._limit_hours = sparse.csr_array(
            (np.ones(len(limit_hour)), (limit_hour, np.arange(len(limit_hour)))),
            (day.hours, len(limit_hour)),
        )
        self._factors = day.network.linear(self.watched)[0][:, day.resource_bus]
        self._island = (model.energy_rows - priced[0][0])[day.resource_bus]

    def trial(self, commitment: Schedule) -> Trial | None:
        model, day, units = self.model, self.model.day, self.model.day.units
        wanted = model.warm_start(commitment, model.width)
        changed = np.flatnonzero(self._commitment & (wanted != self._loaded))
        self._highs.set_limits(self._position[changed], wanted[changed], wanted[changed])
        self._loaded = wanted
        if (solved := self._highs.run().values) is None:
            return None
        values = self._values.copy()
        values[self._free] = solved
        duals = self._highs.row_duals()[-self._splits[-1] :]
        island_price, reserve_price, shadow = np.split(duals, self._splits[:2])
        lmp = island_price[self._island] + (self._limit_hours @ (shadow[:, None] * self._factors)).T
        award_price = day.reserve.price_of_awards(reserve_price.reshape(-1, day.hours).clip(0))

        def spent(columns: np.ndarray) -> np.ndarray:
            return values_at(values, columns) * model.program.cost[columns]

        count, awards = len(units.ids), values_at(values, model.awards).sum(axis=3)
        energy = model.energy_mw(values)
        sold = np.vstack(
            [
                energy,
                values_at(values, model.discharge).sum(axis=2) - values_at(values, model.charge),
            ]
        )
        revenue = lmp * sold + (award_price * awards).sum(axis=0)
        energy_cost = spent(model.blocks).sum(axis=2) + units.floor_cost * commitment.generating
        no_load = units.no_load_cost * commitment.on
        reserve_cost = (day.reserve.offer_price * awards).sum(axis=0)
        cost = energy_cost + no_load + reserve_cost[:count]
        shortage = np.array([values_at(values, c).sum(axis=0) for c in model.shortages.values()])
        unmet = spent(model.unserved).sum(axis=(0, 2))
        unmet += [day.shortage_price.get(kind, 0.0) for kind in model.shortages] @ shortage
        paid = revenue.sum(axis=0) + unmet
        if not day.daily_uplift:
            lost = np.maximum(energy_cost - lmp[:count] * energy, 0) * may_be_made_whole(day)
            paid += (lost + no_load).sum(axis=0)
        stored = spent(model.discharge).sum(axis=(0, 2)) + reserve_cost[count:].sum(axis=0)
        slack = np.bincount(self._slack_hour, values[model.width :], day.hours)
        lawful = (slack < 10 * _LESS_MW) & self.goal.allows_shortage(shortage)
        return Trial(
            commitment.on, paid, cost.sum(axis=0) + stored + unmet, revenue[:count] - cost, lawful
        )

    def totals(self, trial: Trial) -> tuple[float, float]:
        """The day's consumer cost and total cost."""
        day = self.model.day
        starts = startup_costs(day, trial.on).sum(axis=1)
        uplift = starts
        if day.daily_uplift:
            uplift = np.maximum(starts - trial.profit.sum(axis=1), 0)[
                whole_by_the_day(day, True)[: len(starts)]
            ]
        return trial.consumer_cost.sum() + uplift.sum(), trial.total_cost.sum() + starts.sum()
