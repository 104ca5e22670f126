"""Variances that were found as differences: which have lost their digits, and their repair."""

import warnings
from collections.abc import Callable

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._dense.rounding import EPS, HOPELESS_CONDITION, WORST_CONDITION
from .._plumbing.compat import readable
from .._plumbing.limits import chunks
from .._sparse.matrix import Sparse

Exact = Callable[[Tensor], Tensor]  # from dense rows to their variances, with no subtraction

NEARLY_EXPLAINED = 1e-2  # the share of a variance that is left
_MOST_REDONE = 10**8  # numbers in the products that give variances one by one: a few seconds
_CHECKED = 16  # variances that are found both ways
_FEW_DIGITS = (
    "these variances have few right digits, because the equations explain nearly all of "
    "base_covariance; for sp.Smooth, use a shorter lengthscale or a lower order"
)


def checked(found: Tensor, before: Tensor, rows: Sparse, exact: Exact, equations: int) -> Tensor:
    """`found`, which these equations have left of `before`, redone where it needs it, or a warning.

    The error of `before` is not known, so a few rows measure it.
    """
    doubtful = found < NEARLY_EXPLAINED * before
    if not readable(found) or not doubtful.any():
        return found
    with torch.no_grad():
        stride = max(int(doubtful.sum()) // _CHECKED, 1)
        sample = doubtful & (doubtful.cumsum(0) % stride == 0)
        right = redone(found, sample, rows, exact)
        errors, shares = ((v / before)[sample].abs() for v in (found - right, right))
    least_share = (WORST_CONDITION * errors.max()).clamp_min(1 / WORST_CONDITION)
    lost = doubtful & (found < least_share * before)
    # The differences took a product for each equation, so as many again are affordable.
    if lost.sum() <= max(equations, _MOST_REDONE // rows.shape[1]):
        return redone(found, lost, rows, exact)
    if errors.sum() > EPS * HOPELESS_CONDITION * shares.sum():
        warnings.warn(_FEW_DIGITS, NumericalWarning, stacklevel=2)
    return found


def redone(found: Tensor, lost: Tensor, rows: Sparse, exact: Exact) -> Tensor:
    """`found`, with the variances of the `lost` rows found one by one."""
    (index,) = lost.nonzero().unbind(1)
    for part in chunks(len(index), max(rows.shape)) if len(index) else ():
        units = found.new_zeros(part.stop - part.start, len(found))
        units.scatter_(1, index[part, None], 1.0)
        found = found.index_copy(0, index[part], exact(rows.T.times(units)))
    return found
