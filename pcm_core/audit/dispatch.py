"""Checks of a commitment's dispatch: its ties, its cost, and any relaxed `final_mwh`."""

from collections import defaultdict

import numpy as np
import polars as pl
from scipy import sparse

from pcm_core.audit.case import NEAR_MW, Case, Findings
from pcm_core.audit.lp import Lp, Term
from pcm_core.audit.network import Grid, Limit
from pcm_core.audit.prices import shadow_prices
from pcm_core.audit.reserve import Requirements
from pcm_core.audit.response import Response

# An offer further than this above a price is not covered by it.
_COVERED = 9e-7
_UNSHARED_MW = 10 * NEAR_MW
# A step that is plainly more than rounding, and too short to meet a new limit.
_STEP_MW = 10 * NEAR_MW


def _keeps_prices(case: Case) -> bool:
    """Whether the dispatch was chosen to suit the prices, and not for least cost alone."""
    return (case.result.summary.mechanism, case.result.summary.pricing) == ("pcm", "candidate")


def check_ties(case: Case, response: Response) -> Findings:
    """Check that tied blocks at a bus are shared pro rata, as far as units' limits allow."""
    offer, generating = case.offer, case.on & ~case.idle & ~case.is_storage
    unit, hour, _ = at = np.nonzero(generating[:, :, None] & (offer.to > offer.start))
    variables, (fall_mw, rise_mw) = response.blocks[at], response.room_mw()
    blocks = pl.DataFrame(
        {
            "hour": hour + 1,
            "bus": case.bus[unit],
            "price": offer.price[at],
            "unit": unit,
            "size_mw": (offer.to - offer.start)[at],
            "mw": response.now[variables],
            "fall_mw": fall_mw[variables],
            "rise_mw": rise_mw[variables],
        }
    )
    tie, share = ["hour", "bus", "price"], pl.col("mw") / pl.col("size_mw")
    # A unit's blocks at one price count as one.
    blocks = blocks.group_by(*tie, "unit").sum().with_columns(share=share)
    givers = blocks.filter(pl.col("fall_mw") > _UNSHARED_MW)
    takers = blocks.filter(pl.col("rise_mw") > _UNSHARED_MW)
    apart = pl.col("share") - pl.col("share_right")
    evening_mw = apart / (1 / pl.col("size_mw") + 1 / pl.col("size_mw_right"))
    pairs = givers.join(takers, on=tie).filter(evening_mw > _UNSHARED_MW)
    for when, price, giver, taker in sorted(pairs["hour", "price", "unit", "unit_right"].rows()):
        names = f"{case.units[giver]} and {case.units[taker]}"
        yield f"units {names}, hour {when}: do not share their tie at {price:,.2f} by their MW"


def check_least_cost(case: Case, grid: Grid, needs: Requirements, response: Response) -> Findings:
    """Check that no dispatch of this commitment costs less.

    For pcm under `candidate`, only dispatches that keep its prices valid count.
    """
    gain = _Changes(case, grid, needs, response).most_gain()
    if gain is None:
        yield "the least-cost dispatch could not be worked out"
    elif gain > response.allowance + 1e-7 * abs(float(case.result.summary.total_cost)):
        kept = " and these prices" if _keeps_prices(case) else ""
        yield f"another dispatch with this commitment{kept} costs up to {gain:,.2f} less"


