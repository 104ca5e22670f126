"""Ready-made models, and their files."""

from .classifier import StructuredClassifier
from .gp import StructuredGP
from .storage import load, save

__all__ = ["StructuredClassifier", "StructuredGP", "load", "save"]
