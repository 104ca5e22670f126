"""The mode from products alone: with the precision where there is one, else with the covariance."""

import numpy as np
import torch
from torch import Tensor

from .._support.conjugate_gradients import NotConvergedError
from .._support.random import fixed_probes
from .box import Box, ConflictError
from .projected_newton import BoxProblem
from .spread import Spread

_PRIMAL_TOLERANCE = 1e-9  # of the distance from the mean, which leaves about eight digits
_DUAL_TOLERANCE = 1e-13  # of the entries: what is clipped afterwards leaves the structure
# The weight of the proximal term, over the mean variance. It changes the steps but not their limit.
_FIRST_WEIGHT, _LEAST_WEIGHT = 1e-2, 1e-9
_INNER_REDUCTION = 1e-3  # of the violation, in one proximal step
_NO_VARIANCE = 1e-14  # of the mean variance: a direction with less is outside the support
MOST_ROUNDS = 60


def primal_mode(spread: Spread, box: Box, output: int) -> np.ndarray:
    """`min xᵀ K⁻¹ x / 2 + bᵀ x` over the box, for a regular K. b makes up for a rough mean."""
    lower, upper = (torch.as_tensor(side, device=spread.device)[None] for side in box[:2])
    start = torch.zeros_like(lower).clamp(lower, upper)
    pull, linear = spread.solve(start), spread.gradient_at_mean(output)
    distance = float((start * pull + linear * spread.approximate(linear)).sum()) ** 0.5
    problem = BoxProblem(spread.solve, spread.approximate, lower, upper)
    return problem.minimise(start, pull + linear, _PRIMAL_TOLERANCE * distance)[0].cpu().numpy()


def dual_mode(spread: Spread, box: Box) -> np.ndarray:
    """For any K. With the finite bounds as `G x ≥ h`, the mode is `x = K Gᵀ y`, where y solves

        min yᵀ G K Gᵀ y / 2 - hᵀ y        y ≥ 0

    That matrix may be singular, so each round adds `weight · |y - the last y|² / 2` (the proximal
    point method). If the bounds conflict, y grows along a direction that proves it.
    """
    below, above = (np.flatnonzero(np.isfinite(side)) for side in (box.lower, box.upper))
    index, signs, offsets = (
        torch.as_tensor(np.append(*pair), device=spread.device)
        for pair in [
            (below, above),
            (np.ones(len(below)), -np.ones(len(above))),
            (box.lower[below], -box.upper[above]),
        ]
    )

    def pulled(y: Tensor) -> Tensor:
        return y.new_zeros(1, len(box.unit)).index_add(1, index, y * signs)

    def multiply(y: Tensor) -> Tensor:
        return spread.multiply(pulled(y))[:, index] * signs + weight * y

    probes = fixed_probes(2, len(box.unit), spread.device)
    variance = float((probes * spread.multiply(probes)).mean())
    if not variance > 0:
        raise ConflictError(float(box.violations(0.0).max()))
    weight, tolerance = _FIRST_WEIGHT * variance, _DUAL_TOLERANCE * box.scale
    y, x = torch.zeros_like(offsets)[None], torch.zeros_like(probes[:1])
    problem = BoxProblem(multiply, torch.clone, y, torch.full_like(y, torch.inf))
    for _ in range(MOST_ROUNDS):
        room = x[:, index] * signs - offsets
        error = room.where(y > 0, room.clamp_max(0)).abs()
        if float(error.max()) <= tolerance:
            return x[0].cpu().numpy()
        # Solving for the change in y keeps its digits when y is large.
        problem.lower = -y
        change = problem.minimise(torch.zeros_like(y), room, _INNER_REDUCTION * float(error.max()))
        normal = pulled(change)
        move = spread.multiply(normal)
        if float((normal * move).sum()) <= _NO_VARIANCE * variance * float(normal.square().sum()):
            gap = box.separation(pulled(change.clamp_min(0))[0].cpu().numpy())
            if gap > 0:
                raise ConflictError(gap)
        y, x, weight = y + change, x + move, max(weight / 10, _LEAST_WEIGHT * variance)
    raise NotConvergedError(f"the bounds are not met after {MOST_ROUNDS} rounds")
