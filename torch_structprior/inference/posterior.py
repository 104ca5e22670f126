"""What conditioning returns."""

import copy
import functools
import math

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import LinearOperator
from torch import Tensor

from .._checks.arrays import Array, ShapeLike, as_float, float_dtype
from .._checks.labels import ROWS, Labels, agreeing, held_labels, without
from .._dense.conjugate_gradients import Stopping
from .._dense.linalg import root_log_density, safe_sqrt
from .._dense.rounding import rank_bound
from .._plumbing.limits import TooLargeError, memory_errors
from ..covariances.arguments import CovarianceLike
from ..covariances.base import scalar_variance
from ..measurements.checking import CheckedData, DesignLike, as_design, design_labels
from ..measurements.grouping import group_entries
from ..operators.functional import FunctionalCovariance
from ..solvers.base import Solution
from ..solvers.choice import Costs, direct_solver, solve, solve_directly
from ..solvers.observing import observe
from ..structures import Structure
from ..structures.checks import as_entries, require_entries, require_labels
from .bounded import Bounded, require_bound_labels
from .leave_one_out import held_out_errors
from .prediction import predict, undetermined_entries
from .sampling import Sampler, as_sample_shape, require_draws
from .shares import Part, Share, Values, parts_of
from .sum_density import density_of_sum


