"""Structures whose ties and fixed entries the user lists."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks.arrays import (
    Array,
    ShapeLike,
    as_numpy,
    as_permutation,
    as_shape,
    as_tensor,
    device_of,
    float_dtype,
    require_finite,
)
from .._checks.labels import agreeing, table_labels
from .._dense.rounding import EPS, precision
from .._plumbing.compat import DeviceLike
from ..operators.orbits import first_positions, orbits
from .base import Structure
from .checks import require_index_arrays, result_dtype
from .labelled import Labelled, Labelling, flat_indices, labelling_from
from .outer import Dot, Factors, inner_product


class Unstructured(Labelled):
    kind = "unstructured"
    contains_zero = True

    def __init__(self, shape: ShapeLike) -> None:
        super().__init__(shape)
        self.has_outer_kernel = self.identity_basis = True
        self.rank = self.size

    def label_entries(self) -> Labelling:
        return Labelling(np.arange(self.size))

    def set_sizes(self) -> np.ndarray:
        return np.ones(self.size, np.int64)

    def locate(self, indices: Tensor) -> tuple[Tensor, None]:
        return flat_indices(indices, self.shape), None

    def reduce_flat(self, w: Tensor) -> Tensor:
        return w

    def expand_flat(self, z: Tensor) -> Tensor:
        return z

    def project_flat(self, w: Tensor) -> Tensor:
        return w.clone()

    def diagonal_variances(self, variances: Tensor) -> Tensor:
        return variances

    def outer_kernel(self, left: Factors, right: Factors, dot: Dot) -> Tensor:
        return inner_product(left, right, dot)


class Tied(Labelled):
    """A labelling that is stored, not derived from the shape."""

    kind = "tied"
    labels: Tensor
    signs: Tensor | None
    values: Tensor | None

    def __init__(
        self,
        shape: ShapeLike,
        labels: Array,
        signs: Array | None,
        values: Array | None,
        rank: int,
        name: str,
        eps: float = EPS,
        dtype: torch.dtype | None = None,
        device: DeviceLike = None,
    ) -> None:
        super().__init__(shape, dtype, device)
        self.rank, self.name, self.eps = rank, name, eps
        arrays = [None if a is None else as_numpy(a, name) for a in (labels, signs, values)]
        if any(a is not None and a.shape != (self.size,) for a in arrays):
            raise ValueError(f"{name} needs one label for each of its {self.size} entries")
        self._cache["labelling"] = Labelling(*arrays)  # type: ignore[arg-type]
        for field, array in zip(Labelling._fields, arrays, strict=True):
            with torch.inference_mode(False):
                buffer = None if array is None else torch.as_tensor(array, device=device)
            self.register_buffer(field, buffer)
        self.register_buffer("saved_rank", torch.tensor(rank, device=device))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        rank = int(state.get(prefix + "saved_rank", self.rank))
        if rank != self.rank:
            raise RuntimeError(f"the state has rank {rank}, but {self} has rank {self.rank}")
        super()._load_from_state_dict(state, prefix, *args)

    def arguments(self) -> dict[str, object]:
        fields = {field: getattr(self, field) for field in (*Labelling._fields, "rank", "name")}
        return {"shape": self.shape, "eps": self.eps, **fields}

    def label_entries(self) -> Labelling:
        signs, values = (None if t is None else t.cpu().numpy() for t in (self.signs, self.values))
        return Labelling(self.labels.cpu().numpy(), signs, values)

    def _labels(self, device: torch.device) -> tuple[Tensor, Tensor | None]:
        return (self.labels, self.signs) if device == self.device else super()._labels(device)

    def counts(self, device: torch.device) -> Tensor:
        def count() -> Tensor:
            ones = torch.ones_like(self.labels, dtype=torch.float64)
            return ones.new_zeros(self.rank + 1).index_add_(0, self.labels, ones)[:-1]

        return self._constant("counts", count, device)

    def offset_flat(self, device: torch.device) -> Tensor | None:
        return None if self.values is None else self.values.to(device)

    def __repr__(self) -> str:
        return self.name


def unstructured(shape: ShapeLike) -> Structure:
    """All tensors of this shape: R = n, and the prior is Tikhonov's."""
    return Unstructured(shape)


