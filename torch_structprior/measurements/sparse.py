"""A design that is held as a sparse matrix."""

from torch import Tensor

from .._plumbing.compat import is_differentiated, is_transformed
from .._sparse.matrix import Sparse
from ..structures import Structure
from ..structures.base import sparse_basis_of
from .design import SPARSE_SECONDS, Design
from .reduced import ReducedSparseDesign
from .tensor_design import Composed, TensorDesign


class SparseDesign(TensorDesign):
    """Φ in CSR form. With ties and fixed entries, `Φ V` is sparse too."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, self.size, self.device = matrix, matrix.shape[1], matrix.device

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def select(self, part: slice) -> TensorDesign:
        return SparseDesign(self.matrix.select(part))

    def take(self, index: Tensor) -> TensorDesign:
        return SparseDesign(self.matrix.rearranged(self.matrix.numbered()[index.cpu().numpy()]))

    def dense(self) -> Tensor:
        return self.matrix.dense()

    def times(self, w: Tensor) -> Tensor:
        return self.matrix.times(w)

    def transposed_times(self, v: Tensor) -> Tensor:
        return self.matrix.T.times(v)

    def row_norms(self, weights: Tensor | None = None) -> Tensor:
        return self.matrix.row_norms(weights)

    def in_space(self, space: Structure) -> Design:
        if space.identity_basis:
            return ReducedSparseDesign(self.matrix)
        basis = None if is_transformed() else sparse_basis_of(space)
        if basis is None:
            return Composed(self, space, SPARSE_SECONDS * (self.matrix.nnz + 4 * self.size))
        if is_differentiated(self.matrix.values):
            return ReducedSparseDesign(self.matrix @ Sparse.from_scipy(basis, self.device))
        product = self.matrix.host() @ basis  # in one pass, since zeros may drop out
        return ReducedSparseDesign(Sparse.from_scipy(product, self.device))
