"""What the package's operators share: batches, moves between dtypes, and exact indexing."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import torch
from linear_operator import LinearOperator
from linear_operator.operators import MatmulLinearOperator
from torch import Tensor

from .._checks.arrays import Array, as_tensor
from .._plumbing.limits import chunks, fits, joined, require_memory

Index = Tensor | slice
Operand: TypeAlias = LinearOperator | Tensor | float
Batched: TypeAlias = Tensor | LinearOperator  # an argument that may carry batch dimensions

_PRODUCT_COPIES = 6  # float64 matrices that a product with the identity was measured to hold
_COPIES_FOR_GRADIENTS = 8  # in its own dtype: autograd keeps each piece's temporaries


class MatrixFreeOperator(LinearOperator):
    """An operator that is rebuilt from keyword arguments, and whose indices stay integers.

    A subclass gives `_matrix_shape`, `_matmul` and `_transpose_nonbatch`, and `_entries` where
    it has a closed form. `_batched` maps each argument that may carry batch dimensions to the
    number of its other dimensions; the first is a floating tensor, and sets dtype and device.
    """

    _batched: ClassVar[dict[str, int]] = {"scale": 0}

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={tuple(self.shape)}, dtype={self.dtype})"

    def _matrix_shape(self) -> tuple[int, int]:
        raise NotImplementedError

    def _entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        """`self[..., rows, columns]` for two index vectors, a few whole columns at a time."""
        needed, position = columns.unique(return_inverse=True)
        result = torch.zeros(*self.batch_shape, len(rows), dtype=self.dtype, device=self.device)
        for part in chunks(len(needed), max(self.matrix_shape)):
            chosen = (position >= part.start) & (position < part.stop)
            block = self._matmul(self._unit_columns(needed[part]))
            result[..., chosen] = block[..., rows[chosen], position[chosen] - part.start]
        return result

    def _unit_columns(self, columns: Tensor) -> Tensor:
        return (torch.arange(self.size(-1), device=self.device)[:, None] == columns).to(self.dtype)

    def _replace(self, **changes: object) -> LinearOperator:
        return type(self)(**{**self._kwargs, **changes})

    def _batched_arguments(self) -> dict[str, tuple[Batched, int]]:
        """Each such argument that was given, and the number of its dimensions after the batch."""
        found = {name: (self._kwargs[name], core) for name, core in self._batched.items()}
        return {name: pair for name, pair in found.items() if pair[0] is not None}

    def _map_batch(self, change: Callable[[Batched, int], Batched]) -> LinearOperator:
        """Apply `change(argument, its other dimensions)` to each argument, fully expanded."""
        changes = {
            name: change(value.expand((*self.batch_shape, *value.shape[value.ndim - core :])), core)
            for name, (value, core) in self._batched_arguments().items()
            if value.ndim > core or name == next(iter(self._batched))
        }
        return self._replace(**changes)

    @property
    def dtype(self) -> torch.dtype:
        return self._kwargs[next(iter(self._batched))].dtype

    @property
    def device(self) -> torch.device:
        return self._kwargs[next(iter(self._batched))].device

    def _size(self) -> torch.Size:
        batches = [
            value.shape[: value.ndim - core] for value, core in self._batched_arguments().values()
        ]
        return torch.broadcast_shapes(*batches) + self._matrix_shape()

    def to(self, *args: Any, **kwargs: Any) -> LinearOperator:
        target = torch.empty(0, dtype=self.dtype, device=self.device).to(*args, **kwargs)
        return self._replace(
            **{
                name: value.to(
                    device=target.device,
                    dtype=target.dtype if value.dtype.is_floating_point else value.dtype,
                )
                for name, value in self._differentiable_kwargs.items()
            }
        )

    def matmul(self, other: Array | LinearOperator) -> Tensor | LinearOperator:
        # `_matmul` is plain torch, so autograd needs no rebuilt operator and works to any order.
        other = other if isinstance(other, LinearOperator) else as_tensor(other, "the operand")
        inner = other.shape[-min(other.ndim, 2)]
        if inner != self.size(-1):
            raise RuntimeError(
                f"cannot multiply an operator of shape {tuple(self.shape)} by {tuple(other.shape)}"
            )
        if isinstance(other, LinearOperator):
            return MatmulLinearOperator(self, other)
        other = other if other.is_floating_point() else other.to(self.dtype)
        operator = self if other.dtype == self.dtype else self.to(other.dtype)
        if other.ndim == 1:
            return operator._matmul(other[:, None])[..., 0]
        return operator._matmul(other)

    def _require_dense(self) -> None:
        rows, columns = self.matrix_shape
        copies = _COPIES_FOR_GRADIENTS if self.requires_grad and torch.is_grad_enabled() else 2
        require_memory(
            copies * self.batch_shape.numel() * rows * columns,
            f"a dense {rows}×{columns} matrix",
            "multiply by the operator, index it, or take its diagonal",
            self.dtype.itemsize,
        )

    def to_dense(self) -> Tensor:
        self._require_dense()
        rows, columns = self.matrix_shape
        if rows < columns:
            return self.mT.to_dense().mT.contiguous()
        if not torch.compiler.is_compiling() and not fits(_PRODUCT_COPIES * rows * columns):
            index = torch.arange(columns, device=self.device)
            units = (self._unit_columns(index[part]) for part in chunks(columns, rows))
            pieces = (self._matmul(unit).movedim(-1, 0) for unit in units)
            return joined(pieces, columns).movedim(0, -1).expand(self.shape).contiguous()
        identity = torch.eye(columns, dtype=self.dtype, device=self.device)
        return self._matmul(identity).expand(self.shape).contiguous()

    def diagonalization(self, method: str | None = None) -> tuple[Tensor, LinearOperator]:
        """Exact by default: Lanczos iteration misses repeated eigenvalues, which abound here."""
        return super().diagonalization(method or "symeig")

    def _diagonal(self) -> Tensor:
        require_memory(4 * self.size(-1), "the diagonal", "index the entries that you need")
        index = torch.arange(self.size(-1), device=self.device)
        return self._entries(index, index).expand(self.shape[:-1]).contiguous()

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows, columns = torch.broadcast_tensors(row_index, col_index)
        rows, columns = rows.to(self.device), columns.to(self.device)
        values = self._entries(
            _from_start(rows.flatten(), self.size(-2)),
            _from_start(columns.flatten(), self.size(-1)),
        )
        position = torch.arange(rows.numel(), device=self.device).view(rows.shape)
        return values.expand(*self.batch_shape, -1)[(*batch_indices, position)]

    def _getitem(
        self, row_index: Index, col_index: Index, *batch_indices: Index | int
    ) -> LinearOperator:
        base = self._map_batch(lambda value, _: value[batch_indices]) if batch_indices else self
        if all(isinstance(i, slice) and i == slice(None) for i in (row_index, col_index)):
            return base
        return base._submatrix(row_index, col_index)

    def _submatrix(self, row_index: Index, col_index: Index) -> LinearOperator:
        rows, columns = (
            torch.arange(size, device=self.device)[index]
            for size, index in zip(self.matrix_shape, (row_index, col_index), strict=True)
        )
        return Submatrix(self, rows, columns)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        name, (value, core) = next(iter(self._batched_arguments().items()))
        shape = (*batch_shape, *value.shape[value.ndim - core :])
        return self._replace(**{name: value.expand(shape)})

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self._map_batch(lambda v, _: v.permute(*dims, *range(len(dims), v.ndim)))

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self._map_batch(lambda value, _: value.unsqueeze(dim))


def entries(operator: MatrixFreeOperator, rows: Tensor, columns: Tensor) -> Tensor:
    """`operator[..., rows, columns]` for two index vectors, unchecked.

    It is a function, as `sandwich_entries` is, since a method would be public on `sp.operators`.
    """
    return operator._entries(rows, columns)


def _from_start(index: Tensor, size: int) -> Tensor:
    return torch.where(index < 0, index + size, index)


def default_scale(scale: Tensor | None, device: torch.device) -> Tensor:
    return torch.ones((), device=device) if scale is None else scale


class Submatrix(MatrixFreeOperator):
    """`base[..., rows, columns]`, still matrix-free."""

    _batched = {"base": 2}

    def __init__(self, base: MatrixFreeOperator, rows: Tensor, columns: Tensor) -> None:
        super().__init__(base=base, rows=rows, columns=columns)
        self.base, self.rows, self.columns = base, rows, columns

    def _matrix_shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def _matmul(self, rhs: Tensor) -> Tensor:
        full = rhs.new_zeros(*rhs.shape[:-2], self.base.size(-1), rhs.shape[-1])
        return self.base._matmul(full.index_add(-2, self.columns, rhs))[..., self.rows, :]

    def _transpose_nonbatch(self) -> LinearOperator:
        return Submatrix(self.base.mT, self.columns, self.rows)

    def _entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return entries(self.base, self.rows[rows], self.columns[columns])
