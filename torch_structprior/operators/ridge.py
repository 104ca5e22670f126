"""`M = scale · F Fᵀ + diag(noise)` as ridge regression on the m features, in O(N m²).

The weights w solve `(I + r G) w = r b`. Then, by Woodbury's identity and the determinant lemma,

    M⁻¹ rhs = (rhs - F w) / noise
    rhsᵀ M⁻¹ rhs = |rhs - F w|² / noise + |w|² / scale
    log det M = log det (I + r G) + Σ log noise

Where G squares too many digits away, a QR factorisation first changes the features' coordinates.
"""

import warnings
from typing import NamedTuple

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._dense.cross_products import cross_products
from .._dense.linalg import (
    condition_number,
    identity,
    log_diagonal,
    solve_factored,
    solve_lower,
    solve_upper,
)
from .._dense.rounding import HOPELESS_CONDITION
from .._plumbing.compat import is_differentiated, is_transformed
from .density import pack_terms
from .derivatives import collapsed, with_higher_derivatives
from .roots import accurate_factor, factor


def warn_of_lost_digits() -> None:
    warnings.warn(
        "this Gaussian process has few right digits, since the noise is tiny beside the kernel; "
        "centre and scale the inputs, or raise the noise",
        NumericalWarning,
        stacklevel=3,
    )


class RidgeEquations(NamedTuple):
    """`(I + r G) w = r b`, in float64. Constant noise is in r; any other is in G and b."""

    gram: Tensor  # G (..., m, m)
    cross: Tensor  # b (..., m, C)
    ratio: Tensor  # r (...)

    def solve(self) -> tuple[Tensor, Tensor] | None:
        """The weights, and the Cholesky factor of `I + r G`; or None if they need QR."""
        lower = accurate_factor(self.plus(identity(self.gram.shape[-1], self.gram.device)))
        return None if lower is None else (self.weights(lower), lower)

    def plus(self, prior: Tensor) -> Tensor:
        """`prior + r G`."""
        return prior + collapsed(self.ratio, 0)[..., None, None] * self.gram

    def weights(self, lower: Tensor) -> Tensor:
        right = self.cross * self.ratio[..., None, None]
        if lower.ndim > 2:
            return solve_factored(lower, right)
        columns = right.movedim(-2, 0)
        return solve_factored(lower, columns.flatten(1)).reshape(columns.shape).movedim(0, -2)


