"""A covariance that is known by its regular sparse inverse."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._dense.conjugate_gradients import solve_symmetric
from .._dense.rounding import HOPELESS_CONDITION
from .._plumbing.lazy import lazy
from .._plumbing.limits import TooLargeError, fits
from .._plumbing.random import fixed_probes, standard_normal
from .._sparse.cholesky import Factor, factorise
from .._sparse.fill import READ_SECONDS, forecast
from .._sparse.matrix import SHORT_ROW, Sparse
from .base import Covariance, DataPrecision, Preconditioner, SparseForm
from .row_variances import FEW_ROWS, beside_full_columns, by_products, in_two_ways

# The seconds that a factorisation may take where conjugate gradients could do without it.
WORTH_FACTORISING = 30.0


@torch.no_grad()
def amplifications(inverse: Callable[[Tensor], Tensor], diagonal: Tensor) -> Tensor:
    """Each value's growth in one step of inverse iteration on a precision with a unit diagonal.

    The step starts from a constant, since it is smooth vectors that a stiff prior leaves free,
    and from random signs, since it is their differences that the parts of a sum leave free.
    """
    scale, signs = diagonal.sqrt(), fixed_probes(1, len(diagonal), diagonal.device).sign()
    starts = torch.cat([scale[None], scale * signs])
    return (scale * inverse(starts)).abs().amax(0)


class SparsePrecision(Covariance):
    """`Q⁻¹`, with `Q = F Fᵀ` factorised at first need. Its root is `Q⁻¹ F`."""

    def __init__(self, matrix: Sparse, always_factorise: bool = False) -> None:
        self.always_factorise = always_factorise
        self.matrix, self.size, self.device = matrix, matrix.shape[0], matrix.device
        self.grad_enabled = torch.is_grad_enabled()

    @lazy
    def worth_factorising(self) -> bool:
        if self.always_factorise:
            return True
        cost = forecast(self.matrix)
        return cost.seconds <= WORTH_FACTORISING and fits(cost.numbers)

    @lazy
    def factor(self) -> Factor:
        if not self.worth_factorising and not fits(forecast(self.matrix).numbers):
            raise TooLargeError(
                f"the sparse factor of a precision over {self.size} values is too large for the "
                "memory here; only means can be had without it, from solver='iterative'"
            )
        return factorise(self.matrix)

    def condition_number(self) -> float:
        """That of Q scaled to a unit diagonal."""
        diagonal = self.matrix.diagonal()
        return float(amplifications(self.multiply, diagonal).max()) if self.size else 1.0

    @torch.no_grad()
    def is_regular(self) -> bool:
        """Whether float64 can tell Q from a singular matrix, whatever the null vector."""
        scale = self.matrix.diagonal().sqrt()
        probes = fixed_probes(1, self.size, self.device)
        return bool(((scale * self.multiply(scale * probes)).abs() < HOPELESS_CONDITION).all())

    def multiply(self, x: Tensor) -> Tensor:
        if "factor" in vars(self) or self.worth_factorising:
            return self.factor.solve(x)
        return solve_symmetric(
            self.solve, Preconditioner.jacobi(self.matrix.diagonal()).multiply, x
        )

    def root_multiply(self, u: Tensor) -> Tensor:
        return self.factor.solve(self.factor.times(u))

    def root_transpose(self, x: Tensor) -> Tensor:
        return self.factor.transposed_times(self.factor.solve(x))

    def solve(self, x: Tensor) -> Tensor:
        return self.matrix.times(x)

    def whiten(self, x: Tensor) -> Tensor:
        return self.factor.transposed_times(x)

    def draw_precision(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.factor.times(standard_normal(count, self.size, self.device, generator))

    def logdet(self) -> Tensor:
        return -self.factor.logdet()

    def row_variances(self, rows: Sparse) -> Tensor:
        """Q⁻¹ is at hand for the pairs of values that Q has. Other rows take a solve each, unless
        a second factor that has their pairs is quicker."""
        if rows.shape[0] <= FEW_ROWS:
            return by_products(self.multiply, rows)
        return beside_full_columns(self.multiply, rows, self._of_short_rows)

    def _of_short_rows(self, rows: Sparse) -> Tensor:
        return in_two_ways(rows, rows.rows_within(self.matrix), self._at_hand, self._of_far_rows)

    def _at_hand(self, rows: Sparse) -> Tensor:
        found = rows.quadratic_diagonal(self.factor.inverse_at)
        assert found is not None
        return found

    def _of_far_rows(self, rows: Sparse) -> Tensor:
        solved = functools.partial(by_products, self.multiply)
        short = np.flatnonzero(np.diff(rows.starts) <= SHORT_ROW)
        if len(short) <= FEW_ROWS:
            return solved(rows)
        pairs = rows.take(short).abs()
        cost = forecast(self.matrix, [pairs])
        solves = READ_SECONDS * forecast(self.matrix).numbers * len(short)
        if cost.seconds > solves or not fits(cost.numbers):
            return solved(rows)
        pattern = pairs.T @ pairs
        wider = SparsePrecision(self.matrix + pattern.with_values(0 * pattern.values), True)
        return in_two_ways(rows, short, wider._at_hand, solved)

    def diagonal(self) -> Tensor:
        return self.factor.inverse_diagonal()

    def scales(self) -> Tensor:
        return self._scales

    @lazy
    @torch.no_grad()
    def _scales(self) -> Tensor:
        # The deviations given all other values, times one solve's estimate of what those add.
        scales = self.matrix.diagonal().rsqrt()
        if not self.worth_factorising:
            return scales
        probe = fixed_probes(1, self.size, self.device).sign() / scales
        return scales * (probe * self.multiply(probe)).mean().clamp_min(1).sqrt()

    def sparse_form(self) -> SparseForm:
        return SparseForm(self.matrix)

    def preconditioner(self, data: DataPrecision) -> Preconditioner:
        """The exact inverse of Q plus the data's diagonal, or else of the diagonal of both."""
        if not self.worth_factorising:
            return Preconditioner.jacobi(self.matrix.diagonal() + data.rough_diagonal())
        factor = factorise(self.matrix + Sparse.diagonal_matrix(data.rough_diagonal()))
        return Preconditioner(factor.solve, factor.inverse_diagonal())
