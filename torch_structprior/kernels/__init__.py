"""GPyTorch kernels, and the matching mean."""

from . import patches  # noqa: F401
from .invariant import InvariantKernel
from .polynomial import StructuredPolynomialKernel
from .structured import StructuredKernel, StructuredMean

__all__ = ["InvariantKernel", "StructuredKernel", "StructuredMean", "StructuredPolynomialKernel"]
