"""One-vs-all classification with an exact posterior over the weights."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from .._checks.arrays import Array, as_scale
from .._checks.labels import INPUTS, entries, held_labels
from .._plumbing.compat import no_autocast
from .._plumbing.limits import memory_errors
from .._plumbing.module import ExactModule, evaluating
from ..features.maps import FeatureMap, checked_map
from ..inference.optimise import restored_on_failure
from ..inference.parameters import require_evidence, snapshot
from ..inference.posterior import Posterior
from ..inference.prior import StructuredPrior, checked_prior
from .accumulation import accumulate
from .batches import Chunk, TestData, TrainingData, as_inputs, training_chunks
from .columns import TableCheck, column_axes, require_columns
from .distributed import has_peers, pooled
from .fingerprint import Probe, checksum, probe
from .fitted import Fitted
from .learning import learn_hyperparameters, trainable_parameters
from .outputscale import fit_outputscale
from .prediction import (
    Predictions,
    as_test_inputs,
    checked_on_host,
    input_batches,
    map_features,
    refuse_samples,
)
from .rows import RowMap
from .statistics import TENSOR_NAMES, SufficientStatistics
from .summary import InputSummary, TrainingSummary

Learn = bool | Literal["outputscale"]

_FITTED = (*TENSOR_NAMES, "weights", "summary")  # the buffers that a fit fills


class StructuredClassifier(ExactModule):
    """Bayesian regression of each class's 0/1 indicator on `⟨φ(x), W_c⟩`; the top score wins.

    Args:
        prior: on each W_c. Refit after changing it.
        feature_map: φ, from `(N, ...)` to `(N, *shape)` or `(N, n)`; None is the identity.
        noise: the variance of the indicators about their scores.

    Fitting reads the data once, in chunks, and keeps only sums. On a GPU, move the model there and
    leave the data on the host.
    """

    weights: Tensor  # (C, n), the posterior mean
    summary: Tensor  # an encoded `TrainingSummary`
    noise_variance: Tensor
    _class_values: Tensor | None
    # The calibration factor `()` of a model that has no sums to fit it from; otherwise None.
    _sharpness: Tensor | None

    def __init__(
        self, prior: StructuredPrior, feature_map: FeatureMap | None = None, noise: float = 1.0
    ) -> None:
        super().__init__(checked_prior(prior).dtype, prior.device)
        self.prior, self.feature_map = prior, checked_map(feature_map, prior.structure)
        self.register_buffer("noise_variance", as_scale(noise, "noise").detach().to(prior.device))
        for name in _FITTED:
            self.register_buffer(name, self._like.new_empty(0))
        self.register_buffer("_class_values", None, persistent=False)
        self.register_buffer("_sharpness", None)
        self._training = TrainingSummary([], InputSummary())

    def extra_repr(self) -> str:
        classes, inputs = self._training
        state = f"classes={len(classes)}, samples={inputs.samples}" if classes else "not fitted"
        state += ", for prediction only" if self._prediction_only else ""
        return f"noise={self.noise_variance.item():.4g}, {state}"

    @property
    def _prediction_only(self) -> bool:
        return self._sharpness is not None

    @property
    def noise(self) -> Tensor:
        """The noise variance `()`, as given or learned."""
        return self.noise_variance.to(self.dtype, copy=True)

    @property
    def classes(self) -> Tensor | np.ndarray:
        """The sorted labels `(C,)`, in the order of the scores. Strings are a NumPy array."""
        self._require_fitted()
        if self._class_values is None:
            return np.array(self._training.classes)
        return self._class_values.clone()

    @property
    def posterior(self) -> Posterior:
        """The posterior over the weights `(C, *shape)`."""
        labels = held_labels(self.prior)
        if self.feature_map is None:  # so each column is an entry of W
            role, columns = entries(self.prior.structure.shape), self._training.inputs.columns
            labels += tuple(axis._replace(role=role) for axis in column_axes(columns))
        return self._fitted("posterior").posterior(self.dtype, labels)

    def fit(
        self,
        x: TrainingData,
        labels: Array | None = None,
        learn: Learn = False,
        distributed: bool = True,
    ) -> "StructuredClassifier":
        """Condition on the data, forgetting any earlier ones, and return the model.

        Args:
            x: `(N, ...)`; or a DataLoader or any iterable of `(inputs, labels)` batches.
            labels: `(N,)` integers or strings.
            learn: True first maximises the evidence over the noise and the parameters of the
                prior. If the feature map has parameters they are trained too; the inputs are then
                held in memory and read at each step. "outputscale" chooses that alone, by
                leave-one-out predictions, which is far quicker for thousands of weights.
            distributed: where `torch.distributed` is initialised, treat the data as this rank's
                shard. Every rank must then make the same call.
        """
        return self._fit(x, labels, learn, distributed, None)

    def partial_fit(
        self,
        x: TrainingData,
        labels: Array | None = None,
        learn: Learn = False,
        distributed: bool = True,
    ) -> "StructuredClassifier":
        """Like `fit`, but add to the data so far. New classes may appear.

        The feature map stays as it is. Each call solves for the weights, so pass many batches at
        once where you can.
        """
        earlier = self._fitted("partial_fit").statistics if self._training.classes else None
        return self._fit(x, labels, learn, distributed, earlier)

    def _fit(
        self,
        x: TrainingData,
        labels: Array | None,
        learn: Learn,
        distributed: bool,
        earlier: SufficientStatistics | None,
    ) -> "StructuredClassifier":
        if isinstance(learn, str) and learn != "outputscale":
            raise ValueError(f'learn must be True, False or "outputscale", but is {learn!r}')
        by_evidence = bool(learn) and not isinstance(learn, str)
        across_ranks = distributed and has_peers()
        if by_evidence:
            require_evidence(self.prior)
        # Earlier statistics hold the features as they were, so those must then stay fixed.
        trained = trainable_parameters(self.feature_map) if by_evidence and earlier is None else []
        if trained and across_ranks:
            raise ValueError("learn=True cannot train a feature map across ranks; freeze it")
        with memory_errors(), torch.inference_mode(False), torch.no_grad():
            tables = self._table_check(earlier)
            chunks: Iterable[Chunk] = training_chunks(x, labels, self._like, tables)
            if trained:
                chunks = list(chunks)

            def read() -> SufficientStatistics:
                holds_two = earlier is not None or learn == "outputscale"
                # Dropout or batch statistics would give each pass different features.
                with evaluating(self) as model:
                    return model._read(chunks, tables, across_ranks, by_evidence, holds_two)

            statistics = read()
            if earlier is not None:
                statistics = statistics.plus(earlier)
            if not statistics.classes:
                raise ValueError("there are no samples to fit")
            noise = self.noise_variance
            with restored_on_failure(self) if learn else contextlib.nullcontext():
                if by_evidence:
                    with evaluating(self) as model:
                        noise = learn_hyperparameters(_row_map(model), statistics, trained, chunks)
                    statistics = read() if trained else statistics
                solve = fit_outputscale if learn == "outputscale" else Fitted
                self._store(
                    solve(self.prior, statistics.to(statistics.device), noise.to(self.device))
                )
        return self

    def _table_check(self, earlier: SufficientStatistics | None) -> TableCheck:
        role = entries(self.prior.structure.shape) if self.feature_map is None else None
        of_prior = tuple(a._replace(role=INPUTS) for a in held_labels(self.prior) if a.role == role)
        return TableCheck(() if earlier is None else earlier.inputs.columns, of_prior)

    def _read(
        self,
        chunks: Iterable[Chunk],
        tables: TableCheck,
        across_ranks: bool,
        by_evidence: bool,
        holds_two: bool,
    ) -> SufficientStatistics:
        """`holds_two` says that two sets of sums, or two factors, will be held at once."""
        # Matrices of the Gram's size that the solve needs beyond the usual, as measured.
        row_map, copies = _row_map(self), int(holds_two)
        if not row_map.has_diagonal_prior:
            copies += 6 if by_evidence else 2

        def read() -> SufficientStatistics:
            found = accumulate(chunks, row_map, self.device, copies)
            return dataclasses.replace(found, inputs=found.inputs._replace(columns=tables.columns))

        if not across_ranks:
            return read()
        fitted = (*_FITTED, "_sharpness")
        settings = {name: t for name, t in self.state_dict().items() if name not in fitted}
        identity = checksum(settings, repr(self.prior.structure))
        return pooled(read, identity, functools.partial(probe_features, self), self.device)

    def _store(self, fitted: Fitted) -> None:
        weights = fitted.weights()  # the solve comes first, so that a failure changes nothing
        tensors, summary = fitted.statistics.tensors(), fitted.statistics.summary.encode()
        for name, tensor in (tensors | {"weights": weights, "summary": summary}).items():
            setattr(self, name, tensor.to(weights.device).contiguous())
        self.noise_variance, self._sharpness = fitted.noise, None
        self._set_training(TrainingSummary.decode(summary))
        self._cache = {"fitted": fitted}

    def _set_training(self, training: TrainingSummary) -> None:
        self._training, self._class_values = training, None
        if training.classes and not isinstance(training.classes[0], str):
            values = np.array(training.classes)
            self._class_values = torch.tensor(values, device=self.weights.device)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        found = {name: state[prefix + name] for name in _FITTED if prefix + name in state}
        weights, size = found.get("weights", self.weights), self.prior.structure.size
        if weights.numel() and weights.shape[1:] != (size,):
            raise RuntimeError(
                f"the state has weights of shape {tuple(weights.shape)}, but "
                f"{self.prior.structure} has {size} entries"
            )
        for name, tensor in found.items():  # their sizes depend on the data
            setattr(self, name, torch.empty_like(tensor, device=self.device))
        if "weights" in found:
            has_factor = prefix + "_sharpness" in state
            self._sharpness = self.weights.new_empty(()) if has_factor else None
        super()._load_from_state_dict(state, prefix, *args)
        self._set_training(TrainingSummary.decode(self.summary))

    def _fitted(self, purpose: str) -> Fitted:
        self._require_fitted()
        if self._prediction_only:
            raise RuntimeError(
                f"{purpose} needs the training sums, but this model was saved for prediction only; "
                "load a file that was saved without that option, or call fit"
            )
        if "fitted" not in self._cache:
            tensors = {name: getattr(self, name) for name in TENSOR_NAMES}
            statistics = SufficientStatistics.from_tensors(self._training, tensors)
            if not self.prior.structure.only_ties:
                with torch.no_grad():
                    prior = snapshot(self.prior, statistics.device).gaussian()
                statistics = statistics.in_space_of(prior)
            self._cache["fitted"] = Fitted(self.prior, statistics, self.noise_variance)
        return self._cache["fitted"]

    def _require_fitted(self) -> None:
        if not self._training.classes:
            raise RuntimeError("this classifier is not fitted; call fit first")

    def _map_features(self, work: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        self._require_fitted()
        return map_features(work, x, self.feature_map, self.prior.structure, self._device_for(x))

    def _device_for(self, x: Tensor) -> torch.device:
        return self.weights.device if x.device.type == "cpu" else x.device

    def forward(self, x: Array) -> Tensor:
        """The scores `(N, C)` of x `(N, ...)`, on the device where they were computed."""
        if not isinstance(x, Tensor):
            require_columns(x, self._training.inputs.columns)
        x = as_inputs(x, self._like)
        weights = self.weights.to(self._device_for(x), x.dtype)
        scores = self._map_features(lambda features: nn.functional.linear(features, weights), x)
        return checked_on_host(scores)

    def predict(self, x: Array) -> Tensor | np.ndarray:
        """The label `(N,)` of the top score, as in `classes`.

        A label cannot be NaN, so on a GPU this waits once, to refuse a sample that holds one.
        """
        x = as_test_inputs(x, self._like, self._training.inputs)
        with _inference(self) as model:
            scores = model(x)
        refuse_samples(~scores.isfinite().all(1))
        return self._labels(scores, x.device)

    def _labels(self, scores: Tensor, device: torch.device) -> Tensor | np.ndarray:
        if self._class_values is None:
            return np.array(self._training.classes)[scores.argmax(1).cpu().numpy()]
        return self._class_values.to(scores.device)[scores.argmax(1)].to(device)

    def _probabilities(self, scores: Tensor) -> Tensor:
        if self._sharpness is None:
            return (scores * self._fitted("predict_proba").sharpness).softmax(1)
        return (scores * self._sharpness.to(scores.device)).softmax(1)

    def predict_proba(self, x: Array) -> Tensor:
        """Calibrated probabilities `(N, C)`: a softmax of the scores times one factor.

        The factor is fitted at the first call, to leave-one-out scores of 2,048 training samples.
        """
        x = as_test_inputs(x, self._like, self._training.inputs)
        with _inference(self) as model:
            return checked_on_host(self._probabilities(model(x)).to(x.device))

    def predict_variance(self, x: Array) -> Tensor:
        """The posterior variance `(N,)` of each sample's scores, which the classes share."""
        x = as_test_inputs(x, self._like, self._training.inputs)
        fitted, device = self._fitted("predict_variance"), self._device_for(x)
        with _inference(self) as model, no_autocast(device):
            result = model._map_features(fitted.variances, x).to(x.device)
        if result.device.type == "cpu":
            refuse_samples(result.isnan())
        return result

    def predict_all(self, x: TestData) -> Predictions:
        """`(labels, probabilities, variances)`, also by those names, from one pass over x.

        They are what the three other `predict` methods give. `variances` is None for a model that
        was saved for prediction only.

        Args:
            x: `(N, ...)`; or a DataLoader or an iterator of batches, each either inputs or a tuple
                that starts with them.
        """
        self._require_fitted()
        tables, home = [], self.weights.device
        with _inference(self) as model:
            for batch in input_batches(x):
                inputs = as_test_inputs(batch, self._like, self._training.inputs)
                tables.append(model._scores_and_variances(inputs))
                home = inputs.device
            classes = len(self.weights)
            table = torch.cat(tables) if tables else self._like.new_empty(0, classes + 1)
            scores, variances = table[:, :classes], table[:, classes:]
            refuse_samples(~scores.isfinite().all(1) | variances.isnan().any(1))
            return Predictions(
                self._labels(scores, home),
                self._probabilities(scores).to(home),
                None if self._prediction_only else variances[:, 0].to(home, copy=True),
            )

    def _scores_and_variances(self, x: Tensor) -> Tensor:
        """`(N, C + 1)`, or the scores alone if the model is for prediction only."""
        device = self._device_for(x)
        weights = self.weights.to(device, x.dtype)

        def work(features: Tensor) -> Tensor:
            scores = nn.functional.linear(features, weights)
            if self._prediction_only:
                return scores
            variances = self._fitted("predict_all").variances(features)
            return torch.cat([scores, variances[:, None]], 1)

        with no_autocast(device):
            return self._map_features(work, x)


