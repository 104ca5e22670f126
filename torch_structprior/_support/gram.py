"""A Gram matrix summed over blocks of rows, with float32 products wherever those are safe."""

import torch
from torch import Tensor

from .compat import readable, rounds_float32
from .linalg import try_cholesky
from .products import column_bands, no_autocast

# A float32 Gram matrix is trusted while its correlation matrix has no eigenvalue below this.
SAFE_EIGENVALUE = 1e-2
_RETEST_GROWTH = 4  # of a diagonal entry, so that N rows cost O(log N) factorisations
_SAMPLED_ROWS = 64  # of a block: enough to find a point near its mean
_SHIFTS_AT_ONCE = 64  # a rank-one update for each block would be bound by memory traffic


def add_upper_gram(total: Tensor, rows: Tensor, sign: int = 1) -> Tensor:
    """Add `FᵀF` to the blocks of `total` on and above the diagonal, which is half the work.

    F is the first `len(total)` columns of `rows`. Returns Fᵀ times the remaining columns.
    """
    others = []
    for band in column_bands(total):
        block = (rows[:, band].mT @ rows[:, band.start :]).double()
        total[band, band.start :].add_(block[:, : len(total) - band.start], alpha=sign)
        others.append(block[:, len(total) - band.start :].clone())
    return torch.cat(others)


def mirrored(total: Tensor) -> Tensor:
    for band in column_bands(total):
        total[band.stop :, band] = total[band, band.stop :].mT
    return total


class GramAccumulator:
    """Sums `FᵀF` and `FᵀY` over blocks of rows, in float64.

    Float32 rows are multiplied in float32 only while that is harmless, whatever the prior: they
    are centred first, and the sum so far must be well conditioned. The test is repeated whenever
    a diagonal entry has grown fourfold. After a failure, that block and all later ones are
    multiplied in float64, so no row has to be read twice.
    """

    def __init__(self, width: int, device: torch.device) -> None:
        self._scatter = torch.zeros(width, width, dtype=torch.float64, device=device)
        # What centring took out of `_scatter`, to be put back for many blocks at once.
        self._shifts = self._scatter.new_zeros(2, _SHIFTS_AT_ONCE, width)
        self._waiting = 0
        self._tested = self._scatter.new_zeros(width)  # the diagonal at the last test
        self.single = not rounds_float32(device)

    @torch.no_grad()
    def add(self, rows: Tensor, targets: Tensor) -> Tensor:
        """Count `rows` `(N, m)` in the Gram matrix, and return `rowsᵀ targets` `(m, C)`."""
        with no_autocast(rows.device):
            if self.single and rows.dtype == torch.float32 and readable(rows) and rows.numel():
                cross = self._add_single(rows, targets)
                if cross is not None:
                    return cross
            return add_upper_gram(self._scatter, torch.cat([rows, targets.double()], 1))

    def _add_single(self, rows: Tensor, targets: Tensor) -> Tensor | None:
        if len(rows) <= rows.shape[1] and not self._tested.any():
            self.single = False  # too few rows to pass the test
            return None
        count, width = rows.shape
        # Any shift near the mean will do, because the column of ones records what is left.
        shift = rows[:: max(1, count // _SAMPLED_ROWS)].mean(0)
        block = rows.new_empty(count, width + targets.shape[1] + 1)
        torch.sub(rows, shift, out=block[:, :width])
        block[:, width:-1] = targets
        block[:, -1] = 1
        sums = add_upper_gram(self._scatter, block)
        if not self._well_conditioned():
            add_upper_gram(self._scatter, block, sign=-1)
            self.single = False
            return None
        # With r the mean of the centred rows, FᵀF = scatter + N (r + shift)² - N r².
        rest = sums[:, -1] / count
        self._shifts[:, self._waiting] = torch.stack([rest + shift, rest]) * count**0.5
        self._waiting += 1
        if self._waiting == self._shifts.shape[1]:
            self._fold_shifts()
        return sums[:, :-1] + torch.outer(shift.double(), targets.double().sum(0))

    def _well_conditioned(self) -> bool:
        diagonal = self._scatter.diagonal()
        if (diagonal <= _RETEST_GROWTH * self._tested).all():
            return True
        scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0.0).float()
        correlation = self._scatter.float().mul_(scale).mul_(scale[:, None])
        correlation.diagonal().fill_(1 - SAFE_EIGENVALUE)
        self._tested = diagonal.clone()
        return try_cholesky(correlation.mT) is not None

    def _fold_shifts(self) -> None:
        if self._waiting:
            means, rests = self._shifts[:, : self._waiting]
            add_upper_gram(self._scatter, means)
            add_upper_gram(self._scatter, rests, sign=-1)
            self._waiting = 0

    def gram(self) -> Tensor:
        """`FᵀF` `(m, m)`. Call it once, after the last block."""
        self._fold_shifts()
        return mirrored(self._scatter)
