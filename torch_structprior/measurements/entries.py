"""A design that reads single entries."""

import math

import torch
from torch import Tensor

from .._checks.arrays import Array, Shape, as_tensor, device_of
from .._checks.labels import INPUTS, ROWS, labels_of
from .._plumbing.compat import anywhere, readable
from .._sparse.matrix import Sparse
from ..structures import Structure
from ..structures.base import sparse_basis_of
from ..structures.labelled import LISTABLE, Labelled, flat_indices, only_ties
from ..structures.outer import Factors, outer_product
from .design import SPARSE_SECONDS, Design, Reads
from .outer_products import OuterProductDesign
from .reduced import ReducedSparseDesign, Selection
from .tensor_design import Composed, TensorDesign


class Entries:
    """A design whose row i reads the entry `W[tuple(indices[i])]`.

    Args:
        indices: `(N, D)` integers, as `mask.nonzero()` gives. Entries may repeat.
    """

    def __init__(self, indices: Array) -> None:
        index = as_tensor(indices, "indices")
        if index.numel() and (index.is_floating_point() or index.dtype == torch.bool):
            raise TypeError(
                f"indices must be integers, but are {index.dtype}; for a mask, pass mask.nonzero()"
            )
        if index.ndim not in (1, 2):
            raise ValueError(f"indices must have shape (N, D), but have {tuple(index.shape)}")
        self.indices = (index[:, None] if index.ndim == 1 else index).long()
        self.device = device_of(indices)  # None for lists and NumPy arrays, which follow the prior
        self.axis_labels = labels_of(indices, "indices", ROWS, INPUTS)

    def __len__(self) -> int:
        return len(self.indices)

    def __repr__(self) -> str:
        return f"Entries({len(self)} rows)"


class EntryDesign(TensorDesign):
    """`sp.Entries` of a tensor of this shape."""

    reads_entries = True

    def __init__(self, indices: Tensor, shape: Shape) -> None:
        self.indices, self.shape = indices, shape
        self.size, self.device = math.prod(shape), indices.device

    @classmethod
    def checked(cls, given: Entries, structure: Structure, device: torch.device) -> "EntryDesign":
        shape = structure.shape
        indices = given.indices if len(given) else given.indices.new_zeros(0, len(shape))
        if indices.shape[1] != len(shape):
            raise ValueError(
                f"indices have {indices.shape[1]} columns, but {structure} has {len(shape)} modes"
            )
        for mode, column in enumerate(indices.unbind(1) if len(given) else ()):
            least, most = column.aminmax()
            if anywhere((least < 0) | (most >= shape[mode])):
                raise ValueError(
                    f"indices run from {least} to {most} in mode {mode}, which is out of range: "
                    f"{structure} allows 0 to {shape[mode] - 1}"
                )
        return cls(indices.to(device), shape)

    def __len__(self) -> int:
        return len(self.indices)

    def select(self, part: slice) -> "EntryDesign":
        return EntryDesign(self.indices[part], self.shape)

    def take(self, index: Tensor) -> TensorDesign:
        return EntryDesign(self.indices[index], self.shape)

    def dense(self) -> Tensor:
        return outer_product(self.factors())

    def row_norms(self, weights: Tensor | None = None) -> Tensor:
        if weights is not None:
            return self.times(weights)
        return torch.ones(len(self), dtype=torch.float64, device=self.device)

    def factors(self) -> Factors:
        return [
            (column[:, None] == torch.arange(size, device=self.device)).double()
            for column, size in zip(self.indices.unbind(1), self.shape, strict=True)
        ]

    def times(self, w: Tensor) -> Tensor:
        return w[..., flat_indices(self.indices, self.shape)]

    def transposed_times(self, v: Tensor) -> Tensor:
        flat = flat_indices(self.indices, self.shape)
        return v.new_zeros(*v.shape[:-1], self.size).index_add_(-1, flat, v)

    def in_space(self, space: Structure) -> Design:
        if space.locates_entries and only_ties(space):
            return TiedEntries(self, space)
        if space.size > LISTABLE:
            return OuterProductDesign(self.factors()).in_space(space)
        if readable(self.indices) and (basis := sparse_basis_of(space)) is not None:
            rows = basis[flat_indices(self.indices, self.shape).cpu().numpy()]
            return ReducedSparseDesign(Sparse.from_scipy(rows, self.device))
        return _EntriesInSpace(self, space, SPARSE_SECONDS * (len(self) + 4 * self.size))

    def copy(self) -> "EntryDesign":
        return EntryDesign(self.indices.clone(), self.shape)


class _EntriesInSpace(Composed[EntryDesign]):
    def factors(self) -> Factors:
        return self.rows.factors()

    def copy(self) -> Design:
        return self.rows.copy().in_space(self.space)


class TiedEntries(Selection):
    """Entries of a structure of ties. Their coordinates are looked up only when they are needed,
    so that merging millions of them can go a piece at a time."""

    def __init__(self, rows: EntryDesign, space: Labelled) -> None:
        self.rows, self.space, self.device, self.unknowns = rows, space, rows.device, space.rank

    def __len__(self) -> int:
        return len(self.rows)

    def select(self, part: slice) -> Design:
        return TiedEntries(self.rows.select(part), self.space)

    def reads(self) -> Reads:
        labels, signs = self.space.locate(self.rows.indices)
        # A fixed entry has the label R and the weight 0, so any coordinate will do for it.
        index = labels.clamp_max(max(self.unknowns - 1, 0))
        return Reads(index, self.space.entry_weights(labels, signs))

    def factors(self) -> Factors:
        return self.rows.factors()

    def copy(self) -> Design:
        return TiedEntries(self.rows.copy(), self.space)


def coordinate_rows(size: int, device: torch.device, weights: Tensor | None = None) -> Design:
    """A row for each coordinate, times its weight."""
    ones = torch.ones(size, dtype=torch.float64, device=device)
    reads = Reads(torch.arange(size, device=device), ones if weights is None else weights)
    return Selection(reads, size, each_once=weights is None)


def entry_rows(space: Structure, device: torch.device) -> Design:
    """A row for each entry, which is V."""
    indices = torch.ones(space.shape, dtype=torch.bool, device=device).nonzero()
    return EntryDesign(indices, space.shape).in_space(space)
