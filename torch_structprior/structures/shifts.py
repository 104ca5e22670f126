"""Structures that are constant along a shift of the indices: Hankel, Toeplitz and circulant."""

import functools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._checks.arrays import ShapeLike
from .base import Structure
from .labelled import Labelled, Labelling, grid, labelling_from
from .outer import Dot, Factors, inner_product, mapped

_STRIDED_FROM = 1 << 14  # entries from which strides beat an index vector
_BLOCK = 32  # rows added at once; their running sums stay in the cache


def diagonal_sums(matrix: Tensor, anti: bool) -> Tensor:
    """Sums `(..., I + J - 1)` over `i + j` if `anti`, and otherwise over `j - i + I - 1`."""
    rows, columns = matrix.shape[-2:]
    if rows > 4 * columns:
        sums = diagonal_sums(matrix.mT, anti)
        return sums if anti else sums.flip(-1)
    block = min(rows, _BLOCK)
    last = (rows - 1) // block * block
    width = last + columns
    partial = matrix.new_zeros(*matrix.shape[:-2], block, width + block)
    for number, piece in enumerate(matrix.split(block, -2)):
        start = number * block if anti else last - number * block
        partial[..., : piece.shape[-2], start : start + columns].add_(piece)
    # Reading the padded rows one place short shifts row r by r.
    partial = partial if anti else partial.flip(-2)
    sums = partial.flatten(-2)[..., :-block].unflatten(-1, (block, -1)).sum(-2)
    return sums[..., : rows + columns - 1] if anti else sums[..., last + block - rows :]


def _toeplitz_matrix(values: Tensor, columns: int) -> Tensor:
    windows = values.contiguous().unfold(-1, columns, 1)
    order = torch.arange(windows.shape[-2] - 1, -1, -1, device=values.device)
    return windows[..., order, :] if values.ndim > 1 else windows.index_select(0, order)


def convolve(a: Tensor, b: Tensor) -> Tensor:
    """The full convolution of each pair of rows. Direct, because an FFT loses the small tails."""
    length, taps = a.shape[-1], b.shape[-1]
    result = a.new_zeros(*a.shape[:-1], length + taps - 1)
    for tap, weight in enumerate(b.split(1, -1)):
        result[..., tap : tap + length].addcmul_(a, weight)
    return result


class _Shift(Labelled):
    contains_zero = True

    @property
    def _strided(self) -> bool:
        return len(self.shape) == 2 and self.size >= _STRIDED_FROM


class Hankel(_Shift):
    kind = "hankel"
    window_step = 1

    def __init__(self, shape: ShapeLike) -> None:
        super().__init__(shape)
        self.has_outer_kernel = self.reduces_outer = self.locates_entries = True
        self.rank = sum(self.shape) - len(self.shape) + 1

    def label_entries(self) -> Labelling:
        return Labelling(functools.reduce(np.add, grid(self.shape)).ravel())

    def set_sizes(self) -> np.ndarray:
        # In floating point: the counts pass 2⁶³ long before they lose relative accuracy.
        return functools.reduce(np.convolve, (np.ones(size) for size in self.shape))

    def positions(self) -> np.ndarray:
        return np.arange(self.rank)[:, None]

    def locate(self, indices: Tensor) -> tuple[Tensor, None]:
        return functools.reduce(torch.add, indices.unbind(1)), None

    def _sums(self, w: Tensor) -> Tensor:
        if not self._strided:
            return super()._sums(w)
        return diagonal_sums(w.unflatten(-1, self.shape), anti=True)

    def _spread(self, values: Tensor) -> Tensor:
        if not self._strided:
            return super()._spread(values)
        return values.contiguous().unfold(-1, self.shape[1], 1).flatten(-2)

    def reduce_outer(self, factors: Factors) -> Tensor:
        sums = functools.reduce(convolve, mapped(Tensor.double, factors))
        return (sums * self._weights(sums)).to(factors[0].dtype)


