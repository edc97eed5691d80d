"""A study's results that are not in the store yet, each in a file of its own.

Every change copies the store, so a study adds its runs in batches. Until then these files let it
resume after a kill.
"""

import zipfile
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

import polars as pl

from pcm.drafts import draft_of, put_in_place, recoveries
from pcm.store.database import Store
from pcm_schemas.errors import StoreError
from pcm_schemas.inputs import DayInputs
from pcm_schemas.migrations import migrations
from pcm_schemas.results import BESIDE, RESULT_TABLES, RULES_VERSION, Result, Summary
from pcm_schemas.settings import Options

_SUMMARY = "summary.json"


def _write(zipped: zipfile.ZipFile, result: Result, prefix: str = "") -> None:
    zipped.writestr(prefix + _SUMMARY, result.summary.model_dump_json())
    for name in RESULT_TABLES:
        zipped.writestr(prefix + name, getattr(result, name).write_ipc(None).getvalue())
    for name in BESIDE:
        if other := getattr(result, name):
            _write(zipped, other, f"{prefix}{name}/")


def _read(zipped: zipfile.ZipFile, prefix: str = "") -> Result:
    summary = Summary.model_validate_json(zipped.read(prefix + _SUMMARY))
    parts: dict[str, Any] = {n: pl.read_ipc(zipped.read(prefix + n)) for n in RESULT_TABLES}
    kept = [name for name in BESIDE if f"{prefix}{name}/{_SUMMARY}" in zipped.namelist()]
    return Result(summary, **parts | {name: _read(zipped, f"{prefix}{name}/") for name in kept})


class KeptResults:
    def __init__(self, store: Store) -> None:
        self._store, self._folder = store, store.study

    def _path(self, inputs: DayInputs, options: Options) -> Path:
        asked = options.model_dump_json(exclude={"threads"})
        hashes = inputs.input_hash, inputs.next_date_hash
        key = f"{hashes} {asked} {RULES_VERSION} {len(migrations())}"
        return self._folder / f"{inputs.trade_date}-{sha256(key.encode()).hexdigest()[:32]}.result"

    def keep(self, inputs: DayInputs, options: Options, result: Result) -> None:
        try:
            (operators := self._store.operators).folder(self._folder)
            with draft_of(path := self._path(inputs, options)) as draft:
                with zipfile.ZipFile(draft, "x", zipfile.ZIP_DEFLATED, compresslevel=1) as zipped:
                    _write(zipped, result)
                operators.keep(draft)
                put_in_place(draft, path)
        except OSError as error:
            raise StoreError(f"Could not write in {self._folder}: {error.strerror}.") from error

    def find(self, inputs: DayInputs, options: Options) -> Result | None:
        if not (path := self._path(inputs, options)).exists():
            return None
        try:
            with zipfile.ZipFile(path) as zipped:
                return _read(zipped)
        except Exception:  # a torn zip file fails in a dozen ways
            recoveries.warning("%s was damaged, so its run is solved again.", path)
            return None

    def discard(self, inputs: DayInputs, options: Options) -> None:
        self._path(inputs, options).unlink(missing_ok=True)

    def remove_if_empty(self) -> None:
        with suppress(OSError):
            self._folder.rmdir()
