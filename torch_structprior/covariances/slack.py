"""A prior that lets a tensor leave its structure by a finite variance."""

import torch
from torch import Tensor
from torch.nn import functional

from .._support.linalg import times_root
from ..structures.bases import DenseBases
from .base import Covariance
from .entries import entry_variances


class WithSlack(Covariance):
    """`V K Vᵀ + slack · (I - P)` over all entries, with K the covariance `along` the structure.

    The two terms act on orthogonal subspaces, so each operation is done on each part alone.
    """

    def __init__(self, bases: DenseBases, along: Covariance, slack: Tensor) -> None:
        self.structure, self.bases = bases.structure, bases
        self.along, self.slack = along, slack
        self.size, self.device = self.structure.size, along.device

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`Vᵀ x` and `(I - P) x`."""
        z = self.structure.reduce_flat(x)
        return z, x - self.structure.expand_flat(z)

    def multiply(self, x: Tensor) -> Tensor:
        z, off = self._split(x)
        return self.structure.expand_flat(self.along.multiply(z)) + off * self.slack

    def root_multiply(self, u: Tensor) -> Tensor:
        # S = V S_K Vᵀ + √slack (I - P). Columns of S_K beyond the R-th get values of their own.
        z, off = self._split(u[..., : self.size])
        white = torch.cat([z, u[..., self.size :]], -1)[..., : self.along.root_size]
        return self.structure.expand_flat(self.along.root_multiply(white)) + off * self.slack.sqrt()

    def root_transpose(self, x: Tensor) -> Tensor:
        z, off = self._split(x)
        white, rank = self.along.root_transpose(z), self.structure.rank
        first = functional.pad(white, (0, rank - white.shape[-1]))  # padded or cut to R
        square = self.structure.expand_flat(first) + off * self.slack.sqrt()
        return torch.cat([square, white[..., rank:]], -1) if white.shape[-1] > rank else square

    @property
    def root_size(self) -> int:
        return self.size + max(self.along.root_size - self.structure.rank, 0)

    def solve(self, x: Tensor) -> Tensor:
        z, off = self._split(x)
        return self.structure.expand_flat(self.along.solve(z)) + off / self.slack

    def whiten(self, x: Tensor) -> Tensor:
        z, off = self._split(x)
        return torch.cat([self.along.whiten(z), off * self.slack.rsqrt()], -1)

    def logdet(self) -> Tensor:
        return self.along.logdet() + float(self.size - self.structure.rank) * self.slack.log()

    def diagonal(self) -> Tensor:
        off = (1 - self.structure.leverage(self.slack)).clamp_min(0)
        return entry_variances(self.structure, self.along) + self.slack * off

    def dense_root(self) -> Tensor:
        # A column for each part keeps their scales apart, however unequal they are.
        along = times_root(self.bases.basis, self.along.dense_root())
        return torch.cat([along, self.bases.complement * self.slack.sqrt()], 1)

    @property
    def rank(self) -> int:
        return self.size - self.structure.rank + self.along.rank

    @property
    def range_eps(self) -> float:
        return self.along.range_eps

    def project(self, x: Tensor) -> Tensor:
        if not self.singular:
            return x
        z, off = self._split(x)
        return self.structure.expand_flat(self.along.project(z)) + off

    def null_part(self, x: Tensor) -> Tensor:
        return self.along.null_part(self.structure.reduce_flat(x))
