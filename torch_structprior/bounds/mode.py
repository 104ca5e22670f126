"""The rule that chooses a method for the mode, and the measure of a conflict."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._dense.conjugate_gradients import NotConvergedError
from .._dense.rounding import EPS
from .balancing import balanced_mode
from .box import Box, ConflictError
from .least_distance import nearest_point, walls_of
from .matrix_free import augmented_mode, dual_mode, primal_mode
from .tied_covariance import TiedCovariance

T = TypeVar("T")

SMALL = 400  # coordinates up to which the dense method, which ends in finitely many steps, is quick
# Bounds that leave a single point may leave none after rounding, so they first widen by this share
# of the entries. The result is clipped to the true ones.
_FIRST_MARGIN = 16 * EPS
_GAP_DIGITS = 1e-4  # to which a conflict is measured
_MOST_PROOFS = 12  # each of which shows a larger conflict than the last


def mode(covariance: TiedCovariance, output: int, box: Box) -> np.ndarray:
    """The x in the box, and in the range of K, with the least `xᵀ K⁻¹ x`."""
    if not (box.violations(0.0) > 0).any():
        return np.zeros(len(box.unit))
    small = covariance.prior.space.rank <= SMALL and covariance.has_root
    if not small:
        try:
            return _large_mode(covariance, output, box)
        except NotConvergedError:
            if not covariance.has_root:
                raise
    return covariance.root @ nearest_point(walls_of(covariance.root, box), box.scale)


def _large_mode(covariance: TiedCovariance, output: int, box: Box) -> np.ndarray:
    if covariance.independent is not None:
        return balanced_mode(covariance.independent, box)
    if covariance.has_precision:
        return primal_mode(covariance, box, output)
    if (
        covariance.iterates and not covariance.rescaled
    ):  # so a product with K would be a whole solve
        with contextlib.suppress(NotConvergedError):
            return augmented_mode(covariance, box, output)
    return dual_mode(covariance, box)


def within_rounding(method: Callable[[Box], T], box: Box, gap: float, allowance: float) -> T:
    """`method` on the box, widened by the conflict if that is within the allowance for rounding.

    `gap` is a conflict that is known already. Each proof of a further one widens the box by as
    much, until the method succeeds: the total is then the least by which the bounds are missed.
    """
    margin = _FIRST_MARGIN * box.scale
    for _ in range(_MOST_PROOFS):
        tolerable = gap <= allowance
        # Once there is a conflict, a failure only ends the measuring of it.
        with contextlib.nullcontext() if tolerable else contextlib.suppress(NotConvergedError):
            try:
                result = method(box.widened(gap * (1 + _GAP_DIGITS) + margin))
            except ConflictError as conflict:
                gap, margin = gap * (1 + _GAP_DIGITS) + margin + conflict.gap, 2 * margin
                continue
            if tolerable:
                return result
        break
    if gap <= allowance:
        raise NotConvergedError("rounding error hides whether the bounds leave any room")
    raise ConflictError(gap)
