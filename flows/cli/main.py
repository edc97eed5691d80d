"""The entry point: runs a command, and turns each failure into a message and an exit code."""

import os
import sys
import time
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from flows.cli.arguments import build_parser
from schemas.errors import PcmError, Unexpected

_MODULES = {
    "demo": ("demo",),
    "clearing": ("check", "clear", "run", "compare", "frontier", "import"),
    "operating": (
        "serve",
        "submit",
        "submissions",
        "void",
        "status",
        "finalize",
        "backup",
        "restore",
    ),
    "reading": ("sql", "report", "explain", "export", "audit"),
}


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv, Namespace(began=time.monotonic()))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    from flows.cli.terminal import show_recoveries, tell

    show_recoveries(tell)
    module = next(name for name, commands in _MODULES.items() if args.command in commands)
    try:
        code: int = getattr(import_module(f"flows.cli.{module}"), f"{args.command}_command")(args)
        return code
    except PcmError as error:
        tell(str(error))
        return error.exit_code
    except BrokenPipeError:  # as in `pcm sql ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        tell(f"{error.filename}: {error.strerror}." if error.filename else str(error))
        return 2 if error.filename else 1
    except KeyboardInterrupt:
        tell("Interrupted. What was already published stays.")
        return 130
    except Exception as error:
        if os.environ.get("PCM_DEBUG"):
            raise
        tell(f"{Unexpected.of(error)}\nSet PCM_DEBUG=1 to see where.")
        return Unexpected.exit_code


if __name__ == "__main__":
    sys.exit(main())
