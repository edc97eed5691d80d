"""The runs that wait for approval, and how each differs from the run that is released."""

from datetime import date
from pathlib import Path
from typing import Any

from pcm.analysis.differences import MOVED_PRICE
from pcm.releases import obstacles
from pcm.store.approvals import Unapproved, unapproved
from pcm.store.database import Store
from pcm.store.session import Session

_MOST_PARTICIPANTS = 5


def _moves(
    session: Session, run: Unapproved, table: str, keys: str, value: str, least: float
) -> list[dict[str, Any]]:
    """Each figure of a table that differs from the released run's, the largest change first."""
    return session.frame(
        f"""SELECT *, round(coalesce(after, 0) - coalesce(before, 0), 6) AS change FROM (
            SELECT {keys}, sum({value}) FILTER (run_id = $1) AS before,
                sum({value}) FILTER (run_id = $2) AS after
            FROM {table} WHERE run_id IN ($1, $2) GROUP BY ALL
        ) WHERE abs(change) >= $3 ORDER BY abs(change) DESC, {keys}""",
        run.released_run_id,
        run.run_id,
        least,
    ).to_dicts()


def _changes(session: Session, run: Unapproved) -> dict[str, Any]:
    lmps = _moves(session, run, "prices", "hour, bus", "lmp", MOVED_PRICE)
    keys = "hour, product, zone"
    reserve = _moves(session, run, "reserve_requirements", keys, "shadow_price", MOVED_PRICE)
    money = _moves(session, run, "settlements", "participant", "amount", 0.005)
    return {
        "lmps_moved": len(lmps),
        "largest_lmp_move": next(iter(lmps), None),
        "reserve_prices_moved": len(reserve),
        "largest_reserve_price_move": next(iter(reserve), None),
        "participants_moved": len(money),
        "largest_amount_moves": money[:_MOST_PARTICIPANTS],
    }


def approval_queue(
    session: Session, folder: Path, store: Store, days: list[date]
) -> list[dict[str, Any]]:
    """Each run of these days that needs approval, as plain data. It is for the operator alone.

    `held_because` is None if it waits for nothing else, and `changes` if no run is released.
    """
    if not (runs := [run for day, run in unapproved(session).items() if day in days]):
        return []
    held = obstacles(session, folder, store, [run.trade_date for run in runs])
    payments = dict(session.rows("SELECT run_id, payment FROM runs"))
    return [
        {
            "date": run.trade_date,
            "run_id": run.run_id,
            "revision": run.revision,
            "correction_reason": run.correction_reason,
            "held_because": held.get(run.trade_date),
            "payment": payments[run.run_id],
            "released_revision": run.released_revision,
            "released_payment": payments.get(run.released_run_id),
            "changes": _changes(session, run) if run.released_run_id else None,
        }
        for run in runs
    ]
