"""The linear system of the posterior precision, `H = C⁻¹ + G` with `G = Φᵀ Σ⁻¹ Φ`, matrix-free.

Where the data are far more precise than the prior, a small residual is not enough:

- It is relative to the right side, which the most precise rows dominate. So the iteration goes on
  until the residual is also small for the directions that the prior alone holds.
- `Φᵀ Σ⁻¹ r` is rounded, and those directions magnify its error. So x is refined by solving for
  `Φᵀ Σ⁻¹ (r - Φ x) - C⁻¹ x`, in which the large terms cancel before Φᵀ rounds them.
"""

import math
import warnings
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._dense.conjugate_gradients import Goal, Iterate, Stopping, conjugate_gradients, dot
from .._dense.rounding import EPS, precision, rank_bound
from .._plumbing.compat import has_values
from .._plumbing.implicit import correction
from .._plumbing.limits import chunks, joined
from .._plumbing.random import seeded
from ..covariances import Covariance
from ..covariances.base import DataPrecision, Preconditioner
from ..measurements.observations import Observations
from .problem import Gaussian

NAME = "solver='iterative'"
SOLVES = 512  # up to this many variances, or flat directions, are solved for one by one
PROBES = 8  # of G, from which a preconditioner is built
# The tolerance is on the residual. The error of x, in the prior's norm, may be this many times as
# large, which common problems meet with no further step. One that needs refining aims lower.
_ERROR_PER_TOLERANCE, _REFINED_PER_TOLERANCE = 1e4, 1e2
_MARGINS = 4, _ERROR_PER_TOLERANCE / _REFINED_PER_TOLERANCE  # the least and most, on its estimate
ROUNDING_MARGIN = 16  # a product's error is at most about this many times its precision
_WORTH_A_WARNING = precision(torch.float32) ** 0.5  # an error that takes half of float32's digits
TINY = torch.finfo(torch.float64).tiny


class Right(NamedTuple):
    """The right sides `Φᵀ u + rest` in rows, with one u `(rows, N)` for each block."""

    weights: list[Tensor] | None = None
    rest: Tensor | None = None


class DataTerm:
    """Products with G and with its parts."""

    def __init__(self, prior: Gaussian, data: Observations) -> None:
        self.space, self.blocks, self.column_sizes = prior.space, data.blocks, data.column_sizes
        self.eps = max((block.design.eps for block in self.blocks), default=EPS)
        # The error of the cosine between a row and a flat direction, from how they were given.
        self.tilt = max(data.row_eps, prior.flat_eps)

    def measure(self, x: Tensor) -> list[Tensor]:
        """`Φ x`, for each block."""
        return [block.design.forward(x) for block in self.blocks]

    def weights(self, values: list[Tensor]) -> list[Tensor]:
        """`Σ⁻¹ v`, for one v `(..., N)` from each block."""
        return [block.noise.solve(v) for block, v in zip(self.blocks, values, strict=True)]

    def weighted(self, values: list[Tensor]) -> Tensor:
        """`Φᵀ Σ⁻¹ v`."""
        return self.total(Right(self.weights(values)))

    def total(self, right: Right) -> Tensor:
        """`Φᵀ u + rest`."""
        terms = [] if right.rest is None else [right.rest]
        if right.weights is not None:
            pairs = zip(self.blocks, right.weights, strict=True)
            terms += [block.design.adjoint(u) for block, u in pairs]
        return sum(terms[1:], terms[0])

    def less(self, right: Right, x: Tensor) -> Right:
        """`right - G x`, subtracted among the measurements."""
        fitted = self.weights(self.measure(-x))
        if right.weights is not None:
            fitted = [u + v for u, v in zip(right.weights, fitted, strict=True)]
        return Right(fitted, right.rest)

    def multiply(self, x: Tensor) -> Tensor:
        """`G x`."""
        return self.weighted(self.measure(x))

    def draw(self, count: int, generator: torch.Generator | None) -> Right:
        """Draws from N(0, G)."""
        return Right([block.noise.draw_precision(count, generator) for block in self.blocks])

    def diagonal(self) -> Tensor | None:
        """G's diagonal, where the designs are sparse and the noise independent."""
        total = None
        for design, _, noise, _ in self.blocks:
            rows, variances = design.sparse(), noise.as_diagonal()
            if rows is None or variances is None:
                return None
            squares = rows.values.square() / (
                variances[rows.index(rows.rows)] if variances.ndim else variances
            )
            zeros = squares.new_zeros(self.space.rank) if total is None else total
            total = zeros.index_add(0, rows.index(rows.columns), squares)
        return total

    @torch.no_grad()
    def summary(self) -> DataPrecision:
        """What a covariance needs to build a preconditioner."""
        generator, parts = seeded(), chunks(PROBES, self.space.rank)
        draws = (self.total(self.draw(part.stop - part.start, generator)) for part in parts)
        diagonal = self.diagonal()
        alone = diagonal is not None and all(b.design.reads_coordinates for b in self.blocks)
        return DataPrecision(joined(draws, PROBES), diagonal, alone)


