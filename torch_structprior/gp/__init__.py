"""GPyTorch kernels, the mean and the model, and every private hook of GPyTorch that they use."""

from .._plumbing import compat  # noqa: F401  # first, to import the dependencies quietly
from . import patches  # noqa: F401
from .invariant import InvariantKernel
from .model import StructuredGP
from .polynomial import StructuredPolynomialKernel
from .structured import StructuredKernel, StructuredMean

__all__ = [
    "InvariantKernel",
    "StructuredGP",
    "StructuredKernel",
    "StructuredMean",
    "StructuredPolynomialKernel",
]
