"""Exact square roots. They are square, because GPyTorch draws one base sample for each row."""

import torch
from linear_operator import LinearOperator
from torch import Tensor

from .._dense.linalg import condition_number, identity, solve_lower, solve_upper, try_cholesky
from .._dense.rounding import EPS
from .._plumbing.compat import anywhere, readable
from .base import MatrixFreeOperator

# Leaves six digits. Smooth features meet 10⁸ every day, and QR takes several times as long.
_WORST_CONDITION = 1e10


def factor(matrix: Tensor) -> Tensor:
    """The Cholesky factor of a kernel matrix plus noise, with no jitter."""
    lower = try_cholesky(matrix)
    if lower is None:
        cause = "holds NaN or inf" if anywhere(~matrix.isfinite()) else "is singular in float64"
        raise torch.linalg.LinAlgError(
            f"the kernel matrix plus noise {cause}: check the inputs, or raise the noise"
        )
    return lower


def accurate_factor(matrix: Tensor) -> Tensor | None:
    """`factor`, or None if rounding has swamped the noise, as with powers of a year."""
    lower = try_cholesky(matrix) if readable(matrix) else None
    if lower is not None:
        return lower if condition_number(lower) <= _WORST_CONDITION else None
    return None if readable(matrix) and matrix.isfinite().all() else factor(matrix)


def triangular_root(rows: Tensor) -> Tensor:
    """The lower triangular L `(..., N, N)` with `L Lᵀ = F Fᵀ`, for F `(..., N, m)` and N ≤ m."""
    lower = try_cholesky(rows @ rows.mT) if readable(rows) else None
    if lower is not None:
        return lower
    basis, upper = torch.linalg.qr(rows.mT)
    pivots = upper.detach().diagonal(dim1=-2, dim2=-1)
    # A pivot below √ε of the largest has no usable derivative.
    dependent = pivots.abs() <= EPS**0.5 * pivots.abs().amax(-1, keepdim=True)
    lower = rows @ basis.detach() if anywhere(dependent) else upper.mT
    return lower * torch.where(pivots < 0, -1, 1)[..., None, :]


def root_update(a: Tensor, lower: Tensor) -> Tensor:
    """B such that `(I + B Aᵀ)(I + B Aᵀ)ᵀ = I + A Aᵀ`, given `L Lᵀ = I + AᵀA`: `A (I + L)⁻¹`."""
    shifted = lower + identity(lower.shape[-1], lower.device, lower.dtype)
    return solve_upper(shifted.mT, a.mT).mT


def inverse_root_update(a: Tensor, lower: Tensor) -> Tensor:
    """The same for `(I + A Aᵀ)⁻¹`: `B = -A L⁻ᵀ (I + L)⁻¹` (Andrews' square-root filter)."""
    return -root_update(solve_lower(lower, a.mT).mT, lower)


class ScaledUpdate(MatrixFreeOperator):
    """`diag(rows) (I + left rightᵀ) diag(columns)`, for `left` and `right` `(..., N, m)`."""

    _batched = {"rows": 1, "left": 2, "right": 2, "columns": 1}

    def __init__(self, rows: Tensor, left: Tensor, right: Tensor, columns: Tensor) -> None:
        super().__init__(rows=rows, left=left, right=right, columns=columns)
        self.rows, self.left, self.right, self.columns = rows, left, right, columns

    def _matrix_shape(self) -> tuple[int, int]:
        return self.left.shape[-2], self.left.shape[-2]

    def _transpose_nonbatch(self) -> LinearOperator:
        return ScaledUpdate(self.columns, self.right, self.left, self.rows)

    def _matmul(self, rhs: Tensor) -> Tensor:
        rhs = rhs * self.columns[..., None]
        return (rhs + self.left @ (self.right.mT @ rhs)) * self.rows[..., None]
