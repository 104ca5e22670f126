"""Measurements about a prior, with the sizes that their exact rows are judged against."""

from dataclasses import replace

import torch
from torch import Tensor

from .._checks.arrays import Array
from .._checks.labels import Labels
from .._dense.rounding import EPS, agreement_bound, allowances, relative_scales
from .._plumbing.random import ROUGH_DRAWS, seeded
from ..covariances.arguments import CovarianceLike
from ..measurements.checking import CheckedData, DesignLike, measured
from ..measurements.observations import RowSizes
from ..structures.base import coordinate_scales, precision_of
from ..structures.labelled import LISTABLE, only_ties
from .exact_rows import typical_scale
from .problem import Gaussian


def observe(
    prior: Gaussian,
    design: DesignLike,
    y: Array,
    noise: CovarianceLike,
    dtype: torch.dtype,
    known: Labels,
    anchored: bool = False,
    seen: Tensor | None = None,
) -> CheckedData:
    """`measured` about the prior's mean, or about its anchor if `anchored`."""
    like = torch.empty(0, dtype=dtype, device=prior.device)
    origin = prior.anchor if anchored else prior.mean
    found = measured(design, y, noise, prior.structure, prior.space, origin, like, known, seen)
    if not prior.proper and not prior.space.identity_basis:
        found = found._replace(data=replace(found.data, column_sizes=_column_sizes(prior, found)))
    if not found.noise.singular:
        return found
    (block,) = found.data.blocks
    block = block._replace(sizes=_row_sizes(prior, found))
    row_eps = max(found.data.row_eps, found.noise.range_eps, precision_of(prior.space).basis)
    return found._replace(data=replace(found.data, blocks=(block,), row_eps=row_eps))


@torch.no_grad()
def _column_sizes(prior: Gaussian, checked: CheckedData) -> Tensor:
    assert checked.design is not None
    noise = checked.data.blocks[0].noise
    draws = checked.design.transposed_times(noise.draw_precision(ROUGH_DRAWS, seeded()))
    return coordinate_scales(prior.space, draws.square().mean(0).sqrt())


@torch.no_grad()
def _row_sizes(prior: Gaussian, checked: CheckedData) -> RowSizes:
    data, design = checked.data, checked.design
    assert design is not None
    _, residual, noise, _ = data.blocks[0]
    units = _entry_units(prior)
    lengths = in_any_unit = design.row_norms(units)
    if units is not None:
        # Entries with no variance have no unit. A table of entries lends them its smallest, and any
        # other design only enough for float64's rounding.
        least = units.where(units > 0, 1.0).amin()
        lent = least if design.reads_entries else least * EPS / max(data.eps, data.row_eps)
        borrowed = lent * design.row_norms()
        if prior.base is not None:  # which may state a smaller unit for what the structure fixes
            borrowed = borrowed.minimum(design.row_norms(_stated_units(prior)))
        in_any_unit = lengths.where(lengths > 0, borrowed)
    terms, of_mean = residual.detach().abs().mT, torch.zeros_like(lengths)
    if (mean := prior.mean_sizes()) is not None:
        of_mean = design.row_norms(mean)
    eps = max(data.eps, data.row_eps, noise.range_eps)
    if noise.as_diagonal() is None:
        # The null space is known relative to each row's noise, so every row may leak into it.
        deviations = noise.scales()
        ratios = lengths / deviations.where(deviations > 0, torch.inf)
        lengths = lengths + deviations * ratios.amax()
        in_any_unit = lengths.where(lengths > 0, in_any_unit)
        terms = terms + deviations
    else:
        exact = noise.diagonal() == 0
        lengths, terms, of_mean = lengths * exact, terms * exact, of_mean * exact
    of_equations = max(precision_of(prior.space).basis, prior.covariance.range_eps)
    mean_eps = max(prior.mean_eps, prior.structure.eps, of_equations)
    allowed = (
        allowances(terms + of_mean, lengths, eps, in_any_unit)
        + agreement_bound(mean_eps, 4) * of_mean
    )
    return RowSizes(lengths, allowed.mT)


def _stated_units(prior: Gaussian) -> Tensor:
    """Each entry's scale over the typical one. One that has none gets the smallest."""
    scales, typical = prior.entry_units(), typical_scale(prior)
    units = scales / typical.where(typical > 0, scales.amax())
    return units.where(units > 0, units.where(units > 0, 1.0).amin())


def _entry_units(prior: Gaussian) -> Tensor | None:
    """Each entry's scale over the typical one, and 0 where it is fixed. None if all are alike."""
    space = prior.space
    if not prior.orthonormal:
        typical = typical_scale(prior)
        return prior.entry_units() / typical.where(typical > 0, 1.0)
    if not only_ties(space) or space.size > LISTABLE:
        return None
    if prior.two_scales() and space.set_sizes().sum() == space.size:
        return None
    squares = relative_scales(prior.covariance.scales()).square()
    return space.diagonal_variances(squares * space.counts(prior.device)).sqrt()
