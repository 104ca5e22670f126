"""A prior that lets a tensor leave its structure by a finite variance."""

import functools

import torch
from torch import Tensor
from torch.nn import functional

from .._plumbing.random import standard_normal
from .._sparse.matrix import Sparse
from ..structures.base import Structure
from ..structures.bases import DenseBases
from ..structures.labelled import only_ties
from .base import Covariance, DataPrecision, Preconditioner, SparseForm, scalar_variance
from .on_structure import OnStructure, entry_variances

# P counts as sparse up to this many non-zeros a row, on average.
_SPARSE_PROJECTOR = 32


class WithSlack(OnStructure):
    """`V K Vᵀ + slack · (I - P)` over all entries, with K the covariance `along` the structure.

    The two terms act on orthogonal subspaces, so each operation is done on each part alone.
    """

    def __init__(
        self, bases: DenseBases, latent_space: Structure, along: Covariance, slack: Tensor
    ) -> None:
        super().__init__(bases, latent_space, along)
        self.slack = slack
        # In the structure's own coordinates, `Vᵀ u` drives K's root and S can be square.
        self._inner = self.structure.rank if latent_space is self.structure else 0

    def multiply(self, x: Tensor) -> Tensor:
        z, off = self.split(x)
        return self.latent_space.expand_flat(self.along.multiply(z)) + off * self.slack

    def root_multiply(self, u: Tensor) -> Tensor:
        z, off = self.split(u[..., : self.size])
        white = torch.cat([z[..., : self._inner], u[..., self.size :]], -1)
        along = self.along.root_multiply(white[..., : self.along.root_size])
        return self.latent_space.expand_flat(along) + off * self.slack.sqrt()

    def root_transpose(self, x: Tensor) -> Tensor:
        z, off = self.split(x)
        white, square = self.along.root_transpose(z), off * self.slack.sqrt()
        if self._inner:
            first = functional.pad(white, (0, self._inner - white.shape[-1]))  # padded, or cut
            square = square + self.latent_space.expand_flat(first)
        rest = white[..., self._inner :]
        return torch.cat([square, rest], -1) if rest.shape[-1] else square

    @property
    def root_size(self) -> int:
        return self.size + max(self.along.root_size - self._inner, 0)

    def solve(self, x: Tensor) -> Tensor:
        z, off = self.split(x)
        return self.joined(self.along.solve(z)) + off / self.slack

    def whiten(self, x: Tensor) -> Tensor:
        z, off = self.split(x)
        return torch.cat([self.along.whiten(z), off * self.slack.rsqrt()], -1)

    def draw_precision(self, count: int, generator: torch.Generator | None) -> Tensor:
        _, off = self.split(standard_normal(count, self.size, self.device, generator))
        return self.joined(self.along.draw_precision(count, generator)) + off * self.slack.rsqrt()

    def logdet(self) -> Tensor:
        return self.along.logdet() + float(self.size - self.structure.rank) * self.slack.log()

    def diagonal(self) -> Tensor:
        off = (1 - self.structure.leverage(self.slack)).clamp_min(0)
        return entry_variances(self.latent_space, self.along) + self.slack * off

    def dense_root(self) -> Tensor:
        # A column for each part keeps their scales apart, however unequal they are.
        return torch.cat([self.along_root(), self.bases.complement * self.slack.sqrt()], 1)

    def scales(self) -> Tensor:
        off = self.slack.detach().sqrt() * (self.structure.rank < self.size)
        if only_ties(self.structure):  # which leaves untied entries no slack at all
            off = off * (self.structure.leverage(off) < 1)
        return self.along_scales().hypot(off)

    def project(self, x: Tensor) -> Tensor:
        if not self.singular:
            return x
        z, off = self.split(x)
        return self.latent_space.expand_flat(self.along.project(z)) + off

    def two_scales(self) -> tuple[Tensor, Tensor] | None:
        along = scalar_variance(self.along) if self.latent_space is self.structure else None
        return None if along is None else (along, self.slack)

    def sparse_form(self) -> SparseForm | None:
        """`V (K⁻¹ - I / slack) Vᵀ + I / slack`, where few entries are tied together."""
        structure = self.structure
        if not only_ties(structure) or self.singular:
            return None
        form, pairs = self.along.sparse_form(), (structure.set_sizes() ** 2.0).sum()
        if form is None or pairs > _SPARSE_PROJECTOR * self.size:
            return None
        basis = Sparse.from_scipy(structure.sparse_basis(), self.device)
        inner = form.precision + Sparse.diagonal_matrix((-1 / self.slack).expand(structure.rank))
        everywhere = Sparse.diagonal_matrix((1 / self.slack).expand(self.size))
        return SparseForm(basis @ inner @ basis.T + everywhere)

    def preconditioner(self, data: DataPrecision) -> Preconditioner | None:
        """That of K along the structure, and one number off it."""
        if self.along.as_diagonal() is not None or self.singular:
            return None
        z, off = self.split(data.probes)
        along = self.along.preconditioner(DataPrecision(z, None))
        if along is None:
            return None
        reach = off.square().sum(1).mean() / max(self.size - self.structure.rank, 1)
        across = 1 / (1 / self.slack + reach)
        return Preconditioner(functools.partial(self._preconditioned, along, across))

    def _preconditioned(self, along: Preconditioner, across: Tensor, x: Tensor) -> Tensor:
        z, off = self.split(x)
        return self.joined(along.multiply(z)) + off * across
