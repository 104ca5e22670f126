"""A posterior that was found elsewhere, and is held by its mean and a root."""

import torch
from torch import Tensor

from .._plumbing.random import standard_normal
from ..measurements.design import Design
from ..measurements.observations import Observations
from .base import Solution
from .costs import Problem
from .problem import Gaussian


class GivenRoot(Solution):
    """`x ~ N(deviation, root rootᵀ)`. Of the prior, only the space and the mean count."""

    name = "low_rank"

    def __init__(self, prior: Gaussian, deviation: Tensor, root: Tensor) -> None:
        super().__init__(prior, Observations(outputs=1))
        self.deviation, self._root = deviation[None], root

    @classmethod
    def seconds(cls, problem: Problem) -> float:
        return 0.0

    def dense_root(self) -> Tensor:
        return self._root

    def multiply(self, x: Tensor) -> Tensor:
        return x @ self._root @ self._root.mT

    def variance(self, dtype: torch.dtype) -> Tensor:
        return self.space.entry_variances(self._root.mT).to(dtype)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        white = standard_normal(count, self._root.shape[1], self.prior.device, generator)
        return white @ self._root.mT

    def row_variances(self, design: Design) -> Tensor:
        return design.forward(self._root.mT).square().sum(0)
