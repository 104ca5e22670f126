"""A kernel matrix held as its features."""

from typing import TypeGuard

import torch
from linear_operator import LinearOperator
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    MulLinearOperator,
    RootLinearOperator,
)
from torch import Tensor

from .._dense.linalg import try_cholesky
from .._plumbing.compat import anywhere, is_differentiated
from .base import Index, MatrixFreeOperator, Operand
from .density import as_columns, dense_terms, no_density, unpack_terms
from .low_rank_noise import LowRankPlusNoise, noise_of
from .roots import triangular_root


class LowRank(MatrixFreeOperator):
    """`scale · F Gᵀ` for features F `(..., N, m)` and G (F itself if None).

    Batches that differ only in `scale` share the features. This is no `RootLinearOperator`,
    because adding one of those to another kernel starts a jittered Cholesky factorisation.
    """

    _batched = {"scale": 0, "features": 2, "others": 2}

    def __init__(self, features: Tensor, scale: Tensor, others: Tensor | None = None) -> None:
        super().__init__(features=features, scale=scale, others=others)
        self.features, self.scale, self.others = features, scale, others

    @property
    def _right(self) -> Tensor:
        return self.features if self.others is None else self.others

    def _matrix_shape(self) -> tuple[int, int]:
        return self.features.shape[-2], self._right.shape[-2]

    def _transpose_nonbatch(self) -> LinearOperator:
        return self if self.others is None else LowRank(self.others, self.scale, self.features)

    def _matmul(self, rhs: Tensor) -> Tensor:
        # Transposed, so that a batch of right sides folds into one product with shared features.
        return (rhs.mT @ self._right @ self.features.mT).mT * self.scale[..., None, None]

    def _entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        pairs = self.features[..., rows, :] * self._right[..., columns, :]
        return pairs.sum(-1) * self.scale[..., None]

    def _diagonal(self) -> Tensor:
        if self.others is None and not is_differentiated(self.features):
            products = torch.linalg.vector_norm(self.features, dim=-1).square()  # with no copy
        else:
            products = (self.features * self._right).sum(-1)
        return products * self.scale[..., None]

    def _submatrix(self, row_index: Index, col_index: Index) -> LinearOperator:
        same = self.others is None and isinstance(row_index, slice) and row_index == col_index
        others = None if same else self._right[..., col_index, :]
        return LowRank(self.features[..., row_index, :], self.scale, others)

    def to_dense(self) -> Tensor:
        self._require_dense()
        return self.features @ self._right.mT * self.scale[..., None, None]

    def mul(self, other: Operand) -> LinearOperator:
        if isinstance(other, Tensor) and other.shape[-2:] == (1, 1):  # a batch of scales
            return self._mul_constant(other[..., 0, 0])
        return super().mul(other)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return self._replace(scale=self.scale * other.to(self.dtype))

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        other = other.evaluate_kernel()
        if not (_has_root(self) and _has_root(other)):
            return super()._mul_matrix(other)
        # The product's cost grows with the width of the roots, so they are not made square.
        roots = (_narrow_root(side).expand(*side.shape[:-1], -1) for side in (self, other))
        return MulLinearOperator(*map(RootLinearOperator, roots))

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """An N×N root: the Cholesky factor, which BoTorch expects, or `[F 0]` if N > m."""
        rows, width = self.features.shape[-2:]
        if rows > width:
            padding = torch.eye(rows, width, dtype=self.dtype, device=self.device)
            return RootLinearOperator(LowRank(self.features, self.scale.sqrt(), padding))
        lower = triangular_root(self.features.double()).to(self.dtype)
        return RootLinearOperator(lower * self.scale.sqrt()[..., None, None])

    def _root_decomposition(self) -> LinearOperator:  # what block operators call
        return self.root_decomposition().root

    def root_inv_decomposition(self, *args: object, **kwargs: object) -> LinearOperator:
        """The transposed pseudo-inverse of that root: `cat_rows` needs the two to match."""
        root = self.root_decomposition().root.to_dense()
        # The root's singular values are the square roots of the matrix's.
        return RootLinearOperator(
            torch.linalg.pinv(root, rtol=torch.finfo(self.dtype).eps ** 0.5).mT
        )

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        size = (num_samples, *self.batch_shape, 1, self.features.shape[-1])
        weights = torch.randn(size, dtype=self.dtype, device=self.device)
        products = weights.movedim(0, -2).squeeze(-3) @ self.features.mT
        return (products * self.scale.sqrt()[..., None, None]).movedim(-2, 0).contiguous()

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        narrow = self.features.shape[-1] < self.features.shape[-2]
        lower = None if narrow else try_cholesky(self.to(torch.float64).to_dense())
        if lower is None:
            raise no_density()
        rhs = as_columns(inv_quad_rhs, self)
        return unpack_terms(dense_terms(lower, rhs), self, inv_quad_rhs, logdet, reduce_inv_quad)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return super().add_diagonal(diag).evaluate_kernel()

    def __add__(self, other: Operand) -> LinearOperator:
        if self.others is None and isinstance(other, DiagLinearOperator):
            return LowRankPlusNoise(self.features, self.scale, noise_of(other).to(self.dtype))
        if _has_root(self) and _has_root(other):
            roots = _narrow_root(self), _narrow_root(other)
            batch = torch.broadcast_shapes(*(root.shape[:-2] for root in roots))
            joined = torch.cat([root.expand(*batch, -1, -1) for root in roots], -1)
            full_batch = torch.broadcast_shapes(self.batch_shape, other.batch_shape)
            return LowRank(joined, joined.new_ones(()).expand(full_batch))
        return super().__add__(other)


class DenseLowRank(DenseLinearOperator):
    """A small `LowRank` written out, which BoTorch rescales and slices fastest.

    Roots come from `factored`, which linear_operator drops when it rebuilds an operator.
    """

    def __init__(self, matrix: Tensor, factored: LowRank | None = None) -> None:
        super().__init__(matrix)
        self.factored = factored

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        if self.factored is None:
            return super().root_decomposition(method)
        return self.factored.root_decomposition(method)


def _has_root(operator: Operand) -> TypeGuard[LowRank]:
    if not isinstance(operator, LowRank) or operator.others is not None:
        return False
    return not anywhere(operator.scale < 0)


def _narrow_root(matrix: LowRank) -> Tensor:
    """`√scale · F`, without the batch dimensions that only repeat the scale."""
    scale = matrix.scale
    if not any(scale.stride()):
        scale = scale[(0,) * scale.ndim]
    return matrix.features * scale.sqrt()[..., None, None]
