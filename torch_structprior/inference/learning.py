"""Maximising the evidence, from the data's own scale."""

import contextlib
import math

import gpytorch
import numpy as np
import torch
from torch import Tensor

from .._support.conjugate_gradients import NotConvergedError
from .._support.optimise import UNBOUNDED, Bounds, attempt, in_float64, minimise
from .._support.products import no_autocast
from .._support.scales import Scale, scales_in
from ..measurements.observations import Observations
from ..solvers.choice import EXACTNESS, chosen_solver, direct_solver
from .objective import NOISE_FLOOR, Objective, Unknowns
from .parameters import PriorParameters
from .probe_learning import MOST_PARAMETERS, maximize_by_probes

_RANGE = 40.0  # how far the log of a scale may move from the data's own
# Exact learning costs about this many sparse solves, and probes this many iterative ones.
_SPARSE_SOLVES, _ITERATIVE_SOLVES = 60, 4
_QUICK = 5.0  # seconds below which exact learning is preferred, however fast probes are
_SLOPE_IN_NATS = 5e-3  # for the log of a scale: far inside the uncertainty that the data leave
_SHARES = (0.5, 0.05, 1e-3)  # of the data's mean square, tried as noise and as slack to start from


def maximize(
    prior: PriorParameters, data: Observations, device: torch.device, unknowns: Unknowns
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
        solver = _learning_solver(objective, sum(tensor.numel() for tensor in bounds))
        if solver != "iterative":
            with torch.no_grad():
                objective.use_solver(solver)
        with in_float64(prior.parameters()), contextlib.ExitStack() as lifted:
            # A constraint's transform is flat near its bounds, so the optimiser keeps to them.
            for scale in scales:
                lifted.enter_context(scale.unconstrained())
            _start(objective, scales, compare=solver != "iterative")
            for scale, limits in scales.items():
                assert scale.raw is not None
                bounds[scale.raw] = _log_bounds(limits, float(scale.base))
            if solver == "iterative" and bounds:
                solver = _try_probes(objective, bounds)
            if solver == "sparse":  # whose steps are dear, and whose data are many
                slope = _SLOPE_IN_NATS / (objective.sizes.rows * data.outputs)
                minimise(objective.loss, bounds, unknowns.steps, slope)
            elif solver != "iterative":
                minimise(objective.loss, bounds, unknowns.steps)
        return objective.noise_factor().detach()


def _try_probes(objective: Objective, bounds: dict[Tensor, Bounds]) -> str:
    """Learn from probes and return "iterative"; or "sparse", if that must go on from here."""
    try:
        maximize_by_probes(objective, bounds, objective.unknowns.stopping.checked())
    except NotConvergedError:
        if objective.unknowns.solver != "auto" or objective.costs.obstacle("sparse"):
            raise
        with torch.no_grad():
            objective.use_solver("sparse")
        return "sparse"
    return "iterative"


def _learning_solver(objective: Objective, parameters: int) -> str:
    """The direct solver of each step, or "iterative" for learning from probes."""
    costs, asked = objective.costs, objective.unknowns.solver
    if costs.data.normal is not None:
        return "cholesky"
    name = chosen_solver(costs, asked)
    if asked == "auto" and name == "sparse" and not costs.obstacle("iterative"):
        allowed = max(_QUICK, EXACTNESS * _ITERATIVE_SOLVES * costs.seconds("iterative"))
        name = "iterative" if _SPARSE_SOLVES * costs.seconds(name) > allowed else name
    if name != "iterative" or parameters <= MOST_PARAMETERS:
        return name
    if asked == "auto" and not costs.obstacle(direct_solver(costs)):
        return direct_solver(costs)
    raise ValueError(
        f"solver='iterative' learns at most {MOST_PARAMETERS} numbers, but {parameters} require a "
        "gradient; freeze some with requires_grad_(False)"
    )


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
def _start(objective: Objective, scales: dict[Scale, Bounds], compare: bool) -> None:
    """Move the variances to the data's own scale: to the best of a few points, if `compare`."""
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

    if not compare:  # the middle share, or the given scales if they have hyperpriors
        move(starts[-1] if len(starts) > len(_SHARES) else starts[1])
        return
    results = []
    for start in starts:
        move(start)
        results.append(attempt(objective.loss))
    losses = [math.inf if isinstance(result, Exception) else float(result) for result in results]
    if min(losses) == math.inf and isinstance(results[0], Exception):
        raise results[0]
    move(starts[int(np.argmin(losses))])
