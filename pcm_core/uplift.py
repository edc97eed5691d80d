"""The uplift rules: what a generating unit is paid beside the prices of energy and reserve.

Under every rule, a unit's uplift is the sum of three parts:

    share_paid_as_bid x its start-up and no-load costs
    + the sum over its `hourly_hours` of max(energy cost - energy revenue, 0)
    + max(the sum over its `netted_hours` of (bid cost - revenue), 0)

A rule nets either no hours, or all that are not the unit's own: the MILPs' rows and the bounds are
written for just those. Callers take the three parts from this interface, and none asks which rule
it has. Masks are by unit and hour.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, final

import numpy as np

from pcm_schemas.settings import Uplift


@dataclass(frozen=True)
class UpliftRule(ABC):
    """A rule for uplift. The module's docstring gives the three parts that it defines."""

    make_whole: bool = True  # the setting

    name: ClassVar[Uplift]
    share_paid_as_bid: ClassVar[float]
    nets_the_day: ClassVar[bool]

    @abstractmethod
    def hourly_hours(self, price_taker: np.ndarray) -> np.ndarray:
        """Mark the hours in which a loss on energy is made whole, each by itself."""

    @final
    def netted_hours(self, is_own: np.ndarray) -> np.ndarray:
        """Mark the hours whose profits and losses are netted before a loss is made whole."""
        return ~is_own & self.nets_the_day & self.make_whole

    @final
    def left_out(self, is_own: np.ndarray) -> np.ndarray:
        """Mark the own hours, or own starts, whose costs count toward no part of uplift."""
        return is_own & self.nets_the_day

    @abstractmethod
    def owed(
        self, loss: np.ndarray, energy_loss: np.ndarray, no_load: np.ndarray, covered: np.ndarray
    ) -> np.ndarray:
        """Return what each hour on adds to uplift, before start-ups and before the day's max(, 0).

        `loss` is `energy_loss` + `no_load`, and `covered` marks the hourly and netted hours.
        """

    def for_one_hour(self) -> "UpliftRule":
        """Return a rule that pays no more than this one must, when one hour is seen alone."""
        return self


class HourlyUplift(UpliftRule):
    """The paper's rule: start-ups and no-load as bid, and each hour's loss on energy.

    A unit that loses $300 on energy in one hour and gains $500 in the next is owed $300.
    """

    name, share_paid_as_bid, nets_the_day = "hourly", 1.0, False

    def hourly_hours(self, price_taker: np.ndarray) -> np.ndarray:
        return ~price_taker & self.make_whole

    def owed(
        self, loss: np.ndarray, energy_loss: np.ndarray, no_load: np.ndarray, covered: np.ndarray
    ) -> np.ndarray:
        return np.asarray(no_load + energy_loss.clip(min=0) * covered)


class DailyUplift(UpliftRule):
    """US practice: bid cost less revenue, over all the hours that are not the unit's own.

    A unit that loses $300 in one hour and gains $500 in the next is owed nothing.
    """

    name, share_paid_as_bid, nets_the_day = "daily", 0.0, True

    def hourly_hours(self, price_taker: np.ndarray) -> np.ndarray:
        return np.zeros_like(price_taker)

    def owed(
        self, loss: np.ndarray, energy_loss: np.ndarray, no_load: np.ndarray, covered: np.ndarray
    ) -> np.ndarray:
        return np.asarray(loss * covered)

    def for_one_hour(self) -> UpliftRule:
        return replace(self, make_whole=False)  # other hours may cover the loss


UPLIFT_RULES: dict[Uplift, type[UpliftRule]] = {"hourly": HourlyUplift, "daily": DailyUplift}
