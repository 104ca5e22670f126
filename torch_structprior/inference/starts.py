"""Where learning starts: near the highest maxima of the evidence, which often has several.

The prior's covariance is a factor times a shape, and the shape is set by slack / outputscale and
the lengthscales. For one shape, a `Spectrum` or a `Profile` gives the best of all factors and
noises. So only the shapes are searched, at as many evenly spread points as the size allows.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._plumbing.scales import own_scales, scales_in
from ..solvers.choice import QUICK
from .objective import Objective
from .optimise import Bounds, assign, attempt, flattened, minimise
from .spectrum import TIE

SHARE = 0.05  # of the data's mean square, as noise and as slack, before anything is known
_OTHER_SHARES = 0.5, 1e-3  # compared with it where there is no spectrum

_SHAPES, _MOST_SHAPES = 32, 256  # for one unknown of the shape, and for many
_MOST_STARTS = 4
_SPECTRA_IN_A_CLIMB = 30  # about what L-BFGS costs from one start
# The log of slack / outputscale is spread as a logistic variable of this scale. Then 32 points lie
# a factor of 3.5 apart in the middle, and reach 10^±18.
_RATIO_SPREAD = 10.0
# Lengthscales run from a quarter of an entry, where neighbours are nearly independent, to four
# times the tensor's extent, where it is nearly constant.
_LENGTH_MARGIN = 4.0


class Start(NamedTuple):
    point: np.ndarray  # the learned tensors, flattened
    height: float  # the log of the evidence and the hyperpriors
    condition: float = 1.0  # of the matrix that a solver factorises, if the search showed it


class _Lengthscale(NamedTuple):
    raw: Tensor
    bounds: Bounds
    to_raw: Callable[[Tensor], Tensor]


@torch.no_grad()
def searched_starts(objective: Objective, bounds: dict[Tensor, Bounds]) -> list[Start]:
    """Starts for the keys of `bounds`, which hold the usual one now. The highest comes first."""
    tensors = list(bounds)
    usual, starts = flattened(tensors), _peaks(objective, bounds)
    if objective.has_hyperpriors:  # which may raise a maximum where the evidence alone has none
        assign(tensors, usual)
        held = _held_by_hyperpriors(objective, bounds)
        starts += _peaks(objective, bounds | held)[:1]
    assign(tensors, usual)
    return sorted(starts, key=lambda start: -start.height)


@torch.no_grad()
def compared_start(objective: Objective, bounds: dict[Tensor, Bounds]) -> Start:
    """The best of the usual start and two with other shares of noise and slack."""
    tensors = list(bounds)
    usual, starts = flattened(tensors), []
    shared = [t for t in tensors if t is objective.log_noise or t is objective.prior.raw_slack]
    if not shared:
        return Start(usual, 0.0)  # the only one, so its height is compared with nothing
    for share in (SHARE, *_OTHER_SHARES):
        assign(tensors, usual)
        for tensor in shared:
            tensor.add_(math.log(share / SHARE)).clamp_(*bounds[tensor])
        loss = attempt(objective.loss)
        height = -math.inf if isinstance(loss, Exception) else -float(loss) * objective.values
        starts.append(Start(flattened(tensors), height))
    return max(starts, key=lambda start: start.height)


def _held_by_hyperpriors(
    objective: Objective, bounds: dict[Tensor, Bounds]
) -> dict[Tensor, Bounds]:
    """Move the variances that have hyperpriors to their mode, and give bounds that hold them."""
    prior = objective.prior
    variances = [t for t in bounds if t is prior.raw_outputscale or t is prior.raw_slack]
    with torch.enable_grad():
        total = objective.log_hyperpriors()
        if not variances or not total.requires_grad:
            return {}
        slopes = torch.autograd.grad(total, variances, allow_unused=True)
    pulled = {t: bounds[t] for t, s in zip(variances, slopes, strict=True) if s is not None}
    minimise(lambda: -objective.log_hyperpriors(), pulled, objective.unknowns.steps, TIE)
    return {tensor: (float(tensor),) * 2 for tensor in pulled}


def _peaks(objective: Objective, bounds: dict[Tensor, Bounds]) -> list[Start]:
    """The shapes that are higher than their neighbours, each with its best factor and noise."""
    prior, tensors, affordable = objective.prior, list(bounds), QUICK / objective.spectrum_seconds
    usual, lengthscales = flattened(tensors), _lengthscales(objective, bounds)
    variances = [scale.raw for scale in own_scales(prior) if scale.raw is not None]
    ranges = np.array([_range(raw, bounds) for raw in variances])
    has_ratio = len(variances) == 2 and bool((ranges[:, 0] < ranges[:, 1]).any())
    climbs = min(int(affordable / _SPECTRA_IN_A_CLIMB) + 1, _MOST_STARTS)
    if objective.unknowns.reobserve is not None:
        climbs = 1  # each step reads the data again
    if climbs == 1:
        lengthscales = []  # the one climb belongs to the lengthscales that were given
    unknowns = has_ratio + sum(length.raw.numel() for length in lengthscales)
    places = _spread(min(_SHAPES * unknowns**2, _MOST_SHAPES, int(affordable)), unknowns)

    def start_at(place: np.ndarray | None) -> Start:
        assign(tensors, usual)
        if place is not None:
            if has_ratio:
                _move_apart(variances, ranges, _RATIO_SPREAD * math.log(place[0] / (1 - place[0])))
            _set_lengthscales(objective, lengthscales, place[int(has_ratio) :])
        found = attempt(functools.partial(_best_factors, objective, bounds, variances))
        if isinstance(found, Exception):
            return Start(usual, -math.inf)
        height, condition = found.tolist()
        return Start(flattened(tensors), height, condition)

    given, starts = start_at(None), [start_at(place) for place in places]
    heights = np.array([start.height for start in starts])
    heights -= TIE * (1 + np.abs(places - 0.5).sum(1))  # ties go to the given shape, or the middle
    order = _above_neighbours(places, heights)
    if given.height > heights.max(initial=-math.inf):
        peaks = [given, *(starts[i] for i in order[1:])]
    else:
        peaks = [starts[i] for i in order]
    # Between the shapes, more data make the evidence rise further. Lower peaks rarely catch up.
    within = objective.values**0.5
    peaks = [peak for peak in peaks[:climbs] if peak.height >= peaks[0].height - within]
    if lengthscales and prior.kernel is not None and peaks[0] is not given:
        peaks.append(given)  # whose lengthscales may suit the kernel's other parameters
    return peaks


def _best_factors(
    objective: Objective, bounds: dict[Tensor, Bounds], variances: list[Tensor]
) -> Tensor:
    """Move the variances together, and the noise, to the peak. Give its height and condition."""
    room = np.array([np.subtract(_range(raw, bounds), float(raw)) for raw in variances])
    log_noise, spectrum = objective.log_noise, objective.spectrum()
    usual_noise = float(objective.noise_factor().log())
    noise = np.subtract(_range(log_noise, bounds), float(log_noise)) + usual_noise
    signal = room[:, 0].max(), room[:, 1].min()
    peak = spectrum.peak(signal, (noise[0], noise[1]), -usual_noise)
    for raw in variances:
        if raw in bounds:
            raw.add_(peak.log_signal).clamp_(*bounds[raw])
    if log_noise in bounds:
        log_noise.add_(peak.log_noise - usual_noise).clamp_(*bounds[log_noise])
    height = peak.log_evidence + float(objective.log_hyperpriors() + objective.correction())
    return torch.tensor([height, peak.condition], dtype=torch.float64, device="cpu")


def _range(raw: Tensor, bounds: dict[Tensor, Bounds]) -> Bounds:
    """The bounds of a scalar. One that is not learned is bounded by its own value."""
    return bounds.get(raw, (float(raw),) * 2)


def _move_apart(variances: list[Tensor], ranges: np.ndarray, shift: float) -> None:
    """Add `shift` to the log of slack / outputscale, as far as their ranges allow."""
    outputscale, slack = variances
    moved = np.clip(float(slack) + shift, *ranges[1])
    rest = shift - (moved - float(slack))
    for raw, value, (lower, upper) in zip(
        variances, (float(outputscale) - rest, moved), ranges, strict=True
    ):
        if lower < upper:
            raw.fill_(min(max(value, lower), upper))


def _lengthscales(objective: Objective, bounds: dict[Tensor, Bounds]) -> list[_Lengthscale]:
    """Those that are learned, of `sp.Smooth` and of GPyTorch's kernels."""
    found = []
    for scale in scales_in(objective.prior):
        if scale.name == "lengthscale" and scale.raw in bounds:
            base = float(scale.base)
            lower, upper = (base * math.exp(bound) for bound in bounds[scale.raw])
            found.append(
                _Lengthscale(scale.raw, (lower, upper), functools.partial(_log_over, base))
            )
    for kernel in objective.prior.modules():
        if (
            isinstance(kernel, Kernel)
            and kernel.has_lengthscale
            and kernel.raw_lengthscale in bounds
        ):
            constraint = kernel.raw_lengthscale_constraint
            limits = float(constraint.lower_bound.max()), float(constraint.upper_bound.min())
            found.append(_Lengthscale(kernel.raw_lengthscale, limits, constraint.inverse_transform))
    return found


