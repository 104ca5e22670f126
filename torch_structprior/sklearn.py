"""A regressor and a classifier for scikit-learn's pipelines and searches."""

import copy
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from ._checks.arrays import Array, Shape, as_csr, as_numpy, as_tensor, float_dtype
from ._checks.labels import (
    INPUTS,
    OUTPUTS,
    ROWS,
    Labels,
    agreeing,
    entries,
    held_labels,
    is_labelled,
    labels_of,
    without,
)
from ._dense.rounding import precision
from ._plumbing.limits import chunks
from .classifier import StructuredClassifier
from .covariances.processes import Process
from .features.maps import FeatureMap
from .inference.estimation import maximize_evidence
from .inference.prior import StructuredPrior, checked_prior
from .measurements.checking import Padded
from .measurements.contrasts import contrasts, dense, weighted
from .measurements.likelihood import Likelihood
from .structures import Structure, unstructured

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import Tags
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data
except ImportError as error:
    raise ImportError("these estimators need: pip install 'scikit-learn>=1.6'") from error

__all__ = ["StructuredPriorClassifier", "StructuredPriorRegressor"]

# What each estimator's X may be.
_REAL: dict[str, Any] = {"dtype": np.float64, "accept_sparse": "csr"}
_FLOATS: dict[str, Any] = {"dtype": (np.float64, np.float32)}


class _CheckedInputs:
    """Checks its inputs by scikit-learn's rules, and their labels and types by this package's."""

    _columns: Labels = ()  # those of the training data, and of the prior

    def _training_data(self, X: Array, y: Array, **rules: Any) -> tuple[Array, np.ndarray]:
        values = check_X_y(_numbers(X, "X"), y, estimator=self, **rules)
        validate_data(self, X, skip_check_array=True)
        return values

    def _test_data(self, X: Array, **rules: Any) -> Array:
        check_is_fitted(self)
        if is_labelled(X) and len(X.shape) == 2:  # missing names come before their NaN
            validate_data(self, X, reset=False, skip_check_array=True)
        values = check_array(_numbers(X, "X"), input_name="X", estimator=self, **rules)
        if not is_labelled(X):
            validate_data(self, X, reset=False, skip_check_array=True)
        agreeing(self._columns, labels_of(X, "X", None, INPUTS))
        return values

    def _keep_labels(self, labels: Labels, of_entries: Labels) -> None:
        """`of_entries` are the prior's labels for the columns of X, if it has any."""
        found = agreeing(tuple(axis._replace(role=INPUTS) for axis in of_entries), labels)
        self._columns = without(found, ROWS)

    def score(self, X: Array, y: Array, sample_weight: Array | None = None) -> float:
        """R² for the regressor, and accuracy for the classifier."""
        agreeing(self._columns, _data_labels(X, y, sample_weight))
        return super().score(X, y, sample_weight)  # type: ignore[misc]


