"""Measurements with no noise: the sizes of their errors, and what they fix of a prior."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._dense.exact import Dependence, WhiteSolution, solve_white
from .._dense.rounding import EPS, agreement_bound, allowances, dependence_bound, relative_scales
from ..measurements.checking import CheckedData
from ..measurements.design import TensorDesign
from ..measurements.entries import EntryDesign
from ..measurements.observations import Block, Observations, RowSizes, as_contradiction
from ..structures.base import precision_of
from ..structures.labelled import LISTABLE, only_ties
from .kernel import two_scales
from .problem import Gaussian


@torch.no_grad()
def with_row_sizes(prior: Gaussian, measurements: CheckedData) -> CheckedData:
    """The measurements of one call, with the sizes of their rows if some are exact."""
    data, noise = measurements.data, measurements.noise
    if not noise.singular:
        return measurements
    ((design, residual, _, _),) = data.blocks
    assert isinstance(design, TensorDesign)
    units = _entry_units(prior)
    lengths = in_any_unit = design.row_norms(units)
    if units is not None:
        # Entries with no variance have no unit. A table of entries lends them its smallest, and any
        # other design only enough for float64's rounding.
        least = units.where(units > 0, 1.0).amin()
        lent = (
            least if isinstance(design, EntryDesign) else least * EPS / max(data.eps, data.row_eps)
        )
        in_any_unit = lengths.where(lengths > 0, lent * design.row_norms())
    terms, of_mean = residual.detach().abs().mT, torch.zeros_like(lengths)
    if (mean := prior.mean_sizes()) is not None:
        of_mean = design.row_norms(mean)
    eps = max(data.eps, data.row_eps, noise.range_eps)
    if noise.as_diagonal() is None:
        # The null space is known relative to each row's noise, so every row may leak into it.
        deviations = noise.scales()
        ratios = lengths / deviations.where(deviations > 0, torch.inf)
        lengths = lengths + deviations * ratios.amax()
        in_any_unit = in_any_unit.maximum(lengths)
        terms = terms + deviations
    else:
        exact = noise.diagonal() == 0
        lengths, terms, of_mean = lengths * exact, terms * exact, of_mean * exact
    mean_eps = max(prior.mean_eps, prior.structure.eps, precision_of(prior.structure).basis)
    allowed = (
        allowances(terms + of_mean, lengths, eps, in_any_unit)
        + agreement_bound(mean_eps, 4) * of_mean
    )
    block = Block(design, residual, noise, RowSizes(lengths, allowed.mT))
    row_eps = max(data.row_eps, noise.range_eps, precision_of(prior.space).basis)
    return measurements._replace(data=replace(data, blocks=(block,), row_eps=row_eps))


def _entry_units(prior: Gaussian) -> Tensor | None:
    """Each entry's scale over the typical one, and 0 where it is fixed. None if all are alike."""
    space = prior.space
    if not only_ties(space) or space.size > LISTABLE:
        return None
    if two_scales(prior) and space.set_sizes().sum() == space.size:
        return None
    squares = relative_scales(prior.covariance.scales()).square()
    return space.diagonal_variances(squares * space.counts(prior.device)).sqrt()


@torch.no_grad()
def typical_scale(prior: Gaussian) -> Tensor:
    """The deviation that a row of length 1 has before any cancellation."""
    if scales := two_scales(prior):  # with perhaps too many values to list
        return torch.stack([scale for scale in scales if scale is not None]).sum().detach().sqrt()
    return prior.covariance.scales().norm() / max(prior.covariance.size, 1) ** 0.5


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
    given = block.design.dense_in(prior.space)
    rows, lengths = times_root(given), block.sizes.lengths * typical_scale(prior)
    error = dependence_bound(*given.shape, tilt(prior, data))
    if prior.covariance.singular:
        deciding = rows.detach()
    else:  # a regular prior changes no rank, and its correlations would only blur it
        deciding = given.detach() * prior.covariance.scales()
    dependence = Dependence.of(deciding, lengths, error)
    fixed = deciding.norm(dim=1) <= error * lengths
    require_met(data, dependence, block.residual, block.sizes.allowed, lengths * fixed)
    return solve_white(rows, block.residual, dependence)
