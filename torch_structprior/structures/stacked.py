"""The coordinates of a sum: those of each part, end to end."""

import scipy.sparse
import torch
from torch import Tensor

from .._plumbing.module import cached
from .base import Structure, coordinate_scales, entry_scales, sparse_basis_of


class Stacked(Structure):
    """`W = [V_1 … V_K] x`. It serves only as a solver's space, since V is not orthonormal.

    `kept` lists the columns of each part that are used, or is None for all.
    """

    def __init__(self, spaces: list[Structure], kept: list[Tensor | None]) -> None:
        super().__init__(spaces[0].shape)
        self.spaces, self.kept = spaces, kept
        self.sizes = [s.rank if k is None else len(k) for s, k in zip(spaces, kept, strict=True)]
        self.rank = sum(self.sizes)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.spaces))

    def split(self, x: Tensor) -> list[Tensor]:
        """Each part's own coordinates, with 0 for those that are not used."""
        return [
            z if kept is None else z.new_zeros(*z.shape[:-1], space.rank).index_copy(-1, kept, z)
            for space, kept, z in zip(self.spaces, self.kept, x.split(self.sizes, -1), strict=True)
        ]

    def joined(self, parts: list[Tensor]) -> Tensor:
        """The transpose of `split`."""
        pairs = zip(parts, self.kept, strict=True)
        return torch.cat([z if kept is None else z[..., kept] for z, kept in pairs], -1)

    def expand_flat(self, z: Tensor) -> Tensor:
        first, *others = (s.expand_flat(x) for s, x in zip(self.spaces, self.split(z), strict=True))
        return sum(others, first)

    def reduce_flat(self, w: Tensor) -> Tensor:
        return self.joined([space.reduce_flat(w) for space in self.spaces])

    def _coordinate_scales(self, scales: Tensor) -> Tensor:
        return self.joined([coordinate_scales(space, scales) for space in self.spaces])

    def _entry_scales(self, scales: Tensor) -> Tensor:
        pairs = zip(self.spaces, self.split(scales), strict=True)
        return torch.stack([entry_scales(space, own) for space, own in pairs]).norm(dim=0)

    def _sparse_basis(self) -> scipy.sparse.csr_array | None:
        def build() -> scipy.sparse.csr_array | None:
            bases = []
            for space, kept in zip(self.spaces, self.kept, strict=True):
                if (basis := sparse_basis_of(space)) is None:
                    return None
                bases.append(basis if kept is None else basis[:, kept.cpu().numpy()])
            return scipy.sparse.hstack(bases, "csr")

        return cached(self, "sparse_basis", build)
