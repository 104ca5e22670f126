"""Bounds on a tensor's entries, restated for the coordinates of its ties."""

from typing import NamedTuple

import numpy as np

from .._dense.rounding import ConflictError
from ..structures.labelled import Labelled

# Parts of a direction this far below its largest may be left over from an iteration.
_LEFT_OVER = 1e-9


class Box(NamedTuple):
    """`lower ≤ x ≤ upper`, for the deviation x from a Gaussian's mean. All are `(m,)`."""

    lower: np.ndarray
    upper: np.ndarray
    unit: np.ndarray  # how far a coordinate moves when its entries move by 1
    scale: float  # the size of the entries, which sets that of their rounding error
    margin: float = 0.0  # by which the entries' bounds have been widened

    def widened(self, margin: float) -> "Box":
        """With each entry's bounds further out by `margin`."""
        step = margin * self.unit
        return Box(
            self.lower - step, self.upper + step, self.unit, self.scale, self.margin + margin
        )

    def seen_from(self, x: np.ndarray) -> "Box":
        """With its origin at x."""
        return self._replace(lower=self.lower - x, upper=self.upper - x)

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def violations(self, x: np.ndarray | float) -> np.ndarray:
        """How far each coordinate's entries lie outside. Negative inside."""
        return np.maximum(self.lower - x, x - self.upper) / self.unit

    def require_meets(self, normal: np.ndarray) -> None:
        """For a Gaussian in the plane `normal · x = 0`. By Farkas's lemma it misses the box by

        min over the box of (normal · x) / Σ |normal| unit
        """
        sizes = np.abs(normal) * self.unit
        kept = sizes > _LEFT_OVER * sizes.max()
        corner = np.where(normal > 0, self.lower, self.upper)
        least = float(normal[kept] @ corner[kept])
        if least > 16 * self.scale * sizes[~kept].sum():  # more than those parts could explain
            raise ConflictError(least / sizes.sum())


def box_in(ties: Labelled, lower: np.ndarray, upper: np.ndarray, scale: float) -> Box:
    """The box for bounds `(n,)` on the entries' deviations. Fixed entries are left out."""
    labels, signs, _ = ties.labelling()
    if signs is not None:
        lower, upper = np.where(signs < 0, -upper, lower), np.where(signs < 0, -lower, upper)
    highest, lowest = np.full(ties.rank + 1, -np.inf), np.full(ties.rank + 1, np.inf)
    np.maximum.at(highest, labels, lower)
    np.minimum.at(lowest, labels, upper)
    unit = np.sqrt(ties.set_sizes().astype(np.float64))
    return Box(highest[:-1] * unit, lowest[:-1] * unit, unit, scale)


def plain_conflict(ties: Labelled, box: Box, lower: np.ndarray, upper: np.ndarray) -> float:
    """By how much the fixed entries miss their bounds, or tied entries' bounds miss each other."""
    fixed = ties.labelling().labels == ties.rank
    of_fixed = np.maximum(lower[fixed], -upper[fixed]).max(initial=0)
    return float(max(of_fixed, ((box.lower - box.upper) / box.unit).max(initial=0) / 2))
