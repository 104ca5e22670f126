"""A covariance that is known by its regular sparse inverse."""

import numpy as np
import torch
from torch import Tensor

from .._dense.conjugate_gradients import solve_symmetric
from .._plumbing.lazy import lazy
from .._plumbing.limits import TooLargeError, fits
from .._plumbing.random import fixed_probes, standard_normal
from .._sparse.cholesky import Factor, factorise
from .._sparse.fill import forecast
from .._sparse.matrix import Sparse
from .base import Covariance, DataPrecision, Preconditioner, SparseForm

# The seconds that a factorisation may take where conjugate gradients could do without it.
WORTH_FACTORISING = 30.0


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

    @torch.no_grad()
    def condition_number(self) -> float:
        """That of Q scaled to a unit diagonal, from one step of inverse iteration.

        The step starts from a constant, since it is smooth vectors that a stiff prior leaves free.
        """
        scale = self.matrix.diagonal().sqrt()
        return float((scale * self.multiply(scale)).abs().max()) if self.size else 1.0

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

    def inverse_at(self, rows: np.ndarray, columns: np.ndarray) -> Tensor | None:
        """These entries of Q⁻¹, if the factor has them at hand."""
        return self.factor.inverse_at(rows, columns)

    def diagonal(self) -> Tensor:
        return self.factor.inverse_diagonal()

    @torch.no_grad()
    def scales(self) -> Tensor:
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
