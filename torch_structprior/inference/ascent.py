"""Climbing a function whose curvature is roughly known at each point.

The curvature for the log of a variance is about the number of values that it governs, which runs
from a millionth to a million in one problem and changes on the way. So L-BFGS works in coordinates
that the rough curvature makes round, and learns only what that misses. Its first step for a
variance is then that of Fellner (1986) and Schall (1991).
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

_LONGEST_STEP = 3.0  # in the log of a scale
_MEMORY, _MOST_STEPS = 20, 200
_SUFFICIENT = 1e-4  # of the gain that the slope promises
_NEAR = 0.25  # the change in the log of a block's factor that outdates what was learned of it
_NOTABLE = 1.0  # a gain in height, in nats
_GROWING = 0.1  # a step in the log of a scale that shows it still rising from nothing


class Curvature(NamedTuple):
    """`R Rᵀ`, for an R that is diagonal but for some lower triangular blocks."""

    diagonal: np.ndarray
    blocks: list[tuple[slice, np.ndarray]]

    def solve(self, slope: np.ndarray, transposed: bool = False) -> np.ndarray:
        """`R⁻¹ slope`, or `R⁻ᵀ slope`."""
        result = slope / self.diagonal
        for run, lower in self.blocks:
            result[run] = scipy.linalg.solve_triangular(lower, slope[run], int(transposed), True)
        return result

    def rounded(self, step: np.ndarray) -> np.ndarray:
        """`Rᵀ step`."""
        result = step * self.diagonal
        for run, lower in self.blocks:
            result[run] = step[run] @ lower
        return result

    def is_near(self, other: "Curvature") -> bool:
        pairs = zip(self.blocks, other.blocks, strict=True)
        ratios = (own.diagonal() / others.diagonal() for (_, own), (_, others) in pairs)
        return all(np.abs(np.log(ratio)).max() < _NEAR for ratio in ratios)

    def between(self, other: "Curvature") -> "Curvature":
        pairs = zip(self.blocks, other.blocks, strict=True)
        blocks = [(run, (own + others) / 2) for (run, own), (_, others) in pairs]
        return Curvature((self.diagonal + other.diagonal) / 2, blocks)


class Point(NamedTuple):
    place: np.ndarray
    height: float  # -inf where it cannot be computed
    derivatives: Callable[[], tuple[np.ndarray, Curvature]]  # of the latest point only


Function = Callable[[np.ndarray], Point]
_History = deque[tuple[np.ndarray, np.ndarray]]


def ascend(function: Function, start: Point, limits: np.ndarray, enough: float) -> Point:
    """Climb within the `limits` `(2, size)`, until a step would gain less than `enough`."""
    while True:
        fences = limits.copy()
        end = _ascend_within(function, start, fences, enough)
        if (fences == limits).all() or end.height < start.height + _NOTABLE:
            return end
        start = function(end.place)  # the others have moved, so a fence may no longer be needed
        if start.height == -np.inf:
            return end


def _ascend_within(function: Function, here: Point, limits: np.ndarray, enough: float) -> Point:
    """Narrows the limits in place, to fence off where the function fails."""
    history: _History = deque(maxlen=_MEMORY)
    slope, curvature = here.derivatives()
    for _ in range(_MOST_STEPS):
        free = np.where(slope < 0, here.place > limits[0], here.place < limits[1])
        step = _step(slope * free, curvature, history) * free
        plain = _step(slope * free, curvature, deque()) * free
        if slope @ step <= 0:
            history.clear()
            step = plain
        # A variance that is far too small gains next to nothing, yet may have far to go.
        rising = (plain > _GROWING) & (curvature.diagonal < 1)
        if max(slope @ step, slope @ plain) / 2 < enough:
            if not rising.any():
                break
            step = _LONGEST_STEP * rising
        there = _searched(function, here, step, slope, limits, enough, not history)
        if there is None:
            if not history:
                break
            history.clear()
            continue
        new_slope, new_curvature = there.derivatives()
        middle = curvature.between(new_curvature)
        moved, turned = (
            middle.rounded(there.place - here.place),
            middle.solve((slope - new_slope) * free),
        )
        if not curvature.is_near(new_curvature):  # so the earlier steps would mislead
            history.clear()
        elif moved @ turned > 0:
            history.append((moved, turned))
        here, slope, curvature = there, new_slope, new_curvature
    return here


def _step(slope: np.ndarray, curvature: Curvature, history: _History) -> np.ndarray:
    """The two loops of L-BFGS."""
    direction, weights = curvature.solve(slope), []
    for moved, turned in reversed(history):
        weights.append(moved @ direction / (moved @ turned))
        direction = direction - weights[-1] * turned
    for (moved, turned), weight in zip(history, reversed(weights), strict=True):
        direction = direction + moved * (weight - turned @ direction / (moved @ turned))
    return curvature.solve(direction, transposed=True).clip(-_LONGEST_STEP, _LONGEST_STEP)


def _searched(
    function: Function,
    here: Point,
    step: np.ndarray,
    slope: np.ndarray,
    limits: np.ndarray,
    enough: float,
    insist: bool,
) -> Point | None:
    """A higher point along the step, unless what is left to gain is too little to matter.

    Nor is one sought after a step that was far too long, unless asked to `insist`.
    """
    while True:
        step = (here.place + step).clip(*limits) - here.place
        if (promised := slope @ step) <= 0:
            return None
        there = function(here.place + step)
        gain = there.height - here.height
        if gain >= _SUFFICIENT * promised:
            return there
        if promised < enough or (not insist and -np.inf < gain < -promised):
            return None
        if gain > -np.inf:  # to the top of the parabola
            step = step * max(promised / (2 * (promised - gain)), 0.1)
        elif not _fenced_off(function, here.place, step, limits):
            step = step / 2


def _fenced_off(
    function: Function, place: np.ndarray, step: np.ndarray, limits: np.ndarray
) -> bool:
    """If one coordinate makes a step fail, narrow its limits, so that the others can go on."""
    for index in np.argsort(-np.abs(step))[:2]:
        if function(place + step * (np.arange(len(step)) != index)).height > -np.inf:
            room = step[index] / 2 * (abs(step[index]) > 2 * _GROWING)
            limits[int(step[index] > 0), index] = place[index] + room
            return True
    return False
