"""Registers a market's two deployments and executes their flow runs. A child of `pcm serve`."""

import asyncio
import hashlib
import shutil
import sys
import tempfile
from contextlib import suppress

from prefect import get_client
from prefect.client.schemas.filters import DeploymentFilter, FlowRunFilter
from prefect.exceptions import ObjectNotFound
from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from pcm.market_flows import operate
from pcm.report.wording import DAILY_RUN, run_name
from pcm.request import Request
from pcm_schemas.clock import day_after

_NAMING_SECONDS = 10


def deployment_name(request: Request, kind: str, suffix: str | None = None) -> str:
    """Unique to the store, so that several markets and machines can share a server."""
    market = "".join(c if c.isalnum() else "-" for c in request.folder.name)
    path = hashlib.sha256(bytes(request.store.path)).hexdigest()[:8]
    return f"{kind}-{market}-{path}" + (f"-{request.store.identity}" if suffix is None else suffix)


async def _retire_unsuffixed(request: Request) -> None:
    """Release 0.1 named deployments by path alone. Their schedule would go on making runs."""
    async with get_client() as client:
        for kind in ("daily", "rerun"):
            with suppress(ObjectNotFound):
                name = f"{operate.name}/{deployment_name(request, kind, '')}"
                await client.pause_deployment((await client.read_deployment_by_name(name)).id)


async def _name_scheduled_runs(request: Request, timezone: str) -> None:
    """Prefect's scheduler makes the daily runs some days ahead, with random names."""
    daily = DeploymentFilter.model_validate({"name": {"any_": [deployment_name(request, "daily")]}})
    scheduled = FlowRunFilter.model_validate({"state": {"type": {"any_": ["SCHEDULED"]}}})
    while True:
        await asyncio.sleep(_NAMING_SECONDS)
        with suppress(Exception):  # the server may be down, and a name can wait
            async with get_client() as client:
                runs = await client.read_flow_runs(
                    deployment_filter=daily, flow_run_filter=scheduled
                )
                for run in runs:
                    assert run.expected_start_time
                    day = day_after(run.expected_start_time, timezone)
                    if run.name != (name := run_name(request.market, [day], DAILY_RUN)):
                        await client.update_flow_run(run.id, name=name)


async def _serve(request: Request, timezone: str, daily_run: str) -> None:
    # Prefect's own choice is one folder in /tmp, which belongs to the first account to make it.
    shutil.rmtree(scratch := request.store.state / "runner", ignore_errors=True)
    tempfile.tempdir = str(request.store.operators.folder(scratch))
    # No prefetch: a flow run that started early would hold one of the two slots while it waits.
    runner = Runner(query_seconds=1, prefetch_seconds=0, limit=2, pause_on_shutdown=False)
    hour, minute = map(int, daily_run.split(":"))
    market = {"folder": str(request.folder), "db": str(request.store.path), "flags": request.flags}
    for kind, schedule in (("daily", Cron(f"{minute} {hour} * * *", timezone)), ("rerun", None)):
        await runner.aadd_flow(
            operate,
            name=deployment_name(request, kind),
            schedule=schedule,
            paused=False,
            parameters={**market, "daily": kind == "daily"},
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
    await _retire_unsuffixed(request)
    naming = asyncio.create_task(_name_scheduled_runs(request, timezone))
    await runner.start()
    naming.cancel()


if __name__ == "__main__":
    asyncio.run(_serve(Request.model_validate_json(sys.argv[1]), *sys.argv[2:4]))
