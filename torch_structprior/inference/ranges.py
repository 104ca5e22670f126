"""The range within which learning may move each parameter."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import gpytorch
import torch
from torch import Tensor, nn
from torch.distributions.constraints import interval

from .._dense.rounding import EPS, membership_bound, precision
from .._plumbing.scales import Scale, scales_in
from .optimise import UNBOUNDED, Bounds, in_float64

# How far the log of a scale may move from the data's own. Beyond that, one standard deviation is
# lost in the rounding of another.
RANGE = -2 * math.log(EPS)


@dataclass(frozen=True)
class Ranges:
    scales: dict[Scale, Bounds]  # those that are learned, with the bounds of their values
    others: dict[Tensor, Bounds]

    def store(self, scale: Scale, value: Tensor) -> None:
        scale.store(value.clamp(*self.scales[scale]))

    def bounds(self) -> dict[Tensor, Bounds]:
        """Of each raw parameter, about the values that the scales have now."""
        own = {s.raw: _log_bounds(limits, float(s.base)) for s, limits in self.scales.items()}
        return {raw: own.get(raw, limits) for raw, limits in self.others.items()}


@contextlib.contextmanager
def unconstrained(model: nn.Module, learned: Sequence[Tensor]) -> Iterator[Ranges]:
    """Hold the parameters in float64, and each scale as `base · exp(raw)`.

    A constraint's transform is flat near its bounds, so the optimiser keeps to them itself.
    """
    scales = {s: _allowed(s) for s in scales_in(model) if any(s.raw is p for p in learned)}
    unenforced = _unenforced_bounds(model)
    ranges = Ranges(scales, {p: unenforced.get(p, UNBOUNDED) for p in learned})
    with in_float64(model.parameters()), contextlib.ExitStack() as lifted:
        for scale in scales:
            lifted.enter_context(scale.unconstrained())
            with torch.no_grad():
                ranges.store(scale, scale.value())
        yield ranges


@torch.enable_grad()
def _allowed(scale: Scale) -> Bounds:
    """The scale's bounds, within the support of each hyperprior that is on the scale itself."""
    assert scale.raw is not None
    (lower, upper), own = scale.bounds, scale.value()
    for _, owner, hyperprior, closure, _ in scale.module.named_priors():
        value, support = closure(owner), hyperprior.support
        if not isinstance(support, interval) or not value.requires_grad:
            continue
        (slope,) = torch.autograd.grad(value.sum(), [scale.raw], allow_unused=True)
        if slope is not None and value.shape == own.shape and value.allclose(own.to(value)):
            margin = membership_bound(precision(value.dtype))  # an end itself may have no density
            lower = max(lower, float(torch.as_tensor(support.lower_bound).max()) * (1 + margin))
            upper = min(upper, float(torch.as_tensor(support.upper_bound).min()) * (1 - margin))
    return lower, upper


def _log_bounds(bounds: Bounds, base: float) -> Bounds:
    """The range of raw for which `base · exp(raw)` is within the bounds."""
    lower, upper = bounds
    least = math.log(lower / base) if lower else -math.inf
    return max(least, -RANGE), min(math.log(upper / base), RANGE)


def _unenforced_bounds(model: nn.Module) -> dict[Tensor, Bounds]:
    """The constraints with `transform=None`, which GPyTorch leaves to the optimiser."""
    return {
        parameter: (float(constraint.lower_bound.max()), float(constraint.upper_bound.min()))
        for module in model.modules()
        if isinstance(module, gpytorch.Module)
        for _, parameter, constraint in module.named_parameters_and_constraints()
        if constraint is not None and not constraint.enforced
    }
