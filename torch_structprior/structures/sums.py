"""Known sums over sets of modes.

Reflect each mode so that its first coordinate is the constant direction. A sum over some modes
then fixes the coefficients whose indices in those modes are all 0, so any number of sums
together leave a plain subset of the coefficients free.
"""

import collections
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._checks.arrays import Array, ShapeLike, as_numpy, as_shape, device_of, float_dtype
from .._checks.labels import table_labels
from .._dense.rounding import EPS, agreement_bound, disagrees, precision
from .._plumbing.compat import DeviceLike, is_transformed
from .base import Equations, Rounding, Structure
from .checks import Dims, as_dims, conflict, require_index_arrays, result_dtype
from .constrained import constrained
from .numerical import Constrained
from .ties import Unstructured


class KnownSums(Structure):
    """`W.sum(dims[i], keepdim=True) == totals[i]` for each i."""

    kind = "known_sums"

    def __init__(
        self,
        shape: ShapeLike,
        dims: Sequence[Sequence[int]],
        totals: Sequence[Array],
        eps: float = EPS,
        dtype: torch.dtype | None = None,
        device: DeviceLike = None,
    ) -> None:
        super().__init__(shape, dtype, device)
        self.dims = [as_dims(modes, self.shape) for modes in dims]
        self.eps = eps
        arrays = [as_numpy(total, "total") for total in totals]
        self._check(arrays)
        for number, array in enumerate(arrays):
            self.register_buffer(f"total_{number}", torch.tensor(array, device=device))
        self._homogeneous = not any(array.any() for array in arrays)
        # Inclusion and exclusion over the sets of fixed coefficients.
        terms: dict[frozenset[int], int] = collections.Counter({frozenset(): 1})
        for modes in self.dims:
            for union, sign in list(terms.items()):
                terms[union | set(modes)] -= sign
        self.rank = sum(sign * (self.size // self._terms(union)) for union, sign in terms.items())

    def _terms(self, modes: Iterable[int]) -> int:
        return math.prod(self.shape[mode] for mode in modes)

    def _kept(self, modes: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(1 if mode in modes else size for mode, size in enumerate(self.shape))

    def _check(self, totals: list[np.ndarray]) -> None:
        full = [np.broadcast_to(t, self._kept(m)) for t, m in zip(totals, self.dims, strict=True)]
        for (a, one), (b, other) in itertools.combinations(zip(self.dims, full, strict=True), 2):
            both = tuple({*a, *b})
            gap = np.abs(one.sum(both) - other.sum(both))
            scale = np.abs(one).sum(both) + np.abs(other).sum(both)
            if disagrees(gap, scale + scale.mean(), agreement_bound(self.eps, 4)):
                raise conflict(f"the totals over modes {a} and over modes {b} disagree", gap.max())

    def _precision(self) -> Rounding:
        return Rounding(EPS, EPS)  # the totals may be rounded, but A holds only ones

    def totals(self) -> list[Tensor]:
        return [getattr(self, f"total_{number}") for number in range(len(self.dims))]

    def arguments(self) -> dict[str, object]:
        return {"shape": self.shape, "dims": self.dims, "totals": self.totals(), "eps": self.eps}

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._homogeneous = not any(total.any() for total in self.totals())

    def _free(self, device: torch.device) -> Tensor:
        def build() -> np.ndarray:
            free = np.ones(self.shape, bool)
            for modes in self.dims:
                free[tuple(0 if d in modes else slice(None) for d in range(free.ndim))] = False
            return np.flatnonzero(free)

        return self._constant("free", build, device)

    def _reflect(self, w: Tensor) -> Tensor:
        """Swap the first axis with the constant direction in each mode. Its own inverse."""
        x = w.unflatten(-1, self.shape)
        for mode in sorted({mode for modes in self.dims for mode in modes}):
            dim, root = mode - len(self.shape), math.sqrt(self.shape[mode])
            if root > 1:
                constant = x.sum(dim, keepdim=True) / root
                x = x + (x.narrow(dim, 0, 1) - constant) / (root - 1)
                x.narrow(dim, 0, 1).copy_(constant)
        return x.flatten(-len(self.shape))

    def reduce_flat(self, w: Tensor) -> Tensor:
        return self._reflect(w)[..., self._free(w.device)]

    def expand_flat(self, z: Tensor) -> Tensor:
        coefficients, free = z.new_zeros(*z.shape[:-1], self.size), self._free(z.device)
        if is_transformed(z):
            coefficients[..., free] = z
        else:  # twice as fast, but vmap has no rule for it
            coefficients.index_copy_(-1, free, z)
        return self._reflect(coefficients)

    def leverage(self, like: Tensor) -> Tensor:
        return like.new_full((self.size,), self.rank / self.size)  # all entries are alike

    def offset_flat(self, device: torch.device) -> Tensor | None:
        if self._homogeneous:
            return None
        # The projections commute, so one pass over them meets every sum.
        offset = torch.zeros(self.shape, dtype=torch.float64, device=device)
        for modes, total in zip(self.dims, self.totals(), strict=True):
            offset += (total.to(device) - offset.sum(modes, keepdim=True)) / self._terms(modes)
        return offset.flatten()

    def sparse_equations(self) -> Equations:
        require_index_arrays(self.shape, 3 * len(self.dims), f"the matrix of {self}")
        index = np.int32 if self.size * len(self.dims) < 2**31 else np.int64
        entries, columns, rights = np.arange(self.size, dtype=index).reshape(self.shape), [], []
        for modes, total in zip(self.dims, self.totals(), strict=True):
            terms = np.moveaxis(entries, modes, range(-len(modes), 0))  # a sum's terms come last
            columns.append(terms.reshape(-1, self._terms(modes)))
            rights.append(np.broadcast_to(total.cpu().numpy(), self._kept(modes)).ravel())
        lengths = np.concatenate([np.full(*block.shape) for block in columns])
        pattern = np.concatenate(columns, axis=None), np.append(0, np.cumsum(lengths)).astype(index)
        matrix = scipy.sparse.csr_array(
            (np.ones(len(pattern[0])), *pattern), (len(lengths), self.size)
        )
        return matrix, np.concatenate(rights)

    def __repr__(self) -> str:
        return " & ".join(f"known_sums({self.shape}, {modes})" for modes in self.dims)


def _without_unknown(sums: KnownSums, dtype: torch.dtype | None) -> Structure:
    """The equations whose totals are not NaN. Those were given in this dtype."""
    matrix, right = sums.sparse_equations()
    known = ~np.isnan(right)
    if not known.any():
        return Unstructured(sums.shape).to(sums.device, sums.dtype)
    totals = torch.as_tensor(right[known], dtype=dtype, device=sums.device)
    structure = constrained(sums.shape, matrix[known], totals)
    assert isinstance(structure, Constrained)
    structure.name = str(sums)
    return structure.to(sums.dtype)


def known_sums(shape: ShapeLike, dims: Dims, total: Array = 1.0) -> Structure:
    """Tensors with `W.sum(dims) == total`.

    `total` is a number, or broadcasts to the shape of that sum (with or without `keepdim`).
    Intersect several for a table with known row and column totals. All take O(n) time and memory.

    A total of NaN is not known. The others are then sparse equations, as in `sp.constrained`.
    """
    shape = as_shape(shape)
    modes = as_dims(dims, shape)
    given = as_numpy(total, "total").astype(np.float64)
    if np.isinf(given).any():
        raise ValueError("total holds inf; every value must be finite, or NaN if it is not known")
    summed = tuple(size for mode, size in enumerate(shape) if mode not in modes)
    found = given.shape
    if given.ndim <= len(summed):
        given = np.expand_dims(given.reshape((1,) * (len(summed) - given.ndim) + found), modes)
    if given.ndim != len(shape) or any(
        have != 1 and (have != size or mode in modes)
        for mode, (have, size) in enumerate(zip(given.shape, shape, strict=True))
    ):
        raise ValueError(f"total has shape {found}, but summing {shape} over {dims} gives {summed}")
    dtype = float_dtype(total)
    sums = KnownSums(
        shape, [modes], [given], precision(dtype), result_dtype(dtype), device_of(total)
    )
    structure = _without_unknown(sums, dtype) if np.isnan(given).any() else sums
    spanned = [m for m in range(len(shape)) if m not in modes or len(found) > len(summed)]
    structure.axis_labels = table_labels(total, "total", shape, spanned)
    return structure
