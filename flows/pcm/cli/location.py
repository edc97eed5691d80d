"""Which market a command means."""

from argparse import Namespace
from pathlib import Path

from pcm.cli.terminal import tell
from pcm.store.database import DATABASE


def folder_of(args: Namespace) -> Path:
    """The one named, else the working folder, else the demo if only that has a store."""
    if args.folder is not None:
        return Path(args.folder)
    has_a_store = getattr(args, "db", None) is not None or Path(DATABASE).exists()
    if not has_a_store and Path("demo", DATABASE).exists():
        tell(f"Reading {Path('demo', DATABASE)}.")
        return Path("demo")
    return Path()
