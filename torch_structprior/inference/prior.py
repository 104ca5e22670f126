"""A structure with hyperparameters."""

import copy
import math
from dataclasses import replace
from typing import Any

import gpytorch
import torch
from linear_operator import LinearOperator
from torch import Tensor, nn

from .._support.arrays import (
    Array,
    anywhere,
    as_float,
    as_scale,
    as_tensor,
    device_of,
    float_dtype,
    require_finite,
)
from .._support.limits import require_memory
from .._support.linalg import psd_factor, psd_root, require_symmetric, safe_sqrt
from .._support.module import ExactModule, trainable
from .._support.rounding import EPS, precision
from .._support.scales import ScaledModule
from .._support.shared import SharedModule
from ..measurements.designs import design_device
from ..measurements.observations import Call, observe
from ..solvers import solve
from ..solvers.problem import Gaussian, require_proper
from ..structures import Structure
from ..structures.checks import as_entries, require_entries
from ..structures.labelled import Labelled
from .frozen import FrozenPrior
from .posterior import Posterior
from .sampling import Sampler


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
        self.register_buffer("base_outputscale", as_scale(outputscale, "outputscale").to(device))
        self.register_buffer(
            "base_slack", as_scale(slack, "slack", zero=True, infinite=True).to(device)
        )
        level = slack if isinstance(slack, (int, float)) else self.base_slack.item()
        self._fixed_slack = float(level) if level in (0, math.inf) else None
        raw = {"outputscale": (), "slack": None if level in (0, math.inf) else (), "cholesky": None}
        if isinstance(latent_covariance, str):
            if latent_covariance != "learn":
                raise ValueError(
                    f"latent_covariance is {latent_covariance!r}; did you mean 'learn'?"
                )
            raw["cholesky"], latent_covariance = (self._latent_size(),) * 2, None  # type: ignore[assignment]
        for name, shape in raw.items():
            zeros = None if shape is None else nn.Parameter(torch.zeros(shape, device=device))
            self.register_parameter(f"raw_{name}", zeros)
        self.register_buffer("given_mean", None if mean is None else self._checked_mean(mean))
        self._eps = precision(float_dtype(latent_covariance))
        self.register_buffer("given_covariance", self._checked_covariance(latent_covariance))
        if kernel is not None:
            self._check_kernel(kernel)
            kernel.to(device)
        self.kernel = kernel

    def _latent_size(self) -> int:
        rank = self.structure.rank
        require_memory(4 * rank**2, f"a {rank}×{rank} latent covariance", "leave K as the identity")
        return rank

    def _checked_mean(self, mean: Array) -> Tensor:
        structure = self.structure
        require_entries(structure)
        given = as_tensor(mean, "mean").to(self.device, float_dtype(mean) or torch.float64)
        require_finite(given, "mean")
        if given.ndim and given.shape not in (structure.shape, (structure.size,)):
            raise ValueError(
                f"mean has shape {tuple(given.shape)}, but the structure is {structure}"
            )
        flat = given.flatten().expand(structure.size)
        if self._fixed_slack != 0:
            return flat.double().clone()
        nearest = structure.project(flat.double().view(structure.shape)).flatten()
        if anywhere(~structure.contains(flat.view(structure.shape))):
            raise ValueError(
                f"mean is off {structure} by {(nearest - flat).abs().max():.3g}, which slack 0 "
                "rules out; pass structure.project(mean), or a slack above 0"
            )
        return nearest

    def _checked_covariance(self, covariance: Array | None) -> Tensor | None:
        if covariance is None:
            return None
        rank = self._latent_size()
        matrix = as_tensor(covariance, "latent_covariance").to(self.device, torch.float64)
        if matrix.shape != (rank, rank):
            raise ValueError(
                f"latent_covariance has shape {tuple(matrix.shape)}, but {self.structure} has "
                f"rank {rank}"
            )
        require_finite(matrix, "latent_covariance")
        require_symmetric(matrix, "latent_covariance", self._eps)
        psd_root(matrix.detach(), "latent_covariance", self._eps)
        return (matrix + matrix.mT) / 2

    def _check_kernel(self, kernel: gpytorch.kernels.Kernel) -> None:
        if not isinstance(kernel, gpytorch.kernels.Kernel) or kernel.batch_shape:
            raise TypeError(
                f"kernel must be a GPyTorch kernel with no batch shape, but is {kernel}"
            )
        if not isinstance(self.structure, Labelled):
            raise ValueError(
                f"kernel needs a structure that ties entries, and {self.structure} has no distinct "
                "values; use latent_covariance"
            )
        self._latent_size()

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
            self._fixed_slack = self.base_slack.item()

    @property
    def outputscale(self) -> Tensor:
        """The variance along the structure, `()`. It can be assigned to."""
        return self._scale("outputscale").to(self.dtype)

    @outputscale.setter
    def outputscale(self, value: float | Tensor) -> None:
        self._set_scale("outputscale", as_scale(value, "outputscale"))

    @property
    def slack(self) -> Tensor:
        """The variance off the structure, `()`. It can be assigned to, unless it is 0 or inf."""
        return self._scale("slack").to(self.dtype)

    @slack.setter
    def slack(self, value: float | Tensor) -> None:
        if self.raw_slack is None:
            raise ValueError(
                f"slack is fixed at {self._fixed_slack}; build a new prior to change it"
            )
        self._set_scale("slack", as_scale(value, "slack"))

    def _latent_root(self) -> tuple[Tensor | None, float]:
        if self.raw_cholesky is not None:
            raw = self.raw_cholesky.double()
            return raw.tril(-1) + raw.diagonal().exp().diag_embed(), EPS
        if self.given_covariance is not None:
            factor = psd_factor(self.given_covariance, "latent_covariance", self._eps)
            return factor.root(self.given_covariance), factor.eps
        if self.kernel is None:
            return None, EPS
        assert isinstance(self.structure, Labelled)
        points = self.structure.coordinates.to(self.device)
        # Outside this mode, the RBF and Matérn kernels have wrong second derivatives.
        with gpytorch.settings.trace_mode():
            matrix = self.kernel(points.double()).to_dense()
        root = psd_root(matrix.double(), "the kernel matrix")
        # A value is its coordinate over √(entries that share it).
        return self.structure.counts(self.device).sqrt()[:, None] * root, EPS

    def _require_proper(self, what: str) -> None:
        require_proper(self._fixed_slack == math.inf, what)

    def _mean(self, device: torch.device) -> Tensor | None:
        given = self.given_mean
        return self.structure.offset_flat(device) if given is None else given.to(device, copy=True)

    def _gaussian(self, device: torch.device | None = None) -> Gaussian:
        device = device or self.device
        outputscale, (root, root_eps) = self._scale("outputscale").to(device), self._latent_root()
        slack = None if self._fixed_slack == 0 else self._scale("slack").to(device)
        improper = self._fixed_slack == math.inf
        return Gaussian(
            self.structure,
            outputscale,
            torch.ones_like(outputscale) if improper else slack,
            improper,
            None if root is None else root.to(device),
            self._mean(device),
            root_eps,
        )

    @property
    def mean(self) -> Tensor:
        """The mean of W, shaped like W."""
        require_entries(self.structure)
        mean = self._mean(self.device)
        if mean is None:
            return self._like.new_zeros(self.structure.shape)
        return mean.to(self.dtype, copy=True).view(self.structure.shape)

    @property
    def variance(self) -> Tensor:
        """Each entry's variance, shaped like W."""
        return self._gaussian().variance().to(self.dtype).view(self.structure.shape)

    @property
    def stddev(self) -> Tensor:
        """Each entry's standard deviation, shaped like W."""
        return safe_sqrt(self.variance)

    @property
    def covariance(self) -> LinearOperator:
        """The n×n covariance of `vec(W)`."""
        return self._gaussian().covariance(self.dtype)

    def rsample(self, sample_shape: Any = (), generator: torch.Generator | None = None) -> Tensor:
        """Draws `(*sample_shape, *shape)` that gradients flow through."""
        shape = self._sample_shape(sample_shape, self.structure)
        return self._gaussian().sample(shape, generator, self.dtype)

    def log_prob(self, W: Array) -> Tensor:
        """The log-density `(...)` of W `(..., *shape)`.

        At slack 0 it is the density on the structure, and -inf off it.
        """
        w = as_entries(self.structure, as_float(W, "W", self._like))
        if w.device.type == "cpu":  # elsewhere the check would stall every training step
            require_finite(w, "W")
        return self._gaussian(w.device).log_prob(w)

    def condition(
        self,
        design: Any,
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
        prior, call = self._observe(design, y, noise)
        return Posterior(solve(prior, call.data, solver, tolerance, max_iterations), call)

    def _observe(self, design: Any, y: Array, noise: Array) -> tuple[Gaussian, Call]:
        prior = self._gaussian(design_device(design, y))
        call = observe(prior, design, y, noise)
        return prior, call._replace(dtype=call.dtype or self.dtype)

    def as_gpytorch_prior(self) -> gpytorch.priors.Prior:
        """A frozen copy for GPyTorch's `register_prior`, over parameters shaped like W.

        Its scales do not train, because they would collapse. At slack 0 the parameter must stay
        on the structure, so parametrize it: off the structure the density is zero.
        """
        with torch.no_grad():
            prior = self._gaussian()
        prior.require_proper("density")
        return FrozenPrior(replace(prior, structure=copy.deepcopy(self.structure)), self.dtype)


def checked_prior(prior: Any) -> StructuredPrior:
    if not isinstance(prior, StructuredPrior):
        raise TypeError(
            f"prior must be a StructuredPrior, but is {type(prior).__name__}; "
            "wrap a structure as sp.StructuredPrior(structure)"
        )
    return prior
