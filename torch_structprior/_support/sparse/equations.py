"""Sparse homogeneous equations `B x = 0`, with their redundant rows taken out."""

import contextlib
import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..compat import as_constants, readable
from ..limits import chunks
from ..random import fixed_probes
from ..rounding import EPS, GRAM_SHIFT, membership_bound, redundant_pivots
from .cholesky import Factor, factorise, is_nearly_full
from .matrix import Sparse
from .schur import factorise_gram, pivoted_factor

_HOST = torch.device("cpu")
_EXACT = 1e-12  # of the gaps, what one pass may leave
_MOST_PASSES = 8  # each gains the digits that the first had
_UNMET = 1e-7  # of x, a gap that even float32 results would show
_OWN_SHARE = 1e-4  # of a unit row in a column of its own, which bounds the least singular value

TOO_FAR_APART = (
    "the prior's variances lie too far apart to meet the equations in float64; lower the largest: "
    "10⁸ times the others already leaves an entry as good as unknown"
)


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
        self._pivoted: Factor | None = None  # of the Gram matrix, if choosing the rows made one
        certain = _has_own_columns(unit)
        independent = np.arange(len(real)) if certain else self._independent_rows(unit, eps, device)
        self.kept, self.lengths = real[independent], lengths[real[independent]]
        self.rows = Sparse.from_scipy(unit if certain else unit[independent], device)
        self.count, self.size = self.rows.shape
        if not certain:
            self._check(unit, eps)

    def _independent_rows(
        self, unit: scipy.sparse.csr_array, eps: float, device: torch.device
    ) -> np.ndarray:
        """A largest set of independent rows, from their Gram matrix."""
        gram, size = unit @ unit.T, unit.shape[0]
        if is_nearly_full(size, gram.nnz):
            bound = max(size * GRAM_SHIFT, 64 * eps**2)
            with as_constants():
                chosen, self._pivoted = pivoted_factor(Sparse.from_scipy(gram, device), bound)
            return chosen

        def pivots(shift: float) -> np.ndarray:
            shifted = gram + shift * scipy.sparse.eye_array(size)
            return factorise(Sparse.from_scipy(shifted, _HOST)).pivots()

        return np.flatnonzero(~redundant_pivots(pivots, eps))

    @functools.cached_property
    def gram(self) -> Factor:
        """The factor of `B Bᵀ`."""
        with as_constants():
            return self._pivoted or factorise_gram(self.rows @ self.rows.T)

    def least_norm(self, right: Tensor) -> Tensor:
        """The shortest x with `B x = right`."""
        zeros = right.new_zeros(*right.shape[:-1], self.size)
        return self.corrected(zeros, lambda gaps: self.rows.T.times(self.gram.solve(gaps)), right)

    def project(self, x: Tensor) -> Tensor:
        """The orthogonal projection on the null space."""
        return self.corrected(x, lambda gaps: self.rows.T.times(self.gram.solve(gaps)))

    def corrected(
        self, x: Tensor, right_inverse: Callable[[Tensor], Tensor], right: Tensor | float = 0.0
    ) -> Tensor:
        """x moved by a right inverse of B, so that `B x = right`.

        A Gram matrix squares the condition number. Where that shows, more passes win it back.
        """
        start, gaps = x, self.rows.times(x) - right
        x = x - right_inverse(gaps)
        left = self.rows.times(x) - right
        if not readable(left):
            return x - right_inverse(left)
        if (left.norm(dim=-1) <= _EXACT * gaps.norm(dim=-1)).all():
            return x
        size = start.detach().norm(dim=-1) + x.detach().norm(dim=-1)
        for _ in range(_MOST_PASSES):
            x = x - right_inverse(left)
            left = self.rows.times(x) - right
            if not (left.norm(dim=-1) > _EXACT * size).any():
                return x
        if (left.norm(dim=-1) > _UNMET * size).any():
            raise torch.linalg.LinAlgError(TOO_FAR_APART)
        return x

    def explained(self, gram: Factor) -> Tensor:
        """The diagonal of `Bᵀ G⁻¹ B`, for a factor of `G = B D Bᵀ` with D diagonal."""
        columns = self.rows.T
        found = columns.quadratic_diagonal(gram.inverse_at)
        if found is not None:
            return found
        pieces = (columns.select(part).dense() for part in chunks(self.size, self.count))
        return torch.cat([(gram.solve(piece) * piece).sum(1) for piece in pieces])

    def _check(self, unit: scipy.sparse.csr_array, eps: float) -> None:
        """A member of the null space must meet all the rows, to nearly all its digits."""
        with contextlib.suppress(torch.linalg.LinAlgError):
            member = self.project(fixed_probes(1, self.size, self.rows.device))
            gaps = unit @ member[0].cpu().numpy()
            if np.abs(gaps).max(initial=0) <= 16 * membership_bound(eps):
                return
        raise NearlyDependentError(
            "some of the sparse equations are nearly dependent, but not exactly; drop the "
            "redundant ones, or state them with rows that differ more"
        )


def row_norms(matrix: scipy.sparse.csr_array) -> np.ndarray:
    squares = scipy.sparse.csr_array((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)
    return np.sqrt(squares.sum(1))


def _has_own_columns(unit: scipy.sparse.csr_array) -> bool:
    """Whether each row has a column to itself, as a total has in a hierarchy. Then none is
    redundant."""
    alone = np.bincount(unit.indices, minlength=unit.shape[1])[unit.indices] == 1
    own = alone & (np.abs(unit.data) > _OWN_SHARE)
    return bool(np.logical_or.reduceat(own, unit.indptr[:-1]).all())  # no unit row is empty
