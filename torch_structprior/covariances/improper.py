"""The paper's prior, which shrinks the structured part of a tensor and leaves the rest free."""

import math

import torch
from torch import Tensor

from .._support.linalg import times_root
from .._support.rounding import EPS, membership_bound
from ..structures.bases import DenseBases
from .base import Covariance
from .entries import entry_variances
from .slack import WithSlack


def improper_error(what: str) -> ValueError:
    return ValueError(f"a prior with slack=inf is improper and has no {what}; use a finite slack")


class Improper(Covariance):
    """`V K Vᵀ + ∞ · (I - P)`, with K the covariance `along` the structure.

    Only its precision `V K⁻¹ Vᵀ` is a matrix.
    """

    def __init__(self, bases: DenseBases, along: Covariance) -> None:
        self.structure, self.bases, self.along = bases.structure, bases, along
        self.size, self.device = self.structure.size, along.device

    def with_slack(self, slack: Tensor) -> WithSlack:
        """The proper prior that has this slack instead."""
        return WithSlack(self.bases, self.along, slack)

    def multiply(self, x: Tensor) -> Tensor:
        raise improper_error("covariance")

    def root_multiply(self, u: Tensor) -> Tensor:
        raise improper_error("samples")

    def root_transpose(self, x: Tensor) -> Tensor:
        raise improper_error("kernel")

    def solve(self, x: Tensor) -> Tensor:
        return self.structure.expand_flat(self.along.solve(self.structure.reduce_flat(x)))

    def whiten(self, x: Tensor) -> Tensor:
        return self.along.whiten(self.structure.reduce_flat(x))

    def logdet(self) -> Tensor:
        raise improper_error("density")

    def diagonal(self) -> Tensor:
        along = entry_variances(self.structure, self.along)
        free = self.structure.leverage(along) < 1 - membership_bound(EPS)
        return torch.where(free, math.inf, along)

    def dense_root(self) -> Tensor:
        """The root of the finite part alone. `bases.complement` spans the free part."""
        return times_root(self.bases.basis, self.along.dense_root())

    @property
    def rank(self) -> int:
        return self.size - self.structure.rank + self.along.rank

    @property
    def range_eps(self) -> float:
        return self.along.range_eps
