"""A white Gaussian vector u given dense equations `M u = r`, which may be redundant.

Each row comes with a *length*: the size of the terms that it was computed from, which sets its
rounding error. Rows are judged over their lengths, so no decision depends on anyone's units.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._plumbing.compat import extremes, has_values
from .linalg import graded_qr, log_volume, solve_lower
from .rounding import count_above, rank_bound, require_within
from .svd import svd


class Dependence(NamedTuple):
    """Which combinations of k rows are independent."""

    lengths: Tensor  # (k,), positive
    combinations: Tensor  # (k, rank): orthonormal, of the rows over their lengths
    weakest: float  # the least singular value that counts
    error: float  # of a row over its length
    has_length: Tensor  # (k, 1); a row with none has no unit, and 1 in `lengths`

    @classmethod
    def of(
        cls, rows: Tensor, lengths: Tensor, error: float, rank: int | None = None
    ) -> "Dependence":
        """Singular values up to `error` count as zero, unless the `rank` is known."""
        has_length = lengths > 0
        lengths = lengths.detach().where(has_length, 1.0)
        left, values, _ = svd(rows.detach() / lengths[:, None])
        rank = count_above(values, error) if rank is None else rank
        weakest = extremes(values[rank - 1])[0] if rank and has_values(values) else 1.0
        return cls(lengths, left[:, :rank], weakest, error, has_length[:, None])

    @property
    def rank(self) -> int:
        return self.combinations.shape[1]

    @torch.no_grad()
    def require_agreement(self, right: Tensor, allowed: Tensor) -> None:
        """Raise if no u meets each row of `right` `(k, C)` to within what it has gathered.

        A row's gap holds its own error, up to `allowed`, and those of the rows that it depends on.
        """
        if self.rank == len(right) or not has_values(right):
            return
        left, lengths = self.combinations * self.has_length, self.lengths[:, None]
        right, allowed = right / lengths, allowed / lengths
        gaps = (right - left @ (left.mT @ right)).abs()
        # The variances that independent errors have after the projection `left leftᵀ`.
        spread = left.mT @ (allowed.mT[..., None].square() * left)
        gathered = (left @ spread * left).sum(-1).clamp_min(0).sqrt().mT
        arithmetic = rank_bound(len(right)) * right.norm(dim=0) * self.has_length
        require_within(gaps * lengths, (allowed + gathered + arithmetic) * lengths)


class WhiteSolution(NamedTuple):
    """The solutions are `start + complement(fixed) v`, and v is white again."""

    start: Tensor  # (p, C): the shortest solution
    fixed: Tensor  # (p, rank): an orthonormal basis of the row space
    log_volume: Tensor  # the log of the product of the non-zero eigenvalues of M Mᵀ
    amplification: float  # of the errors of M and r, in the solutions


def solve_white(rows: Tensor, right: Tensor, dependence: Dependence) -> WhiteSolution:
    """For M `(k, p)` and r `(k, C)`, with derivatives of any order at this rank."""
    lengths, left = dependence.lengths[:, None], dependence.combinations
    unit = rows / lengths
    fixed, upper = graded_qr(unit.mT @ left)
    start = fixed @ solve_lower(upper.mT, left.mT @ (right / lengths))
    volume = log_volume(unit @ fixed, dependence.lengths, dependence.error / dependence.weakest)
    return WhiteSolution(start, fixed, volume, 1 / dependence.weakest)
