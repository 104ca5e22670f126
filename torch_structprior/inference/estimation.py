"""Estimates for which the data choose the scales: `maximize_evidence` and `complete`."""

import warnings
from dataclasses import replace
from typing import Any

import torch

from .._support.arrays import Array, as_tensor, device_of, float_dtype, require_finite
from .._support.compat import refuse_transforms
from .._support.module import trainable
from .._support.rounding import membership_bound
from ..measurements.factored_designs import Entries
from ..measurements.grouping import group_entries
from ..measurements.noise import DiagonalNoise
from ..measurements.observations import Call, observe
from ..solvers import solve
from ..solvers.entries import serves
from ..solvers.problem import Gaussian
from ..structures import Structure
from .evidence import require_identifiable
from .learning import maximize, restored_on_failure
from .posterior import Posterior
from .prior import StructuredPrior, checked_prior


@trainable()
def maximize_evidence(
    prior: StructuredPrior, design: Any, y: Array, noise: Array | None = None
) -> Posterior:
    """Train `prior` in place to maximise log p(y), and return its posterior.

    Every parameter that requires a gradient is learned: outputscale, a finite slack, K and the
    kernel's. So is a scalar noise, if `noise` is None; it stays above 10⁻¹⁰ of the data's mean
    square. The scales start from the data's own, and hyperpriors registered on the prior or its
    kernel count. The N rows are read once. The arguments are those of `prior.condition`.
    """
    checked_prior(prior)._require_proper("evidence")
    current, call = prior._observe(design, y, 1.0 if noise is None else noise)
    _refuse_transforms(call)
    with restored_on_failure(prior):
        if noise is None and call.rows:
            with torch.no_grad():
                require_identifiable(prior, current, call.data.blocks[0])
        call = _learn(prior, call, current, noise is None, list(prior.parameters()))
        return Posterior(solve(prior._gaussian(current.device), call.data), call)


def _refuse_transforms(call: Call) -> None:
    residual = call.data.blocks[0].residual
    refuse_transforms("learning the scales", "learn them first, then use condition", residual)


def _learn(
    prior: StructuredPrior,
    call: Call,
    current: Gaussian,
    learn_noise: bool,
    parameters: list[Any],
    centred: bool = False,
) -> Call:
    """Train `parameters`, and return the data, grouped, with their final noise."""
    (block,) = call.data.blocks
    data, unit = group_entries(current.space, call.data), None
    if (
        learn_noise
        and parameters
        and call.rows
        and serves(current, data)
        and current.slack is None
        and not data.leftover.rows
    ):
        warnings.warn(
            "no value is observed twice, so these data can hardly tell noise from signal and the "
            "error bars may be far too small; pass the noise, or give the prior a kernel",
            stacklevel=4,
        )
    if block.noise.singular:
        white = DiagonalNoise(call.noise.new_ones(()), call.rows)
        unit = replace(call.data, blocks=(block._replace(noise=white, lengths=None),))
    factor = maximize(prior, data, current.device, learn_noise, parameters, unit, centred=centred)
    if not learn_noise:
        return call._replace(data=data)
    return call._replace(data=data.scaled(factor), noise=factor)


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
    seen = values == values
    design = Entries(seen.nonzero())
    y = values[design.indices.unbind(1)]
    require_finite(y, "observed (other than NaN)")
    noise = as_tensor(noise, "noise") if isinstance(noise, (list, tuple)) else noise
    if getattr(noise, "shape", None) == structure.shape != (len(y),) * 2:
        noise = as_tensor(noise, "noise").to(device)[seen]

    current = prior._gaussian(device)
    centred = bare and len(y) > 0 and _admits_level(structure)
    if centred:
        offset = current.mean
        level = y.mean(dtype=torch.float64) if y.is_floating_point() else y.double().mean()
        if offset is not None:
            level = level - offset.view(structure.shape)[seen].mean()
        mean = level.expand(structure.size) if offset is None else offset + level
        current = replace(current, mean=mean)
    dtype = float_dtype(observed)
    call = observe(current, design, y, 1.0 if noise is None else noise)
    call = call._replace(dtype=dtype or prior.dtype)
    if bare or noise is None:
        _refuse_transforms(call)
        call = _learn(
            prior, call, current, noise is None, list(prior.parameters()) if bare else [], centred
        )
    if bare:
        current = replace(current, outputscale=prior._scale("outputscale").detach().to(device))
    return Posterior(solve(current, call.data), call)


def _admits_level(structure: Structure) -> bool:
    """Whether adding a constant to a member gives a member."""
    ones = torch.ones(structure.size, dtype=torch.float64, device=structure.device)
    return bool((structure.project_flat(ones) - 1).abs().max() <= membership_bound(structure.eps))
