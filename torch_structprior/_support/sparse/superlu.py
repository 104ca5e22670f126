"""`H = L D Lᵀ` in a fill-reducing order, from SciPy's SuperLU in symmetric mode with no
pivoting."""

import functools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch

from .selected_inverse import selected_inverse

_HUB = 10  # times √n non-zeros, from which COLAMD sets a row aside


def not_positive_definite() -> torch.linalg.LinAlgError:
    return torch.linalg.LinAlgError(
        "the sparse precision matrix is not positive definite in float64; use more noise, a "
        "shorter lengthscale or a lower order"
    )


class SuperLU:
    """For a symmetric matrix, which may be complex. `position` is each row's place in L."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self._rows, self._columns = matrix.tocoo().coords
        pattern = (array.astype(np.intc) for array in (matrix.indices, matrix.indptr))
        by_columns = scipy.sparse.csc_array((matrix.data.copy(), *pattern), shape=matrix.shape)
        # Minimum degree takes quadratic time on a full row, such as a grand total's.
        has_hub = np.diff(matrix.indptr).max(initial=0) > _HUB * matrix.shape[0] ** 0.5
        ordering = "COLAMD" if has_hub else "MMD_AT_PLUS_A"
        try:
            lu = scipy.sparse.linalg.splu(
                by_columns, ordering, 0.0, options={"SymmetricMode": True}
            )
        except RuntimeError as error:
            raise not_positive_definite() from error
        if not np.array_equal(lu.perm_r, lu.perm_c):  # it stepped round a zero pivot
            raise not_positive_definite()
        self._lu, self.position = lu, lu.perm_c

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """`H⁻¹` times each row."""
        return self._lu.solve(rows.T).T

    @functools.cached_property
    def pivots(self) -> np.ndarray:
        """D, in the order of L."""
        pivots = self._lu.U.diagonal()
        if not (pivots.real > 0).all():
            raise not_positive_definite()
        return pivots

    def root(self) -> scipy.sparse.csr_array:
        """`L √D`, with its rows in the order of H."""
        return (self._lu.L @ scipy.sparse.diags_array(np.sqrt(self.pivots))).tocsr()[self.position]

    def inverse_values(self) -> np.ndarray:
        """The entries of H⁻¹ wherever H stores one, in the same order."""
        rows, columns = self.position[self._rows], self.position[self._columns]
        lower = np.maximum(rows, columns), np.minimum(rows, columns)
        return selected_inverse(self._lu.L, self.pivots, *lower)
