"""Which market a command means."""

from argparse import Namespace
from pathlib import Path

from pcm.cli.terminal import tell
from pcm.store.database import DATABASE


def folder_of(args: Namespace) -> Path:
    """Return the market folder that was named, or else the working folder.

    If that has no store and ./demo has one, it returns ./demo, and says so.
    """
    if args.folder is not None:
        return Path(args.folder)
    has_a_store = getattr(args, "db", None) is not None or Path(DATABASE).exists()
    if not has_a_store and Path("demo", DATABASE).exists():
        tell(f"Reading {Path('demo', DATABASE)}.")
        return Path("demo")
    return Path()
