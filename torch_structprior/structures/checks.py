"""Checks on the arguments of structures, and on the tensors that are meant to fit one."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .._checks.arrays import Array, Placed, Shape, as_float
from .._checks.labels import agreeing, held_labels, table_labels
from .._plumbing.limits import require_memory

Dims = int | Sequence[int] | None


class Shaped(Placed, Protocol):
    """What these checks need of a structure."""

    shape: Shape
    size: int


def as_entries(structure: Shaped, W: Array, name: str = "W") -> Tensor:
    """W `(..., *shape)` as a floating tensor `(..., n)`."""
    tensor, order = as_float(W, name, structure), len(structure.shape)
    if tensor.shape[-order:] != structure.shape:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but {structure} needs one that ends in "
            f"{structure.shape}"
        )
    if not isinstance(W, Tensor):
        require_labels(structure, W, name, structure.shape)
    return tensor.flatten(-order)


def fits_entries(given: Shape, shape: Shape) -> bool:
    """Whether an array of the `given` shape is vec(W), or broadcasts to W."""
    pairs = zip(reversed(given), reversed(shape), strict=False)
    broadcasts = len(given) <= len(shape) and all(own in (1, size) for own, size in pairs)
    return broadcasts or given == (math.prod(shape),)


def for_each_entry(values: Tensor, shape: Shape) -> Tensor:
    """Values that `fits_entries`, as `(n,)`."""
    return values if values.shape == (math.prod(shape),) else values.expand(shape).flatten()


def require_labels(holder: object, table: Array, name: str, shape: Shape) -> None:
    """Refuse a table whose labels are in another order than those that `holder` has seen."""
    if labels := table_labels(table, name, shape):
        agreeing(held_labels(holder), labels)


def require_entries(structure: Shaped, copies: int = 1, dtype: torch.dtype = torch.float64) -> None:
    """Refuse at once if this many whole tensors cannot be held."""
    require_memory(
        2 * copies * structure.size,
        f"holding the {structure.size:.3g} entries of {structure}",
        "work with its coordinates (latent_mean), sp.Entries or sp.OuterProducts",
        dtype.itemsize,
    )


def require_index_arrays(shape: Shape, count: int, what: str) -> None:
    """Refuse at once work that holds this many 8-byte numbers for each entry, free or not."""
    require_memory(
        count * math.prod(shape),
        what,
        "make the free values the unknowns, such as the weights of a network's edges",
    )


def result_dtype(dtype: torch.dtype | None) -> torch.dtype:
    """A module made from float64 data gives float64 results."""
    return torch.promote_types(dtype or torch.get_default_dtype(), torch.get_default_dtype())


class ConstraintConflictError(ValueError):
    """Constraints that no tensor meets."""


def conflict(what: str, amount: float) -> ValueError:
    return ConstraintConflictError(
        f"the constraints conflict: {what} by {amount:.3g}, so no tensor meets them"
    )


def as_dims(dims: Dims, shape: Shape) -> tuple[int, ...]:
    """Distinct modes of `shape`, in increasing order. None means all of them."""
    if dims is None:
        return tuple(range(len(shape)))
    given = np.atleast_1d(np.asarray(dims))
    if given.ndim != 1 or not given.size or given.dtype.kind not in "iu":
        raise ValueError(f"dims must name one mode or several, as integers, but is {dims!r}")
    if (given < -len(shape)).any() or (given >= len(shape)).any():
        raise ValueError(f"dims is {dims}, but shape {shape} has {len(shape)} modes")
    modes = tuple(sorted({int(d) % len(shape) for d in given}))
    if len(modes) < len(given):
        raise ValueError(f"dims names a mode twice: {dims}")
    return modes