class Perturbation(NamedTuple):
    """`start + H⁻¹ right` is a draw from N(0, H⁻¹)."""

    start: Tensor | None
    right: Right


class PrecisionSystem(ABC):
    """Solves with H by conjugate gradients, preconditioned with some `M ≈ H⁻¹`."""

    undetermined: Tensor | None = None
    clearly_undetermined: Tensor | None = None
    stays_in_range = True  # of H, up to rounding
    by_precision = False  # whether it multiplies by C⁻¹, and not by C
    guessed = True  # whether M is other than C, so that `M⁻¹ ≤ H` may fail

    def __init__(self, covariance: Covariance, data: DataTerm, stopping: Stopping) -> None:
        self.covariance, self.data, self.stopping = covariance, data, stopping

    @abstractmethod
    def precondition(self, x: Tensor) -> Tensor:
        """`M x`."""

    @abstractmethod
    def prior_term(self, point: Iterate) -> Tensor:
        """`C⁻¹ x`."""

    @abstractmethod
    def solve(self, right: Right) -> Tensor:
        """`H⁻¹ right` for rows `right`, with first derivatives."""

    @abstractmethod
    def perturbation(self, count: int, generator: torch.Generator | None) -> Perturbation:
        """Random right sides, whose solutions give draws from the posterior."""

    def solve_any(self, right: Tensor) -> Tensor:
        """`solve`, for a right side that need not lie in the range of H."""
        return self.solve(Right(rest=right))

    def multiply(self, point: Iterate) -> Tensor:
        """`H x`. What lies outside the range of a singular C would only add rounding error."""
        return self.covariance.project_dual(self.prior_term(point) + self.data.multiply(point.x))

    @torch.no_grad()
    def iterate(
        self, right: Tensor, stopping: Stopping | None = None, start: Tensor | None = None
    ) -> Iterate:
        """`H⁻¹ right`, with no derivatives. A `start` near the answer may save steps."""
        right, stopping = self._in_range(right), stopping or self.stopping
        return conjugate_gradients(
            self.multiply, self.precondition, right, stopping, self._from(start)
        )

    @torch.no_grad()
    def refined(self, right: Right) -> Iterate:
        """`H⁻¹ right` to the tolerance, or as near as the design's rounding allows."""
        total, eps = self._in_range(self.data.total(right)), self.data.eps
        if not has_values(total):
            return self.iterate(total)
        first = Iterate(self.precondition(total), total)
        size, accuracy = dot(*first).abs().sqrt(), _ERROR_PER_TOLERANCE * self.stopping.tolerance
        zero, rounding = torch.zeros_like(total), ROUNDING_MARGIN * eps
        # Rounding in each step adds to the residual's part in a null space, which never shrinks.
        leak = max(ROUNDING_MARGIN * EPS, 2 * eps, self.data.tilt) * (self.undetermined is not None)
        goal = Goal(size, self._floor(right) + eps * size, leak)
        at_first = self._error(first)
        found = self._step(total, Iterate(zero, zero), goal, accuracy, at_first)
        norm = self._norm(found)  # the larger, along flat directions that are hardly seen
        active = max(rounding, leak) * at_first.maximum(norm) > accuracy * norm
        if not active.any():
            return found if self.stays_in_range else self._without_drift(found)
        aim = min(accuracy, max(_REFINED_PER_TOLERANCE * self.stopping.tolerance, rounding))
        change = torch.full_like(size, math.inf)
        stalled = torch.zeros_like(size)
        while active.any():  # each round at least halves the change, or is the last
            left = self.data.less(right, found.x)
            residual = self._in_range(self.data.total(left) - self.prior_term(found))
            step = self._step(residual * active, found, Goal(size, self._floor(left), leak), aim)
            found = Iterate(found.x + step.x, found.dual + step.dual)
            previous, change = change, self._norm(step) / self._norm(found).clamp_min(TINY)
            active &= change > max(accuracy, min(rounding, _WORTH_A_WARNING))
            # A change that stays is rounding error. It is harmless if it is small in any of three
            # ways: in the prior's norm, in the entries, or beside the posterior's spread.
            in_entries = step.x.abs().amax(1, True) / found.x.abs().amax(1, True)
            spread = 1.0 if right.weights is not None else dot(found.x, total)
            error = change.minimum(in_entries).minimum(
                (dot(step.x, residual) / spread).abs().sqrt()
            )
            stalled = torch.where(active & (change > previous / 2), error, stalled)
            active &= change <= previous / 2
        if (stalled > max(accuracy, _WORTH_A_WARNING)).any():
            _warn_of_rounding(float(stalled.max()), eps)
        return self._without_drift(found)

    def _step(
        self,
        residual: Tensor,
        before: Iterate,
        goal: Goal,
        accuracy: float,
        at_first: Tensor | None = None,
    ) -> Iterate:
        """What to add to `before`, which leaves this residual, for a relative `accuracy`.

        Unless M is C, `_error` can be far too low. So it gets a margin where nothing else guards
        the answer, and more where its value `at_first` shows that the tolerance would not do.
        How far x has moved since the tolerance was first met shows how low it was there.
        """
        first_met: tuple[Iterate, Tensor] | None = None

        def trusted(step: Iterate, left: Iterate) -> Tensor:
            nonlocal first_met
            norm = self._norm(Iterate(before.x + step.x, before.dual + step.dual))
            error = self._error(left)
            if at_first is not None and self.guessed:
                margin = at_first / (_ERROR_PER_TOLERANCE * norm.clamp_min(TINY))
                if first_met is None:
                    first_met = Iterate(step.x.clone(), step.dual.clone()), error
                then, estimate = first_met
                moved = self._norm(Iterate(step.x - then.x, step.dual - then.dual))
                shown = _MARGINS[0] * moved / estimate.clamp_min(TINY)
                error = error * margin.clamp(*_MARGINS).maximum(shown)
            return error <= accuracy * norm

        goal = goal._replace(trusted=trusted)
        return conjugate_gradients(
            self.multiply, self.precondition, residual, self.stopping, goal=goal
        )

    def _norm(self, point: Iterate) -> Tensor:
        """`√(xᵀ C⁻¹ x)`, which no units change, and no measurement's precision."""
        return dot(point.x, self.prior_term(point)).abs().sqrt()

    def _error(self, residual: Iterate) -> Tensor:
        """The `_norm` of the best step along `M r`, if the prior alone resisted it.

        With M = C that is `√(rᵀ C r)`, a bound on the error which the residual r leaves.
        """
        return dot(*residual).abs() / self._norm(residual).clamp_min(TINY)

    def _floor(self, right: Right) -> Tensor:
        """The part of `right` outside the range of H, which no iteration can remove."""
        return torch.zeros((), dtype=torch.float64, device=self.covariance.device)

    def _without_drift(self, point: Iterate) -> Iterate:
        """Less what rounding has added in the null space of H, which no residual shows."""
        return point

    def _reached(self, right: Tensor) -> Tensor:
        """The part of `right` in the range of H. Conjugate gradients diverge on any other."""
        return right

    def _in_range(self, right: Tensor) -> Tensor:
        """Without its part in the null space of C."""
        inside = self.covariance.project_dual(right)
        if not self.covariance.singular or self.covariance.as_diagonal() is not None:
            return inside  # which is exact
        # What a second projection mostly removes was rounding error, which points anywhere.
        again, scales = self.covariance.project_dual(inside), self.covariance.scales()
        whole, first, second = (
            (r * scales).norm(dim=1, keepdim=True) for r in (right, inside, again)
        )
        return again * (second > (first / 2).maximum(rank_bound(0) * whole))

    def _from(self, start: Tensor | None) -> Iterate | None:
        return None


