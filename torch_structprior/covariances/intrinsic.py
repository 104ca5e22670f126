"""A belief that is held by a singular sparse precision."""

import math

import numpy as np
import torch
from torch import Tensor

from .._dense.linalg import complement
from .._dense.rounding import HOPELESS_CONDITION, rank_bound
from .._plumbing.compat import as_constants, unwrapped
from .._plumbing.lazy import lazy
from .._plumbing.limits import require_memory
from .._sparse.matrix import Sparse
from .base import Covariance, DataPrecision, Preconditioner, SparseForm
from .flat import SparseFlat
from .sparse_precision import SparsePrecision


def with_precision(
    matrix: Sparse, flat: SparseFlat | None, always_factorise: bool = False
) -> "SparsePrecision | Intrinsic":
    """The belief with this precision, whose null space is `flat`."""
    return SparsePrecision(matrix, always_factorise) if flat is None else Intrinsic(matrix, flat)


class Intrinsic(Covariance):
    """The density `(2π)^(-r/2) pdet(Q)^(1/2) exp(-xᵀ Q x / 2)`, for Q of rank r with null space N.

    Pinning one value for each flat direction, `Q̃ = Q + E c Eᵀ`, is no jitter: Q̃⁻¹ is an exact
    generalised inverse of Q for any positive weights c, and

        pdet Q = det Q̃ / (det c · det(N E)²)
    """

    flat: SparseFlat

    def __init__(self, matrix: Sparse, flat: SparseFlat) -> None:
        self.matrix, self.flat = matrix, flat
        self.size, self.device = matrix.shape[0], matrix.device
        self.grad_enabled = torch.is_grad_enabled()

    @lazy
    def _pinned(self) -> tuple[SparsePrecision, Tensor]:
        """Q̃⁻¹, and `log det Q̃ - log pdet Q`."""
        diagonal = self.matrix.diagonal().detach()
        diagonal = diagonal.where(diagonal > 0, _typical(diagonal))
        with as_constants():
            pins, log_volume = self.flat.fewest_pins(unwrapped(diagonal).rsqrt().cpu().numpy())
        pins = np.sort(pins)
        weights = diagonal[self.matrix.index(pins)]
        starts = np.searchsorted(pins, np.arange(self.size + 1))
        pinned = self.matrix + Sparse(starts, pins, weights, self.matrix.shape)
        return SparsePrecision(pinned, always_factorise=True), weights.log().sum() + log_volume

    @property
    def regular(self) -> Covariance:
        """A regular covariance with a square root that differs from this one only where flat."""
        return self._pinned[0]

    def logdet(self) -> Tensor:
        regular, difference = self._pinned
        return regular.logdet() + difference

    def condition_number(self) -> float:
        """That of the factorised matrix, scaled to a unit diagonal."""
        return self._pinned[0].condition_number()

    def row_variances(self, rows: Sparse) -> Tensor:
        return self.regular.row_variances(rows)

    def multiply(self, x: Tensor) -> Tensor:
        return self.regular.multiply(x)

    def root_multiply(self, u: Tensor) -> Tensor:
        return self.regular.root_multiply(u)

    def root_transpose(self, x: Tensor) -> Tensor:
        return self.regular.root_transpose(x)

    def solve(self, x: Tensor) -> Tensor:
        return self.matrix.times(x)

    def diagonal(self) -> Tensor:
        return self.regular.diagonal()

    def scales(self) -> Tensor:
        return self.regular.scales()

    @property
    def rank(self) -> int:
        return self.size - self.flat.count

    def dense_root(self) -> Tensor:
        """The regular root, without the white directions that it maps to flat ones."""
        require_memory(6 * self.size**2, f"a dense root of order {self.size}", "draw samples")
        return self.regular.dense_root() @ complement(self.regular.whiten(self.flat.basis()).mT)

    def sparse_form(self) -> SparseForm:
        return SparseForm(self.matrix, flat=self.flat)

    def preconditioner(self, data: DataPrecision) -> Preconditioner | None:
        # Each flat direction needs some weight, though equations and not data may determine it.
        weights, diagonal = data.rough_diagonal(), self.matrix.diagonal()
        shares = (weights / diagonal.where(diagonal > 0, math.inf)).mean() / math.sqrt(self.size)
        weights = weights.maximum(diagonal * shares.clamp_min(1 / HOPELESS_CONDITION))
        weights = weights.where(weights > 0, _typical(diagonal + weights))
        typical = DataPrecision(data.probes, weights)
        return SparsePrecision(self.matrix).preconditioner(typical)


def _typical(precisions: Tensor) -> Tensor:
    """The median of the positive ones, which lends a unit to a value that has none."""
    return precisions.detach().where(precisions > 0, math.nan).nanmedian().nan_to_num(1.0)


def precision_along(rows: Sparse, precision: Sparse, flat: SparseFlat | None) -> Sparse:
    """`R Q Rᵀ`, with the null space `flat`. A coordinate that is flat by itself gets zeros."""
    matrix = rows @ (precision @ rows.T)
    if flat is None:
        return matrix
    terms = (rows.abs() @ (precision.abs() @ rows.abs().T)).diagonal()
    real = (matrix.diagonal() > rank_bound(0, flat.eps) * terms).double()
    return matrix.scaled(real).T.scaled(real)
