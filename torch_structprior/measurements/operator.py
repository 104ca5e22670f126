"""A design that can only be multiplied by."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from .._checks.arrays import Shape
from .._dense.linalg import identity
from .._dense.rounding import EPS
from .._plumbing.limits import chunks, fits
from ..structures.base import Structure
from .design import Design, TensorDesign
from .reduced import ReducedDesign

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

    def dense(self) -> Tensor:
        return self.transposed_times(identity(len(self), self.device))

    def times(self, w: Tensor) -> Tensor:
        return self.product(w)[..., self.rows.start : self.rows.stop]

    def transposed_times(self, v: Tensor) -> Tensor:
        margins = self.rows.start, self.shape[0] - self.rows.stop
        return self.transposed_product(functional.pad(v, margins) if any(margins) else v)

    def product_seconds(self, space: Structure) -> float:
        return _OPERATOR_SECONDS * max(self.shape)

    def dense_in(self, space: Structure) -> Tensor:
        if len(self) <= space.rank:
            return super().dense_in(space)
        self._require_dense(space)  # by columns, which take fewer products
        unit, parts = identity(space.rank, self.device), chunks(space.rank, max(self.shape))
        return torch.cat([self.forward(space, unit[part]) for part in parts]).mT

    def sliceable(self, space: Structure) -> Design:
        small = space.rank < len(self) and fits(4 * len(self) * space.rank)
        return ReducedDesign(self.dense_in(space)) if small else self

    def kept(self, space: Structure) -> Design:
        numbers = len(self) * space.rank
        small = fits(16 * numbers) and numbers <= _LARGEST_KEPT
        # A kernel matrix from rounded products is that of no design, and loses cond · eps.
        needed = self.eps > EPS and fits(3 * numbers)
        return ReducedDesign(self.dense_in(space)) if small or needed else self
