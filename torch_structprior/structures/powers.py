"""The fewest features ψ with `ψ(u)·ψ(v) = ⟨u ⊗ … ⊗ u, P v ⊗ … ⊗ v⟩`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .base import Structure
from .kronecker import Kron
from .outer import outer_product
from .shifts import Circulant, Hankel
from .symmetries import Centrosymmetric, CyclicSymmetric, SkewSymmetric, Symmetric
from .ties import Unstructured


class PowerFeatures(NamedTuple):
    width: int
    of: Callable[[Tensor], Tensor]  # from u `(..., N, J)` to `(..., N, width)`


def power_features(structure: Structure) -> PowerFeatures:
    """A power is a symmetric tensor, so it has only C(J + D - 1, D) distinct monomials."""
    size, power = structure.shape[0], len(structure.shape)
    if isinstance(structure, Kron) and structure.has_outer_kernel:
        left, right = power_features(structure.left), power_features(structure.right)
        return PowerFeatures(
            left.width * right.width, lambda u: outer_product([left.of(u), right.of(u)])
        )
    if isinstance(structure, SkewSymmetric) and len(structure.dims) > 1:
        return PowerFeatures(1, lambda u: 0 * u[..., :1])
    reduced = PowerFeatures(structure.rank, functools.partial(_reduced_power, structure))
    if not isinstance(
        structure, (Unstructured, Symmetric, CyclicSymmetric, Centrosymmetric, Circulant)
    ):
        return reduced
    symmetric = _symmetric(structure.shape)

    def monomials(u: Tensor) -> Tensor:
        # P averages over a group that acts on u. Float32 would overflow in the sums.
        if isinstance(structure, Circulant):
            orbit = [u.roll(shift, -1) for shift in range(size)]
        else:
            orbit = [u, u.flip(-1)] if isinstance(structure, Centrosymmetric) else [u]
        images = (symmetric.reduce_outer([image.double()] * power) for image in orbit)
        return (functools.reduce(torch.add, images) / len(orbit)).to(u.dtype)

    return reduced if structure.rank < symmetric.rank else PowerFeatures(symmetric.rank, monomials)


def _reduced_power(structure: Structure, u: Tensor) -> Tensor:
    return structure.reduce_outer([u] * len(structure.shape))


@functools.lru_cache(maxsize=16)
def _symmetric(shape: tuple[int, ...]) -> Symmetric:
    return Symmetric(shape)  # kept, because it lists its monomials once


def has_direct_kernel(structure: Structure) -> bool:
    """Whether `outer_kernel` does without the features. Hankel's multiplies them out."""
    return structure.has_outer_kernel and not isinstance(structure, Hankel)
