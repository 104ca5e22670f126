"""What kernels with explicit features share: a low-rank matrix, and predictions that use it."""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import LinearOperator
from torch import Tensor

from ..operators.derivatives import collapsed
from ..operators.low_rank import LowRank
from .base import BatchKernel
from .equal_inputs import same_inputs
from .strategies import LowRankStrategy


class LowRankKernel(BatchKernel):
    def _from_features(
        self,
        features: Callable[[Tensor], Tensor],
        scale: Tensor,
        x1: Tensor,
        x2: Tensor,
        diag: bool,
    ) -> Tensor | LinearOperator:
        batch = torch.broadcast_shapes(self.batch_shape, x1.shape[:-2], x2.shape[:-2])
        # GPyTorch copies the inputs for each output. One copy is enough.
        left = features(collapsed(x1, 2))
        right = None if same_inputs(x1, x2) else features(collapsed(x2, 2))
        scale = scale.to(left.dtype).expand(batch)
        if diag:
            return (left * (left if right is None else right)).sum(-1) * scale[..., None]
        return LowRank(left, scale, right)

    def prediction_strategy(self, *args: Any, **kwargs: Any) -> DefaultPredictionStrategy:
        """How an `ExactGP` predicts with this kernel."""
        return LowRankStrategy(*args, **kwargs)