def tied(labels: Array) -> Structure:
    """Tensors shaped like `labels`, whose entries are equal where their labels are.

    Labels are numbers or strings. The coordinates follow each label's first occurrence.
    """
    array = _as_labels(labels)
    shape = as_shape(array.shape, "the shape of labels")
    distinct, numbers = np.unique(array.ravel(), return_inverse=True)
    first = first_positions(numbers, len(distinct))
    labelling = labelling_from(first[numbers])
    name = f"tied({shape}, rank={len(distinct)})"
    structure = Tied(shape, *labelling, len(distinct), name, device=device_of(labels))
    structure.axis_labels = table_labels(labels, "labels", shape)
    # Labels that rise or fall, from any start and round the end, turn back only once.
    turns = int(np.count_nonzero(np.roll(first, -1) < first))
    structure.is_shuffled = array.dtype.kind != "U" and 1 < turns < len(first) - 1
    return structure


def _as_labels(labels: Array) -> np.ndarray:
    try:
        array = as_numpy(labels, "labels")
    except TypeError:
        given = np.asarray(labels, object)
        if not all(issubclass(kind, str) for kind in set(map(type, given.flat))):
            raise TypeError(
                "labels must be a rectangular array of numbers or of strings, with none missing"
            ) from None
        return given.astype(str)
    if not np.isfinite(array).all():
        raise ValueError("labels holds NaN or inf; every entry needs a label")
    return array


def invariant(shape: ShapeLike, *permutations: Array, skew: bool = False) -> Structure:
    """Tensors with `w[p] == w` for each index vector p `(n,)`, where `w = W.flatten()`.

    With `skew`, `w[p] == -w`; entries that would have to equal their own negative are zero.
    """
    shape = as_shape(shape)
    if not permutations:
        raise ValueError("invariant needs at least one permutation")
    size = Unstructured(shape).size
    checked = [as_permutation(p, f"permutation {i}", size) for i, p in enumerate(permutations)]
    first, signs = orbits(np.concatenate([p.reshape(-1, size) for p in checked]), skew)
    rank = int(np.count_nonzero(signs[first == np.arange(size)]))
    name = f"invariant({shape}, rank={rank}{', skew=True' if skew else ''})"
    return Tied(shape, *labelling_from(first, signs), rank, name, device=device_of(*permutations))


def fixed_entries(mask: Array, values: Array = 0.0) -> Structure:
    """Tensors shaped like `mask`, equal to `values` where `mask` is True and free elsewhere.

    `values` is a number or broadcasts to the mask; what it holds at free entries is ignored.
    """
    fixed = as_numpy(mask, "mask")
    if fixed.dtype != bool and not np.isin(fixed, (0, 1)).all():
        raise ValueError("mask must hold True and False (or 1 and 0) only")
    shape, fixed = as_shape(fixed.shape, "the shape of mask"), fixed.astype(bool)
    require_index_arrays(shape, 4, f"fixed_entries({shape})")
    given = as_numpy(values, "values").astype(np.float64)
    try:
        given = np.where(fixed, np.broadcast_to(given, shape), 0.0)
    except ValueError:
        raise ValueError(f"values has shape {given.shape}, but mask has shape {shape}") from None
    require_finite(as_tensor(given, "values"), "values")
    rank, dtype = int(fixed.size - fixed.sum()), float_dtype(values)
    structure = Tied(
        shape,
        free_labels(~fixed),
        None,
        given.ravel() if given.any() else None,
        rank,
        f"fixed_entries({shape}, rank={rank})",
        precision(dtype),
        result_dtype(dtype),
        device_of(mask, values),
    )
    structure.axis_labels = agreeing(
        table_labels(mask, "mask", shape), table_labels(values, "values", shape)
    )
    return structure


def free_labels(free: np.ndarray) -> np.ndarray:
    """A label of its own for each free entry, and the rank for the others."""
    labels = np.cumsum(free.ravel()) - 1
    labels[~free.ravel()] = labels[-1] + 1
    return labels


def with_zeros(structure: Labelled, zero: np.ndarray) -> Labelled:
    """The structure's linear space, with the entries `zero` `(n,)` and all tied to them at 0."""
    signs = None
    if isinstance(structure, Unstructured):
        labels, rank = free_labels(~zero), int(np.count_nonzero(~zero))
    else:
        old, signs, _ = structure.labelling()
        free = np.arange(structure.rank + 1) < structure.rank
        free[old[zero]] = False
        labels, rank = free_labels(free)[old], int(np.count_nonzero(free))
    return Tied(structure.shape, labels, signs, None, rank, f"{structure} with zeros", device="cpu")
