"""The two price rules. Nothing else in the model asks which is in force."""

from pcm_core.mechanisms import search
from pcm_core.mechanisms.bounds import lost_at_any_price, lost_at_floors
from pcm_core.mechanisms.exact import inexact_because, solve_exactly, try_every_commitment
from pcm_core.mechanisms.incumbent import Incumbent, PriceRule
from pcm_core.pricing import candidate, dual


def _exact_model(incumbent: Incumbent) -> str | None:
    if obstacle := solve_exactly(incumbent):
        search.search_prices(incumbent)
        return f"{obstacle}, so the exact model does not apply and the search ran instead."
    if not (causes := inexact_because(incumbent.day)):
        return None
    if not incumbent.done():
        search.improve_prices(incumbent)
    return f"With {' and '.join(causes)} the model is not exact: it only bounds the payment."


def _enumerate(incumbent: Incumbent) -> str | None:
    if try_every_commitment(incumbent, most_binaries=16):
        return None
    search.search_commitments(incumbent)
    return "Too many commitments to try them all under dual pricing, so the search ran instead."


RULES = {
    "candidate": PriceRule(
        prices=lambda model, schedule: candidate.candidate_prices(model.day, schedule),
        price=candidate.price_and_redispatch,
        price_again=candidate.redispatch_again,
        lawful=candidate.holding_storage_and_buyers,
        search=search.search_prices,
        revise=search.revise_prices,
        exact=_exact_model,
        most_lost=lost_at_floors,
    ),
    "dual": PriceRule(
        prices=dual.dual_prices,
        price=dual.dispatch_and_price,
        price_again=dual.dispatch_again,
        lawful=lambda model, program, baseline: program,
        search=search.search_commitments,
        revise=search.revise_commitments,
        exact=_enumerate,
        most_lost=lost_at_any_price,
    ),
}