def check_dc_lines(case: Case, grid: Grid) -> Findings:
    """Check that DC lines could not carry less with all other MW unchanged.

    For pcm under `candidate`, the prices must stay valid too.
    """
    keeps_prices = _keeps_prices(case)
    priced = shadow_prices(grid)[0] if keeps_prices else {}
    (start, end), buses = grid.dc_ends, np.arange(len(case.buses))[:, None]
    injects = 1.0 * (buses == end) - (buses == start)
    is_held = (case.lmp[start] != case.lmp[end]) & keeps_prices
    for t in np.flatnonzero((np.abs(grid.dc) > _STEP_MW).any(axis=0)):
        lp, flow_mw, island = Lp(), grid.dc[:, t], grid.circuit[t].island
        least, most = (
            np.where(is_held[:, t], 0, sign * grid.dc_limit[:, t] - flow_mw) for sign in (-1, 1)
        )
        change = lp.variables(len(flow_mw), np.minimum(least, 0), np.maximum(most, 0))
        size = lp.variables(len(flow_mw), 0, np.inf)
        for sign in (1, -1):
            lp.at_least([(size, 1.0), (change, -sign)], sign * flow_mw)
        members = island == np.arange(island.max() + 1)[:, None]
        lp.equal([(change[None], members @ injects)], np.zeros(len(members)))
        if limits := [limit for limit in grid.reached if limit.hour == t]:
            least_change = np.array([0 if limit in priced else -np.inf for limit in limits])
            toward = (grid.factors(limits).T @ injects).round(11)
            lp.between([(change[None], toward)], least_change, np.zeros(len(limits)))
        least_mw = lp.minimum([(size, 1.0)])
        if least_mw is not None and least_mw < np.abs(flow_mw).sum() - _STEP_MW:
            yield f"hour {t + 1}: DC lines carry more than they must"


def check_final_mwh_relaxation(
    case: Case, grid: Grid, needs: Requirements, response: Response
) -> Findings:
    """Check that the storage units with a relaxed `final_mwh` could not all end a little fuller.

    It is skipped if load may be shed, since a higher `final_mwh` could then make another
    commitment, which sheds, the least-cost one.
    """
    is_lowered = case.lowered_final_mwh[:, 0] < case.asked_final_mwh[:, 0] - _STEP_MW
    if case.penalty["shed"] or not is_lowered.any():
        return
    changes = _Changes(case, grid, needs, response)
    last = response.stored[is_lowered, -1]
    spare_mwh = response.now[last] - case.final_mwh[is_lowered, 0]
    changes.lp.at_least([(changes.resources[last], 1.0)], _STEP_MW - spare_mwh)
    if changes.most_gain() is not None:
        yield "final_mwh was relaxed further than it had to"


