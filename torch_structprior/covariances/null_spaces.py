"""Finding or checking the null space of a precision, as sparse rows."""

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph
import torch
from scipy.sparse import csr_array

from .._checks.arrays import Array, as_tensor, is_sparse
from .._dense.rounding import EPS, agreement_bound, amplified, rank_bound
from .._sparse.equations import SparseEquations
from .._sparse.independence import echelon, row_norms, scaled
from .._sparse.matrix import Sparse
from .flat import SparseFlat

_LARGEST_EIGENPROBLEM = 1000  # rows, which take a fraction of a second
_CLEAR_GAP = 100  # between the bound on the rank and the least eigenvalue that counts


def flat_of(rows: csr_array, matrix: Sparse, eps: float) -> SparseFlat:
    """Q's null space, with unit density along orthonormal directions whatever the basis."""
    count, device, scales = rows.shape[0], matrix.device, _scales(matrix.host().diagonal())
    if np.bincount(rows.indices).max() == 1:  # disjoint, so each has its largest entry as a pin
        pins = abs(scaled(rows, np.ones(count), scales)).argmax(1)
    else:  # the echelon form is well conditioned in any units
        dense, _ = echelon(rows.toarray() * scales, np.zeros(count), rank_bound(0, eps), scales)
        _, parts = scipy.sparse.csgraph.connected_components(matrix.host() != 0, directed=False)
        dense *= parts == parts[np.abs(dense).argmax(1), None]  # each lies in one connected part
        pins = scipy.linalg.qr(dense, mode="r", pivoting=True)[1][:count]
        rows = csr_array(dense / scales)
    flat = SparseFlat.spanned(rows, pins, device, eps)
    flat.log_volume = 0.0
    return flat


def without_false_pull(matrix: Sparse, flat: SparseFlat) -> Sparse:
    """Q, less the precision that its rounding has given to the flat directions.

    A small outputscale magnifies that precision until it rivals the data's. With U the basis of
    `flat` that is the identity at the pins, `U Q Uᵀ` is taken out of Q there.
    """
    rows, pins, host = flat.generators, flat.pins, matrix.host()
    corner = rows[:, pins]
    if corner.nnz == flat.count == corner.diagonal().nonzero()[0].size:
        rows = scaled(rows, 1 / corner.diagonal())
    else:
        rows = csr_array(np.linalg.inv(corner.toarray())) @ rows
    pull, terms = rows @ host @ rows.T, abs(rows) @ abs(host) @ abs(rows).T
    if (abs(pull) > rank_bound(0) * terms).nnz == 0:
        return matrix
    pull = ((pull + pull.T) / 2).tocoo()
    change = csr_array((-pull.data, (pins[pull.row], pins[pull.col])), host.shape)
    return matrix + Sparse.from_scipy(change, matrix.device)


def _scales(diagonal: np.ndarray) -> np.ndarray:
    """One over each value's unit. A value that Q says nothing of takes the median."""
    known = diagonal > 0
    return np.sqrt(np.where(known, diagonal, np.median(diagonal[known]) if known.any() else 1.0))


def checked_null_space(given: Array, matrix: Sparse, eps: float) -> csr_array | None:
    """The rows of `null_space`, if it has any columns."""
    basis = given if is_sparse(given) else as_tensor(given, "null_space").detach()
    basis = basis[:, None] if basis.ndim == 1 else basis
    if basis.ndim != 2 or basis.shape[0] != matrix.shape[0]:
        raise ValueError(
            f"null_space has shape {tuple(basis.shape)}, but needs a row for each of the "
            f"{matrix.shape[0]} rows of Q"
        )
    if not basis.shape[1]:
        return None
    sparse = basis if is_sparse(basis) else basis.double().to_sparse()
    columns = Sparse.from_user(sparse, "null_space", torch.device("cpu")).host()
    host, rows = matrix.host(), columns.T.tocsr()
    rows.eliminate_zeros()
    gaps, sizes = row_norms(rows @ host), row_norms(abs(rows) @ abs(host))
    if (gaps > agreement_bound(eps, 4) * sizes).any():
        worst = int(np.argmax(gaps / np.where(sizes > 0, sizes, 1.0)))
        raise ValueError(
            f"column {worst} of null_space is not in the null space of Q; check Q @ null_space"
        )
    if len(SparseEquations(rows, torch.device("cpu"), eps).redundant):
        raise ValueError("the columns of null_space are not independent; drop the redundant ones")
    return rows


def laplacian_islands(matrix: csr_array, eps: float) -> csr_array | None:
    """The indicators of the connected parts on which Q is a graph Laplacian, if there are any."""
    diagonal, sums = matrix.diagonal(), matrix.sum(1)
    laplacian_rows = np.abs(sums) <= rank_bound(0, eps) * diagonal
    if not laplacian_rows.any():
        return None
    laplacian_rows &= (matrix > 0).sum(1) == (diagonal > 0)
    _, parts = scipy.sparse.csgraph.connected_components(matrix != 0, directed=False)
    # Sum over each part: rounding errors then mostly cancel, but a small added diagonal does not.
    rounding = np.maximum(
        np.bincount(parts, diagonal) / 2, 2 * np.bincount(parts, diagonal**2) ** 0.5
    )
    flat = (np.bincount(parts, ~laplacian_rows) == 0) & (
        np.abs(np.bincount(parts, sums)) <= eps * rounding
    )
    indicators = csr_array((np.ones(len(parts)), (parts, np.arange(len(parts)))))
    return indicators[np.flatnonzero(flat)] if flat.any() else None


def small_null_space(
    matrix: Sparse, eps: float, only_rounding: bool = False
) -> tuple[csr_array | None, float]:
    """From the eigenvalues, if Q is small and none of them is near the bound on its rank.

    Also gives the precision of the rows. If `only_rounding`, a zero eigenvalue gets no margin
    beyond what rounding Q once can make of it, so that a small added diagonal still counts.
    """
    if matrix.shape[0] > _LARGEST_EIGENPROBLEM:
        return None, eps
    dense = matrix.host().toarray()
    scales = _scales(dense.diagonal())
    unit = dense / np.outer(scales, scales)
    rounding = (eps / 2 + 8 * EPS) * np.abs(unit)  # of Q, and of its eigenvalues
    if only_rounding and not scipy.linalg.lapack.dpotrf(unit - np.diag(rounding.sum(1)))[1]:
        return None, eps  # the usual case, at a tenth of the cost
    values, vectors = np.linalg.eigh(unit)
    bound = rank_bound(len(values), eps) * max(values[-1], 1.0)
    null = np.abs(values) <= bound
    if not null.any() or (values[~null] < _CLEAR_GAP * bound).any():
        return None, eps
    moved = np.abs(vectors[:, null])
    if only_rounding and (values[null] > (rounding @ moved * moved).sum(0)).any():
        return None, eps
    error = amplified(max(eps, len(values) * EPS), values[-1] / values[~null].min(initial=1.0))
    rows, _ = echelon(vectors[:, null].T, np.zeros(null.sum()), rank_bound(0, error), scales)
    return csr_array(rows / scales), error
