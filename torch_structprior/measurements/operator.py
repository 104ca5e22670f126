"""A design that can only be multiplied by."""

import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn import functional

from .._checks.arrays import Shape
from .._dense.linalg import identity
from .._dense.rounding import EPS
from .._plumbing.limits import chunks, fits
from ..structures.base import Structure
from .design import Design
from .reduced import ReducedDesign
from .tensor_design import Composed, TensorDesign

Product = Callable[[Tensor], Tensor]  # of a matrix with float64 vectors along the last dimension

# For each input or output. Nothing is known of an operator, so this is a typical FFT or stencil.
_OPERATOR_SECONDS = 3e-8
_LARGEST_KEPT = 1 << 25  # numbers up to which its matrix is quicker than a product for each row


class OperatorDesign(TensorDesign):
    """Some rows of a matrix of this `shape`, which is known by its two products."""

    def __init__(
        self,
        product: Product,
        transposed_product: Product,
        shape: tuple[int, int],
        device: torch.device,
        rows: range | None = None,
        output_shape: Shape | None = None,
        eps: float = EPS,
    ) -> None:
        self.product, self.transposed_product = product, transposed_product
        self.shape, self.size, self.device = shape, shape[1], device
        self.rows = range(shape[0]) if rows is None else rows
        self.output_shape = output_shape  # if y may be shaped like it
        self.eps = eps

    def __len__(self) -> int:
        return len(self.rows)

    def select(self, part: slice) -> TensorDesign:
        products = self.product, self.transposed_product
        return OperatorDesign(*products, self.shape, self.device, self.rows[part], eps=self.eps)

    def take(self, index: Tensor) -> TensorDesign:
        products = (functools.partial(f, self, index) for f in (_some_rows, _some_rows_transposed))
        shape = len(index), self.size
        return OperatorDesign(next(products), next(products), shape, self.device, eps=self.eps)

    def dense(self) -> Tensor:
        return self.transposed_times(identity(len(self), self.device))

    def times(self, w: Tensor) -> Tensor:
        return self.product(w)[..., self.rows.start : self.rows.stop]

    def transposed_times(self, v: Tensor) -> Tensor:
        margins = self.rows.start, self.shape[0] - self.rows.stop
        return self.transposed_product(functional.pad(v, margins) if any(margins) else v)

    def in_space(self, space: Structure) -> Design:
        return _OperatorInSpace(self, space, _OPERATOR_SECONDS * max(self.shape))


def _some_rows(design: OperatorDesign, index: Tensor, w: Tensor) -> Tensor:
    return design.times(w)[..., index]


def _some_rows_transposed(design: OperatorDesign, index: Tensor, v: Tensor) -> Tensor:
    return design.transposed_times(v.new_zeros(*v.shape[:-1], len(design)).index_add(-1, index, v))


class _OperatorInSpace(Composed[OperatorDesign]):
    """Where it has more rows than unknowns, its columns take fewer products than its rows."""

    def dense(self) -> Tensor:
        if len(self) <= self.unknowns:
            return super().dense()
        self._require_dense()
        unit = identity(self.unknowns, self.device)
        parts = chunks(self.unknowns, max(self.rows.shape))
        return torch.cat([self.forward(unit[part]) for part in parts]).mT

    def dense_runs(self, least: int = 1) -> Iterator[tuple[slice, Tensor]]:
        if self.unknowns < len(self) and fits(4 * len(self) * self.unknowns):
            return ReducedDesign(self.dense()).dense_runs(least)
        return super().dense_runs(least)

    def copy(self) -> Design:
        numbers = len(self) * self.unknowns
        small = fits(16 * numbers) and numbers <= _LARGEST_KEPT
        # A kernel matrix from rounded products is that of no design, and loses cond · eps.
        needed = self.eps > EPS and fits(3 * numbers)
        return ReducedDesign(self.dense()) if small or needed else self
