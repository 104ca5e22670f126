"""`s & t`: closed forms are merged first, and the rest is solved in the fewest coordinates."""

import copy
import functools
from typing import Any

import numpy as np
import scipy.sparse.linalg
import torch

from .._support.arrays import device_of
from .._support.limits import chunks, require_memory
from .._support.rounding import agreement_bound, disagrees
from ..operators.orbits import first_positions, signed_components
from .base import Structure
from .checks import conflict
from .constrained import BLOCK_ROWS, Constrained, parts_of
from .labelled import Labelled, labelling_from
from .nullspace import Elimination
from .sums import KnownSums
from .ties import Tied, Unstructured


def intersect(one: Structure, other: Structure) -> Structure:
    if one.shape != other.shape:
        raise ValueError(f"cannot intersect {one} and {other}: their shapes differ")
    shared: dict[str, Any] = {
        "eps": max(one.eps, other.eps),
        "dtype": torch.promote_types(one.dtype, other.dtype),
    }
    device = device_of(one, other)
    parts = [p for p in parts_of(one) + parts_of(other) if not isinstance(p, Unstructured)] or [one]
    labelled = [part for part in parts if isinstance(part, Labelled)]
    sums = [part for part in parts if isinstance(part, KnownSums)]
    # Copies, so that moving the result leaves the operands where they are.
    merged = [copy.deepcopy(p) for p in parts if not isinstance(p, (Labelled, KnownSums))]
    if len(labelled) > 1:
        merged.append(functools.reduce(functools.partial(_merge_ties, **shared), labelled))
    else:
        merged += copy.deepcopy(labelled)
    if sums:
        dims = [modes for part in sums for modes in part.dims]
        totals = [total for part in sums for total in part.totals()]
        merged.append(KnownSums(one.shape, dims, totals, **shared))
    parent, *rest = sorted(merged, key=lambda part: part.rank)
    result = _restrict(parent, rest, f"{one} & {other}", **shared) if rest else parent
    return result.to(device, shared["dtype"])


def _merge_ties(one: Labelled, other: Labelled, eps: float, dtype: torch.dtype) -> Labelled:
    """Both labellings at once. The graph has a node for each label, and an edge for each entry."""
    a, b = one.labelling(), other.labelling()
    ones = np.ones(one.size, np.int8)
    sign_a, sign_b = (ones if side.signs is None else side.signs for side in (a, b))
    free_a, free_b = a.labels < one.rank, b.labels < other.rank
    both, count = free_a & free_b, one.rank + other.rank
    component, relative = signed_components(
        count, a.labels[both], b.labels[both] + one.rank, sign_a[both] != sign_b[both]
    )
    # Entries that both sides fix go to one spare node.
    node = np.where(free_a, a.labels, np.where(free_b, b.labels + one.rank, count))
    component = np.append(component, count)[node]
    signs = np.append(relative, 0).astype(np.int8)[node] * np.where(free_a, sign_a, sign_b)

    values = None
    if a.values is not None or b.values is not None:
        value_a, value_b = (0.0 * ones if side.values is None else side.values for side in (a, b))
        wanted = np.where(free_a, value_b, value_a)
        level = np.zeros(count + 1)
        level[component[~both]] = (wanted * signs)[~both]
        values = np.where(node == count, wanted, level[component] * signs)
        sizes = np.abs(wanted[~both & (wanted != 0)])
        typical = np.median(sizes) if len(sizes) else 0.0
        for free, value in ((free_a, value_a), (free_b, value_b)):
            gap = np.abs(values - value)[~free]
            if disagrees(gap, np.maximum(np.abs(value[~free]), typical), agreement_bound(eps, 2)):
                raise conflict(f"{one} and {other} fix an entry to values that differ", gap.max())

    pinned = np.zeros(count + 1, bool)
    pinned[component[~both]] = True
    signs[pinned[component]] = 0
    first = first_positions(component, count + 1)[component]
    labelling = labelling_from(first, signs * signs[first])
    rank = int(np.count_nonzero(signs[first == np.arange(one.size)]))
    values = values if values is not None and values.any() else None
    return Tied(one.shape, *labelling[:2], values, rank, f"{one} & {other}", eps, dtype)


def _restrict(
    parent: Structure, rest: list[Structure], name: str, eps: float, dtype: torch.dtype
) -> Structure:
    """Impose the equations of `rest` on the coordinates of `parent`."""
    count = min(parent.rank, sum(part.size - part.rank for part in rest))
    require_memory(
        4 * parent.rank * count,
        f"{name}, with up to {count} numerical constraints on {parent.rank} values,",
        "only ties and fixed entries, or several known sums, combine in closed form",
    )
    cpu = torch.device("cpu")
    numerical = [part for part in (parent, *rest) if isinstance(part, Constrained)]
    amplification = max((part.amplification for part in numerical), default=1.0)
    elimination, offset = Elimination(parent.rank, cpu, amplification), parent.offset_flat(cpu)
    scale = 0.0 if offset is None else float(offset.norm())
    basis = parent.sparse_basis() if isinstance(parent, Labelled) else None
    for other in rest:
        matrix, right = other.sparse_equations()
        lengths = torch.as_tensor(scipy.sparse.linalg.norm(matrix, axis=1), device=cpu)
        right = right if offset is None else right - matrix @ offset.numpy()
        matrix = matrix if basis is None else matrix @ basis
        for part in chunks(len(right), matrix.shape[1], BLOCK_ROWS):
            rows = torch.as_tensor(matrix[part].toarray(), device=cpu)
            rows = parent.reduce_flat(rows) if basis is None else rows
            elimination.add(
                rows, torch.tensor(right[part], device=cpu), lengths[part], (eps, eps), scale
            )
    return Constrained.solved(parent, elimination, name=name, parts=rest, eps=eps, dtype=dtype)
