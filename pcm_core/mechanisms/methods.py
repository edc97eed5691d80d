"""pcm's three methods. Each improves a search, and the surrogate method also returns its trace."""

from collections.abc import Callable

from pcm_core.mechanisms import exact
from pcm_core.mechanisms.payment import Search
from pcm_core.mechanisms.search import improve_prices, run_search
from pcm_core.mechanisms.surrogate import Trace, run_surrogate


def run_exact(search: Search) -> None:
    """What cannot be solved exactly is searched, and the run's note says why."""
    if search.rule.fixes_dispatch:
        if not exact.try_every_commitment(search, search.effort.exact_binaries):
            search.notes.append(
                "Too many commitments to try them all under this price rule, "
                "so the search ran instead."
            )
            run_search(search)
    elif obstacle := exact.solve_exactly(search):
        search.notes.append(
            f"{obstacle}, so the exact model does not apply and the search ran instead."
        )
        run_search(search)
    elif causes := exact.inexact_because(search.day):
        search.notes.append(
            f"With {' and '.join(causes)} the model is not exact: it only bounds the payment."
        )
        improve_prices(search)


METHODS: dict[str, Callable[[Search], Trace | None]] = {
    "search": run_search,
    "exact": run_exact,
    "surrogate": run_surrogate,
}
