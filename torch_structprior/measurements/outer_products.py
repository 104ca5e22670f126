"""A design whose rows are rank-one tensors."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._checks.arrays import Array, as_tensor, device_of, float_dtype, require_finite
from .._checks.labels import ROWS, agreeing, labels_of
from .._dense.rounding import EPS, precision
from .._plumbing.limits import chunks, fits
from ..structures import Structure
from ..structures.labelled import LISTABLE
from ..structures.outer import Factors, mapped, outer_product
from .design import DENSE_SECONDS, Design
from .reduced import ReducedDesign
from .tensor_design import Composed, TensorDesign


class OuterProducts:
    """A design whose row i is `factors[0][i] ⊗ … ⊗ factors[D-1][i]`, never built whole.

    Args:
        factors: D arrays `(N, J_d)`. Pass one array D times for polynomial features.

    Hankel and symmetric structures reduce such rows in closed form, and the unstructured,
    skew-symmetric, cyclic, centrosymmetric and circulant ones have a closed-form kernel. Any other
    structure builds a few rows at a time.
    """

    def __init__(self, factors: Sequence[Array]) -> None:
        given = list(factors)
        self.factors = mapped(lambda factor: as_tensor(factor, "factors"), given)
        shapes = [tuple(factor.shape) for factor in self.factors]
        if not shapes or any(len(s) != 2 or s[0] != shapes[0][0] for s in shapes):
            raise ValueError(f"factors must be matrices (N, J_d) with one N, but are {shapes}")
        for mode, factor in enumerate(self.factors):
            require_finite(factor, f"factors[{mode}]")
        self.dtype, self.device = float_dtype(*given), device_of(*given)
        self.axis_labels = agreeing(
            *(labels_of(f, f"factors[{mode}]", ROWS, (mode,)) for mode, f in enumerate(given))
        )

    def __len__(self) -> int:
        return len(self.factors[0])

    def __repr__(self) -> str:
        return f"OuterProducts({len(self)} rows of shape {_sizes(self.factors)})"


def _sizes(factors: Factors) -> tuple[int, ...]:
    return tuple(factor.shape[1] for factor in factors)


class OuterProductDesign(TensorDesign):
    """`sp.OuterProducts` in float64."""

    def __init__(self, factors: Factors) -> None:
        self._factors, self.size, self.device = (
            factors,
            math.prod(_sizes(factors)),
            factors[0].device,
        )

    @classmethod
    def checked(
        cls, given: OuterProducts, structure: Structure, device: torch.device
    ) -> "OuterProductDesign":
        sizes = _sizes(given.factors)
        if sizes != structure.shape:
            raise ValueError(f"factors have sizes {sizes}, but the structure is {structure}")
        return cls(mapped(lambda u: u.to(device, torch.float64, copy=True), given.factors))

    def __len__(self) -> int:
        return len(self._factors[0])

    def select(self, part: slice) -> TensorDesign:
        return OuterProductDesign(mapped(lambda factor: factor[part], self._factors))

    def take(self, index: Tensor) -> TensorDesign:
        return OuterProductDesign(mapped(lambda factor: factor[index], self._factors))

    def dense(self) -> Tensor:
        return outer_product(self._factors)

    def times(self, w: Tensor) -> Tensor:
        """One mode after the other, so that the rows are never formed."""
        *leading, last = self._factors
        tensors, pieces = w.reshape(-1, last.shape[1]), []
        for part in chunks(len(self), len(tensors)):
            left = tensors @ last[part].mT
            for factor in reversed(leading):
                left = (left.unflatten(0, (-1, factor.shape[1])) * factor[part].mT).sum(1)
            pieces.append(left)
        return torch.cat(pieces, 1).reshape(*w.shape[:-1], len(self))

    def precision(self, dtype: torch.dtype | None, space: Structure) -> float:
        # At a high order the space keeps little of such a row, and as little of its rounding error.
        share = (space.rank / space.size) ** 0.5 if space.size <= LISTABLE else 0.0
        return max(EPS, share * precision(dtype))

    def row_norms(self, weights: Tensor | None = None) -> Tensor:
        if weights is not None:
            return super().row_norms(weights)
        return torch.stack([factor.detach().norm(dim=1) for factor in self._factors]).prod(0)

    def factors(self) -> Factors:
        return self._factors

    def in_space(self, space: Structure) -> Design:
        return _OuterProductsInSpace(self, space, DENSE_SECONDS * len(self) * space.rank)


class _OuterProductsInSpace(Composed[OuterProductDesign]):
    """The structure reduces rank-one rows itself, often without building them."""

    prefers_factors = True

    def factors(self) -> Factors:
        return self.rows.factors()

    def dense(self) -> Tensor:
        self._require_dense()
        return self.space.reduce_outer(self.factors())

    def forward(self, z: Tensor) -> Tensor:
        return torch.cat([z @ rows.mT for _, rows in self.dense_runs()], -1)

    def adjoint(self, v: Tensor) -> Tensor:
        return sum((v[..., part] @ rows for part, rows in self.dense_runs()), v.new_zeros(()))

    def copy(self) -> Design:
        return ReducedDesign(self.dense()) if fits(4 * len(self) * self.unknowns) else self
