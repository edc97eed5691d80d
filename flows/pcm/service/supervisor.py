"""`pcm serve`: keeps Prefect running, takes the inbox, watches the folder and releases days."""

import os
import signal
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from threading import Event, Thread

from pcm.access import is_open_to_all
from pcm.events import Api, emit_by_client
from pcm.intake.inbox import claim_inbox, take_inbox
from pcm.intake.ingest import ingest, ingest_if_changed, signature_in
from pcm.intake.readers.cells import Notify, ignore
from pcm.intake.readers.files import MarketFiles, folder_signature
from pcm.options import options_for
from pcm.releases import catch_up
from pcm.report.wording import headline
from pcm.request import Request
from pcm.service import history
from pcm.service.password import password_refusals
from pcm.service.pending_work import PendingWork
from pcm.service.presence import Presence
from pcm.service.processes import Child, Server, api_answers, prefect_api
from pcm.store.database import Stamp
from pcm.store.inputs import market_settings
from pcm.store.runs import run_row
from pcm.store.session import Session
from pcm_schemas.errors import BadInput, Fault, PcmError

_TICK_SECONDS, _RELEASE_SECONDS, _RESTART_SECONDS, _CLAIM_STOP_SECONDS = 0.5, 5, 5, 10
# A file that is being saved must not be read half-way, so the folder must lie still this long.
_SAVING_SECONDS = 2
# If a day has waited this long for its rerun, Prefect's files are checked for damage.
_STALLED_SECONDS = 15
# If an event has started nothing after this long, the trigger may be gone, or a dead run may hold
# the deployment's slot. A new runner mends both.
_UNANSWERED_SECONDS = 60


