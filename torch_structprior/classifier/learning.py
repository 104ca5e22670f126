"""Maximising a classifier's evidence over its noise, its prior and its feature map."""

import functools
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from .._dense.cross_products import cross_products
from ..features.maps import FeatureMap
from ..inference.learning import maximize
from ..inference.objective import Unknowns
from ..measurements.observations import Observations
from .batches import Chunk, to_device
from .rows import RowMap
from .statistics import SufficientStatistics, one_hot

_FEATURE_STEPS = 50  # of L-BFGS, when each one has to read the data again


def trainable_parameters(feature_map: FeatureMap | None) -> list[nn.Parameter]:
    if not isinstance(feature_map, nn.Module):
        return []
    return [parameter for parameter in feature_map.parameters() if parameter.requires_grad]


def learn_hyperparameters(
    row_map: RowMap,
    statistics: SufficientStatistics,
    feature_parameters: list[nn.Parameter],
    chunks: Iterable[Chunk],
) -> Tensor:
    """Train the prior and the feature parameters in place, and return the noise variance.

    If there are feature parameters, `chunks` is read again at each step.
    """
    unknowns = Unknowns([*row_map.prior.parameters(), *feature_parameters], noise=True)
    if feature_parameters:
        reobserve = functools.partial(_differentiable_observations, statistics, row_map, chunks)
        unknowns = replace(unknowns, reobserve=reobserve, steps=_FEATURE_STEPS)
    data = statistics.observations(row_map.coordinates)
    return maximize(row_map.prior, data, statistics.device, unknowns)


def _differentiable_observations(
    statistics: SufficientStatistics, row_map: RowMap, chunks: Iterable[Chunk]
) -> Observations:
    classes, device = statistics.classes, statistics.device

    def products(x: Tensor, labels: np.ndarray) -> tuple[Tensor, Tensor]:
        targets = torch.as_tensor(np.searchsorted(classes, labels), device=device)
        return cross_products(row_map(to_device(x, device)), one_hot(targets, len(classes)))

    # The backward pass computes each chunk's features again, so only one chunk's are ever held.
    # The map is in eval mode, and restoring the global random state would rewind other threads.
    parts = [
        checkpoint(products, *chunk, use_reentrant=False, preserve_rng_state=False)
        for chunk in chunks
    ]
    gram, sums = (functools.reduce(torch.add, side) for side in zip(*parts, strict=True))
    return replace(statistics, gram=gram, sums=sums).observations(row_map.coordinates)
