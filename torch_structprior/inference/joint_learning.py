"""Learning several scales together: those of a sum, an autoregression, or a prior under counts.

No spectrum summarises such a problem, so it is climbed, first from the data's own scales.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from .._dense.conjugate_gradients import NotConvergedError
from .._plumbing.compat import no_autocast, refuse_transforms
from .._plumbing.random import ROUGH_DRAWS, fixed_probes
from .._plumbing.scales import Scale, own_scales, scales_in
from ..covariances import Autoregression, Covariance, isotropic
from ..covariances.processes import Process
from ..measurements.grouping import group_entries
from ..measurements.likelihood import Likelihood
from ..solvers.choice import Costs, automatic_solver, chosen_solver, direct_solver, solve
from ..solvers.kernel import has_closed_kernel, kernel_diagonal
from ..solvers.repeated import (
    for_many_solves,
    prefers_probes,
    qr_if_instant,
    seconds_for_a_step,
    solve_step,
)
from .count_posterior import posterior_given
from .data_scales import is_blind, typical_draws
from .experiment import Experiment, Observed, in_best_form
from .joint_objective import JointObjective
from .joint_search import climb_to_highest
from .learning import too_many_for_probes, warn_of_stiffness
from .objective import NOISE_FLOOR, Unknowns
from .optimise import Bounds, attempt, restored_on_failure
from .parameters import snapshot, source_of
from .posterior import Posterior
from .prior import Prior, StructuredPrior
from .probe_learning import MOST_PARAMETERS, maximize_by_probes
from .ranges import RANGE, Ranges, unconstrained
from .starts import SHARE

_APART = 16.0  # the ratio given to equal lengthscales, so that each can find a scale of its own


def learns_jointly(prior: Prior, noise: object, trains: bool) -> bool:
    """Whether this is beyond one covariance with one factor on the noise."""
    if len(prior.parts) > 1 or isinstance(noise, Likelihood):
        return True
    (part,) = prior.parts
    source = source_of(part)
    moves = isinstance(source, Autoregression) and source.coefficients.requires_grad
    return moves or (trains and isinstance(noise, Process))


def learned_posterior(
    prior: Prior,
    experiment: Experiment,
    unknowns: Unknowns,
    device: torch.device,
    levels: Sequence[Tensor | None] = (),
    private: bool = False,
) -> Posterior:
    """Train the unknowns in place, and give the posterior there.

    Nobody else holds a `private` prior, so its gradients are of no use afterwards.
    """
    refuse_transforms("learning the scales", "learn them first, then use condition")
    forms, noise = prior._forms(device, levels), experiment.noise
    trained = nn.ModuleList([prior, *([noise] if isinstance(noise, Process) else [])])  # type: ignore[list-item]
    with restored_on_failure(trained):
        with torch.inference_mode(False), no_autocast(device), torch.no_grad():
            patience = _no_hurry if isinstance(noise, Autoregression) else seconds_for_a_step
            observed = in_best_form(forms, experiment, unknowns.solver, True, patience)
            objective = JointObjective(prior, experiment, observed, unknowns.noise, levels)
            if objective.rows:
                _maximize(objective, unknowns)
            factor = objective.noise_factor().detach()
        if objective.process is not None:
            given = objective.process.given_noise_scale
            objective.process.noise_scale = factor * (1.0 if given is None else given.to(device))
        elif unknowns.noise:
            experiment = replace(experiment, noise=factor)
        for parameter in prior.parameters() if private else ():
            parameter.requires_grad_(False)
        final = in_best_form(forms, experiment, unknowns.solver)
        return posterior_given(final, unknowns.solver, unknowns.stopping, objective.eta)


def _no_hurry(costs: Costs) -> float:
    return math.inf  # probes cannot simulate such noise


def _solver_for_steps(costs: Costs, may_probe: bool) -> str:
    """Probes simulate data, which a flat prior cannot do."""
    if not (may_probe and costs.prior.proper) or costs.obstacle("iterative"):
        return direct_solver(costs)
    name = automatic_solver(costs)
    return "iterative" if name == "sparse" and prefers_probes(costs) else name


def _solver(objective: JointObjective, asked: str, parameters: int) -> str:
    costs = Costs(objective.observed.prior, objective.data)
    may_probe = costs.prior.proper and not isinstance(objective.process, Autoregression)
    if asked == "iterative" and not may_probe:
        raise ValueError(
            "solver='iterative' cannot learn a prior or a noise with flat directions; "
            "use solver='sparse' or 'auto'"
        )
    if asked == "auto":
        name = _solver_for_steps(costs, may_probe and parameters <= MOST_PARAMETERS)
        if name == "iterative" and not costs.prior.orthonormal:  # whose parts precondition poorly
            name = automatic_solver(costs)
        asked = qr_if_instant(costs, for_many_solves(costs, name))
    if asked == "iterative" and parameters > MOST_PARAMETERS:
        raise too_many_for_probes(parameters)
    return chosen_solver(costs, asked)


def _maximize(objective: JointObjective, unknowns: Unknowns) -> None:
    own = [] if objective.process is None else objective.process.parameters()
    design = objective.observed.checked.design
    assert design is not None
    parts = objective.prior.parts if unknowns.parameters else ()
    device, row_eps = objective.device, objective.observed.checked.data.row_eps
    blind = {part.raw_outputscale for part in parts if is_blind(part, device, design, row_eps)}
    wanted = dict.fromkeys([*unknowns.parameters, *own])
    learned = [p for p in wanted if p.requires_grad and p not in blind]
    count = sum(parameter.numel() for parameter in learned) + unknowns.noise
    if not count:
        return
    solver = _solver(objective, unknowns.solver, count)
    with unconstrained(objective.modules, learned) as ranges:
        _part_equal_lengthscales(objective, ranges)
        size = _move_to_data_scales(objective, ranges, solver)
        bounds = ranges.bounds()
        if unknowns.noise:
            bounds[objective.log_noise] = math.log(NOISE_FLOOR), RANGE
        objective.use_solver(solver)
        if solver != "iterative" or not _probes_succeed(objective, bounds, unknowns):
            is_stiff = climb_to_highest(objective, bounds, size / objective.noise_unit)
            if is_stiff and solver == "sparse" and not objective.observed.prior.proper:
                warn_of_stiffness()


def _probes_succeed(
    objective: JointObjective, bounds: dict[Tensor, Bounds], unknowns: Unknowns
) -> bool:
    """If iteration fails, the sparse solver goes on from there."""
    try:
        maximize_by_probes(objective, bounds, unknowns.stopping.checked())
    except NotConvergedError:
        costs = Costs(objective.observed.prior, objective.data)
        if unknowns.solver != "auto" or costs.obstacle("sparse"):
            raise
        objective.use_solver("sparse")
        return False
    return True


def _part_equal_lengthscales(objective: JointObjective, ranges: Ranges) -> None:
    """Parts that start alike have equal slopes for ever. The earlier gets the shorter."""
    alike: dict[tuple, list[Scale]] = {}
    for part in objective.prior.parts:
        for scale in scales_in(part):
            if scale.name == "lengthscale" and scale in ranges.scales:
                level = round(float(scale.value().log().mean()), 6)
                group = alike.setdefault((repr(part.structure), level), [])
                group += [scale] * (scale not in group)
    for group in alike.values():
        for place, scale in enumerate(group, 0):
            ranges.store(scale, scale.value() * _APART ** (place - (len(group) - 1) / 2))


def _move_to_data_scales(objective: JointObjective, ranges: Ranges, solver: str) -> float:
    """Let each variance explain as much as the noise, and then all of them the data.

    Gives the data's mean square, over the noise as it was given.
    """
    observed, device = objective.observed, objective.device
    ((_, _, noise, _),), parts = observed.checked.data.blocks, objective.prior.parts
    if noise.singular or noise.flat is not None:
        noise = isotropic(1.0, noise.size, device)
    signals = [pair for part in parts for pair in _signals(part, observed, noise).items()]
    scales = {
        scale: scale.value() / signal.to(scale.base.device) / len(parts)
        for scale, signal in signals
        if scale in ranges.scales and signal > 0
    }
    given = {scale: scale.value() for scale in scales}
    # A noise that is unknown or 0 has no unit, so the variances that are held give the first one.
    held = max((float(signal) for scale, signal in signals if scale not in scales), default=0.0)
    unit = (held or 1.0) if objective.learns_noise or observed.checked.data.has_exact else 1.0
    for scale, value in scales.items():
        ranges.store(scale, value * unit)
    size = unit * _mean_square(objective, solver, unit if objective.learns_noise else 1.0)
    objective.noise_unit = size if objective.learns_noise else 1.0
    if objective.learns_noise and objective.process is None:
        objective.log_noise.fill_(math.log(SHARE))
    for scale, value in scales.items():
        ranges.store(scale, value * size)
        if isinstance(attempt(objective.log_hyperpriors), Exception):  # outside their support
            ranges.store(scale, given[scale])
    return size


def _signals(part: StructuredPrior, observed: Observed, noise: Covariance) -> dict[Scale, Tensor]:
    """About the mean square of the measurements that each variance gives, over their noise."""
    prior, design, (outputscale, slack) = observed.prior, observed.checked.design, own_scales(part)
    rows = observed.checked.data.blocks[0].design
    if has_closed_kernel(prior, rows):  # with perhaps too many entries to draw
        signal = (kernel_diagonal(prior, rows) / noise.diagonal()).mean()
        return {outputscale: signal, slack: signal}
    along = replace(snapshot(part, prior.device), slack=0.0).gaussian()
    draws = {outputscale: along.space.expand_flat(typical_draws(along.covariance))}
    if slack.raw is not None:
        white = fixed_probes(ROUGH_DRAWS, along.space.size, prior.device)
        draws[slack] = white * (slack.value().to(prior.device) / SHARE).sqrt()
    assert design is not None
    measured = {scale: design.times(tensors) for scale, tensors in draws.items()}
    return {scale: (values * noise.solve(values)).mean() for scale, values in measured.items()}


def _mean_square(objective: JointObjective, solver: str, factor: float) -> float:
    """Of the data in units of `factor` times their noise, less what the prior leaves free."""
    observed, counts = objective.observed, objective.counts
    prior, data = objective.gaussian(), observed.checked.data
    if counts is not None:  # whose noise here is 1, on the scale of η
        (block,), (rows,) = data.blocks, counts.blocks
        data = replace(
            data, blocks=(block._replace(residual=(counts.estimate() - rows.offset)[:, None]),)
        )
    data = prior.centred(data).scaled(objective.log_noise.new_tensor(factor))
    if prior.proper and not data.has_exact:
        ((_, residual, noise, _),) = data.blocks
        square, rows_left = float(noise.quadratic(residual.mT)), float(noise.rank)
    else:
        if solver == "sparse":  # whose lost digits do not matter for a start
            solution = solve_step(Costs(prior, group_entries(prior.space, data)), solver)
        else:
            solution = solve(prior, data, solver if solver != "entries" else "auto")
        square, rows_left, _ = map(float, solution.data.constant.plus(*solution.terms))
    size = square / max(rows_left * data.outputs, 1)
    if counts is None and not (objective.learns_noise or data.has_exact):
        return max(size, 1.0)  # at least their known noise
    return size or NOISE_FLOOR**2  # data that equal the prior mean have no scale of their own
