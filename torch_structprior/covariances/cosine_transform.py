"""The orthonormal transforms that diagonalise the second difference along one mode.

With free ends that is the DCT-II, and with periodic ends the Hartley transform, which is the real
form of the FFT. Each takes one real FFT, along the last dimension.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._plumbing.compat import as_constants
from .._plumbing.lazy import unlocked_property

SHORT_MODE = 64  # the length up to which a product with U itself is quicker than any FFT


class ModeBasis(ABC):
    """An orthogonal J×J matrix U with `DᵀD = U diag(eigenvalues) Uᵀ`."""

    def __init__(self, size: int, device: torch.device) -> None:
        self.size = size
        self.steps = torch.arange(size, dtype=torch.float64, device=device)

    @property
    @abstractmethod
    def eigenvalues(self) -> Tensor:
        """`(J,)`."""

    @abstractmethod
    def analyse(self, x: Tensor) -> Tensor:
        """`Uᵀ x`."""

    @abstractmethod
    def synthesise(self, coefficients: Tensor) -> Tensor:
        """`U coefficients`."""

    @abstractmethod
    def variances(self, spectrum: Tensor) -> Tensor:
        """The diagonal of `U diag(spectrum) Uᵀ`."""


class Cosines(ModeBasis):
    """`U[j, k] ∝ cos(π k (j + 1/2) / J)`, by Makhoul's reordering."""

    @property
    def eigenvalues(self) -> Tensor:
        return (2 * torch.sin(math.pi * self.steps / (2 * self.size))).square()

    @unlocked_property
    @as_constants()
    def _matrix(self) -> Tensor:
        steps = torch.arange(self.size, dtype=torch.float64, device=self.steps.device)
        cosines = torch.outer(steps + 0.5, steps).mul(math.pi / self.size).cos()
        return cosines * torch.where(steps > 0, 2.0, 1.0).double().div(self.size).sqrt()

    @unlocked_property
    @as_constants()
    def _tables(self) -> tuple[Tensor, Tensor, Tensor]:
        """The reordering, its inverse, and the twiddle factors. SciPy's transform needs none."""
        size = self.size
        index = torch.arange(size, device=self.steps.device)
        order = torch.cat([index[::2], index[1::2].flip(0)])
        half = index[: size // 2 + 1].double()
        norms = torch.where(half > 0, 2.0, 1.0).double().div(size).sqrt()
        return order, order.argsort(), torch.polar(norms, -math.pi * half / (2 * size))

    def analyse(self, x: Tensor) -> Tensor:
        if self.size <= SHORT_MODE:
            return x @ self._matrix
        # Coefficient k is the real part of term k, and coefficient J - k minus its imaginary part.
        order, _, twiddle = self._tables
        terms = torch.fft.rfft(x.gather(-1, order.expand(x.shape))) * twiddle
        return torch.cat([terms.real, -terms.imag[..., 1 : (self.size + 1) // 2].flip(-1)], -1)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        if self.size <= SHORT_MODE:
            return coefficients @ self._matrix.mT
        (_, inverse_order, twiddle), half = self._tables, self.size // 2
        mirrored = torch.nn.functional.pad(coefficients[..., self.size - half :].flip(-1), (1, 0))
        terms = torch.complex(coefficients[..., : half + 1], -mirrored) * (1 / twiddle)
        x = torch.fft.irfft(terms, self.size)
        return x.gather(-1, inverse_order.expand(x.shape))

    def variances(self, spectrum: Tensor) -> Tensor:
        # J · U[j, k]² = 1 + cos(π k (2j + 1) / J), but for k = 0, where it is 1.
        phases = torch.polar((self.steps > 0).double(), math.pi * self.steps / self.size)
        return spectrum.mean(-1, keepdim=True) + torch.fft.ifft(spectrum * phases).real


class Hartley(ModeBasis):
    """`U[j, k] ∝ cos(2π j k / J) + sin(2π j k / J)`, which is its own inverse."""

    @property
    def eigenvalues(self) -> Tensor:
        return (2 * torch.sin(math.pi * self.steps / self.size)).square()

    def analyse(self, x: Tensor) -> Tensor:
        terms = torch.fft.rfft(x, norm="ortho")
        upper = (terms.real + terms.imag)[..., 1 : (self.size + 1) // 2]
        return torch.cat([terms.real - terms.imag, upper.flip(-1)], -1)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return self.analyse(coefficients)

    def variances(self, spectrum: Tensor) -> Tensor:
        # J · U[j, k]² = 1 + sin(4π j k / J).
        doubled = 2 * self.steps.long() % self.size
        # Not `ifft`, whose lazy conjugate vmap cannot batch.
        sines = -torch.fft.fft(spectrum.to(torch.complex128), norm="forward").imag
        return spectrum.mean(-1, keepdim=True) + sines[..., doubled]
