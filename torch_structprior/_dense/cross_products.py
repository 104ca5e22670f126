"""`FᵀF` and `FᵀY` in float64, with gradients that need no float64 copy of F to be kept."""

from typing import Any

import torch
from torch import Tensor

from .._plumbing.compat import is_transformed
from .._plumbing.limits import chunks
from .gram import GramAccumulator
from .products import CHUNK_ROWS


class _CrossProducts(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(rows, targets)
        sums = GramAccumulator(rows.shape[1], rows.device)
        parts = chunks(len(rows), rows.shape[1], CHUNK_ROWS)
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
