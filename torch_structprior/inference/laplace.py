"""Laplace's approximation for counts, as a loop over the Gaussian solvers.

With `η = Φ w`, each of Newton's steps is the Gaussian problem with the noise `-1/ℓ″` and the data
`z = η - ℓ′/ℓ″`. At the mode, that problem's posterior is the approximation, and

    log p(y) ≈ log p(z) + ℓ(η) - log N(z | η, -1/ℓ″)
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from torch import Tensor

from .._dense.conjugate_gradients import NotConvergedError
from .._dense.rounding import EPS, amplified, rank_bound
from .._plumbing.compat import refuse_transforms
from .._plumbing.limits import require_memory
from ..covariances import Diagonal
from ..measurements.design import Design
from ..measurements.likelihood import Counts, Derivatives
from ..measurements.observations import Block, EvidenceTerms, Observations
from ..solvers.base import Solution
from ..solvers.problem import Gaussian

Solver = Callable[[Gaussian, Observations], Solution]

SETTLED = 1e-6  # a step in η after which the error is about its square
_ROUNDING = 1e-2  # below this a step would shrink quadratically, so one that does not is rounding
# A step towards an infinite mode is about 1, and a finite one is mostly reached in five.
_SUSPICIOUS_STEPS, _MOST_STEPS = 8, 200
_CANCELS = 1e3  # a misfit beyond this many times the terms of another formula costs more digits
_LEAST_WEIGHT = EPS**4  # keeps the noise finite, and is nothing beside any prior's precision
# The least weight over the slope. Beyond it the rounding of `z = η + slope / weight` would swamp
# the other counts in a QR factorisation, and below it the curvature changes nothing.
_LEAST_CURVATURE = 1e-12
_LONGEST_STEP = 32.0  # in η, beyond doubling it. Far out, rounding would decide what is better


class CountedRows(NamedTuple):
    design: Design
    offset: Tensor | float  # Φ times the point that the coordinates start from
    counts: Counts


@dataclass(frozen=True)
class CountData:
    """All counts so far. Vectors such as η run over the rows of each block in turn."""

    blocks: tuple[CountedRows, ...]
    form: Observations  # which holds the precisions of the designs

    def _split(self, eta: Tensor) -> list[tuple[CountedRows, Tensor]]:
        return list(zip(self.blocks, eta.split([len(b.design) for b in self.blocks]), strict=True))

    def centred(self, prior: Gaussian) -> "CountData":
        """About the prior's mean, given as they are about its anchor."""
        if (shift := prior.shift()) is None:
            return self
        moved = (b._replace(offset=b.offset + b.design.forward(shift)) for b in self.blocks)
        return replace(self, blocks=tuple(moved))

    def predictor(self, x: Tensor) -> Tensor:
        """η for the coordinates x `(m,)`."""
        return torch.cat([block.design.forward(x) + block.offset for block in self.blocks])

    def estimate(self) -> Tensor:
        return torch.cat([block.counts.estimate() for block in self.blocks]).detach()

    def log_likelihood(self, eta: Tensor) -> Tensor:
        return torch.stack([b.counts.log_likelihood(own) for b, own in self._split(eta)]).sum()

    def derivatives(self, eta: Tensor) -> Derivatives:
        found = [block.counts.derivatives(own) for block, own in self._split(eta)]
        slope, weight, third = map(torch.cat, zip(*found, strict=True))
        least = _LEAST_WEIGHT + _LEAST_CURVATURE * slope.detach().abs()
        return Derivatives(slope, weight.maximum(least), third)

    def working(self, eta: Tensor) -> Observations:
        """The Gaussian data of Newton's step from η."""
        slope, weight, _ = self.derivatives(eta)
        pairs = zip(self._split(eta + slope / weight), self._split(1 / weight), strict=True)
        blocks = tuple(
            Block(rows.design, (z - rows.offset)[:, None], Diagonal(noise, len(z)))
            for (rows, z), (_, noise) in pairs
        )
        sizes = self.form.column_sizes
        if sizes is not None and len(weight):
            sizes = sizes * weight.detach().mean().sqrt()
        return replace(self.form, blocks=blocks, column_sizes=sizes)

    def transposed(self, v: Tensor) -> Tensor:
        """`Φᵀ v`."""
        return torch.stack([block.design.adjoint(own) for block, own in self._split(v)]).sum(0)


class Mode(NamedTuple):
    solution: Solution  # of the Gaussian problem there
    eta: Tensor  # from which that problem was made
    data: CountData

    def evidence_terms(self, exact: Solution) -> EvidenceTerms:
        """From an exact solution of that problem, whose sum of squares is `xᵀ C⁻¹ x + misfit`."""
        data, eta, x = self.data, self.eta, exact.deviation[0]
        (slope, weight, _), mode = data.derivatives(eta), data.predictor(x)
        square, rows, logdet = exact.data.constant.plus(*exact.terms)
        # A count far from what the prior allows has a huge misfit, so the difference would cancel.
        # Then `xᵀ C⁻¹ x = (Φ x)ᵀ α` serves, for the α of `_improved`, whose terms are smaller.
        pull, moved = slope - weight * (mode - eta), mode - data.predictor(0 * x)
        misfit, terms = (pull.square() / weight).sum(), moved.abs() @ (weight * (1 + mode.abs()))
        of_prior = torch.where(misfit > _CANCELS * (1 + terms), moved @ pull, square - misfit)
        square = of_prior - 2 * data.log_likelihood(mode)
        return EvidenceTerms(square, rows - len(eta), logdet + weight.log().sum())


