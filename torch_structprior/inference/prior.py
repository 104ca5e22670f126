"""A structure with hyperparameters."""

import math
from typing import Any

import gpytorch
import torch
from linear_operator import LinearOperator
from torch import Tensor, nn

from .._support.arrays import (
    Array,
    ShapeLike,
    anywhere,
    as_float,
    as_scale,
    as_tensor,
    device_of,
    float_dtype,
    require_finite,
)
from .._support.conjugate_gradients import Stopping
from .._support.linalg import safe_sqrt
from .._support.module import ExactModule, trainable
from .._support.rounding import precision
from .._support.scales import ScaledModule, own_scales
from .._support.shared import SharedModule
from ..covariances.base import Covariance
from ..covariances.dense import Dense
from ..covariances.diagonal import isotropic
from ..covariances.improper import improper_error
from ..covariances.inputs import require_size
from ..measurements.inputs import DesignLike, Measurements, design_device, measured
from ..solvers.choice import solve
from ..solvers.problem import Gaussian, Snapshot
from ..structures import Structure
from ..structures.bases import DenseBases
from ..structures.checks import as_entries, require_entries
from .frozen import FrozenPrior
from .latent import (
    check_kernel,
    checked_matrix,
    covariance_operator,
    from_kernel,
    from_raw_cholesky,
    require_dense_latent,
)
from .posterior import Posterior
from .sampling import Sampler, as_sample_shape


