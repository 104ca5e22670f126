"""The inside of a set of walls: the directions in which there is room, and a central point."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from .._dense.conjugate_gradients import NotConvergedError
from .least_distance import Walls

_DEPENDENT = 1e-9  # the singular value below which normals of length 1 are dependent
_STIFF = 1e8  # the weight above which normal equations would lose half their digits
_TO_THE_WALL = 0.95  # the share of the way to a wall that one step may go
MOST_STEPS = 200


class Polytope(NamedTuple):
    """`u = point + basis @ d`, for the d with `room + normals @ d ≥ 0`. It has an interior."""

    point: np.ndarray
    basis: np.ndarray | None  # orthonormal; None for the identity
    normals: np.ndarray
    room: np.ndarray

    @property
    def gradient(self) -> np.ndarray:
        """Of `|u|² / 2` in d, at d = 0."""
        return self.point if self.basis is None else self.point @ self.basis

    def points(self, d: np.ndarray) -> np.ndarray:
        return self.point + (d if self.basis is None else d @ self.basis.T)


def with_interior(walls: Walls, point: np.ndarray, touching: float) -> Polytope:
    """Take out the directions in which the walls leave no room.

    `point` lies within the walls, and on those from which its entries are less than `touching`.
    """
    room = walls.normals @ point - walls.offsets
    on = room * walls.reach <= touching
    polytope = Polytope(point, None, walls.normals, np.where(on, 0.0, room))
    # Equal bounds fix their entries, so they are left out of the search, which they would swell.
    pinned = np.bincount(walls.coordinates, on)[walls.coordinates] == 2
    polytope = _along(polytope, pinned)
    return _along(polytope, _never_left(polytope))


def _along(polytope: Polytope, held: np.ndarray) -> Polytope:
    """The part that lies on the `held` walls."""
    if not held.any():
        return polytope
    free = scipy.linalg.null_space(polytope.normals[held], _DEPENDENT)
    normals = polytope.normals @ free
    lengths = np.linalg.norm(normals, axis=1)
    kept = ~held & (lengths > _DEPENDENT)
    basis = free if polytope.basis is None else polytope.basis @ free
    normals, room = normals[kept] / lengths[kept, None], polytope.room[kept] / lengths[kept]
    return Polytope(polytope.point, basis, normals, room)


def _never_left(polytope: Polytope) -> np.ndarray:
    """The walls on which every point lies: those in a positive combination that cancels.

    With the cancelling combinations as `y = N a`, maximise `Σ s` over `0 ≤ s ≤ min(y, 1)`.
    """
    held = np.zeros(len(polytope.room), bool)
    (on,) = np.nonzero(polytope.room == 0)
    if len(on) < 2:
        return held
    cancelling = scipy.linalg.null_space(polytope.normals[on].T, _DEPENDENT)
    involved = np.linalg.norm(cancelling, axis=1) > _DEPENDENT
    if not involved.any():
        return held
    count, combinations = cancelling[involved].shape
    found = scipy.optimize.linprog(
        np.append(np.zeros(combinations), -np.ones(count)),
        np.hstack([-cancelling[involved], np.eye(count)]),
        np.zeros(count),
        bounds=[(None, None)] * combinations + [(0, 1)] * count,
    )
    if not found.success:
        raise NotConvergedError("rounding error hides which bounds leave no room")
    held[on[involved]] = found.x[combinations:] > 0.5
    return held


def stiffness_factor(normals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The upper triangular R with `Rᵀ R = I + Gᵀ diag(weights) G`."""
    rows, unit = normals * np.sqrt(weights)[:, None], np.eye(normals.shape[1])
    if weights.max() > _STIFF:
        return scipy.linalg.qr(np.vstack([rows, unit]), mode="r")[0][: len(unit)]
    return scipy.linalg.cholesky(unit + rows.T @ rows)


def centre(polytope: Polytope) -> np.ndarray:
    """Roughly the d that minimises `|u|² / 2 - Σ log s`, where `s = room + G d`.

    Newton's method solves `gradient + d = Gᵀ y` and `s y = 1`. It may start outside the walls.
    """
    normals, room, gradient = polytope.normals, polytope.room, polytope.gradient
    d, s = np.zeros(normals.shape[1]), np.maximum(room, 1.0)
    y = 1 / s
    for _ in range(MOST_STEPS):
        outside = room + normals @ d - s
        right = (1 - y * outside) / s @ normals - gradient - d
        step = scipy.linalg.cho_solve((stiffness_factor(normals, y / s), False), right)
        of_s = normals @ step + outside
        of_y = (1 - y * of_s) / s - y
        shrinking = max((-of_s / s).max(), (-of_y / y).max())
        length = _TO_THE_WALL / max(shrinking, _TO_THE_WALL)
        d, s, y = d + length * step, s + length * of_s, y + length * of_y
        if length == 1 and np.abs(s * y - 1).max() < 0.5 and (room + normals @ d > 0).all():
            return d
    raise NotConvergedError("no point is found strictly within the bounds")
