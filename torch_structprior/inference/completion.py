"""`complete`: the posterior of a tensor of which some entries were seen."""

import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from .._checks.arrays import Array, as_tensor, device_of, float_dtype, require_finite
from .._checks.labels import ROWS, Labels, agreeing, held_labels, is_labelled, table_labels
from .._dense.conjugate_gradients import Stopping
from .._dense.rounding import membership_bound
from .._plumbing.compat import is_transformed, readable
from .._plumbing.limits import memory_errors
from .._plumbing.module import trainable
from ..covariances.arguments import CovarianceLike, as_noise, is_table, weighted_rows
from ..covariances.processes import Process
from ..measurements.entries import Entries
from ..measurements.likelihood import Likelihood, checked_counts
from ..solvers.choice import require_known
from ..solvers.observing import observe
from ..structures import Structure
from ..structures.labelled import flat_indices, only_ties
from . import estimation
from .count_posterior import posterior_given
from .covariates import Covariates
from .experiment import Experiment, NoiseLike, in_best_form
from .joint_learning import learned_posterior, learns_jointly
from .low_rank import MatrixRank, checked_rank, low_rank_posterior
from .objective import Unknowns
from .optimise import restored_on_failure
from .parameters import snapshot
from .posterior import Posterior
from .prior import Prior, StructuredPrior
from .shares import total

_FAR = 10  # standard deviations, which no draw from the prior reaches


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
    levels = _observed_levels(prior, told, places) if trains else []
    if not trains or (len(levels) > 1 and all(level is None for level in levels)):
        _warn_if_far_from_zero(prior, told, trains)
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


def _admits_level(structure: Structure) -> bool:
    """Whether adding a constant to a member gives a member."""
    ones = torch.ones(structure.size, dtype=torch.float64, device=structure.device)
    return bool((structure.project_flat(ones) - 1).abs().max() <= membership_bound(structure.eps))


def _observed_levels(prior: Prior, y: Tensor, places: Tensor) -> list[Tensor | None]:
    """A mean for the first part that admits the level, unless another part may account for it."""
    parts = prior.parts
    levels: list[Tensor | None] = [None] * len(parts)
    if len(parts) > 1 and any(p.given_mean is not None or _has_free_level(p) for p in parts):
        return levels
    offsets = [part.structure.offset_flat(y.device) for part in parts]
    for number, part in enumerate(parts):
        others = total(offsets[:number] + offsets[number + 1 :])
        left = (
            y if others is None else y - others[flat_indices(places, part.structure.shape)].mean()
        )
        levels[number] = _observed_level(part, left, places)
        if levels[number] is not None:
            break
    return levels


@torch.no_grad()
def _has_free_level(prior: StructuredPrior) -> bool:
    """Whether it has flat directions, other than an autoregression's first values."""
    flat = prior._without_mean(prior.device).covariance.flat
    return flat is not None and not flat.moves


def _observed_level(prior: StructuredPrior, y: Tensor, places: Tensor) -> Tensor | None:
    """A mean `(n,)` whose seen entries average as y does, unless the prior has or admits none."""
    if prior.given_mean is not None or not len(y) or isinstance(prior, Covariates):
        return None
    level = y.mean(dtype=torch.float64) if y.is_floating_point() else y.double().mean()
    source, size = prior.base_covariance, prior.structure.size
    if source is not None:  # conditioning takes any mean to the structure
        held = source.covariance(prior.structure.shape, y.device).singular
        return None if held else level.detach().expand(size)
    if not _admits_level(prior.structure):
        return None
    offset = prior.structure.offset_flat(y.device)
    if offset is None:
        return level.expand(size)
    return offset + level - offset[flat_indices(places, prior.structure.shape)].mean()


def _warn_if_far_from_zero(prior: Prior, y: Tensor, trains: bool) -> None:
    """With no mean and no flat level, a prior fills long gaps with zero, wherever the data lie."""
    parts = [part for part in prior.parts if not isinstance(part, Covariates)]
    sources = [part.base_covariance for part in parts if part.base_covariance is not None]
    if len(sources) < len(parts) or any(part.given_mean is not None for part in parts):
        return
    if not parts or len(y) < 2 or is_transformed(y) or not readable(y):
        return
    variance, level = map(float, torch.var_mean(y.detach().double()))
    with torch.no_grad():
        held = sum(
            float(part.outputscale) * source._level_variance() + float(part.slack)
            for part, source in zip(parts, sources, strict=True)
        )
    if held == math.inf or any(p.structure.offset_flat(y.device) is not None for p in parts):
        return
    # Learning would stretch the scales to reach the level, and so spoil them for the rest.
    spread = variance if trains else held + variance / len(y)
    if level**2 * _share_of_level(prior, y.device) > _FAR**2 * spread > 0:
        cure = "pass learn=True" if len(parts) == len(prior.parts) else "give X a column of ones"
        scale = "" if trains else f" and standard deviation {held**0.5:.3g}"
        warnings.warn(
            f"the observed values average {level:.4g}, but the prior has mean 0{scale}; {cure}, "
            f"or build the prior with mean={level:.4g}",
            stacklevel=5,
        )


def _share_of_level(prior: Prior, device: torch.device) -> float:
    """The least share of a constant's mean square that some `sp.Covariates` leaves to the rest."""
    spans = [part.structure for part in prior.parts if isinstance(part, Covariates)]
    if not spans:
        return 1.0
    ones = torch.ones(prior.structure.size, dtype=torch.float64, device=device)
    return min(float((ones - span.project_flat(ones)).square().mean()) for span in spans)
