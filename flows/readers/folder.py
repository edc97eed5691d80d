"""Reading and validating a whole market folder."""

import hashlib
from pathlib import Path

import polars as pl

from flows.readers.columns import Places
from flows.readers.grid import Notify, read_bytes
from flows.readers.settings import FILE as SETTINGS_FILE
from flows.readers.settings import read_settings
from flows.readers.table import read_table
from schemas import limits
from schemas.checks import check_market, notices
from schemas.errors import BadInput, Fault, did_you_mean
from schemas.inputs import Market, empty_table
from schemas.rows import ROW_MODELS

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".parquet")
_REQUIRED = ("buses", "units")


def ignore(notice: str) -> None:
    pass


def _candidates(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise BadInput(Fault(str(folder), "is not a folder. `pcm demo FOLDER` makes an example."))
    try:
        return sorted(
            path
            for path in folder.iterdir()
            if (path.suffix.lower() in SUFFIXES or path.name.lower() == SETTINGS_FILE)
            and not path.name.startswith((".", "~$"))
        )
    except OSError as error:
        raise BadInput(Fault(str(folder), f"cannot be read: {error.strerror}.")) from None


def folder_signature(folder: Path) -> str:
    """Changes when any of the folder's files does, without reading them."""
    paths = [path for path in _candidates(folder) if path.exists()]
    stats = [(path.name, path.stat().st_size, path.stat().st_ctime_ns) for path in paths]
    return hashlib.sha256(repr(stats).encode()).hexdigest()


def _find(table: str, paths: list[Path]) -> Path | None:
    found = [path for path in paths if path.stem.lower() == table]
    if len(found) > 1:
        cause = f"and {found[1].name} both hold the {table} table. Remove one."
        raise BadInput(Fault(found[0].name, cause))
    if found:
        return found[0]
    # A misspelt lines.csv or reserve.csv would otherwise change prices unnoticed.
    for path in paths:
        if path.stem.lower() not in ROW_MODELS and did_you_mean(path.stem, [table]):
            cause = f"is not a market file. Did you mean {table}{path.suffix}? Rename or move it."
            raise BadInput(Fault(path.name, cause))
    if table in _REQUIRED:
        raise BadInput(Fault(f"{table}.csv", "is missing."))
    return None


def places_of(buses: pl.DataFrame) -> Places:
    zones: dict[str, dict[str, float | None]] = {}
    for bus, zone, share in buses.drop_nulls(["bus", "zone"])["bus", "zone", "load_share"].rows():
        zones.setdefault(zone, {})[bus] = share
    return Places(set(buses["bus"].drop_nulls()), zones)


def read_market(folder: str | Path, notify: Notify = ignore) -> Market:
    """Read a market folder. Raises BadInput with every fault found."""
    folder = Path(folder)
    paths = _candidates(folder)
    if not (found := [path for path in paths if path.name.lower() == SETTINGS_FILE]):
        cause = f'is missing from {folder}. It needs at least timezone = "UTC".'
        raise BadInput(Fault(SETTINGS_FILE, cause))
    settings = read_settings(read_bytes(found[-1], limits.SETTINGS_BYTES), notify)
    tables = {name: empty_table(name) for name in ROW_MODELS}
    faults: list[Fault] = []
    unsound = set()
    for name in ROW_MODELS:
        try:
            if path := _find(name, paths):
                places = places_of(tables["buses"]) if name == "load" else Places()
                table = read_table(read_bytes(path), path.name, [name], settings, places, notify)
                tables[name] = table.frame
                if table.faults:
                    raise BadInput(table.faults)
        except BadInput as bad:
            faults += bad.faults
            unsound.add(name)

    tables["units"] = tables["units"].with_columns(participant=pl.coalesce("participant", "unit"))
    if settings.reference_bus is None and tables["buses"].height:
        settings = settings.model_copy(update={"reference_bus": tables["buses"]["bus"][0]})
    market = Market(settings, tables)
    if faults := faults + check_market(market, unsound):
        raise BadInput(faults)
    for notice in notices(market):
        notify(notice)
    return market
