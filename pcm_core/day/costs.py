"""What a schedule costs and is paid, before rounding to cents.

Arrays are by resource and hour, where the resources are those of `MarketDay.sellers` in order.
"""

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.day.balance import shortage_by_kind_mw
from pcm_core.schedule import Outcome, Prices, Schedule
from pcm_schemas.settings import SHORTAGES


def bid_costs(day: MarketDay, schedule: Schedule) -> np.ndarray:
    """Return the as-bid cost of energy, reserve, start-ups and no-load."""
    reserve = (day.reserve.offer_price * schedule.reserve_mw).sum(axis=0)
    return np.vstack([kind.bid_costs(schedule) for kind in day.sellers]) + reserve


def revenues(day: MarketDay, schedule: Schedule, prices: Prices) -> np.ndarray:
    """Return the revenue from energy and reserve."""
    reserve = day.reserve.price_of_awards(prices.requirement_price) * schedule.reserve_mw
    return prices.lmp[day.resource_bus] * schedule.sold_mw + reserve.sum(axis=0)


def paid_below_zero(lmp: np.ndarray, energy_mw: np.ndarray) -> np.ndarray:
    """Return, by hour, what generating units pay for their energy at negative LMPs."""
    return np.asarray(((-lmp).clip(0) * energy_mw).sum(axis=0))


def netted_costs(day: MarketDay, schedule: Schedule) -> np.ndarray:
    """Return the bid cost of the hours that are made whole by the day, less units' own starts."""
    own_starts = np.vstack([kind.own_start_costs(schedule) for kind in day.sellers])
    return np.asarray((bid_costs(day, schedule) - own_starts) * day.made_whole_daily)


def carried_costs(day: MarketDay, schedule: Schedule, prices: Prices) -> np.ndarray:
    """Return, by resource, the cost that make-whole takes over from other days."""
    return np.concatenate(
        [kind.carried_costs(schedule, prices.lmp[kind.bus], day.uplift) for kind in day.sellers]
    )


def payment(day: MarketDay, schedule: Schedule, prices: Prices) -> float:
    """Return all revenue and uplift: equation (20), with no-load and make-whole."""
    units, revenue = day.units, revenues(day, schedule, prices)
    loss = netted_costs(day, schedule) - revenue * day.made_whole_daily
    by_day = (loss.sum(axis=1) + carried_costs(day, schedule, prices)).clip(0).sum()
    energy_loss = units.energy_cost(schedule.energy_mw) - prices.lmp[units.bus] * schedule.energy_mw
    by_hour = np.maximum(energy_loss, 0)[day.made_whole_hourly].sum()
    as_bid = day.uplift.share_paid_as_bid * units.commitment_costs(schedule.on).sum()
    return float(revenue.sum() + by_day + (as_bid + by_hour))


def _costs(day: MarketDay, schedule: Schedule) -> tuple[float, float, float]:
    """Return the bid cost, the unserved value and the shortage cost."""
    bid, unserved = bid_costs(day, schedule).sum(), day.buyers.unserved_values(schedule).sum()
    prices = [day.shortage_price.get(kind, 0) for kind in SHORTAGES]
    return (
        float(bid),
        float(unserved),
        float(shortage_by_kind_mw(day, schedule).sum(axis=1) @ prices),
    )


def total_cost(day: MarketDay, schedule: Schedule) -> float:
    """Return bid cost + unserved value + shortage cost."""
    return sum(_costs(day, schedule))


def priced(day: MarketDay, schedule: Schedule, prices: Prices) -> Outcome:
    """Return the outcome of a schedule at these prices, with its payment and costs."""
    paid = payment(day, schedule, prices)
    return Outcome(
        schedule, prices, paid, *_costs(day, schedule), shortage_by_kind_mw(day, schedule)
    )


def paid_at_negative_prices(day: MarketDay, outcome: Outcome) -> float:
    """Return the day's sum of `paid_below_zero`."""
    lmp = outcome.prices.lmp[day.units.bus]
    return float(paid_below_zero(lmp, outcome.schedule.energy_mw).sum())
