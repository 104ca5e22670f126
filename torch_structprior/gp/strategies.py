"""How an `ExactGP` predicts with the package's kernels."""

import math
from typing import Any, NamedTuple

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import LinearOperator, to_dense, to_linear_operator
from linear_operator.operators import ZeroLinearOperator
from torch import Tensor

from .._dense.linalg import condition_number, identity, solve_factored, solve_lower, solve_upper
from .._dense.products import times_upper
from .._dense.rounding import WORST_CONDITION
from .._plumbing.compat import is_transformed, no_autocast, readable
from ..operators.derivatives import collapsed
from ..operators.low_rank import DenseLowRank, LowRank
from ..operators.low_rank_noise import LowRankPlusNoise
from ..operators.noisy import ExactlySampled
from ..operators.roots import factor, inverse_root_update


class DenseStrategy(DefaultPredictionStrategy):
    """GPyTorch's strategy, except that samples are exact, and missing targets lower no variance."""

    def _missing(self) -> Tensor | None:
        """Which targets `(..., N)` are left out. "mask" drops a point for all outputs."""
        policy = settings.observation_nan_policy.value()
        if policy == "ignore":
            return None
        missing = self.train_labels.isnan()
        return missing.reshape(-1, self.num_train).any(0) if policy == "mask" else missing

    def exact_predictive_covar(
        self, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> LinearOperator:
        missing = self._missing()
        if missing is None or settings.skip_posterior_variances.on():
            covariance = super().exact_predictive_covar(test_test_covar, test_train_covar)
        else:
            covariance = self._covariance_without(missing, test_test_covar, test_train_covar)
        small = covariance.size(-1) <= settings.max_cholesky_size.value()
        if small or settings.skip_posterior_variances.on():
            return covariance
        return ExactlySampled(covariance)

    def _covariance_without(
        self, missing: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> LinearOperator:
        train = self.lik_train_train_covar.to_dense().double()
        train = train.detach() if settings.detach_test_caches.on() else train
        # A missing point is made independent of all the others.
        either = missing[..., :, None] | missing[..., None, :]
        lower = factor(torch.where(either, identity(self.num_train, train.device), train))
        cross = torch.where(missing[..., None], 0.0, to_dense(test_train_covar).mT.double())
        white, test = solve_lower(lower, cross), to_dense(test_test_covar)
        return to_linear_operator(test - (white.mT @ white).to(test.dtype))


class _NarrowPosterior(NamedTuple):
    """The weights' mean `(..., m, 1)`, and an upper triangular root of their covariance."""

    mean: Tensor
    root: Tensor

    def times_root(self, features: Tensor) -> Tensor:
        dtype = torch.promote_types(features.dtype, self.root.dtype)
        rows, root = features.to(dtype), self.root.to(dtype)
        product = torch.cat([*times_upper(rows, root)], -1) if root.ndim == 2 else rows @ root
        return product.to(features.dtype)


class _WidePosterior(NamedTuple):
    """The same with the root `spread · (I + left rightᵀ)`, for `left` and `right` `(..., m, N)`."""

    mean: Tensor
    spread: Tensor
    left: Tensor
    right: Tensor

    def times_root(self, features: Tensor) -> Tensor:
        wide = features.double()  # the sum cancels where the data explain much
        return ((wide + wide @ self.left @ self.right.mT) * self.spread).to(features.dtype)


def _capacitance(white: Tensor) -> Tensor:
    return identity(white.shape[-2], white.device) + white @ white.mT


def _weight_posterior(
    train: LowRankPlusNoise, residual: Tensor
) -> _NarrowPosterior | _WidePosterior:
    """With `A = √(scale / noise) F`, the weights have the covariance `scale · (I + AᵀA)⁻¹`."""
    spread = collapsed(train.scale, 0).double().sqrt()[..., None, None]
    lower = train.wide_factor(lambda: _capacitance(train.ridge.whitened()))
    if lower is None:
        mean, lower = train.ridge.fit(residual)
        root = solve_upper(lower.mT, identity(lower.shape[-1], lower.device)) * spread
        cancels = readable(lower) and condition_number(lower) > WORST_CONDITION
        return _NarrowPosterior(mean.to(train.dtype), root if cancels else root.to(train.dtype))
    white = train.ridge.whitened()
    dual = solve_factored(lower, residual / train.noise.double().sqrt()[..., None])
    mean = (dual.mT @ white).mT * spread
    left = inverse_root_update(white.mT, lower)
    return _WidePosterior(mean.to(train.dtype), spread, left, white.mT)


class LowRankStrategy(DenseStrategy):
    """Predicts from the posterior of the weights, in O(N m²), with one Gram matrix for all outputs.

    It hands over to the dense strategy where the kernel is dense or the noise is not diagonal.
    """

    def __init__(
        self,
        train_inputs: list[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Likelihood,
        **roots: LinearOperator,
    ) -> None:
        covariance = train_prior_dist.lazy_covariance_matrix.evaluate_kernel()
        evaluated = type(train_prior_dist)(train_prior_dist.mean, covariance)
        super().__init__(train_inputs, evaluated, train_labels, likelihood, **roots)
        self._posteriors: dict[str, _NarrowPosterior | _WidePosterior] = {}  # for each NaN policy

    @property
    def is_low_rank(self) -> bool:
        return isinstance(self.lik_train_train_covar, LowRankPlusNoise)

    def _posterior(self) -> _NarrowPosterior | _WidePosterior:
        detach, policy = settings.detach_test_caches.on(), settings.observation_nan_policy.value()
        if detach and policy in self._posteriors:
            return self._posteriors[policy]
        train, missing = self.lik_train_train_covar, self._missing()
        tracked = torch.is_grad_enabled() and not detach
        with torch.inference_mode(False), torch.set_grad_enabled(tracked):
            residual = self.train_labels - self.train_prior_dist.mean
            if missing is not None:  # infinite noise gives a target no weight
                residual = torch.where(missing, 0.0, residual)
                train = train.with_noise(torch.where(missing, math.inf, train.noise))
            posterior = _weight_posterior(train, residual[..., None])
        if detach and not is_transformed():
            self._posteriors[policy] = posterior
        return posterior

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        # A polynomial kernel is dense on a few test points, but not between them and the data.
        factored = test_test_covar
        if not isinstance(factored, LowRank):
            factored = test_train_covar.evaluate_kernel()
        if not (self.is_low_rank and isinstance(factored, LowRank)):
            batch = torch.broadcast_shapes(
                self.lik_train_train_covar.batch_shape, test_train_covar.batch_shape
            )
            test, cross = (
                covariance.evaluate_kernel()._expand_batch(batch)
                for covariance in (test_test_covar, test_train_covar)
            )
            return super().exact_prediction(test_mean, test, cross)
        features = factored.features
        with no_autocast(features.device):
            posterior = self._posterior()
            mean = test_mean + (posterior.mean.to(features.dtype).mT @ features.mT)[..., 0, :]
            if settings.skip_posterior_variances.on():
                size = (*mean.shape, mean.shape[-1])
                return mean, ZeroLinearOperator(*size, dtype=mean.dtype, device=mean.device)
            spread = posterior.times_root(features)
            covariance = LowRank(spread, spread.new_ones(()).expand(mean.shape[:-1]))
            few = spread.shape[-2] <= min(spread.shape[-1], settings.max_eager_kernel_size.value())
            if few and not torch.jit.is_tracing():  # a trace will meet other sizes
                return mean, DenseLowRank(covariance.to_dense(), covariance)
        return mean, covariance

    def get_fantasy_strategy(
        self,
        inputs: list[Tensor],
        targets: Tensor,
        full_inputs: list[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> DefaultPredictionStrategy:
        if not self.is_low_rank:
            arguments = inputs, targets, full_inputs, full_targets, full_output
            return super().get_fantasy_strategy(*arguments, **kwargs)
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        return type(self)(full_inputs, full_output, full_targets, likelihood)
