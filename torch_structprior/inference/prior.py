"""The prior, and the questions that it answers."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, ClassVar, cast

import gpytorch
import torch
from linear_operator import LinearOperator
from torch import Tensor, nn

from .._checks.arrays import Array, ShapeLike, as_float, require_finite
from .._checks.labels import held_labels
from .._dense.conjugate_gradients import Stopping
from .._dense.linalg import safe_sqrt
from .._plumbing.limits import memory_errors
from ..covariances.sources import CovarianceSource
from ..measurements.checking import DesignLike, design_device
from ..solvers.problem import Gaussian
from ..structures import Structure
from ..structures.checks import as_entries, require_entries, require_labels
from .bounded import Bounded, require_bound_labels
from .count_posterior import posterior_given
from .covariance_operator import covariance_operator
from .experiment import Experiment, Form, NoiseLike, in_best_form
from .fixed_density import fixed_log_prob
from .frozen import FrozenPrior
from .parameters import (
    MISPLACED_COVARIANCE,
    PriorParameters,
    covariance_snapshot,
    flat_mean,
    require_proper,
    snapshot,
)
from .posterior import Posterior
from .sampling import Sampler, as_sample_shape, require_draws
from .shares import total


class Prior(Sampler):
    """What one prior and a sum of them have in common."""

    structure: Structure
    # A sum builds on the classes here, so `sums` sets this.
    _add: ClassVar[Callable[["Prior", "Prior"], "Prior"]]

    if TYPE_CHECKING:

        @property
        def parts(self) -> Sequence["StructuredPrior"]: ...
        @property
        def dtype(self) -> torch.dtype: ...
        @property
        def device(self) -> torch.device: ...
        def parameters(self) -> Iterator[nn.Parameter]: ...

    @abstractmethod
    def _forms(self, device: torch.device, levels: Sequence[Tensor | None] = ()) -> list[Form]:
        """The ways to hold it, the most compact first. `levels` replace the parts' means."""

    def _gaussian(self, device: torch.device) -> Gaussian:
        return self._forms(device)[0]()

    def _without_mean(self, device: torch.device) -> Gaussian:
        """For a caller that needs only the covariance."""
        return self._gaussian(device)

    def _flat_mean(self, device: torch.device) -> Tensor | None:
        return total([flat_mean(part, device) for part in self.parts])

    def _require_proper(self, what: str) -> None:
        for part in self.parts:
            require_proper(part, what)

    def __add__(self, other: "Prior") -> "Prior":
        """The prior of the sum of two independent tensors."""
        if isinstance(other, Structure | CovarianceSource):
            raise TypeError(f"only priors add; wrap {other} in an sp.StructuredPrior")
        return Prior._add(self, other) if isinstance(other, Prior) else NotImplemented

    def __radd__(self, other: int) -> "Prior":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for `sum`

    @property
    @memory_errors()
    def mean(self) -> Tensor:
        """The mean of W, shaped like W."""
        require_entries(self.structure)
        mean = self._flat_mean(self.device)
        if mean is None:
            return torch.zeros(self.structure.shape, dtype=self.dtype, device=self.device)
        return mean.to(self.dtype, copy=True).view(self.structure.shape)

    @property
    @memory_errors()
    def variance(self) -> Tensor:
        """Each entry's variance, shaped like W."""
        return self._gaussian(self.device).variance().to(self.dtype).view(self.structure.shape)

    @property
    @memory_errors()
    def stddev(self) -> Tensor:
        """Each entry's standard deviation, shaped like W."""
        return safe_sqrt(self.variance)

    @memory_errors()
    def rsample(
        self, sample_shape: ShapeLike = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Draws `(*sample_shape, *shape)` that gradients flow through."""
        shape = as_sample_shape(sample_shape, self.structure)
        gaussian = self._gaussian(self.device)
        require_draws(math.prod(shape), gaussian.space.rank)
        return gaussian.sample(shape, generator, self.dtype)

    @memory_errors()
    def condition(
        self,
        design: DesignLike,
        y: Array,
        noise: NoiseLike = 1.0,
        solver: str = "auto",
        *,
        tolerance: float = 1e-10,
        max_iterations: int = 5000,
    ) -> Posterior:
        """The posterior given `y = design @ vec(W) + e`, with `e ~ N(0, noise)`.

        Args:
            design: Φ, as `(N, *shape)` or `(N, n)`; a sparse matrix; `sp.Entries`, `sp.Points` or
                `sp.OuterProducts`; a `LinearOperator`; anything with `shape`, `matvec` and
                `rmatvec`; or a linear torch function or module of one tensor shaped like W.
            y: `(N,)`, or shaped like a function's output. A last dimension of size C stands for C
                tensors that share the design.
            noise: a variance (0 allowed), `(N,)` variances, `sp.Precision`, `sp.Smooth`,
                `sp.Autoregression`, or an N×N matrix or operator, which may be singular. With
                `sp.Poisson` or `sp.Binomial`, y holds counts and the posterior is approximate.
            solver: "entries", "cholesky", "qr", "dual", "sparse", "iterative", or "auto". That
                takes the exact solver with the least estimated time, unless that is above a second
                and twice the time of "iterative". It uses "qr" at slack inf, and again after
                "cholesky" or "dual" has met a condition number above 10⁷.
            tolerance: the relative residual at which "iterative" stops.
            max_iterations: after which it gives up, with an error.
        """
        forms = self._forms(design_device(design, y) or self.device)
        experiment = Experiment(design, y, noise, self.dtype, held_labels(self))
        observed = in_best_form(forms, experiment, solver)
        return posterior_given(observed, solver, Stopping(tolerance, max_iterations))

    @memory_errors()
    def bounded(self, lower: Array | None = None, upper: Array | None = None) -> Bounded:
        """This prior, as it is now, given that `lower ≤ W ≤ upper`, with its `mode` and `sample`.

        Each bound is a number or an array shaped like W. None and ±inf mean no bound.
        """
        self._require_proper("mode or samples within bounds")
        require_bound_labels(self, lower, upper, self.structure.shape)
        with torch.no_grad():
            return Bounded(self._gaussian(self.device), None, lower, upper, self.dtype)


class StructuredPrior(PriorParameters, Prior):
    """`vec(W) ~ N(mean, outputscale · V K Vᵀ + slack · (I - V Vᵀ))`, V the structure's basis.

    Args:
        structure: the set that W lies in, or near.
        outputscale: the variance along the structure. Trainable.
        slack: the variance off it. 0 means that W has the structure exactly. `math.inf` shrinks
            only the structured part and leaves the rest free, as the paper's tables do; that
            prior is improper. Any other value is trainable.
        mean: anything that broadcasts to `shape`. By default the structure's offset. At slack 0 it
            must be a member of the structure, unless there is a `base_covariance`.
        latent_covariance: K, an R×R matrix, operator or `sp.Precision`; or "learn", for a trainable
            Cholesky factor that starts at the identity.
        kernel: instead of K, a GPyTorch kernel over the distinct values of W, evaluated at
            `structure.coordinates`; or `sp.RandomWalk`, `sp.Smooth`, `sp.Autoregression` or
            `sp.Precision` over them.
        base_covariance: instead of K, the covariance C of the entries before the structure is
            known. The prior is then `N(mean, outputscale · C)` conditioned on the structure, and
            `mean` is 0 by default. C is each entry's variance, broadcast to W's shape; `sp.Smooth`;
            `sp.RandomWalk`; `sp.Autoregression`; `sp.Precision`; or an n×n matrix or operator.

    Priors of one shape add: `trend + season` is the prior of the sum of independent tensors.

    To hold a scale fixed, call `prior.raw_outputscale.requires_grad_(False)`. To bound it, call
    `prior.register_constraint("raw_outputscale", constraint)`.
    """

    def __repr__(self) -> str:
        is_ours = isinstance(self.kernel, CovarianceSource)
        kernel = self.kernel if is_ours else type(self.kernel).__name__
        extra = "" if self.kernel is None else f", kernel={kernel}"
        extra += "" if self.latent_source is None else f", latent_covariance={self.latent_source}"
        extra += "" if self.base_covariance is None else f", base_covariance={self.base_covariance}"
        return (
            f"StructuredPrior({self.structure}, outputscale={self.outputscale.item():.4g}, "
            f"slack={self.slack.item():.4g}{extra})"
        )

    @property
    def parts(self) -> Sequence["StructuredPrior"]:
        """The priors that a sum was made of. This one is its own only part."""
        return (self,)

    def _forms(self, device: torch.device, levels: Sequence[Tensor | None] = ()) -> list[Form]:
        return [lambda: snapshot(self, device, *levels).gaussian()]

    def _without_mean(self, device: torch.device) -> Gaussian:
        return covariance_snapshot(self, device).gaussian()

    @property
    @memory_errors()
    def covariance(self) -> LinearOperator:
        """The n×n covariance of `vec(W)`."""
        require_proper(self, "covariance")
        return covariance_operator(snapshot(self), self.dtype)

    @memory_errors()
    def log_prob(self, W: Array) -> Tensor:
        """The log-density `(...)` of W `(..., *shape)`.

        At slack 0 it is the density on the structure, and -inf off it.
        """
        if (quick := fixed_log_prob(self, W)) is not None:
            return quick
        require_labels(self, W, "W", self.structure.shape)
        w = as_entries(self.structure, as_float(W, "W", self))
        if w.device.type == "cpu":  # elsewhere the check would stall every training step
            require_finite(w, "W")
        return snapshot(self, w.device).gaussian().log_prob(w)

    def as_gpytorch_prior(self) -> gpytorch.priors.Prior:
        """A frozen copy for GPyTorch's `register_prior`, over parameters shaped like W.

        Its scales do not train, because they would collapse. At slack 0 the parameter must stay
        on the structure, so parametrize it: off the structure the density is zero.
        """
        require_proper(self, "density")
        with torch.no_grad():
            return FrozenPrior(snapshot(self), self.dtype)


def any_prior(prior: object) -> Prior:
    if isinstance(prior, CovarianceSource):
        raise TypeError(MISPLACED_COVARIANCE)
    if not isinstance(prior, Prior):
        raise TypeError(
            f"prior must be a StructuredPrior, but is {type(prior).__name__}; "
            "wrap a structure as sp.StructuredPrior(structure)"
        )
    return prior


def checked_prior(prior: object) -> StructuredPrior:
    """For a caller that takes no sum."""
    if not isinstance(any_prior(prior), StructuredPrior):
        raise TypeError(
            "prior is a sum of priors, which the classifier, the estimators and the diagnostics do "
            "not take; use its condition, sp.maximize_evidence or sp.StructuredGP"
        )
    return cast(StructuredPrior, prior)