class Posterior(Sampler):
    """The Gaussian over W given the data. `StructuredPrior.condition` makes one.

    It answers the same questions as the prior, and does not change when the prior does. Where y
    was `(N, C)`, whatever is shaped like W is `(C, *shape)`.
    """

    _row_labels: Labels = ()

    def __init__(self, solution: Solution, measurements: CheckedData) -> None:
        self._solution, self._prior = solution, solution.prior
        self._dtype = torch.promote_types(measurements.dtype, torch.float32)
        self._multi_output, self._count = measurements.multi_output, measurements.rows
        self._noise = measurements.noise
        self.axis_labels = without(measurements.labels, ROWS)
        self._row_labels = tuple(axis for axis in measurements.labels if axis.role == ROWS)

    def __deepcopy__(self, memo: dict[int, object]) -> "Posterior":
        return copy.copy(self)  # nothing in it changes, and an autograd graph cannot be copied

    def __repr__(self) -> str:
        outputs = f", outputs={self._solution.data.outputs}" if self._multi_output else ""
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
        return self._solved().name

    @property
    def variance_is_estimate(self) -> bool:
        """Whether variances are approximate, as the iterative solver's are."""
        return self._solved().estimated

    @property
    def variance_error(self) -> float:
        """The relative standard error of `variance`, as a root mean square over the entries.

        It is 0 where they are exact. That of `stddev` is half as large.
        """
        return self._solution.variance_error()

    @property
    def is_approximate(self) -> bool:
        """Whether this Gaussian only approximates the posterior, as it does for counts."""
        return False

    @property
    def matrix_rank(self) -> int | None:
        """The rank of W as a matrix, if `complete` was given one or chose one."""
        return None

    @property
    def noise(self) -> Tensor:
        """The noise of the latest measurements, given or learned: `()`, `(N,)` or `(N, N)`.

        For `sp.Autoregression` it is the variance of the innovations.
        """
        variances = self._noise.diagonal()[0] if self._noise.flat else self._noise.as_diagonal()
        return (self._noise.dense() if variances is None else variances).to(self._dtype, copy=True)

    @property
    @memory_errors()
    def mean(self) -> Tensor:
        """The best estimate of W."""
        require_entries(self.structure, self._solution.data.outputs, self._dtype)
        return self._outputs(self._prior.tensors(self._solution.deviation, self._dtype))

    @property
    def mode(self) -> Tensor:
        """The most probable W. It is the mean, unless the data are counts."""
        return self.mean

    @property
    @memory_errors()
    def latent_mean(self) -> Tensor:
        """The coordinates of `mean - offset`, `(R,)` or `(C, R)`. Needs no entries at slack 0."""
        prior, z = self._prior, self._solution.deviation
        if prior.space is not self.structure:
            z = self.structure.reduce_flat(prior.space.expand_flat(z))
        z = z if prior.mean is None else z + self.structure.reduce_flat(prior.mean)
        return self._outputs(z.to(self._dtype, copy=True))

    @property
    @memory_errors()
    def variance(self) -> Tensor:
        """Each entry's variance; infinite where a flat prior and the data leave it undetermined."""
        variance = self._variances(self._dtype).view(self.structure.shape)
        return (
            variance.expand(self._solution.data.outputs, *variance.shape)
            if self._multi_output
            else variance
        )

    @property
    @memory_errors()
    def stddev(self) -> Tensor:
        """Each entry's standard deviation."""
        return safe_sqrt(self.variance)

    @property
    def values(self) -> Values:
        """The `mean`, `variance` and `stddev` `(R,)` of the structure's distinct values.

        They are in the order of `structure.coordinates`: for a Hankel matrix, its series.
        """
        return Values(self._solution, Part(self._prior), self._dtype, self._multi_output)

    @property
    def parts(self) -> tuple[Share, ...]:
        """For each part of a sum, the `mean`, `variance`, `stddev` and `values` of its share of W.

        A flat direction that several parts have, such as the level, is the earliest one's.
        """
        solution, form = self._solution, (self._dtype, self._multi_output)
        return tuple(Share(solution, part, *form) for part in parts_of(self._prior))

    @property
    @memory_errors()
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
    @memory_errors()
    def log_evidence(self) -> Tensor:
        """log p(y), for all outputs and all data so far; on its support if that is singular."""
        self._prior.require_evidence()
        self._require_determined("evidence")
        return self._exact_evidence().to(self._dtype)

    @memory_errors()
    def rsample(
        self, sample_shape: ShapeLike = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Draws `(*sample_shape, *mean.shape)` that gradients flow through."""
        self._require_determined("samples")
        outputs = self._solution.data.outputs
        shape = as_sample_shape(sample_shape, self.structure, outputs)
        require_draws(math.prod(shape) * outputs, self._prior.space.rank)
        draws = self._solution.draw(math.prod(shape) * outputs, generator)
        draws = draws.reshape(*shape, outputs, draws.shape[-1]) + self._solution.deviation
        return self._prior.tensors(draws if self._multi_output else draws[..., 0, :], self._dtype)

    @memory_errors()
    def log_prob(self, W: Array) -> Tensor:
        """The log-density `(...)` of W `(..., *shape)` on the support, and -inf off it.

        With C outputs, W is `(..., C, *shape)` and the result `(..., C)`.
        """
        self._require_determined("density")
        solution, prior = self._solution, self._prior
        require_labels(self, W, "W", self.structure.shape)
        w = as_entries(self.structure, as_float(W, "W", self._like())).to(prior.device)
        solution = self._factorised(solution)
        by_rule = prior.orthonormal and solution.log_peak_ratio is not None
        if not by_rule and solution.dense_root() is None:
            solution = solve(prior, solution.data, "qr")
        centre = self._outputs((self._solution if self._solution.was_moved else solution).deviation)
        if not prior.orthonormal:
            root = solution.dense_root()
            assert root is not None
            return density_of_sum(prior, root, centre, w, solution.support_eps)
        x = prior.deviation(w) - centre
        if solution.log_peak_ratio is not None:
            # Bayes' rule about the mean, which needs no dense covariance.
            result = prior.covariance.log_density(x)
            inside = prior.supports(w, prior.off_range(x), solution.support_eps)
            rows = x.reshape(result.numel(), x.shape[-1])
            for design, _, noise, _ in solution.data.blocks:
                white = noise.whiten(design.forward(rows))
                result = result - white.square().sum(1).view(result.shape) / 2
            result = result + solution.log_peak_ratio
        else:
            root = solution.dense_root()
            assert root is not None
            eps, units = max(solution.support_eps, prior.covariance.range_eps), prior.units()
            result, off = root_log_density(root, x, units, rank_bound(len(root), eps))
            inside = prior.supports(w, off if root.shape[1] < len(root) else None, eps, units)
        return torch.where(inside, result, -math.inf).to(w.dtype)

    @memory_errors()
    def predict(self, design: DesignLike) -> MultivariateNormal:
        """The distribution of `Φw` over the N rows of `design`, without measurement noise.

        `sp.Entries` picks entries. With C outputs the batch shape is `(C,)`.
        """
        rows = as_design(design, self.structure, self._like())
        agreeing(held_labels(self), design_labels(design, self.structure))
        dtype = torch.promote_types(float_dtype(design) or self._dtype, torch.float32)
        return predict(self._solution, rows, dtype, self._multi_output)

    @memory_errors()
    def leave_one_out(
        self, design: DesignLike, y: Array, noise: CovarianceLike | None = None
    ) -> Tensor:
        """Each row's prediction from all the other rows, shaped like y.

        The rows must be among those conditioned on. `noise` is theirs, by default `self.noise`.
        `y - leave_one_out(design, y)` are the residuals of leave-one-out cross-validation.
        """
        rows: Labels = ()
        if noise is None:  # a single variance serves any number of rows
            variance = scalar_variance(self._noise)
            noise = self._noise if variance is None else variance
            rows = self._row_labels if variance is None else ()
        measurements = self._observe(design, y, noise, rows)
        errors = held_out_errors(
            self._solution, measurements.data, measurements.rows == self._count
        )
        targets, weighted = as_float(y, "y", errors).to(errors), measurements.weighted
        if weighted is not None:  # the others have no weight, so they are held out already
            means = self.predict(design).mean.to(errors).reshape(errors.shape[1], -1).mT
            errors = (targets.reshape(means.shape) - means).index_copy(0, weighted, errors)
        return (targets - errors.view(targets.shape)).to(measurements.dtype)

    @memory_errors()
    def condition(
        self,
        design: DesignLike,
        y: Array,
        noise: CovarianceLike = 1.0,
        solver: str = "auto",
        *,
        tolerance: float = 1e-10,
        max_iterations: int = 5000,
    ) -> "Posterior":
        """The posterior given these measurements too. See `StructuredPrior.condition`."""
        measurements = self._observe(design, y, noise)
        data = self._solution.data.extended(measurements.data)
        solution = solve(self._prior, data, solver, Stopping(tolerance, max_iterations))
        count = self._count + measurements.rows
        return Posterior(
            solution, measurements._replace(multi_output=self._multi_output, rows=count)
        )

    @memory_errors()
    def bounded(self, lower: Array | None = None, upper: Array | None = None) -> Bounded:
        """This posterior given that `lower ≤ W ≤ upper`, with its `mode` and `sample`.

        Each bound is a number or an array shaped like W or `mean`. None and ±inf mean no bound.
        """
        self._require_determined("mode or samples within bounds")
        require_bound_labels(self, lower, upper, self.structure.shape)
        return Bounded(self._prior, self._solution, lower, upper, self._dtype, self._multi_output)

    def _solved(self) -> Solution:
        """A solution with this covariance, for a caller that needs no mean."""
        return self._solution

    def _exact_evidence(self) -> Tensor:
        return self._factorised(self._solution).log_evidence

    def _factorised(self, solution: Solution) -> Solution:
        """A log-determinant needs a factorisation."""
        if not solution.estimated:
            return solution
        costs = Costs(self._prior, group_entries(self._prior.space, solution.data))
        name = direct_solver(costs)
        if obstacle := costs.obstacle(name):
            raise TooLargeError(
                f"the evidence and the density need a factorisation, and {obstacle.reason}; to "
                "choose the scales without one, use sp.maximize_evidence"
            )
        return solve_directly(costs, name)

    def _like(self) -> Tensor:
        return torch.empty(0, dtype=self._dtype, device=self._prior.device)

    def _observe(
        self, design: DesignLike, y: Array, noise: CovarianceLike, rows: Labels = ()
    ) -> CheckedData:
        known = held_labels(self) + rows
        new = observe(self._prior, design, y, noise, self._dtype, known)
        outputs = self._solution.data.outputs
        if new.data.outputs != outputs:
            raise ValueError(f"y has {new.data.outputs} outputs, but the posterior has {outputs}")
        return new

    def _outputs(self, values: Tensor) -> Tensor:
        return values if self._multi_output else values[0]

    def _multiply(self, w: Tensor) -> Tensor:
        space = self._prior.space
        return space.expand_flat(self._solution.multiply(space.reduce_flat(w)))

    def _variances(self, dtype: torch.dtype) -> Tensor:
        require_entries(self.structure, 1, dtype)
        variances, lost = self._solution.variance(dtype), undetermined_entries(self._solution)
        return variances if lost is None else variances.masked_fill(lost, math.inf)

    def _require_determined(self, what: str) -> None:
        if self._solved().undetermined is not None:
            flat, cure = "with this prior", "fix its flat directions in the structure"
            if self._prior.infinite_slack:
                flat, cure = "at slack=inf", "use a finite slack"
            raise ValueError(
                f"{flat} these data leave part of W undetermined, so the posterior is improper and "
                f"has no {what}; {cure}, or add measurements"
            )
