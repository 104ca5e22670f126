"""What a prior holds: its checked arguments, its trainable parameters, and their numbers."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from .._checks.arrays import (
    Array,
    Shape,
    as_scale,
    as_tensor,
    device_of,
    float_dtype,
    require_finite,
)
from .._checks.labels import Labels, agreeing, entries, held_labels, matrix_labels, table_labels
from .._dense.rounding import EPS, precision
from .._plumbing.compat import anywhere, is_transformed
from .._plumbing.module import ExactModule, cached, trainable
from .._plumbing.scales import ScaledModule, own_scales
from .._plumbing.shared import SharedModule
from ..covariances import Covariance
from ..covariances.arguments import (
    CovarianceLike,
    as_base_covariance,
    holds_variances,
)
from ..covariances.given_structure import Moments, condition
from ..covariances.sources import CovarianceSource
from ..solvers.problem import Snapshot, improper_error
from ..structures import Structure
from ..structures.bases import DenseBases
from ..structures.checks import fits_entries, for_each_entry, require_entries
from ..structures.labelled import only_ties
from .latent import (
    as_latent_source,
    check_kernel,
    identity_on,
    kernel_matrix,
    of_values,
    renamed_state,
    values_shape,
)

MISPLACED_COVARIANCE = (
    "sp.Smooth, sp.RandomWalk, sp.Autoregression and sp.Precision are covariances; pass one as "
    "sp.StructuredPrior(sp.unstructured(shape), base_covariance=...)"
)


class PriorParameters(ExactModule, ScaledModule, SharedModule):
    """The state of a `StructuredPrior`, which documents the arguments.

    At most one of `latent_source`, `kernel` and `base_covariance` is set: the `source` of K.
    """

    _bases = {"outputscale": "base_outputscale", "slack": "base_slack"}
    base_outputscale: Tensor
    base_slack: Tensor
    given_mean: Tensor | None
    latent_source: CovarianceSource | None
    base_covariance: CovarianceSource | None

    @trainable()
    def __init__(
        self,
        structure: Structure,
        outputscale: float | Tensor = 1.0,
        slack: float | Tensor = 0.0,
        mean: Array | None = None,
        latent_covariance: CovarianceLike | None = None,
        kernel: Kernel | CovarianceSource | None = None,
        *,
        base_covariance: CovarianceLike | None = None,
    ) -> None:
        _require_in_place(structure, outputscale)
        _require_one(
            latent_covariance=latent_covariance, kernel=kernel, base_covariance=base_covariance
        )
        own = kernel if isinstance(kernel, CovarianceSource) else None
        given = structure, mean, latent_covariance, base_covariance, own
        weights = [*kernel.parameters(), *kernel.buffers()] if isinstance(kernel, nn.Module) else ()
        super().__init__(float_dtype(*given), device_of(*given, *weights))
        self.structure = structure
        self.axis_labels = _labels(structure, mean, own or latent_covariance, base_covariance)
        self._register_scales(outputscale, slack)
        self.base_covariance = None
        if base_covariance is not None:
            require_entries(structure)
            source = as_base_covariance(base_covariance, structure.shape, self.device)
            # Even a move to the same place rewrites parameters, which `torch.func` forbids.
            self.base_covariance = (
                source if source.device == self.device else source.to(self.device)
            )
        self.mean_eps = precision(float_dtype(mean))
        self.register_buffer("given_mean", None if mean is None else self._checked_mean(mean))
        self.latent_source = None
        if latent_covariance is not None:
            self.latent_source = as_latent_source(latent_covariance, structure, self.device)
        if kernel is not None:
            check_kernel(kernel, structure)
            kernel.to(self.device)
        self.kernel = kernel
        if self.base_covariance is not None and not isinstance(base_covariance, nn.Module):
            with torch.no_grad():
                snapshot(self)  # refuses a mean that is held where the structure rules it out

    def _register_scales(self, outputscale: float | Tensor, slack: float | Tensor) -> None:
        base_outputscale = as_scale(outputscale, "outputscale")
        base_slack = as_scale(slack, "slack", zero=True, infinite=True)
        level = slack if isinstance(slack, (int, float)) else base_slack.item()
        self.fixed_slack = float(level) if level in (0, math.inf) else None
        self.register_buffer("base_outputscale", base_outputscale.to(self.device))
        self.register_buffer("base_slack", base_slack.to(self.device))
        self.register_parameter("raw_outputscale", self._zeros())
        self.register_parameter("raw_slack", self._zeros() if self.fixed_slack is None else None)

    def _zeros(self) -> nn.Parameter:
        return nn.Parameter(torch.zeros((), device=self.device))

    def _checked_mean(self, mean: Array) -> Tensor:
        structure = self.structure
        require_entries(structure)
        given = as_tensor(mean, "mean").to(self.device, float_dtype(mean) or torch.float64)
        require_finite(given, "mean")
        if not fits_entries(tuple(given.shape), structure.shape):
            raise ValueError(
                f"mean has shape {tuple(given.shape)}, but the structure is {structure}; give one "
                f"that broadcasts to {structure.shape}"
            )
        given = for_each_entry(given, structure.shape).unflatten(0, structure.shape)
        if self.fixed_slack != 0 or self.base_covariance is not None:
            return given.double().flatten().clone()
        nearest = structure.project(given.double())
        if anywhere(~structure.contains(given)):
            raise ValueError(
                f"mean is off {structure} by {(nearest - given).abs().max():.3g}, which slack 0 "
                "rules out; pass structure.project(mean), a slack above 0, or a base_covariance "
                "that says which entries may move"
            )
        return nearest.flatten()

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        self.latent_source = renamed_state(self.latent_source, state, prefix)
        super()._load_from_state_dict(state, prefix, *args)
        if self.raw_slack is None and self.base_slack.item() in (0, math.inf):
            self.fixed_slack = self.base_slack.item()

    @property
    def outputscale(self) -> Tensor:
        """The variance along the structure, `()`. It can be assigned to."""
        return self._scale("outputscale").value().to(self.dtype)

    @outputscale.setter
    def outputscale(self, value: float | Tensor) -> None:
        self._scale("outputscale").assign(as_scale(value, "outputscale"))

    @property
    def slack(self) -> Tensor:
        """The variance off the structure, `()`. It can be assigned to, unless it is 0 or inf."""
        return self._scale("slack").value().to(self.dtype)

    @slack.setter
    def slack(self, value: float | Tensor) -> None:
        if self.raw_slack is None:
            raise ValueError(
                f"slack is fixed at {self.fixed_slack}; build a new prior to change it"
            )
        self._scale("slack").assign(as_scale(value, "slack"))


def _labels(
    structure: Structure,
    mean: Array | None,
    latent: CovarianceLike | None,
    base: CovarianceLike | None,
) -> Labels:
    shape, flat = structure.shape, entries(structure.shape)
    if holds_variances(base, shape):
        of_base = table_labels(base, "base_covariance", shape)
    else:
        of_base = matrix_labels(base, "base_covariance", flat)
    coordinates = flat if structure.identity_basis else "coordinates"
    of_latent = matrix_labels(latent, "latent_covariance", coordinates)
    return agreeing(held_labels(structure), table_labels(mean, "mean", shape), of_base, of_latent)


def _require_in_place(structure: object, outputscale: object) -> None:
    if isinstance(structure, CovarianceSource) or isinstance(outputscale, CovarianceSource):
        raise TypeError(MISPLACED_COVARIANCE)
    if not isinstance(structure, Structure):
        several = isinstance(structure, (list, tuple)) and any(
            isinstance(part, Structure) for part in structure
        )
        raise TypeError(
            f"structure must be a Structure such as sp.hankel(shape), but is {type(structure)}"
            + ("; combine several as s & t" if several else "")
        )


def _require_one(**ways: object) -> None:
    given = [name for name, value in ways.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"give {given[0]} or {given[1]}, not both: each one sets K")


def source_of(prior: PriorParameters) -> nn.Module | None:
    """The module that gives K, unless that is the identity."""
    sources = prior.base_covariance, prior.kernel, prior.latent_source
    return next((source for source in sources if source is not None), None)


def source_values(prior: PriorParameters, space: Structure, x: Tensor) -> tuple[Tensor, Shape]:
    """What the source of K describes, and its shape, for the coordinates x of `space`."""
    structure, w = prior.structure, space.expand_flat(x)
    if prior.base_covariance is not None:
        return w, structure.shape
    if prior.kernel is None or not only_ties(structure):
        return structure.reduce_flat(w), (structure.rank,)
    return structure.reduce_flat(w) * structure.counts(x.device).rsqrt(), values_shape(structure)


def require_proper(prior: PriorParameters, what: str) -> None:
    if prior.fixed_slack == math.inf:
        raise improper_error(what)
    if getattr(source_of(prior), "may_be_flat", False):
        with torch.no_grad():
            covariance_snapshot(prior, prior.device).gaussian().require_proper(what)


def require_evidence(prior: PriorParameters) -> None:
    if prior.fixed_slack == math.inf:
        raise improper_error("evidence")


def snapshot(
    prior: PriorParameters, device: torch.device | None = None, mean: Tensor | None = None
) -> Snapshot:
    """The prior's numbers as they are now, on the device. `mean` `(n,)` replaces the given one."""
    device, base = device or prior.device, prior.base_covariance
    if base is None:
        moments = _constant_or(prior, device, lambda: _latent_moments(prior, device))
        mean = flat_mean(prior, device) if mean is None else mean
        return _with_scales(prior, moments._replace(mean=mean), device)
    given = prior.given_mean if mean is None else mean
    given = None if given is None else given.to(device, copy=True)

    def conditioned() -> Moments:
        return condition(_base(prior, device), prior.structure, given, prior.mean_eps)

    moments = _constant_or(prior, device, conditioned) if mean is None else conditioned()
    moving = _is_trainable(base) and not prior.structure.identity_basis
    return replace(_with_scales(prior, moments, device), moving_mean=moving, given_mean=given)


