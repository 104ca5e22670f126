"""The rank that the data choose, and how strictly it holds.

Each model is a fit of some rank, alone or with a `Remainder`. Its score is its deviance plus a
price for what it could gain from noise alone. The result averages the models by their scores.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._dense.rounding import count_above, rank_bound
from .descent import Point, refined, stiffened
from .given_rank import OSCILLATION, better, is_exact, refilled
from .linearised import Estimate, Moments, linearised
from .matrices import TiedMatrix
from .remainder import MOST_PARAMETERS, Remainder
from .samples import Samples

# Prices are multiples of `_Fit.size`. Fitting noise gains up to about 2 of them, since a new term
# takes the best of many places. So the search goes on above that, and a model must pay more.
_WORTH_A_LOOK, _PRICE = 2.0, 3.0
_REMAINDER_PRICE = 2.5  # times log M: less than a rank, since it adds little error where it is idle
_PATIENCE = 2 * OSCILLATION  # fits that gain nothing, after which a search stops
_TEMPERATURE = 4.0  # twice that of Bayes' rule, since the scores are rough
_NEGLIGIBLE = 0.01  # the weight, beside the best model's, below which one is left out
_BENEFIT_OF_DOUBT = 2 * math.log(20)  # any signal must beat pure noise by odds of 20 to 1


class _Fit:
    """A local optimum of one rank."""

    def __init__(self, tied: TiedMatrix, samples: Samples, point: Point) -> None:
        self._tied, self._samples, self.point = tied, samples, point
        self.deviance = samples.deviance(point.x)

    @functools.cached_property
    def tangent(self) -> Tensor:
        return self._tied.tangent(self.point.frame)

    @functools.cached_property
    def size(self) -> float:
        """`max(r log M, k N / (N - k))`, for k free parameters and N measurements of M values."""
        tied, rank, count = self._tied, self.point.rank, self._samples.rows
        if not self.point.has_rank:
            return math.inf
        free = tied.least_dimension(rank) if tied.is_series else self.tangent.shape[1]
        if free >= count or free > self._samples.distinct:
            return math.inf
        # A learned noise falls with the misfit, which makes each further parameter gain more.
        inflation = count / (count - free) if self._samples.noise is None else 1.0
        return max(rank * math.log(self._samples.distinct), free * inflation)

    def score(self, price: float = _PRICE) -> float:
        return self.deviance + price * self.size

    def moments(self) -> Moments:
        mean, root, noise, _ = linearised(self._samples, self.point, self.tangent)
        return Moments(mean, root @ root.mT, noise)


class _Model(NamedTuple):
    score: float
    rank: int
    moments: Callable[[], Moments]


def chosen(tied: TiedMatrix, samples: Samples) -> Estimate | None:
    """The average of the models, with the rank of the best. None if no low rank was found."""
    fits = _climbed(tied, samples)
    _refit_from_above(tied, samples, fits)
    best = min(fits, key=_Fit.score)
    if best.score() == math.inf:
        return None
    if is_exact(samples, best.point):
        point = refined(tied, samples, best.point)
        return linearised(samples, point, tied.tangent(point.frame))
    models = [_Model(fit.score(), fit.point.rank, fit.moments) for fit in fits]
    models += _with_remainders(tied, samples, fits[: best.point.rank + 1])
    nothing = models[0]._replace(score=models[0].score - _BENEFIT_OF_DOUBT)
    if nothing.score <= min(model.score for model in models):
        return _averaged([nothing, *models[1:]], fits[0].point.x)
    return _averaged(models)


def _climbed(tied: TiedMatrix, samples: Samples) -> list[_Fit]:
    """A fit of each rank from 0, for as long as they gain more than noise would."""
    best = _Fit(tied, samples, Point.of(tied, torch.zeros_like(samples.means), 0))
    fits = [best]
    for rank in range(1, min(tied.structure.shape)):
        stale = rank > best.point.rank + _PATIENCE and best.point.has_rank
        if stale or is_exact(samples, best.point) or tied.least_dimension(rank) > samples.distinct:
            break
        fits.append(_Fit(tied, samples, refilled(tied, samples, best.point, rank)))
        best = min(best, fits[-1], key=lambda fit: fit.score(_WORTH_A_LOOK))
    return fits


def _refit_from_above(tied: TiedMatrix, samples: Samples, fits: list[_Fit]) -> None:
    """Dropping the weakest terms of a higher rank frees one that took a false peak."""
    for rank in range(len(fits) - 2, 0, -1):
        if rank < min(fits, key=_Fit.score).point.rank - OSCILLATION:
            break
        above = fits[min(rank + OSCILLATION, len(fits) - 1)].point
        point = better(samples, fits[rank].point, stiffened(tied, samples, above.x, rank))
        if point is not fits[rank].point:
            fits[rank] = _Fit(tied, samples, point)


def _with_remainders(tied: TiedMatrix, samples: Samples, fits: list[_Fit]) -> list[_Model]:
    """Models about the fits after which the gain slows, since the others hold half a term."""
    models: list[_Model] = []
    if not (tied.is_series or samples.tells_noise):
        return models
    scores = [math.inf, *(fit.score() for fit in fits), math.inf]
    for fit, before, own, after in zip(fits, scores, scores[1:], scores[2:], strict=False):
        if own == math.inf or before - own < own - after:
            continue
        if samples.rows <= fit.tangent.shape[1] + MOST_PARAMETERS:
            break
        models.append(_with_remainder(tied, samples, fit, rough=False))
        if min(models, key=lambda model: model.score) in models[: 1 - _PATIENCE]:
            break
    if models and tied.is_series:
        # The data can hardly tell a rough remainder from more noise, so the average holds both.
        fit = fits[min(models, key=lambda model: model.score).rank]
        models.append(_with_remainder(tied, samples, fit, rough=True))
    return models


def _with_remainder(tied: TiedMatrix, samples: Samples, fit: _Fit, rough: bool) -> _Model:
    remainder = Remainder(tied, samples, fit.point, fit.tangent, rough)
    price = _PRICE * fit.size + _REMAINDER_PRICE * math.log(samples.distinct)
    price += 2 * math.log(remainder.places())  # or a narrow one would undercut an oscillation
    return _Model(remainder.deviance() + price, fit.point.rank, remainder.moments)


def _averaged(models: list[_Model], centre: Tensor | None = None) -> Estimate:
    """The mixture's mean, and its second moments about that or a given centre."""
    best = min(models, key=lambda model: model.score)
    odds = [math.exp((best.score - model.score) / _TEMPERATURE) for model in models]
    kept = [(own, model) for own, model in zip(odds, models, strict=True) if own > _NEGLIGIBLE]
    total = sum(own for own, _ in kept)
    means, noise = [], 0.0
    covariance: Tensor | float = 0.0
    for own, model in kept:
        moments = model.moments()
        means.append(moments.mean)
        covariance = moments.covariance.mul_(own / total).add_(covariance)
        noise += moments.noise * own / total
    stacked = torch.stack(means)
    weights = stacked.new_tensor([own / total for own, _ in kept])
    centre = weights @ stacked if centre is None else centre
    spread = (stacked - centre) * weights.sqrt()[:, None]
    values, vectors = torch.linalg.eigh(spread.mT @ spread + covariance)
    first = len(values) - count_above(values, rank_bound(len(values)) * values[-1])
    return Estimate(centre, vectors[:, first:] * values[first:].sqrt(), noise, best.rank)
