"""The Gaussian about a fit of low rank, from the tangent space there."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._dense.linalg import identity, solve_lower
from .descent import Point
from .samples import Samples


class Estimate(NamedTuple):
    """The values are `N(mean, root rootᵀ)`."""

    mean: Tensor
    root: Tensor
    noise: float
    rank: int


class Moments(NamedTuple):
    """The same with the covariance as a matrix."""

    mean: Tensor
    covariance: Tensor
    noise: float


def tangent_factor(white: Tensor, outputscale: float) -> Tensor:
    """L with `L Lᵀ = whiteᵀ white + I / outputscale`, by QR, since `white` may be singular."""
    prior = identity(white.shape[1], white.device) * outputscale**-0.5
    return torch.linalg.qr(torch.cat([white, prior])).R.mT


def linearised(samples: Samples, point: Point, tangent: Tensor) -> Estimate:
    """The covariance is `T (Tᵀ diag(weights) T / noise + I / outputscale)⁻¹ Tᵀ`.

    The tangent T turns the singular vectors too, so the error bars include their uncertainty.
    """
    noise = samples.noise_at(point.x, tangent.shape[1])
    white = tangent * (samples.weights / noise).sqrt()[:, None]
    lower = tangent_factor(white, point.outputscale(noise))
    return Estimate(point.x, solve_lower(lower, tangent.mT).mT, noise, point.rank)
