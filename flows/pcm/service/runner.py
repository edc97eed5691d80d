"""Registers a market's two deployments and executes their flow runs. A child of `pcm serve`."""

import asyncio
import glob
import hashlib
import shutil
import sys
import tempfile
from datetime import UTC, datetime, timedelta
from typing import Any
from uuid import UUID

from prefect import get_client
from prefect.client.orchestration import PrefectClient
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import (
    ConcurrencyLimitConfig,
    ConcurrencyLimitStrategy,
    FlowRun,
)
from prefect.events import DeploymentEventTrigger
from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.states import Cancelled, Crashed
from prefect.types.entrypoint import EntrypointType

from pcm.events import RERUN_NEEDED, SUBMISSION_ACCEPTED, emit_rerun_needed, market_resource
from pcm.market_flows import operate
from pcm.request import Request
from pcm.store.database import Store
from pcm.store.pending import Tracker
from pcm_schemas.errors import PcmError

# A trigger ignores events for this long after it fires, so its run must wait as long.
_BURST = timedelta(seconds=2)
# The run that holds the slot looks again after each day, and once more when it has ended.
_ONE_AT_A_TIME = ConcurrencyLimitConfig(
    limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
)
# The server starts to evaluate a new trigger a moment after it has stored it.
_TRIGGER_LOAD_SECONDS = 1


def deployment_name(request: Request, kind: str) -> str:
    """A name that is unique to the store, so that markets and machines can share a server."""
    market = "".join(c if c.isalnum() else "-" for c in request.folder.name)
    path = hashlib.sha256(bytes(request.store.path)).hexdigest()[:8]
    return f"{kind}-{market}-{path}-{request.store.identity}"


def rerun_trigger(store: Store) -> DeploymentEventTrigger:
    """The trigger that starts a rerun on this market's events. deploy/prefect.yaml has the same."""
    patterns = {label: glob.escape(value) for label, value in market_resource(store).items()}
    return DeploymentEventTrigger.model_validate(
        {
            "expect": {SUBMISSION_ACCEPTED, RERUN_NEEDED},
            "match": patterns,
            "within": _BURST,
            "schedule_after": _BURST,
        }
    )


async def _flow_runs(client: PrefectClient, deployment: UUID, *states: str) -> list[FlowRun]:
    wanted = {"deployment_id": {"any_": [deployment]}, "state": {"type": {"any_": states}}}
    return await client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(wanted))


async def _end_earlier_runs(daily: UUID, rerun: UUID, flags: dict[str, Any]) -> None:
    """End the flow runs that an earlier runner left, and free the rerun deployment's slot."""
    async with get_client() as client:
        for deployment in (daily, rerun):
            for run in await _flow_runs(client, deployment, "PENDING", "RUNNING", "CANCELLING"):
                crashed: Any = Crashed(message="pcm serve stopped during this run.")
                await client.set_flow_run_state(run.id, crashed, force=True)
        for run in await _flow_runs(client, rerun, "SCHEDULED"):
            if run.parameters.get("flags") != flags:
                cancelled: Any = Cancelled(message="pcm serve was started with other flags.")
                await client.set_flow_run_state(run.id, cancelled, force=True)
        # A server that restarts forgets its leases, so a dead run's slot would never expire.
        if limit := (await client.read_deployment(rerun)).global_concurrency_limit:
            free = GlobalConcurrencyLimitUpdate(active_slots=0)
            await client.update_global_concurrency_limit(limit.name, free)


def _catch_up(store: Store) -> None:
    """Ask for a rerun of the days whose events came while there was no trigger or no runner."""
    try:
        with store.read() as session:
            ready = Tracker(store).ready(session, datetime.now(UTC))
    except PcmError:  # the supervisor reports a fault of the store, and sees when it is mended
        return
    if ready:
        emit_rerun_needed(store, ready, "start")


async def _serve(request: Request, timezone: str, daily_run: str) -> None:
    store = request.store
    # Prefect's own choice is one folder in /tmp, which belongs to the first account to make it.
    shutil.rmtree(scratch := store.state / "runner", ignore_errors=True)
    tempfile.tempdir = str(store.operators.folder(scratch))
    runner = Runner(query_seconds=1, prefetch_seconds=0, limit=None, pause_on_shutdown=False)
    hour, minute = map(int, daily_run.split(":"))
    market = {"folder": str(request.folder), "db": str(store.path), "flags": request.flags}
    daily = await runner.aadd_flow(
        operate,
        name=deployment_name(request, "daily"),
        schedule=Cron(f"{minute} {hour} * * *", timezone),
        paused=False,
        parameters={**market, "daily": True},
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    rerun = await runner.aadd_flow(
        operate,
        name=deployment_name(request, "rerun"),
        triggers=[rerun_trigger(store)],
        concurrency_limit=_ONE_AT_A_TIME,
        paused=False,
        parameters={**market, "daily": False},
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    await _end_earlier_runs(daily, rerun, request.flags)
    await asyncio.sleep(_TRIGGER_LOAD_SECONDS)
    await asyncio.to_thread(_catch_up, store)
    await runner.start()


if __name__ == "__main__":
    asyncio.run(_serve(Request.model_validate_json(sys.argv[1]), *sys.argv[2:4]))
