"""The entry point: runs a command, and turns each failure into a message and an exit code."""

import gc
import os
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pkgutil import resolve_name

from pcm.cli.arguments import build_parser

# By name, so that a command loads only the libraries that it needs.
_HANDLERS = {
    "demo": "pcm.cli.demo:demo_command",
    "check": "pcm.cli.preparing:check_command",
    "import": "pcm.cli.preparing:import_command",
    "clear": "pcm.cli.clearing:clear_command",
    "run": "pcm.cli.clearing:run_command",
    "compare": "pcm.cli.studying:compare_command",
    "frontier": "pcm.cli.studying:frontier_command",
    "serve": "pcm.cli.operating:serve_command",
    "submit": "pcm.cli.submitting:submit_command",
    "submissions": "pcm.cli.submitting:submissions_command",
    "void": "pcm.cli.submitting:void_command",
    "status": "pcm.cli.operating:status_command",
    "finalize": "pcm.cli.operating:finalize_command",
    "approve": "pcm.cli.approving:approve_command",
    "correct": "pcm.cli.correcting:correct_command",
    "invoice": "pcm.cli.invoicing:invoice_command",
    "backup": "pcm.cli.operating:backup_command",
    "restore": "pcm.cli.operating:restore_command",
    "sql": "pcm.cli.sql:sql_command",
    "report": "pcm.cli.reading:report_command",
    "explain": "pcm.cli.reading:explain_command",
    "export": "pcm.cli.reading:export_command",
    "audit": "pcm.cli.reading:audit_command",
}
_PLATFORMS = (
    "pcm's commands run on Linux and macOS. On Windows, use them in WSL, or use pcm from Python."
)
# At the default of 700, the garbage collector keeps scanning models that are still being built.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _load_and_freeze(name: str) -> Callable[[Namespace], int]:
    """Import a handler, and hide the libraries that it loads from the garbage collector."""
    gc.disable()
    try:
        handler: Callable[[Namespace], int] = resolve_name(name)
        return handler
    finally:
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, or on the command line, and return its exit code."""
    args = build_parser().parse_args(argv, Namespace(began=time.monotonic()))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if not find_spec("fcntl"):
        sys.stderr.write(f"{_PLATFORMS}\n")
        return 1
    from pcm.cli.terminal import show_recoveries, tell
    from pcm_schemas.errors import PcmError, Unexpected

    show_recoveries(tell)
    owns_the_process = argv is None
    load = _load_and_freeze if owns_the_process else resolve_name
    try:
        return load(_HANDLERS[args.command])(args)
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
