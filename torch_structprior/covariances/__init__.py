"""The ways to hold a covariance, each in a file of its own, behind the interface in `base`."""

from .autoregression import Autoregression
from .base import Covariance, SparseForm
from .dense import Dense
from .diagonal import Diagonal, isotropic
from .precision import Precision
from .random_walk import RandomWalk
from .slack import WithSlack
from .smooth import Smooth

__all__ = [
    "Autoregression",
    "Covariance",
    "Dense",
    "Diagonal",
    "Precision",
    "RandomWalk",
    "Smooth",
    "SparseForm",
    "WithSlack",
    "isotropic",
]
