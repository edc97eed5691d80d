"""Runs a command that cannot outlive pcm, even when pcm is killed outright.

It leads a process group of its own. Its standard input is a pipe from pcm, which the system closes
when pcm ends in any way.
"""

import os
import signal
import subprocess
import sys
from threading import Thread


def _end_group() -> None:
    os.killpg(0, signal.SIGKILL)


def _watch_parent() -> None:
    sys.stdin.buffer.read()
    _end_group()


if __name__ == "__main__":
    # A handler, unlike SIG_IGN, is not inherited: the command can still stop cleanly.
    signal.signal(signal.SIGTERM, lambda *_: None)
    Thread(target=_watch_parent, daemon=True).start()
    subprocess.call(sys.argv[1:], stdin=subprocess.DEVNULL)
    _end_group()
