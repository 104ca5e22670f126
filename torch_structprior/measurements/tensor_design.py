"""The interface of a design as users give it, and its general form in a solver's coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, TypeVar

import torch
from torch import Tensor

from .._checks.arrays import Shape
from .._dense.rounding import EPS, precision
from .._plumbing.limits import chunks, joined
from ..structures import Structure
from .design import Design


class TensorDesign(ABC):
    """N rows Φ that act on all `size` entries of a tensor.

    A subclass gives the abstract methods, and replaces what it can do faster.
    """

    size: int
    device: torch.device
    eps: float = EPS  # the relative error of a product, which is larger for code in float32
    output_shape: Shape | None = None  # if y may be shaped like it
    reads_entries = False  # whether each row is a row of the identity

    @abstractmethod
    def __len__(self) -> int:
        """N."""

    @abstractmethod
    def select(self, part: slice) -> "TensorDesign":
        """A run of the rows."""

    @abstractmethod
    def take(self, index: Tensor) -> "TensorDesign":
        """The rows at these distinct indices."""

    @abstractmethod
    def dense(self) -> Tensor:
        """Φ as an `(N, n)` matrix."""

    @abstractmethod
    def in_space(self, space: Structure) -> Design:
        """`Φ V` in its quickest form, for the basis V of the structure that a solver works in."""

    def dense_runs(self) -> Iterator[tuple[slice, Tensor]]:
        """Φ a few rows at a time."""
        return ((part, self.select(part).dense()) for part in chunks(len(self), self.size))

    def times(self, w: Tensor) -> Tensor:
        """`Φ w`."""
        return torch.cat([w @ rows.mT for _, rows in self.dense_runs()], -1)

    def transposed_times(self, v: Tensor) -> Tensor:
        """`Φᵀ v`."""
        return sum((v[..., part] @ rows for part, rows in self.dense_runs()), v.new_zeros(()))

    def precision(self, dtype: torch.dtype | None, space: Structure) -> float:
        """The error in this space of rows that were given in this dtype, over their length."""
        return max(precision(dtype), self.eps)

    def row_norms(self, weights: Tensor | None = None) -> Tensor:
        """Each row's length `(N,)`, with each entry times its weight. No gradient."""
        factors = 1.0 if weights is None else weights
        return torch.cat([(rows.detach() * factors).norm(dim=1) for _, rows in self.dense_runs()])


Rows = TypeVar("Rows", bound=TensorDesign)


class Composed(Design, Generic[Rows]):
    """`Φ V` as one product after the other. `seconds` is the time that Φ takes."""

    def __init__(self, rows: Rows, space: Structure, seconds: float) -> None:
        self.rows, self.space, self.seconds = rows, space, seconds
        self.device, self.unknowns, self.eps = rows.device, space.rank, rows.eps

    def __len__(self) -> int:
        return len(self.rows)

    def select(self, part: slice) -> Design:
        return self.rows.select(part).in_space(self.space)

    def dense(self) -> Tensor:
        self._require_dense()
        pieces = (self.space.reduce_flat(rows) for _, rows in self.rows.dense_runs())
        return joined(pieces, len(self))

    def forward(self, z: Tensor) -> Tensor:
        return self.rows.times(self.space.expand_flat(z))

    def adjoint(self, v: Tensor) -> Tensor:
        return self.space.reduce_flat(self.rows.transposed_times(v))

    def product_seconds(self) -> float:
        return self.seconds
