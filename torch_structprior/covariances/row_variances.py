"""The diagonal of `R C Rᵀ` for sparse rows R, with as few products by C as its form allows."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._plumbing.limits import in_bounded_memory
from .._sparse.matrix import Sparse

FEW_ROWS = 16  # up to which a solve for each is quicker than the selected inverse

Multiply = Callable[[Tensor], Tensor]
Variances = Callable[[Sparse], Tensor]


def by_products(multiply: Multiply, rows: Sparse) -> Tensor:
    def variances(part: slice) -> Tensor:
        dense = rows.select(part).dense()
        return (multiply(dense) * dense).sum(1)

    return in_bounded_memory(variances, *rows.shape)


def in_two_ways(rows: Sparse, chosen: np.ndarray, first: Variances, second: Variances) -> Tensor:
    """`first` for the chosen rows, if they are more than a few, and `second` for the others."""
    if len(chosen) <= FEW_ROWS:
        return second(rows)
    if len(chosen) == rows.shape[0]:
        return first(rows)
    others = np.delete(np.arange(rows.shape[0]), chosen)
    found = torch.cat([first(rows.take(chosen)), second(rows.take(others))])
    return found[rows.index(np.argsort(np.append(chosen, others)))]


def beside_full_columns(multiply: Multiply, rows: Sparse, variances: Variances) -> Tensor:
    """Columns E that most rows have, such as covariates, take a product each. For `R = S + U Eᵀ`:

    diag(S C Sᵀ) + diag((2 S C E + U Eᵀ C E) Uᵀ)
    """
    count, size = rows.shape
    is_full = np.bincount(rows.columns, minlength=size) > count / 2
    if not 0 < is_full.sum() < count / 2:
        return variances(rows)
    full, short = np.flatnonzero(is_full), rows.where(~is_full[rows.columns])
    gains, index = rows.rearranged(rows.numbered()[:, full]).dense().mT, rows.index(full)
    spread = multiply(gains.new_zeros(len(full), size).scatter(1, index[:, None], 1.0))
    return variances(short) + (gains * (2 * short.times(spread) + spread[:, index] @ gains)).sum(0)
