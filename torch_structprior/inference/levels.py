"""The level of the observed entries, which `complete` lends to a prior that has no mean."""

import math
import warnings

import torch
from torch import Tensor

from .._dense.rounding import membership_bound
from .._plumbing.compat import is_transformed, readable
from ..structures import Structure
from ..structures.labelled import flat_indices
from .covariates import Covariates
from .prior import Prior, StructuredPrior
from .shares import total

_FAR = 10  # standard deviations, which no draw from the prior reaches


def _admits_level(structure: Structure) -> bool:
    """Whether adding a constant to a member gives a member."""
    ones = torch.ones(structure.size, dtype=torch.float64, device=structure.device)
    return bool((structure.project_flat(ones) - 1).abs().max() <= membership_bound(structure.eps))


def observed_levels(prior: Prior, y: Tensor, places: Tensor) -> list[Tensor | None]:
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


def warn_if_far_from_zero(prior: Prior, y: Tensor, trains: bool) -> None:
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
