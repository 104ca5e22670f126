"""A covariance over a grid that cosine or Fourier transforms diagonalise."""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from .._checks.arrays import Shape
from .._plumbing.compat import is_differentiated, readable
from .base import Covariance
from .cosine_transform import Cosines, Hartley, ModeBasis


class Grid:
    """The orthogonal basis U of tensors of this shape, which transforms the modes `dims`."""

    def __init__(
        self, shape: Shape, dims: tuple[int, ...], periodic: bool, device: torch.device
    ) -> None:
        self.shape, self.periodic, self.device = shape, periodic, device
        kind = Hartley if periodic else Cosines
        # Keyed from the end, so that leading dimensions do not matter.
        self.bases: dict[int, ModeBasis] = {d - len(shape): kind(shape[d], device) for d in dims}

    def _each_mode(self, x: Tensor, apply: Callable[[ModeBasis, Tensor], Tensor]) -> Tensor:
        if not x.numel():  # which the FFT refuses
            return x
        tensor = x.unflatten(-1, self.shape)
        for dim, basis in self.bases.items():
            tensor = apply(basis, tensor.movedim(dim, -1)).movedim(-1, dim)
        return tensor.flatten(-len(self.shape))

    def _scipy_serves(self, x: Tensor) -> bool:
        """torch has no cosine transform, and SciPy's is three times as fast as one from its FFT."""
        plain = x.device.type == "cpu" and readable(x) and not is_differentiated(x)
        return plain and not self.periodic and x.numel() > 0

    def _by_scipy(self, transform: Callable[..., np.ndarray], x: Tensor) -> Tensor:
        values, workers = x.detach().unflatten(-1, self.shape).numpy(), torch.get_num_threads()
        result = transform(values, axes=tuple(self.bases), norm="ortho", workers=workers)
        return torch.from_numpy(result).reshape(x.shape)

    def analyse(self, x: Tensor) -> Tensor:
        """`Uᵀ x`."""
        if self._scipy_serves(x):
            return self._by_scipy(scipy.fft.dctn, x)
        return self._each_mode(x, lambda basis, values: basis.analyse(values))

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """`U coefficients`."""
        if self._scipy_serves(coefficients):
            return self._by_scipy(scipy.fft.idctn, coefficients)
        return self._each_mode(coefficients, lambda basis, values: basis.synthesise(values))

    def variances(self, spectrum: Tensor) -> Tensor:
        """The diagonal of `U diag(spectrum) Uᵀ`."""
        return self._each_mode(spectrum, lambda basis, values: basis.variances(values))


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
