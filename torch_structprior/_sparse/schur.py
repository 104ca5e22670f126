"""The factor of a Gram matrix `B D Bᵀ` of sparse equations.

Equations that share no entry, such as a table's row totals, make a diagonal block of it. Where
the matrix is otherwise nearly full, only that block's Schur complement needs a dense factor.
Equations that repeat with the same variances, as for each horizon, share one factor.
"""

import numpy as np
import scipy.linalg.lapack
import torch
from torch import Tensor

from .._dense.gram import add_upper_gram, mirrored
from .._plumbing.compat import anywhere, is_differentiated, readable
from .cholesky import Factor, FullFactor, SparseFactor, is_nearly_full
from .matrix import FULL_SHARE, Sparse
from .superlu import not_positive_definite

_SMALL = 200  # the order up to which a dense factor takes less time than a sparse one's ordering


def factorise_rows(rows: Sparse, weights: Tensor | None = None) -> Factor:
    """The factor of `B D Bᵀ`, for D's diagonal or a scalar."""
    if rows.nnz < rows.shape[0] * rows.shape[1] * FULL_SHARE:
        return factorise_gram(rows @ (rows.T if weights is None else rows.T.scaled(weights)))
    dense = rows.dense()
    return FullFactor.of((dense if weights is None else dense * weights) @ dense.mT)


