"""Why a `candidate` price is what it is: the offers and the caps that hold it."""

import numpy as np

from pcm_core.price_rules.candidate.prices import is_candidate, shed_offer
from pcm_core.price_rules.explanation.makeup import Explanation, Source
from pcm_core.price_rules.explanation.own_limits import SAME_PRICE
from pcm_schemas.limits import TOLERANCE_MW


class CandidateExplanation(Explanation):
    lead = "Each LMP must cover the candidates at its bus. These fix it"

    def may_set_price(self) -> np.ndarray:
        return is_candidate(self.day, self.schedule)

    def why_above_lmp(self, unit: int, hour: int, held: str) -> str:
        exempt = "a price taker" if self.day.units.price_taker[unit, hour] else "pivotal"
        return f"{exempt} and at its minimum output"

    def offers_that_fix_lmps(self, hour: int) -> list[Source]:
        day, schedule, units = self.day, self.schedule, self.day.units
        offers = np.where(self.may_set_price(), units.last_block_price(schedule.energy_mw), np.nan)
        shed = np.where(schedule.shed_mw[:, hour] > TOLERANCE_MW, shed_offer(day), np.nan)
        return [
            *self.at_their_lmp(hour, "energy", units.ids, units.bus, offers[:, hour]),
            *self.at_their_lmp(hour, "load shed", day.network.buses, np.arange(len(shed)), shed),
        ]

    def limits_at_their_top_price(self) -> list[Source]:
        network, cap, what = self.day.network, self.day.price_cap, "a shadow price at the price cap"
        hour, element, *_ = network.parts(self.prices.limits)
        return [
            Source(hour[n], network.elements[element[n]], what, cap, relieves=(n,))
            for n in np.flatnonzero(np.abs(self.prices.shadow_price - cap) < SAME_PRICE).tolist()
        ]
