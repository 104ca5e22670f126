"""A design that can only be multiplied by."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from .._support.linalg import identity
from .design import TensorDesign

Product = Callable[[Tensor], Tensor]  # of a matrix with float64 vectors along the last dimension


class OperatorDesign(TensorDesign):
    """Some rows of a matrix of this `shape`, which is known by its two products."""

    def __init__(
        self,
        product: Product,
        transposed_product: Product,
        shape: tuple[int, int],
        device: torch.device,
        rows: range | None = None,
    ) -> None:
        self.product, self.transposed_product = product, transposed_product
        self.shape, self.size, self.device = shape, shape[1], device
        self.rows = range(shape[0]) if rows is None else rows

    def __len__(self) -> int:
        return len(self.rows)

    def select(self, part: slice) -> TensorDesign:
        products = self.product, self.transposed_product
        return OperatorDesign(*products, self.shape, self.device, self.rows[part])

    def dense(self) -> Tensor:
        return self.transposed_times(identity(len(self), self.device))

    def times(self, w: Tensor) -> Tensor:
        return self.product(w)[..., self.rows.start : self.rows.stop]

    def transposed_times(self, v: Tensor) -> Tensor:
        margins = self.rows.start, self.shape[0] - self.rows.stop
        return self.transposed_product(functional.pad(v, margins) if any(margins) else v)
