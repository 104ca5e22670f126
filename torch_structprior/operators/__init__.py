"""`LinearOperator` subclasses that multiply without forming their matrix."""

from .covariance import StructuredCovarianceLinearOperator
from .cycle_basis import CycleBasisLinearOperator
from .permutation_average import PermutationAverageLinearOperator

__all__ = [
    "CycleBasisLinearOperator",
    "PermutationAverageLinearOperator",
    "StructuredCovarianceLinearOperator",
]
