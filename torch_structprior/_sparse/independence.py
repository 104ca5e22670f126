"""Choosing independent rows among sparse equations, in any units of the rows and the columns."""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from scipy.sparse import csr_array

from .._dense.rounding import (
    EPS,
    GRAM_SHIFT,
    dependence_bound,
    membership_bound,
    rank_bound,
    redundant_pivots,
)
from .._plumbing.limits import fits, require_memory
from .._plumbing.random import fixed_probes
from .cholesky import Factor, factorise, is_nearly_full
from .matrix import Sparse
from .schur import factorise_rows, pivoted_factor

_HOST = torch.device("cpu")
# Solving with a Gram matrix of this condition number leaves ten digits.
_CLEAR_CONDITION = 1e6
GRADED = 100  # columns that differ by less are left in their own units
_SWEEPS = 32  # of the fit of units, after which neighbouring columns agree within a small factor
_QUICK_QR = 1e10  # operations, a few seconds' worth
_DENSE_SPEED = 16  # times that of a sparse product


class Independent(NamedTuple):
    """Unit rows `B = mixing · A[kept]` with the null space of A, and a well-conditioned `B Bᵀ`."""

    kept: np.ndarray
    rows: csr_array
    mixing: csr_array
    gram: Factor | None = None  # the factor of `B Bᵀ`, if the choice has made one
    gain: float = 1.0  # by which the mixing has magnified the rows' error


def row_norms(matrix: csr_array) -> np.ndarray:
    sums, filled = np.zeros(matrix.shape[0]), np.flatnonzero(np.diff(matrix.indptr))
    sums[filled] = np.add.reduceat(matrix.data**2, matrix.indptr[filled])
    return np.sqrt(sums)


def scaled(matrix: csr_array, rows: np.ndarray, columns: np.ndarray | None = None) -> csr_array:
    """With each row, and each column, times its factor."""
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr))
    data = data if columns is None else data * columns[matrix.indices]
    # SciPy may sort the result in place, which must not move the given matrix's indices.
    indices = matrix.indices if matrix.has_sorted_indices else matrix.indices.copy()
    return csr_array((data, indices, matrix.indptr), matrix.shape)


def column_units(matrix: csr_array) -> np.ndarray | None:
    """Factors that bring the columns to one size, or None if they are near enough already.

    They count if they explain the entries far better than chance would.
    """
    sizes = np.abs(matrix.data)
    if sizes.max(initial=0) <= GRADED * sizes.min(initial=np.inf):
        return None
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    real = sizes > 16 * EPS * row_norms(matrix)[rows]  # the others may stand for zeros
    if not real.any():
        return None
    columns = matrix.indices[real]
    of_columns, misfit = _fitted_logs(np.log(sizes[real]), rows[real], columns)
    if np.ptp(of_columns) <= np.log(GRADED) + 4 * misfit:
        return None
    units = np.ones(matrix.shape[1])
    units[columns] = np.exp(np.median(of_columns) - of_columns)
    return units


