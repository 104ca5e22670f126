"""`sp.constrained` and `sp.eigenvector`: structures from equations that the user writes."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks.arrays import (
    Array,
    Shape,
    ShapeLike,
    as_coo,
    as_tensor,
    device_of,
    float_dtype,
    is_sparse,
    require_finite,
    sparse_matrix,
)
from .._checks.labels import ROWS, Labels, agreeing, entries, labels_of, matrix_labels, without
from .._dense.rounding import EPS, given_precision, precision
from .._plumbing.limits import CHUNK, chunks, require_memory
from .._sparse.independence import column_units, has_own_columns, row_norms
from .._sparse.matrix import FULL_SHARE, Sparse
from .base import Structure
from .checks import ConstraintConflictError, require_entries, result_dtype
from .nullspace import Elimination
from .numerical import BLOCK_ROWS, Constrained
from .sparse_constrained import WORTH_SPARSE, SparseConstrained, resolves
from .ties import Unstructured

# As `WORTH_SPARSE`, for rows that are plainly independent and so need no search for redundant ones.
_WORTH_PLAIN = 1e6
_IF_REDUNDANT = (
    "use the named structures or a sparse A; or if most rows are redundant, pass A and b as "
    "iterables of smaller blocks"
)


def constrained(shape: ShapeLike, A: Array, b: Array = None) -> Structure:
    """Tensors with `A @ W.flatten() == b` (zero if None).

    A is a dense or sparse `(I, n)` matrix with b `(I,)`; or both are iterables of block rows,
    which are read once, and not held together beyond two million non-zeros. Rows may be redundant
    and in any units, and so may the columns of what is held together. A large sparse A stays
    sparse. Otherwise, and for coordinates, k independent rows take a basis of O(n · min(k, n - k))
    memory; it is arbitrary, so it is part of the `state_dict`.
    """
    parent = Unstructured(shape)
    require_entries(parent, 4)
    whole = _is_one_matrix(A)
    pairs = [(A, b)] if whole else _blocks(A, b)
    stream = (_Block.of(parent, rows, right, whole) for rows, right in pairs)
    blocks, stored = [], 0
    for block in stream:
        blocks.append(block)
        stored += len(block.rows.values()) + len(block.right)
        if stored > CHUNK and not whole:  # too many to keep
            return _by_elimination(parent, itertools.chain(blocks, stream))
    if not blocks:
        return _by_elimination(parent, blocks)
    rows = blocks[0].rows
    if blocks[1:]:
        rows = torch.cat([block.rows.to(rows.device) for block in blocks]).coalesce()
    right = torch.cat([block.right.to(rows.device) for block in blocks])
    kept = {"indices": rows.indices(), "values": rows.values(), "right": right}

    if not _stays_sparse(rows, is_sparse(A)):
        try:
            if resolves(found := _by_elimination(parent, blocks, **kept)):
                return found
        except ConstraintConflictError:  # which columns in very different units can feign
            if column_units(Sparse.from_user(rows, "A", rows.device).host()) is None:
                raise
    summary = functools.reduce(_Summary.plus, (block.summary for block in blocks))
    name = f"constrained({parent.shape})"
    structure = SparseConstrained(parent, name, **summary.arguments(), **kept)
    structure.name = f"constrained({parent.shape}, rank={structure.rank})"
    structure.axis_labels = summary.labels
    return structure


def _stays_sparse(rows: Tensor, given_sparse: bool) -> bool:
    """Whether a factor of `A Aᵀ` serves better than a dense null space."""
    work = rows.shape[1] * min(rows.shape) ** 2
    if len(rows.values()) > FULL_SHARE * rows.shape.numel():
        return False
    if given_sparse and work > WORTH_SPARSE:
        return True
    if work <= _WORTH_PLAIN:
        return False
    matrix = Sparse.from_user(rows, "A", rows.device).host()
    return has_own_columns(matrix, row_norms(matrix))


class _Summary(NamedTuple):
    """What the structure takes over from the arrays of its equations."""

    row_eps: float = EPS
    eps: float = EPS
    is_float64: bool = False
    labels: Labels = ()

    def plus(self, other: "_Summary") -> "_Summary":
        row_eps, eps, is_float64 = map(max, self[:3], other[:3])
        return _Summary(row_eps, eps, bool(is_float64), agreeing(self.labels, other.labels))

    def arguments(self) -> dict[str, Any]:
        dtype = result_dtype(torch.float64 if self.is_float64 else None)
        return {"eps": self.eps, "row_eps": self.row_eps, "dtype": dtype}


class _Block(NamedTuple):
    """A float64 copy of some equations."""

    rows: Tensor  # in COO form
    right: Tensor
    summary: _Summary
    dense: Tensor | None = None  # the caller's own rows, where no later block can overwrite them

    @classmethod
    def of(cls, parent: Structure, A: Array, b: Array | None, whole: bool) -> "_Block":
        labels, device = _column_labels(A, b, parent.shape), device_of(A, b) or parent.device
        matrix = _as_rows(A, "A", parent)
        if not matrix.is_sparse:
            _require_null_space(len(matrix), parent, _IF_REDUNDANT)
        rows = (matrix.clone() if matrix.is_sparse else _as_sparse(matrix)).to(device)
        right = _as_right_side(b, len(rows)).to(device, torch.float64).contiguous().clone()
        row_eps = given_precision(rows, float_dtype(A))
        eps = max(precision(float_dtype(b)), row_eps)
        summary = _Summary(row_eps, eps, float_dtype(A, b) == torch.float64, labels)
        return cls(rows, right, summary, matrix if whole and not matrix.is_sparse else None)


def _as_sparse(matrix: Tensor) -> Tensor:
    """A float64 copy, in half of the time and memory that `to_sparse` takes."""
    indices = matrix.nonzero().mT.contiguous()
    values = matrix[indices[0], indices[1]].double()
    return sparse_matrix(indices, values, matrix.shape, ordered=True)


def _by_elimination(parent: Structure, blocks: Iterable[_Block], **kept: Tensor) -> Constrained:
    elimination, summary = None, _Summary()
    for matrix, right, own, dense in blocks:
        summary = summary.plus(own)
        elimination = elimination or Elimination(parent.size, matrix.device)
        _require_null_space(len(matrix), parent, _IF_REDUNDANT)
        for part, rows in _dense_blocks(matrix if dense is None else dense, elimination.solution):
            # Scaled by the largest entry first, so that squaring cannot overflow.
            top = rows.abs().amax(1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
            lengths = (rows / top).norm(dim=1) * top[:, 0]
            elimination.add(rows, right[part].to(rows), lengths, summary[:2], 0.0)
    elimination = elimination or Elimination(parent.size, parent.device)
    name = f"constrained({parent.shape}, rank={elimination.space.rank})"
    structure = Constrained.solved(parent, elimination, name=name, **summary.arguments(), **kept)
    structure.axis_labels = summary.labels
    return structure


def _column_labels(A: Array, b: Array | None, shape: Shape) -> Labels:
    """Those of A's columns, once its rows are known to be in the order of b."""
    if isinstance(A, (list, tuple)) or _order(A) < 2:
        rows = A if isinstance(A, (list, tuple)) else [A]
        return agreeing(*(labels_of(row, "a row of A", entries(shape)) for row in rows))
    labels = agreeing(labels_of(A, "A", ROWS, entries(shape)), labels_of(b, "b", ROWS))
    return without(labels, ROWS)


