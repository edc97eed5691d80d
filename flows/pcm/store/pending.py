"""Which days need clearing. The store is the truth: schedules and events only ask it."""

import json
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from hashlib import sha256
from typing import Any

from pcm.drafts import recoveries, write_whole
from pcm.store.begun import LastRun, has_begun, last_runs
from pcm.store.database import Store
from pcm.store.inputs import assemble, market_settings, source_keys
from pcm.store.runs import closed_days
from pcm.store.session import Session
from pcm_schemas.errors import BadInput
from pcm_schemas.settings import Settings

_FIRST_RETRY, _LAST_RETRY = timedelta(seconds=5), timedelta(minutes=30)


def due_at(day: date, settings: Settings) -> datetime:
    """The time at which the daily run clears a day."""
    return settings.on_the_day_before(day, settings.daily_run)


@dataclass(frozen=True)
class DayState:
    day: date
    state: str  # waiting, pending, failed, cleared, withdrawn or final
    ready: bool = False  # to be cleared now


class Tracker:
    """Works out each day's state, hashing a day's inputs again only if their sources changed."""

    def __init__(self, store: Store) -> None:
        # Kept between processes, or each rerun would first assemble a year of open days.
        self._store, self._cache = store, store.state / "input-hashes"

    def _input_hash(
        self, session: Session, day: date, key: str, keeps: LastRun | None, known: dict[str, Any]
    ) -> str:
        key += repr(keeps)
        if known.get(str(day), [None])[0] != key:
            try:
                known[str(day)] = [key, assemble(session, day, keeps=keeps).input_hash]
            except BadInput as bad:
                known[str(day)] = [key, bad.fingerprint]
        return str(known[str(day)][1])

    def _read_cache(self) -> dict[str, Any]:
        """The cached hashes, if their checksum is right. A wrong hash would rerun for ever."""
        with suppress(OSError):
            checksum, _, body = self._cache.read_bytes().partition(b"\n")
            if checksum == sha256(body).hexdigest().encode():
                return dict(json.loads(body))
            self._cache.unlink()
            recoveries.warning("%s was damaged, and is being made again.", self._cache)
        return {}

    @contextmanager
    def _known_hashes(self) -> Iterator[dict[str, Any]]:
        known = self._read_cache()
        before = dict(known)
        yield known
        if known != before:
            body = json.dumps(known)
            with suppress(OSError):
                checked = f"{sha256(body.encode()).hexdigest()}\n{body}"
                write_whole(self._cache, checked, self._store.operators.keep)

    def states(
        self, session: Session, due_by: datetime, only: Collection[date] | None = None
    ) -> list[DayState]:
        """The state of each day, or of those in `only`. A first clearing is due by `due_by`."""
        settings, closed, keys = (
            market_settings(session),
            closed_days(session),
            source_keys(session),
        )
        current = dict(session.rows("SELECT trade_date, input_hash FROM current_runs"))
        once_cleared = last_runs(session)
        failed = {
            input_hash: rest
            for input_hash, *rest in session.rows(
                """SELECT input_hash, arg_max(is_passing, failure_id), count(*), max(failed_at)
                FROM failures f WHERE NOT is_comparison AND input_hash IS NOT NULL AND NOT EXISTS (
                    FROM publications p JOIN runs r USING (run_id)
                    WHERE r.input_hash = f.input_hash AND p.published_at > f.failed_at)
                GROUP BY input_hash"""
            )
        }

        def state(day: date, known: dict[str, Any]) -> DayState:
            if day in closed:
                return DayState(day, "final")
            if day not in keys:  # it has lost its load or its bids
                return DayState(day, "withdrawn")
            wanted = day in once_cleared or due_at(day, settings) <= due_by
            if not wanted and not failed:
                return DayState(day, "waiting")
            keeps = once_cleared.get(day) if has_begun(day, settings) else None
            input_hash = self._input_hash(session, day, keys[day], keeps, known)
            if current.get(day) == input_hash:
                return DayState(day, "cleared")
            if input_hash not in failed:
                return DayState(day, "pending" if wanted else "waiting", wanted)
            passing, tries, last = failed[input_hash]
            pause = min(_FIRST_RETRY * 2 ** min(tries - 1, 20), _LAST_RETRY)
            return DayState(day, "failed", wanted and passing and datetime.now(UTC) > last + pause)

        with self._known_hashes() as known:
            days = {*keys, *once_cleared}
            return [state(day, known) for day in sorted(days if only is None else days & {*only})]

    def ready(
        self, session: Session, due_by: datetime, only: Collection[date] | None = None
    ) -> list[date]:
        """The days to clear now, oldest first."""
        return [state.day for state in self.states(session, due_by, only) if state.ready]
