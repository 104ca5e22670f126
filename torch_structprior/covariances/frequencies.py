"""Sums over all frequencies of a grid, from a few of them.

Along each mode, a smooth function f of the frequency is interpolated from nodes that lie further
apart as the frequency rises: `f ≈ W f(nodes)`. So `Σ_k a_k f_k ≈ (Wᵀ a) · f(nodes)`, and the
weights `Wᵀ a` serve every f. A 512² grid has about 3,000 nodes.
"""

import math

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._sparse.matrix import Sparse
from .grid import Grid

_POINTS = 6  # of each interpolating polynomial
# Between nodes, the log of f changes by at most this. The relative error of f is then about
# `0.005 · _CHANGE^6 = 2e-5`, where a million values leave a variance uncertain by 1e-3.
_CHANGE = 0.4


class FrequencyNodes:
    """For functions that rise or fall no faster than this `power` of the frequency.

    Attributes:
        eigenvalues: those of each mode's `DᵀD` at its nodes, shaped to broadcast with the others'.
        counts: how many of the grid's basis vectors each node stands for, `(nodes,)`.
    """

    def __init__(self, grid: Grid, power: int) -> None:
        self.grid, self.eigenvalues = grid, {}
        self._weights: dict[int, Sparse] = {}
        for dim, basis in grid.bases.items():
            steps = np.arange(basis.size)
            frequencies = np.minimum(steps, basis.size - steps) if grid.periodic else steps
            nodes = _nodes(int(frequencies.max()), _CHANGE / power)
            weights = _interpolation(nodes, frequencies).T
            self._weights[dim] = Sparse.from_scipy(weights, grid.device)
            values = basis.eigenvalues[torch.as_tensor(nodes, device=grid.device)]
            self.eigenvalues[dim] = values.view(-1, *[1] * (-dim - 1))
        others = math.prod(grid.shape) // math.prod(grid.shape[dim] for dim in grid.bases)
        sums = (w.row_sums().view_as(self.eigenvalues[dim]) for dim, w in self._weights.items())
        one = torch.ones(1, dtype=torch.float64, device=grid.device)
        self.counts = math.prod(sums, start=others * one).flatten()

    def gathered(self, terms: Tensor) -> Tensor:
        """`Wᵀ a`, for a term of each basis vector. Modes with no transform are summed over."""
        tensor = terms.view(self.grid.shape)
        for dim in range(-tensor.ndim, 0):
            if dim in self._weights:
                tensor = self._weights[dim].times(tensor.movedim(dim, -1)).movedim(-1, dim)
            else:
                tensor = tensor.sum(dim, keepdim=True)
        return tensor.flatten()


def _nodes(highest: int, spacing: float) -> np.ndarray:
    """Whole numbers from 0 to `highest`, each at most this share, or else 1, above the last."""
    nodes = [0]
    while nodes[-1] < highest:
        nodes.append(min(nodes[-1] + max(int(spacing * nodes[-1]), 1), highest))
    return np.array(nodes)


def _interpolation(nodes: np.ndarray, points: np.ndarray) -> scipy.sparse.csr_array:
    """W: Lagrange's weights for each point, on the nodes around it."""
    count = min(_POINTS, len(nodes))
    first = (np.searchsorted(nodes, points) - count // 2).clip(0, len(nodes) - count)
    columns = first[:, None] + np.arange(count)
    around, weights = nodes[columns], np.ones(columns.shape)
    for shift in range(1, count):
        other = np.roll(around, shift, 1)
        weights *= (points[:, None] - other) / (around - other)
    starts = count * np.arange(len(points) + 1)
    return scipy.sparse.csr_array(
        (weights.ravel(), columns.ravel(), starts), (len(points), len(nodes))
    )
