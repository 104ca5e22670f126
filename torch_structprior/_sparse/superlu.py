"""`H = L D Lᵀ` in a fill-reducing order, from SciPy's SuperLU in symmetric mode with no
pivoting."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch

from .._plumbing.lazy import unlocked_property
from .._plumbing.limits import AllocationError, TooLargeError
from .hubs import are_hubs, dissected
from .same_thread import SameThread
from .selected_inverse import selected_inverse

_MINIMUM_DEGREE = "MMD_AT_PLUS_A"
_NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
# SuperLU counts the bytes of its work arrays in 32 bits. For panels of p columns, 20 by default,
# the larger takes `max(8p + 24, 16p + 16)` for each row of a complex matrix.
_MOST_IN_PANELS, _MOST_ROWS = 2**31 // 336, 2**31 // 32 - 1
_CURE = "use solver='iterative', or fewer unknowns"


def not_positive_definite() -> torch.linalg.LinAlgError:
    return torch.linalg.LinAlgError(
        "the sparse precision matrix is not positive definite in float64; use more noise, a "
        "shorter lengthscale, a lower order or shorter gaps"
    )


@contextlib.contextmanager
def _explained(size: int) -> Iterator[None]:
    """Apart from a zero pivot, SuperLU fails only for memory, which SciPy reports in three ways."""
    try:
        yield
    except (RuntimeError, SystemError, MemoryError) as error:
        if "singular" in str(error):
            raise not_positive_definite() from error
        raise AllocationError(
            f"a sparse factor of order {size} is too large for the memory, or for SuperLU's "
            f"32-bit sizes; {_CURE}"
        ) from error


class LU:
    """SciPy's `splu(matrix, **options)`, for any thread to use and to drop."""

    def __init__(self, matrix: scipy.sparse.csc_array, **options: Any) -> None:
        self._size = matrix.shape[0]
        matrix, options = _in_32_bits(matrix), options | _panels(self._size)
        with _explained(self._size):
            self._held = SameThread(lambda: scipy.sparse.linalg.splu(matrix, **options))
        # Copied, because a view would keep the factor.
        self.row_order = self._held.value.perm_r.copy()
        self.column_order = self._held.value.perm_c.copy()

    def solve(self, columns: np.ndarray) -> np.ndarray:
        with _explained(self._size):
            return self._held.value.solve(columns)

    @property
    def lower(self) -> scipy.sparse.csc_array:
        return self._held.value.L

    @property
    def upper(self) -> scipy.sparse.csc_array:
        return self._held.value.U


def _in_32_bits(matrix: scipy.sparse.csc_array) -> scipy.sparse.csc_array:
    """A copy in SuperLU's form."""
    if matrix.shape[0] > _MOST_ROWS or matrix.nnz >= 2**31:
        raise TooLargeError(
            f"a sparse matrix of order {matrix.shape[0]} with {matrix.nnz} non-zeros is too large "
            f"for SuperLU's 32-bit sizes; {_CURE}"
        )
    pattern = (array.astype(np.intc) for array in (matrix.indices, matrix.indptr))
    return scipy.sparse.csc_array((matrix.data.copy(), *pattern), shape=matrix.shape)


def _panels(size: int) -> dict[str, int]:
    return {"panel_size": 1} if size > _MOST_IN_PANELS else {}


class SuperLU:
    """For a symmetric matrix, which may be complex. `position` is each row's place in L."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self._rows, self._columns = matrix.tocoo().coords
        self._order, ordering = _hubs_last(matrix), _MINIMUM_DEGREE
        if self._order is not None:
            matrix, ordering = matrix[self._order][:, self._order], "NATURAL"
        # The rows of a symmetric matrix are its columns.
        self._lu = LU(matrix.T, permc_spec=ordering, **_NO_PIVOTING)
        if not np.array_equal(self._lu.row_order, self._lu.column_order):
            raise not_positive_definite()  # it stepped round a zero pivot
        self.position = self._restored(self._lu.column_order)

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

    @unlocked_property
    def pivots(self) -> np.ndarray:
        """D, in the order of L."""
        pivots = self._lu.upper.diagonal()
        if not (pivots.real > 0).all():
            raise not_positive_definite()
        return pivots

    @property
    def row_pivots(self) -> np.ndarray:
        """D, in the order of H."""
        return self.pivots[self.position]

    def root(self) -> scipy.sparse.csr_array:
        """`L √D`, with its rows in the order of H."""
        root = self._lu.lower @ scipy.sparse.diags_array(np.sqrt(self.pivots))
        return root.tocsr()[self.position]

    def inverse_values(self) -> np.ndarray:
        """The entries of H⁻¹ wherever H stores one, in the same order."""
        rows, columns = self.position[self._rows], self.position[self._columns]
        lower = np.maximum(rows, columns), np.minimum(rows, columns)
        return selected_inverse(self._lu.lower, self.pivots, *lower)


def _hubs_last(matrix: scipy.sparse.csr_array) -> np.ndarray | None:
    """An order for the short rows, then the hubs; None if minimum degree suits them all.

    Minimum degree takes quadratic time on a long row, such as a grand total's.
    """
    degrees = np.diff(matrix.indptr)
    is_hub = are_hubs(degrees)
    if not is_hub.any():
        return None
    hubs, others = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
    short = matrix[others][:, others]
    order = dissected(short)
    if order is None:
        if degrees.max() <= len(degrees) ** 0.5:
            return None
        # SciPy gives an order only with a factor. One that drops every entry is nearly free.
        options = _NO_PIVOTING | _panels(len(others))
        with _explained(len(degrees)):
            empty_factor = scipy.sparse.linalg.spilu(
                _in_32_bits(short.T),
                drop_tol=np.inf,
                fill_factor=1,
                permc_spec=_MINIMUM_DEGREE,
                **options,
            )
        order = np.argsort(empty_factor.perm_c)
    return np.append(others[order], hubs[np.argsort(degrees[hubs])])
