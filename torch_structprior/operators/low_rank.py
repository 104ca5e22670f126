"""A kernel matrix held as its features, and its exact sum with diagonal noise."""

from typing import Any

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from .._arrays import anywhere
from .._compat import readable
from .._linalg import identity, log_diagonal, solve_factored, try_cholesky
from .._products import cross_products
from .base import MatrixFreeOperator
from .functional import SharedRoot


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

    def _submatrix(self, row_index: Any, col_index: Any) -> LinearOperator:
        same = self.others is None and isinstance(row_index, slice) and row_index == col_index
        others = None if same else self._right[..., col_index, :]
        return LowRank(self.features[..., row_index, :], self.scale, others)

    def to_dense(self) -> Tensor:
        self._require_dense()
        return self.features @ self._right.mT * self.scale[..., None, None]

    def mul(self, other: Any) -> LinearOperator:
        if torch.is_tensor(other) and other.shape[-2:] == (1, 1):  # a batch of scales
            return self._mul_constant(other[..., 0, 0])
        return super().mul(other)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return self._replace(scale=self.scale * other.to(self.dtype))

    def _root(self) -> Tensor:
        """Without the batch dimensions that only repeat the scale."""
        scale = self.scale if any(self.scale.stride()) else self.scale[(0,) * self.scale.ndim]
        return self.features * scale.sqrt()[..., None, None]

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        return SharedRoot(self._root().expand(*self.shape[:-1], -1))

    def __add__(self, other: Any) -> LinearOperator:
        if self.others is None and isinstance(other, DiagLinearOperator):
            return LowRankPlusNoise(self.features, self.scale, noise_of(other).to(self.dtype))
        if self.others is None and isinstance(other, LowRank) and other.others is None:
            roots = self._root(), other._root()
            batch = torch.broadcast_shapes(*(root.shape[:-2] for root in roots))
            joined = torch.cat([root.expand(*batch, -1, -1) for root in roots], -1)
            ones = joined.new_ones(()).expand(
                torch.broadcast_shapes(self.batch_shape, other.batch_shape)
            )
            return LowRank(joined, ones)
        return super().__add__(other)


def noise_of(diagonal: DiagLinearOperator) -> Tensor:
    """The diagonal as `(..., N)`, or `(..., 1)` where it is constant by construction."""
    values = diagonal.diagonal()
    return values[..., :1] if values.stride(-1) == 0 else values


def collapsed(values: Tensor, core: int) -> Tensor:
    """Drop the batch of `values` if all its members are equal and no gradient tells them apart."""
    if values.ndim == core or not values.numel() or not readable(values):
        return values
    first = values[(0,) * (values.ndim - core)]
    tracked = torch.is_grad_enabled() and values.requires_grad
    return values if tracked or anywhere(values != first) else first


