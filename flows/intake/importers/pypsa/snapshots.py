"""PyPSA's snapshots as the market's hours."""

from datetime import timedelta
from typing import Any

import numpy as np

from flows.intake.importers.draft import Dates, Draft
from schemas.errors import BadInput, Fault

_HOUR = timedelta(hours=1)


def _are_whole_hours(lengths: np.ndarray) -> bool:
    return bool(np.isin(lengths, range(1, 25)).all())


def _lengths_h(network: Any, file: str) -> np.ndarray:
    """From the times if there are any, and else from the weights."""
    stamps, weights = network.snapshots, network.snapshot_weightings["stores"].to_numpy()
    if stamps.dtype.kind != "M" or len(stamps) == 1:
        return weights.astype(int) if _are_whole_hours(weights) else np.ones(len(stamps), int)
    steps = ((stamps[1:] - stamps[:-1]) / _HOUR).to_numpy()
    is_weighted = (steps == weights[:-1]).all()
    lengths = np.append(steps, weights[-1] if is_weighted else steps[-1])
    if not _are_whole_hours(lengths) or not (is_weighted or len(set(steps)) == 1):
        cause = "must be from 1 to 24 whole hours apart: evenly, or as their weightings say."
        raise BadInput(Fault(file, cause, field="snapshots"))
    return lengths.astype(int)


class Snapshots:
    """`rows` has the snapshot of each of `times`."""

    def __init__(self, network: Any, file: str, dates: Dates, draft: Draft) -> None:
        lengths_h, first = _lengths_h(network, file), network.snapshots[0]
        rows = np.repeat(np.arange(len(lengths_h)), lengths_h)
        self.all_hours = len(rows)
        if network.snapshots.dtype.kind == "M":
            starts = [first + hour * _HOUR for hour in range(len(rows))]
            rows = rows[[start.date() in dates for start in starts]]
            if not len(rows):
                raise BadInput(Fault(file, "has no snapshots on these dates."))
            start = next(start for start in starts if start.date() in dates)
            if start.hour:
                raise BadInput(Fault(file, "must start at midnight.", field="snapshots"))
            day = start.date()
        else:
            day = dates.start(draft)
        self.times, self.days = draft.timeline(day, len(rows), max(len(rows) // 24 * 24, 24))
        self.rows = rows[: len(self.times)]
        self.are_one_day = len(self.days) == 1 and len(self.rows) == self.all_hours
        # PyPSA counts ramps and minimum times in snapshots.
        self.step_h = float(lengths_h[self.rows].mean())

        draft.note("Took the snapshots as times in UTC")
        if self.step_h > 1:
            draft.note("Repeated snapshots of several hours for each of their hours")
        if (network.snapshot_weightings.to_numpy() != lengths_h[:, None]).any():
            draft.note("Dropped snapshot_weightings that are not the snapshots' lengths in hours")
        if not self.are_one_day:
            draft.note(
                "PyPSA sees all snapshots at once. Here each day is cleared alone, and the first "
                "starts from the network's initial state"
            )
