"""`LinearOperator` subclasses that multiply without forming their matrix."""

from .._plumbing import compat  # noqa: F401  # first, to import the dependencies quietly
from .covariance import StructuredCovarianceLinearOperator
from .cycle_basis import CycleBasisLinearOperator
from .permutation_average import PermutationAverageLinearOperator

__all__ = [
    "CycleBasisLinearOperator",
    "PermutationAverageLinearOperator",
    "StructuredCovarianceLinearOperator",
]
