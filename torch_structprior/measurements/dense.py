"""A design that is held as a matrix."""

import torch
from torch import Tensor

from ..structures import Structure
from .design import DENSE_SECONDS, Design
from .reduced import ReducedDesign
from .tensor_design import Composed, TensorDesign


class DenseDesign(TensorDesign):
    """The user's `(N, n)` matrix in its own dtype. Only a few rows at a time become float64."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.size, self.device = matrix, matrix.shape[1], matrix.device

    def __len__(self) -> int:
        return len(self.matrix)

    def select(self, part: slice) -> TensorDesign:
        return DenseDesign(self.matrix[part])

    def take(self, index: Tensor) -> TensorDesign:
        return DenseDesign(self.matrix[index])

    def dense(self) -> Tensor:
        return self.matrix.to(torch.float64)

    def in_space(self, space: Structure) -> Design:
        return _DenseInSpace(self, space, DENSE_SECONDS * self.matrix.numel())


class _DenseInSpace(Composed[DenseDesign]):
    def copy(self) -> Design:
        return ReducedDesign(self.dense().clone())
