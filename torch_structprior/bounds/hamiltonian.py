"""Exact Hamiltonian Monte Carlo within walls (Pakman and Paninski, 2014), in parallel chains."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._plumbing.limits import fits
from .interior import Polytope, centre, stiffness_factor

NormalSampler = Callable[[int, int], np.ndarray]  # standard normal draws of this shape

# The precision of a wall's pseudo-measurement, times its squared distance from the centre. More
# means fewer bounces in a move, but a shorter move.
_WEIGHT = 0.1
# Walls for each dimension up to which their inner products are kept. With more, they would take
# far more memory than the walls themselves.
_GRAM_RATIO = 32
BOUNCES_PER_WALL = 100  # above which a move is rejected; about one is typical


class Chains:
    """Markov chains for `u ~ N(0, I)` within a polytope.

    A particle in a Gaussian moves on an ellipse, so the time at which it meets a wall has a closed
    form. But in a narrow gap, or far in a tail, it would bounce without end. So each move first
    draws pseudo-measurements of the walls' distances, with precisions τ that match the room there:

        a ~ N(G d, 1 / τ)        d | a has the precision Rᵀ R = I + Gᵀ τ G

    Moving d given a leaves the distribution exact, and in `z = R (d - centre)` every gap is wide.
    """

    def __init__(self, polytope: Polytope, count: int, normal: NormalSampler) -> None:
        self.polytope, self.normal, self.centre = polytope, normal, centre(polytope)
        room = polytope.room + polytope.normals @ self.centre
        self.factor = stiffness_factor(polytope.normals, _WEIGHT / room**2)
        # Each wall is `1 + walls @ z ≥ 0`.
        self.walls = self._whitened(polytope.normals.T).T / room[:, None]
        self.pull = -self._whitened(polytope.gradient + self.centre)
        self.squares = np.square(self.walls).sum(1)
        kept = len(room) <= _GRAM_RATIO * len(self.centre) and fits(len(room) ** 2)
        self.gram = self.walls @ self.walls.T if kept else None
        self.z = np.zeros((count, len(self.centre)))

    def _whitened(self, columns: np.ndarray) -> np.ndarray:
        return scipy.linalg.solve_triangular(self.factor, columns, trans="T")

    def points(self) -> np.ndarray:
        """Each chain's u."""
        steps = scipy.linalg.solve_triangular(self.factor, self.z.T).T
        return self.polytope.points(self.centre + steps)

    def watched(self) -> np.ndarray:
        """What mixing is judged by: z, and as many of the nearest walls' distances."""
        nearest = np.argsort(-self.squares)[: self.z.shape[1]]
        return np.hstack([self.z, self.z @ self.walls[nearest].T])

    def move(self) -> None:
        """A quarter of a period of `z(t) = mean + (z - mean) cos t + velocity sin t`."""
        heights = self.z @ self.walls.T
        measured = _WEIGHT * heights + _WEIGHT**0.5 * self.normal(*heights.shape)
        mean = self.pull + measured @ self.walls
        velocity = self.normal(*self.z.shape)
        kicks, finished = self._bounces(
            1 + heights, 1 + mean @ self.walls.T, velocity @ self.walls.T
        )
        # The reverse path has as many bounces, so rejecting long ones keeps the distribution.
        self.z = np.where(finished[:, None], mean + velocity + kicks @ self.walls, self.z)

    def _bounces(
        self, distance: np.ndarray, rest: np.ndarray, speed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """How far the bounces shift the end point along each normal, and which chains got there.

        Each wall's distance moves as `rest + (distance - rest) cos t + speed sin t`.
        """
        kicks, finished = np.zeros_like(distance), np.zeros(len(distance), bool)
        chains, left = np.arange(len(distance)), np.full(len(distance), np.pi / 2)
        for _ in range(BOUNCES_PER_WALL * (distance.shape[1] + 10)):
            swing = distance - rest
            wall, time = _first_hit(distance, swing - rest, speed)
            going = time < left
            if not going.all():
                finished[chains[~going]] = True
                if not going.any():
                    break
                chains, left, wall, time, rest, swing, speed = (
                    values[going] for values in (chains, left, wall, time, rest, swing, speed)
                )
            cos, sin, left = np.cos(time)[:, None], np.sin(time)[:, None], left - time
            distance = np.maximum(rest + swing * cos + speed * sin, 0)
            speed = speed * cos - swing * sin
            impulse = -2 * speed[np.arange(len(wall)), wall] / self.squares[wall]
            products = self.walls[wall] @ self.walls.T if self.gram is None else self.gram[wall]
            speed += impulse[:, None] * products
            kicks[chains, wall] += impulse * np.sin(left)
        return kicks, finished


def _first_hit(
    distance: np.ndarray, fall: np.ndarray, speed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which wall each chain meets first, and when. With `x = tan(t / 2)`, a wall is met where

        distance + 2 speed x - fall x² = 0

    1 / x is found, in the form that does not cancel. It is NaN or negative for a wall never met.
    """
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        total = np.sqrt(speed * speed + fall * distance) + np.abs(speed)
        urgency = np.fmax(np.where(speed > 0, fall / total, total / distance), 0)
    wall = urgency.argmax(1)
    return wall, 2 * np.arctan2(1, urgency[np.arange(len(wall)), wall])