def balancing(matrix: csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Factors for the rows and the columns of a matrix whose every non-zero is meant."""
    entries, columns = matrix.tocoo(), np.ones(matrix.shape[1])
    real = entries.data != 0
    if real.any():
        logs = np.log(np.abs(entries.data[real]))
        of_columns, _ = _fitted_logs(logs, entries.row[real], entries.col[real])
        columns[entries.col[real]] = np.exp(-of_columns)
    lengths = row_norms(scaled(matrix, np.ones(matrix.shape[0]), columns))
    return 1 / np.where(lengths > 0, lengths, 1.0), columns


def _fitted_logs(
    logs: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, float]:
    """c for each entry, and the misfit, in Curtis and Reid's fit `log |A_ij| ≈ r_i + c_j`.

    A change of units only shifts that least-squares fit.
    """

    def means(index: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(index, values)[index] / np.bincount(index)[index]

    of_columns = np.zeros(len(logs))
    for _ in range(_SWEEPS):
        of_rows, before = means(rows, logs - of_columns), of_columns
        of_columns = means(columns, logs - of_rows)
        if np.abs(of_columns - before).max() < 0.1:
            break
    return of_columns, float(np.std(logs - of_rows - of_columns))


def independent_rows(
    matrix: csr_array, sizes: csr_array, eps: float, device: torch.device
) -> Independent:
    """For rows of precision `eps`. `sizes` are their entries before any cancellation."""
    lengths = row_norms(sizes)
    if has_own_columns(matrix, lengths):
        return _as_given(matrix, np.arange(len(lengths)))
    units = column_units(sizes)
    if units is not None:
        lengths = row_norms(scaled(sizes, np.ones(len(lengths)), units))
    lengths = np.where(lengths > 0, lengths, 1.0)
    balanced = scaled(matrix, 1 / lengths, units)
    (real,) = np.nonzero(row_norms(balanced) > dependence_bound((1, 1), eps))
    if len(real) < len(lengths):  # the others have cancelled, as where ties meet an equation
        matrix, balanced, lengths = matrix[real], balanced[real], lengths[real]

    count, size = matrix.shape
    qr_work = float(count) * size * min(count, size)
    gram_work = np.square(np.bincount(matrix.indices), dtype=float).sum()
    found = None
    if not qr_work or qr_work > _DENSE_SPEED * gram_work:
        has_choice = qr_work <= _QUICK_QR and fits(4 * count * size)
        worst = _CLEAR_CONDITION if has_choice else 1 / rank_bound(0)
        with contextlib.suppress(torch.linalg.LinAlgError):
            found = _by_gram(matrix, balanced, units, eps, worst, device)
    found = found or _by_qr(matrix, balanced, lengths, units, eps)
    return found._replace(kept=real[found.kept])


def _as_given(matrix: csr_array, kept: np.ndarray) -> Independent:
    rows = matrix if np.array_equal(kept, np.arange(matrix.shape[0])) else matrix[kept]
    factors, index = 1 / row_norms(rows), np.arange(len(kept) + 1)
    mixing = csr_array((factors, index[:-1], index), (len(kept), len(kept)))
    return Independent(kept, scaled(rows, factors), mixing)


def has_own_columns(matrix: csr_array, lengths: np.ndarray) -> bool:
    """Whether each row has a fair share in a column of its own, as a total has in a hierarchy.

    That share bounds the least singular value, so no row is redundant.
    """
    if not np.diff(matrix.indptr).all():
        return False
    alone = np.bincount(matrix.indices, minlength=matrix.shape[1])[matrix.indices] == 1
    own = np.maximum.reduceat(np.abs(matrix.data) * alone, matrix.indptr[:-1])
    return bool((own > EPS**0.25 * lengths).all())


def _by_gram(
    matrix: csr_array,
    balanced: csr_array,
    units: np.ndarray | None,
    eps: float,
    worst: float,
    device: torch.device,
) -> Independent | None:
    """From the pivots of the Gram matrix; None if its condition number is above `worst`."""
    left = row_norms(balanced)  # the share of each row that no cancellation has taken
    unit = scaled(balanced, 1 / left)
    gram, count, factor = unit @ unit.T, unit.shape[0], None
    if not count:
        return _as_given(matrix, np.arange(0))
    if is_nearly_full(count, gram.nnz):
        bound = max(count * GRAM_SHIFT, 64 * eps**2)
        kept, factor = pivoted_factor(Sparse.from_scipy(gram, device), bound)
    else:

        def pivots(shift: float) -> np.ndarray:
            shifted = gram + shift * scipy.sparse.eye_array(count)
            return factorise(Sparse.from_scipy(shifted, _HOST)).pivots()

        kept = np.flatnonzero(~redundant_pivots(pivots, eps))
    found = _as_given(balanced, kept)
    rows = Sparse.from_scipy(found.rows, device)
    gram_factor = factor or factorise_rows(rows)
    if _condition(gram_factor, device) > worst * left[kept].min() ** 2:
        return None
    if len(kept) < count:  # a member of the null space must meet the other rows too
        member = fixed_probes(1, rows.shape[1], device)[0]
        for _ in range(3):
            member = member - rows.T.times(gram_factor.solve(rows.times(member)))
        allowed = max(16 * membership_bound(EPS), 4 * dependence_bound((count, 1), eps))
        if not np.abs(balanced @ member.cpu().numpy()).max() <= allowed:
            return None
    if units is not None:
        found = _as_given(matrix, kept)
        gram_factor = factorise_rows(Sparse.from_scipy(found.rows, device))
        if _condition(gram_factor, device) > worst:
            return None
    else:
        found = found._replace(mixing=_as_given(matrix, kept).mixing)
    return found._replace(gram=gram_factor)


def _condition(gram: Factor, device: torch.device) -> float:
    """About `1 / λ_min`, by two steps of inverse iteration."""
    once = gram.solve(fixed_probes(1, gram.size, device))
    return float(gram.solve(once).norm() / once.norm())


def _by_qr(
    matrix: csr_array,
    balanced: csr_array,
    lengths: np.ndarray,
    units: np.ndarray | None,
    eps: float,
) -> Independent:
    """From a dense QR factorisation with pivoting, which does not square the condition number."""
    count, size = matrix.shape
    require_memory(
        4 * count * size,
        f"telling which of {count} dense or nearly dependent equations are redundant",
        "drop the redundant ones, or state them with sparse rows that differ more",
    )
    dense = balanced.toarray()
    upper, order = scipy.linalg.qr(dense.T, mode="r", pivoting=True, check_finite=False)
    rank = np.count_nonzero(np.abs(upper.diagonal()) > dependence_bound((count, size), eps))
    kept, upper = np.sort(order[:rank]), upper[:rank, :rank]
    if not rank or (
        units is None and scipy.linalg.lapack.dtrcon(upper)[0] ** 2 > 1 / _CLEAR_CONDITION
    ):
        return _as_given(matrix, kept)

    units = np.ones(size) if units is None else units
    rows, mixing = echelon(dense[kept], np.diag(1 / lengths[kept]), rank_bound(size), units)
    # What rounded rows leave where they cancel would pass for a coefficient in a small unit.
    weights = mixing * lengths[kept]
    terms = np.abs(weights) @ np.abs(dense[kept])
    rows[np.abs(rows) <= rank_bound(0, eps) * np.minimum(terms, 1.0)] = 0
    norms = np.linalg.norm(rows / units, axis=1, keepdims=True)
    # The given rows are rounded independently, so their errors add as squares.
    errors = np.linalg.norm(weights * np.linalg.norm(dense[kept], axis=1), axis=1)
    gain = (errors / np.linalg.norm(rows, axis=1)).max()
    return Independent(kept, csr_array(rows / units / norms), csr_array(mixing / norms), gain=gain)


def echelon(
    rows: np.ndarray, right: np.ndarray, error: float, units: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Independent equations in the form `[I N]`, with zeros for entries up to the `error`.

    That form is well conditioned, and keeps apart the entries that share no equation. It stays so
    when its columns are divided by their `units`, since the pivots are then the largest columns.
    """
    count, size = rows.shape
    if not count:
        return rows, right
    columns = pivot_columns(rows, units)
    solved = np.linalg.solve(rows[:, columns], np.column_stack([rows, right]))
    rows = solved[:, :size]
    rows[:, columns] = np.eye(count)
    rows[np.abs(rows) <= error * np.linalg.norm(rows, axis=1, keepdims=True)] = 0
    return rows, solved[:, size:].reshape(right.shape)


def pivot_columns(rows: np.ndarray, units: np.ndarray | float) -> np.ndarray:
    """As many independent columns as there are rows, and large ones once divided by the `units`."""
    # A power below 1 keeps the rounding error of a large column from being chosen.
    weighted = np.linalg.qr(rows.T).Q.T * units ** (-2 / 3)
    return scipy.linalg.qr(weighted, mode="r", pivoting=True)[1][: len(rows)]
