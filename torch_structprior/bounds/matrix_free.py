"""The mode from products alone: with the precision where there is one, else with the covariance."""

import math

import numpy as np
import torch
from torch import Tensor

from .._dense.conjugate_gradients import NotConvergedError
from .._dense.rounding import EPS
from .._plumbing.random import fixed_probes
from .box import Box, ConflictError
from .projected_newton import BoxProblem
from .tied_covariance import TiedCovariance

_PRIMAL_TOLERANCE = 1e-9  # of the distance from the mean, which leaves about eight digits
_SUPPORT_TOLERANCE = 1e-13  # of the entries: how far a result may lie off the structure
_STALLED = 100  # times that tolerance: rounding may leave as much where the bounds leave one point
# The weight of the proximal term, over the mean variance. It changes the steps but not their limit.
_FIRST_WEIGHT, _LEAST_WEIGHT = 1e-2, 1e-9
_INNER_REDUCTION = 1e-3  # of the violation, in one round
_NO_VARIANCE = 1e-14  # of the mean variance: a direction with less is outside the support
_MOST_GROWTH = 1e8  # of the penalty, which magnifies rounding error as much
MOST_ROUNDS = 60


def primal_mode(covariance: TiedCovariance, box: Box, output: int, products: int) -> np.ndarray:
    """`min xᵀ K⁻¹ x / 2 + bᵀ x` over the box, for a regular K. b makes up for a rough mean."""
    lower, upper = (torch.as_tensor(side, device=covariance.device)[None] for side in box[:2])
    start = torch.zeros_like(lower).clamp(lower, upper)
    pull, linear = covariance.solve(start), covariance.gradient_at_mean(output)
    distance = float((start * pull + linear * covariance.approximate(linear)).sum()) ** 0.5
    problem = BoxProblem(covariance.solve, covariance.approximate, lower, upper, products)
    x = problem.minimise(start, pull + linear, _PRIMAL_TOLERANCE * distance)
    blocks = covariance.solution.data.blocks if covariance.solution else ()
    if any(block.design.eps > EPS for block in blocks):
        # The gradient has gathered the rounding of far larger ones, so take it afresh.
        x = problem.minimise(x, covariance.solve(x) + linear, _PRIMAL_TOLERANCE * distance)
    return x[0].cpu().numpy()


def augmented_mode(covariance: TiedCovariance, box: Box, output: int, products: int) -> np.ndarray:
    """The same for a singular K, by the method of multipliers. With Q the projector off its range,
    each round minimises over the box

        xᵀ K⁺ x / 2 + (b + y)ᵀ x + penalty · |Q x|² / 2        and then adds penalty · Q x to y
    """

    def multiply(x: Tensor) -> Tensor:
        inside = covariance.project(x)
        return covariance.project(covariance.solve(inside)) + penalty * (x - inside)

    def precondition(x: Tensor) -> Tensor:
        inside = covariance.project(x)
        return covariance.project(covariance.approximate(inside)) + (x - inside) / penalty

    lower, upper = (torch.as_tensor(side, device=covariance.device)[None] for side in box[:2])
    x, linear = torch.zeros_like(lower).clamp(lower, upper), covariance.gradient_at_mean(output)
    probe = covariance.project(fixed_probes(1, len(box.unit), covariance.device))
    if not covariance.free_values:
        raise ConflictError(float(box.violations(0.0).max()))
    penalty = float((probe * covariance.solve(probe)).sum() / probe.square().sum())
    linear = covariance.project(linear)
    distance = float((x * multiply(x) + linear * precondition(linear)).sum()) ** 0.5
    problem = BoxProblem(multiply, precondition, lower, upper, products)
    tolerance, previous, most = _INNER_REDUCTION * distance, math.inf, _MOST_GROWTH * penalty
    for _ in range(MOST_ROUNDS):
        x = problem.minimise(x, multiply(x) + linear, tolerance)
        off = x - covariance.project(x)
        size, rounding = float(off.norm()), _SUPPORT_TOLERANCE * box.scale
        if size <= rounding * len(box.unit) ** 0.5 and tolerance <= _PRIMAL_TOLERANCE * distance:
            return x[0].cpu().numpy()
        linear = linear + penalty * off
        if size > previous / 10:
            if size > rounding * len(box.unit) ** 0.5:
                box.require_meets((off - covariance.project(off))[0].cpu().numpy())
            penalty = min(10 * penalty, most)
        needed = _INNER_REDUCTION * penalty**0.5 * max(size, rounding)
        tolerance, previous = min(tolerance / 10, needed), size
    raise NotConvergedError(f"the structure is not met after {MOST_ROUNDS} rounds")


def dual_mode(covariance: TiedCovariance, box: Box, products: int) -> np.ndarray:
    """For any K. With the finite bounds as `G x ≥ h`, the mode is `x = K Gᵀ y`, where y solves

        min yᵀ G K Gᵀ y / 2 - hᵀ y        y ≥ 0

    That matrix may be singular, so each round adds `weight · |y - the last y|² / 2` (the proximal
    point method). If the bounds conflict, y grows along a direction that proves it.
    """
    below, above = (np.flatnonzero(np.isfinite(side)) for side in (box.lower, box.upper))
    index, signs, offsets = (
        torch.as_tensor(np.append(*pair), device=covariance.device)
        for pair in [
            (below, above),
            (np.ones(len(below)), -np.ones(len(above))),
            (box.lower[below], -box.upper[above]),
        ]
    )

    def pulled(y: Tensor) -> Tensor:
        return y.new_zeros(1, len(box.unit)).index_add(1, index, y * signs)

    def multiply(y: Tensor) -> Tensor:
        return covariance.multiply(pulled(y))[:, index] * signs + weight * y

    probes = fixed_probes(2, len(box.unit), covariance.device)
    variance = float((probes * covariance.multiply(probes)).mean())
    if not variance > 0:
        raise ConflictError(float(box.violations(0.0).max()))
    weight, tolerance = _FIRST_WEIGHT * variance, _SUPPORT_TOLERANCE * box.scale
    y, x = torch.zeros_like(offsets)[None], torch.zeros_like(probes[:1])
    problem = BoxProblem(multiply, torch.clone, y, torch.full_like(y, math.inf), products)
    error = math.inf
    for _ in range(MOST_ROUNDS):
        room = x[:, index] * signs - offsets
        previous, error = error, float(room.where(y > 0, room.clamp_max(0)).abs().max())
        if error <= tolerance or previous / 2 < error <= _STALLED * tolerance:
            return x[0].cpu().numpy()
        # Solving for the change in y keeps its digits when y is large.
        problem.lower = -y
        change = problem.minimise(torch.zeros_like(y), room, _INNER_REDUCTION * error)
        normal = pulled(change.clamp_min(0))
        move, reach = covariance.multiply(torch.cat([pulled(change), normal]))
        if float((normal * reach).sum()) <= _NO_VARIANCE * variance * float(normal.square().sum()):
            # The normal is known to half its digits, so measure from x, which is near the box.
            box.seen_from(x[0].cpu().numpy()).require_meets(normal[0].cpu().numpy())
        y, x, weight = y + change, x + move, max(weight / 10, _LEAST_WEIGHT * variance)
    raise NotConvergedError(f"the bounds are not met after {MOST_ROUNDS} rounds")
