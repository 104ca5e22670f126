"""Conjugate gradients, with no matrix at all."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.compat import has_values, refuse_transforms
from .._support.conjugate_gradients import Iterate, Stopping, conjugate_gradients
from .._support.implicit import correction
from .._support.limits import chunks, require_memory
from .._support.linalg import identity
from .._support.random import fixed_probes, seeded
from ..covariances import Improper
from ..measurements.design import Design
from ..measurements.observations import Observations
from ..measurements.summaries import as_blocks
from .base import Solution
from .problem import Gaussian

DRAWS = 256  # behind an estimated variance, whose relative error is then √(2/256), about 9%
SOLVES = 512  # up to this many variances are solved for instead
_NAME = "solver='iterative'"


class Iterative(Solution):
    """Solves `(C⁻¹ + Φᵀ Σ⁻¹ Φ) x = Φᵀ Σ⁻¹ r` by conjugate gradients, preconditioned with C.

    Each step takes one product with each of Φ, Φᵀ and C, and the memory is O(N + m). "auto" chooses
    it where a dense factorisation is too large. Many variances at once are estimated from draws.
    """

    name = "iterative"
    estimated = True

    def __init__(self, prior: Gaussian, data: Observations, stopping: Stopping) -> None:
        if data.has_exact:
            raise ValueError(
                "solver='iterative' cannot take exact measurements (zero or singular noise); "
                "use solver='qr' or 'dual'"
            )
        require_memory(
            8 * data.outputs * prior.space.rank,
            f"a vector of the {prior.space.rank:.3g} unknowns",
            "use solver='dual', with a finite slack",
        )
        refuse_transforms(_NAME, "use backward(), or solver='cholesky'")
        super().__init__(prior, as_blocks(data))
        self.stopping, self.preconditioner = stopping.checked(), prior.covariance
        if isinstance(prior.covariance, Improper):
            self._prepare_free_part(prior.covariance)
        self.deviation = self._solve(self._weighted([b.residual.mT for b in self.data.blocks]))

    @torch.no_grad()
    def _prepare_free_part(self, covariance: Improper) -> None:
        """Scale the free part to the data, and look for directions that they do not reach."""
        probes = fixed_probes(4, self.space.rank, self.prior.device)
        reach = (probes * self._gram(probes)).sum() / probes.square().sum()
        self.preconditioner = covariance.with_slack(1 / reach.where(reach > 0, 1.0))
        free = probes - self._shrunk(probes)
        missed = free - self._iterate(self._gram(free)).x
        threshold = self.stopping.tolerance**0.5
        if has_values(missed) and missed.abs().max() > threshold:
            self.undetermined = missed * (missed.abs() > threshold)

    def _weighted(self, values: list[Tensor]) -> Tensor:
        """`Φᵀ Σ⁻¹ v`, for one v `(..., N)` from each block."""
        pairs = zip(self.data.blocks, values, strict=True)
        terms = (block.design.adjoint(self.space, block.noise.solve(v)) for block, v in pairs)
        return sum(terms, values[0].new_zeros(()))

    def _gram(self, x: Tensor) -> Tensor:
        """`Φᵀ Σ⁻¹ Φ x`."""
        return self._weighted([b.design.forward(self.space, x) for b in self.data.blocks])

    def _shrunk(self, dual: Tensor) -> Tensor:
        """`C⁻¹ x`, from `dual = M⁻¹ x` for the preconditioner M."""
        structure = self.prior.structure
        return dual if self.prior.proper else structure.expand_flat(structure.reduce_flat(dual))

    def _precision(self, point: Iterate) -> Tensor:
        return self.preconditioner.project(self._shrunk(point.dual) + self._gram(point.x))

    @torch.no_grad()
    def _iterate(self, right: Tensor, stopping: Stopping | None = None) -> Iterate:
        right, precondition = self.preconditioner.project(right), self.preconditioner.multiply
        return conjugate_gradients(self._precision, precondition, right, stopping or self.stopping)

    def _solve(self, right: Tensor) -> Tensor:
        x, dual = self._iterate(right)
        if not torch.is_grad_enabled():
            return x
        # With v = C⁻¹ x held fixed, dx = dC v + P (d right - dG x - G dC v).
        moved = self.preconditioner.multiply(self._shrunk(dual))
        x = x + (moved - moved.detach())
        return x + correction(right - self._gram(x), self._pseudo_inverse, _NAME)

    def _pseudo_inverse(self, right: Tensor) -> Tensor:
        if self.undetermined is None:
            return self._iterate(right).x
        # Conjugate gradients diverge on any part of `right` that the data do not reach.
        reached = self._iterate(
            self._precision(Iterate(self.preconditioner.multiply(right), right))
        )
        looser = self.stopping._replace(tolerance=self.stopping.tolerance * 1e3)
        return self._iterate(reached.dual, looser).x

    def multiply(self, x: Tensor) -> Tensor:
        return self._solve(x.reshape(x.shape[:-1].numel(), x.shape[-1])).reshape(x.shape)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        # Matheron's rule: a prior draw, less the posterior mean given its own measurements.
        noise = [block.noise.draw(count, generator) for block in self.data.blocks]
        start = self._shrunk(self.preconditioner.draw(count, generator))
        return start + self._solve(self._weighted(noise) - self._gram(start))

    @torch.no_grad()
    def _estimate(self, sum_of_squares: Callable[[Tensor], Tensor]) -> Tensor:
        generator = seeded()
        parts = chunks(DRAWS, max(self.space.size, self.data.rows))
        draws = (self.draw(part.stop - part.start, generator) for part in parts)
        return sum(map(sum_of_squares, draws), self.deviation.new_zeros(())) / DRAWS

    def variance(self, dtype: torch.dtype) -> Tensor:
        if self.space.rank > SOLVES or self.undetermined is not None:
            return self._estimate(self.space.entry_variances).to(dtype)
        unit = identity(self.space.rank, self.prior.device)
        columns, expand = self.multiply(unit), self.space.expand_flat
        parts = chunks(len(unit), self.space.size)
        terms = ((expand(columns[part]) * expand(unit[part])).sum(0) for part in parts)
        return sum(terms, unit.new_zeros(())).clamp_min(0).to(dtype)

    def row_variances(self, design: Design) -> Tensor:
        if len(design) > SOLVES or self.undetermined is not None:
            return self._estimate(lambda x: design.forward(self.space, x).square().sum(0))
        return super().row_variances(design)
