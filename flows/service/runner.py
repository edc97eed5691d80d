"""Registers a market's two deployments and executes their flow runs. A child of `pcm serve`."""

import asyncio
import hashlib
import sys

from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from flows.request import Request
from flows.service.market_flows import operate


def deployment_name(request: Request, kind: str) -> str:
    """Unique to the database, so that several markets can share a server."""
    market = "".join(c if c.isalnum() else "-" for c in request.folder.name)
    return f"{kind}-{market}-{hashlib.sha256(bytes(request.store.path)).hexdigest()[:8]}"


async def _serve(request: Request, timezone: str, daily_run: str) -> None:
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
    await runner.start()


if __name__ == "__main__":
    asyncio.run(_serve(Request.model_validate_json(sys.argv[1]), *sys.argv[2:4]))
