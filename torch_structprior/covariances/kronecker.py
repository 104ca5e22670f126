"""A separable covariance."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..structures.outer import outer_product
from .base import Covariance


class Kronecker(Covariance):
    """`C₁ ⊗ … ⊗ C_D`. Each operation is that of the factors, each along its own mode."""

    def __init__(self, factors: Sequence[Covariance]) -> None:
        self.factors, self.device = factors, factors[0].device
        self.sizes = [factor.size for factor in factors]
        self.size = math.prod(self.sizes)

    def _each_mode(
        self, x: Tensor, sizes: Sequence[int], apply: Callable[[Covariance, Tensor], Tensor]
    ) -> Tensor:
        tensor, order = x.unflatten(-1, sizes), len(sizes)
        for factor in self.factors:  # each mode in turn goes to the end, which restores the order
            tensor = apply(factor, tensor.movedim(-order, -1))
        return tensor.flatten(-order)

    def multiply(self, x: Tensor) -> Tensor:
        return self._each_mode(x, self.sizes, lambda factor, v: factor.multiply(v))

    def root_multiply(self, u: Tensor) -> Tensor:
        sizes = [factor.root_size for factor in self.factors]
        return self._each_mode(u, sizes, lambda factor, v: factor.root_multiply(v))

    def root_transpose(self, x: Tensor) -> Tensor:
        return self._each_mode(x, self.sizes, lambda factor, v: factor.root_transpose(v))

    @property
    def root_size(self) -> int:
        return math.prod(factor.root_size for factor in self.factors)

    def solve(self, x: Tensor) -> Tensor:
        return self._each_mode(x, self.sizes, lambda factor, v: factor.solve(v))

    def whiten(self, x: Tensor) -> Tensor:
        return self._each_mode(x, self.sizes, lambda factor, v: factor.whiten(v))

    def logdet(self) -> Tensor:
        terms = [factor.logdet() * (self.rank // max(factor.rank, 1)) for factor in self.factors]
        return torch.stack(terms).sum()

    def diagonal(self) -> Tensor:
        return outer_product([factor.diagonal() for factor in self.factors])

    @property
    def rank(self) -> int:
        return math.prod(factor.rank for factor in self.factors)

    @property
    def range_eps(self) -> float:
        return max(factor.range_eps for factor in self.factors)

    def project(self, x: Tensor) -> Tensor:
        if not self.singular:
            return x
        return self._each_mode(x, self.sizes, lambda factor, v: factor.project(v))
