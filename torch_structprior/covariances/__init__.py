"""The ways to hold a covariance, each in a file of its own, behind the interface in `base`."""

from .base import Covariance, SparseForm
from .dense import Dense
from .diagonal import Diagonal, isotropic
from .improper import Improper
from .precision import Precision
from .slack import WithSlack
from .smooth import Smooth

__all__ = [
    "Covariance",
    "Dense",
    "Diagonal",
    "Improper",
    "Precision",
    "Smooth",
    "SparseForm",
    "WithSlack",
    "isotropic",
]
