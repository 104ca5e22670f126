"""The Cholesky factor of a sparse positive definite matrix H, with gradients.

SciPy's SuperLU factorises; docs/architecture.md compares it with the other candidates. A matrix
that is banded or nearly full goes to LAPACK instead.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._dense.linalg import log_diagonal, on_columns, solve_factored, try_cholesky
from .._plumbing.compat import is_differentiated, refuse_transforms
from .._plumbing.implicit import correction, first_order_only
from .._plumbing.lazy import unlocked_property
from .banded import Banded, is_banded
from .matrix import Sparse
from .superlu import SuperLU, not_positive_definite

# From this share of non-zeros the factor fills up, and dense products are some 20 times as fast.
DENSE_SHARE = 0.05
LARGEST_DENSE = 8000
# A complex step of this relative size leaves no error of second order in float64.
_STEP = 1e-20
_NAME = "a sparse Cholesky factor"


class Factor(ABC):
    """`H = F Fᵀ`. Vectors lie along the last dimension."""

    size: int

    @abstractmethod
    def solve(self, right: Tensor) -> Tensor:
        """`H⁻¹ right`."""

    @abstractmethod
    def logdet(self) -> Tensor:
        """`log det H`."""

    @abstractmethod
    def inverse_at(self, rows: np.ndarray, columns: np.ndarray) -> Tensor | None:
        """These entries of H⁻¹; or None if they are not at hand, as some may not be where H has
        none."""

    def inverse_diagonal(self) -> Tensor:
        index = np.arange(self.size)
        found = self.inverse_at(index, index)
        assert found is not None
        return found

    @abstractmethod
    def times(self, u: Tensor) -> Tensor:
        """`F u`."""

    @abstractmethod
    def transposed_times(self, x: Tensor) -> Tensor:
        """`Fᵀ x`."""

    @abstractmethod
    def pivots(self) -> np.ndarray:
        """Each row's diagonal entry at the moment when it was eliminated."""


def is_nearly_full(size: int, nnz: int) -> bool:
    return size <= LARGEST_DENSE and nnz >= DENSE_SHARE * size**2


def factorise(matrix: Sparse) -> Factor:
    if is_nearly_full(matrix.shape[0], matrix.nnz):
        return FullFactor.of(matrix.dense())
    return SparseFactor(matrix)


class FullFactor(Factor):
    def __init__(self, lower: Tensor) -> None:
        self.lower, self.size = lower, len(lower)

    @classmethod
    def of(cls, matrix: Tensor) -> "FullFactor":
        lower = try_cholesky(matrix)
        if lower is None:
            raise not_positive_definite()
        return cls(lower)

    def solve(self, right: Tensor) -> Tensor:
        return on_columns(solve_factored, self.lower, right)

    def logdet(self) -> Tensor:
        return 2 * log_diagonal(self.lower)

    def inverse_at(self, rows: np.ndarray, columns: np.ndarray) -> Tensor:
        index = torch.as_tensor(np.stack([rows, columns]), device=self.lower.device).long()
        return torch.cholesky_inverse(self.lower)[index[0], index[1]]

    def times(self, u: Tensor) -> Tensor:
        return u @ self.lower.mT

    def transposed_times(self, x: Tensor) -> Tensor:
        return x @ self.lower

    def pivots(self) -> np.ndarray:
        return self.lower.detach().diagonal().square().cpu().numpy()


