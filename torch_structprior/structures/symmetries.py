"""Structures that survive a reordering or a reversal of the modes."""

import functools
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from .._checks.arrays import Shape, ShapeLike
from .._checks.labels import swapped
from .._plumbing.limits import require_memory
from .base import Structure
from .checks import Dims, as_dims
from .labelled import Labelled, Labelling, grid, labelling_from
from .outer import Dot, Factors, inner_product, is_power, mapped, outer_product

_LARGEST_PERMANENT = 16  # its cost doubles with each mode


def _common_size(shape: Shape, dims: tuple[int, ...], kind: str) -> int:
    if len({shape[d] for d in dims}) > 1:
        raise ValueError(f"{kind} needs modes {dims} of equal size, but shape is {shape}")
    return shape[dims[0]]


class Symmetric(Labelled):
    kind = "symmetric"
    contains_zero = True
    _skew = False

    def __init__(self, shape: ShapeLike, dims: Dims = None) -> None:
        super().__init__(shape)
        self.has_outer_kernel = True
        self.dims = as_dims(dims, self.shape)
        self.axis_labels = swapped(self.dims)
        size, order = _common_size(self.shape, self.dims, self.kind), len(self.dims)
        choices = math.comb(size if self._skew else size + order - 1, order)
        self.rank = choices * (self.size // size**order)
        self.reduces_outer = order == len(self.shape) and not self._skew

    def arguments(self) -> dict[str, object]:
        return {"shape": self.shape, "dims": self.dims}

    def label_entries(self) -> Labelling:
        indices = list(grid(self.shape))
        signs = np.ones(self.shape, np.int8) if self._skew else None
        # A sorting network over the modes: the sorted multi-index is the orbit's first.
        for a, b in itertools.combinations(self.dims, 2):
            if signs is not None:
                signs *= np.sign(indices[b] - indices[a]).astype(np.int8)
            indices[a], indices[b] = (f(indices[a], indices[b]) for f in (np.minimum, np.maximum))
        return labelling_from(np.ravel_multi_index(tuple(indices), self.shape), signs)

    def _multisets(self) -> tuple[list[np.ndarray], np.ndarray]:
        """For each order, the sorted multi-index that a shorter one and one more index make;
        and the sorted multi-indices of the full order."""
        if "multisets" not in self._cache:
            size, order = self.shape[0], len(self.shape)
            require_memory(
                4 * self.rank * order**2, f"listing the coordinates of {self}", "use solver='dual'"
            )
            tables, sets = [], np.arange(size)[:, None]
            for _ in range(order - 1):
                added = np.tile(np.arange(size), len(sets))
                longer = np.sort(np.column_stack([sets.repeat(size, 0), added]), 1)
                ordered = np.lexsort(longer.T[::-1])
                new = np.append(True, np.diff(longer[ordered], axis=0).any(1))
                tables.append(np.empty_like(ordered))
                tables[-1][ordered], sets = np.cumsum(new) - 1, longer[ordered[new]]
            self._cache["multisets"] = tables, sets
        return self._cache["multisets"]

    def positions(self) -> np.ndarray:
        return self._multisets()[1] if self.reduces_outer else super().positions()

    def reduce_outer(self, factors: Factors) -> Tensor:
        if not self.reduces_outer:
            return super().reduce_outer(factors)
        # Multiply the linear forms out, one at a time; all-ones forms give the counts.
        sums = factors[0]
        counts = torch.ones(self.shape[0], dtype=torch.float64, device=sums.device)
        for table, factor in zip(self._multisets()[0], factors[1:], strict=True):
            index, size = torch.as_tensor(table, device=sums.device), int(table[-1]) + 1
            terms = outer_product([sums, factor])
            sums = terms.new_zeros(*terms.shape[:-1], size).index_add_(-1, index, terms)
            counts = counts.new_zeros(size).index_add_(
                0, index, counts[:, None].expand(-1, self.shape[0]).flatten()
            )
        return sums * counts.rsqrt().to(sums.dtype)

    def outer_kernel(self, left: Factors, right: Factors, dot: Dot) -> Tensor:
        u, v = ([side[d] for d in self.dims] for side in (left, right))
        if len(u) > 1 and (is_power(u) or is_power(v) or not self.rank):  # nothing to average
            return inner_product(left, right, dot) * (0 if self._skew else 1)
        if self._skew:
            pairs = torch.stack([dot(a, b) for a in u for b in v], -1)
            total = pairs.unflatten(-1, (len(u), len(u))).det()
        else:
            total = _permanent(u, v, dot)
        others = [d for d in range(len(self.shape)) if d not in self.dims]
        rest = (dot(left[d], right[d]) for d in others)
        return functools.reduce(torch.mul, rest, total / math.factorial(len(u)))

    def __repr__(self) -> str:
        dims = "" if len(self.dims) == len(self.shape) else f", dims={self.dims}"
        return f"{self.kind}({self.shape}{dims})"


def _permanent(left: Factors, right: Factors, dot: Dot) -> Tensor:
    """The permanent of the matrix of inner products, by Glynn's formula."""
    order = len(left)
    if order > _LARGEST_PERMANENT:
        raise ValueError(
            f"{order} different factors in symmetric modes need 2^{order - 1} terms; at most "
            f"{_LARGEST_PERMANENT} are supported. Pass one array for all modes where they are equal"
        )
    # The formula adds the factors, so a small one would be lost in the rounding of a large one.
    sizes = [u.detach().abs().amax(-1, keepdim=True) for u in left]
    sizes = [size.where(size > 0, 1.0) for size in sizes]
    left = [u / size for u, size in zip(left, sizes, strict=True)]
    scale = dot(functools.reduce(torch.mul, sizes), torch.ones_like(right[0][..., :1]))
    total: Tensor | int = 0
    for signs in itertools.product((1, -1), repeat=order - 1):
        mixed = sum((sign * u for sign, u in zip(signs, left[1:], strict=True)), left[0])
        total = total + math.prod(signs) * inner_product([mixed] * order, right, dot)
    assert isinstance(total, Tensor)
    return total * scale / 2 ** (order - 1)


class SkewSymmetric(Symmetric):
    kind = "skew_symmetric"
    _skew = True


class CyclicSymmetric(Labelled):
    kind = "cyclic_symmetric"
    contains_zero = True

    def __init__(self, shape: ShapeLike) -> None:
        super().__init__(shape)
        self.has_outer_kernel = True
        order = len(self.shape)
        self.axis_labels = swapped(range(order))
        size = _common_size(self.shape, tuple(range(order)), self.kind)
        self.rank = sum(size ** math.gcd(shift, order) for shift in range(order)) // order

    def label_entries(self) -> Labelling:
        first = shifted = np.arange(self.size).reshape(self.shape)
        for _ in self.shape[1:]:
            shifted = np.moveaxis(shifted, 0, -1)
            first = np.minimum(first, shifted)
        return labelling_from(first)

    def outer_kernel(self, left: Factors, right: Factors, dot: Dot) -> Tensor:
        shifts = range(1 if is_power(left) or is_power(right) else len(right))
        terms = (inner_product(left, [*right[s:], *right[:s]], dot) for s in shifts)
        return functools.reduce(torch.add, terms) / len(shifts)


class Centrosymmetric(Labelled):
    kind = "centrosymmetric"
    contains_zero = True

    def __init__(self, shape: ShapeLike) -> None:
        super().__init__(shape)
        self.has_outer_kernel = True
        self.rank = (self.size + 1) // 2

    def label_entries(self) -> Labelling:
        entries = np.arange(self.size)
        return Labelling(np.minimum(entries, entries[::-1]))

    def outer_kernel(self, left: Factors, right: Factors, dot: Dot) -> Tensor:
        flipped = mapped(lambda v: v.flip(-1), right)
        return (inner_product(left, right, dot) + inner_product(left, flipped, dot)) / 2


def symmetric(shape: ShapeLike, dims: Dims = None) -> Structure:
    """Tensors that no reordering of the modes `dims` (by default all) changes.

    A J×…×J tensor has R = C(J + D - 1, D), one coordinate for each sorted multi-index.
    """
    return Symmetric(shape, dims)


def skew_symmetric(shape: ShapeLike, dims: Dims = None) -> Structure:
    """Tensors that change sign when any two of the modes `dims` (by default all) are swapped.

    A J×…×J tensor has R = C(J, D), one coordinate for each increasing multi-index.
    """
    return SkewSymmetric(shape, dims)


def cyclic_symmetric(shape: ShapeLike) -> Structure:
    """J×…×J tensors that do not change when the first mode becomes the last."""
    return CyclicSymmetric(shape)


def centrosymmetric(shape: ShapeLike) -> Structure:
    """Tensors that do not change when every mode is reversed. R = ⌈n / 2⌉."""
    return Centrosymmetric(shape)
