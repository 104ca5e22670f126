"""One structure on the leading modes and another on the trailing ones."""

import copy

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._checks.arrays import device_of
from .._checks.labels import held_labels
from .base import Equations, Rounding, Structure, needs_no_basis, precision_of
from .labelled import Labelled, Labelling
from .outer import Dot, Factors, outer_product
from .sparse_constrained import WORTH_SPARSE

_DENSE_UP_TO = 1 << 16  # entries of the left basis, below which one product beats indexing


class Kron(Structure):
    kind = "kron"

    def __init__(self, left: Structure, right: Structure) -> None:
        dtype = torch.promote_types(left.dtype, right.dtype)
        super().__init__(left.shape + right.shape, dtype, device_of(left, right))
        self.left, self.right = left, right
        self.rank, self.eps = left.rank * right.rank, max(left.eps, right.eps)
        self.has_outer_kernel = left.has_outer_kernel and right.has_outer_kernel
        self.reduces_outer = left.reduces_outer and right.reduces_outer
        self.axis_labels = held_labels(left) + tuple(
            axis._replace(role=tuple(len(left.shape) + int(mode) for mode in axis.role))
            for axis in held_labels(right)
        )

    def arguments(self) -> dict[str, object]:
        return {"left": self.left, "right": self.right}

    def _precision(self) -> Rounding:
        return Rounding(*map(max, precision_of(self.left), precision_of(self.right)))

    def reduce_flat(self, w: Tensor) -> Tensor:
        left, right = self.left, self.right
        x = w.unflatten(-1, (left.size, right.size))
        if left.rank < left.size and left.rank * left.size <= _DENSE_UP_TO:
            x = left.expand_flat(torch.eye(left.rank, dtype=w.dtype, device=w.device)) @ x
        else:
            x = left.reduce_flat(x.mT).mT
        return right.reduce_flat(x).flatten(-2)

    def expand_flat(self, z: Tensor) -> Tensor:
        x = self.right.expand_flat(z.unflatten(-1, (self.left.rank, self.right.rank)))
        return self.left.expand_flat(x.mT).mT.flatten(-2)

    def project_flat(self, w: Tensor) -> Tensor:
        if not (needs_no_basis(self.left) or needs_no_basis(self.right)):
            return super().project_flat(w)
        x = self.right.project_flat(w.unflatten(-1, (self.left.size, self.right.size)))
        return self.left.project_flat(x.mT).mT.flatten(-2)

    def _needs_no_basis(self) -> bool:
        return any(_has_costly_basis(part) for part in (self.left, self.right))

    def leverage(self, like: Tensor) -> Tensor:
        return outer_product([self.left.leverage(like), self.right.leverage(like)])

    def sparse_equations(self) -> Equations:
        left, right = self.left, self.right
        entries = np.arange(self.size).reshape(left.size, right.size)
        blocks = [
            _for_each_slice(part.sparse_equations()[0], slices)
            for part, slices in ((left, entries.T), (right, entries))
            if part.rank < part.size
        ] or [scipy.sparse.csr_array((0, self.size))]
        matrix = scipy.sparse.vstack(blocks, format="csr") if blocks[1:] else blocks[0]
        return matrix, np.zeros(matrix.shape[0])

    def reduce_outer(self, factors: Factors) -> Tensor:
        cut = len(self.left.shape)
        halves = self.left.reduce_outer(factors[:cut]), self.right.reduce_outer(factors[cut:])
        return outer_product(halves)

    def outer_kernel(self, left: Factors, right: Factors, dot: Dot) -> Tensor:
        cut = len(self.left.shape)
        leading = self.left.outer_kernel(left[:cut], right[:cut], dot)
        return leading * self.right.outer_kernel(left[cut:], right[cut:], dot)

    def __repr__(self) -> str:
        return f"kron({self.left}, {self.right})"


def _has_costly_basis(part: Structure) -> bool:
    return needs_no_basis(part) and part.size * (part.size - part.rank) ** 2 > WORTH_SPARSE


def _for_each_slice(rows: scipy.sparse.csr_array, slices: np.ndarray) -> scipy.sparse.csr_array:
    """These equations on the entries that each row of `slices` lists."""
    count = len(slices)
    starts = np.append(0, np.cumsum(np.tile(np.diff(rows.indptr), count)))
    entries = np.tile(rows.data, count), slices[:, rows.indices].ravel(), starts
    return scipy.sparse.csr_array(entries, (count * rows.shape[0], slices.size))


class LabelledKron(Kron, Labelled):
    """The product of two labellings is a labelling, built only if it is asked for."""

    kind = "labelled_kron"
    contains_zero = True
    left: Labelled
    right: Labelled

    def label_entries(self) -> Labelling:
        a, b = self.left.labelling(), self.right.labelling()
        free = np.outer(a.labels < self.left.rank, b.labels < self.right.rank)
        labels = np.where(free, np.add.outer(a.labels * self.right.rank, b.labels), self.rank)
        if a.signs is None and b.signs is None:
            return Labelling(labels.ravel())
        signs = (np.ones(len(s.labels), np.int8) if s.signs is None else s.signs for s in (a, b))
        return Labelling(labels.ravel(), np.outer(*signs).ravel())

    def set_sizes(self) -> np.ndarray:
        return np.outer(self.left.set_sizes(), self.right.set_sizes()).ravel()

    def positions(self) -> np.ndarray:
        a, b = self.left.positions(), self.right.positions()
        return np.hstack([a.repeat(len(b), 0), np.tile(b, (len(a), 1))])

    def sparse_equations(self) -> Equations:
        return Labelled.sparse_equations(self)


def kron(s: Structure, t: Structure) -> Structure:
    """Tensors of shape `s.shape + t.shape`, with `s` on the leading modes and `t` on the others.

    The basis is the Kronecker product of the two, so R = s.rank · t.rank and the coordinates of
    `t` vary fastest. Both must contain zero. `kron(toeplitz((4, 4)), unstructured((3, 3)))` is a
    block Toeplitz matrix, indexed by block row, block column, row and column.
    """
    for part in (s, t):
        if not isinstance(part, Structure):
            raise TypeError(f"kron takes two structures, but got {type(part).__name__}")
        if part.offset_flat(part.device) is not None:
            raise ValueError(f"kron needs structures with b = 0, but {part} has a non-zero offset")
    labelled = isinstance(s, Labelled) and isinstance(t, Labelled)
    return (LabelledKron if labelled else Kron)(copy.deepcopy(s), copy.deepcopy(t))
