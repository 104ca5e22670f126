"""Designs that summaries give, which are in the solver's coordinates already."""

import numpy as np
from torch import Tensor

from .._sparse.matrix import Sparse
from ..structures import Structure
from .design import SPARSE_SECONDS, Design


class ReducedDesign(Design):
    """`Φ V` as a matrix."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.device = matrix, matrix.device

    def __len__(self) -> int:
        return len(self.matrix)

    def select(self, part: slice) -> Design:
        return ReducedDesign(self.matrix[part])

    def dense_in(self, space: Structure) -> Tensor:
        return self.matrix

    def forward(self, space: Structure, z: Tensor) -> Tensor:
        return z @ self.matrix.mT

    def adjoint(self, space: Structure, v: Tensor) -> Tensor:
        return v @ self.matrix


class Selection(Design):
    """Row i reads the coordinate `index[i]`, times `weight[i]`."""

    def __init__(self, index: Tensor, weight: Tensor) -> None:
        self.index, self.weight, self.device = index, weight, index.device

    def __len__(self) -> int:
        return len(self.index)

    def select(self, part: slice) -> Design:
        return Selection(self.index[part], self.weight[part])

    def dense_in(self, space: Structure) -> Tensor:
        self._require_dense(space)
        rows = self.weight.new_zeros(len(self), space.rank)
        return rows.scatter_(1, self.index[:, None], self.weight[:, None]) if space.rank else rows

    def forward(self, space: Structure, z: Tensor) -> Tensor:
        if not space.rank:
            return z.new_zeros(*z.shape[:-1], len(self))
        return z[..., self.index] * self.weight

    def adjoint(self, space: Structure, v: Tensor) -> Tensor:
        sums = v.new_zeros(*v.shape[:-1], space.rank)
        return sums.index_add_(-1, self.index, v * self.weight) if space.rank else sums

    def sparse_in(self, space: Structure) -> Sparse | None:
        if not space.rank:
            return None
        starts, shape = np.arange(len(self) + 1), (len(self), space.rank)
        return Sparse(starts, self.index.cpu().numpy(), self.weight, shape)

    def product_seconds(self, space: Structure) -> float:
        return SPARSE_SECONDS * len(self)
