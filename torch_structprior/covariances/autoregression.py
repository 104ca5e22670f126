"""`sp.Autoregression`: each value is a weighted sum of earlier ones, plus white noise."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._checks.arrays import Array, Shape, as_count, as_tensor, device_of, require_finite
from .._plumbing.module import cached, trainable
from ..structures.checks import as_dims
from .base import Covariance
from .innovations import Innovations, Lags
from .processes import AS_A_PART, Process

_START = 0.9  # the coefficients' first sum: much memory, and no unit root


class Autoregression(Process):
    """The belief `w_t = Σ_k a_k w_(t-k) + e_t`, for `base_covariance`, `kernel` or `noise`.

    The variance of e is the prior's outputscale. Nothing is said of the first `max(lags)` values,
    so the data must determine them, and the series need not be stationary.

    Args:
        lags: p, for the lags 1 to p, or a list of them.
        dim: the mode along which time runs. The other modes hold independent series.
        coefficients: the a_k, in the order of `lags`; by default equal, with the sum 0.9. The
            attribute of this name is trainable, and can be assigned to.
    """

    @trainable()
    def __init__(
        self, lags: int | Sequence[int], dim: int = -1, *, coefficients: Array | None = None
    ) -> None:
        super().__init__(device_of(coefficients))
        self.lags, self.may_be_flat = _checked_lags(lags), True
        try:
            self.dim = operator.index(dim)
        except TypeError:
            raise TypeError(f"dim must name one mode, as an integer, but is {dim!r}") from None
        start = torch.full((len(self.lags),), _START / len(self.lags), dtype=torch.float64)
        start = start if coefficients is None else self._checked(coefficients)
        self.coefficients = nn.Parameter(start.to(self.device, torch.float64, copy=True))

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "coefficients" or isinstance(value, nn.Parameter):
            super().__setattr__(name, value)
            return
        self.coefficients.data = self._checked(value).to(self.coefficients, copy=True)

    def _checked(self, coefficients: Array) -> Tensor:
        values = as_tensor(coefficients, "coefficients").detach().flatten()
        if len(values) != len(self.lags):
            raise ValueError(f"there are {len(values)} coefficients for the lags {list(self.lags)}")
        require_finite(values, "coefficients")
        return values

    def __repr__(self) -> str:
        count = len(self.lags)
        lags = count if self.lags == tuple(range(1, count + 1)) else list(self.lags)
        return f"Autoregression({lags}{'' if self.dim == -1 else f', dim={self.dim}'})"

    def arguments(self) -> dict[str, object]:
        """What `__init__` needs to build this again from a model file."""
        return {"lags": self.lags, "dim": self.dim, "coefficients": self.coefficients.tolist()}

    def _lags(self, shape: Shape, device: torch.device) -> Lags:
        (dim,) = as_dims(self.dim, shape)
        if shape[dim] <= max(self.lags):
            raise ValueError(
                f"{self} needs more than {max(self.lags)} values along its mode, but there are "
                f"{shape[dim]}; use shorter lags"
            )
        key = shape, dim, self.lags, device
        return cached(self, key, lambda: Lags(shape, dim, self.lags, device))

    def _noise_shape(self, count: int, cells: Tensor | Shape | None) -> Shape:
        shape = (count,) if cells is None else cells.shape if torch.is_tensor(cells) else cells
        if math.prod(shape) != count:
            raise ValueError(
                f"as noise, sp.Autoregression cannot skip missing entries; {AS_A_PART} with noise=0"
            )
        return tuple(shape)

    def covariance(self, shape: Shape, device: torch.device) -> Covariance:
        """The belief over a tensor of this shape, as the solvers use it."""
        coefficients = self.coefficients.to(device, torch.float64)
        return Innovations(self._lags(shape, device), coefficients)

    def _with_fixed_flat(self, shape: Shape, device: torch.device) -> Covariance:
        coefficients = _Held.apply(self.coefficients.to(device, torch.float64))
        return Innovations(self._lags(shape, device), coefficients).with_fixed_flat()

    def _level_variance(self) -> float:
        drift = 1 - float(self.coefficients.detach().sum())  # the innovation of a level of 1
        return drift**-2 if drift > 0 else math.inf

    def _information(self, values: Tensor, shape: Shape) -> Tensor:
        """`XᵀX`, where X holds the lagged `values` `(outputs, n)` that each one is regressed on."""
        lagged = self._lags(shape, values.device).lagged(values)
        return lagged.mT @ lagged


def _checked_lags(lags: int | Sequence[int]) -> tuple[int, ...]:
    if not np.iterable(lags):
        return tuple(range(1, as_count(lags, "lags") + 1))
    listed = tuple(as_count(lag, "each of lags") for lag in lags)
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"lags must be one or more distinct numbers, but is {list(listed)}")
    return listed


class _Held(torch.autograd.Function):
    """The identity, with an error in place of a derivative that would be wrong."""

    @staticmethod
    def forward(coefficients: Tensor) -> Tensor:
        return coefficients.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        raise NotImplementedError(
            "the coefficients of sp.Autoregression cannot be trained with slack, or as the "
            "base_covariance of a structure; hold them with coefficients.requires_grad_(False), "
            "use it as the kernel, or give the structure's equations as measurements with noise=0"
        )
