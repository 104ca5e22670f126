"""`complete`: the posterior of a tensor of which some entries were seen."""

from dataclasses import replace

import torch
from torch import Tensor

from .._checks.arrays import Array, as_tensor, device_of, float_dtype, require_finite
from .._checks.labels import ROWS, Labels, agreeing, held_labels, is_labelled, table_labels
from .._dense.conjugate_gradients import Stopping
from .._plumbing.limits import memory_errors
from .._plumbing.module import trainable
from ..covariances.arguments import CovarianceLike, as_noise, is_table, weighted_rows
from ..covariances.processes import Process
from ..measurements.entries import Entries
from ..measurements.likelihood import Likelihood, checked_counts
from ..solvers.choice import require_known
from ..solvers.observing import observe
from ..structures import Structure
from ..structures.labelled import only_ties
from . import estimation
from .count_posterior import posterior_given
from .experiment import Experiment, NoiseLike, in_best_form
from .joint_learning import learned_posterior, learns_jointly
from .levels import observed_levels, warn_if_far_from_zero
from .low_rank import MatrixRank, checked_rank, low_rank_posterior
from .objective import Unknowns
from .optimise import restored_on_failure
from .parameters import snapshot
from .posterior import Posterior
from .prior import Prior, StructuredPrior


@memory_errors()
@trainable()
def complete(
    observed: Array,
    structure_or_prior: Structure | Prior,
    noise: NoiseLike | None = None,
    learn: bool = False,
    solver: str = "auto",
    *,
    tolerance: float = 1e-10,
    max_iterations: int = 5000,
    matrix_rank: MatrixRank | None = None,
) -> Posterior:
    """Fill in the missing entries of a tensor, and smooth the others.

    Args:
        observed: shaped like W. NaN, or the mask of a masked array, marks a missing entry. For a
            structure of ties it may be the `(R,)` distinct values, in the order of its
            `coordinates`, such as the series of a Hankel matrix. Each then counts as seen once.
        structure_or_prior: a prior is taken as given. With a bare structure the outputscale is
            learned, about the mean observed level if the structure admits a constant.
        noise: a variance, or one for each entry (shaped like W), or any form that `condition`
            takes for the observed entries in row-major order. Learned if None. With `sp.Poisson` or
            `sp.Binomial`, whose argument is shaped like it, `observed` holds counts.
        learn: train the prior in place, as `maximize_evidence` does. If it has no mean, that is
            centred on the mean observed level. The posterior has that level, but the prior does
            not keep it: give it a `mean` if you will use it again without `learn`.
        solver, tolerance, max_iterations: as for `condition`.
        matrix_rank: the rank of W as a matrix, for a bare structure of ties; a real oscillation in
            a Hankel matrix has rank 2. With "auto", the data choose it and how strictly it holds.
            The fit is a local optimum, and the error bars come from a linearisation about it.
    """
    if torch.jit.is_tracing():
        raise NotImplementedError(
            "complete does not support torch.jit.trace, which would fix the missing entries; "
            "trace prior.condition(sp.Entries(indices), y)"
        )
    require_known(solver)
    if matrix_rank is not None:
        matrix_rank = checked_rank(matrix_rank, structure_or_prior, noise, solver)
    stopping, given = Stopping(tolerance, max_iterations).checked(), structure_or_prior
    prior = given if isinstance(given, Prior) else StructuredPrior(given)
    trains = learn or prior is not given
    structure, device = prior.structure, device_of(observed) or prior.device
    values = as_tensor(observed, "observed").to(device)
    seen = values == values  # NaN alone differs from itself
    design = Entries(_places(structure, seen))
    labels = _labels(prior, observed, noise, seen)
    y = values[design.indices.unbind(1)] if seen.shape == structure.shape else values[seen]
    require_finite(y, "observed (other than NaN)")

    experiment = Experiment(design, y, 1.0 if noise is None else noise, prior.dtype, labels, values)
    experiment = replace(experiment, result_dtype=float_dtype(observed) or prior.dtype)
    if matrix_rank is not None:
        found = experiment.observed(prior._forms(device)[0])
        return low_rank_posterior(found, design.indices, matrix_rank, noise is None)
    if isinstance(noise, Likelihood):
        counts, counted = checked_counts(noise, values, "observed", seen), seen
        told = counts.level()[None] if counts.sizes.any() else y[:0]
    else:
        counted = _with_weight(seen, noise)
        told = y if counted is seen else values[counted]
    places = design.indices if counted is seen else _places(structure, counted)
    levels = observed_levels(prior, told, places) if trains else []
    if not trains or (len(levels) > 1 and all(level is None for level in levels)):
        warn_if_far_from_zero(prior, told, trains)
    if learns_jointly(prior, noise, trains):
        if not trains and noise is not None:
            found = in_best_form(prior._forms(device), experiment, solver)
            return posterior_given(found, solver, stopping)
        learns_noise = noise is None or isinstance(noise, Process)
        parameters = [*prior.parameters()] if trains else []
        unknowns = Unknowns(parameters, learns_noise, solver=solver, stopping=stopping)
        return learned_posterior(prior, experiment, unknowns, device, levels, prior is not given)
    (prior,), level = prior.parts, next(iter(levels), None)
    assert not isinstance(noise, Likelihood)
    start, given_noise = snapshot(prior, device, level).gaussian(), 1.0 if noise is None else noise
    measurements = observe(start, design, y, given_noise, prior.dtype, labels, True, seen)
    measurements = measurements._replace(dtype=float_dtype(observed) or prior.dtype)
    parameters = [*prior.parameters()] if trains else []
    unknowns = Unknowns(parameters, noise is None, level, solver=solver, stopping=stopping)
    if not trains and noise is not None:
        return estimation.posterior_of(start, measurements, unknowns)
    estimation.refuse_learning_under_transforms(measurements)
    with restored_on_failure(prior):
        measurements = estimation.learn(prior, start, measurements, unknowns)
        if prior is not given:  # nobody else holds it, so its gradients are of no use
            prior.requires_grad_(False)
        final = snapshot(prior, device, level).gaussian() if trains else start
        return estimation.posterior_of(final, measurements, unknowns)


