"""A regular covariance conditioned on equations, from the equations' side."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._support.compat import is_transformed
from .._support.lazy import lazy
from .._support.limits import chunks
from .._support.linalg import identity
from .._support.sparse.cholesky import Factor, FullFactor
from .._support.sparse.equations import SparseEquations
from .._support.sparse.fill import forecast
from .._support.sparse.saddle_point import SaddlePoint
from .._support.sparse.schur import factorise_gram
from .base import Covariance, DataPrecision, Preconditioner, SparseForm

# Equations up to which a covariance that is not diagonal is conditioned from their side. Each
# costs a product with it, and their Gram matrix is dense.
FEW_EQUATIONS = 2048
# A saddle point's factor fills in more than a Cholesky factor, so it serves only within these.
_MANY, _SHORT_ROW, _QUICK_FACTOR = 64, 32, 1.0


class Conditioned(Covariance):
    """`x ~ N(0, C)` given `B x = 0`, by kriging. With `G = B C Bᵀ`, which is sparse if C is
    diagonal:

        K = C - C Bᵀ G⁻¹ B C = Π C        Π = I - C Bᵀ G⁻¹ B

    On the null space of B, C⁻¹ inverts K, whose determinant is `det C · det(B Bᵀ) / det G`.
    """

    def __init__(self, base: Covariance, equations: SparseEquations) -> None:
        self.base, self.equations, self.rows = base, equations, equations.rows
        self.size, self.device = base.size, base.device
        self.grad_enabled = torch.is_grad_enabled()

    @lazy
    def _gram(self) -> Factor:
        variances = self.base.as_diagonal()
        if variances is not None and not is_transformed():
            return factorise_gram(self.rows @ self.rows.T.scaled(variances))
        parts = chunks(self.equations.count, self.size)
        spread = (self.base.multiply(self.rows.select(part).dense()) for part in parts)
        gram = torch.cat([self.rows.times(piece) for piece in spread])
        return FullFactor.of((gram + gram.mT) / 2)

    @lazy
    def _saddle_point(self) -> SaddlePoint | None:
        """For many short equations, one factor with the precision is quicker than forming G."""
        short = np.diff(self.rows.starts).max(initial=0) <= _SHORT_ROW
        if not short or self.equations.count < _MANY or self.base.as_diagonal() is not None:
            return None
        form = None if is_transformed() else self.base.sparse_form()
        if form is None or forecast(form.precision, [self.rows]).seconds > _QUICK_FACTOR:
            return None
        return SaddlePoint(form.precision, self.rows)

    def conditional(self, x: Tensor) -> Tensor:
        """`Π x`."""
        return self.equations.corrected(x, self._least_change)

    def _least_change(self, gaps: Tensor) -> Tensor:
        """`C Bᵀ G⁻¹ gaps`."""
        if self._saddle_point is not None:
            return self._saddle_point.least_change(gaps)
        return self.base.multiply(self.rows.T.times(self._gram.solve(gaps)))

    def multiply(self, x: Tensor) -> Tensor:
        return self.conditional(self.base.multiply(x))

    def root_multiply(self, u: Tensor) -> Tensor:
        return self.conditional(self.base.root_multiply(u))

    def root_transpose(self, x: Tensor) -> Tensor:
        multipliers = self._gram.solve(self.rows.times(self.base.multiply(x)))
        return self.base.root_transpose(x - self.rows.T.times(multipliers))

    @property
    def root_size(self) -> int:
        return self.base.root_size

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.conditional(self.base.draw(count, generator))

    def solve(self, x: Tensor) -> Tensor:
        return self.base.solve(x)

    def whiten(self, x: Tensor) -> Tensor:
        return self.base.whiten(x)

    def draw_precision(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.base.draw_precision(count, generator)

    def logdet(self) -> Tensor:
        return self.base.logdet() + self.equations.gram.logdet() - self._gram.logdet()

    def diagonal(self) -> Tensor:
        variances = self.base.diagonal()
        if self.base.as_diagonal() is not None:
            explained = variances.square() * self.equations.explained(self._gram)
            return (variances - explained).clamp_min(0)
        # `F⁻¹ = Fᵀ G⁻¹` for the factor F of G, so these are the rows of `F⁻¹ B C`.
        unit = identity(self.equations.count, self.device)
        for part in chunks(len(unit), self.size):
            weights = self._gram.solve(self._gram.times(unit[part]))
            variances = variances - self.base.multiply(self.rows.T.times(weights)).square().sum(0)
        return variances.clamp_min(0)

    @property
    def rank(self) -> int:
        return self.size - self.equations.count

    def project(self, x: Tensor) -> Tensor:
        return self.equations.project(x)

    def sparse_form(self) -> SparseForm | None:
        form = self.base.sparse_form()
        return None if form is None else SparseForm(form.precision, self.equations)

    def preconditioner(self, data: DataPrecision) -> Preconditioner | None:
        whole = None if self.base.as_diagonal() is not None else self.base.preconditioner(data)
        if whole is None:
            return None
        # The solver projects what it passes, so one more projection makes this symmetric.
        return Preconditioner(functools.partial(_projected, self.equations, whole.multiply))


def _projected(
    equations: SparseEquations, multiply: Callable[[Tensor], Tensor], x: Tensor
) -> Tensor:
    return equations.project(multiply(x))
