"""A regressor and a classifier for scikit-learn's pipelines and searches."""

import copy

import numpy as np
import torch
from torch import Tensor

from ._support.arrays import Array
from .classifier import StructuredClassifier
from .features.maps import FeatureMap
from .inference.estimation import maximize_evidence
from .inference.prior import StructuredPrior, checked_prior
from .structures import Structure, unstructured

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("these estimators need: pip install 'scikit-learn>=1.6'") from error

__all__ = ["StructuredPriorClassifier", "StructuredPriorRegressor"]


class StructuredPriorRegressor(RegressorMixin, BaseEstimator):
    """Bayesian linear regression, `y = ⟨x, W⟩ + intercept + e`, with a structured prior on W.

    Args:
        prior: a `StructuredPrior` or a structure, with an entry for each column of X in row-major
            order. None is unstructured, which gives Bayesian ridge regression. It is copied.
        noise: the variance of e. Learned if None.
        learn: whether to learn the prior's scales by the evidence.
        fit_intercept: whether to add an intercept, whose prior is flat.

    Attributes:
        prior_: the prior with its learned scales.
        posterior_: over W, with its `stddev` and `sample`.
        coef_: W's posterior mean, flattened.
        intercept_: its posterior mean.
        noise_: the variance of e.
    """

    def __init__(
        self,
        prior: StructuredPrior | Structure | None = None,
        *,
        noise: float | None = None,
        learn: bool = True,
        fit_intercept: bool = True,
    ) -> None:
        self.prior, self.noise = prior, noise
        self.learn, self.fit_intercept = learn, fit_intercept

    @torch.no_grad()
    def fit(self, X: Array, y: Array) -> "StructuredPriorRegressor":
        """Condition on `(N, n)` inputs and `(N,)` targets."""
        fitted = copy.copy(self)  # so that a failure leaves this estimator as it was
        _require_flags(learn=self.learn, fit_intercept=self.fit_intercept)
        least = 2 if self.fit_intercept else 1  # the intercept uses up a row
        X, y = validate_data(
            fitted, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=least
        )
        y, prior = y.astype(np.float64), _own_prior(self.prior, (X.shape[1],)).double()
        if not self.learn:
            prior.requires_grad_(False)
        design, targets = (_contrasts(X), _contrasts(y)) if self.fit_intercept else (X, y)
        posterior = maximize_evidence(prior, design, targets, self.noise)

        fitted.prior_, fitted.posterior_ = prior, posterior
        fitted.coef_ = _array(posterior.mean).ravel()
        fitted.noise_ = float(posterior.noise.mean())
        fitted._centre = X.mean(0) * self.fit_intercept
        fitted.intercept_ = float(y.mean() * self.fit_intercept - fitted._centre @ fitted.coef_)
        fitted._level_variance = fitted.noise_ / len(y) * self.fit_intercept
        self.__dict__ = fitted.__dict__
        return self

    @torch.no_grad()
    def predict(
        self, X: Array, return_std: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The mean of a new y, and with `return_std` its standard deviation, noise included."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        mean = X @ self.coef_ + self.intercept_
        if not return_std:
            return mean
        variance = _array(self.posterior_.predict(X - self._centre).variance)
        return mean, np.sqrt(variance + self._level_variance + self.noise_)


class StructuredPriorClassifier(ClassifierMixin, BaseEstimator):
    """`sp.StructuredClassifier` as an estimator. It has no intercept.

    Args:
        prior: a `StructuredPrior` or a structure, on each class's weights. None is unstructured.
        feature_map: from rows of X to features, such as `sp.RandomFourierFeatures`. None is the
            identity. It is copied, as the prior is.
        noise: the variance of the 0/1 indicators about their scores.
        learn: whether to learn the noise and the prior's scales by the evidence.

    Attributes:
        classes_: the sorted labels.
        model_: the fitted `sp.StructuredClassifier`, which predicts positions in `classes_`.
    """

    def __init__(
        self,
        prior: StructuredPrior | Structure | None = None,
        *,
        feature_map: FeatureMap | None = None,
        noise: float = 1.0,
        learn: bool = True,
    ) -> None:
        self.prior, self.feature_map = prior, feature_map
        self.noise, self.learn = noise, learn

    def fit(self, X: Array, y: Array) -> "StructuredPriorClassifier":
        """Condition on `(N, d)` inputs and `(N,)` labels."""
        fitted = copy.copy(self)  # so that a failure leaves this estimator as it was
        _require_flags(learn=self.learn)
        X, y = validate_data(fitted, X, y, dtype=(np.float64, np.float32))
        check_classification_targets(y)
        fitted.classes_, positions = np.unique(y, return_inverse=True)
        features, first = copy.deepcopy(self.feature_map), torch.tensor(X[:1])
        shape = getattr(features, "shape", None)
        if shape is None and self.prior is None:
            shape = (first if features is None else features(first)).shape[1:]
        model = StructuredClassifier(_own_prior(self.prior, shape), features, self.noise)
        fitted.model_ = model.fit(X, positions, self.learn, distributed=False)
        self.__dict__ = fitted.__dict__
        return self

    def predict(self, X: Array) -> np.ndarray:
        """The label with the top score."""
        X = self._checked(X)
        return self.classes_[_array(torch.as_tensor(self.model_.predict(X)))]

    def predict_proba(self, X: Array) -> np.ndarray:
        """Calibrated probabilities `(N, C)`, in the order of `classes_`."""
        X = self._checked(X)
        return _array(self.model_.predict_proba(X))

    def _checked(self, X: Array) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, dtype=(np.float64, np.float32), reset=False)


def _require_flags(**flags: object) -> None:
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, but is {value!r}")


def _own_prior(
    prior: StructuredPrior | Structure | None, shape: tuple[int, ...] | None
) -> StructuredPrior:
    """A prior that a fit may train. An estimator must not change its parameters."""
    if prior is None:
        assert shape is not None
        return StructuredPrior(unstructured(shape))
    if isinstance(prior, Structure):
        return StructuredPrior(copy.deepcopy(prior))
    return copy.deepcopy(checked_prior(prior))


def _contrasts(rows: np.ndarray) -> np.ndarray:
    """N - 1 orthonormal combinations of the rows that ignore a constant, by a reflection.

    Centring would give the same posterior, but the evidence would count one row too many.
    """
    root = len(rows) ** 0.5
    return rows[1:] - (rows[0] + root * rows.mean(0)) / (root + 1)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()
