"""The covariance of what a series has beyond a low rank.

That stands for many damped oscillations, each too weak to fit. With frequencies spread about a
centre and random phases, their sum has the correlated, fading covariance

    C[s, t] ∝ (1 + d) exp(-d) · cos(frequency · (s - t)) · exp(-decay · (s + t))

with `d = rate · |s - t|`. The first factor is Matérn's of order 3/2, or if it is `rough`, that of
order 1/2: `exp(-d)`.
The parameters are the log of the rate, the frequency, and the decay over the whole record.
"""

import math

import torch
from torch import Tensor

from .._dense.rounding import EPS

Range = tuple[float, float]

_MEMORY = 8.0  # samples over which a search first takes the values to be correlated
_MEMORIES = 8.0  # at least, in the record. With a longer one it is a single oscillation
_DECAY = -math.log(EPS) / 2  # at most: the variance then falls by all that float64 resolves


def search_space(residual: Tensor, may_be_white: bool) -> tuple[list[float], list[Range]]:
    """A start for the parameters at the peak of the residual's smoothed spectrum, and bounds."""
    length = len(residual)
    lags = torch.arange(length, dtype=residual.dtype, device=residual.device)
    products = torch.fft.irfft(torch.fft.rfft(residual, 2 * length).abs().square())[:length]
    spectrum = torch.fft.rfft(products * (-lags / _MEMORY).exp(), 2 * length).real
    # The evidence is even about 0 and π, so a search that began there would stay.
    margin = 0.5 / _MEMORY
    frequency = min(max(float(spectrum.argmax()) * math.pi / length, margin), math.pi - margin)
    # Above a rate of 1 the values are nearly independent, and the noise could pass for signal.
    most = -math.log(EPS) if may_be_white else 1.0
    least = min(_MEMORIES / length, most)
    start = [math.log(max(1 / _MEMORY, least)), frequency, 0.0]
    return start, [(math.log(least), math.log(most)), (0.0, math.pi), (-_DECAY, _DECAY)]


def places(parameters: Tensor) -> float:
    """How many bands of this width lie between the frequencies 0 and π."""
    return 1 + math.exp(-float(parameters[0]))


def covariance(parameters: Tensor, length: int, seen: Tensor, among: Tensor, rough: bool) -> Tensor:
    """C among some samples, scaled so that the variances of the `seen` ones average 1."""
    log_rate, frequency, decay = parameters
    lags = torch.arange(length, dtype=parameters.dtype, device=parameters.device)
    spans = log_rate.exp() * lags
    correlation = (1 if rough else 1 + spans) * (-spans).exp() * (frequency * lags).cos()
    correlation = correlation * (correlation.abs() > EPS)  # subnormal products are very slow
    # Beyond the record the envelope stays level, since nothing says that it goes on.
    times = (lags - seen[0]) / (seen[-1] - seen[0]).clamp_min(1)
    envelope = (-decay * times.clamp(0, 1)).exp()
    envelope = envelope[among] / envelope[seen].square().mean().sqrt()
    distances = (among[:, None] - among).abs_()
    between = correlation.gather(0, distances.flatten()).view(distances.shape)
    return between * envelope * envelope[:, None]
