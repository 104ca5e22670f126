"""`s & t`: closed forms are merged first, and the rest is solved in the fewest coordinates."""

import contextlib
import copy
import functools
from typing import Any

import numpy as np
import torch

from .._checks.arrays import device_of
from .._checks.labels import agreeing, held_labels
from .._dense.rounding import agreement_bound, disagrees
from .._plumbing.limits import require_memory
from .._sparse.matrix import FULL_SHARE
from ..operators.orbits import first_positions, signed_components
from .base import Structure, needs_no_basis, precision_of
from .checks import ConstraintConflictError, conflict, require_index_arrays
from .kronecker import Kron
from .labelled import Labelled, labelling_from
from .numerical import Constrained, eliminated, parts_of
from .sparse_constrained import WORTH_SPARSE, SparseConstrained, resolves
from .sums import KnownSums
from .ties import Tied, Unstructured


def intersect(one: Structure, other: Structure) -> Structure:
    if one.shape != other.shape:
        raise ValueError(f"cannot intersect {one} and {other}: their shapes differ")
    labels = agreeing(held_labels(one), held_labels(other))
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
    result.axis_labels = labels
    return result.to(device, shared["dtype"])


def _merge_ties(one: Labelled, other: Labelled, eps: float, dtype: torch.dtype) -> Labelled:
    """Both labellings at once. The graph has a node for each label, and an edge for each entry."""
    require_index_arrays(one.shape, 9, f"merging {one} and {other}")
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
        require_index_arrays(one.shape, 8, f"merging the fixed values of {one} and {other}")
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
    parts = [parent, *rest]
    shared: dict[str, Any] = {"name": name, "parts": rest, "eps": eps, "dtype": dtype}
    shared["row_eps"] = max(precision_of(part).rows for part in parts)
    if not _stays_sparse(parts):
        count = min(parent.rank, sum(part.size - part.rank for part in rest))
        require_memory(
            4 * parent.rank * count,
            f"{name}, with up to {count} numerical constraints on {parent.rank} values,",
            "give the equations as a sparse matrix, or state them as ties, fixed entries and sums",
        )
        numerical = [part for part in parts if isinstance(part, Constrained)]
        amplification = max((part.amplification for part in numerical), default=1.0)
        equations = (part.sparse_equations() for part in rest)
        # Equations that users wrote may be in any units, which only their own route can judge.
        written = any(part.right is not None for part in numerical)
        with contextlib.suppress(*[ConstraintConflictError] * written):
            elimination = eliminated(parent, equations, eps, amplification)
            found = Constrained.solved(parent, elimination, **shared)
            if not written or resolves(found):
                _refine_offset(found, rest)
                return found
    return SparseConstrained(parent, **shared)


def _refine_offset(found: Constrained, rest: list[Structure]) -> None:
    """Clear small equations of the rounding that the large ones of a later part have left."""
    if len(rest) < 2 or found.shift is None:
        return
    offset = found.offset_flat(torch.device("cpu"))
    assert offset is not None
    member, equations = offset.numpy(), [part.sparse_equations() for part in rest]
    gaps = [(matrix, right - matrix @ member) for matrix, right in equations]
    bound = agreement_bound(found.eps, found.amplification)
    if any((np.abs(gap) > bound * (abs(matrix) @ np.abs(member))).any() for matrix, gap in gaps):
        # Redundant equations may differ by rounding, which no offset mends.
        with contextlib.suppress(ConstraintConflictError):
            change = eliminated(found.parent, gaps, found.eps, found.amplification, True)
            found.shift = found.shift + change.solution.to(found.shift.device)


def _stays_sparse(parts: list[Structure]) -> bool:
    """Whether a dense null space would be slow, and the equations beyond the ties are sparse."""
    others = [part for part in parts if not isinstance(part, Labelled)]
    if any(needs_no_basis(part) for part in others):
        return True
    dense = sum(part.size - part.rank for part in others if not isinstance(part, (KnownSums, Kron)))
    count = sum(part.size - part.rank for part in others)
    every = min(parts[0].rank, sum(part.size - part.rank for part in parts[1:]))
    slow = parts[0].rank * every**2 > WORTH_SPARSE
    return slow and dense <= FULL_SHARE * count


Structure._intersect = intersect
