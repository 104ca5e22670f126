"""Any equations `A vec(W) = b`, through a numerical null space."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from .._support.arrays import (
    Array,
    ShapeLike,
    as_coo,
    as_tensor,
    device_of,
    float_dtype,
    is_sparse,
    require_finite,
)
from .._support.limits import chunks, require_memory
from .._support.rounding import EPS, agreement_bound, precision
from .base import Equations, Structure
from .checks import require_entries, result_dtype
from .nullspace import Elimination, NullSpace
from .ties import Unstructured

BLOCK_ROWS = 8  # at least; more where they are short


class Constrained(Structure):
    """The members of `parent` whose coordinates are `shift` plus a null space.

    An intersection also keeps its other `parts`, to be regrouped if it is intersected again.
    """

    kind = "constrained"
    frame: Tensor | None
    reflectors: Tensor
    triangle: Tensor
    shift: Tensor | None
    amplification = 1.0  # the error of the basis over that of the equations

    def __init__(
        self,
        parent: Structure,
        frame: Tensor | None,
        reflectors: Tensor,
        triangle: Tensor,
        shift: Tensor | None,
        name: str,
        parts: Sequence[Structure] = (),
        eps: float = EPS,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(parent.shape, dtype, reflectors.device)
        self.parent, self.parts, self.name, self.eps = parent, nn.ModuleList(parts), name, eps
        buffers = {"frame": frame, "reflectors": reflectors, "triangle": triangle, "shift": shift}
        for field, tensor in buffers.items():
            self.register_buffer(field, tensor)
        self.rank = NullSpace(frame, reflectors, triangle).rank

    @classmethod
    def solved(cls, parent: Structure, elimination: Elimination, **others: Any) -> "Constrained":
        space, shift = elimination.space, elimination.solution
        space = space if space.frame is None else space.folded()
        result = cls(parent, *space, shift if shift.any() else None, **others)
        result.amplification = elimination.amplification
        return result

    def _membership_bound(self, dtype: torch.dtype) -> float:
        own = agreement_bound(EPS if dtype == torch.float64 else self.eps, self.amplification)
        return max(super()._membership_bound(dtype), own)

    def arguments(self) -> dict[str, object]:
        fields = ("parent", *NullSpace._fields, "shift", "name")
        return {"parts": list(self.parts), "eps": self.eps} | {f: getattr(self, f) for f in fields}

    def _space(self, device: torch.device) -> NullSpace:
        frame = None if self.frame is None else self.frame.to(device)
        return NullSpace(frame, self.reflectors.to(device), self.triangle.to(device))

    def reduce_flat(self, w: Tensor) -> Tensor:
        return self._space(w.device).reduce(self.parent.reduce_flat(w).double()).to(w.dtype)

    def expand_flat(self, z: Tensor) -> Tensor:
        return self.parent.expand_flat(self._space(z.device).expand(z.double()).to(z.dtype))

    def leverage(self, like: Tensor) -> Tensor:
        space = self._space(like.device)
        if space.frame is not None:
            return self.parent.entry_variances(space.frame.mT).to(like.dtype)
        removed = self.parent.entry_variances(space.complement())
        return (self.parent.leverage(removed) - removed).clamp_min(0).to(like.dtype)

    def offset_flat(self, device: torch.device) -> Tensor | None:
        base = self.parent.offset_flat(device)
        if self.shift is None:
            return base
        moved = self.parent.expand_flat(self.shift.to(device))
        return moved if base is None else base + moved

    def sparse_equations(self) -> Equations:
        if self.parts:
            matrices, rights = zip(
                *(part.sparse_equations() for part in parts_of(self)), strict=True
            )
            return scipy.sparse.vstack(matrices, format="csr"), np.concatenate(rights)
        # The given A is not kept; these are equivalent orthonormal rows.
        require_memory(
            4 * (self.size - self.rank) * self.size, f"the equations of {self}", "use basis()"
        )
        rows = self._space(self.device).complement()
        right = rows.new_zeros(len(rows)) if self.shift is None else rows @ self.shift
        return scipy.sparse.csr_array(rows.cpu().numpy()), right.cpu().numpy()

    def __repr__(self) -> str:
        return self.name


def parts_of(structure: Structure) -> list[Structure]:
    """The structures that this one is the intersection of."""
    if isinstance(structure, Constrained) and structure.parts:
        return [structure.parent, *cast(Iterable[Structure], structure.parts)]
    return [structure]


def constrained(shape: ShapeLike, A: Any, b: Any = None) -> Structure:
    """Tensors with `A @ W.flatten() == b` (zero if None).

    A is a dense or sparse `(I, n)` matrix with b `(I,)`; or both are iterables of block rows,
    which are read once and never held together. Rows may be redundant and scaled in any way. With
    k independent rows, the basis takes O(n · min(k, n - k)) memory; it is arbitrary, so it is
    part of the `state_dict`.
    """
    parent = Unstructured(shape)
    require_entries(parent, 4)
    elimination, dtypes, eps = None, [], EPS
    for matrix, right in _blocks(A, b):
        dtypes.append(float_dtype(matrix, right))
        device = device_of(matrix, right) or parent.device
        elimination = elimination or Elimination(parent.size, device)
        dtype, matrix = float_dtype(matrix), _as_rows(matrix, "A", parent)
        eps = max(eps, _precision(matrix, dtype))
        right = _as_right_side(right, matrix).to(elimination.solution)
        for part, rows in _dense_blocks(matrix, elimination.solution):
            # Scaled by the largest entry first, so that squaring cannot overflow.
            top = rows.abs().amax(1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
            lengths = (rows / top).norm(dim=1) * top[:, 0]
            elimination.add(rows, right[part], lengths, (eps, max(map(precision, dtypes))), 0.0)
    elimination = elimination or Elimination(parent.size, parent.device)
    return Constrained.solved(
        parent,
        elimination,
        name=f"constrained({parent.shape}, rank={elimination.space.rank})",
        eps=max(map(precision, dtypes), default=EPS),
        dtype=result_dtype(torch.float64 if torch.float64 in dtypes else None),
    )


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
    return Constrained.solved(parent, elimination, name=name, eps=eps, dtype=result_dtype(dtype))


def _blocks(A: Any, b: Any) -> Iterator[tuple[Any, Any]]:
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


def _order(value: Any) -> int:
    return value.ndim if hasattr(value, "ndim") else np.ndim(value)


def _as_rows(matrix: Array, name: str, parent: Structure) -> Tensor:
    if is_sparse(matrix):
        rows = as_coo(matrix, name)
    else:
        rows = torch.atleast_2d(as_tensor(matrix, name))
        rows = rows.flatten(1) if rows.shape[1:] == parent.shape else rows
        require_finite(rows, name)
    if rows.shape[1:] != (parent.size,):
        raise ValueError(
            f"{name} has shape {tuple(rows.shape)}, but needs a column for each of the "
            f"{parent.size} entries of shape {parent.shape}"
        )
    return rows.detach()


def _as_right_side(right: Array | None, matrix: Tensor) -> Tensor:
    values = as_tensor(0.0 if right is None else right, "b").detach()
    require_finite(values, "b")
    if values.ndim and values.shape not in ((len(matrix),), (len(matrix), 1)):
        raise ValueError(f"b has shape {tuple(values.shape)}, but A has {len(matrix)} rows")
    return values.flatten().expand(len(matrix))


def _dense_blocks(matrix: Tensor, like: Tensor) -> Iterator[tuple[slice, Tensor]]:
    for part in chunks(len(matrix), matrix.shape[1], BLOCK_ROWS):
        if matrix.is_sparse:
            yield (
                part,
                matrix.narrow_copy(0, part.start, part.stop - part.start).to_dense().to(like),
            )
        else:
            yield part, matrix[part].to(like)
