"""The least change that meets sparse equations, from one sparse factorisation."""

import functools

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._plumbing.implicit import correction
from .matrix import Sparse
from .superlu import LU


class SaddlePoint:
    """Minimises `xᵀ Q x` subject to `B x = gaps`, by solving `[Q Bᵀ; B 0] [x; λ] = [0; gaps]`."""

    def __init__(self, precision: Sparse, rows: Sparse) -> None:
        self.precision, self.rows = precision, rows

    def __getstate__(self) -> dict[str, Sparse]:
        return {"precision": self.precision, "rows": self.rows}  # SuperLU cannot be copied

    @functools.cached_property
    def _scale(self) -> float:
        """Brings B's unit rows to the size of Q, so that pivoting can compare them."""
        return float(np.median(self.precision.host().diagonal()))

    @functools.cached_property
    def _lu(self) -> LU:
        rows = self.rows.host() * self._scale
        matrix = scipy.sparse.block_array([[self.precision.host(), rows.T], [rows, None]]).tocsc()
        return LU(matrix)

    def _solve(self, right: Tensor) -> Tensor:
        rows = right.detach().reshape(right.shape[:-1].numel(), right.shape[-1]).cpu().numpy()
        return torch.as_tensor(self._lu.solve(rows.T).T, device=right.device).reshape(right.shape)

    def least_change(self, gaps: Tensor) -> Tensor:
        size = self.precision.shape[0]
        right = torch.nn.functional.pad(gaps * self._scale, (size, 0))
        solved = self._solve(right)
        x = solved[..., :size]
        if not torch.is_grad_enabled():
            return x
        # Only Q and the gaps vary, so the other terms of the residual have no gradient.
        residual = right - torch.nn.functional.pad(self.precision.times(x), (0, gaps.shape[-1]))
        return x + correction(residual, self._solve, "a sparse factor")[..., :size]
