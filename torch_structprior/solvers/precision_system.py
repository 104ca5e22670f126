"""The linear system of the posterior precision, `H = C⁻¹ + G` with `G = Φᵀ Σ⁻¹ Φ`, matrix-free."""

import copy
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.compat import has_values
from .._support.conjugate_gradients import Iterate, Stopping, conjugate_gradients
from .._support.implicit import correction
from .._support.limits import chunks, joined
from .._support.random import fixed_probes, seeded
from .._support.rounding import rank_bound
from ..covariances import Covariance, Improper
from ..covariances.base import DataPrecision, Preconditioner
from ..measurements.observations import Observations
from .problem import Gaussian

NAME = "solver='iterative'"
PROBES = 8  # of G, from which a preconditioner is built
_LOST_IN_PROJECTING = 1e3  # of the tolerance, where a right side is itself the result of a solve


class DataTerm:
    """Products with G and with its parts."""

    def __init__(self, prior: Gaussian, data: Observations) -> None:
        self.space, self.blocks = prior.space, data.blocks

    def measure(self, x: Tensor) -> list[Tensor]:
        """`Φ x`, for each block."""
        return [block.design.forward(self.space, x) for block in self.blocks]

    def weighted(self, values: list[Tensor]) -> Tensor:
        """`Φᵀ Σ⁻¹ v`, for one v `(..., N)` from each block."""
        return self._pulled([b.noise.solve(v) for b, v in zip(self.blocks, values, strict=True)])

    def _pulled(self, values: list[Tensor]) -> Tensor:
        pairs = zip(self.blocks, values, strict=True)
        first, *others = (block.design.adjoint(self.space, v) for block, v in pairs)
        return sum(others, first)

    def multiply(self, x: Tensor) -> Tensor:
        """`G x`."""
        return self.weighted(self.measure(x))

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Draws from N(0, G)."""
        return self._pulled([block.noise.draw_precision(count, generator) for block in self.blocks])

    def diagonal(self) -> Tensor | None:
        """G's diagonal, where the designs are sparse and the noise independent."""
        total = None
        for design, _, noise, _ in self.blocks:
            rows, variances = design.sparse_in(self.space), noise.as_diagonal()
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
        probes = joined((self.draw(part.stop - part.start, generator) for part in parts), PROBES)
        return DataPrecision(probes, self.diagonal())


class Perturbation(NamedTuple):
    """`start + H⁻¹ right` is a draw from N(0, H⁻¹)."""

    start: Tensor | None
    right: Tensor


class PrecisionSystem(ABC):
    """Solves with H by conjugate gradients, preconditioned with some `M ≈ H⁻¹`."""

    undetermined: Tensor | None = None

    def __init__(self, covariance: Covariance, data: DataTerm, stopping: Stopping) -> None:
        self.covariance, self.data, self.stopping = covariance, data, stopping

    @abstractmethod
    def precondition(self, x: Tensor) -> Tensor:
        """`M x`."""

    @abstractmethod
    def prior_term(self, point: Iterate) -> Tensor:
        """`C⁻¹ x`."""

    @abstractmethod
    def solve(self, right: Tensor) -> Tensor:
        """`H⁻¹ right` for rows `right`, with first derivatives."""

    @abstractmethod
    def perturbation(self, count: int, generator: torch.Generator | None) -> Perturbation:
        """Random right sides, whose solutions give draws from the posterior."""

    def solve_any(self, right: Tensor) -> Tensor:
        """`solve`, for a right side that need not lie in the range of H."""
        return self.solve(right)

    def multiply(self, point: Iterate) -> Tensor:
        """`H x`. What lies outside the range of a singular C would only add rounding error."""
        return self.covariance.project(self.prior_term(point) + self.data.multiply(point.x))

    @torch.no_grad()
    def iterate(
        self, right: Tensor, stopping: Stopping | None = None, start: Tensor | None = None
    ) -> Iterate:
        """`H⁻¹ right`, with no derivatives. A `start` near the answer may save steps."""
        right, stopping = self._in_range(right), stopping or self.stopping
        return conjugate_gradients(
            self.multiply, self.precondition, right, stopping, self._from(start)
        )

    def _solved(self, right: Tensor) -> Tensor:
        """The solve of a backward pass."""
        return self.iterate(right).x

    def _in_range(self, right: Tensor) -> Tensor:
        """The projection, or zero if only rounding error is left, which points anywhere."""
        if not self.covariance.singular:
            return right
        inside, bound = self.covariance.project(right), rank_bound(0) * right.norm(dim=1)
        return self.covariance.project(inside) * (inside.norm(dim=1) > bound)[:, None]

    def _from(self, start: Tensor | None) -> Iterate | None:
        return None


