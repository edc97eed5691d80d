"""The commands that read a market folder and clear it."""

import os
import shlex
import time
from argparse import Namespace

from pcm.cli.requests import request_of
from pcm.cli.terminal import ProgressLine, say, tell
from pcm.intake.inbox import waiting
from pcm.pipeline import Cleared, Pipeline
from pcm.report.wording import describe, short_path
from pcm.request import Request
from pcm.service.processes import prefect_api, require_api


def conclude(request: Request, days: list[Cleared]) -> int:
    """Say where the results are, and return the exit code of the first day that failed, or 0."""
    if unread := waiting(request.folder, request.store):
        tell(f"{len(unread)} file(s) in inbox/ are not in this result. pcm serve takes them.")
    if any(day.run for day in days):
        path = short_path(request.store.path)
        say(f'Results are in {path}. Try: pcm sql "FROM current_prices" --db {shlex.quote(path)}')
    return next((day.error.exit_code for day in days if day.error), 0)


def _show(cleared: Cleared) -> None:
    (tell if cleared.error else say)(describe(cleared))


def clear_command(args: Namespace) -> int:
    request = request_of(args)
    pipeline = Pipeline(request, tell, ProgressLine(), _show)
    pipeline.spent_seconds = time.monotonic() - args.began  # on loading libraries
    return conclude(request, pipeline.clear_dates())


def quiet_prefect() -> None:
    """Keep Prefect's log off the terminal. The server still gets every line."""
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")


def run_in_prefect(request: Request) -> list[Cleared]:
    """Clear the requested dates as one Prefect flow run, and return what became of each."""
    Pipeline(request).plan()  # so that faults show before Prefect has started
    quiet_prefect()
    with prefect_api(request.store, "prefect-run", tell):
        require_api()
        from pcm.market_flows import BY_HAND, FlowPipeline, run_flow

        return run_flow(FlowPipeline(request, BY_HAND, tell, ProgressLine(), _show))


def run_command(args: Namespace) -> int:
    request = request_of(args)
    return conclude(request, run_in_prefect(request))
