"""Running one process and measuring it."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

PCM = [sys.executable, "-P", "-m", "pcm.cli.main"]


@dataclass(frozen=True)
class Measured:
    code: int
    output: str
    seconds: float
    peak_mb: float


def measure(*command: object) -> Measured:
    with tempfile.TemporaryFile("w+") as output:
        began = time.monotonic()
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.monotonic() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        per_mb = 1024**2 if sys.platform == "darwin" else 1024
        return Measured(process.returncode, output.read(), seconds, usage.ru_maxrss / per_mb)


def timed(work: Callable[[], object]) -> float:
    began = time.monotonic()
    work()
    return time.monotonic() - began


def wait(condition: Callable[[], object]) -> float:
    """Returns when it came true."""
    deadline = time.monotonic() + 600
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("The service did not get there in ten minutes.")
        time.sleep(0.05)
    return time.monotonic()


@contextmanager
def served(folder: Path) -> Iterator[None]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [*PCM, "serve", str(folder), "--port", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as service:
        try:
            wait((folder / "market.duckdb.state" / "serving").exists)
            yield
        finally:
            service.terminate()


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*names: str) -> None:
    print_row(*names)
    print("|" + "---|" * len(names))
