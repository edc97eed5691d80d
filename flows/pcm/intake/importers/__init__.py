"""Public data formats, written out as market folders."""

from collections.abc import Callable, Mapping
from datetime import date
from inspect import signature
from pathlib import Path
from typing import Any

from pcm.intake.importers.draft import Dates, Draft
from pcm.intake.importers.finishing import raise_price_cap, withdraw_idle_owners
from pcm.intake.importers.isone import import_isone
from pcm.intake.importers.matpower import import_matpower
from pcm.intake.importers.pglib_uc import import_pglib_uc
from pcm.intake.importers.pypsa import import_pypsa
from pcm.intake.importers.rts_gmlc import import_rts_gmlc
from pcm.intake.importers.sources import unzipped
from pcm.intake.importers.unitcommitment_jl import import_unitcommitment_jl
from pcm_schemas.errors import BadInput, Fault

# Each takes the source and the dates, then options of its own.
_IMPORTERS: dict[str, Callable[..., Draft]] = {
    "matpower": import_matpower,
    "pglib-uc": import_pglib_uc,
    "rts-gmlc": import_rts_gmlc,
    "unitcommitment-jl": import_unitcommitment_jl,
    "pypsa": import_pypsa,
    "isone": import_isone,
}


def run_import(
    format_: str,
    source: Path,
    folder: Path,
    first: date | None = None,
    last: date | None = None,
    options: Mapping[str, Any] | None = None,
) -> list[str]:
    """Write the market folder, and return notes of what was dropped, approximated or assumed."""
    given = {name: value for name, value in (options or {}).items() if value is not None}
    importer, secure = _IMPORTERS[format_], given.pop("n_minus_1", False)
    if stray := [name for name in given if name not in signature(importer).parameters]:
        raise BadInput(Fault(f"--{stray[0].replace('_', '-')}", f"is not for {format_}."))
    with unzipped(source) as path:
        draft = importer(path, Dates(first, last, f"{source.name} {path.name}"), **given)
    if secure:
        if not draft.rows["lines"]:
            raise BadInput(Fault("--n-minus-1", "needs a network, and this source has no lines."))
        draft.settings["n_minus_1"] = True
    withdraw_idle_owners(draft)
    raise_price_cap(draft)
    draft.write(folder, source.resolve().name)
    return draft.notes(most=6)