class StructuredPrior(ExactModule, ScaledModule, SharedModule, Sampler):
    """`vec(W) ~ N(mean, outputscale · V K Vᵀ + slack · (I - V Vᵀ))`, V the structure's basis.

    Args:
        structure: the set that W lies in, or near.
        outputscale: the variance along the structure. Trainable.
        slack: the variance off it. 0 means that W has the structure exactly. `math.inf` shrinks
            only the structured part and leaves the rest free, as the paper's tables do; that
            prior is improper. Any other value is trainable.
        mean: `shape`, or a number. By default the structure's offset. At slack 0 it must be a
            member of the structure.
        latent_covariance: K, an R×R matrix or operator; or "learn", for a trainable Cholesky
            factor that starts at the identity.
        kernel: instead of K, a GPyTorch kernel over the distinct values of W, evaluated at
            `structure.coordinates`.

    To hold a scale fixed, call `prior.raw_outputscale.requires_grad_(False)`. To bound it, call
    `prior.register_constraint("raw_outputscale", constraint)`.
    """

    _bases = {"outputscale": "base_outputscale", "slack": "base_slack"}
    base_outputscale: Tensor
    base_slack: Tensor
    raw_cholesky: nn.Parameter | None
    given_mean: Tensor | None
    given_covariance: Tensor | None

    @trainable()
    def __init__(
        self,
        structure: Structure,
        outputscale: float | Tensor = 1.0,
        slack: float | Tensor = 0.0,
        mean: Array | None = None,
        latent_covariance: Array | None = None,
        kernel: gpytorch.kernels.Kernel | None = None,
    ) -> None:
        if not isinstance(structure, Structure):
            raise TypeError(
                f"structure must be a Structure such as sp.hankel(shape), but is {type(structure)}"
            )
        if latent_covariance is not None and kernel is not None:
            raise ValueError("give latent_covariance or kernel, not both: each one sets K")
        weights = kernel.parameters() if isinstance(kernel, nn.Module) else ()
        device = device_of(structure, mean, latent_covariance, *weights)
        super().__init__(float_dtype(structure, mean, latent_covariance), device)
        self.structure = structure
        self._register_scales(outputscale, slack)
        self.register_buffer("given_mean", None if mean is None else self._checked_mean(mean))
        self._register_latent(latent_covariance)
        if kernel is not None:
            check_kernel(kernel, structure)
            kernel.to(device)
        self.kernel = kernel

    def _register_scales(self, outputscale: float | Tensor, slack: float | Tensor) -> None:
        base_slack = as_scale(slack, "slack", zero=True, infinite=True)
        level = slack if isinstance(slack, (int, float)) else base_slack.item()
        self.fixed_slack = float(level) if level in (0, math.inf) else None
        self.register_buffer(
            "base_outputscale", as_scale(outputscale, "outputscale").to(self.device)
        )
        self.register_buffer("base_slack", base_slack.to(self.device))
        self.register_parameter("raw_outputscale", self._zeros())
        self.register_parameter("raw_slack", self._zeros() if self.fixed_slack is None else None)

    def _register_latent(self, given: Array | Covariance | None) -> None:
        self.register_parameter("raw_cholesky", None)
        self.register_buffer("given_covariance", None)
        self.covariance_eps, self.own_covariance = precision(float_dtype(given)), None
        if isinstance(given, str):
            if given != "learn":
                raise ValueError(f"latent_covariance is {given!r}; did you mean 'learn'?")
            require_dense_latent(self.structure)
            self.raw_cholesky = self._zeros(self.structure.rank, self.structure.rank)
        elif isinstance(given, Covariance):
            self.own_covariance = require_size(given, self.structure.rank, "latent_covariance")
        elif given is not None:
            arguments = self.structure, self.device, self.covariance_eps
            self.given_covariance = checked_matrix(given, *arguments)

    def _zeros(self, *shape: int) -> nn.Parameter:
        return nn.Parameter(torch.zeros(shape, device=self.device))

    def _checked_mean(self, mean: Array) -> Tensor:
        structure = self.structure
        require_entries(structure)
        given = as_tensor(mean, "mean").to(self.device, float_dtype(mean) or torch.float64)
        require_finite(given, "mean")
        if given.ndim and given.shape not in (structure.shape, (structure.size,)):
            raise ValueError(
                f"mean has shape {tuple(given.shape)}, but the structure is {structure}"
            )
        given = given.flatten().expand(structure.size).unflatten(0, structure.shape)
        if self.fixed_slack != 0:
            return given.double().flatten().clone()
        nearest = structure.project(given.double())
        if anywhere(~structure.contains(given)):
            raise ValueError(
                f"mean is off {structure} by {(nearest - given).abs().max():.3g}, which slack 0 "
                "rules out; pass structure.project(mean), or a slack above 0"
            )
        return nearest.flatten()

    def __repr__(self) -> str:
        extra = "" if self.kernel is None else f", kernel={type(self.kernel).__name__}"
        extra += "" if self.raw_cholesky is None else ", latent_covariance='learn'"
        return (
            f"StructuredPrior({self.structure}, outputscale={self.outputscale.item():.4g}, "
            f"slack={self.slack.item():.4g}{extra})"
        )

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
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

    @property
    def mean(self) -> Tensor:
        """The mean of W, shaped like W."""
        require_entries(self.structure)
        mean = flat_mean(self, self.device)
        if mean is None:
            return self._like.new_zeros(self.structure.shape)
        return mean.to(self.dtype, copy=True).view(self.structure.shape)

    @property
    def variance(self) -> Tensor:
        """Each entry's variance, shaped like W."""
        return snapshot(self).gaussian().variance().to(self.dtype).view(self.structure.shape)

    @property
    def stddev(self) -> Tensor:
        """Each entry's standard deviation, shaped like W."""
        return safe_sqrt(self.variance)

    @property
    def covariance(self) -> LinearOperator:
        """The n×n covariance of `vec(W)`."""
        require_proper(self, "covariance")
        return covariance_operator(snapshot(self), self.dtype)

    def rsample(
        self, sample_shape: ShapeLike = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Draws `(*sample_shape, *shape)` that gradients flow through."""
        shape = as_sample_shape(sample_shape, self.structure)
        return snapshot(self).gaussian().sample(shape, generator, self.dtype)

    def log_prob(self, W: Array) -> Tensor:
        """The log-density `(...)` of W `(..., *shape)`.

        At slack 0 it is the density on the structure, and -inf off it.
        """
        w = as_entries(self.structure, as_float(W, "W", self))
        if w.device.type == "cpu":  # elsewhere the check would stall every training step
            require_finite(w, "W")
        return snapshot(self, w.device).gaussian().log_prob(w)

    def condition(
        self,
        design: DesignLike,
        y: Array,
        noise: Array = 1.0,
        solver: str = "auto",
        *,
        tolerance: float = 1e-10,
        max_iterations: int = 5000,
    ) -> Posterior:
        """The posterior given `y = design @ vec(W) + e`, with `e ~ N(0, noise)`.

        Args:
            design: Φ, as `(N, *shape)`, `(N, n)`, a sparse matrix, a `LinearOperator`,
                `sp.Entries` or `sp.OuterProducts`.
            y: `(N,)`, or `(N, C)` for C tensors that share the design.
            noise: a variance (0 allowed), `(N,)` variances, or an N×N matrix or operator, which
                may be singular.
            solver: "cholesky", "qr", "dual", "iterative", "entries", or "auto", which takes the
                first of these that applies:

                1. "entries", for observed entries of a structure that ties entries;
                2. "iterative", if the matrix to factorise would have an order above 10,000 and
                   no measurement is exact;
                3. "qr", at slack inf;
                4. "dual", for fewer rows than unknowns, and otherwise "cholesky". If that meets
                   a condition number above 10⁷, the problem is solved again by "qr".
            tolerance: the relative residual at which "iterative" stops.
            max_iterations: after which it gives up, with an error.
        """
        prior, measurements = observe(self, design, y, noise)
        stopping = Stopping(tolerance, max_iterations)
        return Posterior(solve(prior, measurements.data, solver, stopping), measurements)

    def as_gpytorch_prior(self) -> gpytorch.priors.Prior:
        """A frozen copy for GPyTorch's `register_prior`, over parameters shaped like W.

        Its scales do not train, because they would collapse. At slack 0 the parameter must stay
        on the structure, so parametrize it: off the structure the density is zero.
        """
        require_proper(self, "density")
        with torch.no_grad():
            return FrozenPrior(snapshot(self), self.dtype)


def snapshot(prior: StructuredPrior, device: torch.device | None = None) -> Snapshot:
    """The prior's numbers as they are now, on the device."""
    device = device or prior.device
    outputscale, slack = (scale.value().to(device) for scale in own_scales(prior))
    return Snapshot(
        DenseBases(prior.structure, device),
        _latent(prior, device),
        outputscale,
        slack if prior.fixed_slack is None else prior.fixed_slack,
        flat_mean(prior, device),
    )


def flat_mean(prior: StructuredPrior, device: torch.device) -> Tensor | None:
    """The mean as float64 `(n,)`, or None where it is zero."""
    given = prior.given_mean
    return prior.structure.offset_flat(device) if given is None else given.to(device, copy=True)


def _latent(prior: StructuredPrior, device: torch.device) -> Covariance:
    if prior.raw_cholesky is not None:
        return from_raw_cholesky(prior.raw_cholesky.to(device))
    if prior.given_covariance is not None:
        matrix = prior.given_covariance.to(device)
        return Dense.from_matrix(matrix, "latent_covariance", prior.covariance_eps)
    if prior.kernel is not None:
        return from_kernel(prior.kernel, prior.structure, prior.device, device)
    return prior.own_covariance or isotropic(1.0, prior.structure.rank, device)


def observe(
    prior: StructuredPrior, design: DesignLike, y: Array, noise: Array
) -> tuple[Gaussian, Measurements]:
    """The prior and the checked measurements, on the device of the data."""
    gaussian = snapshot(prior, design_device(design, y)).gaussian()
    like = torch.empty(0, dtype=prior.dtype, device=gaussian.device)
    return gaussian, measured(design, y, noise, prior.structure, gaussian.mean, like)


def require_proper(prior: StructuredPrior, what: str) -> None:
    if prior.fixed_slack == math.inf:
        raise improper_error(what)


def checked_prior(prior: object) -> StructuredPrior:
    if not isinstance(prior, StructuredPrior):
        raise TypeError(
            f"prior must be a StructuredPrior, but is {type(prior).__name__}; "
            "wrap a structure as sp.StructuredPrior(structure)"
        )
    return prior
