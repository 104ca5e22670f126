"""Designs that are held in the solver's coordinates: a matrix, a sparse one, or a selection."""

import numpy as np
from torch import Tensor

from .._sparse.matrix import Sparse
from .design import SPARSE_SECONDS, Design, Reads


class ReducedDesign(Design):
    """`Φ V` as a matrix."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.device, self.unknowns = matrix, matrix.device, matrix.shape[1]

    def __len__(self) -> int:
        return len(self.matrix)

    def select(self, part: slice) -> Design:
        return ReducedDesign(self.matrix[part])

    def dense(self) -> Tensor:
        return self.matrix

    def forward(self, z: Tensor) -> Tensor:
        return z @ self.matrix.mT

    def adjoint(self, v: Tensor) -> Tensor:
        return v @ self.matrix


class ReducedSparseDesign(Design):
    """`Φ V` in CSR form."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, self.device, self.unknowns = matrix, matrix.device, matrix.shape[1]

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def select(self, part: slice) -> Design:
        return ReducedSparseDesign(self.matrix.select(part))

    def dense(self) -> Tensor:
        self._require_dense()
        return self.matrix.dense()

    def forward(self, z: Tensor) -> Tensor:
        return self.matrix.times(z)

    def adjoint(self, v: Tensor) -> Tensor:
        return self.matrix.T.times(v)

    def sparse(self) -> Sparse:
        return self.matrix

    def product_seconds(self) -> float:
        return SPARSE_SECONDS * self.matrix.nnz


class Selection(Design):
    """Each row reads one coordinate."""

    reads_coordinates = True

    def __init__(self, reads: Reads, unknowns: int, each_once: bool = False) -> None:
        self._reads, self.unknowns, self.reads_each_once = reads, unknowns, each_once
        self.device = reads.index.device

    def reads(self) -> Reads:
        return self._reads

    def __len__(self) -> int:
        return len(self._reads.index)

    def select(self, part: slice) -> Design:
        index, weight = self._reads
        return Selection(Reads(index[part], weight[part]), self.unknowns, self.reads_each_once)

    def dense(self) -> Tensor:
        self._require_dense()
        index, weight = self.reads()
        rows = weight.new_zeros(len(self), self.unknowns)
        return rows.scatter_(1, index[:, None], weight[:, None]) if self.unknowns else rows

    def forward(self, z: Tensor) -> Tensor:
        index, weight = self.reads()
        return z[..., index] * weight if self.unknowns else z.new_zeros(*z.shape[:-1], len(self))

    def adjoint(self, v: Tensor) -> Tensor:
        (index, weight), sums = self.reads(), v.new_zeros(*v.shape[:-1], self.unknowns)
        return sums.index_add_(-1, index, v * weight) if self.unknowns else sums

    def sparse(self) -> Sparse | None:
        if not self.unknowns:
            return None
        (index, weight), starts = self.reads(), np.arange(len(self) + 1)
        return Sparse(starts, index.cpu().numpy(), weight, (len(self), self.unknowns))

    def product_seconds(self) -> float:
        return SPARSE_SECONDS * len(self)
