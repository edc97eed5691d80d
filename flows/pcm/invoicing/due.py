"""What the next invoices would hold: final days that none has covered, and corrections since."""

from dataclasses import dataclass
from datetime import date, timedelta

import polars as pl

from pcm.store.day_states import FINAL, NOT_FINAL, Span, released_states, spans
from pcm.store.inputs import clearable_dates, current_runs
from pcm.store.runs import closed_days, unreleased
from pcm.store.session import Session

INVOICED, UNRELEASED = "invoiced earlier", "final, but not released"

# A day's first lines are those of its latest release. Each later release adds its difference from
# the one before, where that is not zero.
_LINES = """
    WITH invoiced AS (SELECT trade_date, max(revision) AS up_to FROM invoice_lines GROUP BY 1),
    due AS (
        SELECT f.trade_date, f.run_id, r.revision, up_to IS NOT NULL AS is_correction,
            was.run_id AS corrects_run_id, was.revision AS corrects_revision
        FROM final_releases f JOIN runs r USING (run_id)
        LEFT JOIN invoiced i ON i.trade_date = f.trade_date
        LEFT JOIN runs was ON was.run_id = f.corrects_run_id AND up_to IS NOT NULL
        WHERE r.revision > up_to
            OR (up_to IS NULL AND corrected_by_run_id IS NULL AND f.trade_date <= ?)
    ),
    signed AS (
        SELECT *, run_id AS counted, 1 AS sign FROM due
        UNION ALL SELECT *, corrects_run_id, -1 FROM due WHERE is_correction
    )
    SELECT participant, d.trade_date, revision, charge, d.run_id, is_correction, corrects_revision,
        sum(sign * amount)::DECIMAL(24, 2) AS amount,
        (sum(sign * quantity::DECIMAL(24, 6)) FILTER (charge IN ('energy', 'load_energy')))
            ::DECIMAL(24, 3) AS energy_mwh
    FROM signed d JOIN settlements s ON s.run_id = counted
    GROUP BY ALL HAVING NOT is_correction OR sum(sign * s.amount) != 0 ORDER BY ALL"""


@dataclass(frozen=True)
class Due:
    lines: pl.DataFrame  # those of invoice_lines, with a participant in place of an invoice
    days: list[Span]  # the whole range. Those in the state FINAL are the ones that are due.
    awaited: list[date]  # the final days whose latest correction is not released

    @property
    def left_out(self) -> list[Span]:
        """The dates in the range that a later invoice may yet cover."""
        return [span for span in self.days if span.state not in (FINAL, INVOICED)]


def _first_date(session: Session, invoiced: set[date]) -> date | None:
    """Return where the range starts: after the days invoiced, or at a run that they passed over."""
    start = [max(invoiced) + timedelta(1)] if invoiced else clearable_dates(session)
    return min([*start, *current_runs(session).keys() - invoiced], default=None)


def due(session: Session, last: date) -> Due:
    """Return what is to be invoiced up to `last`.

    A correction to an invoiced day is due whatever its date, so that after each issue a
    participant's invoices sum to its released settlements on all the days invoiced.
    """
    invoiced = {day for (day,) in session.rows("SELECT DISTINCT trade_date FROM invoice_lines")}
    closed = closed_days(session)
    states = {
        day: FINAL if state == FINAL else UNRELEASED if day in closed else NOT_FINAL
        for day, state in released_states(session).items()
    }
    awaited = [
        day
        for day in unreleased(session)
        if states[day] == FINAL and (day <= last or day in invoiced)
    ]
    first = _first_date(session, invoiced)
    states |= dict.fromkeys(invoiced, INVOICED)
    days = spans(first, last, states) if first and first <= last else []
    return Due(session.frame(_LINES, last), days, awaited)
