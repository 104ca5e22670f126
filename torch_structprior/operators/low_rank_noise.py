"""The exact sum of a low-rank kernel matrix and diagonal noise."""

from collections.abc import Callable

import torch
from linear_operator import LinearOperator, settings
from linear_operator.operators import (
    DiagLinearOperator,
    RootLinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor

from .._dense.linalg import condition_number, identity, solve_factored, solve_upper
from .._dense.rounding import HOPELESS_CONDITION
from .._plumbing.compat import anywhere
from .._plumbing.limits import LARGEST_DETOUR, fits
from .base import Index, MatrixFreeOperator, Operand
from .density import as_columns, dense_terms, unpack_terms
from .ridge import Ridge, warn_of_lost_digits
from .roots import ScaledUpdate, accurate_factor, factor, inverse_root_update, root_update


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

    @property
    def ridge(self) -> Ridge:
        return Ridge(self.features, self.scale, self.noise)

    def with_noise(self, noise: Tensor) -> "LowRankPlusNoise":
        return LowRankPlusNoise(self.features, self.scale, noise)

    def _matmul(self, rhs: Tensor) -> Tensor:
        signal = (rhs.mT @ self.features @ self.features.mT).mT * self.scale[..., None, None]
        return signal + rhs * self.noise[..., None]

    def _entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        noise = self.noise.expand(*self.noise.shape[:-1], self.size(-1))[..., rows]
        products = (self.features[..., rows, :] * self.features[..., columns, :]).sum(-1)
        return products * self.scale[..., None] + noise * (rows == columns)

    def to_dense(self) -> Tensor:
        self._require_dense()
        signal = self.features @ self.features.mT * self.scale[..., None, None]
        return signal + self.noise.expand(self.shape[:-1]).diag_embed()

    def repeat(self, *sizes: int) -> LinearOperator:
        # GPyTorch repeats the covariance for each output; a view keeps the Gram matrix shared.
        if not self.batch_shape and sizes[-2:] == (1, 1):
            return self._expand_batch(torch.Size(sizes[:-2]))
        return super().repeat(*sizes)

    def __add__(self, other: Operand) -> LinearOperator:
        if isinstance(other, DiagLinearOperator):
            return self.with_noise(self.noise + noise_of(other))
        return super().__add__(other)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return self._replace(scale=self.scale * other, noise=self.noise * other[..., None])

    def restricted(self, index: Tensor | slice) -> "LowRankPlusNoise":
        """The covariance of some of the points."""
        noise = self.noise if self.noise.shape[-1] == 1 else self.noise[..., index]
        return LowRankPlusNoise(self.features[..., index, :], self.scale, noise)

    def _submatrix(self, row_index: Index, col_index: Index) -> LinearOperator:
        if isinstance(row_index, slice) and row_index == col_index:
            return self.restricted(row_index)
        return super()._submatrix(row_index, col_index)

    @property
    def _wide(self) -> bool:
        return self.features.shape[-1] > self.features.shape[-2]

    def _in_float64(self) -> Tensor:
        return self.to(torch.float64).to_dense()

    def _dense_factor(self) -> Tensor:
        return factor(self._in_float64())

    def wide_factor(self, form: Callable[[], Tensor]) -> Tensor | None:
        """The factor of the N×N matrix that `form` gives, or None where `ridge` is better."""
        if not self._wide:
            return None
        matrix = form()
        if (lower := accurate_factor(matrix)) is not None:
            return lower
        width = self.features.shape[-1]
        affordable = width <= LARGEST_DETOUR and fits(8 * self.batch_shape.numel() * width**2)
        if affordable and not (anywhere(self.noise <= 0) or anywhere(self.scale <= 0)):
            return None
        lower = factor(matrix)
        if condition_number(lower) > HOPELESS_CONDITION:
            warn_of_lost_digits()
        return lower

    @property
    def _has_dense_root(self) -> bool:
        return self._wide or self.size(-1) <= settings.max_cholesky_size.value()

    def _update_root(self, inverse: bool) -> LinearOperator:
        white = self.ridge.whitened()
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

    def root_inv_decomposition(self, *args: object, **kwargs: object) -> LinearOperator:
        """The inverse transpose of that root."""
        if not self._has_dense_root:
            return RootLinearOperator(self._update_root(inverse=True))
        lower = self._dense_factor()
        inverse = solve_upper(lower.mT, identity(lower.shape[-1], lower.device)).to(self.dtype)
        return RootLinearOperator(TriangularLinearOperator(inverse, upper=True))

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        rhs = right_tensor[:, None] if right_tensor.ndim == 1 else right_tensor
        if (lower := self.wide_factor(self._in_float64)) is not None:
            result = solve_factored(lower, rhs.double()).to(rhs)
        else:
            result = self.ridge.solve(rhs)
        result = result[..., 0] if right_tensor.ndim == 1 else result
        return result if left_tensor is None else left_tensor @ result

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        quad, _ = self.inv_quad_logdet(inv_quad_rhs, False, reduce_inv_quad)
        assert quad is not None
        return quad

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        rhs = as_columns(inv_quad_rhs, self)
        if (lower := self.wide_factor(self._in_float64)) is not None:
            terms = dense_terms(lower, rhs)
        else:
            terms = self.ridge.density_terms(rhs)
        return unpack_terms(terms, self, inv_quad_rhs, logdet, reduce_inv_quad)


def noise_of(diagonal: DiagLinearOperator) -> Tensor:
    """The diagonal as `(..., N)`, or `(..., 1)` where it is constant by construction."""
    values = diagonal.diagonal()
    return values[..., :1] if values.stride(-1) == 0 else values
