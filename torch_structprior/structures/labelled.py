"""The one mechanism behind every structure that ties, negates or fixes entries."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple, TypeGuard

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._checks.arrays import ShapeLike
from .._dense.rounding import EPS
from .._plumbing.compat import DeviceLike
from .._plumbing.module import cached
from ..operators import CycleBasisLinearOperator
from ..operators.basis import BasisOperator
from ..operators.cycle_basis import gather_values, scatter_sum
from ..operators.orbits import first_positions
from .base import Equations, Rounding, Structure
from .checks import require_entries

LISTABLE = 1 << 26  # entries up to which a tensor may be held whole to index it


class Labelling(NamedTuple):
    """Entry i is `signs[i] · value[labels[i]]`, or `values[i]` where its label is the rank."""

    labels: np.ndarray
    signs: np.ndarray | None = None
    values: np.ndarray | None = None


def labelling_from(first: np.ndarray, signs: np.ndarray | None = None) -> Labelling:
    """The labelling in which entry i is `signs[i]` times the entry at the flat index `first[i]`.

    That is the first entry of its orbit. A sign of 0 fixes an entry at 0.
    """
    first = first.ravel()
    leads = first == np.arange(len(first))
    if signs is None:
        return Labelling((np.cumsum(leads) - 1)[first])
    signs = signs.ravel()
    number = np.cumsum(leads & (signs != 0))
    labels = np.where(signs != 0, number[first] - 1, number[-1])
    negated = signs < 0
    return Labelling(labels, np.where(negated, -1, 1).astype(np.int8) if negated.any() else None)


class Labelled(Structure):
    """A structure that ties, negates or fixes entries.

    A subclass sets `rank`, the number of free labels, and gives `label_entries`. `_sums` and
    `_spread` are the two operations; it may give faster ones.
    """

    # Set it if no entry is fixed at another value. The offset then needs no labelling, so the
    # structure may have more entries than memory holds.
    contains_zero: ClassVar[bool] = False
    # If the rows of a matrix are windows of one series: how far each lies from the one above.
    window_step: ClassVar[int] = 0
    # Whether the user has numbered the values in another order than that of the coordinates.
    is_shuffled = False

    def __init__(
        self, shape: ShapeLike, dtype: torch.dtype | None = None, device: DeviceLike = None
    ) -> None:
        super().__init__(shape, dtype, device)
        self.only_ties, self.locates_entries = True, self.size <= LISTABLE

    @abstractmethod
    def label_entries(self) -> Labelling:
        """Label all n entries."""

    def labelling(self) -> Labelling:
        """The labelling, built once."""
        if "labelling" not in self._cache:
            require_entries(self, 3)
            self._cache["labelling"] = self.label_entries()
        return self._cache["labelling"]

    def offset_flat(self, device: torch.device) -> Tensor | None:
        if self.contains_zero:
            return None
        values = self._constant("values", lambda: self.labelling().values, device)
        return None if values is None else values.double()

    def set_sizes(self) -> np.ndarray:
        """The number of entries with each label."""
        return np.bincount(self.labelling().labels, minlength=self.rank)[: self.rank]

    def _first(self) -> np.ndarray:
        return first_positions(self.labelling().labels, self.rank + 1)[: self.rank]

    def positions(self) -> np.ndarray:
        """`coordinates`, on the host."""
        return np.stack(np.unravel_index(self._first(), self.shape), -1)

    def first_entries(self, device: torch.device) -> Tensor:
        """The index `(R, D)` of each value's first entry, whose sign is +."""

        def find() -> np.ndarray:
            return np.stack(np.unravel_index(self._first(), self.shape), -1)

        return self._constant("first_entries", find, device).long()

    def _labels(self, device: torch.device) -> tuple[Tensor, Tensor | None]:
        return (
            self._constant("labels", lambda: self.labelling().labels, device),
            self._constant("signs", lambda: self.labelling().signs, device),
        )

    def counts(self, device: torch.device) -> Tensor:
        """`set_sizes` in float64 on the device."""
        return self._constant("counts", lambda: self.set_sizes().astype(np.float64), device)

    def _weights(self, like: Tensor) -> Tensor:
        return self.counts(like.device).rsqrt().to(like.dtype)

    def locate(self, indices: Tensor) -> tuple[Tensor, Tensor | None]:
        """The labels and signs of the entries at `indices` `(N, D)`."""
        labels, signs = self._labels(indices.device)
        flat = flat_indices(indices, self.shape)
        return labels[flat], None if signs is None else signs[flat]

    def entry_weights(self, labels: Tensor, signs: Tensor | None) -> Tensor:
        """The non-zero of V, in float64, in the rows that `locate` described."""
        return gather_values(self.counts(labels.device).rsqrt(), labels, signs)

    def _sums(self, w: Tensor) -> Tensor:
        return scatter_sum(w, *self._labels(w.device), self.rank, self.size - self.rank + 1)

    def _spread(self, values: Tensor) -> Tensor:
        return gather_values(values, *self._labels(values.device))

    def reduce_flat(self, w: Tensor) -> Tensor:
        return self._sums(w) * self._weights(w)

    def expand_flat(self, z: Tensor) -> Tensor:
        return self._spread(z * self._weights(z))

    def diagonal_variances(self, variances: Tensor) -> Tensor:
        """The entries' variances `(n,)`, from those of the coordinates `(R,)`."""
        return self._spread(variances / self.counts(variances.device).to(variances.dtype)).abs()

    def set_means(self, values: Tensor) -> Tensor:
        """The mean `(R,)` of each label's `values` `(n,)`, whatever the signs."""
        labels, _ = self._labels(values.device)
        return scatter_sum(values, labels, None, self.rank, 1) / self.counts(values.device)

    def _coordinate_scales(self, scales: Tensor) -> Tensor:
        return (self.set_means(scales.square()) * self.counts(scales.device)).sqrt()

    def _entry_scales(self, scales: Tensor) -> Tensor:
        return self.diagonal_variances(scales.square()).sqrt()

    def leverage(self, like: Tensor) -> Tensor:
        return self.diagonal_variances(like.new_ones(self.rank))

    def entry_variances(self, root: Tensor) -> Tensor:
        return self.diagonal_variances(root.square().sum(0))

    def _precision(self) -> Rounding:
        return Rounding(EPS, EPS)  # fixed values may be rounded, but A holds only ones

    def _basis(self, scale: Tensor) -> BasisOperator:
        labels, signs = self._labels(scale.device)
        counts = self.counts(scale.device).long()
        return CycleBasisLinearOperator(labels, signs, scale=scale, counts=counts)

    @property
    def coordinates(self) -> Tensor:
        return self._constant("positions", self.positions, self.device).long().clone()

    def sparse_basis(self) -> scipy.sparse.csr_array:
        """V, with one non-zero in the row of each free entry. Do not change it in place."""
        return cached(self, "sparse_basis", self._build_sparse_basis)

    def _sparse_basis(self) -> scipy.sparse.csr_array:
        return self.sparse_basis()

    def _build_sparse_basis(self) -> scipy.sparse.csr_array:
        labels, signs, _ = self.labelling()
        free = labels < self.rank
        index = np.int32 if self.size < 2**31 else np.int64
        starts = np.zeros(self.size + 1, index)
        np.cumsum(free, out=starts[1:])
        columns = labels[free]
        weights = (self.set_sizes() ** -0.5)[columns] * (1 if signs is None else signs[free])
        return scipy.sparse.csr_array(
            (weights, columns.astype(index), starts), (self.size, self.rank)
        )

    def sparse_equations(self) -> Equations:
        # One row for each entry but the first of its orbit: it is fixed, or tied to that first.
        labels, signs, values = self.labelling()
        leads = np.append(self._first(), -1)[labels]
        (entries,) = np.nonzero(leads != np.arange(self.size))
        leads = leads[entries]
        (ties,) = np.nonzero(leads >= 0)
        relative = (
            np.ones(len(ties)) if signs is None else signs[entries[ties]] * signs[leads[ties]]
        )
        rows = np.concatenate([np.arange(len(entries)), ties])
        columns = np.concatenate([entries, leads[ties]])
        data = np.concatenate([np.ones(len(entries)), -relative])
        matrix = scipy.sparse.csr_array((data, (rows, columns)), shape=(len(entries), self.size))
        return matrix, np.zeros(len(entries)) if values is None else values[entries]

    def permutation(self) -> Tensor:
        labels, signs, values = self.labelling()
        (free,) = np.nonzero(labels < self.rank)
        labels, counts = labels[free], self.set_sizes().astype(np.int64)
        starts = np.cumsum(counts) - counts
        if signs is None and len(free) == self.size:
            cycles = np.argsort(labels, kind="stable")
        else:
            # Under w[p] == -w a fixed point is a zero, and each cycle alternates in sign.
            signs = np.ones(len(free)) if signs is None else signs[free]
            if values is not None or np.bincount(labels, signs).any():
                return super().permutation()
            by_sign = np.lexsort((signs, labels))
            start, half = starts[labels[by_sign]], counts[labels[by_sign]] // 2
            place = np.arange(len(free)) - start
            cycles = np.empty_like(by_sign)
            cycles[start + 2 * (place % half) + place // half] = by_sign
        following = np.arange(1, len(free) + 1)
        following[starts + counts - 1] = starts
        permutation = np.arange(self.size)
        permutation[free[cycles]] = free[cycles[following]]
        return torch.as_tensor(permutation, device=self.device)


def only_ties(structure: Structure) -> TypeGuard[Labelled]:
    """`structure.only_ties`, in the form that gives a type checker the labelling's methods."""
    return structure.only_ties


def flat_indices(indices: Tensor, shape: tuple[int, ...]) -> Tensor:
    flat = indices[:, 0]
    for mode in range(1, len(shape)):
        flat = torch.add(indices[:, mode], flat, alpha=shape[mode])
    return flat


def grid(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Each mode's index, shaped to broadcast against the others."""
    return np.indices(shape, sparse=True)
