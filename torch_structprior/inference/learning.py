"""Maximising the evidence: the choice of a method, and the climb from each start."""

import contextlib
import math
import warnings

import gpytorch
import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor
from torch.distributions.constraints import interval

from .._dense.conjugate_gradients import NotConvergedError
from .._dense.rounding import EPS, HOPELESS_CONDITION, membership_bound, precision
from .._plumbing.compat import no_autocast
from .._plumbing.scales import Scale, scales_in
from ..measurements.observations import Observations
from ..solvers.choice import EXACTNESS, QUICK, chosen_solver, direct_solver
from ..solvers.costs import FLOP_SECONDS
from .objective import NOISE_FLOOR, Objective, Unknowns
from .optimise import UNBOUNDED, Bounds, assign, attempt, flattened, in_float64, minimise
from .parameters import PriorParameters
from .probe_learning import MOST_PARAMETERS, maximize_by_probes
from .profile import STEP
from .spectrum import TIE, is_diagonal_problem
from .starts import SHARE, Start, compared_start, searched_starts

# How far the log of a scale may move from the data's own. Beyond that, one standard deviation is
# lost in the rounding of another.
_RANGE = -2 * math.log(EPS)
# Exact learning costs about this many exact solves, and probes this many iterative ones.
_EXACT_SOLVES, _ITERATIVE_SOLVES = 60, 4
_PATIENCE = 5.0  # seconds below which exact learning is preferred, however fast probes are
_SLOPE_IN_NATS = 5e-3  # for the log of a scale: far inside the uncertainty that the data leave


def maximize(
    prior: PriorParameters, data: Observations, device: torch.device, unknowns: Unknowns
) -> Tensor:
    """Train the unknown parameters in place, and return the factor on the noise."""
    with torch.inference_mode(False), no_autocast(device):
        with torch.no_grad():
            objective = Objective(prior, data, device, unknowns)
        learned = objective.learned
        if not objective.sizes.rows:
            return torch.ones((), dtype=torch.float64, device=device)
        scales = {s: _allowed(s) for s in scales_in(prior) if any(s.raw is p for p in learned)}
        unenforced = _unenforced_bounds(prior)
        bounds: dict[Tensor, Bounds] = {p: unenforced.get(p, UNBOUNDED) for p in learned}
        if unknowns.noise:
            bounds[objective.log_noise] = math.log(NOISE_FLOOR), _RANGE
        solver = _learning_solver(objective, sum(tensor.numel() for tensor in bounds))
        with in_float64(prior.parameters()), contextlib.ExitStack() as lifted:
            # A constraint's transform is flat near its bounds, so the optimiser keeps to them.
            for scale in scales:
                lifted.enter_context(scale.unconstrained())
            _move_to_data_scales(objective, scales)
            for scale, limits in scales.items():
                assert scale.raw is not None
                bounds[scale.raw] = _log_bounds(limits, float(scale.base))
            if bounds:
                _learn(objective, bounds, solver)
        return objective.noise_factor().detach()


def _learn(objective: Objective, bounds: dict[Tensor, Bounds], solver: str) -> None:
    """Move the keys of `bounds` from the data's own scales to the highest maximum that is found."""
    starts = []
    if _spectrum_pays(objective, solver):
        with torch.no_grad():
            objective.summarise(solver)
        starts = searched_starts(objective, bounds)
    if solver == "iterative":
        if starts:
            assign(list(bounds), starts[0].point)
        if _try_probes(objective, bounds):
            return
        solver, starts = "sparse", [Start(flattened(list(bounds)), 0.0)]
    elif any(start.condition > HOPELESS_CONDITION for start in starts):
        # There the solvers that square the condition number would give mostly rounding error.
        may_change = solver in ("cholesky", "dual") and objective.unknowns.solver == "auto"
        if may_change and _EXACT_SOLVES * objective.costs.seconds("qr") < _PATIENCE:
            solver = "qr"
    with torch.no_grad():
        objective.use_solver(solver)
    starts = starts or [compared_start(objective, bounds)]
    assign(list(bounds), starts[0].point)
    if objective.flat and solver == "sparse":
        _warn_if_stiff(starts[0])
        if objective.one_factor and not objective.has_hyperpriors:
            return  # the search has found the maximum
    if len(starts) > 1 or solver == "sparse":
        _climb_roughly(objective, bounds, starts)
    if solver != "sparse":  # whose steps are too dear for the last digits
        minimise(objective.loss, bounds, objective.unknowns.steps)


