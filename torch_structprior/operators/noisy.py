"""Covariances whose samples stay exact at any size, with diagonal noise or without."""

import torch
from linear_operator import LinearOperator
from linear_operator.operators import (
    AddedDiagLinearOperator,
    CholLinearOperator,
    DiagLinearOperator,
    RootLinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor

from .._dense.linalg import try_cholesky
from .base import MatrixFreeOperator
from .density import as_columns
from .roots import factor


class SampledCovariance(MatrixFreeOperator):
    """An operator with an exact `root_decomposition`, which stays exact when noise is added."""

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _root_decomposition(self) -> LinearOperator:  # what block operators call
        return self.root_decomposition().root

    def __add__(self, other: LinearOperator | Tensor | float) -> LinearOperator:
        if isinstance(other, DiagLinearOperator):
            return PlusNoise(self, other)
        return super().__add__(other)


class SolvedCovariance(SampledCovariance):
    """One with exact solves too. A subclass gives `_solve_columns` and `logdet`."""

    def _solve_columns(self, rhs: Tensor) -> Tensor:
        raise NotImplementedError

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        result = self._solve_columns(as_columns(right_tensor, self))
        result = result[..., 0] if right_tensor.ndim == 1 else result
        return result if left_tensor is None else left_tensor @ result

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        columns = as_columns(inv_quad_rhs, self)
        result = (columns * self._solve_columns(columns)).sum(-2)
        return result.sum(-1) if reduce_inv_quad else result

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        quadratic = None if inv_quad_rhs is None else self.inv_quad(inv_quad_rhs, reduce_inv_quad)
        return quadratic, self.logdet() if logdet else None


class ExactlySampled(SampledCovariance):
    """Any covariance, with a dense exact root in place of one from Lanczos iteration."""

    _batched = {"base": 2}

    def __init__(self, base: LinearOperator) -> None:
        super().__init__(base=base)
        self.base = base

    def _matrix_shape(self) -> tuple[int, int]:
        return self.base.size(-2), self.base.size(-1)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.base.matmul(rhs)

    def _diagonal(self) -> Tensor:
        return self.base.diagonal()

    def to_dense(self) -> Tensor:
        self._require_dense()
        return self.base.to_dense()

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        lower = try_cholesky(self.to_dense().double())
        if lower is None:
            return super().root_decomposition("symeig")
        return RootLinearOperator(lower.to(self.dtype))


class PlusNoise(AddedDiagLinearOperator):
    """Samples, roots and densities are exact; the inherited ones use Lanczos above 800 rows."""

    def _factor(self) -> Tensor:
        # A float32 matrix-free product would round away a small noise.
        signal, noise = self._linear_op.to(torch.float64), self._diag_tensor.diagonal()
        return factor(signal.to_dense() + noise.double().diag_embed())

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        signal, noise = (term.zero_mean_mvn_samples(num_samples) for term in self.linear_ops)
        return signal + noise

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        return RootLinearOperator(TriangularLinearOperator(self._factor().to(self.dtype)))

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        factored = CholLinearOperator(TriangularLinearOperator(self._factor().to(self.dtype)))
        return factored.inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
