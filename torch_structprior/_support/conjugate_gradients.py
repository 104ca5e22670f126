"""Preconditioned conjugate gradients, for many right sides at once."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .arrays import as_count, as_scale
from .compat import has_values
from .implicit import correction
from .progress import progress_bar

Product = Callable[[Tensor], Tensor]


class Stopping(NamedTuple):
    tolerance: float = 1e-10  # on the residual over the right side, in the preconditioner's norm
    max_iterations: int = 5000

    def checked(self) -> "Stopping":
        tolerance = float(as_scale(self.tolerance, "tolerance"))
        return Stopping(tolerance, as_count(self.max_iterations, "max_iterations"))


# For a solve inside another, which must be more exact than the outer one.
_INNER = Stopping(1e-13, 20_000)


class Iterate(NamedTuple):
    """A point x with `dual = M⁻¹ x`, which the iteration gives without ever inverting M."""

    x: Tensor
    dual: Tensor


class NotConvergedError(torch.linalg.LinAlgError):
    """The steps ran out."""


def conjugate_gradients(
    operator: Callable[[Iterate], Tensor],
    precondition: Product,
    right: Tensor,
    stopping: Stopping,
    start: Iterate | None = None,
) -> Iterate:
    """Solve `H x = right` for each row of `right`. `precondition` multiplies by M ≈ H⁻¹."""
    x, dual, residual = torch.zeros_like(right), torch.zeros_like(right), right
    direction = Iterate(precondition(right), right)
    first = square = _dot(right, direction.x)
    if start is not None:
        x, dual, residual = start.x.clone(), start.dual.clone(), right - operator(start)
        direction = Iterate(precondition(residual), residual)
        square = _dot(residual, direction.x)
    digits = max(-math.log10(stopping.tolerance), 0.0)
    with progress_bar("solving", digits) as bar:
        for steps in range(stopping.max_iterations + 1):
            relative = torch.where(first == 0, 0.0, square / first).abs().sqrt()
            if has_values(right):
                worst = float(relative.max()) if relative.numel() else 0.0
                if worst <= stopping.tolerance:
                    break
                _require_progress(worst, steps, stopping)
                bar.update(max(-math.log10(worst) - bar.n, 0.0))
            elif steps:  # one step shows shapes and devices
                break
            active, image = relative > stopping.tolerance, operator(direction)
            curvature = _dot(direction.x, image)
            step = torch.where(active, square / curvature.where(curvature > 0, math.nan), 0.0)
            x, dual = x.addcmul_(step, direction.x), dual.addcmul_(step, direction.dual)
            residual = residual.addcmul(-step, image)
            preconditioned = precondition(residual)
            previous, square = square, _dot(residual, preconditioned)
            memory = torch.where(active, square / previous, 0.0)
            direction = Iterate(
                preconditioned.addcmul(memory, direction.x),
                residual.addcmul(memory, direction.dual),
            )
    return Iterate(x, dual)


def _require_progress(residual: float, steps: int, stopping: Stopping) -> None:
    if not math.isfinite(residual):
        raise torch.linalg.LinAlgError(
            "conjugate gradients met NaN or a matrix that is not positive definite; check the "
            "design, and the covariances of the prior and the noise"
        )
    if steps == stopping.max_iterations:
        raise NotConvergedError(
            f"solver='iterative' did not converge: after {steps} iterations the relative residual "
            f"is {residual:.1e}, and the tolerance {stopping.tolerance:.1e}; raise max_iterations "
            "or tolerance"
        )


def solve_symmetric(multiply: Product, precondition: Product, right: Tensor) -> Tensor:
    """`H⁻¹ right` to nearly all its digits, with first derivatives."""

    @torch.no_grad()
    def solve(b: Tensor) -> Tensor:
        return conjugate_gradients(lambda point: multiply(point.x), precondition, b, _INNER).x

    x = solve(right)
    if not torch.is_grad_enabled():
        return x
    return x + correction(right - multiply(x), solve, "a covariance that is solved by iteration")


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b)[..., None]
