"""A covariance over a grid that cosine or Fourier transforms diagonalise."""

import math

import torch
from torch import Tensor

from .base import Covariance
from .grid import Grid


class Spectral(Covariance):
    """`U diag(spectrum) Uᵀ`, for a positive spectrum `(n,)`. All operations take O(n log n)."""

    def __init__(self, grid: Grid, spectrum: Tensor) -> None:
        self.grid, self.spectrum = grid, spectrum
        self.size, self.device = math.prod(grid.shape), grid.device

    def multiply(self, x: Tensor) -> Tensor:
        return self.grid.synthesise(self.grid.analyse(x) * self.spectrum)

    def root_multiply(self, u: Tensor) -> Tensor:
        return self.grid.synthesise(u * self.spectrum.sqrt())

    def root_transpose(self, x: Tensor) -> Tensor:
        return self.grid.analyse(x) * self.spectrum.sqrt()

    def solve(self, x: Tensor) -> Tensor:
        return self.grid.synthesise(self.grid.analyse(x) / self.spectrum)

    def whiten(self, x: Tensor) -> Tensor:
        return self.grid.analyse(x) * self.spectrum.rsqrt()

    def draw_precision(self, count: int, generator: torch.Generator | None) -> Tensor:
        return Spectral(self.grid, 1 / self.spectrum).draw(count, generator)

    def logdet(self) -> Tensor:
        return self.spectrum.log().sum()

    def diagonal(self) -> Tensor:
        return self.grid.variances(self.spectrum)

    def as_spectral(self) -> tuple[Grid, Tensor]:
        return self.grid, self.spectrum
