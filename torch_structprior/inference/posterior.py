"""What conditioning returns."""

import copy
import functools
import math
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import LinearOperator
from torch import Tensor

from .._support.arrays import Array, as_float, float_dtype
from .._support.linalg import root_log_density, safe_sqrt
from ..measurements.designs import as_design
from ..measurements.observations import Call, observe
from ..operators.functional import FunctionalCovariance
from ..solvers import QR, Solution, first_choice, solve
from ..structures import Structure
from ..structures.checks import as_entries, require_entries
from .leave_one_out import held_out_errors
from .prediction import predict, undetermined_entries
from .sampling import Sampler


class Posterior(Sampler):
    """The Gaussian over W given the data. `StructuredPrior.condition` makes one.

    It answers the same questions as the prior, and does not change when the prior does. Where y
    was `(N, C)`, whatever is shaped like W is `(C, *shape)`.
    """

    def __init__(self, solution: Solution, call: Call) -> None:
        assert call.dtype is not None
        self._solution, self._prior = solution, solution.prior
        self._dtype = torch.promote_types(call.dtype, torch.float32)
        self._batched, self._noise, self._count = call.batched, call.noise, call.rows

    def __deepcopy__(self, memo: Any) -> "Posterior":
        return copy.copy(self)  # nothing in it changes, and an autograd graph cannot be copied

    def __repr__(self) -> str:
        outputs = f", outputs={self._solution.data.outputs}" if self._batched else ""
        note = ", variances estimated" if self.variance_is_estimate else ""
        return (
            f"Posterior({self.structure}, rows={self._count}{outputs}, "
            f"solver={self.solver!r}{note})"
        )

    @property
    def structure(self) -> Structure:
        """The prior's structure."""
        return self._prior.structure

    @property
    def solver(self) -> str:
        """The name of the solver that ran."""
        return self._solution.name

    @property
    def variance_is_estimate(self) -> bool:
        """Whether variances are approximate, as the iterative solver's are."""
        return self._solution.estimated

    @property
    def noise(self) -> Tensor:
        """The noise of the latest measurements, given or learned: `()`, `(N,)` or `(N, N)`."""
        return self._noise.to(self._dtype, copy=True)

    @property
    def mean(self) -> Tensor:
        """The best estimate of W."""
        require_entries(self.structure, self._solution.data.outputs, self._dtype)
        return self._outputs(self._prior.tensors(self._solution.deviation, self._dtype))

    @property
    def latent_mean(self) -> Tensor:
        """The coordinates of `mean - offset`, `(R,)` or `(C, R)`. Needs no entries at slack 0."""
        prior, z = self._prior, self._solution.deviation
        z = z if prior.slack is None else self.structure.reduce_flat(z)
        z = z if prior.mean is None else z + self.structure.reduce_flat(prior.mean)
        return self._outputs(z.to(self._dtype, copy=True))

    @property
    def variance(self) -> Tensor:
        """Each entry's variance; at slack inf, infinite where the data leave it undetermined."""
        variance = self._variances(self._dtype).view(self.structure.shape)
        return (
            variance.expand(self._solution.data.outputs, *variance.shape)
            if self._batched
            else variance
        )

    @property
    def stddev(self) -> Tensor:
        """Each entry's standard deviation."""
        return safe_sqrt(self.variance)

    @property
    def covariance(self) -> LinearOperator:
        """The n×n covariance of `vec(W)`, which all outputs share."""
        self._require_determined("covariance")
        require_entries(self.structure)
        return FunctionalCovariance(
            self._multiply,
            functools.partial(self._variances, torch.float64),
            self.structure.size,
            str(self._prior.device),
            torch.ones((), dtype=self._dtype, device=self._prior.device),
        )

    @property
    def log_evidence(self) -> Tensor:
        """log p(y), for all outputs and all data so far; on its support if that is singular."""
        self._prior.require_proper("evidence")
        solution = self._solution
        if solution.estimated:  # a log-determinant needs a factorisation
            solution = first_choice(self._prior, solution.data, True)(self._prior, solution.data)
        return solution.log_evidence.to(self._dtype)

    def rsample(self, sample_shape: Any = (), generator: torch.Generator | None = None) -> Tensor:
        """Draws `(*sample_shape, *mean.shape)` that gradients flow through."""
        self._require_determined("samples")
        outputs = self._solution.data.outputs
        shape = self._sample_shape(sample_shape, self.structure, outputs)
        draws = self._solution.draw(math.prod(shape) * outputs, generator)
        draws = draws.reshape(*shape, outputs, draws.shape[-1]) + self._solution.deviation
        return self._prior.tensors(draws if self._batched else draws[..., 0, :], self._dtype)

    def log_prob(self, W: Array) -> Tensor:
        """The log-density `(...)` of W `(..., *shape)` on the support, and -inf off it.

        With C outputs, W is `(..., C, *shape)` and the result `(..., C)`.
        """
        self._require_determined("density")
        solution, prior = self._solution, self._prior
        w = as_entries(self.structure, as_float(W, "W", self.noise)).to(prior.device)
        x, allowance = prior.coordinates(w)
        x = x - self._outputs(solution.deviation)
        if solution.log_gain is not None:
            # Bayes' rule about the mean, which needs no dense covariance.
            result, distance = prior.log_density(x)
            rows = x.reshape(result.numel(), x.shape[-1])
            for design, _, noise, _ in solution.data.blocks:
                white = noise.whiten(design._forward(prior.space, rows).mT)
                result = result - white.square().sum(0).view(result.shape) / 2
            result = result + solution.log_gain
        else:
            root = solution.dense_root()
            root = QR(prior, solution.data).dense_root() if root is None else root
            result, distance = root_log_density(root, x)
        return torch.where(distance <= allowance, result, -math.inf).to(w.dtype)

    def predict(self, design: Any) -> MultivariateNormal:
        """The distribution of `Φw` over the N rows of `design`, without measurement noise.

        `sp.Entries` picks entries. With C outputs the batch shape is `(C,)`.
        """
        rows = as_design(design, self.structure, self._prior.device)
        dtype = torch.promote_types(float_dtype(design) or self._dtype, torch.float32)
        return predict(self._solution, rows, dtype, self._batched)

    def leave_one_out(self, design: Any, y: Array, noise: Array | None = None) -> Tensor:
        """Each row's prediction from all the other rows, shaped like y.

        The rows must be among those conditioned on. `noise` is theirs, by default `self.noise`.
        `y - leave_one_out(design, y)` are the residuals of leave-one-out cross-validation.
        """
        call = self._observe(design, y, self._noise if noise is None else noise)
        errors = held_out_errors(self._solution, call.data, call.rows == self._count)
        targets = as_float(y, "y", errors).to(errors)
        return (targets - errors.view(targets.shape)).to(call.dtype)

    def condition(
        self,
        design: Any,
        y: Array,
        noise: Array = 1.0,
        solver: str = "auto",
        *,
        tolerance: float = 1e-10,
        max_iterations: int = 5000,
    ) -> "Posterior":
        """The posterior given these measurements too. See `StructuredPrior.condition`."""
        call = self._observe(design, y, noise)
        solution = solve(
            self._prior, self._solution.data.then(call.data), solver, tolerance, max_iterations
        )
        count = self._count + call.rows
        return Posterior(solution, call._replace(batched=self._batched, rows=count))

    def _observe(self, design: Any, y: Array, noise: Array) -> Call:
        call, outputs = observe(self._prior, design, y, noise), self._solution.data.outputs
        if call.data.outputs != outputs:
            raise ValueError(f"y has {call.data.outputs} outputs, but the posterior has {outputs}")
        return call._replace(dtype=call.dtype or self._dtype)

    def _outputs(self, values: Tensor) -> Tensor:
        return values if self._batched else values[0]

    def _multiply(self, w: Tensor) -> Tensor:
        space = self._prior.space
        return space.expand_flat(self._solution.multiply(space.reduce_flat(w)))

    def _variances(self, dtype: torch.dtype) -> Tensor:
        require_entries(self.structure, 1, dtype)
        variances, lost = self._solution.variance(dtype), undetermined_entries(self._solution)
        return variances if lost is None else variances.masked_fill(lost, math.inf)

    def _require_determined(self, what: str) -> None:
        if self._solution.undetermined is not None:
            raise ValueError(
                "at slack=inf these data leave part of W undetermined, so the posterior is "
                f"improper and has no {what}; use a finite slack, or more measurements"
            )
