"""The Gaussian process `f(x) = ⟨φ(x), W⟩` of a structured prior on W."""

from collections.abc import Iterator
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from linear_operator import LinearOperator
from torch import Tensor

from .._plumbing.compat import require_float64
from .._plumbing.limits import chunks
from .._plumbing.shared import SharedModule
from ..covariances.base import scalar_variance
from ..features.maps import FeatureMap, checked_map, flat_features
from ..inference.prior import Prior, any_prior
from .base import refuse_last_dim
from .low_rank import LowRankKernel


def _in_chunks(x: Tensor, width: int) -> Iterator[Tensor]:
    """Rows of x `(..., N, d)`, in pieces of up to `8 CHUNK` unreduced features."""
    if torch.jit.is_tracing():  # a trace would keep the example's number of pieces
        return iter([x])
    return (x[..., part, :] for part in chunks(x.shape[-2], x.shape[:-2].numel() * width // 8))


def _floating(x: Tensor, prior: Prior) -> Tensor:
    return x if x.is_floating_point() else x.to(prior.dtype)


class StructuredKernel(LowRankKernel):
    """`k(x, x′) = φ(x)ᵀ Cov φ(x′)`, with Cov the covariance of a `StructuredPrior` or a sum.

    Args:
        prior: its parameters train with the model. The slack must be finite.
        feature_map: φ, from `(..., N, d)` to `(..., N, *shape)` or `(..., N, n)`; None is the
            identity.
        kernel_kwargs: `active_dims` and `batch_shape`. Batches share the prior; wrap the kernel
            in a batched `ScaleKernel` to give each a scale.

    Alone, under `ScaleKernel` or added to others like it, the kernel matrix stays low-rank:
    training and prediction are exact, and linear in N. Other sums and products use GPyTorch's
    general methods.
    """

    def __init__(
        self, prior: Prior, feature_map: FeatureMap | None = None, **kernel_kwargs: Any
    ) -> None:
        super().__init__(**kernel_kwargs)
        self.prior = any_prior(prior)
        prior._require_proper("kernel")
        self.feature_map = checked_map(feature_map, prior.structure)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        """The kernel matrix `(..., N, M)` of x1 `(..., N, d)` and x2 `(..., M, d)`."""
        refuse_last_dim(params)
        require_float64(x1.device, "x")
        prior = self.prior._without_mean(x1.device)
        scale = scalar_variance(prior.covariance)  # if there is one, it stays outside the features

        def features(x: Tensor) -> Tensor:
            pieces = [
                prior.space.reduce_flat(
                    flat_features(self.feature_map, rows, prior.structure, x.ndim - 1)
                )
                for rows in _in_chunks(_floating(x, self.prior), prior.structure.size)
            ]
            reduced = pieces[0] if len(pieces) == 1 else torch.cat(pieces, -2)
            if scale is not None:
                return reduced
            return prior.covariance.root_transpose(reduced.double()).to(reduced.dtype)

        one = torch.ones((), dtype=torch.float64, device=prior.device)
        return self._from_features(features, one if scale is None else scale, x1, x2, diag)

    def named_sub_kernels(self) -> Iterator[tuple[str, Kernel]]:
        """None: the prior's kernel is over coordinates, and takes no part in batches."""
        return iter(())

    def expand_batch(self, *sizes: Any) -> Kernel:
        """The same kernel, with its parameters shared, for a larger batch."""
        return self._reshaped(torch.Size(sizes if isinstance(sizes[0], int) else sizes[0]))


class StructuredMean(Mean, SharedModule):
    """`m(x) = ⟨φ(x), prior.mean⟩`, the mean that goes with `StructuredKernel`."""

    def __init__(self, prior: Prior, feature_map: FeatureMap | None = None) -> None:
        super().__init__()
        self.prior = any_prior(prior)
        self.feature_map = checked_map(feature_map, prior.structure)

    def forward(self, x: Tensor) -> Tensor:
        """The mean `(..., N)` at x `(..., N, d)`."""
        require_float64(x.device, "x")
        x, structure = _floating(x, self.prior), self.prior.structure
        mean = self.prior._flat_mean(x.device)
        if mean is None:
            return x.new_zeros(x.shape[:-1])
        pieces = (
            flat_features(self.feature_map, rows, structure, x.ndim - 1)
            for rows in _in_chunks(x, structure.size)
        )
        return torch.cat([piece @ mean.to(x.dtype) for piece in pieces], -1)
