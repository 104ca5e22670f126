"""Preconditioned conjugate gradients, for many right sides at once."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks.arrays import as_count, as_scale
from .._plumbing.compat import has_values
from .._plumbing.implicit import correction
from .._plumbing.limits import fits
from .._plumbing.progress import progress_bar

Product = Callable[[Tensor], Tensor]


class Stopping(NamedTuple):
    tolerance: float = 1e-10  # on the residual over the right side, in the preconditioner's norm
    max_iterations: int = 5000

    def checked(self) -> "Stopping":
        tolerance = float(as_scale(self.tolerance, "tolerance"))
        return Stopping(tolerance, as_count(self.max_iterations, "max_iterations"))


# For a solve inside another, which must be more exact than the outer one.
_NEAR_FLOOR = 128  # times the floor: a residual that is good enough, if the iteration breaks down
_INNER = Stopping(1e-13, 20_000)


class Iterate(NamedTuple):
    """A point x with `dual = M⁻¹ x`, which the iteration gives without ever inverting M."""

    x: Tensor
    dual: Tensor


class Goal(NamedTuple):
    """When to stop, by the residual's norm `√(rᵀ M r)`. Each tensor is `(rows, 1)`."""

    size: Tensor  # what the tolerance is relative to
    floor: Tensor  # the rounding error of the right side, below which nothing is gained
    eps: float = 0.0  # nor is it below this share of the largest residual so far
    # From x and `Iterate(M r, r)`: whether a residual within the tolerance hides no large error.
    trusted: Callable[[Iterate, Iterate], Tensor] | None = None


class _Best(NamedTuple):
    """For each row, the point whose residual was the least multiple of its floor."""

    x: Tensor
    dual: Tensor
    share: Tensor

    def improved(self, x: Tensor, dual: Tensor, share: Tensor) -> "_Best":
        lower = share < self.share
        pairs = zip((x, dual, share), self, strict=True)
        return _Best(*(new.where(lower, old) for new, old in pairs))


class _Directions:
    """Keeps each direction p conjugate to all earlier ones, which rounding undoes in the short
    recurrence. Then n steps suffice for n unknowns, at any condition number:

        p = z - Σ_j (zᵀ H p_j) / (p_jᵀ H p_j) · p_j
    """

    def __init__(self, like: Tensor) -> None:
        self.size, self.count = like.shape[-1], 0
        self.kept = like.new_empty(3, *like.shape[:-1], self.size, self.size)

    @staticmethod
    def suffice(like: Tensor, steps: int) -> bool:
        """Whether these steps are sure to finish, and their directions fit in memory."""
        return like.shape[-1] <= steps and fits(3 * like.numel() * like.shape[-1])

    def add(self, direction: Iterate, image: Tensor, curvature: Tensor) -> None:
        self.count %= self.size  # more cannot be conjugate, so it starts again
        parts = torch.stack([*direction, image / curvature])
        self.kept[..., self.count, :] = parts.where(curvature > 0, 0.0)
        self.count += 1

    def conjugate(self, z: Iterate) -> Iterate:
        *earlier, images = self.kept[..., : self.count % self.size, :]
        weights = z.x[..., None, :] @ images.mT
        pairs = zip(z, earlier, strict=True)
        return Iterate(*(new - (weights @ old)[..., 0, :] for new, old in pairs))


class NotConvergedError(torch.linalg.LinAlgError):
    """The steps ran out, or made no sense."""


