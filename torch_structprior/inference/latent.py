"""K, the covariance of a structure's coordinates, from each argument that can give it."""

import warnings

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._checks.arrays import Shape
from .._dense.rounding import EPS
from .._plumbing.limits import require_memory
from .._plumbing.module import cached
from .._plumbing.wrapping import in_this_thread
from ..covariances import Covariance, Dense, isotropic
from ..covariances.arguments import CovarianceLike, as_source, checked_covariance
from ..covariances.given_structure import Moments, condition
from ..covariances.rescaled import Rescaled
from ..covariances.sources import CovarianceSource, LearnedCholesky, Stored
from ..structures import Structure
from ..structures.base import needs_no_basis
from ..structures.labelled import Labelled, only_ties


def _require_dense(structure: Structure, cure: str) -> None:
    rank = structure.rank
    require_memory(4 * rank**2, f"a {rank}×{rank} latent covariance", cure)


def as_latent_source(
    given: CovarianceLike, structure: Structure, device: torch.device
) -> CovarianceSource:
    """The checked `latent_covariance`."""
    rank, name = structure.rank, "latent_covariance"
    if isinstance(given, str):
        if given != "learn":
            raise ValueError(f"latent_covariance is {given!r}; did you mean 'learn'?")
        _require_dense(structure, "leave K as the identity")
        return LearnedCholesky(torch.zeros(rank, rank, device=device))
    needs = f"{structure} has rank {rank}"
    source = as_source(given, rank, name, needs, device).to(device)
    with torch.no_grad():
        checked_covariance(source, (rank,), name, needs, device)
    return source


def check_kernel(kernel: Kernel | CovarianceSource, structure: Structure) -> None:
    batched = isinstance(kernel, Kernel) and len(kernel.batch_shape) > 0
    if batched or not isinstance(kernel, Kernel | CovarianceSource):
        raise TypeError(
            "kernel must be a GPyTorch kernel with no batch shape, sp.RandomWalk, sp.Smooth or "
            f"sp.Precision, but is {kernel}"
        )
    if not only_ties(structure):
        raise ValueError(
            f"kernel needs a structure that ties entries, and {structure} has no distinct "
            "values; use latent_covariance"
        )
    if not isinstance(kernel, CovarianceSource):
        _require_dense(structure, "use sp.Smooth or sp.RandomWalk as the kernel")
        return
    with torch.no_grad():
        needs = f"{structure} has {structure.rank} distinct values"
        checked_covariance(kernel, values_shape(structure), "kernel", needs, kernel.device)
    if structure.is_shuffled and len(values_shape(structure)) == 1:
        warnings.warn(
            f"kernel takes the values of {structure} in the order in which their labels first "
            "occur, and not in that of the labels; sort the data by label, or if that order is "
            "meant, number the labels so",
            stacklevel=4,
        )


def values_shape(structure: Labelled) -> Shape:
    """That of the grid that the distinct values fill, in order. Otherwise they are one series."""

    def build() -> Shape:
        axes = [np.unique(column, return_inverse=True) for column in structure.positions().T]
        sizes = [len(distinct) for distinct, _ in axes]
        if np.prod(sizes, dtype=float) == structure.rank > 1:
            places = np.ravel_multi_index([place for _, place in axes], sizes)
            if (np.diff(places) > 0).all():
                return tuple(size for size in sizes if size > 1)
        return (structure.rank,)

    return structure.shape if structure.identity_basis else cached(structure, "values", build)


def of_values(covariance: Covariance, structure: Labelled) -> Covariance:
    """K, from the covariance of the structure's distinct values."""
    factors = structure.counts(covariance.device).sqrt()  # a coordinate is its value times this
    return covariance if structure.identity_basis else Rescaled(covariance, factors)


def kernel_matrix(
    kernel: Kernel, structure: Structure, home: torch.device, device: torch.device
) -> Covariance:
    """K on `device`, for a kernel over the structure's distinct values that lies on `home`."""
    assert only_ties(structure)
    factors = structure.counts(device).sqrt()
    # Outside trace mode, the RBF and Matérn kernels have wrong second derivatives.
    with in_this_thread(lazily_evaluate_kernels=False, trace_mode=True):
        matrix = kernel(structure.coordinates.to(home, torch.float64)).to_dense()
    matrix = matrix.to(device, torch.float64) * torch.outer(factors, factors)
    return Dense.from_matrix(matrix, "the kernel matrix")


def identity_on(structure: Structure, device: torch.device) -> Moments:
    """K = I. That is the identity conditioned on the structure, which needs no basis."""
    if not needs_no_basis(structure):
        return Moments(structure, isotropic(1.0, structure.rank, device), None)
    unit = isotropic(1.0, structure.size, device)
    return cached(
        structure, ("identity", device), lambda: condition(unit, structure, None, EPS, linear=True)
    )


def renamed_state(
    source: CovarianceSource | None, state: dict[str, Tensor], prefix: str
) -> CovarianceSource | None:
    """Move K's tensors of format 1 or 2 to their present names, and give the source for them."""
    if source is None:
        return None
    inner = prefix + "latent_source."
    for old, new in ("raw_cholesky", "raw"), ("given_covariance", "values"):
        if prefix + old in state:
            state[inner + new] = state.pop(prefix + old)
    matrix, names = state.get(inner + "values"), [name for name in state if name.startswith(inner)]
    if (
        matrix is None
        or matrix.ndim != 2
        or len(names) > 1
        or getattr(source, "form", "") == "dense"
    ):
        return source
    room = torch.empty_like(matrix, device=source.device)  # format 1 held every K so
    return Stored(
        "dense", len(matrix), room, name="latent_covariance", eps=getattr(source, "eps", EPS)
    )