def _log_over(base: float, value: Tensor) -> Tensor:
    return (value / base).log()


def _set_lengthscales(
    objective: Objective, lengthscales: list[_Lengthscale], place: np.ndarray
) -> None:
    """`place` has a number in (0, 1) for each, which is its place between the ends, in logs."""
    ends = 1 / _LENGTH_MARGIN, _LENGTH_MARGIN * sum(objective.prior.structure.shape)
    for raw, limits, to_raw in lengthscales:
        shortest, longest = np.clip(ends, *limits)
        own, place = np.split(place, [raw.numel()])
        if shortest < longest:
            values = torch.tensor(shortest * (longest / shortest) ** own, device=raw.device)
            raw.copy_(to_raw(values).view_as(raw))


def _spread(count: int, unknowns: int) -> np.ndarray:
    """Sobol's points, inside the unit cube."""
    if not count or not unknowns:
        return np.zeros((0, unknowns))
    with torch.device("cpu"):
        points = torch.quasirandom.SobolEngine(unknowns).draw(count, dtype=torch.float64).numpy()
    return points + 0.5 / 2 ** math.ceil(math.log2(count))


def _above_neighbours(places: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The places that are higher than their two nearest for each unknown, the highest first."""
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    nearest = distances.argsort(1, kind="stable")[:, : 2 * places.shape[1] + 1]
    peaks = np.flatnonzero((heights[:, None] >= heights[nearest]).all(1))
    return peaks[np.argsort(-heights[peaks], kind="stable")]
