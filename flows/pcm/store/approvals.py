"""The operator's approvals. Each holds for one publication: one spell of a run as current."""

from dataclasses import dataclass
from datetime import UTC, date, datetime

from pcm.store.inputs import market_settings
from pcm.store.session import Session


@dataclass(frozen=True)
class Unapproved:
    """A current run that is not released, and that the operator has yet to approve."""

    trade_date: date
    run_id: int
    revision: int
    publication_id: int
    published_us: int  # unlike the ids, it is not given out again after a restore
    released_run_id: int | None
    released_revision: int | None
    correction_reason: str | None

    @property
    def is_correction(self) -> bool:
        return self.correction_reason is not None


def unapproved(session: Session) -> dict[date, Unapproved]:
    """The runs that need approval, by date in order. There are none without the setting."""
    if not market_settings(session).approval:
        return {}
    rows = session.rows(
        """SELECT trade_date, c.run_id, c.revision, publication_id, epoch_us(published_at),
            r.run_id, r.revision, reason
        FROM current_runs c
        JOIN (
            SELECT trade_date, publication_id, published_at FROM publications
            QUALIFY publication_id = max(publication_id) OVER (PARTITION BY trade_date)
        ) USING (trade_date)
        LEFT JOIN released_runs r USING (trade_date)
        LEFT JOIN (SELECT run_id AS corrects, reason FROM corrections) ON corrects = c.run_id
        WHERE c.run_id IS DISTINCT FROM r.run_id
            AND publication_id NOT IN (SELECT publication_id FROM approvals)
        ORDER BY 1"""
    )
    return {row[0]: Unapproved(*row) for row in rows}


def record_approval(session: Session, run: Unapproved, by: str) -> None:
    session.insert(
        "approvals",
        publication_id=run.publication_id,
        trade_date=run.trade_date,
        run_id=run.run_id,
        approved_at=datetime.now(UTC),
        approved_by=by,
    )
