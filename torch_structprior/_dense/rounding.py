"""Every decision on rank and consistency, and the error bounds behind them.

Data carry a relative error `eps`, that of their dtype, and are worked on in float64. Each bound
lies far above the error that this usually leaves, so that no decision hangs on how a processor
rounds, and far below a difference that anyone means.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._plumbing.compat import extremes, has_values

EPS = torch.finfo(torch.float64).eps

# Sums that cancel leave this much of terms of size 1, as the row sums of a Laplacian do. A right
# side does not tell how large its terms were, so one this small may stand for zero.
CANCELLED = 256 * EPS

# What the Gram matrix of unit rows cannot tell from zero: some hundred times its rounding error.
GRAM_SHIFT = 512 * EPS

# This condition number leaves about nine digits. Above it, QR is worth its time.
WORST_CONDITION = 1e7

# Above this condition number an answer is mostly rounding error, which deserves a warning.
HOPELESS_CONDITION = 1e12

# A long gap under a random walk gives such a number at any scales, but spoils only itself. Up to
# this one its variances are within 2%, and the evidence within 0.03 nats.
GAP_CONDITION = 1e15


class ConflictError(Exception):
    """Equations or bounds that are missed by `gap`. Whoever stated them words the error."""

    def __init__(self, gap: float) -> None:
        self.gap = gap


def precision(dtype: torch.dtype | None) -> float:
    """The rounding error of data in this dtype. Lists and integers are as exact as float64."""
    return torch.finfo(dtype or torch.float64).eps


def given_precision(matrix: Tensor, dtype: torch.dtype | None) -> float:
    """`precision(dtype)`, except that multiples of ¼ below 2¹⁶ count as exact."""
    values = matrix.values() if matrix.is_sparse else matrix
    if precision(dtype) == EPS or ((values * 4 % 1 == 0) & (values.abs() < 2**16)).all():
        return EPS
    return precision(dtype)


def rank_bound(size: int, eps: float = EPS) -> float:
    """The share of a matrix's norm below which a singular value is rounding error.

    Rounding the data moves a singular value by about `eps / 2`, and a factorisation by at most
    `size · EPS`, typically its square root. The 32 keeps the margin wide for tiny matrices.
    """
    return max(4 * (size + 32) * EPS, 4 * eps)


def membership_bound(eps: float) -> float:
    """The relative distance within which a tensor of precision `eps` lies on a set.

    The last third of the digits is given up, to whatever arithmetic made the tensor.
    """
    return eps ** (2 / 3)


def agreement_bound(eps: float, amplification: float = 1.0) -> float:
    """The relative gap within which equations of precision `eps` agree.

    `amplification` is the factor by which solving them has magnified their error. A right side may
    come from terms far larger than itself, so even float64 data get the slack of membership.
    """
    return max(_gathered(eps, amplification), membership_bound(EPS))


def _gathered(eps: float, amplification: float) -> float:
    """The relative error of data of precision `eps`, or of the float64 sums behind them."""
    return max(8 * eps, 1024 * EPS) * amplification


def disagrees(gap: np.ndarray | float, size: np.ndarray | float, bound: float) -> bool:
    """Whether any gap between right sides of this size is a real conflict."""
    return bool(np.any((gap > bound * size) & (size > CANCELLED)))


def allowances(sizes: Tensor, lengths: Tensor, eps: float, lent: Tensor | None = None) -> Tensor:
    """By how much rounding alone may make each of k equations miss, `(..., k)`.

    `sizes` add up the magnitudes of each equation's terms, and `lengths` `(k,)` bring them to a
    common unit. An equation that is small beside the others may come from terms that cancelled. So
    it also gets the rounding of a typical one, and of the largest for up to half its own digits.
    An equation of length 0 says nothing of what is typical, but may be `lent` a length for that.
    """
    if not sizes.numel():
        return sizes
    levels = sizes / lengths.where(lengths > 0, torch.inf)
    largest = levels.amax(-1, keepdim=True)
    counted = levels > rank_bound(0, eps) * largest
    logs = levels.where(counted, 1.0).log().sum(-1, keepdim=True)
    typical = (logs / counted.sum(-1, keepdim=True).clamp_min(1)).exp()
    bound, lengths = agreement_bound(eps, 4), lengths if lent is None else lent
    # The sizes count both sides of an equation, so the largest terms are half of `largest`.
    of_largest = (eps**0.5 * sizes).minimum(agreement_bound(eps) * largest / 2 * lengths)
    of_typical = _gathered(eps, 4) * typical * lengths
    cancelled = (of_typical + of_largest).minimum(bound * largest * lengths)
    allowed = cancelled.maximum(bound * sizes) + rank_bound(0) * largest * lengths
    return allowed + sizes * ((largest <= CANCELLED) & (sizes <= CANCELLED * lengths))


def require_within(gaps: Tensor, allowed: Tensor) -> None:
    """Raise a `ConflictError` for the largest gap that is not allowed."""
    if gaps.numel() and has_values(gaps):
        _, gap = extremes(gaps.abs().where(gaps.abs() > allowed, 0.0))
        if gap > 0:
            raise ConflictError(gap)


def relative_scales(scales: Tensor) -> Tensor:
    """The scales over their root mean square, which makes them each entry's unit."""
    typical = scales.norm() / max(len(scales), 1) ** 0.5
    return scales / typical.where(typical > 0, 1.0)


