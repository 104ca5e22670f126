"""The mode from a dense root, as Lawson and Hanson's least-distance problem."""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from .._dense.rounding import EPS, membership_bound
from .box import Box, ConflictError

# A row of a root that is this much shorter than the longest is rounding error.
NEGLIGIBLE_ROW = membership_bound(EPS) / 16
# The share of its terms that a sum of walls may keep and still count as cancelled.
_CANCELLED = 1e-11
# How far, relative to the entries and the root's terms, a solution may lie beyond a wall.
_ROUNDING = 256 * EPS


class Walls(NamedTuple):
    """`normals @ u ≥ offsets`, with normals of length 1: a box for `x = S u`."""

    normals: np.ndarray
    offsets: np.ndarray
    reach: np.ndarray  # how far a wall's entries move when u moves by 1 along its normal
    coordinates: np.ndarray  # which coordinate each wall bounds


def walls_of(root: np.ndarray, box: Box) -> Walls:
    """A wall for each finite bound on a coordinate that can move."""
    lengths = np.linalg.norm(root, axis=1)
    moves = lengths > NEGLIGIBLE_ROW * lengths.max(initial=0)
    gap = box.violations(0.0)[~moves].max(initial=0)
    if gap > 0:
        raise ConflictError(gap)
    below, above = (np.flatnonzero(moves & np.isfinite(side)) for side in (box.lower, box.upper))
    coordinates = np.append(below, above)
    signed = np.append(lengths[below], -lengths[above])
    offsets = np.append(box.lower[below], box.upper[above]) / signed
    reach = (lengths / box.unit)[coordinates]
    return Walls(root[coordinates] / signed[:, None], offsets, reach, coordinates)


def nearest_point(walls: Walls, scale: float) -> np.ndarray:
    """The shortest u within the walls. Only walls that some trial has crossed take part."""
    normals, offsets, reach, _ = walls
    u, working = np.zeros(normals.shape[1]), np.zeros(len(offsets), bool)
    while True:
        beyond = offsets - normals @ u
        crossed = beyond > _ROUNDING * (scale / reach + np.linalg.norm(u))
        (new,) = np.nonzero(crossed & ~working)
        if not crossed.any():
            return u
        if not len(new):  # rounding hides which walls u lies on; a wider margin parts them
            raise ConflictError(0.0)
        working[new[np.argsort(-beyond[new])[: 2 * len(u)]]] = True
        u = _least_distance(normals[working], offsets[working], reach[working])


def _least_distance(normals: np.ndarray, offsets: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """`min |u|` given `G u ≥ h`, from the non-negative least-squares problem

        min |Gᵀ y|² + (hᵀ y - 1)²        y ≥ 0

    u lies on the walls where y is positive. A minimum of zero proves that no u exists.
    """
    matrix = np.vstack([normals.T, offsets / offsets.max()])
    target = np.append(np.zeros(normals.shape[1]), 1.0)
    y = _non_negative(matrix, target)
    if np.linalg.norm(y @ normals) <= _CANCELLED * y.sum():
        raise ConflictError(max(float(y @ offsets / (y / reach).sum()), 0.0))
    # The residual gives u too, but with fewer digits.
    return scipy.linalg.lstsq(normals[y > 0], offsets[y > 0], lapack_driver="gelsy")[0]


def _non_negative(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """`min |A y - b|` over `y ≥ 0`. SciPy 1.15's `nnls` can miss it where columns are dependent."""
    with contextlib.suppress(RuntimeError):  # it ran out of steps
        y, _ = scipy.optimize.nnls(matrix, target, maxiter=30 * matrix.shape[1] + 100)
        descent = (target - matrix @ y) @ matrix
        if np.where(y > 0, np.abs(descent), descent).max() <= _CANCELLED * (1 + y.sum()):
            return y
    found = scipy.optimize.lsq_linear(matrix, target, (0, np.inf), "bvls", _ROUNDING)
    return np.where(found.active_mask, 0, found.x.clip(0))  # it leaves rounding error on a bound