class _Changes:
    """A linear program over changes to the published MW, in which zero is always feasible.

    Limits that do not bind are left out. They can shorten an improving step, but not prevent it.
    """

    def __init__(self, case: Case, grid: Grid, needs: Requirements, response: Response) -> None:
        self.case, self.grid, self.lp = case, grid, Lp()
        self.keeps_prices = _keeps_prices(case)
        self.cost: list[tuple[np.ndarray, np.ndarray | float]] = []
        self.injects: list[tuple[np.ndarray, np.ndarray, float]] = []  # variables, their bus, sign
        awards = self._resources(response, needs)
        self._buyers_and_shortages()
        self._dc_lines()
        self._requirements(needs, awards)
        self._network()

    def most_gain(self) -> float | None:
        """Return the most that a change saves, or None if the program has no solution."""
        least = self.lp.minimum(self.cost)
        return None if least is None else -least

    def _change(
        self, now: np.ndarray, least: np.ndarray | float, most: np.ndarray | float
    ) -> np.ndarray:
        return self.lp.variables(
            now.shape, np.minimum(least - now, 0), np.maximum(most - now, 0), 0
        )

    def _shortage(
        self, kind: str, now: np.ndarray, most: np.ndarray | float = np.inf
    ) -> np.ndarray:
        """Add changes to one kind of shortage. It may not rise where prices are kept."""
        price = self.case.penalty[kind]
        change = self._change(now, 0, most if price and not self.keeps_prices else now)
        self.cost.append((change, price or 0.0))
        return change

    def _resources(self, response: Response, needs: Requirements) -> np.ndarray:
        case, now = self.case, response.now
        matrix, low, high, bounds = response.lp.arrays()
        least, most = bounds.T.copy()
        if self.keeps_prices:
            expensive_blocks = case.offer.price > case.lmp[case.bus][:, :, None] + _COVERED
            expensive_awards = case.reserve_offer > needs.award_price + _COVERED
            expensive = np.append(
                response.blocks[expensive_blocks], response.awards[expensive_awards]
            )
            storage = case.is_storage[:, 0]
            held = np.append(response.blocks[storage], response.charge[storage])
            most[expensive], least[held], most[held] = now[expensive], now[held], now[held]
        self.resources = change = self._change(now, least, most)
        used = matrix @ now
        self.lp.add_rows(matrix, np.minimum(low - used, 0), np.maximum(high - used, 0))
        self.cost.append((change, response.cost))
        self.injects += [
            (change[response.blocks], case.bus, 1),
            (change[response.charge], case.bus, -1),
        ]
        return change[response.awards]

    def _buyers_and_shortages(self) -> None:
        case, bids, buses = self.case, self.case.bids, np.arange(len(self.case.buses))
        if not self.keeps_prices:
            served = self._change(bids.filled(case.served), 0, bids.to - bids.start)
            self.cost.append((served, -bids.price))
            self.injects.append((served, case.buyer_bus, -1))
        self.injects.append((self._shortage("shed", case.shed, case.load), buses, 1))
        self.injects.append((self._shortage("surplus", case.surplus), buses, -1))

    def _dc_lines(self) -> None:
        grid, (start, end) = self.grid, self.grid.dc_ends
        is_held = (self.case.lmp[start] != self.case.lmp[end]) & self.keeps_prices
        least, most = (np.where(is_held, grid.dc, sign * grid.dc_limit) for sign in (-1, 1))
        flow = self._change(grid.dc, least, most)
        self.injects += [(flow, start, -1), (flow, end, 1)]

    def _requirements(self, needs: Requirements, awards: np.ndarray) -> None:
        """Keep each requirement met, and one with a price binding if prices are kept."""
        short = self._shortage("reserve", needs.short)
        by_hour = np.moveaxis(awards, 2, 0)[None]
        least = np.minimum(needs.mw - needs.counted - needs.short, 0)
        most = np.where((needs.price > 0) & self.keeps_prices, 0, np.inf)
        self.lp.between([(by_hour, needs.counts[:, None]), (short, 1.0)], least, most)

    def _network(self) -> None:
        """Keep islands balanced, flows within limits, and priced limits binding."""
        case, grid, lp = self.case, self.grid, self.lp
        net = self._net_injections()
        priced = shadow_prices(grid)[0] if self.keeps_prices else {}
        overload = {
            element: self._shortage("overload", np.array([mw]))
            for element, mw in grid.overload.items()
        }
        by_hour: dict[int, list[Limit]] = defaultdict(list)
        for limit in grid.reached:
            by_hour[limit.hour].append(limit)
        for t in range(case.hours):
            island = grid.circuit[t].island
            members = island == np.arange(island.max() + 1)[:, None]
            lp.equal([(net[None, :, t], 1.0 * members)], np.zeros(len(members)))
            if limits := by_hour[t]:
                excess = np.concatenate([overload[limit.element] for limit in limits])
                factors = grid.factors(limits).T.round(11)
                terms: list[Term] = [(net[None, :, t], factors), (excess, -1.0)]
                least = np.array([0 if limit in priced else -np.inf for limit in limits])
                # An overloaded line's other limits have room, up to its worst excess.
                room = np.array([grid.overload[x.element] - x.excess_mw for x in limits])
                lp.between(terms, least, np.where(room > 2 * NEAR_MW, room, 0))

    def _net_injections(self) -> np.ndarray:
        """Return variables for the change in net injection, by bus and hour."""
        net = self.lp.variables(self.case.load.shape, -np.inf, np.inf, 0)
        rows, columns, signs = [net.ravel() - net.min()], [net.ravel()], [np.full(net.size, -1.0)]
        for variables, bus, sign in self.injects:
            owner, hour, *_ = np.indices(variables.shape)
            rows.append((bus[owner] * self.case.hours + hour).ravel())
            columns.append(variables.ravel())
            signs.append(np.full(variables.size, sign))
        entries = np.concatenate(signs), (np.concatenate(rows), np.concatenate(columns))
        self.lp.add_rows(sparse.csr_array(entries), np.zeros(net.size), np.zeros(net.size))
        return net
