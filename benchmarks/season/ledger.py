"""What a long benchmark has finished, so that it can be stopped and resumed."""

import hashlib
import json
import sys
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from pcm.drafts import write_whole
from pcm_core.solver.budget import usable_cores
from pcm_schemas.errors import BadInput, Fault

_ROOT = Path(__file__).parents[2]
_CODE = "pcm_core", "schemas", "flows", "benchmarks"


def digest(paths: Iterable[Path]) -> str:
    hashed = hashlib.sha256()
    for path in sorted(filter(Path.is_file, paths)):
        hashed.update(path.read_bytes())
    return hashed.hexdigest()[:12]


def _code() -> str:
    paths = (path for folder in _CODE for path in (_ROOT / folder).rglob("*"))
    return digest(path for path in paths if path.suffix in (".py", ".sql"))


class Ledger:
    """It refuses to mix the results of two requests, or of two versions of the code."""

    def __init__(self, folder: Path, asked: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._path, run = folder / "ledger.json", f"{asked}, code {_code()}"
        self._entries = json.loads(self._path.read_text()) if self._path.exists() else {"run": run}
        if not self._path.exists() and (folder / "market").exists():
            raise BadInput(Fault("--work", f"{folder} holds a market of another origin."))
        if (earlier := self._entries["run"]) != run:
            cause = f"{folder} holds another run ({earlier}). Remove it, or name another folder."
            raise BadInput(Fault("--work", cause))
        self.put("run", run)

    def get(self, key: str) -> Any:
        return self._entries.get(key)

    def put(self, key: str, value: object) -> None:
        self._entries[key] = value
        write_whole(self._path, json.dumps(self._entries))

    def work_through(self, jobs: Mapping[str, Callable[[], object]]) -> list[Any]:
        """Each job's result. Those that have none yet run in a process for each core."""
        pool = ProcessPoolExecutor(usable_cores(), get_context("spawn"))
        try:
            left = {pool.submit(job): key for key, job in jobs.items() if key not in self._entries}
            for done, future in enumerate(as_completed(left), len(jobs) - len(left) + 1):
                self.put(left[future], future.result())
                print(f"[{done} of {len(jobs)}] {left[future]}", file=sys.stderr)
        finally:
            pool.shutdown(cancel_futures=True)
        return [self._entries[key] for key in jobs]