def covariance_snapshot(prior: PriorParameters, device: torch.device) -> Snapshot:
    """A snapshot that spares the work of conditioning the mean, and may have none."""
    if prior.base_covariance is None or not _is_trainable(prior.base_covariance):
        return snapshot(prior, device)
    moments = condition(_base(prior, device), prior.structure, None, EPS, linear=True)
    return _with_scales(prior, moments, device)


def _base(prior: PriorParameters, device: torch.device) -> Covariance:
    assert prior.base_covariance is not None
    plain = prior.structure.identity_basis
    return _evaluated(prior, prior.base_covariance, prior.structure.shape, device, plain)


def _evaluated(
    prior: PriorParameters,
    source: CovarianceSource,
    shape: Shape,
    device: torch.device,
    plain: bool = True,
) -> Covariance:
    plain = plain and prior.fixed_slack == 0
    return source.covariance(shape, device) if plain else source._with_fixed_flat(shape, device)


def flat_mean(prior: PriorParameters, device: torch.device) -> Tensor | None:
    """The mean as float64 `(n,)`, or None where it is zero."""
    if prior.base_covariance is not None:
        return snapshot(prior, device).mean
    given = prior.given_mean
    return prior.structure.offset_flat(device) if given is None else given.to(device, copy=True)


def _is_trainable(source: nn.Module) -> bool:
    return any(True for _ in source.parameters())


