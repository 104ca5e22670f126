"""Zeros outside a band: triangular and banded tensors."""

import itertools

import numpy as np

from .._checks.arrays import ShapeLike, as_count
from .._plumbing.limits import require_memory
from .base import Structure
from .labelled import Labelled, Labelling, grid
from .ties import free_labels


class Banded(Labelled):
    """Free where `-lower <= j[d + 1] - j[d] <= upper` for every d. None sets no bound."""

    kind = "banded"
    contains_zero = True

    def __init__(self, shape: ShapeLike, lower: int | None, upper: int | None) -> None:
        super().__init__(shape)
        self.lower, self.upper = lower, upper
        longest = max(self.shape)
        require_memory(16 * longest, f"counting the entries of {self}", "use a smaller shape")
        self._band = tuple(longest if b is None else min(b, longest) for b in (lower, upper))
        # Count the paths through the band mode by mode, in Python integers, which cannot overflow.
        paths = np.ones(self.shape[0], object)
        for size in self.shape[1:]:
            running, index = np.append(0, np.cumsum(paths)), np.arange(size)
            ends = index + self._band[0] + 1, index - self._band[1]
            stop, start = (running[end.clip(0, len(paths))] for end in ends)
            paths = stop - start
        self.rank = int(paths.sum())

    def arguments(self) -> dict[str, object]:
        return {"shape": self.shape, "lower": self.lower, "upper": self.upper}

    def label_entries(self) -> Labelling:
        free = np.ones(self.shape, bool)
        for this, following in itertools.pairwise(grid(self.shape)):
            free &= (following >= this - self._band[0]) & (following <= this + self._band[1])
        return Labelling(free_labels(free))

    def __repr__(self) -> str:
        if None in (self.lower, self.upper):
            return f"triangular({self.shape}{', upper=True' if self.upper is None else ''})"
        return f"banded({self.shape}, {self.lower}, {self.upper})"


def triangular(shape: ShapeLike, upper: bool = False) -> Structure:
    """Tensors that are zero wherever an index is below the next one (above it, if `upper`).

    For a matrix this is `torch.tril` or `torch.triu`. A J×…×J tensor has R = C(J + D - 1, D).
    """
    if upper not in (False, True):
        raise TypeError(f"upper must be True or False, but is {upper!r}; give the shape as a tuple")
    return Banded(shape, 0, None) if upper else Banded(shape, None, 0)


def banded(shape: ShapeLike, lower: int, upper: int) -> Structure:
    """Matrices with `lower` diagonals below the main one and `upper` above it, zero elsewhere.

    In a tensor, each pair of neighbouring indices must lie in that band.
    """
    return Banded(shape, as_count(lower, "lower", 0), as_count(upper, "upper", 0))
