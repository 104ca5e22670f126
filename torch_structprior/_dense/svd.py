"""A singular value decomposition that does not give up on repeated values."""

import scipy.linalg
import torch
from torch import Tensor

from .._plumbing.compat import is_differentiated


def svd(matrix: Tensor, full: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    """`U, s, Vᵀ` of one matrix; thin, unless `full`.

    Divide and conquer now and then fails on clusters of equal values, which structured matrices
    are full of. The slower QR iteration then takes over, on the host.
    """
    try:
        return torch.linalg.svd(matrix, full_matrices=full)
    except torch.linalg.LinAlgError:
        if is_differentiated(matrix) or not matrix.isfinite().all():
            raise
    parts = scipy.linalg.svd(matrix.detach().cpu().numpy(), full, lapack_driver="gesvd")
    left, values, right = (torch.from_numpy(part).to(matrix.device) for part in parts)
    return left, values, right