def eigenvector(shape: ShapeLike, matrix: Array, eigenvalue: float) -> Structure:
    """Tensors with `matrix @ w == eigenvalue * w`, for a dense or sparse `(n, n)` matrix.

    If `eigenvalue` is not one to within rounding, only zero is left and the rank is 0. For a
    permutation matrix, `invariant` is exact and far cheaper.
    """
    parent = Unstructured(shape)
    dtype, value = float_dtype(matrix), as_tensor(eigenvalue, "eigenvalue").double()
    square = _as_rows(matrix, "matrix", parent)
    if len(square) != parent.size:
        raise ValueError(f"matrix has {len(square)} rows, but {parent} has {parent.size} entries")
    if value.numel() != 1:
        raise ValueError(f"eigenvalue must be one number, but has shape {tuple(value.shape)}")
    require_finite(value, "eigenvalue")
    labels = agreeing(matrix_labels(matrix, "matrix", entries(parent.shape)))
    _require_null_space(
        _equations_of(square, value.item()),
        parent,
        "use sp.invariant for a permutation, or give sp.constrained a sparse matrix - λ I",
    )
    elimination = Elimination(parent.size, square.device)
    eps = max(
        given_precision(square, dtype), given_precision(value, float_dtype(eigenvalue)), 8 * EPS
    )
    # Rows are measured against the matrix: in `matrix - λI` some may be nothing but rounding.
    length = float((square.values() if square.is_sparse else square).double().norm())
    length = length / parent.size**0.5 + abs(value.item())
    for part, rows in _dense_blocks(square, elimination.solution):
        rows = rows.clone()
        rows.diagonal(part.start).sub_(value.item())
        zeros = rows.new_zeros(len(rows))
        elimination.add(rows, zeros, zeros + (2 if eps > 1e-10 else 8) * length, (eps, eps), 0.0)
    name = f"eigenvector({parent.shape}, eigenvalue={value.item():g})"
    structure = Constrained.solved(
        parent, elimination, name=name, eps=eps, dtype=result_dtype(dtype)
    )
    structure.axis_labels = labels
    return structure


