"""Two ways to save work that keep derivatives of every order right."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._plumbing.compat import anywhere, is_differentiated, readable


def collapsed(values: Tensor, core: int) -> Tensor:
    """Drop the batch of `values` if its members are equal and no derivative tells them apart."""
    if values.ndim == core or not readable(values) or not values.numel():
        return values
    first = values[(0,) * (values.ndim - core)]
    return values if is_differentiated(values) or anywhere(values != first) else first


def with_higher_derivatives(value: Tensor, exact: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """`value`, whose own graph is right only to first order.

    A backward pass that builds a graph differentiates `exact(*inputs)` instead.
    """
    return _HigherDerivatives.apply(value, exact, *inputs)


class _HigherDerivatives(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, exact: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        ctx.exact = exact
        ctx.save_for_backward(*inputs)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            return gradient, None, *(None for _ in ctx.saved_tensors)
        # Views, so that the derivatives are partial even if one input depends on another.
        inputs = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
        tracked = [tensor for tensor in inputs if tensor.requires_grad]
        found = iter(torch.autograd.grad(ctx.exact(*inputs), tracked, gradient, create_graph=True))
        return None, None, *(next(found) if tensor.requires_grad else None for tensor in inputs)
