"""Orthonormal bases: what a structured covariance needs from one, and the general case."""

from typing import NamedTuple, Protocol

from linear_operator import LinearOperator
from torch import Tensor

from .._plumbing.limits import chunks
from .base import MatrixFreeOperator, entries


class BasisOperator(MatrixFreeOperator):
    """An n×R matrix V with orthonormal columns (times `scale`), or its transpose.

    A subclass gives `_sandwich_diagonal`, and `_sandwich_entries` where it has a closed form.
    """

    transposed: bool

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._replace(transposed=not self.transposed)

    def _sandwich_entries(self, rows: Tensor, columns: Tensor, core: Tensor | None) -> Tensor:
        return entries(_Sandwich(self, core), rows, columns)

    def _sandwich_diagonal(self, core: Tensor | None) -> Tensor:
        raise NotImplementedError


def sandwich_entries(
    basis: BasisOperator, rows: Tensor, columns: Tensor, core: Tensor | None
) -> Tensor:
    """`(V core Vᵀ)[..., rows, columns]`; no core is the identity."""
    return basis._sandwich_entries(rows, columns, core)


def sandwich_diagonal(basis: BasisOperator, core: Tensor | None) -> Tensor:
    """The diagonal of `V core Vᵀ`."""
    return basis._sandwich_diagonal(core)


class _Sandwich(MatrixFreeOperator):
    _batched = {"basis": 2, "core": 2}

    def __init__(self, basis: BasisOperator, core: Tensor | None) -> None:
        super().__init__(basis=basis, core=core)
        self.basis, self.core = basis, core

    def _matrix_shape(self) -> tuple[int, int]:
        return self.basis.size(-2), self.basis.size(-2)

    def _matmul(self, rhs: Tensor) -> Tensor:
        reduced = self.basis._t_matmul(rhs)
        return self.basis._matmul(reduced if self.core is None else self.core @ reduced)


class Subspace(Protocol):
    """Maps along the last dimension, which follow the dtype and device of their argument."""

    size: int
    rank: int

    def expand_flat(self, z: Tensor) -> Tensor: ...
    def reduce_flat(self, w: Tensor) -> Tensor: ...
    def leverage(self, like: Tensor) -> Tensor: ...


class Unmoved(NamedTuple):
    """Hides a module from linear_operator, which would call its `.to` and so change it."""

    subspace: Subspace


class SubspaceBasis(BasisOperator):
    """The basis of any subspace that can expand and reduce."""

    def __init__(self, wrapped: Unmoved, scale: Tensor, transposed: bool = False) -> None:
        super().__init__(wrapped=wrapped, scale=scale, transposed=transposed)
        self.subspace, self.scale, self.transposed = wrapped.subspace, scale, transposed

    def _matrix_shape(self) -> tuple[int, int]:
        shape = self.subspace.size, self.subspace.rank
        return shape[::-1] if self.transposed else shape

    def _matmul(self, rhs: Tensor) -> Tensor:
        apply = self.subspace.reduce_flat if self.transposed else self.subspace.expand_flat
        return apply(rhs.mT).mT * self.scale[..., None, None]

    def _sandwich_diagonal(self, core: Tensor | None) -> Tensor:
        square = self.scale.square()[..., None]
        if core is None:
            return self.subspace.leverage(self.scale) * square
        expand = self.subspace.expand_flat
        return square * sum(
            (expand(core.mT[..., part, :]) * expand(self._unit_rows(part))).sum(-2)
            for part in chunks(self.subspace.rank, self.subspace.size)
        )

    def _unit_rows(self, part: slice) -> Tensor:
        rows = self.scale.new_zeros(part.stop - part.start, self.subspace.rank)
        rows.diagonal(part.start).fill_(1)
        return rows
