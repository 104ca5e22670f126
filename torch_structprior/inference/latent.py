"""The forms in which a prior takes K, the covariance of its structure's coordinates."""

import gpytorch
import torch
from gpytorch.kernels import Kernel
from linear_operator import LinearOperator
from torch import Tensor

from .._support.arrays import Array, as_tensor, require_finite
from .._support.limits import require_memory
from ..covariances import Dense
from ..covariances.inputs import symmetrised
from ..operators.covariance import StructuredCovarianceLinearOperator
from ..solvers.kernel import scalar_variance
from ..solvers.problem import Snapshot
from ..structures import Structure
from ..structures.labelled import Labelled


def require_dense_latent(structure: Structure) -> None:
    rank = structure.rank
    require_memory(4 * rank**2, f"a {rank}×{rank} latent covariance", "leave K as the identity")


def checked_matrix(given: Array, structure: Structure, device: torch.device, eps: float) -> Tensor:
    """K as a symmetric float64 matrix."""
    require_dense_latent(structure)
    matrix = as_tensor(given, "latent_covariance").to(device, torch.float64)
    if matrix.shape != (structure.rank,) * 2:
        raise ValueError(
            f"latent_covariance has shape {tuple(matrix.shape)}, but {structure} has "
            f"rank {structure.rank}"
        )
    require_finite(matrix, "latent_covariance")
    matrix = symmetrised(matrix, "latent_covariance", eps)
    Dense.from_matrix(matrix.detach(), "latent_covariance", eps)  # refuses a negative eigenvalue
    return matrix


def check_kernel(kernel: Kernel, structure: Structure) -> None:
    if not isinstance(kernel, Kernel) or kernel.batch_shape:
        raise TypeError(f"kernel must be a GPyTorch kernel with no batch shape, but is {kernel}")
    if not isinstance(structure, Labelled):
        raise ValueError(
            f"kernel needs a structure that ties entries, and {structure} has no distinct "
            "values; use latent_covariance"
        )
    require_dense_latent(structure)


def from_raw_cholesky(raw: Tensor) -> Dense:
    """`L Lᵀ`, where L is the lower triangle of `raw` with its diagonal exponentiated."""
    raw = raw.double()
    return Dense.from_cholesky(raw.tril(-1) + raw.diagonal().exp().diag_embed())


def from_kernel(
    kernel: Kernel, structure: Structure, home: torch.device, device: torch.device
) -> Dense:
    """K on `device`, for a kernel over the structure's distinct values that lies on `home`."""
    assert isinstance(structure, Labelled)
    # Outside this mode, the RBF and Matérn kernels have wrong second derivatives.
    with gpytorch.settings.trace_mode():
        of_values = kernel(structure.coordinates.to(home, torch.float64)).to_dense()
    # A coordinate is its value times √(entries that share it).
    factors = structure.counts(device).sqrt()
    matrix = of_values.to(device, torch.float64) * torch.outer(factors, factors)
    return Dense.from_matrix(matrix, "the kernel matrix")


def covariance_operator(prior: Snapshot, dtype: torch.dtype) -> LinearOperator:
    """The n×n covariance of a proper prior's entries."""
    variance = scalar_variance(prior.latent)
    outputscale = prior.outputscale if variance is None else prior.outputscale * variance
    return StructuredCovarianceLinearOperator(
        prior.structure.basis(dtype, outputscale.device),
        outputscale.to(dtype),
        prior.slack.to(dtype) if isinstance(prior.slack, Tensor) else None,
        prior.latent.dense().to(dtype) if variance is None else None,
    )
