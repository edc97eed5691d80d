"""`pcm approve`."""

import os
import pwd
from argparse import Namespace

from pcm.cli.requests import request_of
from pcm.cli.terminal import say, tell
from pcm.service.approving import approve
from pcm.store.inputs import market_settings


def _account() -> str:
    try:
        return pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:  # as in some containers
        return str(os.geteuid())


def approve_command(args: Namespace) -> int:
    request = request_of(args)
    approved = approve(request, _account(), args.run, tell)
    for run in approved:
        held = run.held_because and f". It is not released yet, since {run.held_because}"
        name = f"{run.trade_date}: revision {run.revision} (run {run.run_id})"
        say(f"{name} is approved{held or ' and released.'}")
    if not approved:
        with request.store.read() as session:
            is_off = not market_settings(session).approval
        none = "No run waits" if args.run is None else f"Run {args.run} does not wait"
        say(f"{none} for approval{', since market.toml does not set it' * is_off}.")
    return 0
