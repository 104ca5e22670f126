"""Chosen entries of `Z = (L D Lᵀ)⁻¹` from a sparse factor, by Takahashi's recursions.

Take a supernode's columns C, and the rows R below them where L has non-zeros. With
`U = L_RC L_CC⁻¹`,

    Z_RC = -Z_RR U        Z_CC = L_CC⁻ᵀ D_C⁻¹ L_CC⁻¹ - Uᵀ Z_RC

C and R together are the supernode's front. R lies within the parent's front, so the recursion runs
from the root down and keeps one level of dense fronts. It takes about twice the arithmetic of the
factorisation. The supernodes of a level are padded to a few common sizes, and done in batches.
"""

import numpy as np
import scipy.sparse

from .elimination_tree import depths, elimination_tree, supernode_tops

LARGEST_BATCH = 1 << 19  # numbers in the fronts of one batch, which then stay in the cache


def selected_inverse(
    lower: scipy.sparse.csc_array, pivots: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """`Z[rows, columns]`, for L with a unit diagonal and the diagonal `pivots` of D.

    The entries must have `rows >= columns`, and include all such non-zeros of `L D Lᵀ`.
    """
    size, off_diagonal = len(pivots), rows > columns
    tree = elimination_tree(size, columns[off_diagonal], rows[off_diagonal])
    fronts = Fronts(tree, lower, rows, columns)
    panels, wanted = fronts.panels(lower), fronts.panel_positions(rows, columns)
    inverse_pivots = np.ones(fronts.pivot_start[-1], pivots.dtype)
    inverse_pivots[fronts.pivot_start[fronts.node] + fronts.place] = 1 / pivots

    above = np.zeros(1, pivots.dtype)
    for level in fronts.levels():
        base = fronts.front_start[level[0].start]
        current = np.empty(fronts.front_start[level[-1].stop] - base, pivots.dtype)
        for batch in level:
            width, order = fronts.width[batch.start], fronts.order[batch.start]
            panel = _part(panels, fronts.panel_start, batch).reshape(-1, order, width)
            front = _part(current, fronts.front_start, batch, base).reshape(-1, order, order)
            front[:, width:, width:] = above.take(fronts.positions_in_parent(batch))
            _takahashi(panel, _part(inverse_pivots, fronts.pivot_start, batch), front)
            panel[...] = front[:, :, :width]  # L's columns are not needed again
        above = current
    return panels[wanted]


def _part(values: np.ndarray, starts: np.ndarray, batch: slice, base: int = 0) -> np.ndarray:
    return values[starts[batch.start] - base : starts[batch.stop] - base]


def _takahashi(panel: np.ndarray, inverse_pivots: np.ndarray, front: np.ndarray) -> None:
    """Fill in Z_RC and Z_CC of each front, from its Z_RR and its panel `[L_CC; L_RC]`."""
    width = panel.shape[2]
    triangle = panel[:, :width]
    triangle[:, np.arange(width), np.arange(width)] = 1  # also where it is padded
    inverse = np.linalg.inv(triangle)
    update = panel[:, width:] @ inverse
    below = -(front[:, width:, width:] @ update)
    own = inverse.mT @ (inverse * inverse_pivots.reshape(-1, width, 1))
    front[:, :width, :width] = own - update.mT @ below
    front[:, width:, :width], front[:, :width, width:] = below, below.mT


class Fronts:
    """Where each supernode's numbers lie. Supernodes are numbered by level, then by padded size.

    Attributes:
        node, place: each column's supernode, and its position among that one's columns.
        width, order: the padded number of each supernode's columns, and of its front's rows.
        below: the rows R of all supernodes, as sorted keys `supernode · n + row`.
    """

    def __init__(
        self, tree: np.ndarray, lower: scipy.sparse.csc_array, rows: np.ndarray, columns: np.ndarray
    ) -> None:
        self.size = size = len(tree)
        tops, node = np.unique(supernode_tops(tree, np.diff(lower.indptr)), return_inverse=True)
        parent = np.append(node, len(tops))[tree[tops]]
        of_tops = lower[:, tops].tocoo()
        nodes, below = _closed_rows(
            tops, parent, np.append(of_tops.col, node[columns]), np.append(of_tops.row, rows)
        )
        level, width = depths(parent), _padded(np.bincount(node))
        order = width + _padded(np.bincount(nodes, minlength=len(tops)))
        ranking = np.lexsort((order, width, level))
        number = np.append(np.argsort(ranking), len(tops))
        self.node, self.parent = number[node], number[parent[ranking]]
        self.level, self.width, self.order = level[ranking], width[ranking], order[ranking]
        self.below = np.sort(number[nodes] * size + below)
        self.below_start = _starts(np.bincount(number[nodes], minlength=len(tops)))

        by_node = np.argsort(self.node, kind="stable")
        self.place = np.empty(size, int)
        self.place[by_node] = np.arange(size) - _starts(np.bincount(self.node))[self.node[by_node]]
        self.pivot_start = _starts(self.width)
        self.panel_start = _starts(self.width * self.order)
        self.front_start = _starts(self.order**2)
        nodes, below = np.divmod(self.below, size)
        self.row_in_parent = np.append(self._row_in_front(self.parent[nodes], below), 0)

    def _row_in_front(self, nodes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        found = np.searchsorted(self.below, nodes * self.size + rows)
        found += (self.width - self.below_start[:-1])[nodes]
        return np.where(self.node[rows] == nodes, self.place[rows], found)

    def panel_positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        nodes = self.node[columns]
        row_start = self._row_in_front(nodes, rows) * self.width[nodes]
        return self.panel_start[nodes] + row_start + self.place[columns]

    def panels(self, lower: scipy.sparse.csc_array) -> np.ndarray:
        """The dense blocks `[L_CC; L_RC]` of all supernodes, end to end."""
        panels = np.zeros(self.panel_start[-1], lower.dtype)
        cuts = np.searchsorted(lower.indptr, np.arange(0, lower.nnz, LARGEST_BATCH))
        for start, stop in zip(cuts, np.append(cuts[1:], self.size), strict=True):
            entries = slice(lower.indptr[start], lower.indptr[stop])
            columns = np.repeat(np.arange(start, stop), np.diff(lower.indptr[start : stop + 1]))
            panels[self.panel_positions(lower.indices[entries], columns)] = lower.data[entries]
        return panels

    def levels(self) -> list[list[slice]]:
        """For each level, runs of supernodes of one padded size."""
        keys = np.stack(
            [self.level, self.width, self.order, self.front_start[:-1] // LARGEST_BATCH]
        )
        starts = np.flatnonzero(np.diff(keys, prepend=-1).any(0)).tolist()
        levels: list[list[slice]] = [[] for _ in range(self.level[-1] + 1)]
        for start, stop in zip(starts, [*starts[1:], len(self.level)], strict=True):
            levels[self.level[start]].append(slice(start, stop))
        return levels

    def positions_in_parent(self, batch: slice) -> np.ndarray:
        """Where each Z_RR lies among the fronts of the level above.

        Padding reads any entry, because the zeros of L multiply it.
        """
        count = self.order[batch.start] - self.width[batch.start]
        if not count:
            return np.zeros((batch.stop - batch.start, 0, 0), int)
        entries = self.below_start[batch, None] + np.arange(count)
        real = entries < self.below_start[1:][batch, None]
        rows, parent = self.row_in_parent[np.where(real, entries, -1)], self.parent[batch, None]
        base = self.front_start[np.searchsorted(self.level, self.level[batch.start] - 1)]
        row_starts = self.front_start[parent] - base + rows * self.order[parent]
        return row_starts[:, :, None] + rows[:, None, :]


def _closed_rows(
    tops: np.ndarray, parent: np.ndarray, nodes: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs (supernode, row below it), completed so that a parent has its children's rows."""
    shape = len(tops), tops[-1] + 1
    known = scipy.sparse.csr_array(shape, dtype=bool)
    while len(nodes):
        below = rows > tops[nodes]
        offered = np.ones(np.count_nonzero(below), bool), (nodes[below], rows[below])
        new = scipy.sparse.csr_array(offered, shape) > known
        known = known + new
        nodes, rows = new.nonzero()
        nodes = parent[nodes]
    return known.nonzero()


def _padded(sizes: np.ndarray) -> np.ndarray:
    """Rounded up to one of a few sizes, by a quarter at most, or to a multiple of 4."""
    step = 2 ** np.maximum(np.log2(np.maximum(sizes, 1)).astype(int) - 2, 2)
    return -(-sizes // step) * step


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(sizes))
