"""The entry point: runs a command, and turns each failure into a message and an exit code."""

import gc
import os
import sys
import time
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from pcm.cli.arguments import build_parser

_MODULES = {
    "demo": ("demo",),
    "preparing": ("check", "import"),
    "clearing": ("clear", "run"),
    "studying": ("compare", "frontier"),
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
    "sql": ("sql",),
    "reading": ("report", "explain", "export", "audit"),
}
_PLATFORMS = (
    "pcm's commands run on Linux and macOS. On Windows, use them in WSL, or use pcm from Python."
)
# At Python's own 700, it keeps looking through models and rows that are still being built.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _load_for_good(name: str) -> ModuleType:
    """Libraries live as long as the process, so the garbage collector need never look at them."""
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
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
    name = next(f"pcm.cli.{name}" for name, own in _MODULES.items() if args.command in own)
    try:
        module = _load_for_good(name) if owns_the_process else import_module(name)
        code: int = getattr(module, f"{args.command}_command")(args)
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
