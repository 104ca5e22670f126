"""The Gram matrix of many nearly collinear float32 features, at float32's speed."""

import torch
from torch import Tensor

from .._dense.gram import add_upper_gram, mirrored
from .._dense.linalg import try_cholesky
from .._plumbing.compat import no_autocast, readable, rounds_float32
from .._plumbing.limits import chunks

MIN_WIDTH = 1024  # columns, below which the directions and the test cost more than they save
# Float32 products err by about 1e-6 of the diagonal, in the spectral norm. So past this test, the
# weights are off by at most 0.5% along the direction that the data fix worst.
SAFE_EIGENVALUE = 2e-4
_COLUMNS_PER_DIRECTION = 32  # so that the directions add a fifth to the work
_ROWS_PER_COLUMN = 1.5  # before the first test, since fewer give a nearly singular Gram matrix
_SAMPLED_ROWS_PER_DIRECTION = 4
_RETEST_GROWTH = 8  # of a diagonal entry, so that N rows cost O(log N) factorisations


class DeflatedGram:
    """Sums `FᵀF` and `FᵀY` over blocks of rows, in float64, as `GramAccumulator` does.

    A float32 product errs in proportion to the largest directions of F, which drowns the smallest.
    So the k largest, Q, are split off first:

        F = [R  S] B        S = F Q        R = F - S Qᵀ        B = [I  Q]ᵀ

    Then `A = [R S]ᵀ [R S]` is multiplied in float32, and `FᵀF = Bᵀ A B` in float64. That is safe,
    whatever the prior, while `Bᵀ (A - SAFE_EIGENVALUE · diag A) B` is positive definite. If that
    test fails, the rows just added and all later ones are multiplied in float64.
    """

    def __init__(self, width: int, device: torch.device) -> None:
        self._width, self._count = width, width // _COLUMNS_PER_DIRECTION
        self.single = not rounds_float32(device)
        size = width + self._count * self.single
        self._total = torch.zeros(size, size, dtype=torch.float64, device=device)  # A, or FᵀF
        self._waiting: list[Tensor] = []  # the first blocks, until they are enough for a test
        self._directions: Tensor | None = None  # Q
        self._tested = self._total.new_zeros(size)  # the diagonal of A at the last test

    @torch.no_grad()
    def add(self, rows: Tensor, targets: Tensor) -> Tensor:
        """Count `rows` `(N, m)` in the Gram matrix, and return `rowsᵀ targets` `(m, C)`."""
        with no_autocast(rows.device):
            self._waiting.append(rows)
            if self.single and not (rows.dtype == torch.float32 and readable(rows)):
                self._leave_single()
            enough = sum(map(len, self._waiting)) >= _ROWS_PER_COLUMN * self._width
            if self.single and (enough or self._directions is not None):
                self._add_single()
            if not self.single:
                self._add_double()
            elif self._waiting:
                self._waiting[-1] = rows.clone()  # the caller may refill its buffer
            return _cross(rows, targets)

    def _add_single(self) -> None:
        is_first = self._directions is None
        if self._directions is None:
            self._directions = _largest_directions(self._waiting[0], self._count)
        for rows in self._waiting:
            add_upper_gram(self._total, _deflated(rows, self._directions))
        if self._is_safe():
            self._waiting = []
            return
        if is_first:
            self._directions = None
        else:
            add_upper_gram(self._total, _deflated(self._waiting[0], self._directions), sign=-1)
        self._leave_single()

    def _add_double(self) -> None:
        while self._waiting:
            add_upper_gram(self._total, self._waiting.pop(0).double())

    def _leave_single(self) -> None:
        if self._directions is None:
            self._total = self._total.new_zeros(self._width, self._width)
        else:
            self._total = self._assembled()
        self.single = False

    def _is_safe(self) -> bool:
        diagonal = self._total.diagonal()
        if (diagonal <= _RETEST_GROWTH * self._tested).all():
            return True
        self._tested = diagonal.clone()
        return try_cholesky(self._assembled(SAFE_EIGENVALUE).mT) is not None

    def _assembled(self, margin: float = 0.0) -> Tensor:
        """`Bᵀ (A - margin · diag A) B = RᵀR + H Qᵀ + Q Hᵀ`, with `H = RᵀS + Q SᵀS / 2`."""
        assert self._directions is not None
        total, width, directions = mirrored(self._total), self._width, self._directions.double()
        gram, small = total[:width, :width].clone(), total[width:, width:].clone()
        for block in (gram, small):
            block.diagonal().mul_(1 - margin)
        half = total[:width, width:] + directions @ small / 2
        return gram.addmm_(half, directions.mT).addmm_(directions, half.mT)

    def gram(self) -> Tensor:
        """`FᵀF` `(m, m)`. Call it once, after the last block."""
        with no_autocast(self._total.device):
            if self.single:
                self._leave_single()
            self._add_double()
        return mirrored(self._total)


def _largest_directions(rows: Tensor, count: int) -> Tensor:
    """`(m, count)`: the top right singular vectors of a sample. They need not be accurate."""
    step = max(1, len(rows) // (_SAMPLED_ROWS_PER_DIRECTION * count))
    sample = rows[::step].nan_to_num(0, 0, 0).double()
    _, vectors = torch.linalg.eigh(sample @ sample.mT)
    directions = sample.new_zeros(rows.shape[1], count)
    found = sample.mT @ vectors[:, -count:]
    directions[:, : found.shape[1]] = torch.nn.functional.normalize(found, dim=0)
    return directions.float()


def _deflated(rows: Tensor, directions: Tensor) -> Tensor:
    """`[R S]`."""
    width, scores = rows.shape[1], rows @ directions
    block = torch.cat([rows, scores], 1)
    block[:, :width].addmm_(scores, directions.mT, alpha=-1)
    return block


def _cross(rows: Tensor, targets: Tensor) -> Tensor:
    total = rows.new_zeros(targets.shape[1], rows.shape[1], dtype=torch.float64)
    for part in chunks(len(rows), rows.shape[1]):
        total.addmm_(targets[part].double().mT, rows[part].double())
    return total.mT