def _warn_of_rounding(error: float, eps: float) -> None:
    cure = "let the design compute in float64, and pass y in float64"
    warnings.warn(
        f"{NAME} cannot meet its tolerance: products with the design are rounded to {eps:.0e}, "
        f"which at this noise leaves a relative error of about {error:.0e}; "
        + (cure if eps > EPS else "use solver='qr', or more noise"),
        NumericalWarning,
        stacklevel=2,
    )


class PrecisionForm(PrecisionSystem):
    """For a prior whose precision is cheap, and which offers a preconditioner."""

    by_precision = True

    def __init__(
        self, covariance: Covariance, data: DataTerm, stopping: Stopping, inverse: Preconditioner
    ) -> None:
        super().__init__(covariance, data, stopping)
        self.inverse = inverse

    def precondition(self, x: Tensor) -> Tensor:
        return self.inverse.multiply(x)

    def prior_term(self, point: Iterate) -> Tensor:
        return self.covariance.solve(point.x)

    def _from(self, start: Tensor | None) -> Iterate | None:
        return None if start is None else Iterate(start, torch.zeros_like(start))

    def solve(self, right: Right) -> Tensor:
        found = self.refined(right)
        if not torch.is_grad_enabled():
            return found.x
        project = self.covariance.project_dual
        residual = self.data.total(self.data.less(right, found.x)) - self.prior_term(found)
        return found.x + correction(project(residual), self._solved, NAME)

    def _solved(self, gradient: Tensor) -> Tensor:
        return self.refined(Right(rest=gradient)).x

    def perturbation(self, count: int, generator: torch.Generator | None) -> Perturbation:
        noise = self.data.draw(count, generator).weights
        return Perturbation(None, Right(noise, self.covariance.draw_precision(count, generator)))