class Toeplitz(_Shift):
    kind = "toeplitz"
    window_step = -1

    def __init__(self, shape: ShapeLike) -> None:
        super().__init__(shape)
        self.rank = self.size - math.prod(size - 1 for size in self.shape)

    def label_entries(self) -> Labelling:
        indices = grid(self.shape)
        back = functools.reduce(np.minimum, indices)  # steps back to the start of the diagonal
        step = sum(math.prod(self.shape[mode + 1 :]) for mode in range(len(self.shape)))
        first = np.arange(self.size) - step * back.ravel()
        (starts,) = np.nonzero(back.ravel() == 0)
        numbers = np.empty(self.size, np.int64)
        numbers[starts[np.lexsort(self._offsets(starts).T[::-1])]] = np.arange(self.rank)
        return Labelling(numbers[first])

    def _offsets(self, entries: np.ndarray) -> np.ndarray:
        index = np.stack(np.unravel_index(entries, self.shape), -1)
        return index[:, 1:] - index[:, :1] if len(self.shape) > 1 else 0 * index

    def set_sizes(self) -> np.ndarray:
        if not self._strided:
            return super().set_sizes()
        return np.convolve(np.ones(self.shape[0]), np.ones(self.shape[1]))

    def positions(self) -> np.ndarray:
        return self._offsets(self._first())

    def _sums(self, w: Tensor) -> Tensor:
        if not self._strided:
            return super()._sums(w)
        return diagonal_sums(w.unflatten(-1, self.shape), anti=False)

    def _spread(self, values: Tensor) -> Tensor:
        if not self._strided:
            return super()._spread(values)
        return _toeplitz_matrix(values, self.shape[1]).flatten(-2)


class Circulant(_Shift):
    kind = "circulant"

    def __init__(self, shape: ShapeLike) -> None:
        super().__init__(shape)
        self.has_outer_kernel = True
        self._period = math.lcm(*self.shape)
        self.rank = self.size // self._period

    @property
    def _strided(self) -> bool:
        return super()._strided and self.shape[0] == self.shape[1]

    def label_entries(self) -> Labelling:
        # Shift each entry to its orbit's first, fixing one mode at a time. Shifts by a multiple
        # of `period` leave the earlier modes alone, and move this one in steps of `step`.
        first, shift, period = np.zeros((), np.int64), np.zeros((), np.int64), 1
        for index, size in zip(grid(self.shape), self.shape, strict=True):
            step = math.gcd(period, size)
            moved, turns = (index - shift) % size, size // step
            first = first * size + moved % step
            if turns > 1:
                shift = shift + moved // step * pow(period // step, -1, turns) % turns * period
            period *= turns
        return labelling_from(first)

    def set_sizes(self) -> np.ndarray:
        return np.full(self.rank, self._period)

    def positions(self) -> np.ndarray:
        return super().positions()[:, min(1, len(self.shape) - 1) :]

    def _sums(self, w: Tensor) -> Tensor:
        if not self._strided:
            return super()._sums(w)
        sums = diagonal_sums(w.unflatten(-1, self.shape), anti=False)
        return sums[..., self.rank - 1 :] + functional.pad(sums[..., : self.rank - 1], (1, 0))

    def _spread(self, values: Tensor) -> Tensor:
        if not self._strided:
            return super()._spread(values)
        return _toeplitz_matrix(torch.cat([values[..., 1:], values], -1), self.rank).flatten(-2)

    def outer_kernel(self, left: Factors, right: Factors, dot: Dot) -> Tensor:
        total = inner_product(left, right, dot)
        for _ in range(1, self._period):
            right = mapped(lambda v: v.roll(1, -1), right)
            total = total + inner_product(left, right, dot)
        return total / self._period


def hankel(shape: ShapeLike) -> Structure:
    """Tensors whose entries depend only on the sum of their indices.

    R = ΣJ - D + 1, and coordinate r is the index sum r.
    """
    return Hankel(shape)


def toeplitz(shape: ShapeLike) -> Structure:
    """Tensors that are constant along `j + (1, …, 1)`, without wrapping round.

    R = ∏J - ∏(J - 1). The coordinates are the offsets `j[1:] - j[0]` in increasing order, so
    for a matrix they run from the bottom left corner to the top right one.
    """
    return Toeplitz(shape)


def circulant(shape: ShapeLike) -> Structure:
    """Tensors that are constant along `j + (1, …, 1)`, with each index wrapping round.

    R = n / lcm(J). The coordinates follow the first slice `W[0]`: for a matrix, its first row.
    """
    return Circulant(shape)
