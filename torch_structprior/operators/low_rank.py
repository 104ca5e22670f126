"""A kernel matrix held as its features, and its exact sum with diagonal noise."""

from typing import Any

import torch
from linear_operator import LinearOperator, settings
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    MulLinearOperator,
    RootLinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor

from .._support.arrays import anywhere
from .._support.compat import is_differentiated, is_transformed
from .._support.cross_products import cross_products
from .._support.linalg import (
    identity,
    log_diagonal,
    solve_factored,
    solve_lower,
    solve_upper,
    try_cholesky,
)
from .base import MatrixFreeOperator
from .derivatives import collapsed, with_higher_derivatives
from .roots import ScaledUpdate, factor, inverse_root_update, root_update, triangular_root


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

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        other = other.evaluate_kernel()
        if not (_has_root(self) and _has_root(other)):
            return super()._mul_matrix(other)
        # The product's cost grows with the width of the roots, so they are not made square.
        roots = (side._root().expand(*side.shape[:-1], -1) for side in (self, other))
        return MulLinearOperator(*map(RootLinearOperator, roots))

    def _root(self) -> Tensor:
        """Without the batch dimensions that only repeat the scale."""
        scale = self.scale if any(self.scale.stride()) else self.scale[(0,) * self.scale.ndim]
        return self.features * scale.sqrt()[..., None, None]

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

    def root_inv_decomposition(self, *args: Any, **kwargs: Any) -> LinearOperator:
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
        rhs = _columns(inv_quad_rhs, self)
        return _reported(_dense_terms(lower, rhs), self, inv_quad_rhs, logdet, reduce_inv_quad)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return super().add_diagonal(diag).evaluate_kernel()

    def __add__(self, other: Any) -> LinearOperator:
        if self.others is None and isinstance(other, DiagLinearOperator):
            return LowRankPlusNoise(self.features, self.scale, noise_of(other).to(self.dtype))
        if _has_root(self) and _has_root(other):
            roots = self._root(), other._root()
            batch = torch.broadcast_shapes(*(root.shape[:-2] for root in roots))
            joined = torch.cat([root.expand(*batch, -1, -1) for root in roots], -1)
            ones = joined.new_ones(()).expand(
                torch.broadcast_shapes(self.batch_shape, other.batch_shape)
            )
            return LowRank(joined, ones)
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


def noise_of(diagonal: DiagLinearOperator) -> Tensor:
    """The diagonal as `(..., N)`, or `(..., 1)` where it is constant by construction."""
    values = diagonal.diagonal()
    return values[..., :1] if values.stride(-1) == 0 else values


def _has_root(operator: LinearOperator) -> bool:
    symmetric = isinstance(operator, LowRank) and operator.others is None
    return symmetric and not anywhere(operator.scale < 0)


