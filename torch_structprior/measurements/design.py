"""The interface of a design as a solver sees it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._dense.rounding import EPS
from .._plumbing.limits import chunks, require_memory
from .._sparse.matrix import Sparse
from ..structures.outer import Factors

# Seconds for each stored number in a product with one vector.
DENSE_SECONDS, SPARSE_SECONDS = 1e-9, 2e-9


class Reads(NamedTuple):
    """Row i reads the coordinate `index[i]`, times `weight[i]`."""

    index: Tensor  # type: ignore[assignment]  # it hides the tuple's method
    weight: Tensor


class Design(ABC):
    """N linear measurements of a solver's m coordinates: the matrix `Φ V`.

    `TensorDesign.in_space` makes one. Vectors are float64, and lie along the last dimension.
    """

    device: torch.device
    unknowns: int  # m
    eps: float = EPS  # the relative error of a product, which is larger for code in float32
    reads_coordinates = False  # whether each row reads one coordinate, so that it has `reads`
    reads_each_once = False  # and no two rows read the same one
    prefers_factors = False  # whether `factors` are far smaller than the rows

    @abstractmethod
    def __len__(self) -> int:
        """N."""

    @abstractmethod
    def select(self, part: slice) -> "Design":
        """A run of the rows."""

    @abstractmethod
    def dense(self) -> Tensor:
        """`Φ V` as an `(N, m)` matrix."""

    @abstractmethod
    def forward(self, z: Tensor) -> Tensor:
        """`Φ V z`."""

    @abstractmethod
    def adjoint(self, v: Tensor) -> Tensor:
        """`(Φ V)ᵀ v`."""

    def dense_runs(self, least: int = 1) -> Iterator[tuple[slice, Tensor]]:
        """`Φ V` a few rows at a time, but `least` or more."""
        parts = chunks(len(self), self.unknowns, least)
        return ((part, self.select(part).dense()) for part in parts)

    def sparse(self) -> Sparse | None:
        """`Φ V`, if it is sparse."""
        return None

    def factors(self) -> Factors | None:
        """The rows of Φ as rank-one tensors, if they are."""
        return None

    def reads(self) -> Reads:
        """Which coordinate each row reads, if it `reads_coordinates`."""
        raise NotImplementedError

    def product_seconds(self) -> float:
        """About how long `forward` takes for one vector."""
        return DENSE_SECONDS * len(self) * self.unknowns

    def copy(self) -> "Design":
        """These rows, to use many times and unaffected by later changes to the user's arrays."""
        return self

    def _require_dense(self) -> None:
        require_memory(
            2 * len(self) * self.unknowns,
            f"a dense design of {len(self)} rows on {self.unknowns:.3g} unknowns",
            "pass fewer rows at a time",
        )
