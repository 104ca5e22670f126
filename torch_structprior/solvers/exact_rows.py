"""What measurements with no noise fix of a prior."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._dense.exact import Dependence, WhiteSolution, solve_white
from .._dense.rounding import agreement_bound, dependence_bound, in_float64
from .._plumbing.random import ROUGH_DRAWS, fixed_probes
from .._sparse.independence import GRADED
from ..measurements.observations import Block, Observations, as_contradiction
from .problem import Gaussian


@torch.no_grad()
def typical_scale(prior: Gaussian) -> Tensor:
    """The deviation that a row of length 1 has before any cancellation."""
    if scales := prior.two_scales():  # with perhaps too many values to list
        return torch.stack([scale for scale in scales if scale is not None]).sum().detach().sqrt()
    return prior.covariance.scales().norm() / max(prior.covariance.size, 1) ** 0.5


@torch.no_grad()
def cancelled_scale(prior: Gaussian, data: Observations) -> Tensor:
    """The same for the terms of a row that the prior fixes.

    A prior with no finite variance states no unit, so a far smaller mean and data give theirs.
    """
    scale = typical_scale(prior)
    if prior.covariance.rank:
        return scale * _share_left(prior, max(data.eps, tilt(prior, data)))
    probes = fixed_probes(ROUGH_DRAWS, prior.space.rank, prior.device)
    pairs = [(data.normal.cross, data.normal.gram.diagonal())] if data.normal else []
    for design, residual, _, sizes in data.blocks:
        lengths = sizes.lengths if sizes else design.forward(probes).square().mean(0).sqrt()
        pairs.append((residual, lengths))
    shown = [(y.abs() / rows.where(rows > 0, math.inf)[:, None]).flatten() for y, rows in pairs]
    mean = scale.new_zeros(1) if prior.mean is None else prior.mean.abs()
    return scale.minimum(GRADED * torch.cat([mean, *shown]).amax())


def _share_left(prior: Gaussian, eps: float) -> Tensor | float:
    """Of the scales, by the equations. Rounding to `eps` acts on that, and arithmetic on all."""
    covariance, least = prior.covariance, agreement_bound(in_float64(eps)) / agreement_bound(eps)
    has_equations = covariance.singular and covariance.as_diagonal() is None
    if least == 1 or not (has_equations and prior.proper):
        return 1.0
    probes = fixed_probes(ROUGH_DRAWS, covariance.size, prior.device) / prior.units()
    try:
        trace = (probes * covariance.multiply(probes)).sum(1).mean()
    except torch.linalg.LinAlgError:  # the sparse solver needs no such product
        return 1.0
    return (trace.abs() / covariance.rank).sqrt().clamp(least, 1.0)


def tilt(prior: Gaussian, data: Observations) -> float:
    """The precision to which exact rows are known against the range of the prior."""
    covariance = prior.covariance
    return max(data.row_eps, covariance.range_eps) if covariance.singular else data.row_eps


def require_met(
    data: Observations, dependence: Dependence, residual: Tensor, allowed: Tensor, fixed: Tensor
) -> None:
    """`fixed` `(k,)` is the scale of each row that the prior fixes, and 0 for the others.

    Such a row is a sum of terms of that scale which cancel, and so is its measured value.
    """
    cancelled = agreement_bound(max(data.eps, dependence.error / 8), 4) * fixed[:, None]
    with as_contradiction():
        dependence.require_agreement(residual.detach(), allowed + cancelled)


def solve_exact_rows(
    prior: Gaussian, times_root: Callable[[Tensor], Tensor], block: Block, data: Observations
) -> WhiteSolution:
    """The white u with `Φ T u = r`, where `times_root` multiplies by a root T of the prior."""
    assert block.sizes is not None
    given = block.design.dense()
    rows, lengths = times_root(given), block.sizes.lengths * typical_scale(prior)
    error = dependence_bound(given.shape, tilt(prior, data))
    deciding = prior.covariance.range_rows(given.detach(), prior.covariance.scales())
    deciding = rows.detach() if deciding is None else deciding
    dependence = Dependence.of(deciding, lengths, error)
    fixed = deciding.norm(dim=1) <= error * lengths
    terms = block.sizes.lengths * cancelled_scale(prior, data)
    require_met(data, dependence, block.residual, block.sizes.allowed, terms * fixed)
    return solve_white(rows, block.residual, dependence)
