"""Gradients of solves that run outside autograd, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from .compat import refuse_transforms

_CURE = "use backward(), or solver='cholesky'"


def correction(residual: Tensor, solve: Callable[[Tensor], Tensor], name: str) -> Tensor:
    """Zero, with the gradient of `H⁻¹ residual`. It costs one `solve` in the backward pass.

    If x solves `H x = b` and `residual = b - H x` is computed with autograd and x held fixed, then
    `x + correction` has the first derivatives of `H⁻¹ b`. H must be symmetric. Any other kind of
    derivative is an error that blames `name`.
    """
    refuse_transforms(name, _CURE, residual)
    return _Correction.apply(residual, solve, name)


def first_order_only(gradient: Tensor, name: str, *sources: Tensor) -> Tensor:
    """Mark a gradient that was found outside the graph, and that depends on `sources`."""
    return _FirstOrderOnly.apply(gradient, name, *sources)


class _Correction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, residual: Tensor, solve: Callable[[Tensor], Tensor], name: str) -> Tensor:
        ctx.solve, ctx.label = solve, name
        ctx.save_for_backward(residual)
        return torch.zeros_like(residual)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        refuse_transforms(ctx.label, _CURE, gradient)
        with torch.no_grad():
            solved = ctx.solve(gradient)
        return first_order_only(solved, ctx.label, gradient, *ctx.saved_tensors), None, None


class _FirstOrderOnly(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, name: str, *sources: Tensor) -> Tensor:
        ctx.label = name
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> NoReturn:
        raise NotImplementedError(
            f"{ctx.label} does not support second derivatives; use solver='cholesky'"
        )
