"""How strictly a rank holds: a Gaussian for what the values have beyond it.

    x = centre + T a + u        a ~ N(0, outputscale · I)        u ~ N(0, slack · C)

T is the tangent at a fit of that rank. For a series, C is that of `weak_oscillations`. Other
structures have no order among their values, so there C = I. The evidence chooses the slack and C,
and the noise too unless it is given.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._dense.lbfgs import lbfgs
from .._dense.linalg import identity, log_diagonal, solve_factored, solve_lower, solve_upper
from . import weak_oscillations
from .descent import Point
from .linearised import Moments, tangent_factor
from .matrices import TiedMatrix
from .samples import Samples

MOST_PARAMETERS = 5  # the noise, the slack and three of C
_RANGE = 10.0  # of the log variances, either side of the log of the mean squared residual
_STEPS, _SLOPE = 30, 0.1  # of the search. A slope this small hides no difference of scores


class _Solved(NamedTuple):
    """The posterior of a, where Σ is the covariance of u plus noise at the seen values."""

    lower: Tensor  # L, with L Lᵀ = Σ
    white: Tensor  # L⁻¹ T
    inner: Tensor  # the factor of the precision of a
    amounts: Tensor  # the mean of a
    residual: Tensor  # L⁻¹ (y - centre - T amounts)


class Remainder:
    """Learns the log noise, the log slack and C about one fit, in units of its residual."""

    def __init__(
        self, tied: TiedMatrix, samples: Samples, point: Point, tangent: Tensor, rough: bool = False
    ) -> None:
        self._rough = rough
        self._tied, self._samples, self._tangent = tied, samples, tangent
        self._seen = samples.weights.nonzero()[:, 0]
        self._unit = max(samples.misfit(point.x) / samples.rows, samples.floor)
        self._outputscale = point.outputscale(self._unit) / self._unit
        self._centre = point.x - tangent @ (point.x @ tangent)  # zero, but for fixed entries
        self._y = (samples.means - self._centre)[self._seen] / self._unit**0.5

        least = math.log((samples.noise or samples.floor) / self._unit)
        half, learned = -math.log(2), samples.noise is None
        start = [max(half, least) if learned else least, half]
        bounds = [(least, _RANGE if learned else least), (-_RANGE, _RANGE)]
        if tied.is_series:
            record = slice(int(self._seen[0]), int(self._seen[-1]) + 1)
            residual = ((samples.means - point.x) * samples.weights)[record]
            more, limits = weak_oscillations.search_space(residual, samples.tells_noise)
            start, bounds = start + more, bounds + limits
        found = lbfgs(self._objective, start, bounds, maxiter=_STEPS, gtol=_SLOPE)
        self._parameters = self._y.new_tensor(found.x)

    def _covariance(self, parameters: Tensor, among: Tensor) -> Tensor:
        """`slack · C`."""
        slack, length = parameters[1].exp(), len(self._centre)
        if not self._tied.is_series:
            return slack * identity(len(among), among.device)
        shape = parameters[2:]
        return slack * weak_oscillations.covariance(shape, length, self._seen, among, self._rough)

    def _sigma(self, parameters: Tensor) -> Tensor:
        noises = parameters[0].exp() / self._samples.weights[self._seen]
        return self._covariance(parameters, self._seen) + torch.diag(noises)

    def _solved(self, sigma: Tensor) -> _Solved:
        lower = torch.linalg.cholesky(sigma)
        white, y = (
            solve_lower(lower, self._tangent[self._seen]),
            solve_lower(lower, self._y[:, None]),
        )
        inner = tangent_factor(white, self._outputscale)
        amounts = solve_factored(inner, white.mT @ y)
        return _Solved(lower, white, inner, amounts[:, 0], (y - white @ amounts)[:, 0])

    def _of_repeats(self, parameters: Tensor) -> Tensor:
        """The deviance of repeated measurements about their means."""
        samples, log_noise = self._samples, parameters[0]
        squares = samples.scatter / self._unit * (-log_noise).exp()
        return squares + (samples.rows - len(self._seen)) * log_noise

    def _objective(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """`yᵀ K⁻¹ y + log det K` with `K = Σ + outputscale · T Tᵀ`, and its gradient.

        That is `⟨K⁻¹ - α αᵀ, dΣ⟩` with `α = K⁻¹ y`, so autograd need not follow the factors.
        """
        with torch.enable_grad():
            parameters = self._y.new_tensor(values).requires_grad_()
            sigma, repeats = self._sigma(parameters), self._of_repeats(parameters)
        lower, white, inner, amounts, residual = self._solved(sigma.detach())
        squares = residual.square().sum() + amounts.square().sum() / self._outputscale
        value = squares + 2 * (log_diagonal(lower) + log_diagonal(inner)) + repeats.detach()
        both = torch.cat([solve_lower(inner, white.mT).mT, residual[:, None]], 1)
        both = solve_upper(lower.mT, both)
        slopes = torch.cholesky_inverse(lower).addmm_(both, both.mT, alpha=-1)
        with torch.enable_grad():
            (gradient,) = torch.autograd.grad((sigma * slopes).sum() + repeats, parameters)
        # A prior that is flat in the noise, not in its log, keeps the estimate off 0.
        value, gradient[0] = value - 2 * values[0], gradient[0] - 2
        return float(value), gradient.cpu().numpy()

    def deviance(self) -> float:
        """`-2 log p(y | a)` at the best a, with the constant of `Samples.deviance`."""
        samples, solved = self._samples, self._solved(self._sigma(self._parameters))
        logdet = 2 * log_diagonal(solved.lower) + samples.weights[self._seen].log().sum()
        total = solved.residual.square().sum() + logdet + self._of_repeats(self._parameters)
        return float(total) + samples.rows * math.log(self._unit)

    def places(self) -> float:
        """About how many distinct frequencies the search had to choose from."""
        return weak_oscillations.places(self._parameters[2:]) if self._tied.is_series else 1.0

    def moments(self) -> Moments:
        """Of x, by kriging with the trend `T a`."""
        parameters, tangent = self._parameters, self._tangent
        lower, white, inner, amounts, residual = self._solved(self._sigma(parameters))
        prior = self._covariance(parameters, torch.arange(len(tangent), device=tangent.device))
        cross = solve_lower(lower, prior[self._seen])
        trend = solve_lower(inner, tangent.mT - white.mT @ cross)
        mean = self._centre + (tangent @ amounts + residual @ cross) * self._unit**0.5
        covariance = prior - cross.mT @ cross + trend.mT @ trend
        return Moments(mean, covariance * self._unit, float(parameters[0].exp()) * self._unit)
