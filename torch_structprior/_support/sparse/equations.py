"""Sparse homogeneous equations `B x = 0`, with their redundant rows taken out."""

import functools

import numpy as np
import scipy.linalg.lapack
import scipy.sparse
import torch
from torch import Tensor

from ..limits import chunks
from ..random import fixed_probes
from ..rounding import EPS, GRAM_SHIFT, membership_bound, redundant_pivots
from .cholesky import Factor, factorise, is_nearly_full
from .matrix import Sparse

_HOST = torch.device("cpu")


class NearlyDependentError(ValueError):
    """Rows so close to dependent that their Gram matrix cannot tell whether they are."""


class SparseEquations:
    """Independent rows B of unit length that have the null space of the given matrix.

    Attributes:
        rows: B.
        kept, lengths: which of the given rows these are, and how long those were.
    """

    def __init__(
        self,
        matrix: scipy.sparse.csr_array,
        device: torch.device,
        eps: float = EPS,
        negligible: np.ndarray | float = 0.0,
    ) -> None:
        """`eps` is the rows' precision. A row no longer than `negligible` is rounding error."""
        lengths = row_norms(matrix)
        (real,) = np.nonzero(lengths > negligible)
        unit = matrix[real] if len(real) < len(lengths) else matrix.copy()
        unit.data /= np.repeat(lengths[real], np.diff(unit.indptr))
        gram = unit @ unit.T
        independent = _independent_rows(gram, eps)
        self.kept, self.lengths = real[independent], lengths[real[independent]]
        self.rows = Sparse.from_scipy(unit if independent.all() else unit[independent], device)
        self._gram = gram if independent.all() else gram[independent][:, independent]
        self.count, self.size = self.rows.shape
        self._check(unit[~independent], eps)

    @functools.cached_property
    def gram(self) -> Factor:
        """The factor of `B Bᵀ`."""
        with torch.inference_mode(False):
            return factorise(Sparse.from_scipy(self._gram, self.rows.device))

    def least_norm(self, right: Tensor) -> Tensor:
        """The shortest x with `B x = right`. A second pass wins back what `B Bᵀ` squares away."""
        x = self.rows.T.times(self.gram.solve(right))
        return x + self.rows.T.times(self.gram.solve(right - self.rows.times(x)))

    def project(self, x: Tensor) -> Tensor:
        """The orthogonal projection on the null space."""
        return x - self.least_norm(self.rows.times(x))

    def explained(self, gram: Factor) -> Tensor:
        """The diagonal of `Bᵀ G⁻¹ B`, for a factor of `G = B D Bᵀ` with D diagonal."""
        columns = self.rows.T
        found = columns.quadratic_diagonal(gram.inverse())
        if found is not None:
            return found
        pieces = (columns.select(part).dense() for part in chunks(self.size, self.count))
        return torch.cat([(gram.solve(piece) * piece).sum(1) for piece in pieces])

    def _check(self, dropped: scipy.sparse.csr_array, eps: float) -> None:
        """A member of the null space must meet the dropped rows too, to nearly all its digits."""
        if self._gram.nnz and is_nearly_full(self.count, self._gram.nnz) and not dropped.shape[0]:
            return  # full pivoting has shown the rank
        member = self.project(fixed_probes(1, self.size, self.rows.device))
        gaps = np.append(dropped @ member[0].cpu().numpy(), self.rows.times(member).cpu().numpy())
        if np.abs(gaps).max(initial=0) > 16 * membership_bound(eps):
            raise NearlyDependentError(
                "some of the sparse equations are nearly dependent, but not exactly; drop the "
                "redundant ones, or state them with rows that differ more"
            )


def row_norms(matrix: scipy.sparse.csr_array) -> np.ndarray:
    squares = scipy.sparse.csr_array((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)
    return np.sqrt(squares.sum(1))


def _independent_rows(gram: scipy.sparse.csr_array, eps: float) -> np.ndarray:
    """A mask of a largest set of independent rows, from their Gram matrix with a unit diagonal."""
    size = gram.shape[0]
    if size and is_nearly_full(size, gram.nnz):
        bound = max(size * GRAM_SHIFT, 64 * eps**2)
        _, order, rank, _ = scipy.linalg.lapack.dpstrf(gram.toarray().T, bound, 1, overwrite_a=1)
        return np.isin(np.arange(size), order[:rank] - 1)

    def pivots(shift: float) -> np.ndarray:
        shifted = gram + shift * scipy.sparse.eye_array(size)
        return factorise(Sparse.from_scipy(shifted, _HOST)).pivots()

    return ~redundant_pivots(pivots, eps)
