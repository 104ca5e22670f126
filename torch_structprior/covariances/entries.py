"""From a covariance of coordinates to the variances of a tensor's entries."""

from torch import Tensor

from ..structures import Structure
from ..structures.labelled import Labelled
from .base import Covariance


def entry_variances(structure: Structure, covariance: Covariance) -> Tensor:
    """The diagonal `(n,)` of `V K Vᵀ`, for the covariance K of the structure's coordinates."""
    if isinstance(structure, Labelled):  # each entry reads one coordinate
        return structure.diagonal_variances(covariance.diagonal())
    variances = covariance.as_diagonal()
    if variances is not None and variances.ndim == 0:
        return structure.leverage(variances) * variances
    return structure.entry_variances(covariance.dense_root().mT)
