"""`complete`: the posterior of a tensor of which some entries were seen."""

from dataclasses import replace

import torch
from torch import Tensor

from .._support.arrays import Array, as_tensor, device_of, float_dtype, require_finite
from .._support.module import trainable
from .._support.rounding import membership_bound
from ..measurements.entries import Entries
from ..measurements.inputs import measured
from ..solvers.choice import solve
from ..structures import Structure
from .estimation import learn
from .learning import Unknowns
from .posterior import Posterior
from .prior import StructuredPrior, snapshot


@trainable()
def complete(
    observed: Array, structure_or_prior: Structure | StructuredPrior, noise: Array | None = None
) -> Posterior:
    """Fill in the missing entries of a tensor, and smooth the others.

    Args:
        observed: shaped like W. NaN, or the mask of a masked array, marks a missing entry.
        structure_or_prior: a prior is taken as given. With a bare structure the outputscale is
            learned, about the mean observed level if the structure admits a constant.
        noise: a variance, or one for each entry (shaped like W), or any form that `condition`
            takes for the observed entries in row-major order. Learned if None.
    """
    if torch.jit.is_tracing():
        raise NotImplementedError(
            "complete does not support torch.jit.trace, which would fix the missing entries; "
            "trace prior.condition(sp.Entries(indices), y)"
        )
    given = structure_or_prior
    prior = given if isinstance(given, StructuredPrior) else StructuredPrior(given)
    bare = prior is not given
    structure, device = prior.structure, device_of(observed) or prior.device
    values = as_tensor(observed, "observed").to(device)
    if values.shape != structure.shape:
        raise ValueError(
            f"observed has shape {tuple(values.shape)}, but the structure is {structure}"
        )
    seen = values == values  # NaN alone differs from itself
    design = Entries(seen.nonzero())
    y = values[design.indices.unbind(1)]
    require_finite(y, "observed (other than NaN)")

    start = snapshot(prior, device)
    levelled = bare and len(y) > 0 and _admits_level(structure)
    if levelled:
        start = replace(start, mean=_at_observed_level(start.mean, y, seen.flatten()))
    like = y.new_empty(0, dtype=prior.dtype)
    measurements = measured(design, y, _of_seen(noise, seen, len(y)), structure, start.mean, like)
    measurements = measurements._replace(dtype=float_dtype(observed) or prior.dtype)
    if bare or noise is None:
        unknowns = Unknowns([*prior.parameters()] if bare else [], noise is None, levelled)
        measurements = learn(prior, start.gaussian(), measurements, unknowns)
    if bare:
        start = replace(start, outputscale=snapshot(prior, device).outputscale.detach())
    return Posterior(solve(start.gaussian(), measurements.data), measurements)


def _of_seen(noise: Array | None, seen: Tensor, count: int) -> Array:
    """The noise of the `count` entries that were seen."""
    if noise is None:
        return 1.0
    noise = as_tensor(noise, "noise") if isinstance(noise, (list, tuple)) else noise
    for_each_entry = getattr(noise, "shape", None) == seen.shape != (count, count)
    return as_tensor(noise, "noise").to(seen.device)[seen] if for_each_entry else noise


def _admits_level(structure: Structure) -> bool:
    """Whether adding a constant to a member gives a member."""
    ones = torch.ones(structure.size, dtype=torch.float64, device=structure.device)
    return bool((structure.project_flat(ones) - 1).abs().max() <= membership_bound(structure.eps))


def _at_observed_level(offset: Tensor | None, y: Tensor, seen: Tensor) -> Tensor:
    """The offset `(n,)` plus the constant that gives the seen entries the mean of y."""
    level = y.mean(dtype=torch.float64) if y.is_floating_point() else y.double().mean()
    return level.expand(len(seen)) if offset is None else offset + level - offset[seen].mean()
