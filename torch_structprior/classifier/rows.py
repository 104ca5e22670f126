"""Inputs as the rows of the regression that a classifier solves."""

import torch
from torch import Tensor

from .._plumbing.compat import no_autocast
from .._plumbing.pieces import in_pieces
from ..features.maps import FeatureMap, flat_features
from ..inference.parameters import snapshot
from ..inference.prior import StructuredPrior


class RowMap:
    """`x ↦ Vᵀ φ(x)`, the features in the solver's m coordinates, as `(N, width)`.

    If the prior's anchor is not zero, one more column holds its score `⟨φ(x), anchor⟩`. That is the
    prior mean, unless learning moves the mean.
    """

    def __init__(
        self,
        prior: StructuredPrior,
        feature_map: FeatureMap | None,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self._gaussian = snapshot(prior, device).gaussian()
        self.prior, self._feature_map, self._dtype = prior, feature_map, dtype
        self.coordinates = self._gaussian.space.rank
        self.has_diagonal_prior = self._gaussian.covariance.as_diagonal() is not None
        self.width = self.coordinates + (self._gaussian.anchor is not None)

    def __call__(self, x: Tensor) -> Tensor:
        x = x.to(torch.promote_types(x.dtype, self._dtype))
        # In small pieces, because the features can be far wider than the rows.
        with no_autocast(x.device):
            return in_pieces(self._rows, x, self._gaussian.structure.size)

    def _rows(self, x: Tensor) -> Tensor:
        prior = self._gaussian
        features = flat_features(self._feature_map, x, prior.structure, 1)
        rows = prior.space.reduce_flat(features)
        if prior.anchor is None:
            return rows
        return torch.cat([rows, features @ prior.anchor.to(features)[:, None]], 1)
