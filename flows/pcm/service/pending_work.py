"""Emitting `pcm.rerun.needed` for pending days that no submission's event has announced."""

import time
from datetime import UTC, date, datetime, timedelta

from pcm.events import emit_rerun_needed
from pcm.service.password import password_refusals
from pcm.store.database import Stamp, Store
from pcm.store.pending import Tracker

# How often the store is asked although it has not changed: when idle, and when days are pending.
_IDLE_SECONDS, _BUSY_SECONDS = 10, 1
# The schedule gets this long to clear a day before the day counts as missed.
_GRACE = timedelta(minutes=2)


class PendingWork:
    """Watches the store for days that are ready to clear.

    An edited folder, a void, a missed day or a retry gets one event, at once. The sweep emits
    another for every day that is still ready, whatever its cause, in case an event was lost.
    """

    def __init__(self, store: Store, sweep_seconds: float) -> None:
        """A `sweep_seconds` of 0 turns the sweep off."""
        self._store, self._sweep_seconds = store, sweep_seconds
        self._tracker, self._started = Tracker(store), datetime.now(UTC)
        self._stamp: Stamp | None = None
        self._accepted: int | None = None
        self._announced: set[date] = set()
        self._events_are_spent = False
        self._next_look, self._swept = 0.0, time.monotonic()
        # Since when days have been ready with nobody clearing, and since when despite our event.
        self.waiting_since: float | None = None
        self.unanswered_since: float | None = None

    def ask_again(self) -> None:
        """Have the next look emit an event for every ready day, since earlier ones may be spent."""
        self._events_are_spent, self._next_look = True, 0.0

    def look(self) -> None:
        """Emit an event if one is due. This is cheap to call often."""
        stamp, now = self._store.stamp, time.monotonic()
        if stamp == self._stamp and now < self._next_look:
            return
        has_changed, self._stamp, self._next_look = stamp != self._stamp, stamp, now + _IDLE_SECONDS
        ready = self._read_ready_days(has_changed)
        if ready:
            self._next_look = now + _BUSY_SECONDS
        if not ready or self._store.is_locked("clear"):
            # A day that is still ready after this clearing, as after a crash, needs a new event.
            self._announced, self._swept = set(), now
            self.waiting_since = self.unanswered_since = None
            return
        self.waiting_since = self.waiting_since or now
        if not self._announced.issuperset(ready):
            self._emit(ready, "change")
        elif self._sweep_seconds and now > self._swept + self._sweep_seconds:
            self._emit(ready, "sweep")

    def _read_ready_days(self, has_changed: bool) -> list[date]:
        """The days that are ready. It notes which of them have had their event."""
        with self._store.read() as session:
            ready = self._tracker.ready(session, max(self._started, datetime.now(UTC) - _GRACE))
            accepted = session.value("SELECT count(*) FROM submissions WHERE status <> 'refused'")
        # The runner emits an event when it starts, and a submission emits its own.
        if self._events_are_spent:
            self._announced, self._events_are_spent = set(), False
        elif self._accepted is None or accepted > self._accepted:
            self._announced = set(ready)
        elif has_changed:
            self._announced = set()
        self._announced.intersection_update(ready)
        self._accepted = accepted
        return ready

    def _emit(self, days: list[date], cause: str) -> None:
        with password_refusals():
            emit_rerun_needed(self._store, days, cause)
        self._announced, self._swept = set(days), time.monotonic()
        self.unanswered_since = self.unanswered_since or self._swept