def conjugate_gradients(
    operator: Callable[[Iterate], Tensor],
    precondition: Product,
    right: Tensor,
    stopping: Stopping,
    start: Iterate | None = None,
    goal: Goal | None = None,
) -> Iterate:
    """Solve `H x = right` for each row of `right`. `precondition` multiplies by M ≈ H⁻¹.

    Once half of the steps are spent, a small system goes on with all its directions in memory.
    """
    x, dual, residual = torch.zeros_like(right), torch.zeros_like(right), right
    direction = Iterate(precondition(right), right)
    square = dot(right, direction.x)
    size = square.abs().sqrt() if goal is None else goal.size
    if start is not None:
        x, dual, residual = start.x.clone(), start.dual.clone(), right - operator(start)
        direction = Iterate(precondition(residual), residual)
        square = dot(residual, direction.x)
    preconditioned, active, peak = direction.x, square != 0, torch.zeros_like(square)
    best = _Best(x, dual, torch.full_like(square, math.inf))
    earlier: _Directions | None = None
    # Where rounding leaks into a null space, kept directions would go on to solve for the leak.
    leaks = goal is not None and goal.eps >= stopping.tolerance
    halfway = None if leaks else stopping.max_iterations // 2
    digits = max(-math.log10(stopping.tolerance), 0.0)
    with progress_bar("solving", digits) as bar:
        for steps in range(stopping.max_iterations + 1):
            norm = square.abs().sqrt()
            relative = torch.where(active & (size != 0), norm / size, 0.0)
            done = relative <= stopping.tolerance
            if goal is not None and has_values(right):
                if goal.trusted and (done & active).any():
                    done &= goal.trusted(Iterate(x, dual), Iterate(preconditioned, residual))
                peak = peak.fmax(norm)
                floor = goal.floor + goal.eps * peak
                done |= norm <= floor
                if goal.eps:  # a part outside the range makes it diverge, once the rest is solved
                    best = best.improved(x, dual, norm / floor)
                    broken = ~(norm <= size) | (steps == stopping.max_iterations)
                    back = active & broken & (best.share <= _NEAR_FLOOR)
                    x, dual, done = best.x.where(back, x), best.dual.where(back, dual), done | back
            active = active & ~done
            if has_values(right):
                if not active.any():
                    break
                worst = float(relative[active].max())
                _require_progress(worst, steps, stopping)
                bar.update(max(-math.log10(max(worst, stopping.tolerance)) - bar.n, 0.0))
            elif steps:  # one step shows shapes and devices
                break
            if steps == halfway and _Directions.suffice(right, steps):
                earlier, direction = _Directions(right), Iterate(preconditioned, residual)
            image = _of_rows(operator, direction, active[..., 0])
            curvature = dot(direction.x, image)
            if earlier is not None:
                earlier.add(direction, image, curvature)
                square = dot(residual, direction.x)
            step = torch.where(active, square / curvature.where(curvature > 0, math.nan), 0.0)
            if goal is not None and goal.eps:  # a row that broke down has NaN in its direction
                direction = Iterate(*(part.where(active, 0.0) for part in direction))
            x, dual = x.addcmul_(step, direction.x), dual.addcmul_(step, direction.dual)
            residual = residual.addcmul(-step, image)
            preconditioned = precondition(residual)
            previous, square = square, dot(residual, preconditioned)
            if earlier is not None:
                direction = earlier.conjugate(Iterate(preconditioned, residual))
                continue
            memory = torch.where(active, square / previous, 0.0)
            direction = Iterate(
                preconditioned.addcmul(memory, direction.x),
                residual.addcmul(memory, direction.dual),
            )
    return Iterate(x, dual)


def _of_rows(operator: Callable[[Iterate], Tensor], point: Iterate, rows: Tensor) -> Tensor:
    """The product for these rows, and zero for those that are solved already."""
    if not has_values(rows) or rows.all():
        return operator(point)
    image = torch.zeros_like(point.x)
    image[rows] = operator(Iterate(point.x[rows], point.dual[rows]))
    return image


def _require_progress(residual: float, steps: int, stopping: Stopping) -> None:
    if not math.isfinite(residual):
        raise NotConvergedError(
            "conjugate gradients met NaN or a matrix that is not positive definite; check the "
            "design, and the covariances of the prior and the noise. If the noise is as small as "
            "the design's rounding error, raise it or let the design compute in float64"
        )
    if steps == stopping.max_iterations:
        found = (
            f"the relative residual is {residual:.1e}, and the tolerance {stopping.tolerance:.1e}"
        )
        if residual <= stopping.tolerance:
            found = "the most precise measurements are met, but what they leave free still moves"
        raise NotConvergedError(
            f"solver='iterative' did not converge: after {steps} iterations {found}; raise "
            "max_iterations or tolerance"
        )


def solve_symmetric(multiply: Product, precondition: Product, right: Tensor) -> Tensor:
    """`H⁻¹ right` to nearly all its digits, with first derivatives."""

    @torch.no_grad()
    def solve(b: Tensor) -> Tensor:
        return conjugate_gradients(lambda point: multiply(point.x), precondition, b, _INNER).x

    x = solve(right)
    if not torch.is_grad_enabled():
        return x
    return x + correction(right - multiply(x), solve, "a covariance that is solved by iteration")


def dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b)[..., None]
