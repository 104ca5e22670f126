"""The trainable forms of K, the covariance of a structure's coordinates."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._plumbing.limits import require_memory
from .._plumbing.wrapping import in_this_thread
from ..covariances import Dense
from ..structures import Structure
from ..structures.labelled import only_ties


def require_dense_latent(structure: Structure) -> None:
    rank = structure.rank
    require_memory(4 * rank**2, f"a {rank}×{rank} latent covariance", "leave K as the identity")


def check_kernel(kernel: Kernel, structure: Structure) -> None:
    if not isinstance(kernel, Kernel) or kernel.batch_shape:
        raise TypeError(f"kernel must be a GPyTorch kernel with no batch shape, but is {kernel}")
    if not only_ties(structure):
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
    assert only_ties(structure)
    # Outside trace mode, the RBF and Matérn kernels have wrong second derivatives.
    with in_this_thread(lazily_evaluate_kernels=False, trace_mode=True):
        of_values = kernel(structure.coordinates.to(home, torch.float64)).to_dense()
    # A coordinate is its value times √(entries that share it).
    factors = structure.counts(device).sqrt()
    matrix = of_values.to(device, torch.float64) * torch.outer(factors, factors)
    return Dense.from_matrix(matrix, "the kernel matrix")
