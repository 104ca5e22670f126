"""A design that is held as a sparse matrix."""

from torch import Tensor

from .._plumbing.compat import is_differentiated, is_transformed
from .._sparse.matrix import Sparse
from ..structures import Structure
from ..structures.labelled import only_ties
from .design import SPARSE_SECONDS, Design, TensorDesign


class SparseDesign(TensorDesign):
    """Φ in CSR form. With ties and fixed entries, `Φ V` is sparse too."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, self.size, self.device = matrix, matrix.shape[1], matrix.device

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def select(self, part: slice) -> TensorDesign:
        return SparseDesign(self.matrix.select(part))

    def dense(self) -> Tensor:
        return self.matrix.dense()

    def times(self, w: Tensor) -> Tensor:
        return self.matrix.times(w)

    def transposed_times(self, v: Tensor) -> Tensor:
        return self.matrix.T.times(v)

    def row_norms(self, weights: Tensor | None = None) -> Tensor:
        return self.matrix.row_norms(weights)

    def reduced(self, space: Structure) -> Design:
        if space.identity_basis:
            return ReducedSparseDesign(self.matrix)
        if not only_ties(space) or is_transformed():
            return self
        if is_differentiated(self.matrix.values):
            return ReducedSparseDesign(
                self.matrix @ Sparse.from_scipy(space.sparse_basis(), self.device)
            )
        product = self.matrix.host() @ space.sparse_basis()  # in one pass, since zeros may drop out
        return ReducedSparseDesign(Sparse.from_scipy(product, self.device))

    def sparse_in(self, space: Structure) -> Sparse | None:
        reduced = self.reduced(space)
        return None if reduced is self else reduced.sparse_in(space)

    def dense_in(self, space: Structure) -> Tensor:
        reduced = self.reduced(space)
        return super().dense_in(space) if reduced is self else reduced.dense_in(space)

    def product_seconds(self, space: Structure) -> float:
        return SPARSE_SECONDS * (self.matrix.nnz + 4 * self.size)


class ReducedSparseDesign(Design):
    """`Φ V` in CSR form."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, self.device = matrix, matrix.device

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def select(self, part: slice) -> Design:
        return ReducedSparseDesign(self.matrix.select(part))

    def dense_in(self, space: Structure) -> Tensor:
        self._require_dense(space)
        return self.matrix.dense()

    def forward(self, space: Structure, z: Tensor) -> Tensor:
        return self.matrix.times(z)

    def adjoint(self, space: Structure, v: Tensor) -> Tensor:
        return self.matrix.T.times(v)

    def sparse_in(self, space: Structure) -> Sparse:
        return self.matrix

    def product_seconds(self, space: Structure) -> float:
        return SPARSE_SECONDS * self.matrix.nnz
