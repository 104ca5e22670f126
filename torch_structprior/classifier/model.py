"""One-vs-all classification with an exact posterior over the weights."""

import contextlib
import functools
import json
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from .._support.arrays import Array, anywhere, as_scale
from .._support.cross_products import cross_products
from .._support.limits import chunks, joined
from .._support.module import ExactModule
from .._support.optimise import restored_on_failure
from .._support.products import CHUNK_ROWS, linear, no_autocast, times_upper
from ..covariances.diagonal import Diagonal
from ..features.maps import FeatureMap, checked_map, flat_features
from ..inference.learning import Unknowns, maximize
from ..inference.posterior import Posterior
from ..inference.prediction import undetermined_rows
from ..inference.prior import StructuredPrior, checked_prior, require_proper, snapshot
from ..measurements.inputs import Measurements
from ..solvers.cholesky import Cholesky
from ..solvers.problem import Gaussian
from .batches import Label, as_inputs, to_device, training_chunks
from .calibration import sharpness
from .distributed import has_peers, pooled
from .fingerprint import checksum, probe
from .tally import Inputs, Tally, one_hot, tally

_SUMS = Tally._fields[2:]
_FITTED = (*_SUMS, "weights", "summary")
_FEATURE_STEPS = 50  # of L-BFGS, when each one has to read the data again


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
    summary: Tensor  # the classes and `Inputs` as JSON, so that a state dict is all tensors
    noise_variance: Tensor
    _class_values: Tensor | None

    def __init__(
        self, prior: StructuredPrior, feature_map: FeatureMap | None = None, noise: float = 1.0
    ) -> None:
        super().__init__(checked_prior(prior).dtype, prior.device)
        self.prior, self.feature_map = prior, checked_map(feature_map, prior.structure)
        self.register_buffer("noise_variance", as_scale(noise, "noise").detach().to(prior.device))
        for name in _FITTED:
            self.register_buffer(name, self._like.new_empty(0))
        self.register_buffer("_class_values", None, persistent=False)
        self._classes: list[Label] = []
        self._inputs = Inputs()

    def extra_repr(self) -> str:
        fitted = f"classes={len(self._classes)}, samples={self._inputs.samples}"
        return (
            f"noise={self.noise_variance.item():.4g}, {fitted if self._classes else 'not fitted'}"
        )

    @property
    def noise(self) -> Tensor:
        """The noise variance `()`, as given or learned."""
        return self.noise_variance.to(self.dtype, copy=True)

    @property
    def classes(self) -> Tensor | np.ndarray:
        """The sorted labels `(C,)`, in the order of the scores. Strings are a NumPy array."""
        self._require_fitted()
        return np.array(self._classes) if self._class_values is None else self._class_values.clone()

    @property
    def posterior(self) -> Posterior:
        """The posterior over the weights `(C, *shape)`."""
        solution = self._solution()
        dtype = torch.float64 if self._inputs.double else self.dtype
        samples = self._inputs.samples
        noise = Diagonal(self.noise_variance, samples)
        return Posterior(solution, Measurements(solution.data, dtype, True, noise, samples))

    def fit(
        self, x: Any, labels: Array | None = None, learn: bool = False, distributed: bool = True
    ) -> "StructuredClassifier":
        """Condition on the data, forgetting any earlier ones, and return the model.

        Args:
            x: `(N, ...)`; or a DataLoader or any iterable of `(inputs, labels)` batches.
            labels: `(N,)` integers or strings.
            learn: first maximise the evidence over the noise and the parameters of the prior. If
                the feature map has parameters they are trained too; the inputs are then held in
                memory and read at each step.
            distributed: where `torch.distributed` is initialised, treat the data as this rank's
                shard. Every rank must then make the same call.
        """
        return self._fit(x, labels, learn, distributed, None)

    def partial_fit(
        self, x: Any, labels: Array | None = None, learn: bool = False, distributed: bool = True
    ) -> "StructuredClassifier":
        """Like `fit`, but add to the data so far. New classes may appear.

        The feature map stays as it is. Each call solves for the weights, so pass many batches at
        once where you can.
        """
        return self._fit(x, labels, learn, distributed, self._tally() if self._classes else None)

    def _fit(
        self, x: Any, labels: Array | None, learn: bool, distributed: bool, earlier: Tally | None
    ) -> "StructuredClassifier":
        shared = distributed and has_peers()
        own: list[nn.Parameter] = []
        if learn:
            require_proper(self.prior, "evidence")
            if earlier is None and isinstance(self.feature_map, nn.Module):
                own = [p for p in self.feature_map.parameters() if p.requires_grad]
        if own and shared:
            raise ValueError("learn=True cannot train a feature map across ranks; freeze it")
        with self._evaluating(), torch.inference_mode(False), torch.no_grad():
            stream: Any = training_chunks(x, labels, self._like)
            stream = list(stream) if own else stream
            total = self._read(stream, shared)
            total = total if earlier is None else total.plus(earlier)
            if not total.classes:
                raise ValueError("there are no samples to fit")
            with restored_on_failure(self) if learn else contextlib.nullcontext():
                noise = self._learn(total, stream, own) if learn else self.noise_variance
                total = self._read(stream, shared) if own else total
                self._store(total, noise, self._solve(total, noise))
        return self

    def _rows(self, prior: Gaussian, x: Tensor) -> Tensor:
        """The rows that a `Tally` sums. Unreduced features live for one small chunk only."""

        def reduced(part: slice) -> Tensor:
            features = flat_features(self.feature_map, x[part], prior.structure, 1)
            rows = prior.space.reduce_flat(features)
            if prior.mean is None:
                return rows
            return torch.cat([rows, features @ prior.mean.to(features)[:, None]], 1)

        return joined(map(reduced, chunks(len(x), prior.structure.size)), len(x))

    def _training_rows(self) -> tuple[Callable[[Tensor], Tensor], int]:
        prior = snapshot(self.prior, self.device).gaussian()

        def rows_of(x: Tensor) -> Tensor:
            with no_autocast(x.device):
                return self._rows(prior, x.to(torch.promote_types(x.dtype, self.dtype)))

        return rows_of, prior.space.rank + (prior.mean is not None)

    def _probe(self, shape: tuple[int, ...]) -> list[float] | None:
        with self._evaluating(), torch.no_grad():
            return probe(self._training_rows()[0], shape, self._like.float())

    def _read(self, stream: Any, shared: bool) -> Tally:
        read = functools.partial(tally, stream, *self._training_rows(), self.device)
        if not shared:
            return read()
        state = {name: t for name, t in self.state_dict().items() if name not in _FITTED}
        identity = checksum(state, repr(self.prior.structure))
        return pooled(read, identity, self._probe, self.device)

    def _learn(self, total: Tally, stream: Any, own: list[nn.Parameter]) -> Tensor:
        device = total.gram.device
        size, (rows_of, _) = (
            snapshot(self.prior, device).gaussian().space.rank,
            self._training_rows(),
        )

        def sums(x: Tensor, labels: np.ndarray) -> tuple[Tensor, Tensor]:
            targets = torch.as_tensor(np.searchsorted(total.classes, labels), device=device)
            return cross_products(
                rows_of(to_device(x, device)), one_hot(targets, len(total.classes))
            )

        def reobserve() -> Any:
            parts = [checkpoint(sums, *chunk, use_reentrant=False) for chunk in stream]
            gram, cross = (functools.reduce(torch.add, side) for side in zip(*parts, strict=True))
            return total._replace(gram=gram, sums=cross).observations(size)

        unknowns = Unknowns([*self.prior.parameters(), *own], noise=True)
        if own:
            unknowns = replace(unknowns, reobserve=reobserve, steps=_FEATURE_STEPS)
        return maximize(self.prior, total.observations(size), device, unknowns)

    def _solve(self, total: Tally, noise: Tensor) -> Cholesky:
        device = total.gram.device
        with torch.inference_mode(False), torch.no_grad(), no_autocast(device):
            prior = snapshot(self.prior, device).gaussian()
            return Cholesky(prior, total.observations(prior.space.rank).scaled(noise.to(device)))

    def _store(self, total: Tally, noise: Tensor, solution: Cholesky) -> None:
        weights = solution.prior.tensors(solution.deviation, torch.float64).flatten(1)
        text = json.dumps({"classes": total.classes, "inputs": total.inputs}).encode()
        summary = torch.frombuffer(bytearray(text), dtype=torch.uint8)
        for name, tensor in zip(_FITTED, (*total[2:], weights, summary), strict=True):
            setattr(self, name, tensor.to(weights.device).contiguous())
        self.noise_variance = noise.to(self.device)
        self._describe(text)
        self._cache = {"solution": solution}

    def _describe(self, text: bytes) -> None:
        found: Any = json.loads(text) if text else {"classes": [], "inputs": Inputs()}
        self._classes, self._inputs = found["classes"], Inputs.from_json(found["inputs"])
        numeric = self._classes and not isinstance(self._classes[0], str)
        values = np.array(self._classes)
        self._class_values = torch.tensor(values, device=self.weights.device) if numeric else None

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
        super()._load_from_state_dict(state, prefix, *args)
        self._describe(self.summary.cpu().numpy().tobytes())

    def _tally(self) -> Tally:
        return Tally(self._classes, self._inputs, *(getattr(self, name) for name in _SUMS))

    def _solution(self) -> Cholesky:
        self._require_fitted()
        if "solution" not in self._cache:
            self._cache["solution"] = self._solve(self._tally(), self.noise_variance)
        return self._cache["solution"]

    def _sharpness(self) -> float:
        if "sharpness" not in self._cache:
            noise = float(self.noise_variance)
            with torch.no_grad():
                self._cache["sharpness"] = sharpness(self._solution(), self._tally(), noise)
        return self._cache["sharpness"]

    def _require_fitted(self) -> None:
        if not self._classes:
            raise RuntimeError("this classifier is not fitted; call fit first")

    @contextlib.contextmanager
    def _evaluating(self) -> Iterator[None]:
        """Dropout or batch statistics would give each pass over the data different features."""
        modes = [(module, module.training) for module in self.modules()]
        try:
            for module, _ in modes:
                module.training = False
            yield
        finally:
            for module, mode in modes:
                module.training = mode

    def _each(self, x: Tensor, work: Callable[[Tensor], Tensor]) -> Tensor:
        """`work` on the features of x, a chunk at a time, with no wait for the device."""
        self._require_fitted()
        device, structure = self._device_for(x), self.prior.structure
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            # A loop would fix the batch size in the graph.
            return work(flat_features(self.feature_map, x.to(device), structure, 1))
        results = (
            work(flat_features(self.feature_map, batch[part], structure, 1))
            for batch in (to_device(batch, device) for batch in x.split(CHUNK_ROWS))
            for part in chunks(len(batch), structure.size)
        )
        return joined(results, len(x))

    def _unseen(self, x: Array) -> Tensor:
        """Inputs to predict from. Raw bytes for a model of scaled pixels are a common slip."""
        inputs = as_inputs(x, self._like)
        raw = str(getattr(x, "dtype", "")).endswith("uint8") and inputs.device.type == "cpu"
        if raw and 0 < self._inputs.most <= 1 and anywhere(inputs > 1):
            warnings.warn(
                "x looks wrongly scaled: it holds bytes, but the training data were at most 1; "
                "divide it by 255",
                stacklevel=3,
            )
        return inputs

    def _device_for(self, x: Tensor) -> torch.device:
        return self.weights.device if x.device.type == "cpu" else x.device

    def forward(self, x: Array) -> Tensor:
        """The scores `(N, C)` of x `(N, ...)`, on the device where they were computed."""
        x = as_inputs(x, self._like)
        weights = self.weights.to(self._device_for(x), x.dtype)
        scores = self._each(x, lambda features: nn.functional.linear(features, weights))
        return _checked_on_host(scores)

    def predict(self, x: Array) -> Tensor | np.ndarray:
        """The label `(N,)` of the top score, as in `classes`.

        A label cannot be NaN, so on a GPU this waits once, to refuse a sample that holds one.
        """
        x = self._unseen(x)
        with self._evaluating(), torch.no_grad():
            scores = self(x)
        _refuse_samples(~scores.isfinite().all(1))
        if self._class_values is None:
            return np.array(self._classes)[scores.argmax(1).cpu().numpy()]
        return self._class_values.to(scores.device)[scores.argmax(1)].to(x.device)

    def predict_proba(self, x: Array) -> Tensor:
        """Calibrated probabilities `(N, C)`: a softmax of the scores times one factor.

        The factor is fitted at the first call, to leave-one-out scores of 2,048 training samples.
        """
        x = self._unseen(x)
        with self._evaluating(), torch.no_grad():
            scores = _checked_on_host(self(x).to(x.device))
            return (scores * self._sharpness()).softmax(1)

    def predict_variance(self, x: Array) -> Tensor:
        """The posterior variance `(N,)` of each sample's scores, which the classes share."""
        x, solution = self._unseen(x), self._solution()
        key = x.dtype, self._device_for(x)
        if key not in self._cache:
            self._cache[key] = solution.dense_root().to(key[1], x.dtype)
        root = self._cache[key]

        def variances(features: Tensor) -> Tensor:
            rows = solution.space.reduce_flat(features)
            bands = [linear(rows, root.mT)] if solution.transform.ndim else times_upper(rows, root)
            norms = [torch.linalg.vector_norm(band, dim=1) for band in bands]
            result = torch.stack(norms).square().sum(0)
            result = result.where(result.isfinite(), torch.nan)  # inf is to mean undetermined
            if solution.undetermined is None:
                return result
            lost = undetermined_rows(solution, rows.to(solution.undetermined.device))
            return result.masked_fill(lost.to(result.device), torch.inf)

        with self._evaluating(), torch.no_grad(), no_autocast(key[1]):
            result = self._each(x, variances).to(x.device)
        if result.device.type == "cpu":
            _refuse_samples(result.isnan())
        return result


def _checked_on_host(scores: Tensor) -> Tensor:
    """NaN or inf in an input reaches its scores, where it is cheap to find. On a GPU it is left
    in them, because looking would stall each batch."""
    if scores.device.type == "cpu":
        _refuse_samples(~scores.isfinite().all(1))
    return scores


def _refuse_samples(spoiled: Tensor) -> None:
    if anywhere(spoiled):
        sample = int(spoiled.nonzero()[0])
        raise ValueError(
            f"x or its features hold NaN or inf in sample {sample}; every value must be finite"
        )