def dependence_bound(shape: Sequence[int], eps: float) -> float:
    """The singular value that rounding may give to dependent rows, each over its own size."""
    return rank_bound(int(max(shape)), eps) * (2 + int(shape[0]) ** 0.5 / 2)


def residue(variances: Tensor, reach: Tensor, eps: float) -> Tensor:
    """Which variances of a covariance matrix are all that rounding has left of a zero.

    `reach` is the largest covariance of each with a large entry, over that entry's deviation. An
    entry in small units is tiny too, but has either real correlations or none.
    """
    size, largest = len(variances), variances.amax()
    deviations = variances.abs().sqrt()
    # A difference of covariances leaves next to no correlation. A row of a root that cancelled
    # leaves any, but a deviation as small as the typical error of its sums.
    of_difference = (rank_bound(size) * largest.sqrt()).minimum(EPS**0.25 * deviations)
    of_root = deviations <= rank_bound(math.isqrt(size)) * largest.sqrt()
    uncorrelated = of_difference.maximum(rank_bound(size, eps) ** 0.5 * deviations)
    tiny = variances <= rank_bound(size, eps) * largest
    return tiny & ((variances <= 0) | ((reach > 0) & (of_root | (reach <= uncorrelated))))


def amplified(eps: float, condition: float) -> float:
    """The error of a subspace found from data of precision `eps` with this condition number.

    `rank_bound` adds a margin of its own, so this is the typical error, not the worst. It stops at
    half the digits: with less, real equations would be taken for rounding error.
    """
    return min(eps * max(1.0, condition / 4), max(eps, eps**0.5 / 16))


def in_float64(eps: float) -> float:
    """The share of an `amplified` error that is due to arithmetic, and not to float32 data."""
    return eps * EPS / precision(torch.float32) if eps >= precision(torch.float32) else eps


def count_above(values: Tensor, bound: Tensor | float) -> int:
    """The rank, from singular values or eigenvalues. Full where there are no values to read."""
    if not has_values(values):
        return values.shape[-1]
    least, most = extremes((values > bound).sum(-1))
    if least != most:
        raise ValueError("vmap cannot run over matrices of different ranks; loop over them instead")
    return int(most)


def surely_regular(condition: float, size: int, eps: float) -> bool:
    """Whether an estimated condition number, which may be 100 times too low, shows full rank."""
    return 100 * condition * rank_bound(size, eps) < 1


def redundant_pivots(pivots: Callable[[float], np.ndarray], eps: float) -> np.ndarray:
    """Which unit rows depend on earlier ones, from the pivots of their Gram matrix plus a shift.

    A pivot is the row's squared distance from the earlier rows, plus the shift times
    `1 + |coefficients|²`. So it is proportional to the shift just where the row is redundant.
    """
    shift = max(GRAM_SHIFT, 64 * eps**2)
    small = pivots(shift)
    if (small > shift**0.25).all():
        return np.zeros(len(small), bool)
    return pivots(16 * shift) > 4 * small
