"""From a covariance of a structure's coordinates to one of a tensor's entries."""

from torch import Tensor

from .._dense.linalg import identity, times_root
from ..structures import Structure
from ..structures.base import precision_of
from ..structures.bases import DenseBases
from ..structures.labelled import only_ties
from .base import Covariance


def entry_variances(structure: Structure, covariance: Covariance) -> Tensor:
    """The diagonal `(n,)` of `V K Vᵀ`, for the covariance K of the structure's coordinates."""
    if only_ties(structure):  # each entry reads one coordinate
        return structure.diagonal_variances(covariance.diagonal())
    variances = covariance.as_diagonal()
    if variances is not None and variances.ndim == 0:
        return structure.leverage(variances) * variances
    return structure.entry_variances(covariance.dense_root().mT)


class OnStructure(Covariance):
    """A covariance over all entries that is `along` on the structure, and something else off it.

    `along` is in the coordinates of `latent_space`, which is often the structure itself.
    """

    def __init__(self, bases: DenseBases, latent_space: Structure, along: Covariance) -> None:
        self.structure, self.bases, self.latent_space, self.along = (
            bases.structure,
            bases,
            latent_space,
            along,
        )
        self.size, self.device = self.structure.size, along.device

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

    def along_root(self) -> Tensor:
        """A dense root `(n, k)` of the part on the structure."""
        if self.latent_space is self.structure:
            return times_root(self.bases.basis, self.along.dense_root())
        root = self.along.dense_root()
        root = root if root.ndim else root * identity(self.along.size, self.device)
        return self.latent_space.expand_flat(root.mT).mT

    @property
    def rank(self) -> int:
        return self.size - self.structure.rank + self.along.rank

    @property
    def range_eps(self) -> float:
        return max(self.along.range_eps, precision_of(self.structure).basis)

    def along_scales(self) -> Tensor:
        """`scales` for the part on the structure."""
        scales = self.along.scales()
        if only_ties(self.latent_space):
            return self.latent_space.diagonal_variances(scales.square()).sqrt()
        return (scales.norm() / self.size**0.5).expand(self.size)
