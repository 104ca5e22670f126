"""Signed orbits, found as the connected components of a graph."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


def signed_components(
    size: int, left: np.ndarray, right: np.ndarray, negated: np.ndarray | bool
) -> tuple[np.ndarray, np.ndarray]:
    """Solve `x[left] = ±x[right]`, with a minus where `negated`, in near-linear time.

    Returns the first node of each node's component, and its sign relative to that node. The sign
    is 0 where the equations force the whole component to zero.
    """
    if not np.any(negated):
        return _first_nodes(size, left, right), np.ones(size, np.int8)
    # Node i + size stands for -x[i]; a component that holds both is zero.
    shift = np.asarray(negated) * size
    first = _first_nodes(
        2 * size,
        np.concatenate([left, left + size]),
        np.concatenate([right + shift, right + size - shift]),
    )
    plus, minus = first[:size], first[size:]
    return np.minimum(plus, minus), np.sign(minus - plus).astype(np.int8)


def _first_nodes(size: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    graph = coo_array((np.ones(len(left), bool), (left, right)), shape=(size, size))
    count, component = connected_components(graph, directed=False)
    return first_positions(component, count)[component]


def first_positions(labels: np.ndarray, count: int) -> np.ndarray:
    """Where each of the labels 0..count-1 first occurs."""
    first = np.full(count, len(labels))
    np.minimum.at(first, labels, np.arange(len(labels)))
    return first


def orbits(permutations: np.ndarray, skew: bool) -> tuple[np.ndarray, np.ndarray]:
    """`signed_components` of `x[p] = ±x` for each row p of `permutations`."""
    count, size = permutations.shape
    return signed_components(size, np.tile(np.arange(size), count), permutations.ravel(), skew)
