"""The square-root form (the paper's section 6.2), which does not square the condition number."""

from dataclasses import replace

import torch
from torch import Tensor

from .._support.compat import is_differentiated
from .._support.linalg import identity, solve_upper
from .._support.rounding import rank_bound
from ..measurements.observations import Observations, exact_block, plain_block
from .problem import Gaussian
from .weight_space import WeightSpace, require_room


def _shortened(rows: Tensor) -> Tensor:
    """Fewer rows with the same Gram matrix: R of their QR factorisation."""
    # R has no derivative at deficient rank, and autograd would keep all the rows anyway.
    if len(rows) <= rows.shape[1] or is_differentiated(rows):
        return rows
    return torch.linalg.qr(rows, mode="r").R


def square_root_statistics(prior: Gaussian, data: Observations) -> Observations:
    """`data` as one short block with unit noise, and at most one of exact rows."""
    require_room(prior, 8)
    data, size = data.as_blocks(), prior.space.rank
    stack, leftover = prior.outputscale.new_zeros(0, size + data.outputs), data.leftover
    for block in data.blocks:
        for rows, residual, noise in block.pieces(prior.space):
            white = noise.whiten(torch.cat([rows, residual], 1))
            stack = _shortened(torch.cat([stack, white]))
            leftover = leftover.plus(0.0, len(white), noise.logdet())
    blocks = (
        plain_block(stack[:, :size], stack[:, size:], 1.0),
        *exact_block(prior.space, data.blocks),
    )
    return replace(data, blocks=blocks, leftover=leftover.plus(0.0, -len(stack)))


class QR(WeightSpace):
    name = "qr"

    def __init__(self, prior: Gaussian, data: Observations) -> None:
        super().__init__(prior, square_root_statistics(prior, data))
        noisy, *exact = self.data.blocks
        rows, residual = noisy.design._reduce(self.space), noisy.residual

        def free_seen(free: Tensor) -> Tensor:
            noise = rank_bound(max(rows.shape)) * rows.detach().norm()
            return rows @ free / noise.clamp_min(1e-300)

        self._change_variables(next(iter(exact), None), free_seen)
        if self.shift is not None:
            residual = residual - rows @ self.shift
        top = self._transformed(rows)
        bottom = identity(top.shape[1], top.device) if self.prior_rows is None else self.prior_rows
        target = top.new_zeros(len(bottom), data.outputs)
        right = torch.cat([residual, target if self.prior_right is None else self.prior_right])
        basis, upper = torch.linalg.qr(torch.cat([top, bottom]))
        inside = basis.mT @ right
        square = (right - basis @ inside).square().sum()
        self._finish(solve_upper(upper, inside), upper.mT, square, len(rows))
