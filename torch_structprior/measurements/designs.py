"""The forms that a design Φ can take, behind one interface."""

from typing import Any

import torch
from linear_operator import LinearOperator
from torch import Tensor

from .._support.arrays import (
    Array,
    as_coo,
    as_tensor,
    device_of,
    is_sparse,
    require_finite,
    sparse_matrix,
)
from .._support.limits import chunks, joined, require_memory
from ..structures import Structure
from ..structures.checks import require_entries
from ..structures.outer import Factors


class Design:
    """N linear measurements of a tensor.

    `space` is the structure in whose coordinates the solver works: the prior's at slack 0, and
    all entries otherwise. Vectors are float64, and lie along the last dimension.
    """

    device: torch.device
    _given_device: torch.device | None = None  # lists and NumPy arrays follow the prior

    def __len__(self) -> int:
        raise NotImplementedError

    def _select(self, part: slice) -> "Design":
        raise NotImplementedError

    def _dense(self) -> Tensor:
        raise NotImplementedError

    def _bound(self, structure: Structure, device: torch.device) -> "Design":
        """A copy on the device, checked against the structure. For the public designs."""
        raise NotImplementedError

    def _times(self, w: Tensor) -> Tensor:
        """`Φ w`, for w `(..., n)`."""
        parts = chunks(len(self), w.shape[-1])
        return torch.cat([w @ self._select(part)._dense().mT for part in parts], -1)

    def _transposed_times(self, v: Tensor, size: int) -> Tensor:
        terms = (v[..., part] @ self._select(part)._dense() for part in chunks(len(self), size))
        return sum(terms, v.new_zeros(()))

    def _lengths(self) -> Tensor:
        """Each row's length `(N,)`, against which its rounding error is judged."""
        return self._dense().detach().norm(dim=1)

    def _factors(self) -> Factors | None:
        """The rows as rank-one tensors, if they are."""
        return None

    def _reduce(self, space: Structure) -> Tensor:
        """`Φ V` as a dense `(N, m)` matrix."""
        self._require(space)
        pieces = (
            space.reduce_flat(self._select(p)._dense()) for p in chunks(len(self), space.size)
        )
        return joined(pieces, len(self))

    def _forward(self, space: Structure, z: Tensor) -> Tensor:
        return self._times(space.expand_flat(z))

    def _adjoint(self, space: Structure, v: Tensor) -> Tensor:
        return space.reduce_flat(self._transposed_times(v, space.size))

    def _require(self, space: Structure) -> None:
        require_memory(
            2 * len(self) * space.rank,
            f"a dense design of {len(self)} rows on {space.rank:.3g} unknowns",
            "pass fewer rows at a time, or use solver='dual' or 'iterative'",
        )


class Dense(Design):
    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.device = matrix, matrix.device

    def __len__(self) -> int:
        return len(self.matrix)

    def _select(self, part: slice) -> Design:
        return type(self)(self.matrix[part])

    def _dense(self) -> Tensor:
        return self.matrix.double()


class Reduced(Dense):
    """Rows that are already in the solver's coordinates."""

    def _reduce(self, space: Structure) -> Tensor:
        return self.matrix

    def _forward(self, space: Structure, z: Tensor) -> Tensor:
        return z @ self.matrix.mT

    def _adjoint(self, space: Structure, v: Tensor) -> Tensor:
        return v @ self.matrix


class Picked(Design):
    """Row i reads the solver's coordinate `index[i]`, times `weight[i]`."""

    def __init__(self, index: Tensor, weight: Tensor) -> None:
        self.index, self.weight, self.device = index, weight, index.device

    def __len__(self) -> int:
        return len(self.index)

    def _select(self, part: slice) -> Design:
        return Picked(self.index[part], self.weight[part])

    def _lengths(self) -> Tensor:
        return self.weight

    def _reduce(self, space: Structure) -> Tensor:
        self._require(space)
        rows = self.weight.new_zeros(len(self), space.rank)
        return rows.scatter_(1, self.index[:, None], self.weight[:, None]) if space.rank else rows

    def _forward(self, space: Structure, z: Tensor) -> Tensor:
        if not space.rank:
            return z.new_zeros(*z.shape[:-1], len(self))
        return z[..., self.index] * self.weight

    def _adjoint(self, space: Structure, v: Tensor) -> Tensor:
        sums = v.new_zeros(*v.shape[:-1], space.rank)
        return sums.index_add_(-1, self.index, v * self.weight) if space.rank else sums


