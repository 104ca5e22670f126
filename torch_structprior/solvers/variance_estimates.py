"""Variances from a few posterior draws x, sharpened by quantities whose expectation is known.

The mean of x² over J draws has the relative error √(2/J). Each estimator here removes the part of
that error which it can predict, and reports what is left.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._plumbing.progress import progress_bar

TARGET_ERROR = 0.08  # relative, of a variance. It moves a 95% interval's coverage by about 0.1%
FEWEST_DRAWS, MOST_DRAWS = 8, 320
_TINY = torch.finfo(torch.float64).tiny


class Estimate(NamedTuple):
    variances: Tensor
    error: float  # the relative standard error, as a root mean square over the variances


class Estimator(NamedTuple):
    terms: Callable[[int], Tensor]  # for a number of new draws, the sums `(k, size)` over them
    # From their means: the variances, and the share of the plain estimate's squared error left.
    combine: Callable[[Tensor], tuple[Tensor, Tensor]]


def estimate(estimator: Estimator, batch: int) -> Estimate:
    """Draw until the error is small enough, at most `batch` at a time."""
    draws, wanted, sums = 0, FEWEST_DRAWS, torch.zeros(())
    with progress_bar("variances", wanted) as bar:
        while draws < wanted:
            count = min(batch, wanted - draws)
            terms = estimator.terms(count)
            sums, draws = sums + terms if draws else terms, draws + count
            if draws == wanted:
                variances, left = estimator.combine(sums / draws)
                varying = (variances > 0).sum().clamp_min(1)
                # Fitting each estimator's weight to the same draws uses up about two of them.
                squared = 2 * float(left.where(variances > 0, 0.0).sum() / varying)
                bar.total = wanted = min(max(int(squared / TARGET_ERROR**2) + 2, draws), MOST_DRAWS)
            bar.update(count)
    return Estimate(variances, (squared / (draws - 2)) ** 0.5)


def plain(means: Tensor) -> tuple[Tensor, Tensor]:
    """From x²."""
    return means[0], torch.ones_like(means[0])


def against_preconditioner(known: Tensor, means: Tensor) -> tuple[Tensor, Tensor]:
    """From x², x y and y², for `x = H⁻¹ b` and `y = M b` with `b ~ N(0, H)`.

    `E[x y]` is the `known` diagonal of M, so x y is a control variate. With ρ the correlation of x
    and y, it leaves the share `(1 - ρ²) / (1 + ρ²)`.
    """
    xx, xy, yy = means
    spread = (xx * yy + xy.square()).clamp_min(_TINY)
    variances = xx - 2 * xx * xy / spread * (xy - known)
    return variances.maximum(xx / 4), (xx * yy - xy.square()).clamp_min(0) / spread


def against_prior(known: Tensor, means: Tensor) -> tuple[Tensor, Tensor]:
    """From x² and (u - x)², for the prior draw u that x was made from.

    x and u - x are independent, and their variances add up to the prior's, which is `known`. So
    there are two estimates, each weighted by the inverse of its squared error.
    """
    kept, explained = means
    weight = explained.square() / (kept.square() + explained.square()).clamp_min(_TINY)
    variances = weight * kept + (1 - weight) * (known - explained)
    return variances.maximum(kept / 4).minimum(known), weight
