"""The affine sets that a tensor can lie in. Nothing here knows of data or probability."""

from .._plumbing import compat  # noqa: F401  # first, to import the dependencies quietly
from . import intersection  # noqa: F401  # which gives every structure its `&`
from .banded import banded, triangular
from .base import Structure
from .constant import constant
from .constrained import constrained, eigenvector
from .kronecker import kron
from .shifts import circulant, hankel, toeplitz
from .sums import known_sums
from .symmetries import centrosymmetric, cyclic_symmetric, skew_symmetric, symmetric
from .ties import fixed_entries, invariant, tied, unstructured

__all__ = [
    "Structure",
    "banded",
    "centrosymmetric",
    "circulant",
    "constant",
    "constrained",
    "cyclic_symmetric",
    "eigenvector",
    "fixed_entries",
    "hankel",
    "invariant",
    "known_sums",
    "kron",
    "skew_symmetric",
    "symmetric",
    "tied",
    "toeplitz",
    "triangular",
    "unstructured",
]