class CovarianceForm(PrecisionSystem):
    """For any prior, singular too: with M = C, the iteration itself gives `C⁻¹ x`."""

    guessed = False

    def precondition(self, x: Tensor) -> Tensor:
        return self.covariance.multiply(x)

    def prior_term(self, point: Iterate) -> Tensor:
        return point.dual

    def solve(self, right: Right) -> Tensor:
        found = self.refined(right)
        if not torch.is_grad_enabled():
            return found.x
        # With x and `v = C⁻¹ x` held fixed, `dx = H⁻¹ (d right - dG x) + H⁻¹ C⁻¹ dC v`.
        residual = self.data.total(self.data.less(right, found.x))
        moved = self.precondition(self._multipliers(found, right))
        return found.x + correction(torch.stack([residual, moved]), self._adjoints, NAME).sum(0)

    def _adjoints(self, gradients: Tensor) -> Tensor:
        """`H⁻¹ g` and `C⁻¹ H⁻¹ g`, from one solve. Both terms of a sum have the same gradient g."""
        right = Right(rest=self._reached(gradients[0]))
        found = self.refined(right)
        return torch.stack([found.x, self._multipliers(found, right)])

    @torch.no_grad()
    def _multipliers(self, found: Iterate, right: Right) -> Tensor:
        """v. Its part in the null space of C matters where that space turns."""
        if not self.covariance.singular:
            return self.prior_term(found)
        residual = self.data.total(self.data.less(right, found.x))
        return self.prior_term(found) + residual - self.covariance.project_dual(residual)

    def perturbation(self, count: int, generator: torch.Generator | None) -> Perturbation:
        # Matheron's rule: a prior draw, less the posterior mean given its own measurements.
        noise, start = self.data.draw(count, generator), self._prior_draw(count, generator)
        return Perturbation(start, self.data.less(noise, start))

    def _prior_draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.covariance.draw(count, generator)
