"""`pcm serve`: keeps Prefect running, takes the inbox, and starts a rerun when a day needs one."""

import os
import signal
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from threading import Event, Thread
from uuid import UUID

from pcm.access import is_open_to_all
from pcm.intake.inbox import claim_inbox, take_inbox
from pcm.intake.ingest import ingest, ingest_if_changed, signature_in
from pcm.intake.readers.cells import Notify, ignore
from pcm.intake.readers.files import MarketFiles, folder_signature
from pcm.options import options_for
from pcm.releases import catch_up
from pcm.report.wording import RERUN, headline, run_name
from pcm.request import Request
from pcm.service import history
from pcm.service.password import password_refusals
from pcm.service.presence import Presence
from pcm.service.processes import Child, Server, api_answers, prefect_api
from pcm.store.inputs import market_settings
from pcm.store.pending import Tracker
from pcm.store.runs import run_row
from pcm.store.session import Session
from pcm_schemas.errors import BadInput, Fault, PcmError

_TICK_SECONDS, _SWEEP_SECONDS, _RELEASE_SECONDS, _RESTART_SECONDS = 0.5, 10, 5, 5
# A file that is being saved must not be read half-way, so the folder must lie still this long.
_SAVING_SECONDS = 2
# A flow run that has not begun to clear after this long is taken for lost.
_LOST_SECONDS = 45
# If a day has waited this long for its rerun, Prefect's files are checked for damage.
_STALLED_SECONDS = 15
# The schedule gets this long to clear a day before the day counts as missed.
_GRACE = timedelta(minutes=2)


@contextmanager
def claiming(request: Request) -> Iterator[None]:
    """Beside all else, or a sender could keep a file in reach behind a slow one."""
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
        thread.join(_SWEEP_SECONDS)


def _offers_open_to_all(folder: Path) -> list[str]:
    """Of the folder's own files, which are not pcm's to close."""
    files = MarketFiles(folder)
    paths = [*files.of("bids"), *files.of("demand_bids"), *filter(None, [files.workbook])]
    return [files.name(p) for p in paths if all(map(is_open_to_all, [p, *p.parents]))]