class LowRankPlusNoise(MatrixFreeOperator):
    """`scale · F Fᵀ + diag(noise)`, solved exactly in the smaller of its m and N dimensions."""

    _batched = {"scale": 0, "features": 2, "noise": 1}

    def __init__(self, features: Tensor, scale: Tensor, noise: Tensor) -> None:
        super().__init__(features=features, scale=scale, noise=noise)
        self.features, self.scale, self.noise = features, scale, noise

    def _matrix_shape(self) -> tuple[int, int]:
        return self.features.shape[-2], self.features.shape[-2]

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _matmul(self, rhs: Tensor) -> Tensor:
        return LowRank(self.features, self.scale)._matmul(rhs) + rhs * self.noise[..., None]

    def _entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        noise = self.noise.expand(*self.noise.shape[:-1], self.size(-1))[..., rows]
        return LowRank(self.features, self.scale)._entries(rows, columns) + noise * (
            rows == columns
        )

    def to_dense(self) -> Tensor:
        noise = self.noise.expand(self.shape[:-1])
        return LowRank(self.features, self.scale).to_dense() + noise.diag_embed()

    def repeat(self, *sizes: int) -> LinearOperator:
        # GPyTorch repeats the covariance for each output; a view keeps the Gram matrix shared.
        if not self.batch_shape and sizes[-2:] == (1, 1):
            return self._expand_batch(torch.Size(sizes[:-2]))
        return super().repeat(*sizes)

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, DiagLinearOperator):
            return self._replace(noise=self.noise + noise_of(other))
        return super().__add__(other)

    @property
    def _wide(self) -> bool:
        return self.features.shape[-1] > self.features.shape[-2]

    def _dense_factor(self) -> Tensor:
        return _factor(self.to(torch.float64).to_dense())

    def normal_equations(self, rhs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """G, b and r in float64, such that the weights solve `(I + r G) w = r b`.

        `rhs` is `(..., N, C)`. G is formed once for all batches that share features and noise.
        """
        features, noise = self.features, self.noise
        ratio = self.scale.double()
        if noise.shape[-1] == 1:
            ratio = ratio / noise[..., 0]
        else:
            spread = collapsed(noise, 1).double().sqrt()[..., None]
            features, rhs = features / spread, rhs / spread
        if features.ndim > 2:
            return *cross_products(features, rhs), ratio
        columns = rhs.movedim(-2, 0)
        gram, cross = cross_products(features, columns.flatten(1))
        return gram, cross.unflatten(1, columns.shape[1:]).movedim(0, -2), ratio

    @staticmethod
    def weights(gram: Tensor, cross: Tensor, ratio: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean of the weights, and the Cholesky factor of `I + r G`."""
        shared = collapsed(ratio, 0)[..., None, None]
        lower = _factor(identity(gram.shape[-1], gram) + shared * gram)
        right = cross * ratio[..., None, None]
        if lower.ndim > 2:
            return solve_factored(lower, right), lower
        columns = right.movedim(-2, 0)
        solved = solve_factored(lower, columns.flatten(1))
        return solved.reshape(columns.shape).movedim(0, -2), lower

    def _misfit(self, rhs: Tensor, weights: Tensor) -> Tensor:
        return rhs - (weights.to(self.dtype).mT @ self.features.mT).mT

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        rhs = right_tensor[:, None] if right_tensor.ndim == 1 else right_tensor
        if self._wide:
            result = solve_factored(self._dense_factor(), rhs.double()).to(rhs)
        else:
            weights, _ = self.weights(*self.normal_equations(rhs))
            result = self._misfit(rhs, weights) / self.noise[..., None]
        result = result[..., 0] if right_tensor.ndim == 1 else result
        return result if left_tensor is None else left_tensor @ result

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        rhs = self.features.new_zeros(self.size(-1), 1) if inv_quad_rhs is None else inv_quad_rhs
        rhs = rhs[:, None] if rhs.ndim == 1 else rhs
        if self._wide:
            lower = self._dense_factor()
            quad = (rhs * solve_factored(lower, rhs.double())).sum(-2)
            determinant = 2 * log_diagonal(lower)
        else:
            quad, determinant = self._weight_space_terms(rhs)
        quad = quad.sum(-1) if reduce_inv_quad else quad
        return (
            None if inv_quad_rhs is None else quad.to(self.dtype),
            determinant.expand(self.batch_shape).to(self.dtype) if logdet else None,
        )

    def _weight_space_terms(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        # No gradient runs through the factorisation, so equal outputs share it: the quadratic
        # form is stationary in the weights, and d log det M = tr(M⁻¹ dM).
        gram, cross, ratio = self.normal_equations(rhs.detach())
        with torch.no_grad():
            weights, lower = self.weights(gram, cross, ratio)
        noise = self.noise.double()
        quad = (self._misfit(rhs, weights).square() / noise[..., None]).sum(-2)
        quad = quad + weights.square().sum(-2) / self.scale[..., None]
        determinant = 2 * log_diagonal(lower) + noise.log().mean(-1) * self.size(-1)
        if gram.requires_grad or ratio.requires_grad:
            trace = ratio * (torch.cholesky_inverse(lower) * gram).sum((-2, -1))
            determinant = determinant + (trace - trace.detach())
        return quad, determinant


def _factor(matrix: Tensor) -> Tensor:
    lower = try_cholesky(matrix)
    if lower is None:
        cause = "holds NaN or inf" if anywhere(~matrix.isfinite()) else "is singular in float64"
        raise torch.linalg.LinAlgError(
            f"the kernel matrix plus noise {cause}: check the inputs, or raise the noise"
        )
    return lower
