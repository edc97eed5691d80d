"""What every unit and storage unit may do under a fixed commitment, as one linear program."""

from functools import cached_property

import numpy as np

from pcm_core.audit.case import Case, Findings
from pcm_core.audit.lp import Lp, Term
from pcm_core.audit.physics import (
    initial_above_minimum,
    least_stored_mwh,
    most_non_spinning_when_off,
    stored_mwh,
)
from pcm_core.audit.reserve import Requirements
from pcm_schemas.rows import RESERVE_PRODUCTS

# The upward products come before the downward one.
_NON_SPINNING, _DOWN = map(RESERVE_PRODUCTS.index, ("non_spinning", "regulation_down"))


def _only(marked: np.ndarray, limit: np.ndarray | float) -> np.ndarray:
    """Return `limit` where it is marked, and infinity elsewhere."""
    return np.where(marked, limit, np.inf)


class Response:
    """Every resource's own constraints, without the market's balances.

    `now` has each variable's published value, and `cost` its offer.
    """

    def __init__(self, case: Case, needs: Requirements) -> None:
        self.case, self.needs, self.lp = case, needs, Lp()
        lp, on, offer, generating = self.lp, case.on, case.offer, case.on & ~case.idle
        self._min_output_mw = np.minimum(case.min_output_mw, case.capacity) * generating
        self._most_awards = case.reserve_mw * on
        when_off = np.minimum(case.reserve_mw[_NON_SPINNING], most_non_spinning_when_off(case))
        self._most_awards[_NON_SPINNING] += np.where(on, 0, when_off)

        most_blocks = offer.filled(case.capacity * generating)
        self.blocks = lp.variables(
            most_blocks.shape, offer.filled(self._min_output_mw), most_blocks
        )
        self.charge = lp.variables(on.shape, 0, case.unit("charge_mw", 0) * on)
        self.awards = lp.variables(self._most_awards.shape, 0, self._most_awards)
        most_mwh = np.minimum(
            case.unit("capacity_mwh", 0), case.last_hour_limit("most_mwh", np.inf)
        )
        self.stored = lp.variables(on.shape, least_stored_mwh(case), most_mwh)
        published = offer.filled(case.energy), case.charge, case.awards, stored_mwh(case)
        self.now = np.concatenate([values.ravel() for values in published])
        self.cost = np.zeros(len(self.now))
        self.cost[self.blocks], self.cost[self.awards] = offer.price, case.reserve_offer

        self._up, self._down = np.moveaxis(self.awards[:_DOWN], 0, 2), self.awards[_DOWN]
        self._has_hour_before = np.broadcast_to(np.arange(case.hours) > 0, on.shape) * 1.0
        self._output_limits()
        self._ramps()
        self._handover()
        self._storage()

    def _output_limits(self) -> None:
        case, lp, on = self.case, self.lp, self.case.on
        is_first = on & ~case.was_on & ~case.unbound
        is_last = on & np.hstack([~on[:, 1:], np.zeros((len(on), 1), bool)])
        last_mw = np.roll(case.step_limit("shutdown_mw"), -1, axis=1)
        edge = np.minimum(_only(is_first, case.step_limit("startup_mw")), _only(is_last, last_mw))
        edge = _only(~case.is_freed, edge)
        can_bind = on & (self._most_awards[:_DOWN].any(axis=0) | (edge < case.capacity))
        lp.at_most(
            [(self.blocks, 1.0), (self._up, 1.0), (self.charge, -1.0)],
            _only(can_bind, np.minimum(edge, case.capacity)),
        )
        lp.at_most(
            [(self.blocks, -1.0), (self._down, 1.0), (self.charge, 1.0)],
            _only(self._most_awards[_DOWN] > 0, case.unit("charge_mw", 0) - self._min_output_mw),
        )
        lp.at_most([(self.blocks, 1.0)], case.daily_mwh)

    def _ramps(self) -> None:
        case, on = self.case, self.case.on
        minimum = case.unit("p_min_mw", 0) * on
        # What the minimum adds to the change in output, with the initial output in hour 1.
        step = minimum - np.hstack([-initial_above_minimum(case), minimum[:, :-1]])
        in_service = (case.capacity > 0).any(axis=1, keepdims=True)
        applies = (on | case.was_on) & ~np.isnan(step) & in_service
        applies &= ~case.is_freed & ~np.hstack([case.is_freed[:, :1], case.is_freed[:, :-1]])
        before, counts = np.roll(self.blocks, 1, axis=1), self._has_hour_before[:, :, None]
        rise: list[Term] = [(self.blocks, 1.0), (self._up, 1.0 * on[:, :, None]), (before, -counts)]
        self.lp.at_most(rise, _only(applies, case.step_limit("ramp_up_mw") + step))
        fall: list[Term] = [(self.blocks, -1.0), (before, counts)]
        self.lp.at_most(fall, _only(applies, case.step_limit("ramp_down_mw") - step))

    def _handover(self) -> None:
        case = self.case
        least_mw = np.where(case.is_freed, -np.inf, case.last_hour_limit("least_mw", -np.inf))
        most_mw = _only(~case.is_freed, case.last_hour_limit("most_mw", np.inf))
        self.lp.between([(self.blocks, 1.0)], least_mw, most_mw)

    def _storage(self) -> None:
        case, lp, stored = self.case, self.lp, self.stored
        storage = np.broadcast_to(case.is_storage, stored.shape)
        gain = case.unit("charge_efficiency", 1)
        loss = 1 / case.unit("discharge_efficiency", 1)[:, :, None]
        before = np.roll(stored, 1, axis=1), -self._has_hour_before
        lp.equal(
            [(stored, 1.0), before, (self.charge, -gain), (self.blocks, loss)],
            _only(storage, case.unit("initial_mwh", 0) * (1 - self._has_hour_before)),
        )
        charge_mw, discharge_mw = case.unit("charge_mw", 0), case.unit("discharge_mw", 1)
        ratio = discharge_mw / _only(charge_mw > 0, charge_mw)
        lp.at_most([(self.blocks, 1.0), (self.charge, ratio)], _only(storage, discharge_mw))
        lp.at_most([(self._up, loss), (stored, -1.0)], _only(storage, 0))
        lp.at_most([(self._down, gain), (stored, 1.0)], _only(storage, case.unit("capacity_mwh")))

    def room_mw(self) -> tuple[np.ndarray, np.ndarray]:
        """Return how far each variable could fall, and how far it could rise, by itself."""
        matrix, low, high, bounds = self.lp.arrays()
        entries, used = matrix.tocoo(), matrix @ self.now
        to_low, to_high = ((limit - used)[entries.row] / entries.data for limit in (low, high))
        fall, rise = self.now - bounds[:, 0], bounds[:, 1] - self.now
        np.minimum.at(fall, entries.col, -np.minimum(to_low, to_high))
        np.minimum.at(rise, entries.col, np.maximum(to_low, to_high))
        return fall.clip(0), rise.clip(0)

    @cached_property
    def allowance(self) -> float:
        """Return the dollars by which rounded MW and prices can move a market-wide sum."""
        case = self.case
        prices = np.abs(case.lmp[case.bus] * case.on).sum()
        return 0.02 + 2e-6 * float(case.capacity.sum()) + 4e-6 * float(prices)

    @cached_property
    def lost_opportunity(self) -> float | None:
        """Return what resources could add to their profit, or None if the solver fails."""
        loss, lmp = self.cost.copy(), self.case.lmp[self.case.bus]
        loss[self.blocks] -= lmp[:, :, None]
        loss[self.charge] += lmp
        loss[self.awards] -= self.needs.award_price
        best = self.lp.minimum([(np.arange(len(loss)), loss)])
        return None if best is None else float(loss @ self.now) - best


def check_lost_opportunity(case: Case, response: Response) -> Findings:
    """Check the published lost opportunity cost."""
    lost, published = response.lost_opportunity, float(case.result.summary.lost_opportunity_cost)
    if lost is None:
        yield "the lost opportunity cost could not be worked out"
    elif abs(max(lost, 0) - published) > response.allowance:
        yield f"lost_opportunity_cost is {published:,.2f}, but should be {lost:,.2f}"
