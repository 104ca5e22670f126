"""The best factors on the prior's covariance and on the noise, where no spectrum gives them."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from .._dense.linalg import LOG_2PI
from .._dense.rounding import HOPELESS_CONDITION, rank_bound
from .._plumbing.random import ROUGH_DRAWS, fixed_probes
from ..measurements.observations import Observations
from ..solvers.problem import Snapshot
from ..solvers.repeated import trusted_condition
from .evidence import Solving
from .optimise import Bounds
from .spectrum import TIE, Peak

SOLVES = 25  # about how many one search takes
_STEP = 3.0  # in log ρ. Each term of the evidence bends over a width of about 1, on both sides
_STRAIGHT = 0.01  # a bend below this share of the way up to the best point hides no higher one
_ROUNDING = 1e-11  # of the evidence, relative to itself
_UNDETERMINED = 0.1  # of one direction, a share that can hide no peak
_NEAR_TOP = 3.0  # nats
_ACCURACY = 3e-3  # of log ρ, which 100,000 values leave uncertain by ten times that


class _Step(NamedTuple):
    """One solve."""

    peak: Peak
    logdet: float = math.nan  # its slope in log ρ counts the directions that the data determine
    directions: int = 0  # the most that they can
    mean: Tensor | None = None  # if it scans


class Profile:
    """Searches the ratio ρ = t / f of the factor t on the covariance and f on the noise.

    One solve for each ρ is enough. A common factor c on both divides the evidence's sum of squares
    by c and adds `rows · log c` to its log-determinant, so the best c is the mean square.
    """

    def __init__(self, prior: Snapshot, solved: Solving, scans: bool) -> None:
        """If it `scans`, it looks beyond a steady fall for the peak of a column in small units."""
        self.prior, self.solved, self.scans = prior, solved, scans
        self._trusted: float | None = None  # the largest condition number, after the first solve
        self._data: Observations | None = None  # as the solver holds them, alike for every ρ

    def peak(self, signal: Bounds, noise: Bounds, usual_ratio: float) -> Peak:
        """The highest evidence with log t and log f in these bounds. Ties go to `usual_ratio`."""
        ends = signal[0] - noise[1], signal[1] - noise[0]
        seen: dict[float, _Step] = {}

        def at(ratio: float) -> _Step:
            if ratio not in seen:
                lower, upper = max(noise[0], signal[0] - ratio), min(noise[1], signal[1] - ratio)
                seen[ratio] = self._best_at(ratio, -usual_ratio, (lower, upper))
            return seen[ratio]

        def height(ratio: float) -> float:
            return at(ratio).peak.log_evidence

        def depth(ratio: float) -> float:
            return TIE * abs(ratio - usual_ratio) - height(ratio)

        middle = float(np.clip(usual_ratio, *ends))
        for end, scans in zip(ends, (False, self.scans), strict=True):
            steps, ratio = [at(middle)], middle
            while ratio != end and not _has_ended(steps, max(map(height, seen)), scans):
                ratio += float(np.clip(end - ratio, -_STEP, _STEP))
                steps.append(at(ratio))
                if scans and _only_rounding_is_fitted(self._data, *steps[-2:]):
                    del seen[ratio]
                    break
        if self.scans:
            _halve_steps_near_the_top(height, sorted(seen))
        _descend_into_valleys(depth, sorted(seen))
        ratios, found = sorted(seen), min(seen, key=depth)
        beyond = ratios[max(ratios.index(found) - 1, 0) : ratios.index(found) + 2]
        # What could not be computed may be higher, so the peak answers for it.
        lost = [at(ratio).peak.condition for ratio in beyond if height(ratio) == -math.inf]
        return at(found).peak._replace(condition=max(lost, default=1.0))

    def _best_at(self, ratio: float, log_noise: float, bounds: Bounds) -> _Step:
        """For this log ρ, from a solve at `log_noise`, with log f within the bounds."""
        prior, signal = self.prior, math.exp(ratio + log_noise)
        scaled = replace(prior, outputscale=prior.outputscale * signal, slack=prior.slack * signal)
        try:
            solution = self.solved(scaled, prior.outputscale.new_tensor(math.exp(log_noise)))
            condition = solution.condition_number()
        except torch.linalg.LinAlgError:
            condition = math.inf
        if self._trusted is None:
            self._trusted = (
                trusted_condition(solution) if condition < math.inf else HOPELESS_CONDITION
            )
        if not condition <= self._trusted:
            return _Step(Peak(-math.inf, ratio + log_noise, log_noise, condition))
        self._data = data = solution.data
        square, rows, logdet = map(float, data.constant.plus(*solution.terms))
        with np.errstate(divide="ignore"):
            log_f = float(np.clip(log_noise + np.log(square / (data.outputs * rows)), *bounds))
        common = log_f - log_noise
        total = square * math.exp(-common) + data.outputs * (rows * (common + LOG_2PI) + logdet)
        peak = Peak(-total / 2, ratio + log_f, log_f, condition)
        mean = solution.deviation if self.scans else None
        return _Step(peak, logdet, min(round(rows), solution.prior.covariance.rank), mean)


def _has_ended(steps: list[_Step], best: float, scans: bool) -> bool:
    """A scan goes on while a direction may be left that only a larger ρ lets the data determine."""
    if not _has_settled([step.peak.log_evidence for step in steps], best):
        return False
    before, last = steps[-2:]
    return not (scans and (last.logdet - before.logdet) / _STEP < last.directions - _UNDETERMINED)


def _only_rounding_is_fitted(data: Observations | None, before: _Step, last: _Step) -> bool:
    """Whether the mean has moved along columns that cancel down to their rounding error.

    Normal equations need no such test, since their condition number ends the search first.
    """
    if data is None or data.normal is not None or before.mean is None or last.mean is None:
        return False
    move = last.mean - before.mean

    def length(x: Tensor) -> float:
        return sum(float(b.noise.quadratic(b.design.forward(x))) for b in data.blocks) ** 0.5

    # Random factors keep the columns from cancelling.
    probes = fixed_probes(ROUGH_DRAWS, move.shape[1], move.device) / ROUGH_DRAWS**0.5
    terms = length(move.norm(dim=0) * probes)
    if data.column_sizes is not None:
        terms = max(terms, float((move * data.column_sizes).norm()))
    return length(move) < rank_bound(0, data.row_eps) * terms


def _halve_steps_near_the_top(height: Callable[[float], float], ratios: list[float]) -> None:
    """Two peaks can share one step."""
    top = max(map(height, ratios))
    for lower, upper in itertools.pairwise(ratios):
        low, high = sorted((height(lower), height(upper)))
        if high > top - _NEAR_TOP and high - low > TIE:
            height((lower + upper) / 2)


def _descend_into_valleys(depth: Callable[[float], float], ratios: list[float]) -> None:
    """Minimise `depth` around each of these ratios that may lie in the deepest valley.

    A convex valley goes on falling by no more than it rises to the next ratio.
    """
    deepest = math.inf
    for index in sorted(range(len(ratios)), key=lambda index: depth(ratios[index])):
        around = [r for r in ratios[max(index - 1, 0) : index + 2] if depth(r) < math.inf]
        here, depths = depth(ratios[index]), [depth(ratio) for ratio in around]
        if len(around) > 1 and here == min(depths) and 2 * here - max(depths) < deepest:
            bounds, options = (around[0], around[-1]), {"xatol": _ACCURACY}
            with np.errstate(invalid="ignore"):
                found = scipy.optimize.minimize_scalar(depth, bounds=bounds, options=options)
            deepest = min(deepest, here, found.fun)


def _has_settled(heights: list[float], best: float) -> bool:
    """Whether the evidence has stopped rising and bending, or can no longer be computed."""
    if len(heights) < 3 or heights[-1] == -math.inf:
        return len(heights) > 1 and heights[-1] == -math.inf and best > -math.inf
    before, rise = heights[-2] - heights[-3], heights[-1] - heights[-2]
    if abs(rise) > 2 * abs(before) > _ROUNDING * abs(heights[-1]):
        return False  # still in the tail, where the evidence changes in proportion to ρ
    return rise < TIE and abs(rise - before) < TIE + _STRAIGHT * (best - heights[-1])
