"""Preconditioned conjugate gradients, for many right sides at once."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .arrays import as_count, as_scale
from .compat import has_values


class Stopping(NamedTuple):
    tolerance: float = 1e-10  # on the residual over the right side, in the preconditioner's norm
    max_iterations: int = 5000

    def checked(self) -> "Stopping":
        tolerance = float(as_scale(self.tolerance, "tolerance"))
        return Stopping(tolerance, as_count(self.max_iterations, "max_iterations"))


class Iterate(NamedTuple):
    """A point x with `dual = M⁻¹ x`, which the iteration gives without ever inverting M."""

    x: Tensor
    dual: Tensor


def conjugate_gradients(
    operator: Callable[[Iterate], Tensor],
    precondition: Callable[[Tensor], Tensor],
    right: Tensor,
    stopping: Stopping,
) -> Iterate:
    """Solve `H x = right` for each row of `right`. `precondition` multiplies by M ≈ H⁻¹."""
    x, dual, residual = torch.zeros_like(right), torch.zeros_like(right), right
    direction = Iterate(precondition(right), right)
    start = square = _dot(right, direction.x)
    for _ in range(stopping.max_iterations):
        active = square > stopping.tolerance**2 * start
        if has_values(active) and not active.any():
            return Iterate(x, dual)
        image = operator(direction)
        step = torch.where(active, square / _dot(direction.x, image), 0.0)
        x, dual = x.addcmul_(step, direction.x), dual.addcmul_(step, direction.dual)
        residual = residual.addcmul(-step, image)
        preconditioned = precondition(residual)
        previous, square = square, _dot(residual, preconditioned)
        memory = torch.where(active, square / previous, 0.0)
        direction = Iterate(
            preconditioned.addcmul(memory, direction.x), residual.addcmul(memory, direction.dual)
        )
        if not has_values(square):
            return Iterate(x, dual)
    if (square <= stopping.tolerance**2 * start).all():
        return Iterate(x, dual)
    raise torch.linalg.LinAlgError(
        f"solver='iterative' did not converge: after {stopping.max_iterations} iterations the "
        f"relative residual is {(square / start).nan_to_num().max().sqrt():.1e}, and the tolerance "
        f"{stopping.tolerance:.1e}; raise max_iterations or tolerance, or use solver='qr'"
    )


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b)[..., None]
