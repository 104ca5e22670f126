"""Maps from inputs to feature tensors."""

from .fourier import PatchFourierFeatures, RandomFourierFeatures

__all__ = ["PatchFourierFeatures", "RandomFourierFeatures"]