def find_mode(
    prior: Gaussian, data: CountData, solver: Solver, start: Tensor | None, settled: float = SETTLED
) -> Mode:
    """Newton's method from η = `start`. Gradients follow the mode as it moves."""
    refuse_transforms("a likelihood for counts", "use backward()")
    eta = data.estimate() if start is None else start.detach()
    with torch.no_grad():
        here = data.predictor(eta.new_zeros(prior.space.rank))
    pull, last = torch.zeros_like(here), torch.inf  # the prior's mean is the first point to beat
    for count in range(_MOST_STEPS):
        if count == _SUSPICIOUS_STEPS:
            _require_mode(prior, data)
        # A step from a constant has the derivatives of the mode, once it is small.
        reached = data.predictor(solver(prior, data.working(eta)).deviation[0])
        step = float((reached.detach() - eta).abs().amax()) if len(eta) else 0.0
        if step <= settled or last / 2 < step < _ROUNDING:
            return Mode(solver(prior, data.working(reached)), reached, data)
        with torch.no_grad():
            slope, weight, _ = data.derivatives(eta)
            here, pull = _improved(data, here, pull, reached, slope - weight * (reached - eta))
        eta, last = here, step
    raise NotConvergedError(
        f"the mode was still moving after {_MOST_STEPS} of Newton's steps; give the prior a mean "
        "near the log of the rates or the odds, or a smaller outputscale"
    )


def _improved(
    data: CountData, eta: Tensor, pull: Tensor, new_eta: Tensor, new_pull: Tensor
) -> tuple[Tensor, Tensor]:
    """The first point that is better than η, on halving the way to the new one.

    A point's `pull` α has `Φᵀ α = C⁻¹ x`. So the prior's `xᵀ C⁻¹ x` changes by
    `(η₂ - η₁)ᵀ (α₁ + α₂)`, and C need not be inverted.
    """
    before, step, change = data.log_likelihood(eta), new_eta.detach() - eta, new_pull - pull
    longest = _LONGEST_STEP + eta.abs().amax()
    while _ROUNDING < (length := step.abs().amax()) < torch.inf:
        after = data.log_likelihood(eta + step) - step @ (pull + change / 2)
        if length <= longest and after > before:
            break
        step, change = step / 2, change / 2
    return eta + step, pull + change


@torch.no_grad()
def _require_mode(prior: Gaussian, data: CountData) -> None:
    """There is none if a flat direction makes some counts ever more likely, and none less so."""
    flat = prior.covariance.flat
    if flat is None:
        return
    counts = [block.counts for block in data.blocks]
    sides = torch.cat(
        [c.likelihood._is_full(c.y, c.sizes).double() - (c.y == 0).double() for c in counts]
    )
    if not sides.any():
        return
    require_memory(
        4 * flat.count * len(sides), f"{flat.count} flat directions", "use a proper prior"
    )
    units = prior.flat_units  # in which orthonormal directions lose no small entry
    basis = flat.basis() if units is None else flat.rescaled(1 / units).basis() * units
    images = torch.cat([block.design.forward(basis) for block in data.blocks], 1).mT.cpu().numpy()
    signs, error = (
        sides.cpu().numpy(),
        rank_bound(max(images.shape), max(flat.eps, data.form.row_eps)),
    )
    lengths = np.linalg.norm(images, axis=1, keepdims=True)
    images = images / np.where(lengths > error * lengths.max(), lengths, np.inf)
    held = np.linalg.qr(np.vstack([images[signs == 0], np.zeros((1, flat.count))]), mode="r")
    _, values, turn = np.linalg.svd(held)
    kept = values[values > error * len(images) ** 0.5]
    gains = signs[:, None] * images @ turn[len(kept) :].T
    if not gains.size:
        return
    # A row that repeats others is left with rounding error, which must not bar a direction.
    rounding = np.full(len(gains), amplified(error, 1 / kept.min(initial=1.0)))
    best = scipy.optimize.linprog(-gains.sum(0), -gains, rounding, bounds=(-1, 1))
    if best.success and (rising := gains @ best.x).max() > max(error, EPS) ** 0.25:
        raise ValueError(
            "the posterior has no mode: the prior is flat in a direction along which "
            f"{np.count_nonzero(rising > rising.max() / 2)} counts, which are 0 or all of their "
            "trials, become ever more likely; use a proper prior for that direction, or leave "
            "those counts out"
        )
