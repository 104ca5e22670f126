"""What kernels with explicit features share: a low-rank matrix, and predictions that use it."""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch import settings
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import LinearOperator
from linear_operator.operators import DenseLinearOperator, ZeroLinearOperator
from torch import Tensor

from .._compat import readable
from .._linalg import identity, solve_upper
from .._products import no_autocast, times_upper
from ..operators.functional import SharedRoot
from ..operators.low_rank import LowRank, LowRankPlusNoise, collapsed
from .base import BatchKernel

_ALWAYS_NARROW = 2048  # features up to which weights are solved for, however few the points


def same_inputs(x1: Tensor, x2: Tensor) -> bool:
    """Whether one may stand for both, in value and in gradient."""
    if x1 is x2:
        return True
    if x1.shape != x2.shape or x1.requires_grad != x2.requires_grad or not readable(x1):
        return False
    return not (x1.requires_grad and (x1.is_leaf or x2.is_leaf)) and torch.equal(x1, x2)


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


class LowRankStrategy(DefaultPredictionStrategy):
    """Predicts from the posterior of the weights, in O(N m²), with one Gram matrix for all outputs.

    It hands over to the default strategy where that is cheaper or the noise is not diagonal.
    """

    def __init__(
        self,
        train_inputs: Any,
        train_prior_dist: Any,
        train_labels: Tensor,
        likelihood: Any,
        **roots: Any,
    ) -> None:
        covariance = train_prior_dist.lazy_covariance_matrix.evaluate_kernel()
        evaluated = type(train_prior_dist)(train_prior_dist.mean, covariance)
        super().__init__(train_inputs, evaluated, train_labels, likelihood, **roots)
        self._weights: tuple[Tensor, Tensor] | None = None

    def _applies(self) -> bool:
        train = self.lik_train_train_covar
        return (
            isinstance(train, LowRankPlusNoise)
            and train.features.shape[-1] <= max(self.num_train, _ALWAYS_NARROW)
            and settings.observation_nan_policy.value() == "ignore"
        )

    def _posterior(self) -> tuple[Tensor, Tensor]:
        """The weights' mean `(..., m, 1)`, and an upper triangular root of their covariance."""
        detach = settings.detach_test_caches.on()
        if self._weights is not None and detach:
            return self._weights
        train = self.lik_train_train_covar
        tracked = torch.is_grad_enabled() and not detach
        with torch.inference_mode(False), torch.set_grad_enabled(tracked):
            residual = (self.train_labels - self.train_prior_dist.mean)[..., None]
            mean, lower = train.weights(*train.normal_equations(residual))
            root = solve_upper(lower.mT, identity(lower.shape[-1], lower))
            root = root * collapsed(train.scale, 0).double().sqrt()[..., None, None]
            weights = mean.to(train.dtype), root.to(train.dtype)
        if detach:
            self._weights = weights
        return weights

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        if not (self._applies() and isinstance(test_test_covar, LowRank)):
            batch = torch.broadcast_shapes(
                self.lik_train_train_covar.batch_shape, test_train_covar.batch_shape
            )
            test, cross = (
                covariance.evaluate_kernel().expand(*batch, *covariance.matrix_shape)
                for covariance in (test_test_covar, test_train_covar)
            )
            return super().exact_prediction(test_mean, test, cross)
        features = test_test_covar.features
        with no_autocast(features.device):
            weights, root = (tensor.to(features.dtype) for tensor in self._posterior())
            mean = test_mean + (weights.mT @ features.mT)[..., 0, :]
            size = (*mean.shape, mean.shape[-1])
            if settings.skip_posterior_variances.on():
                return mean, ZeroLinearOperator(*size, dtype=mean.dtype, device=mean.device)
            spread = (
                torch.cat([*times_upper(features, root)], -1) if root.ndim == 2 else features @ root
            )
            if spread.shape[-2] <= min(spread.shape[-1], settings.max_eager_kernel_size.value()):
                return mean, DenseLinearOperator((spread @ spread.mT).expand(size))
        return mean, SharedRoot(spread.expand(*mean.shape, -1))

    def get_fantasy_strategy(
        self,
        inputs: Any,
        targets: Tensor,
        full_inputs: Any,
        full_targets: Tensor,
        full_output: Any,
        **kwargs: Any,
    ) -> DefaultPredictionStrategy:
        if not self._applies():
            arguments = inputs, targets, full_inputs, full_targets, full_output
            return super().get_fantasy_strategy(*arguments, **kwargs)
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        return type(self)(full_inputs, full_output, full_targets, likelihood)
