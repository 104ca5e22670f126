"""The matrix of a given rank that fits the samples, by Gauss-Newton steps from a start.

With E(x) the part of the matrix beyond its leading singular vectors, each step lowers

    Σ weights · (x - means)² + |x|² · noise / outputscale + stiffness · |E(x)|²

by conditioning on `E = 0`, linearised, with a slack of `noise / stiffness`. The stiffness starts
low, where the data can still turn the singular vectors, and rises until the rank holds.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._dense.linalg import solve_factored
from .._dense.rounding import EPS, membership_bound, rank_bound
from .matrices import Frame, TiedMatrix
from .samples import Samples

# At first the rank weighs half as much as a sample, so that the data lead.
_SOFT = 0.5
_GROWTH = 8.0  # of the stiffness in a step. Slower growth finds the same optima
_PROJECTING = 1e8  # so stiff that a step only restores the rank, and half the digits are left
_HALVINGS = 6  # of a step, after which the linearisation is of no use
_CORRECTIONS = 3  # with one factor. Each costs a small share of a new factor


class _Effort(NamedTuple):
    """How closely an optimum is found."""

    stiffness: float  # at the end, over the largest weight
    gain: float  # the change of the deviance at which to stop
    steps: int  # at that stiffness, at most


_ROUGH = _Effort(1e2, 0.05, 15)  # enough to compare fits
_FINE = _Effort(1e4, 1e-8, 60)


class Point(NamedTuple):
    """Some values, and how far their matrix is from the rank of its frame."""

    x: Tensor
    frame: Frame
    slope: Tensor  # `Sᵀ vec(E)`, which is half the gradient of |E|²
    excess: float  # |E|²
    has_rank: bool  # whether E is rounding error

    @classmethod
    def at(cls, tied: TiedMatrix, x: Tensor, near: Frame) -> "Point":
        matrix = tied.matrix(x)
        frame = near.following(matrix)
        excess = frame.excess(matrix)
        size, whole = float(excess.norm()), float(matrix.norm())
        return cls(x, frame, tied.sums(excess), size**2, size <= membership_bound(EPS) * whole)

    @classmethod
    def of(cls, tied: TiedMatrix, x: Tensor, rank: int) -> "Point":
        return cls.at(tied, x, Frame.of(tied.matrix(x), rank))

    @property
    def rank(self) -> int:
        return self.frame.left.shape[1]

    def outputscale(self, noise: float) -> float:
        """The prior variance that spreads |x|² over two parameters for each unit of rank.

        It is far too wide to move what the data determine, and keeps the rest finite.
        """
        return float(self.x @ self.x) / max(2 * self.rank, 1) + noise


class _Step:
    """The loss, with E linearised at a point."""

    def __init__(self, tied: TiedMatrix, samples: Samples, start: Point, stiffness: float) -> None:
        self.tied, self.samples, self.start, self.stiffness = tied, samples, start, stiffness
        noise = samples.noise_at(start.x)
        self.ridge = noise / start.outputscale(noise)
        self.unit = max(noise, samples.misfit(start.x) / samples.rows)
        self.form = tied.excess_form(start.frame)
        # Damping by the form's rounding error shortens a step, and does not move the optimum.
        damping = rank_bound(len(self.form)) * stiffness * tied.counts.amax()
        precision = stiffness * self.form
        precision.diagonal().add_(samples.weights + self.ridge + damping)
        self.lower = torch.linalg.cholesky(precision)

    def _solve(self, right: Tensor) -> Tensor:
        return solve_factored(self.lower, right[:, None])[:, 0]

    def _loss(self, point: Point) -> float:
        x = point.x
        return self.samples.misfit(x) + self.ridge * float(x @ x) + self.stiffness * point.excess

    def corrected(self, point: Point, slope: Tensor | float) -> Point:
        """Nearer to where the slope is as given, at the least cost in misfit."""
        x = point.x - self._solve(self.stiffness * (point.slope - slope))
        return Point.at(self.tied, x, point.frame)

    def taken(self) -> tuple[Point, float]:
        """A better point if there is one, and by how much it lowers the deviance."""
        start, samples = self.start, self.samples
        gradient = samples.weights * (start.x - samples.means) + self.ridge * start.x
        move, before = -self._solve(gradient + self.stiffness * start.slope), self._loss(start)
        for _ in range(_HALVINGS):
            point = Point.at(self.tied, start.x + move, start.frame)
            # The matrices of one rank are curved, so a straight step leaves them.
            intended, after = start.slope + self.form @ move, self._loss(point)
            for _ in range(_CORRECTIONS):
                other = self.corrected(point, intended)
                if not (loss := self._loss(other)) < after:
                    break
                point, after = other, loss
            if after < before:
                return point, (before - after) / self.unit
            move = move / 2
        return start, 0.0

    def restored(self, point: Point) -> Point:
        """Nearer to its rank, for as long as this factor helps."""
        while (other := self.corrected(point, 0.0)).excess < point.excess / 2:
            point = other
        return point


def stiffened(tied: TiedMatrix, samples: Samples, x: Tensor, rank: int) -> Point:
    """A rough optimum, from values x of any rank."""
    point, weights = Point.of(tied, x, rank), samples.weights
    stiffness = _SOFT * float(weights[weights > 0].median() / tied.counts.amax())
    while stiffness * _GROWTH < _ROUGH.stiffness * float(weights.amax()):
        point, _ = _Step(tied, samples, point, stiffness).taken()
        stiffness *= _GROWTH
    return _settled(tied, samples, point, _ROUGH)


def refined(tied: TiedMatrix, samples: Samples, rough: Point) -> Point:
    """The same optimum, to far below its error bars."""
    fine = _settled(tied, samples, rough, _FINE) if rough.rank else rough
    return fine if fine.has_rank else rough


def _settled(tied: TiedMatrix, samples: Samples, point: Point, effort: _Effort) -> Point:
    """The optimum near a point that nearly has its rank. See `has_rank` for whether it holds."""
    weight = float(samples.weights.amax())
    for _ in range(effort.steps):
        step = _Step(tied, samples, point, effort.stiffness * weight)
        point, gain = step.taken()
        if gain < effort.gain:
            break
    point = step.restored(point)
    for _ in range(effort.steps):
        if point.has_rank:
            break
        step = _Step(tied, samples, point, _PROJECTING * weight)
        point = step.restored(step.corrected(point, 0.0))
    return point
