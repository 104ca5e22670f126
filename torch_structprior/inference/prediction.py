"""The distribution of `Φw` under a posterior."""

import functools
import math
from collections.abc import Callable

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator, SumLinearOperator
from torch import Tensor

from .._dense.linalg import safe_sqrt, try_cholesky
from .._plumbing.compat import anywhere, no_autocast
from .._plumbing.limits import fits
from .._plumbing.wrapping import in_this_thread
from ..measurements.design import Design
from ..measurements.tensor_design import TensorDesign
from ..operators.functional import FunctionalCovariance
from ..operators.low_rank import DenseLowRank, LowRank, LowRankPlusNoise, no_density
from ..solvers.base import Solution

_UNDETERMINED = 1e-6  # the share of a row that must lie in an undetermined direction to count
_UNDETERMINED_BY_PROBES = 1e-3  # the same, where those directions are known only to √tolerance

InUnits = tuple[Design, Tensor | None]  # rows, and the units of their columns if those differ


class Prediction(MultivariateNormal):
    """A `MultivariateNormal` whose small variances are left as they are, not raised to a floor."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal().expand(self.batch_shape + self.event_shape)

    @property
    def stddev(self) -> Tensor:
        return safe_sqrt(self.variance)

    def log_prob(self, value: Tensor) -> Tensor:
        covariance = self.lazy_covariance_matrix
        if isinstance(covariance, DenseLowRank) and covariance.factored is not None:
            covariance = covariance.factored
        covariance = covariance.evaluate_kernel()
        if isinstance(covariance, LowRankPlusNoise):
            # Importing BoTorch turns GPyTorch's "fast" path off, and the other one is N×N. For
            # this covariance the fast path is exact.
            with in_this_thread(_fast_log_prob=True), no_autocast(self.loc.device):
                return MultivariateNormal(self.loc, covariance).log_prob(value)
        if not isinstance(covariance, (LowRank, FunctionalCovariance)):
            return super().log_prob(value)
        # The inherited method would add jitter.
        narrow = isinstance(covariance, LowRank) and covariance.features.size(-1) < value.shape[-1]
        lower = None if narrow else try_cholesky(covariance.to(torch.float64).to_dense())
        if lower is None:
            raise no_density()
        normal = torch.distributions.MultivariateNormal(self.loc.double(), scale_tril=lower)
        return normal.log_prob(value.double()).to(self.loc.dtype)


def _reach(solution: Solution, measure: Callable[[Tensor], Tensor]) -> Tensor:
    """How far the undetermined directions move each of the numbers `measure(directions)`.

    The directions are over the prior's units, with the largest value at 1. Their small values may
    be error, or may cancel large ones, so a number counts as moved only with and without them.
    """
    assert solution.undetermined is not None
    lost = solution.undetermined / _flat_units(solution)
    lost = lost / lost.norm(dim=0).amax()
    reach, clear = measure(lost).norm(dim=0), solution.clearly_undetermined
    return reach if clear is None else reach.minimum(measure(lost * clear).norm(dim=0))


def _flat_units(solution: Solution) -> Tensor | float:
    return 1.0 if solution.prior.flat_units is None else solution.prior.flat_units


def undetermined_entries(solution: Solution) -> Tensor | None:
    if solution.undetermined is None:
        return None
    reach = _reach(solution, solution.prior.tensors_in_units)
    return reach > max(_UNDETERMINED, 16 * solution.prior.flat_eps) * reach.amax()


def undetermined_rows(solution: Solution, rows: Tensor) -> Tensor:
    """Which of the dense `rows` have infinite variance, where some directions are undetermined."""
    threshold = _UNDETERMINED_BY_PROBES if solution.estimated else _UNDETERMINED
    rows = rows.double() * _flat_units(solution)
    return _reach(solution, lambda lost: lost @ rows.mT) > threshold * rows.norm(dim=1)


@torch.no_grad()
def undetermined_among(solution: Solution, design: Design, like: InUnits | None = None) -> Tensor:
    """The same for the rows of a design, which are about as long as those of `like`."""
    threshold = _UNDETERMINED_BY_PROBES if solution.estimated else _UNDETERMINED
    similar, own = like or (design, solution.prior.flat_units)
    if (rows := similar.sparse()) is not None:
        lengths = rows.row_norms(own)
    elif like is None:
        return torch.cat([undetermined_rows(solution, run) for _, run in design.dense_runs()])
    else:
        runs = (run if own is None else run * own for _, run in similar.dense_runs())
        lengths = torch.cat([run.norm(dim=1) for run in runs])
        # A numerical basis leaves rounding error in the row of an entry that is fixed.
        lengths = lengths.clamp_min(_UNDETERMINED * lengths.amax())
    units = _flat_units(solution)
    return _reach(solution, lambda lost: design.forward(lost * units)) > threshold * lengths


def predict(
    solution: Solution, given: TensorDesign, dtype: torch.dtype, multi_output: bool
) -> Prediction:
    design, prior_mean = given.in_space(solution.space), solution.prior.mean
    means = solution.row_means(design)
    means = (means if prior_mean is None else means + given.times(prior_mean)).to(dtype)
    root = solution.dense_root()
    covariance: LinearOperator
    if root is not None and fits(16 * len(design) * design.unknowns):
        covariance = LowRank((design.dense() @ root).to(dtype), means.new_ones(()))
    else:
        covariance = FunctionalCovariance(
            functools.partial(solution.row_multiply, design),
            functools.partial(solution.row_variances, design),
            len(design),
            str(means.device),
            means.new_ones(()),
        )
    if solution.undetermined is not None:
        lost = undetermined_among(solution, design)
        if anywhere(lost):
            infinite = DiagLinearOperator(torch.where(lost, math.inf, 0.0).to(dtype))
            covariance = SumLinearOperator(covariance, infinite)
    if not multi_output:
        return Prediction(means[0], covariance)
    return Prediction(means, covariance._expand_batch(means.shape[:1]))
