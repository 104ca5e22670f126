"""Designs whose rows are rank-one tensors: outer products, and single entries."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.arrays import Array, anywhere, as_tensor, device_of, float_dtype, require_finite
from .._support.limits import chunks
from ..structures import Structure
from ..structures.labelled import Labelled, flat_indices
from ..structures.outer import Factors, mapped, outer_product
from ..structures.shifts import Hankel
from .designs import Design, Picked

LISTABLE = 1 << 26  # entries up to which a tensor may be held whole to index it


class OuterProducts(Design):
    """A design whose row i is `factors[0][i] ⊗ … ⊗ factors[D-1][i]`, never built whole.

    Args:
        factors: D arrays `(N, J_d)`. Pass one array D times for polynomial features.

    Hankel and symmetric structures reduce such rows in closed form, and the unstructured,
    skew-symmetric, cyclic, centrosymmetric and circulant ones have a closed-form kernel. Any other
    structure builds a few rows at a time.
    """

    def __init__(self, factors: Sequence[Array]) -> None:
        given = list(factors)
        self.factors = mapped(lambda factor: as_tensor(factor, "factors"), given)
        shapes = [tuple(factor.shape) for factor in self.factors]
        if not shapes or any(len(s) != 2 or s[0] != shapes[0][0] for s in shapes):
            raise ValueError(f"factors must be matrices (N, J_d) with one N, but are {shapes}")
        for mode, factor in enumerate(self.factors):
            require_finite(factor, f"factors[{mode}]")
        self.dtype, self.device = float_dtype(*given), self.factors[0].device
        self._given_device = device_of(*given)

    def __len__(self) -> int:
        return len(self.factors[0])

    def __repr__(self) -> str:
        return f"OuterProducts({len(self)} rows of shape {self._shape})"

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(factor.shape[1] for factor in self.factors)

    def _changed(self, change: Any) -> "OuterProducts":
        result = copy.copy(self)
        result.factors = mapped(change, self.factors)
        result.device = result.factors[0].device
        return result

    def _bound(self, structure: Structure, device: torch.device) -> Design:
        if self._shape != structure.shape:
            raise ValueError(f"factors have sizes {self._shape}, but the structure is {structure}")
        return self._changed(lambda factor: factor.to(device, torch.float64, copy=True))

    def _select(self, part: slice) -> Design:
        return self._changed(lambda factor: factor[part])

    def _dense(self) -> Tensor:
        return outer_product(self.factors)

    def _lengths(self) -> Tensor:
        return torch.stack([factor.detach().norm(dim=1) for factor in self.factors]).prod(0)

    def _factors(self) -> Factors:
        return self.factors

    def _reduce(self, space: Structure) -> Tensor:
        self._require(space)
        return space.reduce_outer(self.factors)

    def _forward(self, space: Structure, z: Tensor) -> Tensor:
        parts = chunks(len(self), space.rank)
        return torch.cat([z @ self._select(part)._reduce(space).mT for part in parts], -1)

    def _adjoint(self, space: Structure, v: Tensor) -> Tensor:
        terms = (v[..., p] @ self._select(p)._reduce(space) for p in chunks(len(self), space.rank))
        return sum(terms, v.new_zeros(()))


class Entries(Design):
    """A design whose row i reads the entry `W[tuple(indices[i])]`.

    Args:
        indices: `(N, D)` integers, as `mask.nonzero()` gives. Entries may repeat.
    """

    _shape: tuple[int, ...]

    def __init__(self, indices: Array) -> None:
        index = as_tensor(indices, "indices")
        if index.numel() and (index.is_floating_point() or index.dtype == torch.bool):
            raise TypeError(
                f"indices must be integers, but are {index.dtype}; for a mask, pass mask.nonzero()"
            )
        if index.ndim not in (1, 2):
            raise ValueError(f"indices must have shape (N, D), but have {tuple(index.shape)}")
        self.indices = (index[:, None] if index.ndim == 1 else index).long()
        self.device, self._given_device = index.device, device_of(indices)

    def __len__(self) -> int:
        return len(self.indices)

    def __repr__(self) -> str:
        return f"Entries({len(self)} rows)"

    def _with(self, indices: Tensor, shape: tuple[int, ...]) -> "Entries":
        result = Entries(indices)
        result._shape = shape
        return result

    def _bound(self, structure: Structure, device: torch.device) -> Design:
        shape = structure.shape
        indices = self.indices if len(self) else self.indices.new_zeros(0, len(shape))
        if indices.shape[1] != len(shape):
            raise ValueError(
                f"indices have {indices.shape[1]} columns, but {structure} has {len(shape)} modes"
            )
        for mode, column in enumerate(indices.unbind(1) if len(self) else ()):
            least, most = column.aminmax()
            if anywhere((least < 0) | (most >= shape[mode])):
                raise ValueError(
                    f"indices run from {least} to {most} in mode {mode}, which is out of range: "
                    f"{structure} allows 0 to {shape[mode] - 1}"
                )
        return self._with(indices.to(device), shape)

    def _select(self, part: slice) -> "Entries":
        return self._with(self.indices[part], self._shape)

    def _dense(self) -> Tensor:
        return outer_product(self._factors())

    def _lengths(self) -> Tensor:
        return torch.ones(len(self), dtype=torch.float64, device=self.device)

    def _factors(self) -> Factors:
        return [
            (column[:, None] == torch.arange(size, device=self.device)).double()
            for column, size in zip(self.indices.unbind(1), self._shape, strict=True)
        ]

    def _times(self, w: Tensor) -> Tensor:
        return w[..., flat_indices(self.indices, self._shape)]

    def _transposed_times(self, v: Tensor, size: int) -> Tensor:
        flat = flat_indices(self.indices, self._shape)
        return v.new_zeros(*v.shape[:-1], size).index_add_(-1, flat, v)

    def _in(self, space: Structure) -> Design | None:
        """The same rows in a form that is quicker in `space`, if there is one."""
        if not locates(space):
            return OuterProducts(self._factors()) if space.size > LISTABLE else None
        assert isinstance(space, Labelled)
        labels, signs = space.locate(self.indices)
        weight = space.entry_weights(labels, signs)
        return Picked(labels.clamp_max(max(space.rank - 1, 0)), weight)

    def _reduce(self, space: Structure) -> Tensor:
        rows = self._in(space)
        return super()._reduce(space) if rows is None else rows._reduce(space)

    def _forward(self, space: Structure, z: Tensor) -> Tensor:
        rows = self._in(space)
        return super()._forward(space, z) if rows is None else rows._forward(space, z)

    def _adjoint(self, space: Structure, v: Tensor) -> Tensor:
        rows = self._in(space)
        return super()._adjoint(space, v) if rows is None else rows._adjoint(space, v)


def locates(space: Structure) -> bool:
    """Whether an entry's coordinate can be looked up."""
    return isinstance(space, Hankel) or (isinstance(space, Labelled) and space.size <= LISTABLE)
