"""What each `--method` runs. The price rule says which of the two searches is its own."""

from collections.abc import Callable
from typing import Protocol

from pcm_core.commitment.incumbent import Start
from pcm_core.price_rules.base import PriceRule
from pcm_core.search import by_commitment, by_price
from pcm_core.search.state import Search
from pcm_core.search.surrogate import Trace, run_surrogate


class RuleSearch(Protocol):
    """What the folder of a search offers. Each function improves a `Search` in place."""

    def run(self, search: Search) -> None:
        """Search until no step gains, the gap is proven, or time is up."""

    def run_exact(self, search: Search) -> None:
        """Solve to a proof. Where that cannot be done, search instead, and note why."""

    def resume(self, search: Search, start: Start) -> None:
        """Keep an earlier run's commitment, if it is still feasible."""

    def one_step_gains(self, search: Search) -> bool:
        """Take one quick step, and return whether it gained more than the gap."""


_SEARCHES: dict[str, RuleSearch] = {"by_commitment": by_commitment, "by_price": by_price}


def search_for(rule: PriceRule) -> RuleSearch:
    """Return the search that minimises the payment under this rule."""
    return _SEARCHES[rule.search]


# Only the surrogate method returns anything: the trace of its iterations.
METHODS: dict[str, Callable[[Search], Trace | None]] = {
    "search": lambda search: search_for(search.rule).run(search),
    "exact": lambda search: search_for(search.rule).run_exact(search),
    "surrogate": run_surrogate,
}
