"""A quick forecast of what a sparse Cholesky factorisation will cost."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .banded import band_pays
from .hubs import are_hubs
from .matrix import Sparse

READ_SECONDS = 3e-10  # in one solve, for each number that the forecast counts
_RADIUS = 12  # steps over which a neighbourhood's growth is watched
_LARGEST_BALL = 10_000  # a neighbourhood this large has shown enough


class Forecast(NamedTuple):
    seconds: float  # on a common processor; good to a factor of a few
    numbers: int  # float64s of memory


def forecast(square: Sparse, designs: Sequence[Sparse] = ()) -> Forecast:
    """For a matrix with the pattern of `square + Σ ΦᵀΦ`, which is not formed.

    A factorisation's cost follows the size w of the cuts that halve the matrix's graph: about
    `10 n w + w³` operations. On a grid of d dimensions `w ∝ n^(1 - 1/d)`, and the growth of a few
    neighbourhoods gives d. A matrix with a narrow band b takes `n b²` operations and no ordering.
    Hubs lie in every cut.
    """
    size = square.shape[0]
    pairs = sum(float(np.square(np.diff(design.starts), dtype=float).sum()) for design in designs)
    assembly, of_pairs = 1e-8 * (pairs + square.nnz), 4 * min(pairs, size**2)
    band = max([square.pattern.bandwidth, *map(_longest_span, designs)])
    # ΦᵀΦ has about as many entries in a row as Φ has, or more.
    nnz = max([square.nnz, *(d.nnz * size // max(d.shape[0], size, 1) for d in designs)])
    if band_pays(size, band, nnz):
        seconds = size * (2e-7 + 1e-10 * band**2) + assembly
        return Forecast(seconds, int(16 * size * (band + 2) + of_pairs))
    degrees = np.diff(square.starts) + sum(_entries_beside(design) for design in designs)
    is_hub, hubs = are_hubs(degrees), 0
    if is_hub.any():  # which would make every neighbourhood the whole graph
        square, *designs = (m.where(~is_hub[m.columns]) for m in (square, *designs))
        hubs = int(is_hub.sum())
    others = np.flatnonzero(~is_hub)
    seeds = [others[len(others) * step // 7] for step in (2, 3, 5)] if size else []
    width = max((_cut_size(seed, square, designs) for seed in seeds), default=0.0)
    # Rows that meet nothing but hubs leave no cut, and fill only the hubs' own block.
    operations = 10 * size * (width + hubs * (width > 1)) + (width + hubs) ** 3
    width += hubs
    stored = min(size * (8 + 10 * np.log2(1 + width)) + width**2, size**2)
    return Forecast(1e-9 * operations + 2e-6 * size + assembly, int(6 * stored + of_pairs))


def _entries_beside(design: Sparse) -> np.ndarray:
    """For each column, how many rows join it to other columns."""
    alone = design.columns[design.starts[:-1][np.diff(design.starts) == 1]]
    return np.diff(design.T.starts) - np.bincount(alone, minlength=design.shape[1])


def _longest_span(design: Sparse) -> int:
    """The bandwidth of ΦᵀΦ: how far apart two columns of one row lie, at most."""
    lengths = np.diff(design.starts)
    if lengths.max(initial=0) <= 1:
        return 0
    starts = design.starts[:-1][lengths > 0]
    last, first = (end.reduceat(design.columns, starts) for end in (np.maximum, np.minimum))
    return int((last - first).max())


def _cut_size(seed: int, square: Sparse, designs: Sequence[Sparse]) -> float:
    size = square.shape[0]
    seen, frontier, volumes = np.zeros(size, bool), np.array([seed]), [1]
    seen[seed] = True
    while len(volumes) <= _RADIUS and volumes[-1] < _LARGEST_BALL:
        reached = [_neighbours(square, frontier)]
        reached += [_neighbours(design, _neighbours(design.T, frontier)) for design in designs]
        frontier = np.unique(np.concatenate(reached))
        frontier = frontier[~seen[frontier]]
        if not len(frontier):  # all of a connected part
            return float(np.diff(volumes, prepend=0).max())
        seen[frontier] = True
        volumes.append(volumes[-1] + len(frontier))
    radius = len(volumes) - 1
    growth = np.log(volumes[-1] / volumes[radius // 2])
    dimensions = max(growth / np.log((radius + 0.5) / (radius // 2 + 0.5)), 1.0)
    # A cut through the middle is about half as large as the surface of a ball.
    return len(frontier) * (size / volumes[-1]) ** (1 - 1 / dimensions) / 2


def _neighbours(matrix: Sparse, rows: np.ndarray) -> np.ndarray:
    """The columns in these rows; of very many, enough to show that they are many."""
    lengths = matrix.starts[rows + 1] - matrix.starts[rows]
    count = np.searchsorted(np.cumsum(lengths), 50 * _LARGEST_BALL) + 1
    rows, lengths = rows[:count], lengths[:count]
    offsets = np.repeat(matrix.starts[rows] - (np.cumsum(lengths) - lengths), lengths)
    found = np.zeros(matrix.shape[1], bool)
    found[matrix.columns[np.arange(lengths.sum()) + offsets]] = True
    return np.flatnonzero(found)
