"""One structure on the leading modes and another on the trailing ones."""

import copy
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._support.arrays import device_of
from .base import Equations, Structure
from .labelled import Labelled, Labelling
from .outer import Dot, Factors, outer_product

_DENSE_UP_TO = 1 << 16  # entries of the left basis, below which one product beats indexing


class Kron(Structure):
    kind = "kron"

    def __init__(self, left: Structure, right: Structure) -> None:
        dtype = torch.promote_types(left.dtype, right.dtype)
        super().__init__(left.shape + right.shape, dtype, device_of(left._like, right._like))
        self.left, self.right = left, right
        self.rank, self._eps = left.rank * right.rank, max(left._eps, right._eps)
        self._has_outer_kernel = left._has_outer_kernel and right._has_outer_kernel
        self._reduces_outer = left._reduces_outer and right._reduces_outer

    def _arguments(self) -> dict[str, Any]:
        return {"left": self.left, "right": self.right}

    def _reduce(self, w: Tensor) -> Tensor:
        left, right = self.left, self.right
        x = w.unflatten(-1, (left.size, right.size))
        if left.rank < left.size and left.rank * left.size <= _DENSE_UP_TO:
            x = left._expand(torch.eye(left.rank, dtype=w.dtype, device=w.device)) @ x
        else:
            x = left._reduce(x.mT).mT
        return right._reduce(x).flatten(-2)

    def _expand(self, z: Tensor) -> Tensor:
        x = self.right._expand(z.unflatten(-1, (self.left.rank, self.right.rank)))
        return self.left._expand(x.mT).mT.flatten(-2)

    def _leverage(self, like: Tensor) -> Tensor:
        return outer_product([self.left._leverage(like), self.right._leverage(like)])

    def _equations(self) -> Equations:
        kron, eye = scipy.sparse.kron, scipy.sparse.eye_array
        blocks = [
            kron(self.left._equations()[0], eye(self.right.size), "csr"),
            kron(eye(self.left.size), self.right._equations()[0], "csr"),
        ]
        matrix = scipy.sparse.vstack(blocks, format="csr")
        return matrix, np.zeros(matrix.shape[0])

    def _reduce_outer(self, factors: Factors) -> Tensor:
        cut = len(self.left.shape)
        halves = self.left._reduce_outer(factors[:cut]), self.right._reduce_outer(factors[cut:])
        return outer_product(halves)

    def _outer_kernel(self, left: Factors, right: Factors, dot: Dot) -> Tensor:
        cut = len(self.left.shape)
        leading = self.left._outer_kernel(left[:cut], right[:cut], dot)
        return leading * self.right._outer_kernel(left[cut:], right[cut:], dot)

    def __repr__(self) -> str:
        return f"kron({self.left}, {self.right})"


class LabelledKron(Kron, Labelled):
    """The product of two labellings is a labelling, built only if it is asked for."""

    kind = "labelled_kron"
    left: Labelled
    right: Labelled

    def _label(self) -> Labelling:
        a, b = self.left._labelling(), self.right._labelling()
        free = np.outer(a.labels < self.left.rank, b.labels < self.right.rank)
        labels = np.where(free, np.add.outer(a.labels * self.right.rank, b.labels), self.rank)
        if a.signs is None and b.signs is None:
            return Labelling(labels.ravel())
        signs = (np.ones(len(s.labels), np.int8) if s.signs is None else s.signs for s in (a, b))
        return Labelling(labels.ravel(), np.outer(*signs).ravel())

    def _count(self) -> np.ndarray:
        return np.outer(self.left._count(), self.right._count()).ravel()

    def _positions(self) -> np.ndarray:
        a, b = self.left._positions(), self.right._positions()
        return np.hstack([a.repeat(len(b), 0), np.tile(b, (len(a), 1))])

    def _equations(self) -> Equations:
        return Labelled._equations(self)


def kron(s: Structure, t: Structure) -> Structure:
    """Tensors of shape `s.shape + t.shape`, with `s` on the leading modes and `t` on the others.

    The basis is the Kronecker product of the two, so R = s.rank · t.rank and the coordinates of
    `t` vary fastest. Both must contain zero. `kron(toeplitz((4, 4)), unstructured((3, 3)))` is a
    block Toeplitz matrix, indexed by block row, block column, row and column.
    """
    for part in (s, t):
        if not isinstance(part, Structure):
            raise TypeError(f"kron takes two structures, but got {type(part).__name__}")
        if part._offset(part.device) is not None:
            raise ValueError(f"kron needs structures with b = 0, but {part} has a non-zero offset")
    labelled = isinstance(s, Labelled) and isinstance(t, Labelled)
    return (LabelledKron if labelled else Kron)(copy.deepcopy(s), copy.deepcopy(t))
