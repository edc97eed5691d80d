"""What the market's program asks of each kind of resource that has columns in it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pcm_core.resources.awards import Awards
from pcm_core.schedule import Schedule
from pcm_core.solver.model import Model
from pcm_core.solver.program import NO_COLUMN

# For each resource: its place, such as its bus, which may be by hour; its columns by hour; and the
# MW of 1 in each.
Summand = tuple[np.ndarray, np.ndarray, ArrayLike]
# For a resource's number: each date's hours, and the most MWh that it gives in them.
DailyLimits = Callable[[int], list[tuple[range, float]]]


class Columns(ABC):
    """The column numbers of all resources of one kind, by resource and hour."""

    ids: list[str]
    awards: Sequence[Awards] = ()  # each one's reserve, if this kind carries any

    @abstractmethod
    def injections(self) -> list[Summand]:
        """Return the columns that add to each bus's injection."""

    @abstractmethod
    def quantities(self) -> dict[str, np.ndarray]:
        """Return the columns that a dispatch chooses, by the name that `pcm explain` gives them."""

    @abstractmethod
    def read(self, values: np.ndarray, within_limits: np.ndarray) -> dict[str, np.ndarray]:
        """Return this kind's MW fields of a `Schedule`, from a solution and its clipped copy."""

    @abstractmethod
    def write(self, schedule: Schedule) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the columns of `quantities`, each with its values in a schedule."""


def summing(shape: tuple[int, int], width: int, summands: Sequence[Summand]) -> sparse.csr_array:
    """Return a matrix whose row place x hours + hour adds up that place's columns in that hour."""
    (places, hours), entries = shape, []
    for place, columns, coefficient in summands:
        mw = np.broadcast_to(coefficient, columns.shape)
        at = np.nonzero((columns != NO_COLUMN) & (mw != 0))
        entries.append((mw[at], place[at[: place.ndim]] * hours + at[1], columns[at]))
    values, rows, numbers = map(np.concatenate, zip(*entries))
    return sparse.csr_array((values, (rows, numbers)), shape=(places * hours, width))


def bounded_columns(
    model: Model, upper: np.ndarray, cost: ArrayLike, lower: ArrayLike = 0.0
) -> np.ndarray:
    """Add a column wherever `upper` is above 0. Return their numbers, and NO_COLUMN elsewhere."""
    found, is_real = np.full(upper.shape, NO_COLUMN), upper > 0
    each = (np.broadcast_to(a, upper.shape)[is_real].tolist() for a in (lower, upper, cost))
    found[is_real] = [model.variable(*column) for column in zip(*each)]
    return found
