"""A stiff belief, restated so that kriging on equations does not cancel."""

import math

import numpy as np
import torch
from torch import Tensor

from .._dense.rounding import HOPELESS_CONDITION, WORST_CONDITION
from .._plumbing.compat import is_transformed, readable
from .._plumbing.limits import fits
from .._sparse.equations import SparseEquations
from .._sparse.fill import forecast
from .._sparse.independence import scaled
from .._sparse.matrix import SHORT_ROW, Sparse
from .base import Covariance
from .conditioned import Conditioned
from .intrinsic import with_precision
from .sparse_precision import amplifications

_QUICK_FACTOR = 2.0  # seconds, by the forecast
# The forecast misses the fill of long rows: the column sums of a 256×256 image give four times as
# many entries of `Bᵀ B` as this, and take 37 s.
_MOST_ENTRIES = 1 << 22
_TOLERABLE = 1e9  # a condition number of the Gram matrix that leaves kriging seven digits


def conditioned_on(base: Covariance, equations: SparseEquations) -> Conditioned:
    """`base` given `B x = 0`. If its precision Q is stiff, kriging starts from the precision

        Q + Bᵀ D B        for a positive diagonal D

    Kriging subtracts from the belief's variance, which under a walk of order 2 on 10⁴ values is
    10¹² times what sums of three leave. The added term is 0 wherever the equations hold, and takes
    that variance away beforehand. It serves where its factor loses fewer digits than it saves.
    """
    plain, rows = Conditioned(base, equations), equations.rows
    precision = _quick_precision(base, rows)
    if precision is None:
        return plain
    diagonal, read = precision.diagonal().detach(), rows.index(rows.columns)
    before = _amplifications(base, diagonal)[read].max()
    if before <= WORST_CONDITION:
        return plain
    # Long rows make the new factor dear, but they are few enough to ask their Gram matrix first.
    if np.diff(rows.starts).max() > SHORT_ROW and plain.gram_condition() <= _TOLERABLE:
        return plain
    tight = with_precision(precision + _penalty(rows, diagonal), plain.sparse_flat(), True)
    pays = _pays(before, _amplifications(tight, diagonal), read)
    return Conditioned(tight, equations) if pays else plain


def _pays(before: Tensor, after: Tensor, read: Tensor) -> bool:
    """The new factor loses most where no equation reaches, and kriging where they do."""
    cancellation = before / after[read].median()
    return bool(after.max() < cancellation.clamp_max(HOPELESS_CONDITION))


def _quick_precision(base: Covariance, rows: Sparse) -> Sparse | None:
    """Q, if it is sparse and not diagonal, and a factor of `Q + Bᵀ B` is quick."""
    lengths = np.diff(rows.starts).astype(float)
    entries = min(np.square(lengths[lengths > SHORT_ROW]).sum(), base.size**2)
    if base.as_diagonal() is not None or len(lengths) < 2 or entries > _MOST_ENTRIES:
        return None
    form = None if is_transformed() else base.sparse_form()
    if form is None or not readable(form.precision.values):
        return None
    cost = forecast(form.precision, [rows])
    return form.precision if cost.seconds <= _QUICK_FACTOR and fits(cost.numbers) else None


def _penalty(rows: Sparse, precisions: Tensor) -> Sparse:
    """`Bᵀ D B`, with each row as heavy as the values that it reads are in Q, in any units."""
    # Only a value that is flat by itself has no precision. It takes any weight.
    deviations = precisions.where(precisions > 0, precisions.max()).rsqrt()
    weighted = scaled(rows.host(), 1 / rows.row_norms(deviations).cpu().numpy())
    return Sparse.from_scipy((weighted.T @ weighted).tocsr(), rows.device)


def _amplifications(covariance: Covariance, precisions: Tensor) -> Tensor:
    try:
        return amplifications(covariance.multiply, precisions)
    except torch.linalg.LinAlgError:  # so stiff that a pivot is not positive
        return torch.full_like(precisions, math.inf)
