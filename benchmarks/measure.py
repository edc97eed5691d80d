"""Running one process and measuring it."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass

PCM = [sys.executable, "-P", "-m", "flows.cli.main"]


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


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*names: str) -> None:
    print_row(*names)
    print("|" + "---|" * len(names))