class SparseFactor(Factor):
    """Works on the host, and has first derivatives only."""

    def __init__(self, matrix: Sparse) -> None:
        refuse_transforms(_NAME, "use backward(), or solver='cholesky'", matrix.values)
        self.matrix, self.size = matrix, matrix.shape[0]
        self._lu  # noqa: B018  # so that a failure shows now

    def __getstate__(self) -> dict[str, object]:
        # SuperLU cannot be copied, so a copy factorises again.
        return {"matrix": self.matrix, "size": self.size}

    @unlocked_property
    def _lu(self) -> Banded | SuperLU:
        return Banded(self.matrix) if is_banded(self.matrix) else SuperLU(self.matrix.host())

    def _solve(self, right: Tensor) -> Tensor:
        rows = right.detach().reshape(right.shape[:-1].numel(), right.shape[-1])
        solved = self._lu.solve(rows.cpu().numpy())
        return torch.as_tensor(solved, device=right.device).reshape(right.shape)

    def solve(self, right: Tensor) -> Tensor:
        refuse_transforms(_NAME, "use backward(), or solver='cholesky'", right)
        x = self._solve(right)
        if not (is_differentiated(right) or is_differentiated(self.matrix.values)):
            return x
        return x + correction(right - self.matrix.times(x), self._solve, _NAME)

    def pivots(self) -> np.ndarray:
        return self._lu.row_pivots

    def logdet(self) -> Tensor:
        return _LogDeterminant.apply(self.matrix.values, self)

    @unlocked_property
    def inverse_values(self) -> Tensor:
        with torch.inference_mode(False):
            return torch.as_tensor(self._lu.inverse_values(), device=self.matrix.device)

    def inverse_at(self, rows: np.ndarray, columns: np.ndarray) -> Tensor | None:
        stored = self.matrix.positions(rows, columns)
        return None if (stored < 0).any() else self.inverse().values[self.matrix.index(stored)]

    def inverse(self) -> Sparse:
        """The entries of H⁻¹ wherever H stores one."""
        return self.matrix.with_values(_SelectedInverse.apply(self.matrix.values, self))

    @unlocked_property
    def _fixed_root(self) -> Sparse:
        """F₀: `L √D` with its rows back in H's order."""
        return Sparse.from_scipy(self._lu.root(), self.matrix.device)

    # SuperLU's F₀ has no gradient. `F = (I + H H₀⁻¹) F₀ / 2` equals it, and `F Fᵀ` has that of H.

    def times(self, u: Tensor) -> Tensor:
        x = self._fixed_root.times(u)
        return (x + self.matrix.times(self._fixed_solve(x))) / 2 if self._varies() else x

    def transposed_times(self, x: Tensor) -> Tensor:
        x = (x + self._fixed_solve(self.matrix.times(x))) / 2 if self._varies() else x
        return self._fixed_root.T.times(x)

    def _varies(self) -> bool:
        return is_differentiated(self.matrix.values)

    def _fixed_solve(self, right: Tensor) -> Tensor:
        return self._solve(right) + correction(right, self._solve, _NAME)


class _LogDeterminant(torch.autograd.Function):
    """`d log det H = Σ (H⁻¹)_ij dH_ij`."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, factor: SparseFactor) -> Tensor:
        ctx.factor = factor
        return values.new_tensor(np.log(factor.pivots()).sum())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * ctx.factor.inverse().values, None


class _SelectedInverse(torch.autograd.Function):
    """The gradient of `Σ G_ij (H⁻¹)_ij` is `-H⁻¹ G H⁻¹`, the derivative of H⁻¹ along G.

    One complex factorisation gives that exactly, as `Im (H + i h G)⁻¹ / h` for a tiny h.
    """

    @staticmethod
    def forward(ctx: Any, values: Tensor, factor: SparseFactor) -> Tensor:
        ctx.matrix = factor.matrix
        ctx.save_for_backward(values)
        return factor.inverse_values.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        refuse_transforms(_NAME, "use backward(), or solver='cholesky'", gradient)
        matrix, given = ctx.matrix, gradient.detach().cpu().numpy()
        direction = (given + given[matrix.positions(matrix.columns, matrix.rows)]) / 2
        values = matrix.host().data
        step = _STEP * np.abs(values).max() / (np.abs(direction).max() or 1.0)
        moved = SuperLU(matrix.host(values + 1j * step * direction))
        result = torch.as_tensor(moved.inverse_values().imag / step, device=matrix.device)
        return first_order_only(result, _NAME, gradient, *ctx.saved_tensors), None
