"""A design that is held as a sparse matrix."""

import torch
from torch import Tensor

from .._support.arrays import sparse_matrix
from .._support.linalg import on_columns
from .design import TensorDesign


class SparseDesign(TensorDesign):
    """A coalesced float64 COO tensor."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.size, self.device = matrix, matrix.shape[1], matrix.device

    def __len__(self) -> int:
        return len(self.matrix)

    def select(self, part: slice) -> TensorDesign:
        rows, columns = self.matrix.indices()
        bounds = torch.tensor([part.start, part.stop], device=self.device)
        kept = slice(*torch.searchsorted(rows, bounds).tolist())
        indices = torch.stack([rows[kept] - part.start, columns[kept]])
        shape = part.stop - part.start, self.size
        return SparseDesign(sparse_matrix(indices, self.matrix.values()[kept], shape))

    def dense(self) -> Tensor:
        return self.matrix.to_dense()

    def times(self, w: Tensor) -> Tensor:
        return on_columns(torch.sparse.mm, self.matrix, w)

    def transposed_times(self, v: Tensor) -> Tensor:
        return on_columns(torch.sparse.mm, self.matrix.t(), v)
