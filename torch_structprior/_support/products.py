"""Large matrix products: the fastest route on this machine, and the precision that is safe."""

import contextlib
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .compat import is_differentiated, is_transformed, readable, rounds_float32
from .limits import chunks
from .linalg import try_cholesky


def _is_amd() -> bool:
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as file:
        return "AuthenticAMD" in file.read(256)
    return "AuthenticAMD" in platform.processor()


# MKL leaves AVX-512 unused on AMD, and oneDNN's convolution does not. The choice goes by vendor,
# not by a timing, so that two processes give identical results.
PREFER_CONVOLUTION = torch.backends.mkldnn.is_available() and _is_amd()

ROWS = 3072  # in one Gram update
# A float32 Gram matrix is trusted while its correlation matrix has no eigenvalue below this.
SAFE_EIGENVALUE = 1e-2


def no_autocast(device: torch.device) -> Any:
    return torch.autocast(device.type, enabled=False)


def _by_convolution(matrix: Tensor) -> bool:
    return (
        PREFER_CONVOLUTION
        and readable(matrix)
        and matrix.device.type == "cpu"
        and matrix.dtype == torch.float32
        and matrix.numel() >= 1 << 16
    )


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`x @ weight.T + bias`, for x `(..., d)` and weight `(m, d)`."""
    if not _by_convolution(x):
        return functional.linear(x, weight, bias)
    image = x.reshape(1, -1, 1, x.shape[-1]).permute(0, 3, 1, 2)
    result = functional.conv2d(image, weight[:, :, None, None], bias)
    return result.permute(0, 2, 3, 1).reshape(*x.shape[:-1], len(weight))


def affine(x: Tensor, matrix: Tensor, bias: Tensor | None) -> Tensor:
    """`x @ matrix + bias`. Columns of x that are nearly always zero, as the margins of digits are,
    are multiplied sparsely."""
    plain = x.device.type != "cpu" or not readable(x) or x.ndim != 2
    plain = plain or any(is_differentiated(t) for t in (x, matrix, bias) if t is not None)
    if plain or _by_convolution(x) or min(len(x) // 2, *matrix.shape) < 256:
        return linear(x, matrix.mT, bias)
    busy = x[:: len(x) // 128].bool().sum(0) > 12
    if busy.sum() > 0.6 * len(busy):
        return linear(x, matrix.mT, bias)
    # NumPy finds the few non-zeros three times as fast as torch.
    rare = torch.from_numpy(np.flatnonzero(x.bool().bitwise_and_(~busy).numpy()))
    starts = torch.searchsorted(rare, torch.arange(0, x.numel(), len(busy), device=x.device))
    result = functional.embedding_bag(
        rare % len(busy), matrix, starts, mode="sum", per_sample_weights=x.take(rare)
    )
    columns = busy.nonzero()[:, 0]
    dense = x.gather(1, functional.pad(columns, (0, 1)).expand(len(x), -1))
    dense[:, -1] = 1  # the bias rides along as one more row
    last = torch.zeros_like(matrix[0]) if bias is None else bias
    return result.addmm_(dense, torch.cat([matrix.index_select(0, columns), last[None]]))


def times_upper(x: Tensor, upper: Tensor) -> Iterator[Tensor]:
    """`x @ upper` in bands of columns, skipping most zeros of the upper triangular matrix."""
    return (linear(x[..., : band.stop], upper[: band.stop, band].mT) for band in _bands(upper))


def _bands(matrix: Tensor) -> list[slice]:
    size = matrix.shape[-1]
    step = 160 if size < 2048 else 512
    return [slice(start, min(start + step, size)) for start in range(0, max(size, 1), step)]


def _add_upper_gram(total: Tensor, rows: Tensor, sign: int = 1) -> Tensor:
    """Add `FᵀF` to the blocks of `total` on and above the diagonal, which is half the work.

    F is the first `len(total)` columns of `rows`. Returns Fᵀ times the others, which ride along.
    """
    columns = rows.mT.contiguous() if _by_convolution(rows) else rows.mT
    others = []
    for band in _bands(total):
        block = linear(columns[band], columns[band.start :]).double()
        total[band, band.start :].add_(block[:, : len(total) - band.start], alpha=sign)
        others.append(block[:, len(total) - band.start :].clone())
    return torch.cat(others)


def _mirror(total: Tensor) -> Tensor:
    for band in _bands(total):
        total[band.stop :, band] = total[band, band.stop :].mT
    return total


class CrossProducts:
    """Sums `FᵀF` and `FᵀY` over blocks of rows, in float64.

    Float32 rows are multiplied in float32 only while that is harmless, whatever the prior: they
    are centred first, and the sum so far must be well conditioned. The test is repeated whenever
    a diagonal entry has grown fourfold. After a failure, that block and all later ones are
    multiplied in float64, so no row has to be read twice.
    """

    def __init__(self, width: int, device: torch.device) -> None:
        self._scatter = torch.zeros(width, width, dtype=torch.float64, device=device)
        # What centring took out of `_scatter`, to be put back for many blocks at once.
        self._shifts, self._waiting = self._scatter.new_zeros(2, 64, width), 0
        self._tested = self._scatter.new_zeros(width)
        self.single = not rounds_float32(device)

    @torch.no_grad()
    def add(self, rows: Tensor, targets: Tensor) -> Tensor:
        """Count `rows` `(N, m)` in the Gram matrix, and return `rowsᵀ targets` `(m, C)`."""
        with no_autocast(rows.device):
            if self.single and rows.dtype == torch.float32 and readable(rows) and rows.numel():
                cross = self._add_single(rows, targets)
                if cross is not None:
                    return cross
            return _add_upper_gram(self._scatter, torch.cat([rows, targets.double()], 1))

    def _add_single(self, rows: Tensor, targets: Tensor) -> Tensor | None:
        if len(rows) <= rows.shape[1] and not self._tested.any():
            self.single = False  # too few rows to pass the test
            return None
        count, width = rows.shape
        # Any shift near the mean will do, because the column of ones records what is left.
        shift = rows[:: max(1, count // 64)].mean(0)
        block = rows.new_empty(count, width + targets.shape[1] + 1)
        torch.sub(rows, shift, out=block[:, :width])
        block[:, width:-1], block[:, -1] = targets, 1
        sums = _add_upper_gram(self._scatter, block)
        if not self._trusted():
            _add_upper_gram(self._scatter, block, sign=-1)
            self.single = False
            return None
        rest = sums[:, -1] / count
        self._shifts[:, self._waiting] = torch.stack([rest + shift, rest]) * count**0.5
        self._waiting += 1
        if self._waiting == self._shifts.shape[1]:
            self._fold_shifts()
        return sums[:, :-1] + torch.outer(shift.double(), targets.double().sum(0))

    def _trusted(self) -> bool:
        diagonal = self._scatter.diagonal()
        if (diagonal <= 4 * self._tested).all():
            return True
        scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0.0).float()
        correlation = self._scatter.float().mul_(scale).mul_(scale[:, None])
        correlation.diagonal().fill_(1 - SAFE_EIGENVALUE)
        self._tested = diagonal.clone()
        return try_cholesky(correlation.mT) is not None

    def _fold_shifts(self) -> None:
        if self._waiting:
            means, rests = self._shifts[:, : self._waiting]
            _add_upper_gram(self._scatter, means)
            _add_upper_gram(self._scatter, rests, sign=-1)
            self._waiting = 0

    def gram(self) -> Tensor:
        """`FᵀF` `(m, m)`. Call it once, after the last block."""
        self._fold_shifts()
        return _mirror(self._scatter)


class _CrossProducts(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(rows, targets)
        sums = CrossProducts(rows.shape[1], rows.device)
        parts = chunks(len(rows), rows.shape[1], ROWS)
        cross = torch.stack([sums.add(rows[part], targets[part]) for part in parts]).sum(0)
        return sums.gram(), cross

    @staticmethod
    def backward(ctx: Any, of_gram: Tensor, of_cross: Tensor) -> tuple[Tensor | None, ...]:
        rows, targets = ctx.saved_tensors
        wide = rows.double()
        of_rows = of_targets = None
        if ctx.needs_input_grad[0]:
            of_rows = (wide @ (of_gram + of_gram.mT) + targets.double() @ of_cross.mT).to(rows)
        if ctx.needs_input_grad[1]:
            of_targets = (wide @ of_cross).to(targets)
        return of_rows, of_targets


def cross_products(rows: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """`rowsᵀ rows` and `rowsᵀ targets` in float64, for `(..., N, m)` and `(..., N, C)`."""
    if rows.ndim == 2 and targets.ndim == 2 and not is_transformed(rows, targets):
        return _CrossProducts.apply(rows, targets)
    rows = rows.double()
    return rows.mT @ rows, rows.mT @ targets.double()
