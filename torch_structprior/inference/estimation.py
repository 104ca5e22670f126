"""`maximize_evidence`: the posterior at the scales that the data choose."""

import warnings
from dataclasses import replace

import torch

from .._checks.arrays import Array
from .._checks.labels import held_labels
from .._dense.conjugate_gradients import Stopping
from .._plumbing.compat import refuse_transforms
from .._plumbing.limits import memory_errors
from .._plumbing.module import trainable
from ..covariances.processes import Process
from ..measurements.checking import CheckedData, DesignLike, design_device
from ..measurements.grouping import group_entries
from ..solvers.choice import require_known, solve
from ..solvers.entries import is_diagonal
from ..solvers.problem import Gaussian
from .data_scales import is_blind, require_identifiable
from .experiment import Experiment, NoiseLike
from .joint_learning import learned_posterior, learns_jointly
from .learning import maximize
from .objective import Unknowns
from .optimise import restored_on_failure
from .parameters import require_evidence, snapshot
from .posterior import Posterior
from .prior import Prior, StructuredPrior, any_prior


@memory_errors()
@trainable()
def maximize_evidence(
    prior: Prior,
    design: DesignLike,
    y: Array,
    noise: NoiseLike | None = None,
    solver: str = "auto",
    *,
    tolerance: float = 1e-10,
    max_iterations: int = 5000,
) -> Posterior:
    """Train `prior` in place to maximise log p(y), and return its posterior.

    Every parameter that requires a gradient is learned: outputscale, a finite slack, lengthscales,
    K, the kernel's, and those of each part of a sum. So is a scalar noise, if `noise` is None; it
    stays above 10⁻¹⁰ of the data's mean square. `sp.Smooth` or `sp.Autoregression` as the noise is
    trained in place too, with its `noise_scale`.

    The evidence often has several maxima, and the scales are searched for the highest,
    as far as the problem's size allows. Hyperpriors registered on the prior or its parts count.
    The arguments are those of `prior.condition`.

    A direct solver gives the exact evidence. "iterative" estimates its slope from simulated data,
    at any size, and gives the same result at every run. "auto" chooses by their cost.
    """
    for part in any_prior(prior).parts:
        require_evidence(part)
    require_known(solver)
    stopping, device = (
        Stopping(tolerance, max_iterations).checked(),
        design_device(design, y) or prior.device,
    )
    experiment = Experiment(
        design, y, 1.0 if noise is None else noise, prior.dtype, held_labels(prior)
    )
    learns_noise = noise is None or isinstance(noise, Process)
    unknowns = Unknowns([*prior.parameters()], learns_noise, solver=solver, stopping=stopping)
    if learns_jointly(prior, noise, trains=True):
        return learned_posterior(prior, experiment, unknowns, device)
    (prior,) = prior.parts
    _, start, measurements, _ = experiment.observed(prior._forms(device)[0], anchored=True)
    scales = prior.raw_outputscale, prior.raw_slack
    learns_both = all(raw is not None and raw.requires_grad for raw in scales)
    if noise is None and measurements.rows and learns_both and start.two_scales():
        with torch.no_grad():
            require_identifiable(measurements.data.blocks[0].design)
    refuse_learning_under_transforms(measurements)
    with restored_on_failure(prior):
        measurements = learn(prior, start, measurements, unknowns)
        return posterior_of(snapshot(prior, start.device).gaussian(), measurements, unknowns)


def posterior_of(prior: Gaussian, measurements: CheckedData, unknowns: Unknowns) -> Posterior:
    """For measurements about the prior's anchor."""
    data = prior.centred(measurements.data)
    return Posterior(solve(prior, data, unknowns.solver, unknowns.stopping), measurements)


def refuse_learning_under_transforms(measurements: CheckedData) -> None:
    residual = measurements.data.blocks[0].residual
    refuse_transforms("learning the scales", "learn them first, then use condition", residual)


def learn(
    prior: StructuredPrior, start: Gaussian, measurements: CheckedData, unknowns: Unknowns
) -> CheckedData:
    """Train the unknowns, and return the measurements with their final noise."""
    raw = measurements.data
    data = group_entries(start.space, raw)
    seen_once = is_diagonal(start, data) and not data.constant.rows
    if unknowns.noise and unknowns.parameters and measurements.rows and seen_once:
        warnings.warn(
            "no value is observed twice, so these data can hardly tell noise from signal and the "
            "error bars may be far too small; pass the noise, or give the prior a kernel or "
            "sp.Smooth",
            stacklevel=5,
        )
    design = measurements.design
    if unknowns.parameters and design and is_blind(prior, start.device, design, raw.row_eps):
        others = [p for p in unknowns.parameters if p is not prior.raw_outputscale]
        unknowns = replace(unknowns, parameters=others)
    factor = maximize(prior, raw if raw.has_exact else data, start.device, unknowns)
    if not unknowns.noise:
        return measurements._replace(data=data)
    return measurements._replace(data=data.scaled(factor), noise=measurements.noise.scaled(factor))
