"""The interface of every design Φ."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from .._dense.rounding import EPS, precision
from .._plumbing.limits import chunks, joined, require_memory
from .._sparse.matrix import Sparse
from ..structures import Structure
from ..structures.outer import Factors

# Seconds for each stored number in a product with one vector, for `solvers.costs`.
DENSE_SECONDS, SPARSE_SECONDS = 1e-9, 2e-9


class Design(ABC):
    """N linear measurements, as a solver sees them: the matrix `Φ V`.

    V is the basis of `space`, the structure in whose m coordinates the solver works. Vectors are
    float64, and lie along the last dimension.
    """

    device: torch.device
    eps: float = EPS  # the relative error of a product, which is larger for code in float32

    @abstractmethod
    def __len__(self) -> int:
        """N."""

    @abstractmethod
    def select(self, part: slice) -> "Design":
        """A run of the rows."""

    @abstractmethod
    def dense_in(self, space: Structure) -> Tensor:
        """`Φ V` as an `(N, m)` matrix."""

    @abstractmethod
    def forward(self, space: Structure, z: Tensor) -> Tensor:
        """`Φ V z`."""

    @abstractmethod
    def adjoint(self, space: Structure, v: Tensor) -> Tensor:
        """`(Φ V)ᵀ v`."""

    def factors(self) -> Factors | None:
        """The rows as rank-one tensors, if they are."""
        return None

    def sparse_in(self, space: Structure) -> Sparse | None:
        """`Φ V`, if it is sparse."""
        return None

    def product_seconds(self, space: Structure) -> float:
        """About how long `forward` takes for one vector."""
        return DENSE_SECONDS * len(self) * space.rank

    def reduced(self, space: Structure) -> "Design":
        """The same rows in the solver's coordinates, where that costs no memory to speak of."""
        return self

    def sliceable(self, space: Structure) -> "Design":
        """The same rows in a form whose runs are quick to make dense."""
        return self.reduced(space)

    def kept(self, space: Structure) -> "Design":
        """These rows for a posterior to keep: unaffected by later changes to the user's arrays."""
        return self

    def dense_chunks(self, space: Structure, least: int = 1) -> Iterator[Tensor]:
        """`Φ V` a few rows at a time, but `least` or more."""
        design = self.sliceable(space)
        return (
            design.select(part).dense_in(space) for part in chunks(len(self), space.rank, least)
        )

    def _require_dense(self, space: Structure) -> None:
        require_memory(
            2 * len(self) * space.rank,
            f"a dense design of {len(self)} rows on {space.rank:.3g} unknowns",
            "pass fewer rows at a time",
        )


class TensorDesign(Design):
    """A design as users give it, whose rows act on all `size` entries of a tensor.

    A subclass gives `__len__`, `select` and `dense`, and replaces what it can do faster.
    """

    size: int

    @abstractmethod
    def select(self, part: slice) -> "TensorDesign":
        """A run of the rows."""

    @abstractmethod
    def dense(self) -> Tensor:
        """Φ as an `(N, n)` matrix."""

    def _chunks(self) -> Iterator[tuple[slice, Tensor]]:
        return ((part, self.select(part).dense()) for part in chunks(len(self), self.size))

    def times(self, w: Tensor) -> Tensor:
        """`Φ w`."""
        return torch.cat([w @ rows.mT for _, rows in self._chunks()], -1)

    def transposed_times(self, v: Tensor) -> Tensor:
        """`Φᵀ v`."""
        return sum((v[..., part] @ rows for part, rows in self._chunks()), v.new_zeros(()))

    def precision(self, dtype: torch.dtype | None) -> float:
        """The relative error of the rows, which were given in this dtype."""
        return max(precision(dtype), self.eps)

    def row_norms(self, weights: Tensor | None = None) -> Tensor:
        """Each row's length `(N,)`, with each entry times its weight. No gradient."""
        factors = 1.0 if weights is None else weights
        return torch.cat([(rows.detach() * factors).norm(dim=1) for _, rows in self._chunks()])

    def dense_in(self, space: Structure) -> Tensor:
        self._require_dense(space)
        return joined((space.reduce_flat(rows) for _, rows in self._chunks()), len(self))

    def forward(self, space: Structure, z: Tensor) -> Tensor:
        return self.times(space.expand_flat(z))

    def adjoint(self, space: Structure, v: Tensor) -> Tensor:
        return space.reduce_flat(self.transposed_times(v))