def _require_null_space(rows: int, parent: Structure, cure: str) -> None:
    """Refuse now what elimination would refuse only after most of its work."""
    held = min(rows, parent.size // 2)  # beyond half, it holds the null space instead
    what = f"a numerical null space of up to {rows} constraints on {parent.size} values"
    require_memory(4 * parent.size * held, what, cure)


def _equations_of(square: Tensor, eigenvalue: float) -> int:
    """How many rows of `square - eigenvalue · I` are not zero."""
    if not square.is_sparse:
        is_diagonal = square.count_nonzero(1) == int(eigenvalue != 0)
        return int((~is_diagonal | (square.diagonal() != eigenvalue)).sum())
    index = torch.arange(len(square), device=square.device).expand(2, -1)
    shift = sparse_matrix(index, square.values().new_full((len(square),), eigenvalue), square.shape)
    shifted = (square - shift).coalesce()
    return len(shifted.indices()[0, shifted.values() != 0].unique())


def _is_one_matrix(A: Array) -> bool:
    rows = isinstance(A, (list, tuple)) and A and _order(A[0]) < 2
    return bool(rows) or hasattr(A, "shape") or not isinstance(A, Iterable)


def _blocks(A: Array, b: Array) -> Iterator[tuple[Array, Array]]:
    if b is None:
        yield from zip(A, itertools.repeat(None))
    else:
        end = object()
        for matrix, right in itertools.zip_longest(A, b, fillvalue=end):
            if matrix is end or right is end:
                raise ValueError("A and b must have the same number of blocks")
            yield matrix, right


def _order(value: Array) -> int:
    return value.ndim if hasattr(value, "ndim") else np.ndim(value)


def _as_rows(matrix: Array, name: str, parent: Structure) -> Tensor:
    if is_sparse(matrix):
        rows = as_coo(matrix, name)
    else:
        rows = torch.atleast_2d(as_tensor(matrix, name))
        rows = rows.flatten(1) if rows.shape[1:] == parent.shape else rows
        require_finite(rows, name)
    _require_columns(rows.shape, name, parent)
    return rows.detach()


def _require_columns(shape: Shape, name: str, parent: Structure) -> None:
    if shape[1:] != (parent.size,):
        raise ValueError(
            f"{name} has shape {tuple(shape)}, but needs a column for each of the "
            f"{parent.size} entries of shape {parent.shape}"
        )


def _as_right_side(right: Array | None, count: int) -> Tensor:
    values = as_tensor(0.0 if right is None else right, "b").detach()
    require_finite(values, "b")
    if values.ndim and values.shape not in ((count,), (count, 1)):
        raise ValueError(f"b has shape {tuple(values.shape)}, but A has {count} rows")
    return values.flatten().expand(count)


def _dense_blocks(matrix: Tensor, like: Tensor) -> Iterator[tuple[slice, Tensor]]:
    for part in chunks(len(matrix), matrix.shape[1], BLOCK_ROWS):
        if matrix.is_sparse:
            yield (
                part,
                matrix.narrow_copy(0, part.start, part.stop - part.start).to_dense().to(like),
            )
        else:
            yield part, matrix[part].to(like)