def _constant_or(
    prior: PriorParameters, device: torch.device, build: Callable[[], Moments]
) -> Moments:
    """`build()`. If nothing can change it, it is kept, so that its factors serve later calls."""
    source = source_of(prior)
    if not isinstance(source, CovarianceSource) or source.may_change or _is_trainable(source):
        return build()
    tensors = [*prior.buffers(recurse=False), *source.buffers()]
    varies = any(tensor.requires_grad for tensor in tensors) or is_transformed(*tensors)
    return build() if varies else cached(prior, (source, device), build)


def _latent_moments(prior: PriorParameters, device: torch.device) -> Moments:
    structure = prior.structure
    if prior.kernel is not None:
        if isinstance(prior.kernel, CovarianceSource):
            assert only_ties(structure)
            own = _evaluated(prior, prior.kernel, values_shape(structure), device)
            return Moments(structure, of_values(own, structure), None)
        return Moments(
            structure, kernel_matrix(prior.kernel, structure, prior.device, device), None
        )
    if prior.latent_source is not None:
        latent = _evaluated(prior, prior.latent_source, (structure.rank,), device)
        return Moments(structure, latent, None)
    return identity_on(structure, device)


def _with_scales(prior: PriorParameters, moments: Moments, device: torch.device) -> Snapshot:
    outputscale, slack = (scale.value().to(device) for scale in own_scales(prior))
    level = slack if prior.fixed_slack is None else prior.fixed_slack
    bases, (space, latent, mean, base) = DenseBases(prior.structure, device), moments
    return Snapshot(
        bases, latent, outputscale, level, mean, space, mean_eps=prior.mean_eps, base=base
    )
