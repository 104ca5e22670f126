"""The rows of a weighted regression, with or without a flat intercept. Sparse rows stay sparse."""

from typing import TypeAlias

import numpy as np
import scipy.sparse

Rows: TypeAlias = np.ndarray | scipy.sparse.csr_array

# A column whose range is within this many eps of its size is constant. A few operations, as in
# shares that add up to 1, leave that much rounding.
_CONSTANT_RANGE = 4


def weighted(rows: Rows, weights: np.ndarray) -> Rows:
    """`√weight · row`, so that every row has the same noise."""
    return _scaled(rows, np.sqrt(weights))


def contrasts(rows: Rows, weights: np.ndarray, eps: float) -> tuple[Rows, np.ndarray]:
    """N - 1 orthonormal combinations of the weighted rows that ignore a constant; and their mean.

    Centring would give the same posterior, but is dense, and the evidence would count one row too
    many. These are Haar's: neighbouring groups, with means a and b and weights u and v, give the
    row `√(uv / (u + v)) · (b - a)` and merge. So non-zeros grow by a factor of log₂ N at most.

    The weights are positive, and `eps` is the precision in which the rows were given.
    """
    means, origin = _without_offsets(rows, eps)
    found = [means[:0]]
    while len(weights) > 1:
        paired = len(weights) // 2 * 2
        u, v, a = weights[:paired:2], weights[1:paired:2], means[:paired:2]
        difference, share = means[1:paired:2] - a, v / (u + v)
        found.append(weighted(difference, u * share))
        means = _stacked([a + _scaled(difference, share), means[paired:]])
        weights = np.concatenate([u + v, weights[paired:]])
    return _stacked(found), origin + dense(means)[0]


def dense(rows: Rows) -> np.ndarray:
    return rows if isinstance(rows, np.ndarray) else rows.toarray()


def _without_offsets(rows: Rows, eps: float) -> tuple[Rows, np.ndarray]:
    """Each column less its origin, the point of its range nearest to 0; constant ones become 0."""
    least, most = dense(rows.min(axis=0)).ravel(), dense(rows.max(axis=0)).ravel()
    origin = np.clip(0, least, most)
    varies = most - least > _CONSTANT_RANGE * eps * np.abs(origin)
    if isinstance(rows, np.ndarray):
        return (rows - origin) * varies, origin
    values = (rows.data - origin[rows.indices]) * varies[rows.indices]
    return scipy.sparse.csr_array((values, rows.indices, rows.indptr), rows.shape), origin


def _scaled(rows: Rows, factors: np.ndarray) -> Rows:
    return scipy.sparse.diags_array(factors) @ rows


def _stacked(parts: list[Rows]) -> Rows:
    is_dense = isinstance(parts[0], np.ndarray)
    return np.vstack(parts) if is_dense else scipy.sparse.vstack(parts, "csr")
