"""A Gram matrix summed over blocks of rows, with float32 products wherever those are safe."""

import torch
from torch import Tensor

from .._plumbing.compat import no_autocast, readable, rounds_float32
from .linalg import try_cholesky
from .products import column_bands

# A float32 Gram matrix is trusted while its correlation matrix has no eigenvalue below this.
SAFE_EIGENVALUE = 1e-2
_RETEST_GROWTH = 4  # of a diagonal entry, so that N rows cost O(log N) factorisations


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
        self._shift: Tensor | None = None  # s, the mean of the first block
        self._centred = self._scatter.new_zeros(width)  # Σ (f - s) over the float32 blocks
        self._count = 0  # of their rows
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
        self._shift = shift = rows.mean(0) if self._shift is None else self._shift
        block = rows.new_empty(count, width + targets.shape[1] + 1)
        torch.sub(rows, shift, out=block[:, :width])
        block[:, width:-1] = targets
        block[:, -1] = 1
        sums = add_upper_gram(self._scatter, block)
        if not self._well_conditioned():
            add_upper_gram(self._scatter, block, sign=-1)
            self.single = False
            return None
        self._centred += sums[:, -1]
        self._count += count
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

    def gram(self) -> Tensor:
        """`FᵀF` `(m, m)`. Call it once, after the last block."""
        if self._shift is not None:
            # Σ f fᵀ = Σ (f - s)(f - s)ᵀ + h sᵀ + s hᵀ, with h = Σ (f - s) + N s / 2.
            shift = self._shift.double()
            half = self._centred + self._count * shift / 2
            self._scatter.addr_(half, shift).addr_(shift, half)
        return mirrored(self._scatter)
