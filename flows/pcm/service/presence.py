"""How other commands tell that a service is running, or should be."""

from contextlib import ExitStack, suppress
from pathlib import Path

from pcm.drafts import recoveries, write_whole
from pcm.events import Api, api_file
from pcm.store.database import Store
from pcm_schemas.errors import PcmError


def _mark_of(store: Store) -> Path:
    return store.state / "serving"


def should_be_served(store: Store) -> bool:
    """Whether a service was started, and was not asked to stop."""
    return _mark_of(store).exists()


class Presence:
    """A service's files in the state folder.

    Its lock goes if it dies, while its mark stays. A third file says where to send events.
    """

    def __init__(self, store: Store) -> None:
        self._store, self._held, self._mark = store, ExitStack(), _mark_of(store)
        self._api: Api | None = None
        # A killed service leaves its address, which would be believed once the lock is held.
        api_file(store).unlink(missing_ok=True)
        self._held.enter_context(store.lock("serve"))

    def mark(self, api: Api | None = None) -> None:
        """Record that the service has started, and that `api` takes its events."""
        self._api = api
        self._mark.touch()
        self.keep()

    def keep(self) -> None:
        """Make again any of the files that was lost, alone or with the state folder."""
        with suppress(OSError, PcmError):
            if not self._store.is_locked("serve"):
                self._held.enter_context(self._store.lock("serve"))
                recoveries.warning("Files in %s were lost, and are made again.", self._store.state)
            if not self._mark.exists():
                self._mark.touch()
            if self._api:
                path, content = api_file(self._store), self._api.to_json().encode()
                if not path.exists() or path.read_bytes() != content:
                    write_whole(path, content, self._store.operators.keep)

    def leave(self) -> None:
        """Record that the service was asked to stop."""
        self._mark.unlink(missing_ok=True)

    def close(self) -> None:
        with suppress(OSError):
            api_file(self._store).unlink()
        self._held.close()
