"""The classifier: its streamed statistics, its calibration, its ranks and its file."""

from .._plumbing import compat  # noqa: F401  # first, to import the dependencies quietly
from .model import StructuredClassifier
from .storage import load, save

__all__ = ["StructuredClassifier", "load", "save"]
