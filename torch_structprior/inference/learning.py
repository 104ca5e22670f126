"""Maximising the evidence: the choice of a method, and the climb from each start."""

import math
import warnings

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._dense.conjugate_gradients import NotConvergedError
from .._dense.rounding import HOPELESS_CONDITION
from .._plumbing.compat import no_autocast
from ..measurements.observations import Observations
from ..solvers.choice import PATIENCE, QUICK, chosen_solver, direct_solver
from ..solvers.costs import FLOP_SECONDS
from ..solvers.repeated import (
    EXACT_SOLVES,
    dense_is_instant,
    for_many_solves,
    prefers_probes,
    too_stiff,
)
from .objective import NOISE_FLOOR, Objective, Unknowns
from .optimise import Bounds, assign, attempt, flattened, minimise
from .parameters import PriorParameters
from .probe_learning import MOST_PARAMETERS, maximize_by_probes
from .ranges import RANGE, Ranges, unconstrained
from .spectrum import TIE, is_diagonal_problem
from .starts import SHARE, Start, compared_start, searched_starts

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
        count = sum(parameter.numel() for parameter in learned) + unknowns.noise
        solver = _learning_solver(objective, count)
        with unconstrained(prior, learned) as ranges:
            _move_to_data_scales(objective, ranges)
            bounds = ranges.bounds()
            if unknowns.noise:
                bounds[objective.log_noise] = math.log(NOISE_FLOOR), RANGE
            if bounds:
                _learn(objective, bounds, solver)
        return objective.noise_factor().detach()


def _learn(objective: Objective, bounds: dict[Tensor, Bounds], solver: str) -> None:
    """Move the keys of `bounds` from the data's own scales to the highest maximum that is found."""
    starts, searched = [], _spectrum_pays(objective, solver)
    if searched:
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
        solver = _without_squaring(objective, solver)
    with torch.no_grad():
        objective.use_solver(solver)
    nowhere = searched and not starts and not objective.has_hyperpriors
    if nowhere and objective.flat and solver == "sparse":
        raise too_stiff(math.inf)
    starts = starts or [compared_start(objective, bounds)]
    assign(list(bounds), starts[0].point)
    if objective.flat and solver == "sparse":
        if starts[0].condition > HOPELESS_CONDITION and not dense_is_instant(objective.costs):
            warn_of_stiffness()
        if objective.one_factor and not objective.has_hyperpriors:
            return  # the search has found the maximum
    if len(starts) > 1 or solver == "sparse":
        _climb_roughly(objective, bounds, starts)
    if solver != "sparse":  # whose steps are too dear for the last digits
        minimise(objective.loss, bounds, objective.unknowns.steps)


def _without_squaring(objective: Objective, solver: str) -> str:
    """QR if it can be afforded, where this solver's evidence would be mostly rounding error."""
    if solver == "cholesky" and objective.flat:  # which has no spectrum to climb on
        return "qr"
    is_chosen = solver == "sparse" and objective.unknowns.solver == "auto"
    is_quick = EXACT_SOLVES * objective.costs.seconds("qr") < PATIENCE
    return "qr" if is_quick and (is_chosen or solver in ("cholesky", "dual")) else solver


def warn_of_stiffness() -> None:
    warnings.warn(
        "the data ask for so little variation that float64 can hardly factorise this prior, so a "
        "smaller outputscale may fit them better; use a lower order, coarser grid or shorter gaps",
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
    if solver == "dual" and seconds < EXACT_SOLVES / 2 * costs.seconds(solver):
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
    if asked == "auto" and name == "sparse" and prefers_probes(costs):
        name = "iterative"
    elif asked == "auto" and not objective.one_factor:  # for which one spectrum serves every step
        name = for_many_solves(costs, name)
    if name != "iterative" or parameters <= MOST_PARAMETERS:
        return name
    if asked == "auto" and not costs.obstacle(direct_solver(costs)):
        return direct_solver(costs)
    raise too_many_for_probes(parameters)


def too_many_for_probes(parameters: int) -> ValueError:
    return ValueError(
        f"solver='iterative' learns at most {MOST_PARAMETERS} numbers, but {parameters} require a "
        "gradient; freeze some with requires_grad_(False)"
    )


@torch.no_grad()
def _move_to_data_scales(objective: Objective, ranges: Ranges) -> None:
    """Let the structured part explain the data's mean square, and slack and noise a share of it."""
    prior, sizes = objective.prior, objective.sizes
    objective.log_noise.fill_(math.log(SHARE) if objective.unknowns.noise else 0.0)
    natural = sizes.residual / (sizes.signal or 1.0)
    usual = {"outputscale": natural * sizes.unit, "slack": natural * SHARE}
    for scale in ranges.scales:
        if scale.module is prior:
            given = scale.value()
            ranges.store(scale, given.new_tensor(usual[scale.name]))
            if isinstance(attempt(objective.log_hyperpriors), Exception):  # outside their support
                scale.store(given)