@contextmanager
def claiming(request: Request) -> Iterator[None]:
    """Claim inbox files in a background thread while the block runs.

    Otherwise a sender could still take a file back while a slow one is being judged.
    """
    ended = Event()

    def claim() -> None:
        while not ended.wait(_TICK_SECONDS):
            with suppress(Exception):  # the supervisor meets the same fault, and tells it
                claim_inbox(request.folder, request.store, ignore)

    (thread := Thread(target=claim, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join(_CLAIM_STOP_SECONDS)


def _offers_open_to_all(folder: Path) -> list[str]:
    """The names of the folder's own files of offers that every account can read."""
    files = MarketFiles(folder)
    paths = [*files.of("bids"), *files.of("demand_bids"), *filter(None, [files.workbook])]
    return [files.name(p) for p in paths if all(map(is_open_to_all, [p, *p.parents]))]


def serve(request: Request, host: str, port: int, sweep_seconds: float, notify: Notify) -> None:
    """Run the service until Ctrl-C or SIGTERM. A `sweep_seconds` of 0 turns the sweep off."""
    store = request.store
    request = request.model_copy(update={"folder": request.folder.resolve(), "db": store.path})
    ingest(request.folder, store, notify)
    with store.read() as session:
        options_for(market_settings(session), request.flags)
    if store.is_locked("serve"):
        raise BadInput(Fault(str(store.path), "is already being served by another pcm serve."))
    with suppress(OSError):  # a read-only folder can still be served through pcm submit
        (inbox := request.folder / "inbox").mkdir()
        inbox.chmod(inbox.stat().st_mode | 0o011)  # participants pass through, whatever the umask
    for file in _offers_open_to_all(request.folder)[:1]:
        notify(f"Warning: every account can read the offers in {file}. Close it with chmod.")
    stopping = Event()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        closing(Presence(store)) as presence,
        claiming(request),
        prefect_api(store, "prefect-serve", notify, host, port, ui=True) as server,
    ):
        if not server and not api_answers():
            notify(
                "No Prefect server answers at PREFECT_API_URL. Nothing is cleared until it does."
            )
        for name in (signal.SIGINT, signal.SIGTERM):
            signal.signal(name, lambda *_: stopping.set())
        supervisor = Supervisor(request, server, notify, sweep_seconds)
        try:
            url = os.environ["PREFECT_API_URL"]
            # Another server's password may open other markets too, so it is never written down.
            presence.mark(Api.from_environment() if server else Api(url))
            address = url.removesuffix("/api")
            notify(f"Serving {request.folder}. Prefect is at {address}. Stop with Ctrl-C.")
            if server:
                notify(f"Prefect's user:password is in {server.password_source}.")
            while not stopping.wait(_TICK_SECONDS):
                presence.keep()
                supervisor.tick()
            presence.leave()
        finally:
            supervisor.runner.stop()
    notify("Stopped.")


class Supervisor:
    """The duties of a running service. It creates no flow run: Prefect's trigger does that."""

    def __init__(
        self, request: Request, server: Server | None, notify: Notify, sweep_seconds: float
    ) -> None:
        self.request, self.store, self.server, self.notify = request, request.store, server, notify
        self._pending = PendingWork(self.store, sweep_seconds)
        self._signature: str | None = None  # of the folder as it was last read
        self._signature_seen: str | None = None  # at the last tick
        self._folder_is_sound = True
        self._stamp_with_folder: Stamp | None = None
        self._complaint: dict[str, str] = {}
        self._told: list[str] = []
        self._released = self._restarted = 0.0
        self._logged_stamp: Stamp | None = None
        self._logged_until_us = time.time_ns() // 1000
        self._schedule, self._identity = self._wanted_schedule(), self.store.identity
        self.runner = self._start_runner()

    def _wanted_schedule(self) -> tuple[str, str]:
        with self.store.read() as session:
            settings = market_settings(session)
        return settings.timezone, settings.daily_run

    def _start_runner(self) -> Child:
        arguments = "pcm.service.runner", self.request.model_dump_json(), *self._schedule
        return Child(self.store.state / "runner.log", *arguments)

    def tick(self) -> None:
        """Do each duty once. A fault is logged once, and its duty is tried at the next tick."""
        for duty in (
            self._keep_children,
            self._read_folder,
            self._take_inbox,
            self._release,
            self._log_news,
            self._watch_pending_work,
            self._mend_stalls,
            self._follow_identity,
        ):
            try:
                duty()
                self._complaint.pop(duty.__name__, None)
            except Exception as error:
                text = str(error) if isinstance(error, PcmError) else f"Will try again: {error!r}"
                kind = text if isinstance(error, PcmError) else type(error).__name__
                if self._complaint.get(duty.__name__) != kind:
                    self._complaint[duty.__name__] = kind
                    with suppress(OSError):  # its log may be on the full disk too
                        self.notify(text)

    def _keep_children(self) -> None:
        children = [child for child in (self.server, self.runner) if child]
        for child in children:
            child.trim_log()
        ended = next((child for child in children if not child.running), None)
        if not ended or time.monotonic() < self._restarted + _RESTART_SECONDS:
            return
        self.notify(f"A Prefect process ended, and is being restarted. See {ended.log}.")
        self._restarted = time.monotonic()
        if isinstance(ended, Server):
            ended.stop()
            ended.start()
        # Also after the server, which may have lost its deployments with its history.
        self._restart_runner()

    def _restart_runner(self) -> None:
        self.runner.stop()
        self._pending.unanswered_since = None
        self.runner = self._start_runner()

    def _follow_identity(self) -> None:
        """The trigger matches the store's identity, which is made anew if its file is lost."""
        if (identity := self.store.identity) != self._identity:
            self._identity = identity
            self._restart_runner()

    def _store_has_the_folder(self) -> bool:
        """Whether the store holds the folder as last read. A store that was put back may not."""
        if not (stamp := self.store.stamp):
            return False
        if stamp != self._stamp_with_folder and signature_in(self.store) == self._signature:
            self._stamp_with_folder = stamp
        return stamp == self._stamp_with_folder

    def _read_folder(self) -> None:
        signature = folder_signature(self.request.folder)
        if self._signature_seen not in (None, signature):
            self._pending.ask_again()  # a run fails on a folder that is faulty, however briefly
        self._signature_seen, is_unchanged = signature, signature == self._signature
        if is_unchanged and (not self._folder_is_sound or self._store_has_the_folder()):
            return
        if self._signature is not None:
            time.sleep(_SAVING_SECONDS)
            if folder_signature(self.request.folder) != signature:
                return
        try:
            ingest_if_changed(self.request.folder, self.store)
        except BadInput:
            self._signature, self._folder_is_sound = signature, False
            self.notify("The folder has faults. Nothing is taken or cleared until they are mended.")
            raise
        self._signature, self._folder_is_sound = signature, True
        if is_unchanged:
            self.notify(f"{self.store.path} was deleted or replaced, so the folder was read again.")
        if (schedule := self._wanted_schedule()) != self._schedule:
            self._schedule = schedule
            self._restart_runner()

    def _take_inbox(self) -> None:
        can_judge = self._folder_is_sound and self._store_has_the_folder()
        told, self._told = self._told, []
        (take_inbox if can_judge else claim_inbox)(
            self.request.folder, self.store, self._told.append
        )
        for text in self._told:
            if text not in told:  # a file that is stuck is tried at every tick
                self.notify(text)

    def _release(self) -> None:
        """Release days on a timer, since a gate closes with no change to the store."""
        if self.store.stamp and time.monotonic() > self._released + _RELEASE_SECONDS:
            self._released = time.monotonic()
            with password_refusals():
                catch_up(self.request.folder, self.store, emit_by_client)

    def _watch_pending_work(self) -> None:
        if self._folder_is_sound:
            self._pending.look()

    def _mend_stalls(self) -> None:
        """Stop the child that may be why pending days are not cleared. It is then restarted."""
        pending, now = self._pending, time.monotonic()
        if not self._folder_is_sound:
            return
        if pending.waiting_since and now > pending.waiting_since + _STALLED_SECONDS:
            pending.waiting_since = None
            self._stop_what_has_lost_its_files()
        if pending.unanswered_since and now > pending.unanswered_since + _UNANSWERED_SECONDS:
            self.runner.stop()

    def _stop_what_has_lost_its_files(self) -> None:
        """Stop a child whose database or folder is gone, since it would fail every flow run."""
        if self.server and history.is_damaged(self.server.home):
            self.server.stop()
        for child in (self.server, self.runner):
            if child and not child.log.exists():
                child.stop()

    def _log_news(self) -> None:
        """Log each publication, approval, release and failure that the store has gained."""
        if (stamp := self.store.stamp) != self._logged_stamp:
            with self.store.read() as session:
                self._log_news_in(session)
            self._logged_stamp = stamp

    def _log_news_in(self, session: Session) -> None:
        news = session.rows(
            """SELECT * FROM (
                SELECT epoch_us(published_at) AS at_us, run_id, NULL FROM publications UNION ALL
                SELECT epoch_us(released_at), NULL, trade_date || ' is released.' FROM releases
                UNION ALL
                SELECT epoch_us(approved_at), NULL,
                    format('{}: run {} is approved by {}.', trade_date, run_id, approved_by)
                FROM approvals UNION ALL
                SELECT epoch_us(failed_at), NULL, trade_date || ' failed. ' || message
                FROM failures WHERE trade_date IS NOT NULL
            ) WHERE at_us > ? ORDER BY 1""",
            self._logged_until_us,
        )
        for at_us, run_id, text in news:
            self._logged_until_us = at_us
            self.notify(text or headline(run_row(session, run_id)))
