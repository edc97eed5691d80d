"""What a run says about itself. Code reads a note's kind and figures, and never its words."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Literal, get_args

import polars as pl

WarningKind = Literal[
    "baseline_unproven",
    "bound_dropped",
    "charges_and_discharges",
    "final_mwh_relaxed",
    "final_mwh_unproven",
    "initial_state_dropped",
    "no_fast_start_unit",
    "no_look_ahead",
    "offer_lapsed",
    "outage_overrode",
    "plan_unproven",
]
RemarkKind = Literal[
    "handover_kept",
    "handover_replaced",
    "no_proof",
    "not_exact",
    "offers_repeated",
    "offers_stood",
    "planned",
    "recovery_failed",
    "search_ended_early",
    "search_not_run",
]
NOTES = pl.Schema(
    {
        "trade_date": pl.Date(),
        "position": pl.Int64(),
        "kind": pl.String(),
        "is_warning": pl.Boolean(),
        "unit": pl.String(),
        "figures": pl.String(),
        "message": pl.String(),
    }
)


@dataclass(frozen=True)
class Note:
    """A warning or a remark on a run. Its kind says which, and `str` gives its message."""

    kind: WarningKind | RemarkKind
    words: str  # those of a warning follow "Warning: "
    unit: str | None = None  # if it is about just one
    figures: Mapping[str, float | None] = field(default_factory=dict)

    @property
    def is_warning(self) -> bool:
        return self.kind in get_args(WarningKind)

    def __str__(self) -> str:
        return f"Warning: {self.words}" if self.is_warning else self.words


def notes_table(trade_date: date, notes: Sequence[Note]) -> pl.DataFrame:
    """Return the notes as rows of the SQL table `notes`, with their figures as JSON."""
    rows = [
        (trade_date, n, note.kind, note.is_warning, note.unit, json.dumps(note.figures), str(note))
        for n, note in enumerate(notes, 1)
    ]
    return pl.DataFrame(rows, NOTES, orient="row")
