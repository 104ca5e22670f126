"""The mode of independent coordinates under sparse equations, as in a balanced table."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
import torch

from .._dense.conjugate_gradients import NotConvergedError
from .._dense.rounding import EPS
from .._sparse.matrix import Sparse
from .._sparse.schur import factorise_gram
from .box import Box, ConflictError
from .tied_covariance import Independent

MOST_STEPS = 500  # ten are typical
_ROUNDING = 16 * EPS  # of an equation's terms, below which it is met
# Totals of zero leave no room, so their rounding error may never be met. Within this many times the
# tolerance, a few more steps must do.
_NEARLY_MET, _PATIENCE = 64, 4
# The weight of the proximal term, over the diagonal of `B D Bᵀ`. It changes the steps but not their
# limit. The least is what a Cholesky factor can still resolve.
_FIRST_WEIGHT, _LEAST_WEIGHT = 1e-4, 1e-12
_INNER_REDUCTION = 0.01  # of the residual, at which a round ends
_FLAT = 1e-3  # of the first slope, up to which a whole step has not overshot


def balanced_mode(form: Independent, box: Box, most_steps: int) -> np.ndarray:
    """For variances D and equations B, the mode is `x = clip(D Bᵀ λ)` where λ solves `B x = 0`.

    That is the gradient of a convex function of λ, which a semismooth Newton method minimises.
    Each step factorises `B D Bᵀ` over the coordinates that are not clipped. That may be singular,
    so each round adds `weight · |λ - the last λ|² / 2` (the proximal point method). If the bounds
    conflict, λ grows along a direction that proves it.
    """
    variances, rows = form
    target = np.zeros(len(variances))  # D Bᵀ λ
    if rows is None:
        gap = box.violations(0.0)[variances == 0].max(initial=0)
        if gap > 0:
            raise ConflictError(gap)
        return box.clip(target)

    columns, diagonal = rows.T.tocsr(), rows.power(2) @ variances
    tolerance = _ROUNDING * box.scale * (abs(rows) @ box.unit)
    weights, change = _FIRST_WEIGHT * diagonal, np.zeros(len(diagonal))  # of λ, in this round
    near_steps, most_steps = 0, min(most_steps, MOST_STEPS)
    for _ in range(most_steps):
        x = box.clip(target)
        residual = rows @ x
        error = np.abs(residual / tolerance).max(initial=0)
        near_steps += error <= _NEARLY_MET
        if error <= 1 or (error <= _NEARLY_MET and near_steps > _PATIENCE):
            return x
        left = np.abs((residual + weights * change) / tolerance).max()
        if left <= max(_INNER_REDUCTION * error, 1):
            box.require_meets(columns @ -change)
            weights, change = np.maximum(weights / 100, _LEAST_WEIGHT * diagonal), 0 * change

        (free,) = np.nonzero(x == target)
        part, gradient = columns[free], residual + weights * change
        newton = part.T.tocsr() @ (scipy.sparse.diags_array(variances[free]) @ part)
        step = _solve(newton + scipy.sparse.diags_array(weights), -gradient)
        normal = columns @ step
        line = _Line(box, target, x, normal, variances * normal, step @ gradient, weights @ step**2)
        length = line.minimum()
        target, change = target + length * line.move, change + length * step
    raise NotConvergedError(f"the equations are not met after {most_steps} Newton steps")


def _solve(matrix: scipy.sparse.csr_array, right: np.ndarray) -> np.ndarray:
    factor = factorise_gram(Sparse.from_scipy(matrix, torch.device("cpu")))
    return factor.solve(torch.from_numpy(right)).numpy()


class _Line(NamedTuple):
    """The convex function along a step in λ."""

    box: Box
    target: np.ndarray
    x: np.ndarray
    normal: np.ndarray  # Bᵀ step
    move: np.ndarray  # D Bᵀ step
    first_slope: float
    proximal_curvature: float

    def slope(self, length: float) -> float:
        moved = self.box.clip(self.target + length * self.move) - self.x
        return float(self.first_slope + self.normal @ moved + length * self.proximal_curvature)

    def minimum(self) -> float:
        """The best length, up to the whole step."""
        if self.slope(1.0) <= -_FLAT * self.first_slope or self.first_slope >= 0:
            return 1.0
        return scipy.optimize.brentq(self.slope, 0.0, 1.0, xtol=EPS**2, rtol=1e-6, disp=False)
