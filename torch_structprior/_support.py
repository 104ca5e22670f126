"""Keeps `_support.sparse.matrix` importable, where released programs look for `Sparse`."""

import sys

from . import _sparse as sparse
from ._sparse import matrix

sys.modules[f"{__name__}.sparse"], sys.modules[f"{__name__}.sparse.matrix"] = sparse, matrix
