"""How other commands tell that a service is running, or should be."""

from contextlib import ExitStack, suppress
from pathlib import Path

from pcm.drafts import recoveries
from pcm.store.database import Store
from pcm_schemas.errors import PcmError


def _mark_of(store: Store) -> Path:
    return store.state / "serving"


def should_be_served(store: Store) -> bool:
    """A service was started, and was not asked to stop."""
    return _mark_of(store).exists()


class Presence:
    """A lock that goes if the service dies, and a mark that stays."""

    def __init__(self, store: Store) -> None:
        self._store, self._held, self._mark = store, ExitStack(), _mark_of(store)
        self._held.enter_context(store.lock("serve"))

    def mark(self) -> None:
        self._mark.touch()

    def keep(self) -> None:
        """Either may be deleted, alone or with the state folder."""
        with suppress(OSError, PcmError):
            if not self._store.is_locked("serve"):
                self._held.enter_context(self._store.lock("serve"))
                recoveries.warning("Files in %s were lost, and are made again.", self._store.state)
            if not self._mark.exists():
                self.mark()

    def leave(self) -> None:
        self._mark.unlink(missing_ok=True)

    def close(self) -> None:
        self._held.close()