def no_density() -> torch.linalg.LinAlgError:
    return torch.linalg.LinAlgError(
        "these noise-free predictions depend on each other, so they have no joint density; "
        "add the noise first, as likelihood(prediction) does"
    )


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

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return self._replace(scale=self.scale * other, noise=self.noise * other[..., None])

    def restricted(self, index: Tensor | slice) -> "LowRankPlusNoise":
        """The covariance of some of the points."""
        noise = self.noise if self.noise.shape[-1] == 1 else self.noise[..., index]
        return LowRankPlusNoise(self.features[..., index, :], self.scale, noise)

    def _submatrix(self, row_index: Any, col_index: Any) -> LinearOperator:
        if isinstance(row_index, slice) and row_index == col_index:
            return self.restricted(row_index)
        return super()._submatrix(row_index, col_index)

    @property
    def _wide(self) -> bool:
        return self.features.shape[-1] > self.features.shape[-2]

    def _dense_factor(self) -> Tensor:
        return factor(self.to(torch.float64).to_dense())

    def whitened(self) -> Tensor:
        """`A = √(scale / noise) F` in float64. The matrix is `√noise (I + A Aᵀ) √noise`."""
        scale, noise = collapsed(self.scale, 0).double(), collapsed(self.noise, 1).double()
        return self.features * scale.sqrt()[..., None, None] / noise.sqrt()[..., None]

    @property
    def _has_dense_root(self) -> bool:
        return self._wide or self.size(-1) <= settings.max_cholesky_size.value()

    def _update_root(self, inverse: bool) -> LinearOperator:
        white = self.whitened()
        lower = factor(identity(white.shape[-1], white.device) + white.mT @ white)
        left = (inverse_root_update if inverse else root_update)(white, lower).to(self.dtype)
        rows = self.noise.pow(-0.5 if inverse else 0.5).expand(*self.batch_shape, -1)
        return ScaledUpdate(rows, left, white.to(self.dtype), rows.new_ones(1))

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        lower = TriangularLinearOperator(self._dense_factor().to(self.dtype))
        return lower.mT if upper else lower

    def _root_decomposition(self) -> LinearOperator:
        return self._cholesky() if self._has_dense_root else self._update_root(inverse=False)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """An exact N×N root, whatever the method. It is matrix-free for many points."""
        return RootLinearOperator(self._root_decomposition())

    def root_inv_decomposition(self, *args: Any, **kwargs: Any) -> LinearOperator:
        """The inverse transpose of that root."""
        if not self._has_dense_root:
            return RootLinearOperator(self._update_root(inverse=True))
        lower = self._dense_factor()
        inverse = solve_upper(lower.mT, identity(lower.shape[-1], lower.device)).to(self.dtype)
        return RootLinearOperator(TriangularLinearOperator(inverse, upper=True))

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
        lower = factor(identity(gram.shape[-1], gram.device) + shared * gram)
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

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        quad, _ = self.inv_quad_logdet(inv_quad_rhs, False, reduce_inv_quad)
        assert quad is not None
        return quad

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        rhs = _columns(inv_quad_rhs, self)
        inputs = self.features, self.scale, self.noise, rhs
        if self._wide:
            terms = _dense_terms(self._dense_factor(), rhs)
        elif is_transformed(*inputs) or not any(map(is_differentiated, inputs)):
            terms = _weight_space_terms(*inputs)
        else:
            terms = with_higher_derivatives(
                self._first_order_terms(rhs), _weight_space_terms, *inputs
            )
        return _reported(terms, self, inv_quad_rhs, logdet, reduce_inv_quad)

    def _terms(self, rhs: Tensor, weights: Tensor, log_determinant: Tensor) -> Tensor:
        """`|rhs - F w|² / noise + |w|² / scale`, and `log det (I + r G) + Σ log noise`."""
        noise = self.noise.double()
        quad = (self._misfit(rhs, weights).square() / noise[..., None]).sum(-2)
        quad = quad + weights.square().sum(-2) / self.scale[..., None]
        return _joined(quad, log_determinant + noise.log().mean(-1) * self.size(-1))

    def _first_order_terms(self, rhs: Tensor) -> Tensor:
        # No gradient runs through the factorisation, so equal outputs share it: the quadratic
        # form is stationary in the weights, and d log det M = tr(M⁻¹ dM).
        gram, cross, ratio = self.normal_equations(rhs.detach())
        with torch.no_grad():
            weights, lower = self.weights(gram, cross, ratio)
        determinant = 2 * log_diagonal(lower)
        if gram.requires_grad or ratio.requires_grad:
            trace = ratio * (torch.cholesky_inverse(lower) * gram).sum((-2, -1))
            determinant = determinant + (trace - trace.detach())
        return self._terms(rhs, weights, determinant)


# The terms of a density travel as one tensor `(..., C + 1)`: C quadratic forms, then the log det.


def _joined(quad: Tensor, log_determinant: Tensor) -> Tensor:
    return torch.cat([quad, log_determinant.expand(quad.shape[:-1])[..., None]], -1)


def _dense_terms(lower: Tensor, rhs: Tensor) -> Tensor:
    return _joined(solve_lower(lower, rhs.double()).square().sum(-2), 2 * log_diagonal(lower))


def _weight_space_terms(features: Tensor, scale: Tensor, noise: Tensor, rhs: Tensor) -> Tensor:
    matrix = LowRankPlusNoise(features, scale, noise)
    weights, lower = matrix.weights(*matrix.normal_equations(rhs))
    return matrix._terms(rhs, weights, 2 * log_diagonal(lower))


def _columns(rhs: Tensor | None, matrix: LinearOperator) -> Tensor:
    if rhs is None:
        return torch.zeros(matrix.size(-1), 1, dtype=matrix.dtype, device=matrix.device)
    return rhs[:, None] if rhs.ndim == 1 else rhs


def _reported(
    terms: Tensor, matrix: LinearOperator, rhs: Tensor | None, logdet: bool, reduce: bool
) -> tuple[Tensor | None, Tensor | None]:
    """The terms as `inv_quad_logdet` returns them."""
    quad = terms[..., :-1].sum(-1) if reduce else terms[..., :-1]
    return (
        None if rhs is None else quad.to(matrix.dtype),
        terms[..., -1].to(matrix.dtype) if logdet else None,
    )
