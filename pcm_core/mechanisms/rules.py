"""The two price rules. Nothing else in the model asks which is in force."""

from pcm_core.mechanisms.bounds import lost_at_any_price, lost_at_floors
from pcm_core.mechanisms.exact import solve_exactly, try_every_commitment
from pcm_core.mechanisms.incumbent import Incumbent, PriceRule
from pcm_core.mechanisms.search import search_commitments, search_prices
from pcm_core.pricing.candidate import price_and_redispatch
from pcm_core.pricing.dual import dispatch_and_price


def _enumerate(incumbent: Incumbent) -> str | None:
    if try_every_commitment(incumbent, most_binaries=16):
        return None
    search_commitments(incumbent)
    return "Too many commitments to try them all under dual pricing, so the search ran instead."


RULES = {
    "candidate": PriceRule(price_and_redispatch, search_prices, solve_exactly, lost_at_floors),
    "dual": PriceRule(dispatch_and_price, search_commitments, _enumerate, lost_at_any_price),
}
