"""A product that skips the columns that are nearly always zero, as the margins of digits are."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .compat import is_differentiated, readable

_MIN_ROWS, _MIN_SIDE = 512, 256  # of x and of the matrix: below these, the search costs too much
_SAMPLED_ROWS = 128  # enough to tell which columns are dense
_MAX_NONZEROS = 12  # among those rows, in a column that is faster multiplied sparsely
_MAX_DENSE_SHARE = 0.6  # of the columns: above it, too little work is saved


def affine(x: Tensor, matrix: Tensor, bias: Tensor | None) -> Tensor:
    """`x @ matrix + bias`, for x `(..., d)` and matrix `(d, m)`."""
    if _may_split(x, matrix, bias):
        sample = x[:: len(x) // _SAMPLED_ROWS]
        is_dense = sample.bool().sum(0) > _MAX_NONZEROS
        if is_dense.sum() <= _MAX_DENSE_SHARE * len(is_dense):
            return _split_product(x, matrix, bias, is_dense)
    return functional.linear(x, matrix.mT, bias)


def _may_split(x: Tensor, matrix: Tensor, bias: Tensor | None) -> bool:
    if x.device.type != "cpu" or not readable(x) or x.ndim != 2:
        return False
    if any(is_differentiated(t) for t in (x, matrix, bias) if t is not None):
        return False
    return len(x) >= _MIN_ROWS and min(matrix.shape) >= _MIN_SIDE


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
