"""The sparse orthonormal basis of a signed labelling (the paper's Theorem 5.1)."""

import torch
from torch import Tensor

from .._plumbing.compat import anywhere
from .base import default_scale
from .basis import BasisOperator

_LONG_SUM = 1024  # terms beyond which a running float32 sum loses too many digits


def scatter_sum(w: Tensor, labels: Tensor, signs: Tensor | None, rank: int, longest: int) -> Tensor:
    """Signed sums `(..., rank)` of the entries `(..., n)` that share a label."""
    terms = w if signs is None else w * signs
    terms = terms.double() if longest > _LONG_SUM else terms
    sums = terms.new_zeros(*w.shape[:-1], rank + 1).index_add_(-1, labels, terms)
    return sums[..., :rank].to(w.dtype)


def gather_values(values: Tensor, labels: Tensor, signs: Tensor | None) -> Tensor:
    """Each entry's signed value `(..., n)`, from `values` `(..., rank)`; label `rank` gives 0."""
    padded = torch.nn.functional.pad(values, (0, 1))
    entries = padded.gather(-1, labels.expand(*padded.shape[:-1], -1))  # quicker than indexing
    return entries if signs is None else entries * signs


class CycleBasisLinearOperator(BasisOperator):
    """V `(..., n, R)`, with `V[i, labels[i]] = signs[i] / √(entries with that label)`.

    Args:
        labels: `(n,)` int64. The cycle of each entry, in 0..R-1; R marks a row of zeros.
        signs: `(n,)` integers ±1, or None for all +1.
        rank: R. By default `labels.max() + 1`, which leaves no row of zeros.
        scale: `(...)`. A factor, which also gives the batch shape and the dtype.
        transposed: whether this is Vᵀ.
        counts: `(R,)` int64. The length of each cycle, if already known.

    `Structure.basis()` builds this for every structure that ties entries.
    """

    def __init__(
        self,
        labels: Tensor,
        signs: Tensor | None = None,
        rank: int | None = None,
        scale: Tensor | None = None,
        transposed: bool = False,
        counts: Tensor | None = None,
    ) -> None:
        if counts is None:
            counts = _checked_counts(labels, signs, rank)
        scale = default_scale(scale, labels.device)
        super().__init__(
            labels=labels, signs=signs, scale=scale, transposed=transposed, counts=counts
        )
        self.labels, self.signs, self.counts = labels, signs, counts
        self.scale, self.transposed = scale, transposed

    def _matrix_shape(self) -> tuple[int, int]:
        shape = len(self.labels), len(self.counts)
        return shape[::-1] if self.transposed else shape

    def _weights(self) -> Tensor:
        """`(..., R)`. Derived from integers, so exact in whichever dtype is in use."""
        return self.scale[..., None] * self.counts.double().rsqrt().to(self.dtype)

    def _matmul(self, rhs: Tensor) -> Tensor:
        weights = self._weights()[..., None, :]
        if self.transposed:
            rank, size = self.matrix_shape
            return (scatter_sum(rhs.mT, self.labels, self.signs, rank, size) * weights).mT
        return gather_values(rhs.mT * weights, self.labels, self.signs).mT

    def _nonzero(self, rows: Tensor) -> Tensor:
        signs = None if self.signs is None else self.signs[rows]
        return gather_values(self._weights(), self.labels[rows], signs)

    def _entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        entries, cycles = (columns, rows) if self.transposed else (rows, columns)
        return self._nonzero(entries) * (self.labels[entries] == cycles)

    def _sandwich_entries(self, rows: Tensor, columns: Tensor, core: Tensor | None) -> Tensor:
        left, right = self.labels[rows], self.labels[columns]
        if core is None or not len(self.counts):
            middle = left == right
        else:
            last = len(self.counts) - 1
            middle = core[..., left.clamp_max(last), right.clamp_max(last)]
        return self._nonzero(rows) * middle * self._nonzero(columns)

    def _sandwich_diagonal(self, core: Tensor | None) -> Tensor:
        inner = 1 if core is None else core.diagonal(dim1=-2, dim2=-1)
        return gather_values(self._weights().square() * inner, self.labels, None)


def _checked_counts(labels: Tensor, signs: Tensor | None, rank: int | None) -> Tensor:
    if not torch.is_tensor(labels) or labels.ndim != 1 or labels.dtype != torch.int64:
        raise TypeError("labels must be a one-dimensional int64 tensor")
    rank = int(labels.max()) + 1 if rank is None else rank
    if anywhere((labels < 0) | (labels > rank)):
        raise ValueError(f"labels must lie in 0..{rank - 1}, or be {rank} for a row of zeros")
    if signs is not None and (signs.shape != labels.shape or anywhere(signs.abs() != 1)):
        raise ValueError("signs must hold +1 or -1 for each label")
    counts = labels.new_zeros(rank + 1).index_add_(0, labels, torch.ones_like(labels))[:rank]
    if anywhere(counts == 0):
        raise ValueError(f"labels must use each of 0..{rank - 1}; sp.tied takes any labels")
    return counts