def serve(request: Request, host: str, port: int, notify: Notify) -> None:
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
        supervisor = Supervisor(request, server, notify)
        presence.mark()
        try:
            address = os.environ["PREFECT_API_URL"].removesuffix("/api")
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
    def __init__(self, request: Request, server: Server | None, notify: Notify) -> None:
        self.request, self.store, self.server, self.notify = request, request.store, server, notify
        self._tracker, self._started = Tracker(self.store), datetime.now(UTC)
        self._signature: str | None = None
        self._folder_is_sound, self._orphans_ended = True, False
        self._complaint: dict[str, str] = {}
        self._told: list[str] = []
        self._swept = self._released = self._restarted = self._triggered = 0.0
        self._published: object = None
        self._stamp_with_folder: object = None
        self._flowing = time.monotonic()  # when no day was last seen waiting for Prefect
        self._announced: int | None = None
        self._flow_run: UUID | None = None
        self._names: dict[str, str] = {}
        self._schedule = self._wanted_schedule()
        self.runner = self._start_runner()

    def _wanted_schedule(self) -> tuple[str, str]:
        with self.store.read() as session:
            settings = market_settings(session)
        return settings.timezone, settings.daily_run

    def _start_runner(self) -> Child:
        from pcm.service.runner import deployment_name

        self._names = {kind: deployment_name(self.request, kind) for kind in ("daily", "rerun")}
        arguments = "pcm.service.runner", self.request.model_dump_json(), *self._schedule
        return Child(self.store.state / "runner.log", *arguments)

    def tick(self) -> None:
        """No fault ends the service. Each is told once, and its duty is tried again."""
        duties = self._keep_children, self._read_folder, self._take_inbox, self._release
        for duty in (*duties, self._sweep):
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
        self._restarted, self._flow_run = time.monotonic(), None
        if isinstance(ended, Server):
            ended.stop()
            ended.start()
        # Also after the server, which may have lost its deployments with its history.
        self._restart_runner()

    def _restart_runner(self) -> None:
        self.runner.stop()
        self.runner = self._start_runner()

    def _store_has_the_folder(self) -> bool:
        """As it was last read. Not if the store has been deleted, or an earlier one put back."""
        if not (stamp := self.store.stamp):
            return False
        if stamp != self._stamp_with_folder and signature_in(self.store) == self._signature:
            self._stamp_with_folder = stamp
        return stamp == self._stamp_with_folder

    def _read_folder(self) -> None:
        signature = folder_signature(self.request.folder)
        is_unchanged = signature == self._signature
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
        """A gate closes, and the public file can be lost, with no change to the store."""
        if self.store.stamp and time.monotonic() > self._released + _RELEASE_SECONDS:
            self._released = time.monotonic()
            catch_up(self.request.folder, self.store)

    def _sweep(self) -> None:
        """Ask the store what is pending: whenever it has changed, and on a timer."""
        store = self.store
        published = store.stamp
        if published == self._published and time.monotonic() < self._swept + _SWEEP_SECONDS:
            return
        self._published, self._swept = published, time.monotonic()
        with store.read() as session:
            ready = self._tracker.ready(session, max(self._started, datetime.now(UTC) - _GRACE))
            self._announce(session)
        has_work = bool(ready) and self._folder_is_sound
        if has_work:
            self._swept = time.monotonic() - _SWEEP_SECONDS + 1  # look again soon
        needs_rerun = has_work and not store.is_locked("clear")
        if not needs_rerun:
            self._flowing = time.monotonic()
        elif time.monotonic() > self._flowing + _STALLED_SECONDS:
            self._flowing = time.monotonic()
            self._stop_what_has_lost_its_files()
        if not self._orphans_ended:
            self._end_orphans()
        if needs_rerun:
            self._trigger(ready)

    def _stop_what_has_lost_its_files(self) -> None:
        """A child that outlives its database or its folder fails every flow run."""
        if self.server and history.is_damaged(self.server.home):
            self.server.stop()
        for child in (self.server, self.runner):
            if child and not child.log.exists():
                child.stop()

    def _announce(self, session: Session) -> None:
        if self._announced is None:
            self._announced = session.value("SELECT epoch_us(now())")
        news = session.rows(
            """SELECT * FROM (
                SELECT epoch_us(published_at) AS at_us, run_id, NULL FROM publications UNION ALL
                SELECT epoch_us(released_at), NULL, trade_date || ' is released.' FROM releases
                UNION ALL
                SELECT epoch_us(failed_at), NULL, trade_date || ' failed. ' || message
                FROM failures WHERE trade_date IS NOT NULL
            ) WHERE at_us > ? ORDER BY 1""",
            self._announced,
        )
        for at_us, run_id, text in news:
            self._announced = at_us
            self.notify(text or headline(run_row(session, run_id)))

    def _end_orphans(self) -> None:
        """Flow runs that an earlier service left running would show so for ever."""
        from prefect import get_client
        from prefect.client.schemas.filters import DeploymentFilter, FlowRunFilter
        from prefect.states import Crashed

        names = list(self._names.values())
        running = {"state": {"type": {"any_": ["RUNNING", "PENDING"]}}}
        with password_refusals(), get_client(sync_client=True) as client:
            for run in client.read_flow_runs(
                deployment_filter=DeploymentFilter.model_validate({"name": {"any_": names}}),
                flow_run_filter=FlowRunFilter.model_validate(running),
            ):
                if run.state and run.state.timestamp < self._started:
                    why = "pcm serve stopped during this run."
                    client.set_flow_run_state(run.id, Crashed(message=why), force=True)
        self._orphans_ended = True

    def _trigger(self, days: list[date]) -> None:
        """Start a rerun, unless one is on its way. One too many only finds nothing to do."""
        from prefect import get_client
        from prefect.exceptions import ObjectNotFound

        with password_refusals(), get_client(sync_client=True) as client:
            waited = time.monotonic() - self._triggered
            with suppress(ObjectNotFound):
                if self._flow_run and (state := client.read_flow_run(self._flow_run).state):
                    failed = state.is_final() and not state.is_completed()
                    if state.is_scheduled() or (failed and waited < _SWEEP_SECONDS):
                        return
                    if not state.is_final() and waited < _LOST_SECONDS:
                        return
            try:
                name = f"pcm-market/{self._names['rerun']}"
                deployment = client.read_deployment_by_name(name)
            except ObjectNotFound:
                if datetime.now(UTC) - self._started > _GRACE and waited > _GRACE.total_seconds():
                    self._triggered = time.monotonic()
                    self.runner.stop()  # it registers the deployments again when restarted
                return
            # This service's flags, not those that an earlier one registered.
            flags = {"flags": self.request.flags}
            name = run_name(self.request.market, days, RERUN)
            run = client.create_flow_run_from_deployment(deployment.id, name=name, parameters=flags)
            self._flow_run, self._triggered = run.id, time.monotonic()
