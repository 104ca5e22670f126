"""Minimising a torch loss with SciPy's L-BFGS-B, and undoing the attempt if it fails."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from .._dense.lbfgs import lbfgs

Bounds = tuple[float, float]
UNBOUNDED = -math.inf, math.inf

# A loss of order 1 is known to some hundred eps, and its minimum to the square root of eps.
_LEAST_GAIN, _LEAST_SLOPE = 1e-13, 1e-8


@contextlib.contextmanager
def restored_on_failure(module: nn.Module) -> Iterator[None]:
    """Put the module's parameters and buffers back if anything is raised."""
    parameters = [(parameter, parameter.detach().clone()) for parameter in module.parameters()]
    buffers = [(part, dict(part._buffers)) for part in module.modules()]
    try:
        yield
    except BaseException:
        for parameter, value in parameters:
            parameter.data = value
        for part, saved in buffers:
            for name, buffer in saved.items():
                setattr(part, name, buffer)
        raise


@contextlib.contextmanager
def in_float64(parameters: Iterable[nn.Parameter]) -> Iterator[None]:
    dtypes = [(parameter, parameter.dtype) for parameter in parameters]
    for parameter, _ in dtypes:
        parameter.data = parameter.data.double()
    try:
        yield
    finally:
        for parameter, dtype in dtypes:
            parameter.data = parameter.data.to(dtype)


def attempt(loss: Callable[[], Tensor]) -> Tensor | Exception:
    """The loss, or why there is none here: a singular matrix, or a hyperprior's support."""
    try:
        value = loss()
    except (torch.linalg.LinAlgError, ValueError) as error:
        if isinstance(error, MemoryError):  # a refusal is a ValueError too
            raise
        return error
    return value if value.isfinite().all() else ValueError("the evidence is not finite")


def flattened(tensors: Sequence[Tensor]) -> np.ndarray:
    return torch.cat([tensor.detach().flatten().double().cpu() for tensor in tensors]).numpy()


def assign(tensors: Sequence[Tensor], values: np.ndarray) -> None:
    """The inverse of `flattened`, in place."""
    pieces = torch.tensor(values, device="cpu").split([tensor.numel() for tensor in tensors])
    for tensor, piece in zip(tensors, pieces, strict=True):
        tensor.data = piece.view(tensor.shape).to(tensor)


def gradient_of(value: Tensor, tensors: Sequence[Tensor]) -> np.ndarray:
    gradients = torch.autograd.grad(value, tensors, allow_unused=True, materialize_grads=True)
    return np.nan_to_num(flattened(gradients))


def minimise(
    loss: Callable[[], Tensor],
    bounds: dict[Tensor, Bounds],
    steps: int,
    slope: float = _LEAST_SLOPE,
) -> Tensor:
    """Move the tensors that are the keys of `bounds`, in place, to a local minimum within them.

    It stops after `steps`, or when no derivative is above `slope`, and returns the loss there.
    """
    tensors = list(bounds)
    with torch.no_grad():
        first = loss()  # subtracted, so that the data's units do not move the stopping rule
    if all(lower == upper for lower, upper in bounds.values()):
        return first

    @torch.enable_grad()
    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        assign(tensors, x)
        value = attempt(loss)
        if isinstance(value, Exception):
            return 1.0, np.zeros_like(x)  # worse than the start, so the line search steps back
        return (value - first).item(), gradient_of(value, tensors)

    limits = np.repeat(list(bounds.values()), [tensor.numel() for tensor in tensors], axis=0)
    start = flattened(tensors)
    result = lbfgs(objective, start, limits, maxiter=steps, ftol=_LEAST_GAIN, gtol=slope)
    assign(tensors, result.x)
    return first + float(result.fun)
