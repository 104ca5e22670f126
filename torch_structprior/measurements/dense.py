"""A design that is held as a matrix."""

import torch
from torch import Tensor

from ..structures import Structure
from .design import DENSE_SECONDS, Design, TensorDesign
from .reduced import ReducedDesign


class DenseDesign(TensorDesign):
    """The user's `(N, n)` matrix in its own dtype. Only a few rows at a time become float64."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.size, self.device = matrix, matrix.shape[1], matrix.device

    def __len__(self) -> int:
        return len(self.matrix)

    def select(self, part: slice) -> TensorDesign:
        return DenseDesign(self.matrix[part])

    def dense(self) -> Tensor:
        return self.matrix.to(torch.float64)

    def product_seconds(self, space: Structure) -> float:
        return DENSE_SECONDS * self.matrix.numel()

    def kept(self, space: Structure) -> Design:
        return ReducedDesign(self.dense_in(space).clone())
