"""The elimination tree of a sparse Cholesky factor, and its columns grouped into supernodes.

Column j's parent is the first row below the diagonal where the factor has a non-zero. A root's
parent is n. Everything here works on whole arrays, in O(log n) passes.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

SMALL_SUBTREE = 12  # columns up to which a whole subtree is cheaper as one dense block


def elimination_tree(size: int, early: np.ndarray, late: np.ndarray) -> np.ndarray:
    """Each column's parent, for a symmetric pattern with the entries `(early, late)`, early < late.

    The factor itself cannot tell: it leaves out entries that cancel or underflow.
    """
    # The tree depends only on which columns are connected among the first j, for each j. So does a
    # spanning tree that prefers early columns, and that has fewer edges.
    edges = early.astype(np.intc), late.astype(np.intc)  # SciPy 1.15 takes no longer index here
    graph = scipy.sparse.csr_array((late + 1.0, edges), shape=(size, size))
    early, late = minimum_spanning_tree(graph, overwrite=True).nonzero()
    parent, columns = np.full(size, size), np.arange(size)
    for bit in reversed(range(size.bit_length())):
        # Halve each range of columns. Eliminating a connected part of the first half joins all its
        # neighbours in the second, and the earliest of them is the parent of its last column.
        crosses = (early ^ late) >> bit > 0
        inside = np.ones(np.count_nonzero(~crosses)), (early[~crosses], late[~crosses])
        count, part = connected_components(scipy.sparse.csr_array(inside, (size, size)), False)
        last = np.zeros(count, columns.dtype)
        last[part] = columns
        eliminated, neighbour = last[part[early[crosses]]], late[crosses]
        np.minimum.at(parent, eliminated, neighbour.astype(parent.dtype))
        early[crosses] = parent[eliminated]
        early, late = early[early != late], late[early != late]
    return parent


def depths(parent: np.ndarray) -> np.ndarray:
    """The number of ancestors of each node, by pointer doubling."""
    size = len(parent)
    ancestor, depth = np.append(parent, size), np.append(parent < size, 0)
    while (ancestor < size).any():
        ancestor, depth = ancestor[ancestor], depth + depth[ancestor]
    return depth[:size]


def supernode_tops(parent: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each column, the last column of its supernode. `counts` are the columns' non-zeros.

    A supernode is a small subtree, or a stretch of a path whose columns are about equally long.
    Any connected piece of the tree would be correct; these waste few zeros as dense blocks.
    """
    size, columns = len(parent), np.arange(len(parent))
    subtree = np.ones(size + 1, int)
    for _ in range(SMALL_SUBTREE):  # exact for the small ones, and above the limit for the others
        subtree = 1 + np.bincount(parent, subtree[:size], size + 1).astype(int)
    small = subtree[parent] <= SMALL_SUBTREE

    heaviest_child = np.full(size + 1, -1)
    np.maximum.at(heaviest_child, parent, counts.astype(np.int64) * size + columns)
    length_class = np.append(np.log2(counts + 24) * 2, -1).astype(int)
    stretch = np.where(counts < 48, 16, 128)
    on_path = (heaviest_child[parent] % size == columns) & (depths(parent) % stretch > 0)
    on_path &= length_class[:size] == length_class[parent]

    top = np.where((small | on_path) & (parent < size), parent, columns)
    while (top != top[top]).any():
        top = top[top]
    return top
