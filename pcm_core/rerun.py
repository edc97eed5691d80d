"""What a rerun takes from the day's current run: a warm start, and how much to search again."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from pcm_core.day import MarketDay, build_day
from pcm_core.day.costs import bid_costs
from pcm_core.price_rules import PRICE_RULES
from pcm_core.resources.seller import Seller
from pcm_core.resources.unit.arrays import Units
from pcm_core.schedule import Schedule
from pcm_core.search.choose import Earlier, SearchAgain
from pcm_core.stored import pricing_run_of, read_back
from pcm_schemas.inputs import RESULT_SETTINGS, DayInputs
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.results import RULES_VERSION, Result
from pcm_schemas.settings import Options


@dataclass(frozen=True, eq=False)
class Current:
    """The day's current run."""

    run_id: int
    inputs: DayInputs
    result: Result
    is_start: bool = True  # false if its options differ, so that it is no warm start

    @property
    def baseline(self) -> Result:
        """Return the run's least-cost result: its baseline, or itself under bcm."""
        return self.result.baseline or self.result

    @property
    def has_todays_rules(self) -> bool:
        """Return whether it was cleared under the present `RULES_VERSION`."""
        return self.result.summary.rules_version == RULES_VERSION


def earlier_run(
    day: MarketDay, inputs: DayInputs, options: Options, current: Current, handovers: pl.DataFrame
) -> Earlier:
    """Return the current run as a warm start, with how much of the search to repeat."""
    result, again = current.result, SearchAgain.IN_FULL
    is_alike = current.has_todays_rules and result.handovers.rows() == handovers.rows()
    if is_alike and result.baseline:  # a bcm run has no search to repeat
        again = _search_again(day, inputs, options, current)
    return Earlier(read_back(day, result), again)


def _search_again(
    day: MarketDay, inputs: DayInputs, options: Options, current: Current
) -> SearchAgain:
    """Return how much of the search to repeat.

    Less search can only miss a saving, since the baseline, cap and bound are always recomputed.
    """
    run = current.result.summary
    if run.status == "optimal":  # a full search proves it again, and cannot improve it by chance
        return SearchAgain.IN_FULL
    if run.hit_time_limit and options.time_limit > run.time_limit:
        return SearchAgain.IN_FULL
    if not _differ_only_in_bids(current.inputs, inputs):
        return SearchAgain.IN_FULL
    # Going on with a search that has no new choice could move prices for no reason.
    if _only_untaken_offers_rose(build_day(current.inputs), day, current.result):
        return SearchAgain.NOT_AT_ALL
    return SearchAgain.IF_A_STEP_GAINS


def _differ_only_in_bids(before: DayInputs, now: DayInputs) -> bool:
    return (
        all(before.tables[name].equals(now.tables[name]) for name in now.tables if name != "bids")
        and before.carried.equals(now.carried)
        and all(getattr(before.settings, n) == getattr(now.settings, n) for n in RESULT_SETTINGS)
    )


def _only_untaken_offers_rose(before: MarketDay, now: MarketDay, result: Result) -> bool:
    """Whether the only change is that offers which were not taken rose or were withdrawn."""
    if before.reserve.products != now.reserve.products:
        return False
    schedule = read_back(before, result).schedule
    return (
        _is_offered_as_before(before, now, schedule)
        and _has_the_same_pricing_run(before, now, result, schedule)
        and all(map(_energy_is_no_cheaper, before.sellers, now.sellers))
        and _commitment_is_no_cheaper(before.units, now.units)
        and bool((now.reserve.offer_mw <= before.reserve.offer_mw).all())
        and bool((now.reserve.offer_price >= before.reserve.offer_price)[now.reserve.wanted].all())
    )


def _is_offered_as_before(before: MarketDay, now: MarketDay, schedule: Schedule) -> bool:
    """Whether all that the schedule takes is still on offer, at the same cost."""
    return bool(
        np.allclose(bid_costs(now, schedule), bid_costs(before, schedule), rtol=0, atol=1e-6)
        and (schedule.energy_mw <= now.units.capacity_mw + TOLERANCE_MW).all()
        and (schedule.discharge_mw <= now.storage.capacity_mw + TOLERANCE_MW).all()
        and (schedule.reserve_mw <= now.reserve.offer_mw + TOLERANCE_MW).all()
    )


def _has_the_same_pricing_run(
    before: MarketDay, now: MarketDay, result: Result, real: Schedule
) -> bool:
    """Whether all that the pricing run takes is still on offer, at the same cost.

    It takes other MW than the real dispatch, and a fast-start unit's offer in it depends on all of
    that unit's blocks.
    """
    if (run := pricing_run_of(before, result, real)) is None:
        return True
    pricing_day = PRICE_RULES[result.summary.pricing].pricing_run_day
    return _is_offered_as_before(pricing_day(before, real.on), pricing_day(now, real.on), run)


def _energy_is_no_cheaper(old: Seller, new: Seller) -> bool:
    if (new.capacity_mw > old.capacity_mw).any() or (new.daily_mwh > old.daily_mwh).any():
        return False
    # Both costs are straight between block edges.
    edges_mw = np.concatenate([old.block_top_mw, new.block_top_mw], axis=2)
    for mw in np.moveaxis(np.minimum(edges_mw, new.capacity_mw[:, :, None]), 2, 0):
        if (new.energy_cost(mw) < old.energy_cost(mw) - 1e-9).any():
            return False
    return True


def _commitment_is_no_cheaper(old: Units, new: Units) -> bool:
    is_offered = new.capacity_mw > 0
    is_no_looser = (
        (new.min_output_mw >= old.min_output_mw)
        & (new.no_load_cost >= old.no_load_cost)
        & (new.price_taker == old.price_taker)
        & (new.is_own == old.is_own)
        & (new.may_idle <= old.may_idle)
    )
    if (new.overridden != old.overridden).any():  # other offers can make an outage free more
        return False
    return bool(is_no_looser[is_offered].all()) and all(
        new.startup_cost(unit, t, hours_off) >= old.startup_cost(unit, t, hours_off)
        for unit, t in np.argwhere(is_offered).tolist()
        for hours_off, _ in (*old.startup_tiers[unit][t], *new.startup_tiers[unit][t])
    )
