"""The normal equations, on sufficient statistics: the fastest solver for many rows."""

from dataclasses import replace

import torch
from torch import Tensor

from .._support.compat import extremes, has_values
from .._support.linalg import condition_number, solve_lower, solve_upper, try_cholesky
from .._support.products import cross_products
from .._support.rounding import rank_bound
from ..measurements.observations import Normal, Observations, exact_block
from .problem import Gaussian
from .weight_space import WeightSpace, require_room


def sufficient_statistics(prior: Gaussian, data: Observations) -> Observations:
    """`data` as normal equations and at most one block of exact rows, whatever its N."""
    require_room(prior, 3 if prior.slack is None else 6)
    normal, leftover = data.normal, data.leftover
    for block in data.blocks:
        for rows, residual, noise in block.pieces(prior.space):
            rows, residual = noise.whiten(rows), noise.whiten(residual)
            if normal is None or len(rows):
                gram, cross = cross_products(rows, residual)
                normal = (
                    Normal(gram + normal[0], cross + normal[1]) if normal else Normal(gram, cross)
                )
            leftover = leftover.plus(residual.square().sum(), len(rows), noise.logdet())
    return replace(
        data, blocks=exact_block(prior.space, data.blocks), normal=normal, leftover=leftover
    )


class Cholesky(WeightSpace):
    name = "cholesky"

    def __init__(self, prior: Gaussian, data: Observations) -> None:
        super().__init__(prior, sufficient_statistics(prior, data))
        assert self.data.normal is not None
        gram, cross = self.data.normal

        def free_seen(free: Tensor) -> Tensor:
            noise = rank_bound(len(gram), data.eps**2) * gram.detach().norm()
            return free.mT @ gram @ free / noise.clamp_min(1e-300)

        self._change_variables(next(iter(self.data.blocks), None), free_seen)
        square = cross.new_zeros(())
        if self.shift is not None:
            moved = gram @ self.shift
            square, cross = (self.shift * (moved - 2 * cross)).sum(), cross - moved
        right = self._transformed(cross.mT).mT
        if self.transform.ndim == 0:
            precision = gram * self.transform.square()
        else:
            precision = self.transform.mT @ gram @ self.transform
        if self.prior_rows is None:
            precision.diagonal().add_(1)
        else:
            precision = precision + self.prior_rows.mT @ self.prior_rows
            if self.prior_right is not None:
                right = right + self.prior_rows.mT @ self.prior_right
        lower = try_cholesky(precision)
        if lower is None:
            raise torch.linalg.LinAlgError(
                "the normal equations are singular in float64; use solver='qr', which does not "
                "square the condition number, or more noise or a smaller outputscale"
            )
        half = solve_lower(lower, right)
        self._explained = half.detach().square().sum()
        self._finish(solve_upper(lower.mT, half), lower, square - half.square().sum(), 0)

    def condition_number(self) -> float:
        if not has_values(self.lower):
            return 1.0
        # The evidence is a difference of two sums of squares, which cancel when noise is tiny.
        cancelled = self._explained / (1 + self.log_evidence.detach().abs())
        return max(condition_number(self.lower), extremes(cancelled)[1])
