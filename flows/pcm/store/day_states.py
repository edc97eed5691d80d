"""What became of each date in a range, for the invoices and exports that must account for all."""

from collections.abc import Collection, Mapping
from datetime import date, timedelta
from itertools import groupby
from typing import NamedTuple

from pcm.store.session import Session

FINAL, NOT_FINAL, NOT_RELEASED, NO_RUN = "final", "not final", "not released", "no run"


class Span(NamedTuple):
    """Consecutive dates in one state, with both ends included."""

    first: date
    last: date
    state: str

    def __str__(self) -> str:
        return str(self.first) if self.first == self.last else f"{self.first} to {self.last}"


def shown_runs(session: Session) -> dict[date, int]:
    """Return the id of the run that the operator is shown for each date, in order of date.

    That is the date's current run. With none, it is the latest of a comparison or frontier,
    preferring pcm, and then `candidate` prices.
    """
    query = """SELECT trade_date,
            arg_max(run_id, (is_current, mechanism, pricing = 'candidate', run_id))
        FROM runs WHERE is_current OR revision IS NULL GROUP BY 1 ORDER BY 1"""
    return dict(session.rows(query))


def released_runs(session: Session) -> dict[date, int]:
    """Return the id of the run that participants are shown for each date, in order of date."""
    return dict(session.rows("SELECT trade_date, run_id FROM released_runs ORDER BY 1"))


def released_states(session: Session) -> dict[date, str]:
    """Return the state of each date that has a current run, as participants see it.

    A day that was closed by force is not final to them while an earlier run's release stands.
    """
    query = """SELECT trade_date, CASE
            WHEN trade_date IN (SELECT trade_date FROM final_releases) THEN ?
            WHEN trade_date IN (SELECT trade_date FROM released_runs) THEN ? ELSE ? END
        FROM current_runs"""
    return dict(session.rows(query, FINAL, NOT_FINAL, NOT_RELEASED))


def spans(first: date, last: date, states: Mapping[date, str]) -> list[Span]:
    """Return the range cut into spans of one state. A date that is not in `states` has no run."""
    known = [day for day in states if first <= day <= last]
    # Only these can start a span, so a range of centuries costs nothing.
    starts = sorted({first, *known, *(day + timedelta(1) for day in known if day < last)})
    heads = [(next(days), state) for state, days in groupby(starts, states.get)]
    ends = [*(day - timedelta(1) for day, _ in heads[1:]), last]
    return [Span(day, end, state or NO_RUN) for (day, state), end in zip(heads, ends)]


def named(found: Collection[Span]) -> str:
    """Return spans as text, as in "2026-07-14 to 2026-07-20 (final), 2026-07-21 (no run)"."""
    return ", ".join(f"{span} ({span.state})" for span in found)
