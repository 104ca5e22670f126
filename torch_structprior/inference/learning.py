"""Maximising the evidence, from the data's own scale."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import gpytorch
import numpy as np
import torch
from torch import Tensor, nn

from .._support.optimise import UNBOUNDED, Bounds, attempt, in_float64, minimise
from .._support.products import no_autocast
from .._support.scales import Scale, scales_in
from ..measurements.observations import Observations
from .data_scales import DataScales, data_scales
from .evidence import evidence_function
from .prior import StructuredPrior, snapshot

NOISE_FLOOR = 1e-10  # times the data's mean square: on exact data the evidence has no maximum
_RANGE = 40.0  # how far the log of a scale may move from the data's own
_SHARES = (0.5, 0.05, 1e-3)  # of the data's mean square, tried as noise and as slack to start from


@dataclass(frozen=True)
class Unknowns:
    """What to learn."""

    parameters: Sequence[nn.Parameter]  # of the prior or of the design; frozen ones are skipped
    noise: bool  # a factor on the data's noise
    level: bool = False  # whether the data's mean was taken out, which used up one row's worth
    reobserve: Callable[[], Observations] | None = None  # the data anew, if parameters change them
    steps: int = 200  # of L-BFGS, at most


def maximize(
    prior: StructuredPrior, data: Observations, device: torch.device, unknowns: Unknowns
) -> Tensor:
    """Train the unknown parameters in place, and return the factor on the noise."""
    with torch.inference_mode(False), no_autocast(device):
        with torch.no_grad():
            objective = Objective(prior, data, device, unknowns)
        if not objective.sizes.rows:
            return torch.ones((), dtype=torch.float64, device=device)
        learned = [parameter for parameter in unknowns.parameters if parameter.requires_grad]
        scales = {s: s.bounds for s in scales_in(prior) if any(s.raw is p for p in learned)}
        unenforced = _unenforced_bounds(prior)
        bounds: dict[Tensor, Bounds] = {p: unenforced.get(p, UNBOUNDED) for p in learned}
        if unknowns.noise:
            bounds[objective.log_noise] = math.log(NOISE_FLOOR), _RANGE
        with in_float64(prior.parameters()), contextlib.ExitStack() as lifted:
            # A constraint's transform is flat near its bounds, so the optimiser keeps to them.
            for scale in scales:
                lifted.enter_context(scale.unconstrained())
            _start(objective, scales)
            for scale, limits in scales.items():
                assert scale.raw is not None
                bounds[scale.raw] = _log_bounds(limits, float(scale.base))
            minimise(objective.loss, bounds, unknowns.steps)
        return objective.noise_factor().detach()


class Objective:
    """`-(log p(y) + log hyperpriors)` for each measured value, at the prior's current numbers."""

    def __init__(
        self, prior: StructuredPrior, data: Observations, device: torch.device, unknowns: Unknowns
    ) -> None:
        self.prior, self.data, self.device, self.unknowns = prior, data, device, unknowns
        start = snapshot(prior, device)
        start.gaussian().require_proper("evidence")
        self.sizes = self._usable(data_scales(start, data))
        self.evidence = None if unknowns.reobserve else evidence_function(start, data)
        self.log_noise = torch.zeros((), dtype=torch.float64, device=device)
        self.log_noise.requires_grad_(unknowns.noise)

    def _usable(self, sizes: DataScales) -> DataScales:
        if self.unknowns.noise or self.data.has_exact:
            # Data that equal the prior mean have no scale of their own.
            return sizes._replace(residual=sizes.residual or NOISE_FLOOR**2)
        return sizes._replace(residual=max(sizes.residual, 1.0))  # at least their known noise

    def noise_factor(self) -> Tensor:
        return self.log_noise.exp() * (self.sizes.residual if self.unknowns.noise else 1.0)

    def loss(self) -> Tensor:
        current, evidence = snapshot(self.prior, self.device), self.evidence
        if evidence is None:
            assert self.unknowns.reobserve is not None
            evidence = evidence_function(current, self.unknowns.reobserve(), once=True)
        total = evidence(current, self.noise_factor()) + log_hyperpriors(self.prior)
        if self.unknowns.level:  # Bessel's correction, without which few data give outputscale 0
            total = total + current.outputscale.log() / 2
        return -total / (self.sizes.rows * self.data.outputs)


def log_hyperpriors(module: gpytorch.Module) -> Tensor | float:
    hyperpriors = module.named_priors()
    return sum(prior.log_prob(value(owner)).sum() for _, owner, prior, value, _ in hyperpriors)


def _log_bounds(bounds: Bounds, base: float) -> Bounds:
    """The range of raw for which `base · exp(raw)` is within the bounds."""
    lower, upper = bounds
    least = math.log(lower / base) if lower else -math.inf
    return max(least, -_RANGE), min(math.log(upper / base), _RANGE)


def _unenforced_bounds(module: gpytorch.Module) -> dict[Tensor, Bounds]:
    """The constraints with `transform=None`, which GPyTorch leaves to the optimiser."""
    return {
        parameter: (float(constraint.lower_bound.max()), float(constraint.upper_bound.min()))
        for _, parameter, constraint in module.named_parameters_and_constraints()
        if constraint is not None and not constraint.enforced
    }


@torch.no_grad()
def _start(objective: Objective, scales: dict[Scale, Bounds]) -> None:
    """Move the variances to the best of a few starting points at the data's own scale."""
    prior, sizes = objective.prior, objective.sizes
    variances = {scale: bounds for scale, bounds in scales.items() if scale.module is prior}
    natural = sizes.residual / (sizes.signal or 1.0)
    starts = [{"outputscale": natural, "slack": natural * s, "noise": s} for s in _SHARES]
    if any(
        True for _ in gpytorch.Module.named_priors(prior)
    ):  # the data's scale may be outside their support
        starts.append({s.name: float(s.value()) for s in variances} | {"noise": _SHARES[0]})

    def move(start: dict[str, float]) -> None:
        for scale, (lower, upper) in variances.items():
            setattr(prior, scale.name, min(max(start[scale.name], lower), upper))
        objective.log_noise.fill_(math.log(start["noise"]) if objective.unknowns.noise else 0.0)

    results = []
    for start in starts:
        move(start)
        results.append(attempt(objective.loss))
    losses = [math.inf if isinstance(result, Exception) else float(result) for result in results]
    if min(losses) == math.inf and isinstance(results[0], Exception):
        raise results[0]
    move(starts[int(np.argmin(losses))])
