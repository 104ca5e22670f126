"""A prior over all entries, which lets a tensor leave its structure."""

import functools

import scipy.sparse
import torch
from torch import Tensor
from torch.nn import functional

from .._dense.linalg import identity, times_root
from .._dense.rounding import rank_bound
from .._plumbing.random import standard_normal
from .._sparse.matrix import Sparse
from ..structures.base import Structure, precision_of
from ..structures.bases import DenseBases
from ..structures.labelled import only_ties
from .base import Covariance, DataPrecision, Preconditioner, SparseForm, scalar_variance
from .flat import OffStructure, SparseFlat

_SPARSE_PROJECTOR = 32  # non-zeros a row, on average, up to which P counts as sparse


def entry_variances(structure: Structure, covariance: Covariance) -> Tensor:
    """The diagonal `(n,)` of `V K Vᵀ`, for the covariance K of the structure's coordinates."""
    if only_ties(structure):  # each entry reads one coordinate
        return structure.diagonal_variances(covariance.diagonal())
    variances = covariance.as_diagonal()
    if variances is not None and variances.ndim == 0:
        return structure.leverage(variances) * variances
    return structure.entry_variances(covariance.dense_root().mT)


class WithSlack(Covariance):
    """`V K Vᵀ + slack · (I - P)`, with K the belief `along` the structure, in `latent_space`.

    The two terms act on orthogonal subspaces, so each operation is done on each part alone. A slack
    of None is infinite: the belief is flat off the structure, and that part of it is left out.
    """

    def __init__(
        self, bases: DenseBases, latent_space: Structure, along: Covariance, slack: Tensor | None
    ) -> None:
        self.structure, self.bases, self.latent_space = bases.structure, bases, latent_space
        self.along, self.slack = along, slack
        self.size, self.device = self.structure.size, along.device
        self._off_count = 0 if slack is None else self.size - self.structure.rank
        within = self._flat_within()
        self.flat = within if slack is not None else OffStructure(bases, within)
        # In the structure's own coordinates, `Vᵀ u` drives K's root and S can be square.
        self._inner = self.structure.rank if latent_space is self.structure else 0

    def _flat_within(self) -> SparseFlat | None:
        flat, space = self.along.sparse_flat(), self.latent_space
        if flat is None:
            return None
        if only_ties(space):
            return flat.mapped(space.sparse_basis())
        basis = self.bases.basis
        moves = basis.abs() > rank_bound(self.size, precision_of(space).basis)
        return flat.mapped(scipy.sparse.csr_array((basis * moves).cpu().numpy()))

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The latent coordinates of `P x`, and `(I - P) x`."""
        if self.latent_space is self.structure:
            z = self.structure.reduce_flat(x)
            return z, x - self.structure.expand_flat(z)
        inside = self.structure.project_flat(x)
        return self.latent_space.reduce_flat(inside), x - inside

    def joined(self, z: Tensor) -> Tensor:
        """The transpose of `split`'s first part."""
        x = self.latent_space.expand_flat(z)
        return x if self.latent_space is self.structure else self.structure.project_flat(x)

    def _slack_to(self, power: float) -> Tensor | float:
        return 0.0 if self.slack is None else self.slack**power

    def multiply(self, x: Tensor) -> Tensor:
        z, off = self.split(x)
        return self.latent_space.expand_flat(self.along.multiply(z)) + off * self._slack_to(1)

    def root_multiply(self, u: Tensor) -> Tensor:
        z, off = self.split(u[..., : self.size])
        white = torch.cat([z[..., : self._inner], u[..., self.size :]], -1)
        along = self.along.root_multiply(white[..., : self.along.root_size])
        return self.latent_space.expand_flat(along) + off * self._slack_to(0.5)

    def root_transpose(self, x: Tensor) -> Tensor:
        z, off = self.split(x)
        white, square = self.along.root_transpose(z), off * self._slack_to(0.5)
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
        return self.joined(self.along.solve(z)) + off * self._slack_to(-1)

    def whiten(self, x: Tensor) -> Tensor:
        z, off = self.split(x)
        return torch.cat([self.along.whiten(z), off * self._slack_to(-0.5)], -1)

    def draw_precision(self, count: int, generator: torch.Generator | None) -> Tensor:
        _, off = self.split(standard_normal(count, self.size, self.device, generator))
        along = self.joined(self.along.draw_precision(count, generator))
        return along + off * self._slack_to(-0.5)

    def logdet(self) -> Tensor:
        off = 0.0 if self.slack is None else float(self._off_count) * self.slack.log()
        return self.along.logdet() + off

    def diagonal(self) -> Tensor:
        along = entry_variances(self.latent_space, self.along)
        return along + self._slack_to(1) * (1 - self.structure.leverage(along)).clamp_min(0)

    def dense_root(self) -> Tensor:
        root = self.along.dense_root()
        if self.latent_space is self.structure:
            root = times_root(self.bases.basis, root)
        else:
            root = root if root.ndim else root * identity(self.along.size, self.device)
            root = self.latent_space.expand_flat(root.mT).mT
        # A column for each part keeps their scales apart, however unequal they are.
        return (
            root
            if self.slack is None
            else torch.cat([root, self.bases.complement * self.slack.sqrt()], 1)
        )

    @property
    def rank(self) -> int:
        return self._off_count + self.along.rank

    @property
    def range_eps(self) -> float:
        return max(self.along.range_eps, precision_of(self.structure).basis)

    def scales(self) -> Tensor:
        along = self.along.scales()
        if only_ties(self.latent_space):
            scales = self.latent_space.diagonal_variances(along.square()).sqrt()
        else:
            scales = (along.norm() / self.size**0.5).expand(self.size)
        if self.slack is None:  # a flat direction has no scale, so it borrows the largest
            return scales.where(scales > 0, scales.amax().where(scales.any(), 1.0))
        off = self.slack.detach().sqrt() * (self._off_count > 0)
        if self.structure.only_ties:  # which leaves untied entries no slack at all
            off = off * (self.structure.leverage(off) < 1)
        return scales.hypot(off)

    def project(self, x: Tensor) -> Tensor:
        if not self.singular:
            return x
        z, off = self.split(x)
        return self.latent_space.expand_flat(self.along.project(z)) + off

    def two_scales(self) -> tuple[Tensor, Tensor] | None:
        along = scalar_variance(self.along) if self.latent_space is self.structure else None
        return None if along is None or self.slack is None else (along, self.slack)

    def sparse_form(self) -> SparseForm | None:
        """`V (K⁻¹ - I / slack) Vᵀ + I / slack`, where few entries are tied together."""
        structure = self.structure
        if not only_ties(structure) or self.singular or self.slack is None:
            return None
        form, pairs = self.along.sparse_form(), (structure.set_sizes() ** 2.0).sum()
        if form is None or pairs > _SPARSE_PROJECTOR * self.size:
            return None
        basis = Sparse.from_scipy(structure.sparse_basis(), self.device)
        inner = form.precision + Sparse.diagonal_matrix((-1 / self.slack).expand(structure.rank))
        everywhere = Sparse.diagonal_matrix((1 / self.slack).expand(self.size))
        return SparseForm(basis @ inner @ basis.T + everywhere, flat=self.sparse_flat())

    def preconditioner(self, data: DataPrecision) -> Preconditioner | None:
        """That of K along the structure, and one number off it."""
        if self.along.as_diagonal() is not None or self.singular or self.slack is None:
            return None
        z, off = self.split(data.probes)
        along = self.along.preconditioner(DataPrecision(z, None))
        if along is None:
            return None
        across = 1 / (1 / self.slack + off.square().sum(1).mean() / max(self._off_count, 1))
        return Preconditioner(functools.partial(self._preconditioned, along, across))

    def _preconditioned(self, along: Preconditioner, across: Tensor, x: Tensor) -> Tensor:
        z, off = self.split(x)
        return self.joined(along.multiply(z)) + off * across