def factorise_gram(gram: Sparse) -> Factor:
    if not is_nearly_full(gram.shape[0], gram.nnz):
        if gram.shape[0] <= _SMALL:
            return FullFactor.of(gram.dense())
        block = _repeated_block(gram)
        if block is None:
            return SparseFactor(gram)
        return RepeatedFactor(factorise_gram(block), gram.shape[0] // block.shape[0])
    roots, border, complement = _eliminate_diagonal_block(gram)
    return SchurFactor(roots, border, FullFactor.of(complement))


def _repeated_block(matrix: Sparse) -> Sparse | None:
    """G, if the matrix is `I ⊗ G` with several copies, and no derivative can tell them apart."""
    size, lengths = matrix.shape[0], np.diff(matrix.starts)
    if is_differentiated(matrix.values) or not readable(matrix.values) or not lengths.all():
        return None
    reach = np.maximum.accumulate(np.maximum.reduceat(matrix.columns, matrix.starts[:-1]))
    order = int(np.argmax(reach <= np.arange(size))) + 1  # of the first diagonal block
    if order == size or size % order or (lengths.reshape(-1, order) != lengths[:order]).any():
        return None
    copies = size // order
    columns = matrix.columns.reshape(copies, -1) - order * np.arange(copies)[:, None]
    values = matrix.values.reshape(copies, -1)
    if (columns != columns[0]).any() or anywhere(values != values[0]):
        return None
    return Sparse(matrix.starts[: order + 1], columns[0], values[0], (order, order))


def pivoted_factor(gram: Sparse, bound: float) -> tuple[np.ndarray, "SchurFactor"]:
    """The rows whose pivots exceed `bound`, largest first, and their factor in that order.

    The diagonal must be 1, so that no row has a larger pivot than those of the diagonal block.
    """
    roots, border, complement = _eliminate_diagonal_block(gram)
    lower, order, rank = complement.cpu().numpy(), np.zeros(0, int), 0
    if lower.diagonal().max(initial=0) > bound:  # LAPACK would accept any positive first pivot
        lower, order, rank, _ = scipy.linalg.lapack.dpstrf(lower.T, bound, lower=1, overwrite_a=1)
    chosen = order[:rank] - 1
    inner = FullFactor(torch.as_tensor(np.tril(lower[:rank, :rank]), device=gram.device))
    rows = np.append(np.arange(len(roots)), len(roots) + chosen)
    return rows, SchurFactor(roots, border[gram.index(chosen)], inner)


def _eliminate_diagonal_block(matrix: Sparse) -> tuple[Tensor, Tensor, Tensor]:
    """R, W and S of `SchurFactor`, for the largest leading block that is diagonal."""
    size = matrix.shape[0]
    count = int(matrix.rows[matrix.columns < matrix.rows].min(initial=size))
    diagonal = matrix.diagonal()[:count]
    if anywhere(~(diagonal > 0)):
        raise not_positive_definite()
    roots, below = diagonal.sqrt(), matrix.select(slice(count, size)).dense()
    border = below[:, :count] / roots
    if is_differentiated(border):
        return roots, border, below[:, count:] - border @ border.mT
    complement = below[:, count:].contiguous()
    add_upper_gram(complement, border.mT, sign=-1)
    return roots, border, mirrored(complement)


class RepeatedFactor(Factor):
    """The factor `I ⊗ F` of `I ⊗ G`, from that of G."""

    def __init__(self, block: Factor, copies: int) -> None:
        self.block, self.copies, self.size = block, copies, copies * block.size

    def _split(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (self.copies, self.block.size))

    def solve(self, right: Tensor) -> Tensor:
        return self.block.solve(self._split(right)).flatten(-2)

    def logdet(self) -> Tensor:
        return self.copies * self.block.logdet()

    def inverse_at(self, rows: np.ndarray, columns: np.ndarray) -> Tensor | None:
        order = self.block.size
        if (rows // order != columns // order).any():
            return None
        return self.block.inverse_at(rows % order, columns % order)

    def times(self, u: Tensor) -> Tensor:
        return self.block.times(self._split(u)).flatten(-2)

    def transposed_times(self, x: Tensor) -> Tensor:
        return self.block.transposed_times(self._split(x)).flatten(-2)

    def pivots(self) -> np.ndarray:
        return np.tile(self.block.pivots(), self.copies)


class SchurFactor(Factor):
    """The Cholesky factor in blocks, with R diagonal and the Schur complement `S = L Lᵀ`:

        F = [R 0]        H⁻¹ = [R⁻² + Uᵀ S⁻¹ U   -Uᵀ S⁻¹]        U = W R⁻¹
            [W L]              [     -S⁻¹ U         S⁻¹ ]
    """  # fmt: skip

    def __init__(self, roots: Tensor, border: Tensor, complement: FullFactor) -> None:
        self.roots, self.border, self.complement = roots, border, complement
        self.size = len(roots) + complement.size

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x[..., : len(self.roots)], x[..., len(self.roots) :]

    def solve(self, right: Tensor) -> Tensor:
        top, bottom = self._split(right)
        top = top / self.roots
        bottom = self.complement.solve(bottom - top @ self.border.mT)
        return torch.cat([(top - bottom @ self.border) / self.roots, bottom], -1)

    def logdet(self) -> Tensor:
        return 2 * self.roots.log().sum() + self.complement.logdet()

    def inverse_at(self, rows: np.ndarray, columns: np.ndarray) -> Tensor | None:
        count = len(self.roots)
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        in_block = rows < count
        if (in_block & (rows != columns)).any():
            return None
        corner = torch.cholesky_inverse(self.complement.lower)
        update = self.border / self.roots
        side = corner @ update
        diagonal = self.roots**-2 + (update * side).sum(0)
        known = torch.cat([diagonal, torch.cat([-side, corner], 1).flatten()])
        places = np.where(in_block, rows, count + (rows.astype(int) - count) * self.size + columns)
        return known[torch.as_tensor(places, device=known.device)]

    def times(self, u: Tensor) -> Tensor:
        top, bottom = self._split(u)
        bottom = top @ self.border.mT + self.complement.times(bottom)
        return torch.cat([top * self.roots, bottom], -1)

    def transposed_times(self, x: Tensor) -> Tensor:
        top, bottom = self._split(x)
        top = top * self.roots + bottom @ self.border
        return torch.cat([top, self.complement.transposed_times(bottom)], -1)

    def pivots(self) -> np.ndarray:
        return np.append(self.roots.detach().square().cpu().numpy(), self.complement.pivots())
