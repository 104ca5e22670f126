"""Sparse equations on a tensor's entries, restated for the coordinates of its ties."""

import numpy as np
import torch
from torch import Tensor

from .._support.rounding import rank_bound
from .._support.sparse.equations import SparseEquations, row_norms
from .._support.sparse.matrix import Sparse
from .base import Equations
from .labelled import Labelled
from .ties import Unstructured


class FrameEquations(SparseEquations):
    """The independent rows of `A V`, for equations A on the entries and the frame's basis V."""

    def __init__(
        self, equations: Equations, frame: Labelled, device: torch.device, eps: float
    ) -> None:
        matrix, right = equations
        self.right = torch.tensor(right, dtype=torch.float64, device=device)
        self.on_entries, self.norms = Sparse.from_scipy(matrix, device), row_norms(matrix)
        reduced = matrix if isinstance(frame, Unstructured) else matrix @ frame.sparse_basis()
        # Where the ties already meet an equation, only rounding error is left of it.
        super().__init__(reduced, device, eps, rank_bound(0, eps) * self.norms)

    def solution(self, right: Tensor) -> Tensor:
        """The shortest coordinates x that meet the independent ones of `A V x = right`."""
        lengths = torch.as_tensor(self.lengths, device=right.device)
        return self.least_norm(right[..., self.rows.index(self.kept)] / lengths)

    def relative(self, gaps: Tensor) -> Tensor:
        """The gaps of all the given equations, as if each had length 1."""
        return gaps / torch.as_tensor(np.where(self.norms > 0, self.norms, 1.0), device=gaps.device)
