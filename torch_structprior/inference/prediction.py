"""The distribution of `Φw` under a posterior."""

import functools
import math

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator, SumLinearOperator
from torch import Tensor

from .._support.arrays import anywhere
from .._support.limits import chunks, fits
from .._support.linalg import safe_sqrt, try_cholesky
from .._support.products import no_autocast
from ..measurements.designs import Design
from ..operators.functional import FunctionalCovariance
from ..operators.low_rank import DenseLowRank, LowRank, LowRankPlusNoise, no_density
from ..solvers import Solution

_UNDETERMINED = 1e-6  # the share of a row that must lie in an undetermined direction to count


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
            with settings.fast_computations(log_prob=True), no_autocast(self.loc.device):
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


def undetermined_entries(solution: Solution) -> Tensor | None:
    lost = solution.undetermined
    return None if lost is None else lost.norm(dim=0) > _UNDETERMINED


def undetermined_rows(solution: Solution, rows: Tensor) -> Tensor | None:
    """Which of the dense `rows` have infinite variance, if any can."""
    lost = solution.undetermined
    if lost is None:
        return None
    threshold = 1e-3 if solution.estimated else _UNDETERMINED
    return (rows.double() @ lost.mT).norm(dim=1) > threshold * rows.norm(dim=1)


def row_means(solution: Solution, design: Design) -> Tensor:
    """`(C, N)`."""
    means = solution.row_means(design)
    return means if solution.prior.mean is None else means + design._times(solution.prior.mean)


def predict(solution: Solution, design: Design, dtype: torch.dtype, batched: bool) -> Prediction:
    means, space = row_means(solution, design).to(dtype), solution.space
    root = solution.dense_root()
    covariance: LinearOperator
    if root is not None and fits(16 * len(design) * space.rank):
        covariance = LowRank((design._reduce(space) @ root).to(dtype), means.new_ones(()))
    else:
        covariance = FunctionalCovariance(
            functools.partial(solution.row_multiply, design),
            functools.partial(solution.row_variances, design),
            len(design),
            str(means.device),
            means.new_ones(()),
        )
    if solution.undetermined is not None:
        parts = (design._select(part)._reduce(space) for part in chunks(len(design), space.rank))
        lost = torch.cat([undetermined_rows(solution, rows) for rows in parts])  # type: ignore[misc]
        if anywhere(lost):
            infinite = DiagLinearOperator(torch.where(lost, math.inf, 0.0).to(dtype))
            covariance = SumLinearOperator(covariance, infinite)
    if not batched:
        return Prediction(means[0], covariance)
    return Prediction(means, covariance._expand_batch(means.shape[:1]))