def _places(structure: Structure, seen: Tensor) -> Tensor:
    """The indices `(N, D)` in W of what was seen of its entries, or of its distinct values."""
    if seen.shape == structure.shape:
        return seen.nonzero()
    if only_ties(structure) and seen.shape == (structure.rank,):
        return structure.first_entries(seen.device)[seen]
    other = f", or ({structure.rank},) for its values" if only_ties(structure) else ""
    raise ValueError(
        f"observed has shape {tuple(seen.shape)}, but the structure is {structure}; give "
        f"{structure.shape}{other}"
    )


def _with_weight(seen: Tensor, noise: CovarianceLike | None) -> Tensor:
    """The seen entries whose noise is finite."""
    if not isinstance(noise, (list, tuple)) and not getattr(noise, "shape", ()):
        return seen
    count = int(seen.count_nonzero())
    if getattr(noise, "shape", None) == (count, count):
        return seen
    rows = weighted_rows(as_noise(noise, count, seen.device, seen))
    if rows is None:
        return seen
    kept = seen.new_zeros(count).index_fill(0, rows, True)
    return seen.masked_scatter(seen, kept)


def _labels(prior: Prior, observed: Array, noise: NoiseLike | None, seen: Tensor) -> Labels:
    if isinstance(noise, Likelihood):
        of_sizes = table_labels(noise.given, noise._size_name, seen.shape)
        both = agreeing(table_labels(observed, "observed", seen.shape), of_sizes)
        return agreeing(held_labels(prior), both if seen.shape == prior.structure.shape else ())
    shape = prior.structure.shape
    if seen.shape != shape:  # the labels of distinct values are those of no mode
        own = tuple(seen.shape)
        if is_table(noise, own, int(seen.count_nonzero())):
            agreeing(table_labels(observed, "observed", own), table_labels(noise, "noise", own))
        return held_labels(prior)
    table = table_labels(observed, "observed", shape)
    if is_table(noise, shape, int(seen.count_nonzero())):
        table += table_labels(noise, "noise", shape)
    elif table and len(shape) == 1 and (held_labels(noise) or is_labelled(noise)):
        (index,) = table
        table += (index._replace(role=ROWS, values=index.values[seen.cpu().numpy()]),)
    return agreeing(held_labels(prior), table)
