"""The ready-made exact Gaussian process."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood, MultitaskGaussianLikelihood
from gpytorch.models import ExactGP
from gpytorch.utils.warnings import GPInputWarning
from torch import Tensor, nn

from .._checks.arrays import Array, as_float, require_finite
from .._checks.labels import INPUTS, ROWS, agreeing, entries, held_labels, labels_of
from .._plumbing.compat import is_transformed
from .._plumbing.limits import memory_errors
from .._plumbing.wrapping import in_this_thread
from ..features.maps import FeatureMap
from ..inference.prediction import Prediction
from ..inference.prior import Prior
from .strategies import LowRankStrategy
from .structured import StructuredKernel, StructuredMean


class StructuredGP(ExactGP):
    """An `ExactGP` for `f(x) = ⟨φ(x), W⟩`, with a `StructuredPrior` on W.

    Args:
        train_x: `(..., N, d)`.
        train_y: `(N,)`, or `(C, N)` for C outputs that share the inputs and one Gram matrix.
        likelihood: a Gaussian likelihood.
        prior: with a finite slack.
        feature_map: φ; None is the identity.

    Train it with `ExactMarginalLogLikelihood` as usual. No N×N matrix is formed while there are
    fewer features than points.
    """

    prediction_strategy: LowRankStrategy | None

    def __init__(
        self,
        train_x: Array,
        train_y: Array,
        likelihood: Likelihood,
        prior: Prior,
        feature_map: FeatureMap | None = None,
    ) -> None:
        mean, kernel = StructuredMean(prior, feature_map), StructuredKernel(prior, feature_map)
        if isinstance(likelihood, MultitaskGaussianLikelihood):
            raise TypeError(
                "StructuredGP's outputs are independent, so it takes no multitask likelihood; use "
                "GaussianLikelihood(batch_shape=...), or StructuredKernel in a MultitaskKernel"
            )
        # With no feature map, the inputs' columns are the entries of W.
        columns = entries(prior.structure.shape) if feature_map is None else INPUTS
        is_wide = len(getattr(train_y, "shape", ())) == 2 and train_y.shape[1] > 1
        labels = agreeing(
            held_labels(prior),
            labels_of(train_x, "train_x", ROWS, columns),
            labels_of(train_y, "train_y", *((None, ROWS) if is_wide else (ROWS,))),
        )
        if train_x is not None:
            train_x = as_float(train_x, "train_x", prior)
            train_y = as_float(train_y, "train_y", train_x).to(train_x)
            count = train_x.shape[-min(train_x.ndim, 2)]
            if train_y.shape == (count, 1) and count > 1:
                train_y = train_y.mT
            if train_y.shape[-1:] != (count,):
                raise ValueError(
                    f"train_y has shape {tuple(train_y.shape)}, but train_x of shape "
                    f"{tuple(train_x.shape)} is {count} points: pass ({count},) or (C, {count}), "
                    "and flatten images"
                )
            require_finite(train_x, "train_x")
            if settings.observation_nan_policy.value() == "ignore":
                require_finite(train_y, "train_y")
        super().__init__(train_x, train_y, likelihood)
        self.mean_module, self.covar_module = mean, kernel
        self.axis_labels = tuple(
            axis._replace(role=INPUTS) for axis in labels if axis.role == columns
        )

    @property
    def prior(self) -> Prior:
        """The prior on W."""
        return self.covar_module.prior

    def __call__(self, x: Array, **kwargs: Any) -> MultivariateNormal:
        if not isinstance(x, Tensor):
            agreeing(held_labels(self), labels_of(x, "x", None, INPUTS))
        x = as_float(x, "x", self.prior)
        # Parameters that `functional_call` has swapped in are plain tensors.
        swapped = not all(isinstance(p, nn.Parameter) for p in self.parameters())
        transformed, traced = swapped or is_transformed(x), torch.jit.is_tracing()
        # The debugging checks compare values, which `vmap` cannot.
        flags = {"debug": False, "detach_test_caches": traced} if transformed else {}
        with memory_errors(), in_this_thread(lazily_evaluate_kernels=True, **flags):
            has_data = self.train_inputs is not None and self.train_targets is not None
            if self.training or settings.prior_mode.on() or not has_data:
                return super().__call__(x, **kwargs)
            # The cached strategy is detached from the parameters, so it cannot serve where
            # gradients are wanted, or where `functional_call` has swapped them.
            reused = settings.detach_test_caches.on() and not swapped
            strategy = (self.prediction_strategy if reused else None) or self._new_strategy()
            if not transformed:
                self.prediction_strategy = strategy
            return self._predict(strategy, x[:, None] if x.ndim == 1 else x)

    def _new_strategy(self) -> LowRankStrategy:
        inputs = list(self.train_inputs)
        return LowRankStrategy(
            inputs, self._lazy_prior(*inputs), self.train_targets, self.likelihood
        )

    def _predict(self, strategy: LowRankStrategy, x: Tensor) -> MultivariateNormal:
        """`ExactGP` would map all N training inputs again, and change a setting for all threads."""
        (train_x,) = self.train_inputs
        if x.device.type == "cpu":  # elsewhere the check would stall each batch
            require_finite(x, "x")
        if settings.debug.on() and torch.equal(x, train_x):
            warnings.warn(
                "The input matches the stored training data. Did you forget to call model.train()?",
                GPInputWarning,
                stacklevel=3,
            )
        test, cross = self.forward(x), self.covar_module(x, train_x.to(x.dtype))
        iterative = settings.cg_tolerance(settings.eval_cg_tolerance.value())
        with contextlib.nullcontext() if strategy.is_low_rank else iterative:
            mean, covariance = strategy.exact_prediction(
                test.mean, test.lazy_covariance_matrix, cross
            )
        batch = torch.broadcast_shapes(test.batch_shape, strategy.lik_train_train_covar.batch_shape)
        if covariance.batch_shape != batch:
            covariance = covariance._expand_batch(batch)
        return Prediction(mean.view(*batch, *test.event_shape).contiguous(), covariance)

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior over f at x `(..., N, d)`."""
        lazy = self._lazy_prior(x)
        # Evaluated now: a likelihood would copy the inputs of a lazy kernel for each output.
        covariance = lazy.lazy_covariance_matrix.evaluate_kernel()
        return Prediction(lazy.mean, covariance._expand_batch(lazy.batch_shape))

    def _lazy_prior(self, x: Tensor) -> MultivariateNormal:
        outputs = () if self.train_targets is None else self.train_targets.shape[:-1]
        batch = torch.broadcast_shapes(outputs, x.shape[:-2])
        return Prediction(self.mean_module(x).expand(*batch, -1), self.covar_module(x))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> nn.Module:
        self._clear_cache()
        return super()._apply(fn)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "prediction_strategy": None}
