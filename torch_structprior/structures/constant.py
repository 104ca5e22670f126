"""Tensors that are constant along some modes."""

import math

import numpy as np
from torch import Tensor

from .._checks.arrays import ShapeLike
from .base import Structure
from .checks import Dims, as_dims
from .labelled import Labelled, Labelling


class Constant(Labelled):
    kind = "constant"
    contains_zero = True

    def __init__(self, shape: ShapeLike, dims: Dims) -> None:
        super().__init__(shape)
        self.dims = as_dims(dims, self.shape)
        self._kept = tuple(1 if d in self.dims else size for d, size in enumerate(self.shape))
        self.rank = math.prod(self._kept)

    def __repr__(self) -> str:
        return f"constant({self.shape}, dims={self.dims})"

    def arguments(self) -> dict[str, object]:
        return {"shape": self.shape, "dims": self.dims}

    def label_entries(self) -> Labelling:
        labels = np.arange(self.rank).reshape(self._kept)
        return Labelling(np.broadcast_to(labels, self.shape).flatten())

    def set_sizes(self) -> np.ndarray:
        return np.full(self.rank, self.size // self.rank)

    def positions(self) -> np.ndarray:
        return np.stack(np.unravel_index(np.arange(self.rank), self._kept), -1)

    def _constant_along(self) -> tuple[int, ...]:
        return self.dims

    def _sums(self, w: Tensor) -> Tensor:
        order = len(self.shape)
        sums = w.unflatten(-1, self.shape).sum([d - order for d in self.dims], keepdim=True)
        return sums.flatten(-order)

    def _spread(self, values: Tensor) -> Tensor:
        spread = values.unflatten(-1, self._kept).expand(*values.shape[:-1], *self.shape)
        return spread.contiguous().flatten(-len(self.shape))


def constant(shape: ShapeLike, dims: Dims = None) -> Structure:
    """Tensors that do not change along the modes `dims`, by default all.

    With `dims=1` a matrix has one value for each row. The values keep the order of the other modes.
    """
    return Constant(shape, dims)