def _warn_if_stiff(start: Start) -> None:
    if start.condition > HOPELESS_CONDITION / math.exp(STEP):
        warnings.warn(
            "the data ask for so little variation that float64 can hardly factorise this prior, so "
            "a smaller outputscale may fit them better; use a lower order, or a coarser grid",
            NumericalWarning,
            stacklevel=2,
        )


def _spectrum_pays(objective: Objective, solver: str) -> bool:
    """Whether a spectrum is quick, or costs less than the part of the climb that it saves."""
    costs, seconds = objective.costs, objective.spectrum_seconds
    if (
        objective.flat
        or objective.whole_grid
        or solver in ("cholesky", "qr")
        or is_diagonal_problem(costs.prior, costs.data)
    ):
        return math.isfinite(seconds)
    if solver == "dual" and seconds < _EXACT_SOLVES / 2 * costs.seconds(solver):
        return True
    reading = 2 * FLOP_SECONDS * costs.rows * costs.unknowns * min(costs.rows, costs.unknowns)
    return seconds + reading < QUICK / 2


def _climb_roughly(objective: Objective, bounds: dict[Tensor, Bounds], starts: list[Start]) -> None:
    """Run L-BFGS from each start until no gain matters, and move to the highest end."""
    tensors, slope = list(bounds), _SLOPE_IN_NATS / objective.values
    best = Start(starts[0].point, -math.inf)
    for start in starts:
        assign(tensors, start.point)
        loss = attempt(lambda: minimise(objective.loss, bounds, objective.unknowns.steps, slope))
        if isinstance(loss, Exception):
            if len(starts) == 1:
                raise loss
        elif (height := -float(loss) * objective.values) > best.height + TIE:
            best = Start(flattened(tensors), height)
    assign(tensors, best.point)


def _try_probes(objective: Objective, bounds: dict[Tensor, Bounds]) -> bool:
    """Learn from probes. False if iteration failed, and the sparse solver must go on from here."""
    try:
        maximize_by_probes(objective, bounds, objective.unknowns.stopping.checked())
    except NotConvergedError:
        if objective.unknowns.solver != "auto" or objective.costs.obstacle("sparse"):
            raise
        return False
    return True


def _learning_solver(objective: Objective, parameters: int) -> str:
    """The direct solver of each step, or "iterative" for learning from probes."""
    costs, asked = objective.costs, objective.unknowns.solver
    if costs.data.normal is not None:
        return "cholesky"
    if objective.flat:
        return objective.flat_solver()
    name = chosen_solver(costs, asked)
    if asked == "auto" and name == "sparse" and not costs.obstacle("iterative"):
        allowed = max(_PATIENCE, EXACTNESS * _ITERATIVE_SOLVES * costs.seconds("iterative"))
        name = "iterative" if _EXACT_SOLVES * costs.seconds(name) > allowed else name
    if name != "iterative" or parameters <= MOST_PARAMETERS:
        return name
    if asked == "auto" and not costs.obstacle(direct_solver(costs)):
        return direct_solver(costs)
    raise ValueError(
        f"solver='iterative' learns at most {MOST_PARAMETERS} numbers, but {parameters} require a "
        "gradient; freeze some with requires_grad_(False)"
    )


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
    return max(least, -_RANGE), min(math.log(upper / base), _RANGE)


def _unenforced_bounds(module: gpytorch.Module) -> dict[Tensor, Bounds]:
    """The constraints with `transform=None`, which GPyTorch leaves to the optimiser."""
    return {
        parameter: (float(constraint.lower_bound.max()), float(constraint.upper_bound.min()))
        for _, parameter, constraint in module.named_parameters_and_constraints()
        if constraint is not None and not constraint.enforced
    }


@torch.no_grad()
def _move_to_data_scales(objective: Objective, scales: dict[Scale, Bounds]) -> None:
    """Let the structured part explain the data's mean square, and slack and noise a share of it."""
    prior, sizes = objective.prior, objective.sizes
    objective.log_noise.fill_(math.log(SHARE) if objective.unknowns.noise else 0.0)
    natural = sizes.residual / (sizes.signal or 1.0)
    usual = {"outputscale": natural * sizes.unit, "slack": natural * SHARE}
    for scale, (lower, upper) in scales.items():
        scale.store(scale.value().clamp(lower, upper))
    for scale, (lower, upper) in scales.items():
        if scale.module is prior:
            given = scale.value()
            scale.store(given.new_tensor(usual[scale.name]).clamp(lower, upper))
            if isinstance(attempt(objective.log_hyperpriors), Exception):  # outside their support
                scale.store(given)
