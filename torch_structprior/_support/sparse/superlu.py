"""`H = L D Lᵀ` in a fill-reducing order, from SciPy's SuperLU in symmetric mode with no
pivoting."""

import functools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch

from .selected_inverse import selected_inverse

_HUB = 10  # times the median row's non-zeros; a hub has more than that, and more than √n
_MINIMUM_DEGREE = "MMD_AT_PLUS_A"
_NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def not_positive_definite() -> torch.linalg.LinAlgError:
    return torch.linalg.LinAlgError(
        "the sparse precision matrix is not positive definite in float64; use more noise, a "
        "shorter lengthscale or a lower order"
    )


class SuperLU:
    """For a symmetric matrix, which may be complex. `position` is each row's place in L."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self._rows, self._columns = matrix.tocoo().coords
        try:
            self._order = _hubs_last(matrix)
            ordering = _MINIMUM_DEGREE
            if self._order is not None:
                matrix, ordering = matrix[self._order][:, self._order], "NATURAL"
            self._lu = scipy.sparse.linalg.splu(_by_columns(matrix), ordering, **_NO_PIVOTING)
        except RuntimeError as error:
            raise not_positive_definite() from error
        if not np.array_equal(self._lu.perm_r, self._lu.perm_c):  # it stepped round a zero pivot
            raise not_positive_definite()
        self.position = self._restored(self._lu.perm_c)

    def _restored(self, ordered: np.ndarray) -> np.ndarray:
        """With the first dimension back in the order of H."""
        if self._order is None:
            return ordered
        restored = np.empty_like(ordered)
        restored[self._order] = ordered
        return restored

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """`H⁻¹` times each row."""
        ordered = rows if self._order is None else rows[:, self._order]
        return self._restored(self._lu.solve(ordered.T)).T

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


def _by_columns(matrix: scipy.sparse.csr_array) -> scipy.sparse.csc_array:
    """A copy in SuperLU's form. The rows of a symmetric matrix are its columns."""
    pattern = (array.astype(np.intc) for array in (matrix.indices, matrix.indptr))
    return scipy.sparse.csc_array((matrix.data.copy(), *pattern), shape=matrix.shape)


def _hubs_last(matrix: scipy.sparse.csr_array) -> np.ndarray | None:
    """Minimum degree's order for the short rows, then the hubs; None if there is no hub.

    Minimum degree takes quadratic time on a long row, such as a grand total's.
    """
    degrees = np.diff(matrix.indptr)
    if not len(degrees):
        return None
    is_hub = degrees > max(len(degrees) ** 0.5, _HUB * np.median(degrees))
    if not is_hub.any():
        return None
    hubs, others = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
    # SciPy gives an order only with a factor. One that drops every entry is nearly free.
    empty_factor = scipy.sparse.linalg.spilu(
        _by_columns(matrix[others][:, others]),
        drop_tol=np.inf,
        fill_factor=1,
        permc_spec=_MINIMUM_DEGREE,
        **_NO_PIVOTING,
    )
    return np.append(others[np.argsort(empty_factor.perm_c)], hubs[np.argsort(degrees[hubs])])
