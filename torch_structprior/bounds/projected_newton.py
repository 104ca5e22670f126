"""A convex quadratic over a box, by projected Newton steps from conjugate gradients."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._dense.conjugate_gradients import NotConvergedError, Product

# A Newton step is solved for until its residual has fallen by this factor. More would be wasted
# while the bounds that hold still change; once they stay, so would a restart.
_ROUGH, _FINE = 0.3, 0.01
_SUFFICIENT = 0.01  # of the decrease that the slope promises (Armijo's rule)
_MOST_HALVINGS = 60  # after which a step is below rounding error


@dataclass
class BoxProblem:
    """`min xᵀ H x / 2 + bᵀ x` over `lower ≤ x ≤ upper`, for a positive definite H."""

    multiply: Product  # by H
    precondition: Product  # by some positive definite M ≈ H⁻¹
    lower: Tensor
    upper: Tensor
    most_products: int
    products: int = 0

    def minimise(self, x: Tensor, gradient: Tensor, tolerance: float) -> Tensor:
        """From a point in the box, until the gradient along the box has this M-norm."""
        previous = None
        while True:
            held = ((x <= self.lower) & (gradient >= 0)) | ((x >= self.upper) & (gradient <= 0))
            free = (~held).to(x.dtype)
            settled = previous is not None and torch.equal(free, previous)
            step = self._newton_step(
                -gradient * free, free, _FINE if settled else _ROUGH, tolerance
            )
            if step is None:
                return x
            x, gradient, whole = self._search(x, gradient, step)
            if not whole:  # bounds cut the step short; a gradient step finds them (Moré, Toraldo)
                x, gradient, _ = self._search(x, gradient, self._gradient_step(x, gradient))
            previous = free

    def _times(self, x: Tensor) -> Tensor:
        self.products += 1
        if self.products > self.most_products:
            raise NotConvergedError(f"the mode is not found after {self.most_products} iterations")
        return self.multiply(x)

    def _newton_step(
        self, residual: Tensor, free: Tensor, reduction: float, tolerance: float
    ) -> Tensor | None:
        """Roughly `H⁻¹ residual` among the free coordinates. None if there is nothing to gain."""
        direction = self.precondition(residual) * free
        square = _dot(residual, direction)
        if square <= tolerance**2:
            return None
        step, goal = torch.zeros_like(residual), max(reduction**2 * square, tolerance**2 / 4)
        while not square <= goal:
            image = self._times(direction) * free
            curvature = _dot(direction, image)
            if not curvature > 0:
                raise NotConvergedError("the covariance is too near to singular for iteration")
            step.add_(direction, alpha=square / curvature)
            residual = residual.add(image, alpha=-square / curvature)
            preconditioned = self.precondition(residual) * free
            previous, square = square, _dot(residual, preconditioned)
            direction = preconditioned.add_(direction, alpha=square / previous)
        return step

    def _gradient_step(self, x: Tensor, gradient: Tensor) -> Tensor:
        """To the minimum along the steepest descent that the box allows."""
        blocked = torch.where(gradient > 0, x <= self.lower, x >= self.upper)
        descent = -gradient.masked_fill(blocked, 0.0)
        curvature = _dot(descent, self._times(descent))
        return descent * (_dot(descent, descent) / curvature if curvature > 0 else 0.0)

    def _search(self, x: Tensor, gradient: Tensor, step: Tensor) -> tuple[Tensor, Tensor, bool]:
        """The new point and gradient along the clipped step, and whether it was taken whole."""
        below, above = self.lower - x, self.upper - x
        for halvings in range(_MOST_HALVINGS):
            # Clipping the move, not the point, keeps the digits of a small one.
            move = (step / 2**halvings).clamp(below, above)
            slope = _dot(gradient, move)
            if slope >= 0:
                continue
            change = self._times(move)
            if slope + _dot(move, change) / 2 <= _SUFFICIENT * slope:
                point = (x + move).where(move > below, self.lower).where(move < above, self.upper)
                return point, gradient + change, halvings == 0
        return x, gradient, False


def _dot(a: Tensor, b: Tensor) -> float:
    return float(torch.linalg.vecdot(a, b))
