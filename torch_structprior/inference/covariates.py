"""`sp.Covariates`: a regression, as a part of a sum."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._checks.arrays import Array, Shape
from .._sparse.matrix import Sparse
from ..covariances import Covariance
from ..covariances.flat import SparseFlat
from ..covariances.intrinsic import Intrinsic
from ..covariances.sources import CovarianceSource
from ..structures.span import Span
from .prior import StructuredPrior


class Covariates(StructuredPrior):
    """`W = Σ_k β_k X[..., k]`, with nothing known of β. Add it to another prior.

    Args:
        X: `(*shape, k)`, in any units. It has no intercept unless a column is constant.

    The `values` of its share of a posterior are β.
    """

    def __init__(self, X: Array) -> None:
        span = Span(X)
        super().__init__(span, latent_covariance=_Unknown(span))
        assert self.raw_outputscale is not None
        self.raw_outputscale.requires_grad_(False)  # there is no variance to scale

    def __repr__(self) -> str:
        return repr(self.structure)


class _Unknown(CovarianceSource):
    """The precision 0 over a span's coordinates, with the density 1 in β."""

    def __init__(self, span: Span) -> None:
        super().__init__(span.dtype, span.device)
        self.span, self.may_be_flat = span, True

    def arguments(self) -> dict[str, object]:
        raise TypeError("a model file cannot hold sp.Covariates; use torch.save")

    def covariance(self, shape: Shape, device: torch.device) -> Covariance:
        count = self.span.rank
        flat = SparseFlat(scipy.sparse.eye_array(count, format="csr"), np.arange(count), device)
        flat.log_volume = self.span.log_volume(device)
        zeros = torch.zeros(count, dtype=torch.float64, device=device)
        return _Zero(Sparse.diagonal_matrix(zeros), flat)


class _Zero(Intrinsic):
    def logdet(self) -> Tensor:
        return self.matrix.values.new_full((), self.flat.log_volume)
