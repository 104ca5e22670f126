"""A structure's basis as a matrix, for the dense solvers."""

import functools

import torch
from torch import Tensor

from .._dense.linalg import identity
from .base import Structure


class DenseBases:
    """V and its complement in float64, formed at first use. No hyperparameter changes them."""

    def __init__(self, structure: Structure, device: torch.device) -> None:
        self.structure, self.device = structure, device

    @functools.cached_property
    def basis(self) -> Tensor:
        """V, `(n, R)`."""
        return self.structure.expand_flat(identity(self.structure.rank, self.device)).mT

    @functools.cached_property
    def complement(self) -> Tensor:
        """An orthonormal basis `(n, n - R)` of what V leaves out."""
        return torch.linalg.qr(self.basis, mode="complete").Q[:, self.structure.rank :]
