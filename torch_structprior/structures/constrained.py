"""`sp.constrained` and `sp.eigenvector`: structures from equations that the user writes."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import (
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
from .._support.labels import ROWS, Labels, agreeing, entries, labels_of, matrix_labels, without
from .._support.limits import chunks, require_memory
from .._support.rounding import EPS, precision
from .._support.sparse.equations import NearlyDependentError
from .._support.sparse.matrix import Sparse
from .base import Structure
from .checks import require_entries, result_dtype
from .nullspace import Elimination
from .numerical import BLOCK_ROWS, Constrained
from .sparse_constrained import SPARSE_SHARE, WORTH_SPARSE, SparseConstrained
from .ties import Unstructured

_IF_REDUNDANT = (
    "use the named structures or a sparse A; or if most rows are redundant, pass A and b as "
    "iterables of smaller blocks"
)


def constrained(shape: ShapeLike, A: Array, b: Array = None) -> Structure:
    """Tensors with `A @ W.flatten() == b` (zero if None).

    A is a dense or sparse `(I, n)` matrix with b `(I,)`; or both are iterables of block rows,
    which are read once and never held together. Rows may be redundant and scaled in any way. A
    large sparse A stays sparse. Otherwise, and for coordinates, k independent rows take a basis of
    O(n · min(k, n - k)) memory; it is arbitrary, so it is part of the `state_dict`.
    """
    parent = Unstructured(shape)
    require_entries(parent, 4)
    if is_sparse(A) and A.ndim == 2:
        with contextlib.suppress(NearlyDependentError):  # which only the dense route resolves
            if (found := _kept_sparse(parent, A, b)) is not None:
                return found
    elimination, dtypes, eps = None, [], EPS
    labels: Labels = ()
    for matrix, right in _blocks(A, b):
        labels = agreeing(labels, _column_labels(matrix, right, parent.shape))
        dtypes.append(float_dtype(matrix, right))
        device = device_of(matrix, right) or parent.device
        elimination = elimination or Elimination(parent.size, device)
        dtype, matrix = float_dtype(matrix), _as_rows(matrix, "A", parent)
        eps = max(eps, _precision(matrix, dtype))
        right = _as_right_side(right, len(matrix)).to(elimination.solution)
        _require_null_space(len(matrix), parent, _IF_REDUNDANT)
        for part, rows in _dense_blocks(matrix, elimination.solution):
            # Scaled by the largest entry first, so that squaring cannot overflow.
            top = rows.abs().amax(1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
            lengths = (rows / top).norm(dim=1) * top[:, 0]
            elimination.add(rows, right[part], lengths, (eps, max(map(precision, dtypes))), 0.0)
    elimination = elimination or Elimination(parent.size, parent.device)
    structure = Constrained.solved(
        parent,
        elimination,
        name=f"constrained({parent.shape}, rank={elimination.space.rank})",
        eps=max(map(precision, dtypes), default=EPS),
        dtype=result_dtype(torch.float64 if torch.float64 in dtypes else None),
    )
    structure.axis_labels = labels
    return structure


def _column_labels(A: Array, b: Array | None, shape: Shape) -> Labels:
    """Those of A's columns, once its rows are known to be in the order of b."""
    if isinstance(A, (list, tuple)) or _order(A) < 2:
        rows = A if isinstance(A, (list, tuple)) else [A]
        return agreeing(*(labels_of(row, "a row of A", entries(shape)) for row in rows))
    labels = agreeing(labels_of(A, "A", ROWS, entries(shape)), labels_of(b, "b", ROWS))
    return without(labels, ROWS)


def _kept_sparse(parent: Structure, A: Array, b: Array | None) -> Structure | None:
    """The structure with its equations as they are, unless a dense null space is quick."""
    count = min(A.shape[0], parent.size)
    if parent.size * count**2 <= WORTH_SPARSE:
        return None
    rows = Sparse.from_user(A, "A", device_of(A, b) or parent.device)
    _require_columns(rows.shape, "A", parent)
    if rows.nnz > SPARSE_SHARE * rows.shape[0] * parent.size:
        return None
    right = _as_right_side(b, rows.shape[0]).to(rows.device, torch.float64, copy=True)
    dtype, row_eps = float_dtype(A, b), _precision(rows.values, float_dtype(A))
    found = SparseConstrained(
        parent,
        f"constrained({parent.shape})",
        eps=max(precision(float_dtype(b)), row_eps),
        row_eps=row_eps,
        dtype=result_dtype(torch.float64 if dtype == torch.float64 else None),
        indices=rows.index(np.stack([rows.rows, rows.columns])),
        values=rows.values.detach(),
        right=right,
    )
    found.name = f"constrained({parent.shape}, rank={found.rank})"
    return found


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
    eps = max(_precision(square, dtype), _precision(value, float_dtype(eigenvalue)), 8 * EPS)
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


def _blocks(A: Array, b: Array) -> Iterator[tuple[Array, Array]]:
    rows = isinstance(A, (list, tuple)) and A and _order(A[0]) < 2
    if rows or hasattr(A, "shape") or not isinstance(A, Iterable):
        yield A, b
    elif b is None:
        yield from zip(A, itertools.repeat(None))
    else:
        end = object()
        for matrix, right in itertools.zip_longest(A, b, fillvalue=end):
            if matrix is end or right is end:
                raise ValueError("A and b must have the same number of blocks")
            yield matrix, right


def _precision(matrix: Tensor, dtype: torch.dtype | None) -> float:
    """Numbers as round as small integers and halves were not rounded, whatever their dtype."""
    values = matrix.values() if matrix.is_sparse else matrix
    if precision(dtype) == EPS or ((values * 4 % 1 == 0) & (values.abs() < 2**16)).all():
        return EPS
    return precision(dtype)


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
