"""The operator's commands."""

from argparse import Namespace
from datetime import datetime

from pcm.cli.requests import request_of
from pcm.cli.status import say_status
from pcm.cli.terminal import say, say_json, show_recoveries, tell
from pcm.service.backup import back_up, restore
from pcm.service.closing import finalize
from pcm.service.status import market_status
from pcm.service.supervisor import serve
from pcm_schemas.errors import BadInput


def serve_command(args: Namespace) -> int:
    def log(text: str) -> None:
        say(f"{datetime.now().astimezone():%F %T %Z} {text}")

    show_recoveries(log)
    serve(request_of(args), args.host, args.port, args.sweep, log)
    return 0


def status_command(args: Namespace) -> int:
    status = market_status(request_of(args))
    if faults := status["folder_faults"]:
        tell("\n".join([*faults, "The folder has faults, so this is as it was last read."]))
    if args.format == "json":
        say_json(status)
    else:
        say_status(status, args.date is not None)
    return int(bool(status["problems"])) if args.check else BadInput.exit_code * bool(faults)


def backup_command(args: Namespace) -> int:
    back_up(request_of(args), args.file)
    say(f"Wrote {args.file}")
    return 0


def restore_command(args: Namespace) -> int:
    restore(args.file, request_of(args))
    say(f"Restored {args.folder} from {args.file}.")
    return 0


def finalize_command(args: Namespace) -> int:
    closed = finalize(request_of(args), tell, args.force)
    say("\n".join(f"{day} is final." for day in closed) or "Those days were already final.")
    return 0
