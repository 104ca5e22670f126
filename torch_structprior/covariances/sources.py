"""The modules in which a prior keeps a covariance, so that it moves, trains and is saved."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._checks.arrays import Shape
from .._dense.rounding import EPS
from .._plumbing.compat import DeviceLike
from .._plumbing.module import ExactModule
from .base import Covariance
from .dense import Dense
from .diagonal import Diagonal
from .kronecker import Kronecker
from .low_rank import with_factors
from .toeplitz import toeplitz


class CovarianceSource(ExactModule, ABC):
    """A module that gives a `Covariance`.

    Attributes:
        may_change: whether it may give another one while its tensors stay the same.
        may_be_flat: whether that may have flat directions.
        is_stationary: whether a posterior returns to the prior's mean far from the data.
    """

    def __init__(self, dtype: torch.dtype | None = None, device: DeviceLike = None) -> None:
        super().__init__(dtype, device)
        self.may_change = self.may_be_flat = self.is_stationary = False

    @abstractmethod
    def covariance(self, shape: Shape, device: torch.device) -> Covariance:
        """The covariance of a tensor of this shape, as the solvers use it."""

    def _with_fixed_flat(self, shape: Shape, device: torch.device) -> Covariance:
        """The same, with flat directions that are constants, as a structure or slack needs."""
        return self.covariance(shape, device)

    def _level_variance(self) -> float:
        """About the variance, at outputscale 1, of a level that it would hold across a gap."""
        return 1.0 if self.is_stationary else math.inf

    def _information(self, values: Tensor, shape: Shape) -> Tensor | None:
        """What `values` `(outputs, n)` of unit scale tell of its parameters, if that is known."""
        return None

    @abstractmethod
    def arguments(self) -> dict[str, object]:
        """What `__init__` needs to build this again from a model file."""


class Stored(CovarianceSource):
    """The checked float64 numbers of an array or a `LinearOperator`.

    | form      | values              | parts       |
    | diagonal  | the variances       |             |
    | dense     | the matrix          |             |
    | toeplitz  | the first column    |             |
    | low_rank  | U, to add `U Uᵀ` to | one         |
    | kronecker | none                | two or more |
    | scaled    | a scalar factor     | one         |
    """

    values: Tensor

    def __init__(
        self,
        form: str,
        size: int,
        values: Tensor,
        parts: Sequence["Stored"] = (),
        name: str = "covariance",
        eps: float = EPS,
    ) -> None:
        super().__init__(device=values.device)
        self.form, self.size, self.name, self.eps = form, size, name, eps
        self.register_buffer("values", values)
        self.parts = nn.ModuleList(parts)

    def __repr__(self) -> str:
        return f"{self.form}({self.size}×{self.size})"

    def arguments(self) -> dict[str, object]:
        settings = {name: getattr(self, name) for name in ("form", "size", "values", "name", "eps")}
        return settings | {"parts": list(self.parts)}

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        """Older states hold a diagonal with zeros, plus factors, as one dense matrix."""
        saved, has_parts = state.get(prefix + "values"), prefix + "parts.0.values" in state
        is_matrix = saved is not None and saved.shape == (self.size, self.size)
        if self.form == "low_rank" and is_matrix and not has_parts:
            self.form, self.parts = "dense", nn.ModuleList()
            self.values = self.values.new_empty(self.size, self.size)
        super()._load_from_state_dict(state, prefix, *args)

    def covariance(self, shape: Shape, device: torch.device) -> Covariance:
        values = self.values.to(device, copy=True)  # a posterior must not follow a later load
        parts = [part.covariance((part.size,), device) for part in cast(list[Stored], self.parts)]
        match self.form:
            case "diagonal":
                return Diagonal(values, self.size)
            case "dense":
                return Dense.from_matrix(values, self.name, self.eps)
            case "toeplitz":
                return toeplitz(values, self.name, self.eps)
            case "low_rank":
                return with_factors(parts[0], values)
            case "kronecker":
                return Kronecker(parts)
            case "scaled":
                return parts[0].scaled(values)
        raise ValueError(f"{self.form!r} is no form of covariance")


class LearnedCholesky(CovarianceSource):
    """`L Lᵀ`, where L is the lower triangle of the trainable `raw`, its diagonal exponentiated."""

    def __init__(self, raw: Tensor) -> None:
        super().__init__(device=raw.device)
        self.raw = nn.Parameter(raw)

    def __repr__(self) -> str:
        return "'learn'"

    def arguments(self) -> dict[str, object]:
        return {"raw": self.raw.detach()}

    def covariance(self, shape: Shape, device: torch.device) -> Covariance:
        raw = self.raw.to(device, torch.float64)
        return Dense.from_cholesky(raw.tril(-1) + raw.diagonal().exp().diag_embed())


class GivenCovariance(CovarianceSource):
    """A `Covariance` object, which is used as it is. It does not move, and is not saved."""

    def __init__(self, covariance: Covariance) -> None:
        super().__init__(device=covariance.device)
        self.given, self.may_change = covariance, True  # its owner may change its tensors

    def arguments(self) -> dict[str, object]:
        raise TypeError(f"a {type(self.given).__name__} is code, which a model file cannot hold")

    def covariance(self, shape: Shape, device: torch.device) -> Covariance:
        return self.given