class Ridge(NamedTuple):
    """The parts of M. Each right side `rhs` is `(..., N, C)`."""

    features: Tensor  # F (..., N, m)
    scale: Tensor  # (...)
    noise: Tensor  # (..., N), or (..., 1) if constant

    def normal_equations(self, rhs: Tensor) -> RidgeEquations:
        """G is formed once for all batches that share features and noise."""
        features, noise = self.features, self.noise
        ratio = self.scale.double()
        if noise.shape[-1] == 1:
            ratio = ratio / noise[..., 0]
        else:
            spread = collapsed(noise, 1).double().sqrt()[..., None]
            features, rhs = features / spread, rhs / spread
        if features.ndim > 2:
            return RidgeEquations(*cross_products(features, rhs), ratio)
        columns = rhs.movedim(-2, 0)
        gram, cross = cross_products(features, columns.flatten(1))
        cross = cross.unflatten(1, columns.shape[1:]).movedim(0, -2)
        return RidgeEquations(gram, cross, ratio)

    def whitened(self) -> Tensor:
        """`A = √(scale / noise) F` in float64. The matrix is `√noise (I + A Aᵀ) √noise`."""
        scale, noise = collapsed(self.scale, 0).double(), collapsed(self.noise, 1).double()
        return self.features * scale.sqrt()[..., None, None] / noise.sqrt()[..., None]

    def fit(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The weights, and the Cholesky factor of `I + r G`."""
        return self.normal_equations(rhs).solve() or self._fit_by_qr(rhs)

    def _fit_by_qr(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """With the features `F R⁻¹`, whose equations `R⁻ᵀ (I + r G) R⁻¹` are well-conditioned.

        That holds for any R, so it needs no derivative, and outputs share it.
        """
        upper = self._stiffest_factor()
        inverse = solve_upper(upper, identity(upper.shape[-1], upper.device))
        turned = solve_lower(upper.mT, self.features.double().mT).mT
        equations = self._replace(features=turned).normal_equations(rhs.double())
        inner = factor(equations.plus(inverse.mT @ inverse))
        if max(condition_number(upper.mT) ** 0.5, condition_number(inner)) > HOPELESS_CONDITION:
            warn_of_lost_digits()
        return solve_upper(upper, equations.weights(inner)), upper.mT @ inner

    def _stiffest_factor(self) -> Tensor:
        """R of `[A; I]`, with a positive diagonal, for the output whose r is largest."""
        features, scale, noise = (part.detach() for part in self)
        if noise.shape[-1] == 1:
            scale, noise = scale.double() / noise[..., 0], noise.new_ones(1)
        white = Ridge(features, scale.amax().clamp_min(0), noise).whitened()
        unit = identity(white.shape[-1], white.device).expand(*white.shape[:-2], -1, -1)
        upper = torch.linalg.qr(torch.cat([white, unit], -2), mode="r").R
        return upper * upper.diagonal(dim1=-2, dim2=-1).sign()[..., None]

    def solve(self, rhs: Tensor) -> Tensor:
        """`M⁻¹ rhs`."""
        weights, _ = self.fit(rhs)
        return self._residual(rhs, weights) / self.noise[..., None]

    def density_terms(self, rhs: Tensor) -> Tensor:
        """`rhsᵀ M⁻¹ rhs` and `log det M`, packed."""
        inputs = *self, rhs
        if is_transformed(*inputs) or not any(map(is_differentiated, inputs)):
            return self._exact_terms(*inputs)
        terms = self._first_order_terms(rhs)
        if terms is None:
            return self._exact_terms(*inputs)
        return with_higher_derivatives(terms, self._exact_terms, *inputs)

    @classmethod
    def _exact_terms(cls, features: Tensor, scale: Tensor, noise: Tensor, rhs: Tensor) -> Tensor:
        """Differentiable to any order, through the factorisation."""
        ridge = cls(features, scale, noise)
        weights, lower = ridge.fit(rhs)
        return ridge._terms(rhs, weights, 2 * log_diagonal(lower))

    def _first_order_terms(self, rhs: Tensor) -> Tensor | None:
        # No gradient runs through the factorisation, so equal outputs share it: the quadratic
        # form is stationary in the weights, and d log det M = tr(M⁻¹ dM).
        equations = self.normal_equations(rhs.detach())
        gram, ratio = equations.gram, equations.ratio
        with torch.no_grad():
            solution = equations.solve()
        if solution is None:
            return None
        weights, lower = solution
        determinant = 2 * log_diagonal(lower)
        if gram.requires_grad or ratio.requires_grad:
            trace = ratio * (torch.cholesky_inverse(lower) * gram).sum((-2, -1))
            determinant = determinant + (trace - trace.detach())  # zero, with that gradient
        return self._terms(rhs, weights, determinant)

    def _terms(self, rhs: Tensor, weights: Tensor, log_determinant: Tensor) -> Tensor:
        """The terms, from the weights and `log det (I + r G)`."""
        noise, points = self.noise.double(), self.features.shape[-2]
        quad = (self._residual(rhs, weights).square() / noise[..., None]).sum(-2)
        quad = quad + weights.square().sum(-2) / self.scale[..., None]
        return pack_terms(quad, log_determinant + noise.log().mean(-1) * points)

    def _residual(self, rhs: Tensor, weights: Tensor) -> Tensor:
        return rhs - (weights.to(self.scale.dtype).mT @ self.features.mT).mT
