"""Turning least-squares scores into probabilities, from the training data alone."""

import math

import scipy.optimize
import torch
from torch import Tensor

from ..inference.leave_one_out import errors_by_kernel, held_out_errors
from ..measurements.observations import Block, Observations
from ..solvers.base import Solution
from ..solvers.problem import Gaussian
from .statistics import SufficientStatistics, one_hot

# Of the factor times the scores' spread: from nearly uniform probabilities to nearly one-hot.
_LOG_FACTOR_BOUNDS = (-6, 10)
_LOG_FACTOR_TOLERANCE = 1e-7  # about the rounding of float32 probabilities


def held_out_scores(solution: Solution, statistics: SufficientStatistics, noise: float) -> Tensor:
    """The scores `(k, C)` of the kept rows, each held out in turn; NaN where there is none."""
    targets, data = _kept_rows(solution.prior, statistics, noise)
    return targets - held_out_errors(solution, data, whole=False)


def held_out_scores_of_all(
    prior: Gaussian, statistics: SufficientStatistics, noise: float
) -> Tensor:
    """The same from the N×N kernel matrix, for a proper prior and rows that were all kept."""
    targets, data = _kept_rows(prior, statistics, noise)
    return targets - errors_by_kernel(prior, data)


def _kept_rows(
    prior: Gaussian, statistics: SufficientStatistics, noise: float
) -> tuple[Tensor, Observations]:
    size, classes = prior.space.rank, len(statistics.classes)
    rows = statistics.subsample.rows.double()
    targets = one_hot(statistics.subsample.targets, classes)
    # A column beyond the coordinates is the score of the prior's anchor.
    residual = targets - rows[:, size:] if rows.shape[1] > size else targets
    data = Observations(classes, (Block.from_matrix(rows[:, :size], residual, noise),))
    return targets, prior.centred(data)


def fit_sharpness(scores: Tensor, class_numbers: Tensor) -> float:
    """The positive factor on held-out scores whose softmax has the least log loss."""
    classes = scores.shape[1]
    usable = scores.isfinite().all(1)
    scores, targets = scores[usable].cpu(), one_hot(class_numbers[usable], classes).cpu()
    spread = float(scores.std(1).mean()) if classes > 1 and len(scores) else 0.0
    if not spread > 0:
        return 1.0
    # Label smoothing, worth one sample, keeps the factor finite when every kept row is right.
    targets = (targets * len(targets) + 1 / classes) / (len(targets) + 1)

    def loss(log_factor: float) -> float:
        logits = scores * (math.exp(log_factor) / spread)
        return -float((targets * logits.log_softmax(1)).sum())

    best = scipy.optimize.minimize_scalar(
        loss, bounds=_LOG_FACTOR_BOUNDS, options={"xatol": _LOG_FACTOR_TOLERANCE}
    )
    return math.exp(best.x) / spread


def calibration_error(probabilities: Tensor, correct: Tensor, bins: int = 15) -> float:
    """The expected calibration error of the top class, over equal bins of confidence."""
    confidence = probabilities.amax(1).double()
    index = (confidence * bins).long().clamp_max(bins - 1)
    gaps = torch.bincount(index, confidence - correct.double(), bins)
    return float(gaps.abs().sum() / len(confidence))
