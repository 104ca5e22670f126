"""Maps from inputs to feature tensors."""

from .._plumbing import compat  # noqa: F401  # first, to import the dependencies quietly
from .fourier import PatchFourierFeatures, RandomFourierFeatures
from .layered import LayeredFourierFeatures

__all__ = ["LayeredFourierFeatures", "PatchFourierFeatures", "RandomFourierFeatures"]
