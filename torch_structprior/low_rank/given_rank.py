"""The best of several local optima of one rank."""

import torch

from .descent import Point, refined, stiffened
from .matrices import Frame, TiedMatrix
from .samples import Samples

OSCILLATION = 2  # its rank, and so the step between ranks: half of one is a poor start
_DETOURS = 3  # rounds at most. A second seldom gains, and a third hardly ever


def best_fit(tied: TiedMatrix, samples: Samples, rank: int) -> Point:
    """The best fit found whose rank is at most this. See `has_rank` for whether there was one."""
    best = zero = Point.of(tied, torch.zeros_like(samples.means), 0)
    for extend in (refilled, _grown):
        point = zero
        for lower in reversed(range(rank, 0, -OSCILLATION)):
            if is_exact(samples, best):  # more rank could only invent signal in the gaps
                break
            point = extend(tied, samples, point, lower)
            best = better(samples, point, best)
    best = _by_detours(tied, samples, best, rank)
    while best.rank > 1 and is_exact(samples, best):  # an idle term may hide in the gaps
        if not is_exact(samples, lower_fit := stiffened(tied, samples, best.x, best.rank - 1)):
            break
        best = lower_fit
    return refined(tied, samples, best)


def is_exact(samples: Samples, point: Point) -> bool:
    return point.has_rank and samples.are_met(point.x)


def better(samples: Samples, *points: Point) -> Point:
    return min(points, key=lambda point: (not point.has_rank, samples.misfit(point.x)))


def refilled(tied: TiedMatrix, samples: Samples, point: Point, rank: int) -> Point:
    """From the samples, with another fit in their gaps."""
    return stiffened(tied, samples, samples.filled(point.x), rank)


def _grown(tied: TiedMatrix, samples: Samples, point: Point, rank: int) -> Point:
    """From a fit of lower rank, plus the leading part of its residual."""
    share = (samples.weights > 0).double().mean()
    residual = (samples.filled(point.x) - point.x) / share
    matrix = tied.matrix(point.x + residual) - tied.matrix(point.x)
    leading = matrix - Frame.of(matrix, rank - point.rank).excess(matrix)
    return stiffened(tied, samples, point.x + tied.sums(leading) / tied.counts, rank)


def _by_detours(tied: TiedMatrix, samples: Samples, best: Point, rank: int) -> Point:
    """Add one or two oscillations and drop the weakest, to free a term that took a false peak."""
    highest = min(tied.structure.shape) - 1
    detours = sorted({min(rank + count * OSCILLATION, highest) for count in (1, 2)} - {rank})
    for _ in range(_DETOURS if rank else 0):
        before = samples.deviance(best.x)
        for higher in detours:
            if not is_exact(samples, best):
                back = stiffened(tied, samples, _grown(tied, samples, best, higher).x, rank)
                best = better(samples, best, back)
        if samples.deviance(best.x) > before - 1:  # the same optimum, as far as the data can tell
            break
    return best
