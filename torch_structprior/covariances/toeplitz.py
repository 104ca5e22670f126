"""The covariance of a stationary series."""

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfft, rfft

from .._dense.conjugate_gradients import solve_symmetric
from .._dense.linalg import safe_sqrt
from .._dense.rounding import EPS, rank_bound
from .._plumbing.compat import extremes, is_differentiated, reflection_coefficients
from .._plumbing.lazy import lazy
from .._plumbing.limits import require_memory
from .base import Covariance
from .dense import Dense

# Up to the first order, the matrix is quicker than its transforms. Up to the second it is formed if
# it may be singular, since only the matrix shows its rank.
LARGEST_MATRIX, LARGEST_SINGULAR = 512, 4096


def toeplitz(column: Tensor, name: str, eps: float = EPS) -> Covariance:
    """The symmetric Toeplitz matrix with this first column. `name` is blamed for its faults."""
    if len(column) > LARGEST_MATRIX:
        found = Toeplitz(column, name, eps)
        least, largest = extremes(found.spectrum)  # which enclose the matrix's eigenvalues
        if len(column) > LARGEST_SINGULAR or least > rank_bound(len(column), eps) * largest:
            return found
    return Dense.from_matrix(_matrix(column), name, eps)


def _matrix(column: Tensor) -> Tensor:
    require_memory(4 * len(column) ** 2, f"a dense Toeplitz matrix of order {len(column)}", _CURE)
    return torch.cat([column[1:].flip(0), column]).unfold(0, len(column), 1).flip(0)


_CURE = "give a column that decays to zero before its end, or use sp.Smooth or sp.Precision"


class Toeplitz(Covariance):
    """`T[i, j] = column[|i - j|]`, multiplied as the corner of a circulant matrix twice its size.

    With `g = T⁻¹ e₀` from conjugate gradients, the Gohberg-Semencul formula gives the inverse:

        T⁻¹ = (A Aᵀ - B Bᵀ) / g₀

    for the lower triangular Toeplitz matrices with first columns g and `(0, g_{n-1}, …, g₁)`.
    """

    def __init__(self, column: Tensor, name: str, eps: float) -> None:
        self.column, self.name, self.eps = column, name, eps
        self.size, self.device = len(column), column.device
        self.grad_enabled = torch.is_grad_enabled()
        if extremes(column.abs().max() - column[0])[1] > 0:
            raise self._not_positive()
        # The circulant's eigenvalues. Its middle entry is free, and repeats the last lag.
        self.spectrum = rfft(torch.cat([column, column[-1:], column[1:].flip(0)])).real

    def _not_positive(self) -> ValueError:
        return ValueError(
            f"{self.name} must be positive definite, but this Toeplitz matrix is singular or has "
            "a negative eigenvalue; add a small amount to the first entry of its column"
        )

    def _convolved(self, x: Tensor, spectrum: Tensor) -> Tensor:
        """A circular convolution of length 2n, of x padded with zeros."""
        if not x.numel():
            return x.new_zeros(*x.shape[:-1], 2 * self.size)
        return irfft(rfft(x, 2 * self.size) * spectrum)

    def multiply(self, x: Tensor) -> Tensor:
        return self._convolved(x, self.spectrum)[..., : self.size]

    @lazy
    def _root(self) -> Tensor | Dense:
        """The spectrum of the circulant's root; or the matrix, if that has negative eigenvalues."""
        least, largest = extremes(self.spectrum)
        if least < -rank_bound(self.size, self.eps) * largest:
            return Dense.from_matrix(_matrix(self.column), self.name, self.eps)
        return safe_sqrt(self.spectrum)

    @property
    def root_size(self) -> int:
        return self._root.root_size if isinstance(self._root, Dense) else 2 * self.size

    def root_multiply(self, u: Tensor) -> Tensor:
        if isinstance(self._root, Dense):
            return self._root.root_multiply(u)
        return self._convolved(u, self._root)[..., : self.size]

    def root_transpose(self, x: Tensor) -> Tensor:
        if isinstance(self._root, Dense):
            return self._root.root_transpose(x)
        return self._convolved(x, self._root)

    def dense(self) -> Tensor:
        return _matrix(self.column)

    def dense_root(self) -> Tensor:
        return Dense.from_matrix(self.dense(), self.name, self.eps).dense_root()

    @lazy
    def generators(self) -> Tensor:
        """The first columns of A and B, over √g₀."""
        # Chan's preconditioner: the circulant of the same order that is nearest to T.
        column = self.column.detach()
        share = torch.arange(self.size, dtype=torch.float64, device=self.device) / self.size
        nearest = rfft((1 - share) * column + share * column.flip(0).roll(1)).real
        if extremes(nearest)[0] <= 0:
            raise self._not_positive()
        unit = (share == 0).double()
        try:
            g = solve_symmetric(self.multiply, lambda r: irfft(rfft(r) / nearest, self.size), unit)
        except torch.linalg.LinAlgError:
            raise self._not_positive() from None
        return torch.stack([g, g.flip(0).roll(1) * (1 - unit)]) / g[0].sqrt()

    @lazy
    def _generator_spectra(self) -> Tensor:
        return rfft(self.generators, 2 * self.size)

    def solve(self, x: Tensor) -> Tensor:
        spectra = self._generator_spectra
        halves = self._convolved(x[..., None, :], spectra.conj())[..., : self.size]
        both = self._convolved(halves, spectra)[..., : self.size]
        return both[..., 0, :] - both[..., -1, :]

    def logdet(self) -> Tensor:
        """By Levinson's recursion, which takes O(n²) time but only O(n) memory."""
        try:
            reflections = reflection_coefficients(self.column.detach().cpu().numpy())
        except np.linalg.LinAlgError:
            raise self._not_positive() from None
        if not (np.abs(reflections) < 1).all():
            raise self._not_positive()
        repeats = np.arange(self.size - 1, 0, -1)
        value = self.size * self.column[0].detach().log() + repeats @ np.log1p(-(reflections**2))
        if not is_differentiated(self.column):
            return value
        return value + (self._logdet_gradient() * (self.column - self.column.detach())).sum()

    def _logdet_gradient(self) -> Tensor:
        """The sums of T⁻¹ along each pair of diagonals: `Σ_i (n - k - i) a_i a_{i+k}` for A Aᵀ."""
        lags = torch.arange(self.size, device=self.device)
        weighted = self.generators * (self.size - lags)
        sums = self._convolved(weighted, self._generator_spectra.conj())[:, : self.size]
        return (sums[0] - sums[1]) * torch.where(lags > 0, 2, 1)

    def diagonal(self) -> Tensor:
        return self.column[0].expand(self.size)
