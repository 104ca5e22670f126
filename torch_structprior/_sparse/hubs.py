"""Rows with far more entries than the others, such as a grand total's or a season's."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

_HUB = 10  # times the median row's non-zeros
_FEW = 1000  # hubs, whose dense block takes next to no time
_NARROW = 4  # times the mean row's non-zeros, up to which a band counts as a series


def are_hubs(degrees: np.ndarray) -> np.ndarray:
    """Which rows to eliminate last. They then make a dense block, so there must be few."""
    if not len(degrees):
        return np.zeros(0, bool)
    is_long, root = degrees > _HUB * max(np.median(degrees), 1), len(degrees) ** 0.5
    return is_long if is_long.sum() <= max(4 * root, _FEW) else is_long & (degrees > root)


def dissected(matrix: scipy.sparse.csr_array) -> np.ndarray | None:
    """Nested dissection's order, if some order makes the matrix a narrow band.

    Eliminating a series from its end would carry every hub along. In this order a piece meets only
    its own: it takes every other block of the band, then every other one of the rest, and so on.
    """
    size = matrix.shape[0]
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    place, (rows, columns) = np.argsort(order), matrix.tocoo().coords
    width = max(int((place[rows] - place[columns]).max(initial=0)), 1)
    if width * size > _NARROW * matrix.nnz:
        return None
    blocks = np.arange(size) // width + 1
    return order[np.argsort(blocks & -blocks, kind="stable")]
