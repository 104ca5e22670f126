"""From what users pass as noise to a covariance."""

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from .._support.arrays import Array, anywhere, as_scale, as_tensor, float_dtype, require_finite
from .._support.compat import is_differentiated
from .._support.limits import require_memory
from .._support.linalg import is_diagonal, require_symmetric
from .._support.rounding import precision
from .base import Covariance
from .dense import Dense
from .diagonal import Diagonal


def as_noise(noise: Array | Covariance, count: int, device: torch.device) -> Covariance:
    """The covariance of `count` measurements."""
    if noise is None:
        raise TypeError("noise must be a variance here; sp.maximize_evidence learns it")
    if isinstance(noise, Covariance):
        return require_size(noise, count, "noise")
    if isinstance(noise, DiagLinearOperator):
        noise = noise.diagonal()
    if isinstance(noise, LinearOperator) or len(getattr(noise, "shape", ())) == 2:
        require_memory(
            4 * noise.shape[0] * noise.shape[1],
            f"correlated noise of shape {tuple(noise.shape)}",
            "condition on independent blocks one after another",
        )
    value = as_tensor(noise, "noise")
    if value.numel() == 1 and value.shape != (count, count):
        return Diagonal(as_scale(noise, "noise", zero=True).to(device), count)
    value = value.to(device, torch.float64, copy=True)
    require_finite(value, "noise")
    if value.shape == (count,):
        if anywhere(value < 0):
            raise ValueError(f"noise must be non-negative, but holds {value.min():g}")
        return Diagonal(value, count)
    if value.shape != (count, count):
        raise ValueError(
            f"noise has shape {tuple(value.shape)}, but {count} measurements need a number, "
            f"({count},) or ({count}, {count})"
        )
    if is_diagonal(value) and not is_differentiated(value):
        return Diagonal(value.diagonal(), count)
    eps = precision(float_dtype(noise))
    return Dense.from_matrix(symmetrised(value, "noise", eps), "noise", eps)


def symmetrised(matrix: Tensor, name: str, eps: float) -> Tensor:
    require_symmetric(matrix, name, eps)
    return (matrix + matrix.mT) / 2


def require_size(covariance: Covariance, size: int, name: str) -> Covariance:
    if covariance.size != size:
        raise ValueError(f"{name} is a covariance of {covariance.size} values, but needs {size}")
    return covariance
