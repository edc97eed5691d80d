"""Public data formats, written out as market folders."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from flows.intake.importers.matpower import import_matpower
from flows.intake.importers.pglib_uc import import_pglib_uc
from flows.intake.importers.rts_gmlc import import_rts_gmlc
from schemas.errors import BadInput, Fault

_OPTIONS = {"matpower": ("load_shape", "blocks"), "pglib-uc": ("hours",), "rts-gmlc": ()}
# For a source that has no date of its own. It is also the first day of RTS-GMLC's series.
_DEFAULT_DATE = date(2020, 1, 1)
_MOST_DAYS = 3660


def _date_in(name: str) -> date:
    with suppress(ValueError, IndexError):
        return date.fromisoformat(re.findall(r"\d{4}-\d\d-\d\d", name)[0])
    return _DEFAULT_DATE


def run_import(
    format_: str,
    source: Path,
    folder: Path,
    first: date | None = None,
    last: date | None = None,
    options: Mapping[str, Any] | None = None,
) -> list[str]:
    """Write the folder. Returns what was dropped, approximated or assumed."""
    given = {name: value for name, value in (options or {}).items() if value is not None}
    if stray := [name for name in given if name not in _OPTIONS[format_]]:
        raise BadInput(Fault(f"--{stray[0].replace('_', '-')}", f"is not for {format_}."))
    start = first or last or _date_in(source.name)
    count = ((last or start) - start).days + 1
    if count > (most := 1 if format_ == "pglib-uc" else _MOST_DAYS):
        raise BadInput(Fault("--to", f"{format_} takes at most {most:,} date(s)."))
    days = [start + timedelta(n) for n in range(count)]
    if format_ == "matpower":
        draft = import_matpower(source, days, **given)
    elif format_ == "pglib-uc":
        draft = import_pglib_uc(source, start, **given)
    else:
        draft = import_rts_gmlc(source, days)
    if not (first and last):
        draft.note(f"Took {start} as the trade date; see --date")
    draft.write(folder, source.resolve().name)
    return draft.notes(most=6)
