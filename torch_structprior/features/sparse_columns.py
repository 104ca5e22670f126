"""A product that skips the columns that are nearly always zero, as the margins of digits are."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._plumbing.compat import is_differentiated, readable

_MIN_SIDE = 256  # of x and of the matrix: below it, the search costs more than it can save
_SAMPLED_ROWS = 128  # enough to tell which columns are dense
_SPARSE_COST = 4  # of a non-zero, over that of an entry in a dense product; measured as 2 to 4
_MAX_COST = 0.7  # of the split product over the dense one, which leaves room for the search


def affine(x: Tensor, matrix: Tensor, bias: Tensor | None) -> Tensor:
    """`x @ matrix + bias`, for x `(..., d)` and matrix `(d, m)`."""
    if _may_split(x, matrix, bias):
        sample = x[:: len(x) // _SAMPLED_ROWS]
        costs = _SPARSE_COST * sample.bool().sum(0) / len(sample)  # of each column, if sparse
        if costs.clamp_max(1).mean() <= _MAX_COST:
            return _split_product(x, matrix, bias, costs > 1)
    return functional.linear(x, matrix.mT, bias)


def _may_split(x: Tensor, matrix: Tensor, bias: Tensor | None) -> bool:
    if x.device.type != "cpu" or not readable(x) or x.ndim != 2:
        return False
    if any(is_differentiated(t) for t in (x, matrix, bias) if t is not None):
        return False
    return min(len(x), *matrix.shape) >= _MIN_SIDE


def _split_product(x: Tensor, matrix: Tensor, bias: Tensor | None, is_dense: Tensor) -> Tensor:
    width = len(is_dense)
    # NumPy finds the few non-zeros three times as fast as torch.
    rare = torch.from_numpy(np.flatnonzero(x.bool().bitwise_and_(~is_dense).numpy()))
    row_starts = torch.searchsorted(rare, torch.arange(0, x.numel(), width, device=x.device))
    result = functional.embedding_bag(
        rare % width, matrix, row_starts, mode="sum", per_sample_weights=x.take(rare)
    )
    columns = is_dense.nonzero()[:, 0]
    dense = x.gather(1, functional.pad(columns, (0, 1)).expand(len(x), -1))
    dense[:, -1] = 1  # multiplies the bias, which joins the matrix as its last row
    last = torch.zeros_like(matrix[0]) if bias is None else bias
    return result.addmm_(dense, torch.cat([matrix.index_select(0, columns), last[None]]))
