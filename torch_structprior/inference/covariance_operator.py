"""A prior's covariance as a `LinearOperator`."""

import functools

import torch
from linear_operator import LinearOperator
from torch import Tensor

from ..covariances.base import scalar_variance
from ..operators import StructuredCovarianceLinearOperator
from ..operators.functional import ExactCovariance, ExactOperations, FunctionalCovariance
from ..solvers.problem import Gaussian, Snapshot

_SMALL_RANK = 512  # up to which any K is made a matrix, which gives the operator an n×R root


def covariance_operator(prior: Snapshot, dtype: torch.dtype) -> LinearOperator:
    """The n×n covariance of a proper prior's entries."""
    variance, device = scalar_variance(prior.latent), prior.outputscale.device
    as_matrix = prior.latent.is_dense or prior.latent.size <= _SMALL_RANK
    if prior.latent_space is not prior.structure or (variance is None and not as_matrix):
        return matrix_free(prior.gaussian(), dtype)
    outputscale = prior.outputscale if variance is None else prior.outputscale * variance
    return StructuredCovarianceLinearOperator(
        prior.structure.basis(dtype, device),
        outputscale.to(dtype),
        prior.slack.to(dtype) if isinstance(prior.slack, Tensor) else None,
        prior.latent.dense().to(dtype) if variance is None else None,
    )


def matrix_free(prior: Gaussian, dtype: torch.dtype) -> LinearOperator:
    exact = ExactOperations(*(functools.partial(f, prior) for f in (_solve, _logdet, _draw)))
    one = torch.ones((), dtype=dtype, device=prior.device)
    multiply, size = functools.partial(_multiply, prior), prior.structure.size
    if not prior.orthonormal:
        return FunctionalCovariance(multiply, prior.variance, size, str(prior.device), one)
    return ExactCovariance(multiply, prior.variance, size, str(prior.device), one, exact)


def _multiply(prior: Gaussian, w: Tensor) -> Tensor:
    return prior.space.expand_flat(prior.covariance.multiply(prior.space.reduce_flat(w)))


def _solve(prior: Gaussian, w: Tensor) -> Tensor:
    if prior.covariance.rank < prior.structure.size:
        raise torch.linalg.LinAlgError(
            f"the covariance is singular (rank {prior.covariance.rank} of {prior.structure.size}): "
            "use a slack above 0, or prior.log_prob"
        )
    return prior.space.expand_flat(prior.covariance.solve(prior.space.reduce_flat(w)))


def _logdet(prior: Gaussian) -> Tensor:
    if prior.covariance.rank < prior.structure.size:
        return torch.full((), -torch.inf, dtype=torch.float64, device=prior.device)
    return prior.covariance.logdet()


def _draw(prior: Gaussian, count: int) -> Tensor:
    return prior.space.expand_flat(prior.covariance.draw(count, None))
