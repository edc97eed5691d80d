"""PyPSA's snapshots as the market's hours."""

from datetime import timedelta
from typing import Any

import numpy as np

from pcm.intake.importers.draft import Dates, Draft
from pcm_schemas.errors import BadInput, Fault

_HOUR = timedelta(hours=1)


def _are_whole_hours(lengths: np.ndarray) -> bool:
    return bool(np.isin(lengths, range(1, 25)).all())


def _lengths_h(stamps: Any, weights: np.ndarray, file: str) -> np.ndarray:
    """Return each snapshot's length in hours, from the times if any, or else the weights."""
    if stamps.dtype.kind != "M" or len(stamps) == 1:
        return weights.astype(int) if _are_whole_hours(weights) else np.ones(len(stamps), int)
    steps = ((stamps[1:] - stamps[:-1]) / _HOUR).to_numpy()
    is_weighted = (steps == weights[:-1]).all()
    lengths = np.append(steps, weights[-1] if is_weighted else steps[-1])
    if not _are_whole_hours(lengths) or not (is_weighted or len(set(steps)) == 1):
        cause = (
            "must be from 1 to 24 whole hours apart: evenly, or as their weightings say. "
            "To leave out a gap, use --from and --to."
        )
        raise BadInput(Fault(file, cause, field="snapshots"))
    return lengths.astype(int)


class Snapshots:
    """The market's hours, `times`, and the index of each one's snapshot, `rows`."""

    def __init__(self, network: Any, file: str, dates: Dates, draft: Draft) -> None:
        stamps, kept = network.snapshots, np.arange(len(network.snapshots))
        if stamps.dtype.kind == "M":
            if not len(kept := kept[[stamp.date() in dates for stamp in stamps]]):
                raise BadInput(Fault(file, "has no snapshots on these dates."))
            if stamps[kept[0]].hour:
                raise BadInput(Fault(file, "must start at midnight.", field="snapshots"))
            day = stamps[kept[0]].date()
        else:
            day = dates.start(draft)
        weightings = network.snapshot_weightings.iloc[kept]
        lengths_h = _lengths_h(stamps[kept], weightings["stores"].to_numpy(), file)
        rows = np.repeat(kept, lengths_h)
        self.times, self.days = draft.timeline(day, len(rows), max(len(rows) // 24 * 24, 24))
        self.rows = rows[: len(self.times)]
        # One day's share of all the network's snapshots.
        self.share_of_a_day = len(kept) / len(stamps) * len(self.rows) / len(rows) / len(self.days)
        # PyPSA counts ramps and minimum times in snapshots.
        self.step_h = float(lengths_h.mean())

        draft.note("Took the snapshots as times in UTC")
        if self.step_h > 1:
            draft.note("Repeated snapshots of several hours for each of their hours")
        if (weightings.to_numpy() != lengths_h[:, None]).any():
            draft.note("Dropped snapshot_weightings that are not the snapshots' lengths in hours")
        if self.share_of_a_day < 1:
            draft.note(
                "PyPSA sees all snapshots at once. Here each day is cleared alone, and the first "
                "starts from the network's initial state"
            )
