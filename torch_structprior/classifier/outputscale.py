"""Choosing a classifier's outputscale by its leave-one-out predictions.

The evidence needs an eigendecomposition, and prefers an outputscale that is too small to classify
best. This takes one more Cholesky factorisation where the start is good, and one for each step.
"""

from torch import Tensor

from ..inference.prior import StructuredPrior
from .calibration import fit_sharpness
from .fitted import Fitted
from .statistics import SufficientStatistics, one_hot

# At the start, the prior variance of a score is this many times the noise for each sample per
# weight, up to a limit. Both are from validation splits of MNIST and Fashion-MNIST.
_SIGNAL_TO_NOISE, _MOST_SAMPLES_PER_WEIGHT = 1000, 10
_STEP = 8  # accuracy changes by less than a point over this factor, near the best outputscale
_LEAST_GAIN = 1e-3  # in the mean Brier score, which one more right answer in 2,000 would give


def fit_outputscale(
    prior: StructuredPrior, statistics: SufficientStatistics, noise: Tensor
) -> Fitted:
    """Start at an outputscale that suits clean labels, and lower it while that helps."""

    def fitted_at(outputscale: float) -> tuple[Fitted, Tensor]:
        prior.outputscale = outputscale
        fitted = Fitted(prior, statistics, noise)
        return fitted, _brier_scores(fitted)

    samples, size = statistics.inputs.samples, prior.structure.rank
    mean_square = float(statistics.gram.trace()) / samples
    if not (size and mean_square):  # the outputscale then changes no score
        return Fitted(prior, statistics, noise)
    ratio = _SIGNAL_TO_NOISE * min(samples / size, _MOST_SAMPLES_PER_WEIGHT)
    outputscale = ratio * float(noise) / mean_square
    best, losses = fitted_at(outputscale)
    standard_errors = 2  # by which the start must be beaten. Later steps need only gain.
    while True:
        candidate, new_losses = fitted_at(outputscale / _STEP)
        gains = losses - new_losses
        error = gains.std(correction=0) / len(gains) ** 0.5
        if not gains.mean() > _LEAST_GAIN + standard_errors * error:
            prior.outputscale = outputscale
            return best
        best, losses, outputscale, standard_errors = candidate, new_losses, outputscale / _STEP, 0


def _brier_scores(fitted: Fitted) -> Tensor:
    """`|p - y|²` for each kept row, with p its calibrated probabilities when it is held out."""
    scores, classes = fitted.trial_scores(), fitted.statistics.subsample.targets
    logits = scores.nan_to_num() * fit_sharpness(scores, classes)  # equal ones, with no prediction
    return (logits.softmax(1) - one_hot(classes, scores.shape[1])).square().sum(1)
