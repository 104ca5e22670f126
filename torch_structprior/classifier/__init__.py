"""The classifier: its streamed statistics, its calibration, its ranks and its file."""

from .model import StructuredClassifier
from .storage import load, save

__all__ = ["StructuredClassifier", "load", "save"]
