"""Flat directions that several parts of a sum have in common, such as the level.

Moving one from part to part changes no W, so no data can divide it. It belongs to the earliest
part, and the later ones are held orthogonal to it.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from scipy.sparse import csr_array
from torch import Tensor

from .._dense.linalg import orthonormal_by_rows, solve_lower
from .._dense.rounding import EPS, membership_bound, rank_bound
from .._plumbing.limits import require_memory
from .._sparse.independence import scaled
from .._sparse.matrix import Sparse
from ..covariances.flat import SparseFlat
from ..solvers.problem import Gaussian
from ..structures.base import entry_errors, precision_of, sparse_basis_of
from .sum_units import SumUnits

_NEAR = 0.99  # the squared cosine from which an angle is measured again, without the squaring


class Shared(NamedTuple):
    """A part's orthonormal flat directions `(s, m_k)` that earlier parts have too.

    `earlier[j]` `(s, m_j)` is what each of them is in part j. Together they make the same tensor.
    """

    own: Tensor
    earlier: dict[int, Tensor]


class _Kept(NamedTuple):
    """The flat directions that a part keeps: the combinations `mixing` of its `rows` N."""

    rows: Sparse
    tensors: csr_array  # (n, count): V Nᵀ
    mixing: np.ndarray


def shared_directions(parts: list[Gaussian], units: SumUnits | None) -> list[Shared | None]:
    """For each part. Directions that move with the hyperparameters are shared with none.

    They are compared in the entries' `units`, so that the small entries count.
    """
    flats = {k: p.covariance.flat for k, p in enumerate(parts)}
    fixed = {k: flat for k, flat in flats.items() if isinstance(flat, SparseFlat)}
    found: list[Shared | None] = [None] * len(parts)
    kept: dict[int, _Kept] = {}
    eps = max((max(f.eps, precision_of(parts[k].space).basis) for k, f in fixed.items()), default=0)
    for k, flat in fixed.items() if len(fixed) > 1 else ():
        require_memory(8 * flat.count**2, f"{flat.count} flat directions", "use proper parts")
        rows = flat.rows if units is None else _in_units(flat, units.parts[k])
        tensors, mixing = _as_tensors(parts[k], rows), np.eye(flat.count)
        if units is not None:
            tensors = scaled(tensors, 1 / units.entries.cpu().numpy())
        own, weights, sines = _within(tensors, list(kept.values()), eps)
        # Covariates such as a year and its square are known far better along some directions.
        errors = [_errors(parts[k], rows, own, units)]
        for (j, old), w in zip(kept.items(), weights, strict=False):
            errors.append(_errors(parts[j], old.rows, old.mixing @ w, units))
        same = sines <= _bound(tensors.shape[0], np.sum(errors, 0))
        own, weights = own[:, same], [w[:, same] for w in weights]
        if own.shape[1]:
            pairs = zip(kept.items(), weights, strict=True)
            basis, upper = orthonormal_by_rows(_directions(rows, own).mT)
            earlier = {
                j: solve_lower(upper.mT, _directions(old.rows, old.mixing @ w))
                for (j, old), w in pairs
            }
            found[k] = Shared(basis.mT, _passed_on(earlier, found))
            mixing = scipy.linalg.null_space(own.T)
        kept[k] = _Kept(rows, tensors, mixing)
    return found


def _passed_on(earlier: dict[int, Tensor], found: list[Shared | None]) -> dict[int, Tensor]:
    """The same tensors, with what each part itself shares handed to the parts before it.

    What a part keeps is orthogonal to that only in the entries' units, and its share must be so
    as it is.
    """
    passed = dict(earlier)
    for j, directions in earlier.items():
        if (shared := found[j]) is not None:
            amounts = directions @ shared.own.mT
            for i, same in {**shared.earlier, j: -shared.own}.items():
                passed[i] = passed[i] + amounts @ same
    return passed


def _in_units(flat: SparseFlat, units: Tensor) -> Sparse:
    """Rows that span it, and that are orthonormal once they are divided by the units."""
    rows = flat.in_units(units).rows
    return rows.with_values(rows.values * units[rows.index(rows.columns)])


def _as_tensors(part: Gaussian, rows: Sparse) -> csr_array:
    basis = sparse_basis_of(part.space)
    if basis is not None:
        return (basis @ rows.host().T).tocsr()
    return csr_array(part.space.expand_flat(rows.dense()).mT.cpu().numpy())


def _directions(rows: Sparse, weights: np.ndarray) -> Tensor:
    what = f"{weights.shape[1]} flat directions that parts share"
    require_memory(4 * weights.shape[1] * rows.shape[1], what, "make one of the parts proper")
    return rows.T.times(torch.as_tensor(weights.T.copy(), device=rows.device))


def _errors(
    part: Gaussian, rows: Sparse, weights: np.ndarray, units: SumUnits | None
) -> np.ndarray:
    """The rounding error of each of these directions, as a tensor in the entries' units."""
    assert part.covariance.flat is not None
    errors = entry_errors(part.space, _directions(rows, weights))
    if errors is None:
        eps = max(part.covariance.flat.eps, precision_of(part.space).basis)
        return np.full(weights.shape[1], eps)
    return (errors if units is None else errors / units.entries).norm(dim=1).cpu().numpy()


def _bound(size: int, errors: np.ndarray | float) -> np.ndarray:
    """The sine up to which two directions with these errors are the same."""
    return np.maximum(4 * errors, max(rank_bound(size), membership_bound(EPS)))


def _within(
    tensors: csr_array, earlier: list[_Kept], eps: float
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """The combinations of these tensors that may lie in the span of the earlier ones; their
    weights there, for each part; and the sines of their angles with it."""
    if not earlier:
        return np.zeros((tensors.shape[1], 0)), [], np.zeros(0)
    others = scipy.sparse.hstack([part.tensors for part in earlier], "csr")
    mixing = scipy.linalg.block_diag(*(part.mixing for part in earlier))
    gram = mixing.T @ (others.T @ others).toarray() @ mixing
    cross = mixing.T @ (others.T @ tensors).toarray()
    own = (tensors.T @ tensors).toarray()
    squares, near = scipy.linalg.eigh(cross.T @ np.linalg.solve(gram, cross), own)
    near = near[:, squares > _NEAR]
    weights, left = np.zeros((len(gram), near.shape[1])), tensors @ near
    for _ in range(2):  # a Gram matrix loses digits, which a second pass wins back
        step = np.linalg.solve(gram, mixing.T @ (others.T @ left))
        weights, left = weights + step, left - others @ (mixing @ step)
    _, sines, turn = np.linalg.svd(left, full_matrices=False)
    within = sines <= _bound(tensors.shape[0], eps)
    turn = turn[within].T
    ends = np.cumsum([part.mixing.shape[1] for part in earlier])[:-1]
    return near @ turn, np.split(weights @ turn, ends), sines[within]