class Implicit(Design):
    """A sparse matrix or a `LinearOperator`, which is only multiplied by."""

    def __init__(self, matrix: Any, rows: range | None = None) -> None:
        self.matrix, self.device = matrix, matrix.device
        self.rows = range(matrix.shape[0]) if rows is None else rows

    def __len__(self) -> int:
        return len(self.rows)

    def _select(self, part: slice) -> Design:
        rows = self.rows[part]
        if isinstance(self.matrix, Tensor):
            return Implicit(_sparse_rows(self.matrix, rows))
        return Implicit(self.matrix, rows)

    def _dense(self) -> Tensor:
        if isinstance(self.matrix, Tensor):
            return self.matrix.to_dense()
        unit = torch.eye(len(self), dtype=torch.float64, device=self.device)
        return self._transposed_times(unit, self.matrix.shape[1])

    def _lengths(self) -> Tensor:
        parts = chunks(len(self), self.matrix.shape[1])
        return torch.cat([Design._lengths(self._select(part)) for part in parts])

    def _times(self, w: Tensor) -> Tensor:
        return _multiply(self.matrix, w)[..., self.rows.start : self.rows.stop]

    def _transposed_times(self, v: Tensor, size: int) -> Tensor:
        margins = self.rows.start, self.matrix.shape[0] - self.rows.stop
        return _multiply(self.matrix.t(), torch.nn.functional.pad(v, margins))


def _multiply(matrix: Any, vectors: Tensor) -> Tensor:
    columns = vectors.reshape(vectors.shape[:-1].numel(), vectors.shape[-1]).mT
    product = torch.sparse.mm(matrix, columns) if isinstance(matrix, Tensor) else matrix @ columns
    return product.mT.reshape(*vectors.shape[:-1], matrix.shape[0])


def _sparse_rows(matrix: Tensor, rows: range) -> Tensor:
    indices = matrix.indices()
    bounds = torch.tensor([rows.start, rows.stop], device=matrix.device)
    start, stop = torch.searchsorted(indices[0], bounds).tolist()
    kept = torch.stack([indices[0, start:stop] - rows.start, indices[1, start:stop]])
    return sparse_matrix(kept, matrix.values()[start:stop], (len(rows), matrix.shape[1]))


def design_device(design: Any, *others: Array) -> torch.device | None:
    if isinstance(design, Design):
        design = design._given_device and torch.empty(0, device=design._given_device)
    return device_of(design, *others)


def as_design(design: Any, structure: Structure, device: torch.device) -> Design:
    """Check `design` against the structure, and put it on the device."""
    if isinstance(design, Design):
        return design._bound(structure, device)
    if is_sparse(design):
        matrix: Any = as_coo(design, "design").to(device)
    elif isinstance(design, LinearOperator):
        matrix = (design if design.device == device else design.to(device)).double()
    else:
        matrix = as_tensor(design, "design").to(device)
        require_finite(matrix, "design")
        if matrix.shape[1:] == structure.shape or matrix.shape == (0,):
            require_entries(structure)
            matrix = matrix.reshape(len(matrix), structure.size)
    if matrix.ndim != 2 or (matrix.shape == structure.shape and matrix.shape[1] != structure.size):
        raise ValueError(
            f"design has shape {tuple(matrix.shape)}, but {structure} needs "
            f"(N, {', '.join(map(str, structure.shape))}) or (N, {structure.size})"
        )
    if matrix.shape[1] != structure.size:
        raise ValueError(
            f"design has {matrix.shape[1]} columns, but {structure} has {structure.size} entries"
        )
    dense = isinstance(matrix, Tensor) and not matrix.is_sparse
    return Dense(matrix) if dense else Implicit(matrix)
