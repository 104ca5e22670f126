"""The rule that chooses a method for the mode, and the measure of a conflict."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._dense.conjugate_gradients import NotConvergedError
from .._dense.rounding import EPS
from ..solvers.costs import FLOP_SECONDS, VECTOR_SECONDS
from .balancing import balanced_mode
from .box import Box, ConflictError
from .least_distance import nearest_point, walls_of
from .matrix_free import augmented_mode, dual_mode, primal_mode
from .tied_covariance import TiedCovariance

T = TypeVar("T")

MOST_PRODUCTS = 50_000  # of one iteration
_FEWEST_PRODUCTS = 20  # with fewer, even an easy iteration is not worth setting up
# Estimates, as in `solvers/costs.py`: of `nnls` over the cube of the free values, where about half
# of the bounds hold, and of the calls into torch in one step of an iteration.
_ACTIVE_SET_SECONDS, _STEP_SECONDS = 4e-10, 7e-4
# Bounds that leave a single point may leave none after rounding, so they first widen by this share
# of the entries. The result is clipped to the true ones.
_FIRST_MARGIN = 16 * EPS
_GAP_DIGITS = 1e-4  # to which a conflict is measured
_MOST_PROOFS = 12  # each of which shows a larger conflict than the last


def mode(covariance: TiedCovariance, output: int, box: Box) -> np.ndarray:
    """The x in the box, and in the range of K, with the least `xᵀ K⁻¹ x`.

    An iteration may take ten steps or ten thousand, and nothing cheap tells which. So it gets the
    time that the dense method would take, which then takes over: at worst that doubles the time.
    """
    if not (box.violations(0.0) > 0).any():
        return np.zeros(len(box.unit))
    if not covariance.has_root:
        return _iterated_mode(covariance, output, box, MOST_PRODUCTS)
    products = min(_affordable_products(covariance), MOST_PRODUCTS)
    clipped = covariance.has_precision and covariance.independent is not None  # takes no step
    if clipped or products >= _FEWEST_PRODUCTS:
        with contextlib.suppress(NotConvergedError):
            return _iterated_mode(covariance, output, box, products)
    root = covariance.root
    # One Newton step, -K g, makes up for a mean that an iterative solver left rough.
    mean = -root @ (covariance.gradient_at_mean(output)[0].cpu().numpy() @ root)
    return mean + root @ nearest_point(walls_of(root, box.seen_from(mean)), box.scale)


def _affordable_products(covariance: TiedCovariance) -> int:
    """How many steps of an iteration take about as long as the dense method."""
    free, values = covariance.free_values, covariance.ties.rank
    entries = values * covariance.prior.space.rank  # of a dense K
    dense = (
        _ACTIVE_SET_SECONDS * free**3 + (FLOP_SECONDS * entries + VECTOR_SECONDS * values) * free
    )
    step = _STEP_SECONDS + VECTOR_SECONDS * values + 4 * FLOP_SECONDS * entries
    if not (covariance.has_precision or covariance.has_projection):  # so a step multiplies by K
        step += covariance.iteration_seconds
    return int(dense / step)


def _iterated_mode(covariance: TiedCovariance, output: int, box: Box, products: int) -> np.ndarray:
    if covariance.independent is not None:
        return balanced_mode(covariance.independent, box, products)
    if covariance.has_precision:
        return primal_mode(covariance, box, output, products)
    if covariance.iterates and covariance.has_projection:  # a product with K is a whole solve
        with contextlib.suppress(NotConvergedError):
            return augmented_mode(covariance, box, output, products)
    return dual_mode(covariance, box, products)


def within_rounding(method: Callable[[Box], T], box: Box, gap: float, allowance: float) -> T:
    """`method` on the box, widened by the conflict if that is within the allowance for rounding.

    `gap` is a conflict that is known already. Each proof of a further one widens the box by as
    much, until the method succeeds: the total is then the least by which the bounds are missed.
    """
    margin = _FIRST_MARGIN * box.scale
    for _ in range(_MOST_PROOFS):
        tolerable = gap <= allowance
        # The bounds are known to conflict, so a failure only stops us from measuring by how much.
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
