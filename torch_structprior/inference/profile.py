"""The best factors on the prior's covariance and on the noise, where no spectrum gives them."""

import math
from dataclasses import replace

import numpy as np
import scipy.optimize
import torch

from .._dense.linalg import LOG_2PI
from .._dense.rounding import HOPELESS_CONDITION
from ..solvers.problem import Snapshot
from ..solvers.repeated import trusted_condition
from .evidence import Solving
from .optimise import Bounds
from .spectrum import TIE, Peak

SOLVES = 25  # about how many one search takes
_STEP = 3.0  # in log ρ. Each term of the evidence bends over a width of about 1, on both sides
_STRAIGHT = 0.01  # a bend below this share of the way up to the best point hides no higher one
_ROUNDING = 1e-11  # of the evidence, relative to itself
_ACCURACY = 3e-3  # of log ρ, which 100,000 values leave uncertain by ten times that


class Profile:
    """Searches the ratio ρ = t / f of the factor t on the covariance and f on the noise.

    One solve for each ρ is enough. A common factor c on both divides the evidence's sum of squares
    by c and adds `rows · log c` to its log-determinant, so the best c is the mean square.
    """

    def __init__(self, prior: Snapshot, solved: Solving) -> None:
        self.prior, self.solved = prior, solved
        self._trusted: float | None = None  # the largest condition number, after the first solve

    def peak(self, signal: Bounds, noise: Bounds, usual_ratio: float) -> Peak:
        """The highest evidence with log t and log f in these bounds. Ties go to `usual_ratio`."""
        ends = signal[0] - noise[1], signal[1] - noise[0]
        seen: dict[float, Peak] = {}

        def height(ratio: float) -> float:
            if ratio not in seen:
                lower, upper = max(noise[0], signal[0] - ratio), min(noise[1], signal[1] - ratio)
                seen[ratio] = self._best_at(ratio, -usual_ratio, (lower, upper))
            return seen[ratio].log_evidence

        def depth(ratio: float) -> float:
            return TIE * abs(ratio - usual_ratio) - height(ratio)

        middle = float(np.clip(usual_ratio, *ends))
        for end in ends:
            heights, ratio = [height(middle)], middle
            while ratio != end and not _has_settled(heights, max(map(height, seen))):
                ratio += float(np.clip(end - ratio, -_STEP, _STEP))
                heights.append(height(ratio))
        ratios = sorted(seen)
        best = ratios.index(min(ratios, key=depth))
        around = [ratio for ratio in ratios[max(best - 1, 0) : best + 2] if depth(ratio) < math.inf]
        if len(around) > 1:
            bounds, options = (around[0], around[-1]), {"xatol": _ACCURACY}
            with np.errstate(invalid="ignore"):
                scipy.optimize.minimize_scalar(depth, bounds=bounds, options=options)
        ratios, found = sorted(seen), min(seen, key=depth)
        beyond = ratios[max(ratios.index(found) - 1, 0) : ratios.index(found) + 2]
        # What could not be computed may be higher, so the peak answers for it.
        lost = [seen[ratio].condition for ratio in beyond if height(ratio) == -math.inf]
        return seen[found]._replace(condition=max(lost, default=1.0))

    def _best_at(self, ratio: float, log_noise: float, bounds: Bounds) -> Peak:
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
            return Peak(-math.inf, ratio + log_noise, log_noise, condition)
        data = solution.data
        square, rows, logdet = map(float, data.constant.plus(*solution.terms))
        with np.errstate(divide="ignore"):
            log_f = float(np.clip(log_noise + np.log(square / (data.outputs * rows)), *bounds))
        common = log_f - log_noise
        total = square * math.exp(-common) + data.outputs * (rows * (common + LOG_2PI) + logdet)
        return Peak(-total / 2, ratio + log_f, log_f, condition)


def _has_settled(heights: list[float], best: float) -> bool:
    """Whether the evidence has stopped rising and bending, or can no longer be computed."""
    if len(heights) < 3 or heights[-1] == -math.inf:
        return len(heights) > 1 and heights[-1] == -math.inf and best > -math.inf
    before, rise = heights[-2] - heights[-3], heights[-1] - heights[-2]
    if abs(rise) > 2 * abs(before) > _ROUNDING * abs(heights[-1]):
        return False  # still in the tail, where the evidence changes in proportion to ρ
    return rise < TIE and abs(rise - before) < TIE + _STRAIGHT * (best - heights[-1])
