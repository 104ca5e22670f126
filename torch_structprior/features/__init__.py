"""Maps from inputs to feature tensors."""

from .fourier import PatchFourierFeatures, RandomFourierFeatures
from .layered import LayeredFourierFeatures

__all__ = ["LayeredFourierFeatures", "PatchFourierFeatures", "RandomFourierFeatures"]
