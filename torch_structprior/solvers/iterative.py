"""Conjugate gradients after the change of variables `w = mean + √P₀ x`: nothing is ever dense."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._support.arrays import as_count, as_scale
from .._support.compat import readable, refuse_transforms
from .._support.limits import chunks, require_memory
from .._support.linalg import identity
from ..measurements.designs import Design
from ..measurements.observations import Observations
from .base import Solution
from .problem import Gaussian

DRAWS = 256  # behind an estimated variance, whose relative error is then √(2/256), about 9%
SOLVES = 512  # up to this many variances are solved for instead


class Iterative(Solution):
    name = "iterative"
    estimated = True

    def __init__(
        self,
        prior: Gaussian,
        data: Observations,
        tolerance: float = 1e-10,
        max_iterations: int = 5000,
    ) -> None:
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
        _require_plain_autograd()
        super().__init__(prior, data.as_blocks())
        self.tolerance = float(as_scale(tolerance, "tolerance"))
        self.max_iterations = as_count(max_iterations, "max_iterations")
        self.scaled = prior
        if prior.improper:
            self._prepare_free_part()
        white = torch.cat([block.noise.whiten(block.residual) for block in self.data.blocks]).mT
        self.deviation = self.scaled.spread(self._solve(self._adjoint(white)))

    @torch.no_grad()
    def _prepare_free_part(self) -> None:
        """Scale the free part to the data, and look for directions that they do not reach."""
        probes = self.prior.white(4, self.space.rank, torch.Generator().manual_seed(0))
        reach = self._measure(probes).square().sum() / probes.square().sum()
        self.scaled = replace(self.prior, slack=1 / reach.where(reach > 0, 1.0))
        lost = probes - self._conjugate_gradients(self._precision(probes))
        if readable(lost) and lost.abs().max() > self.tolerance**0.5:
            self.undetermined = lost * (lost.abs() > self.tolerance**0.5)

    def _measure(self, x: Tensor) -> Tensor:
        blocks = self.data.blocks
        return torch.cat([b.noise.whiten(b.design._forward(self.space, x).mT) for b in blocks]).mT

    def _adjoint(self, white: Tensor) -> Tensor:
        blocks = self.data.blocks
        pieces = zip(blocks, white.split([len(block.design) for block in blocks], 1), strict=True)
        terms = (
            b.design._adjoint(self.space, b.noise.whiten_transposed(v.mT).mT) for b, v in pieces
        )
        return self.scaled.spread(sum(terms, white.new_zeros(())), transposed=True)

    def _prior_precision(self, x: Tensor) -> Tensor:
        structure = self.prior.structure
        return structure.expand_flat(structure.reduce_flat(x)) if self.prior.improper else x

    def _precision(self, x: Tensor) -> Tensor:
        return self._prior_precision(x) + self._adjoint(self._measure(self.scaled.spread(x)))

    @torch.no_grad()
    def _conjugate_gradients(self, right: Tensor, tolerance: float | None = None) -> Tensor:
        tolerance = tolerance or self.tolerance
        x, residual, direction = torch.zeros_like(right), right, right
        start = square = right.square().sum(1, keepdim=True)
        for _ in range(self.max_iterations):
            active = square > tolerance**2 * start
            if readable(active) and not active.any():
                return x
            image = self._precision(direction)
            step = torch.where(active, square / (direction * image).sum(1, keepdim=True), 0.0)
            x, residual = x + step * direction, residual - step * image
            previous, square = square, residual.square().sum(1, keepdim=True)
            direction = residual + torch.where(active, square / previous, 0.0) * direction
            if not readable(square):
                return x
        if (square <= tolerance**2 * start).all():
            return x
        raise torch.linalg.LinAlgError(
            f"solver='iterative' did not converge: after {self.max_iterations} iterations the "
            f"relative residual is {(square / start).nan_to_num().max().sqrt():.1e}, and the "
            f"tolerance {tolerance:.1e}; raise max_iterations or tolerance, or use solver='qr'"
        )

    def _solve(self, right: Tensor) -> Tensor:
        _require_plain_autograd(right)
        x = self._conjugate_gradients(right)
        if not torch.is_grad_enabled():
            return x
        return x + _ImplicitStep.apply(right - self._precision(x), self._pseudo_inverse)

    def _pseudo_inverse(self, right: Tensor) -> Tensor:
        if self.undetermined is None:
            return self._conjugate_gradients(right)
        # Conjugate gradients diverge on any part of `right` that the data do not reach.
        reached = self._conjugate_gradients(self._precision(right))
        return self._conjugate_gradients(reached, self.tolerance * 1e3)

    def multiply(self, x: Tensor) -> Tensor:
        rows = x.reshape(x.shape[:-1].numel(), x.shape[-1])
        solved = self._solve(self.scaled.spread(rows, transposed=True))
        return self.scaled.spread(solved).reshape(x.shape)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        # Solving with perturbed data and a perturbed prior mean gives an exact draw.
        noise = self._adjoint(self.prior.white(count, self.data.rows, generator))
        start = self._prior_precision(self.prior.white(count, self.space.rank, generator))
        return self.scaled.spread(self._solve(noise + start))

    @torch.no_grad()
    def _estimate(self, sum_of_squares: Callable[[Tensor], Tensor]) -> Tensor:
        generator = torch.Generator().manual_seed(0)
        parts = chunks(DRAWS, max(self.space.size, self.data.rows))
        draws = (self.draw(part.stop - part.start, generator) for part in parts)
        return sum(map(sum_of_squares, draws), self.deviation.new_zeros(())) / DRAWS

    def variance(self, dtype: torch.dtype) -> Tensor:
        if self.space.rank > SOLVES or self.undetermined is not None:
            return self._estimate(self.space.entry_variances).to(dtype)
        unit = identity(self.space.rank, self.deviation.device)
        columns, expand = self.multiply(unit), self.space.expand_flat
        terms = (
            (expand(columns[p]) * expand(unit[p])).sum(0)
            for p in chunks(len(unit), self.space.size)
        )
        return sum(terms, unit.new_zeros(())).clamp_min(0).to(dtype)

    def row_variances(self, design: Design) -> Tensor:
        if len(design) > SOLVES or self.undetermined is not None:
            return self._estimate(lambda x: design._forward(self.space, x).square().sum(0))
        return super().row_variances(design)


class _ImplicitStep(torch.autograd.Function):
    """`H⁻¹ residual` at a solution: zero in value, and one more solve in the backward pass."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        ctx.save_for_backward(residual)
        return torch.zeros_like(residual)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        _require_plain_autograd(gradient)
        return _FirstOrderOnly.apply(ctx.solve(gradient), gradient, *ctx.saved_tensors), None


class _FirstOrderOnly(torch.autograd.Function):
    """A gradient that was found outside the graph, and so must not be differentiated again."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> NoReturn:
        raise NotImplementedError(
            "solver='iterative' does not support second derivatives; use solver='cholesky'"
        )


def _require_plain_autograd(*tensors: Tensor) -> None:
    refuse_transforms("solver='iterative'", "use backward(), or solver='cholesky'", *tensors)
