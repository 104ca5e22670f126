"""A covariance whose values are each multiplied by a factor of their own."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from .base import Covariance, DataPrecision, Preconditioner, SparseForm


class Rescaled(Covariance):
    """`D C D`, for a constant positive diagonal D and a C that is not singular."""

    def __init__(self, base: Covariance, factors: Tensor) -> None:
        self.base, self.factors, self.size, self.device = base, factors, base.size, base.device
        self.flat = base.flat and base.flat.rescaled(factors)

    def multiply(self, x: Tensor) -> Tensor:
        return _between(self.factors, self.base.multiply, x)

    def root_multiply(self, u: Tensor) -> Tensor:
        return self.base.root_multiply(u) * self.factors

    def root_transpose(self, x: Tensor) -> Tensor:
        return self.base.root_transpose(x * self.factors)

    @property
    def root_size(self) -> int:
        return self.base.root_size

    def solve(self, x: Tensor) -> Tensor:
        return _between(1 / self.factors, self.base.solve, x)

    def whiten(self, x: Tensor) -> Tensor:
        return self.base.whiten(x / self.factors)

    def quadratic(self, x: Tensor) -> Tensor:
        return self.base.quadratic(x / self.factors)

    def draw_precision(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.base.draw_precision(count, generator) / self.factors

    def logdet(self) -> Tensor:
        return self.base.logdet() + 2 * self.factors.log().sum()

    def diagonal(self) -> Tensor:
        return self.base.diagonal() * self.factors.square()

    def scales(self) -> Tensor:
        return self.base.scales() * self.factors

    @property
    def rank(self) -> int:
        return self.base.rank

    def dense_root(self) -> Tensor:
        return self.base.dense_root() * self.factors[:, None]

    def sparse_form(self) -> SparseForm | None:
        if (form := self.base.sparse_form()) is None:
            return None
        precision = form.precision.scaled(1 / self.factors)
        values = precision.values / self.factors[precision.index(precision.columns)]
        return SparseForm(precision.with_values(values), flat=form.flat and self.sparse_flat())

    def preconditioner(self, data: DataPrecision) -> Preconditioner | None:
        # (D⁻¹ C⁻¹ D⁻¹ + G)⁻¹ = D (C⁻¹ + D G D)⁻¹ D
        inner = self.base.preconditioner(data.scaled(self.factors.square()))
        if inner is None:
            return None
        diagonal = None if inner.diagonal is None else inner.diagonal * self.factors.square()
        return Preconditioner(functools.partial(_between, self.factors, inner.multiply), diagonal)


def _between(factors: Tensor, multiply: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return multiply(x * factors) * factors
