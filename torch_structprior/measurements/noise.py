"""The covariance Σ of the measurement noise, and how to whiten it."""

import functools
from dataclasses import dataclass

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from .._support.arrays import Array, anywhere, as_scale, as_tensor, float_dtype, require_finite
from .._support.compat import is_differentiated
from .._support.limits import require_memory
from .._support.linalg import (
    is_diagonal,
    log_diagonal,
    log_volume,
    psd_factor,
    require_symmetric,
    safe_sqrt,
    solve_lower,
    solve_upper,
)
from .._support.rounding import EPS, precision


@dataclass
class DiagonalNoise:
    """Independent noise. A variance of 0 makes a measurement exact."""

    value: Tensor  # () or (N,)
    count: int

    @functools.cached_property
    def singular(self) -> bool:
        return self.count > 0 and anywhere(self.value == 0)

    @property
    def variances(self) -> Tensor:
        return self.value.expand(self.count)

    def select(self, part: slice) -> "DiagonalNoise":
        value = self.value[part] if self.value.ndim else self.value
        return DiagonalNoise(value, part.stop - part.start)

    def scaled(self, factor: Tensor) -> "DiagonalNoise":
        return DiagonalNoise(self.value * factor, self.count)

    def dense(self) -> Tensor:
        return self.variances.diag_embed()

    def spread(self, white: Tensor) -> Tensor:
        """Noise `(N, k)` from standard normal draws."""
        return white * safe_sqrt(self.variances)[:, None]

    def whiten(self, x: Tensor) -> Tensor:
        """The noisy combinations of the rows of x `(N, k)`, scaled to unit noise."""
        if not self.singular:
            return x * self.variances.rsqrt()[:, None]
        noisy = self.variances > 0
        return x[noisy] * self.variances[noisy].rsqrt()[:, None]

    def whiten_transposed(self, x: Tensor) -> Tensor:
        return self.whiten(x)

    def exact(self, x: Tensor) -> Tensor:
        """Orthonormal combinations of the rows of x that have no noise."""
        return x[self.variances == 0] if self.singular else x[:0]

    def logdet(self) -> Tensor:
        return (self.variances[self.variances > 0] if self.singular else self.variances).log().sum()


class MatrixNoise:
    """Correlated noise, which may be singular. The methods are those of `DiagonalNoise`."""

    def __init__(self, value: Tensor, eps: float = EPS) -> None:
        self.value, self.eps, self.count = value, eps, len(value)
        self.factor = psd_factor(value, "noise", eps)
        self.lower, self.range, null, self.null_eps = self.factor
        self.singular, self.root = len(self.lower) < self.count, self.factor.root(value)
        if null is not None and self.singular:
            # The correction is zero; it carries the derivatives of a null space that turns.
            self.null = torch.linalg.qr(null - self.whiten_transposed(self.root.mT @ null)).Q

    def scaled(self, factor: Tensor) -> "MatrixNoise":
        return MatrixNoise(self.value * factor, self.eps)

    def dense(self) -> Tensor:
        return self.value

    def spread(self, white: Tensor) -> Tensor:
        return self.root @ white[: len(self.lower)]

    def whiten(self, x: Tensor) -> Tensor:
        return solve_lower(self.lower, x if self.range is None else self.range.mT @ x)

    def whiten_transposed(self, x: Tensor) -> Tensor:
        x = solve_upper(self.lower.mT, x)
        return x if self.range is None else self.range @ x

    def exact(self, x: Tensor) -> Tensor:
        return self.null.mT @ x if self.singular else x[:0]

    def logdet(self) -> Tensor:
        if self.range is None:
            return 2 * log_diagonal(self.lower)
        scales = self.root.detach().norm(dim=1)
        scales = scales.where(scales > 0, 1.0)
        return log_volume(self.root / scales[:, None], scales)


Noise = DiagonalNoise | MatrixNoise


def as_noise(noise: Array, count: int, device: torch.device) -> Noise:
    if noise is None:
        raise TypeError("noise must be a variance here; sp.maximize_evidence learns it")
    if isinstance(noise, DiagLinearOperator):
        noise = noise.diagonal()
    if isinstance(noise, LinearOperator) or len(getattr(noise, "shape", ())) == 2:
        require_memory(
            4 * noise.shape[0] * noise.shape[1],
            f"correlated noise of shape {tuple(noise.shape)}",
            "condition on independent blocks one after another",
        )
    value = as_tensor(noise, "noise")
    if value.numel() == 1 and value.shape != (count, count):
        return DiagonalNoise(as_scale(noise, "noise", zero=True).to(device), count)
    value = value.to(device, torch.float64, copy=True)
    require_finite(value, "noise")
    if value.shape == (count,):
        if anywhere(value < 0):
            raise ValueError(f"noise must be non-negative, but holds {value.min():g}")
        return DiagonalNoise(value, count)
    if value.shape != (count, count):
        raise ValueError(
            f"noise has shape {tuple(value.shape)}, but {count} measurements need a number, "
            f"({count},) or ({count}, {count})"
        )
    if is_diagonal(value) and not is_differentiated(value):
        return DiagonalNoise(value.diagonal(), count)
    eps = precision(float_dtype(noise))
    require_symmetric(value, "noise", eps)
    return MatrixNoise((value + value.mT) / 2, eps)