class StructuredPriorRegressor(_CheckedInputs, RegressorMixin, BaseEstimator):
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
        coef_: W's posterior mean, flattened: `(n,)`, or `(C, n)` for several targets.
        intercept_: its posterior mean: a number, or `(C,)`.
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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.multi_output = True
        return tags

    @torch.no_grad()
    def fit(
        self, X: Array, y: Array, sample_weight: Array | None = None
    ) -> "StructuredPriorRegressor":
        """Condition on dense or sparse `(N, n)` inputs, and `(N,)` or `(N, C)` targets.

        Several targets share the prior and the noise. A row of weight k counts as seen k times.
        """
        fitted = copy.copy(self)  # so that a failure leaves this estimator as it was
        _require_flags(learn=self.learn, fit_intercept=self.fit_intercept)
        if isinstance(self.noise, Process | Likelihood):
            raise TypeError(
                f"noise is {self.noise}, but the regressor takes one variance; use "
                "sp.maximize_evidence"
            )
        labels = _data_labels(X, y, sample_weight)
        x_eps, y_eps = precision(float_dtype(X)), precision(float_dtype(y))
        least = 2 if self.fit_intercept else 1  # the intercept uses up a row
        X, y = fitted._training_data(
            X,
            _numbers(y, "y"),
            multi_output=True,
            y_numeric=True,
            ensure_min_samples=least,
            **_REAL,
        )
        weights = _weights(sample_weight, X.shape[0], least if self.noise is None else 0)
        prior = _own_prior(self.prior, (X.shape[1],)).double()
        fitted._keep_labels(labels, _entry_labels(prior))
        if not self.learn:
            prior.requires_grad_(False)

        y = as_tensor(y, "y").double().reshape(len(weights), -1).numpy()
        if not weights.all():
            X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
        if self.fit_intercept:
            design, centre = contrasts(X, weights, x_eps)
            targets, level = contrasts(y, weights, y_eps)
        else:
            design, centre = weighted(X, weights), np.zeros(X.shape[1])
            targets, level = weighted(y, weights), np.zeros(y.shape[1])
        if y.shape[1] == 1:
            targets, level = targets[:, 0], level[0]
        rows = Padded(design, float(weights.sum()) - len(weights), x_eps)
        posterior = maximize_evidence(prior, rows, targets, self.noise)
        role = entries(prior.structure.shape)
        columns = (axis._replace(role=role) for axis in fitted._columns if axis.role == INPUTS)
        posterior.axis_labels = agreeing(posterior.axis_labels, tuple(columns))

        fitted.prior_, fitted.posterior_ = prior, posterior
        fitted.coef_ = _array(posterior.mean).reshape(*level.shape, -1)
        fitted.noise_ = float(posterior.noise.mean())
        fitted._centre, intercept = centre, level - fitted.coef_ @ centre
        fitted.intercept_ = intercept if intercept.ndim else float(intercept)
        fitted._level_variance = fitted.noise_ / weights.sum() * self.fit_intercept
        self.__dict__ = fitted.__dict__
        return self

    @torch.no_grad()
    def predict(
        self, X: Array, return_std: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The mean of a new y, and with `return_std` its standard deviation, noise included."""
        X = self._test_data(X, **_REAL)
        mean = X @ self.coef_.T + self.intercept_
        if not return_std:
            return mean
        # Centred rows are dense, so sparse ones go a piece at a time.
        parts = chunks(*X.shape) if scipy.sparse.issparse(X) else [slice(None)]
        pieces = (self.posterior_.predict(dense(X[part]) - self._centre) for part in parts)
        variance = np.concatenate([_array(piece.variance).T for piece in pieces])
        return mean, np.sqrt(variance + self._level_variance + self.noise_)


class StructuredPriorClassifier(_CheckedInputs, ClassifierMixin, BaseEstimator):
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
        labels = _data_labels(X, y, None)
        X, y = fitted._training_data(X, y, **_FLOATS)
        check_classification_targets(y)
        fitted.classes_, positions = np.unique(y, return_inverse=True)
        features = copy.deepcopy(self.feature_map)
        prior = _own_prior(self.prior, _feature_shape(features, X) if self.prior is None else None)
        fitted._keep_labels(labels, _entry_labels(prior) if features is None else ())
        model = StructuredClassifier(prior, features, self.noise)
        fitted.model_ = model.fit(X, positions, self.learn, distributed=False)
        self.__dict__ = fitted.__dict__
        return self

    def predict(self, X: Array) -> np.ndarray:
        """The label with the top score."""
        X = self._test_data(X, **_FLOATS)
        return self.classes_[_array(torch.as_tensor(self.model_.predict(X)))]

    def predict_proba(self, X: Array) -> np.ndarray:
        """Calibrated probabilities `(N, C)`, in the order of `classes_`."""
        X = self._test_data(X, **_FLOATS)
        return _array(self.model_.predict_proba(X))


def _numbers(value: Array, name: str) -> Array:
    """scikit-learn would take dates for numbers, drop masks, and let repeated entries overflow."""
    if scipy.sparse.issparse(value) and value.ndim == 2:
        return as_csr(value, name)
    is_ours = is_labelled(value) or isinstance(value, np.ma.MaskedArray)
    return as_numpy(value, name) if is_ours else value


def _data_labels(X: Array, y: Array, sample_weight: Array | None) -> Labels:
    of_weights = labels_of(sample_weight, "sample_weight", ROWS)
    return agreeing(labels_of(X, "X", ROWS, INPUTS), labels_of(y, "y", ROWS, OUTPUTS), of_weights)


def _entry_labels(prior: StructuredPrior) -> Labels:
    return tuple(axis for axis in held_labels(prior) if axis.role == entries(prior.structure.shape))


def _weights(sample_weight: Array | None, count: int, least: int) -> np.ndarray:
    """`(count,)` weights, which must add up to `least` rows."""
    weights = as_numpy(1 if sample_weight is None else sample_weight, "sample_weight")
    if weights.shape not in ((), (count,)):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {count} rows")
    weights = np.broadcast_to(weights, count).astype(np.float64)
    if (bad := weights[~np.isfinite(weights) | (weights < 0)]).size:
        raise ValueError(f"sample_weight must be finite and non-negative, but holds {bad[0]}")
    if not weights.any():
        raise ValueError("every sample_weight is zero, so there is nothing to fit")
    if weights.sum() < least:
        raise ValueError(
            f"sample_weight counts how often each row was seen. It adds up to {weights.sum():.3g}, "
            f"but learning the noise needs {least}; divide the weights by their mean, or pass noise"
        )
    return weights


@torch.no_grad()
def _feature_shape(feature_map: FeatureMap | None, X: np.ndarray) -> Shape:
    """Of one row's features. A module is called in eval mode and its own dtype, as in a fit."""
    if feature_map is None:
        return X.shape[1:]
    if (shape := getattr(feature_map, "shape", None)) is not None:
        return shape
    first = as_tensor(X[:1].copy(), "X")
    if isinstance(feature_map, nn.Module):
        feature_map = copy.deepcopy(feature_map).eval()
        first = first.to(next(feature_map.parameters(), first))
    return tuple(feature_map(first).shape[1:])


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


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()