# These are for the rest of the package. They are not methods, because those would be public.


def fitted_state(model: StructuredClassifier) -> Fitted:
    """The model's statistics, posterior and calibration. It raises if the model has none."""
    return model._fitted("the posterior")


def training_summary(model: StructuredClassifier) -> TrainingSummary:
    """What the model was trained on. It raises if the model is not fitted."""
    model._require_fitted()
    return model._training


def mark_as_resized(model: StructuredClassifier) -> None:
    """Record that the inputs were pictures of any size, so that `predict` resizes its own."""
    classes, inputs = training_summary(model)
    training = TrainingSummary(classes, inputs._replace(resized=True))
    model.summary = training.encode().to(model.device)
    model._set_training(training)
    fitted = fitted_state(model)
    fitted.statistics = dataclasses.replace(fitted.statistics, inputs=training.inputs)


def is_prediction_only(model: StructuredClassifier) -> bool:
    return model._prediction_only


def sharpness(model: StructuredClassifier) -> float:
    """The factor on the scores before their softmax."""
    if model._sharpness is None:
        return fitted_state(model).sharpness
    return float(model._sharpness)


def probe_features(model: StructuredClassifier, shape: tuple[int, ...]) -> Probe:
    """A fingerprint of the model's features for inputs of this shape."""
    with _inference(model) as evaluated:
        return probe(_row_map(evaluated), shape, model.device)


@contextlib.contextmanager
def _inference(model: StructuredClassifier) -> Iterator[StructuredClassifier]:
    """The model as in eval mode, with no gradients."""
    with memory_errors(), torch.no_grad(), evaluating(model) as evaluated:
        yield evaluated


def _row_map(model: StructuredClassifier) -> RowMap:
    return RowMap(model.prior, model.feature_map, model.dtype, model.device)