class PrecisionForm(PrecisionSystem):
    """For a prior whose precision is cheap, and which offers a preconditioner."""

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

    def solve(self, right: Tensor) -> Tensor:
        found = self.iterate(right)
        if not torch.is_grad_enabled():
            return found.x
        return found.x + correction(right - self.multiply(found), self._solved, NAME)

    def perturbation(self, count: int, generator: torch.Generator | None) -> Perturbation:
        right = self.data.draw(count, generator) + self.covariance.draw_precision(count, generator)
        return Perturbation(None, right)


class CovarianceForm(PrecisionSystem):
    """For any prior, singular too: with M = C, the iteration itself gives `C⁻¹ x`."""

    def precondition(self, x: Tensor) -> Tensor:
        return self.covariance.multiply(x)

    def prior_term(self, point: Iterate) -> Tensor:
        return point.dual

    def solve(self, right: Tensor) -> Tensor:
        found = self.iterate(right)
        if not torch.is_grad_enabled():
            return found.x
        # With `v = C⁻¹ x = right - G x` held fixed, `dx = dC v + H⁻¹ (d right - dG x - G dC v)`.
        moved = self.covariance.multiply(self._multipliers(found, right))
        x = found.x + (moved - moved.detach())
        return x + correction(right - self.data.multiply(x), self._solved, NAME)

    @torch.no_grad()
    def _multipliers(self, found: Iterate, right: Tensor) -> Tensor:
        """v. Its part in the null space of C matters where that space turns."""
        if not self.covariance.singular:
            return self.prior_term(found)
        residual = right - self.data.multiply(found.x)
        return self.prior_term(found) + residual - self.covariance.project(residual)

    def perturbation(self, count: int, generator: torch.Generator | None) -> Perturbation:
        # Matheron's rule: a prior draw, less the posterior mean given its own measurements.
        noise, start = self.data.draw(count, generator), self._prior_draw(count, generator)
        return Perturbation(start, noise - self.data.multiply(start))

    def _prior_draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.covariance.draw(count, generator)


class ImproperForm(CovarianceForm):
    """At slack inf. M has a slack on the data's scale, and H may be singular."""

    def __init__(self, covariance: Improper, data: DataTerm, stopping: Stopping) -> None:
        self.structure = covariance.structure
        with torch.no_grad():
            probes = fixed_probes(4, covariance.size, covariance.device)
            reach = (probes * data.multiply(probes)).sum() / probes.square().sum()
        super().__init__(covariance.with_slack(1 / reach.where(reach > 0, 1.0)), data, stopping)
        with torch.no_grad():
            free = probes - self.structure.project_flat(probes)
            missed = free - self.iterate(data.multiply(free)).x
        threshold = stopping.tolerance**0.5
        if has_values(missed) and missed.abs().max() > threshold:
            self.undetermined = missed * (missed.abs() > threshold)

    def prior_term(self, point: Iterate) -> Tensor:
        return self.structure.project_flat(point.dual)

    def _prior_draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.structure.project_flat(self.covariance.draw(count, generator))

    def _solved(self, right: Tensor) -> Tensor:
        if self.undetermined is None:
            return self.iterate(right).x
        return self._looser().iterate(self._reached(right)).x

    def solve_any(self, right: Tensor) -> Tensor:
        if self.undetermined is None:
            return self.solve(right)
        return self._looser().solve(right + (self._reached(right) - right).detach())

    @torch.no_grad()
    def _reached(self, right: Tensor) -> Tensor:
        """The part of `right` in the range of H. Conjugate gradients diverge on any other."""
        return self.iterate(self.multiply(Iterate(self.precondition(right), right))).dual

    def _looser(self) -> "ImproperForm":
        """For a right side from `_reached`, which has lost a few digits."""
        looser = copy.copy(self)
        tolerance = self.stopping.tolerance * _LOST_IN_PROJECTING
        looser.stopping = self.stopping._replace(tolerance=tolerance)
        return looser


def precision_system(
    prior: Gaussian, data: Observations, stopping: Stopping, summary: DataPrecision | None = None
) -> PrecisionSystem:
    """The form that suits the prior. `summary` is the data's, if it is known already."""
    covariance, term = prior.covariance, DataTerm(prior, data)
    if isinstance(covariance, Improper):
        return ImproperForm(covariance, term, stopping)
    # With fewer rows than unknowns, most eigenvalues of C H are exactly 1. Scaling a diagonal C
    # any other way would scatter them.
    if covariance.as_diagonal() is not None and data.rows < covariance.size:
        return CovarianceForm(covariance, term, stopping)
    with torch.no_grad():
        inverse = covariance.preconditioner(summary or term.summary())
    if inverse is None:
        return CovarianceForm(covariance, term, stopping)
    return PrecisionForm(covariance, term, stopping, inverse)
