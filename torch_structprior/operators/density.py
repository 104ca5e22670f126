"""The two terms of a Gaussian log density, `rhsᵀ M⁻¹ rhs` and `log det M`.

They travel as one tensor `(..., C + 1)`, so that one autograd function can carry both: the
quadratic forms of the C columns of rhs, and then the log-determinant.
"""

import torch
from linear_operator import LinearOperator
from torch import Tensor

from .._dense.linalg import log_diagonal, solve_lower


def no_density() -> torch.linalg.LinAlgError:
    return torch.linalg.LinAlgError(
        "these noise-free predictions depend on each other, so they have no joint density; "
        "add the noise first, as likelihood(prediction) does"
    )


def pack_terms(quad: Tensor, log_determinant: Tensor) -> Tensor:
    return torch.cat([quad, log_determinant.expand(quad.shape[:-1])[..., None]], -1)


def dense_terms(lower: Tensor, rhs: Tensor) -> Tensor:
    """The terms for `M = lower lowerᵀ`."""
    return pack_terms(solve_lower(lower, rhs.double()).square().sum(-2), 2 * log_diagonal(lower))


def as_columns(rhs: Tensor | None, matrix: LinearOperator) -> Tensor:
    if rhs is None:
        return torch.zeros(matrix.size(-1), 1, dtype=matrix.dtype, device=matrix.device)
    return rhs[:, None] if rhs.ndim == 1 else rhs


def unpack_terms(
    terms: Tensor, matrix: LinearOperator, rhs: Tensor | None, logdet: bool, reduce: bool
) -> tuple[Tensor | None, Tensor | None]:
    """The terms as `inv_quad_logdet` returns them."""
    quad = terms[..., :-1].sum(-1) if reduce else terms[..., :-1]
    return (
        None if rhs is None else quad.to(matrix.dtype),
        terms[..., -1].to(matrix.dtype) if logdet else None,
    )
