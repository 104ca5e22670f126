"""The ways to hold a covariance, each in a file of its own, behind the interface in `base`."""

from .base import Covariance
from .dense import Dense
from .diagonal import Diagonal, isotropic
from .improper import Improper
from .slack import WithSlack

__all__ = ["Covariance", "Dense", "Diagonal", "Improper", "WithSlack", "isotropic"]
