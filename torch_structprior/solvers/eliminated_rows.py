"""Exact sparse rows that each have a coordinate to themselves, as the entries of a sum do."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._sparse.matrix import Sparse
from ..covariances.flat import SparseFlat
from ..covariances.intrinsic import precision_along
from ..measurements.observations import Block, EvidenceTerms

_LEAST_PIVOT = 0.1  # of its row's largest entry, as in the threshold pivoting of sparse LU


def exact_rows(blocks: tuple[Block, ...], designs: list[Sparse]) -> tuple[Sparse, Tensor]:
    """A `(k, m)` and r `(k, C)`, from blocks with independent noise."""
    pairs = [(b, rows) for b, rows in zip(blocks, designs, strict=True) if b.noise.singular]
    chosen = [(block.noise.diagonal() == 0).nonzero()[:, 0] for block, _ in pairs]
    rows = [rows.take(own.cpu().numpy()) for (_, rows), own in zip(pairs, chosen, strict=True)]
    residuals = [block.residual[own] for (block, _), own in zip(pairs, chosen, strict=True)]
    return Sparse.on_top(rows), torch.cat(residuals)


def own_entries(rows: Sparse, precisions: Tensor) -> np.ndarray | None:
    """For each row, where it stores a pivot that no other row reads. None if a row has none.

    Of several, the one with the least prior precision adds the least to the others'.
    """
    sizes, lengths = np.abs(rows.host().data), np.diff(rows.starts)
    if not lengths.all():
        return None
    largest = np.maximum.reduceat(sizes, rows.starts[:-1]).repeat(lengths)
    alone = np.bincount(rows.columns)[rows.columns] == 1
    able = np.flatnonzero(alone & (sizes > _LEAST_PIVOT * largest))
    stiffness = precisions.detach().cpu().numpy()[rows.columns[able]] / sizes[able] ** 2
    able = able[np.lexsort((stiffness, rows.rows[able]))]
    pivots = able[np.diff(rows.rows[able], prepend=-1) > 0]
    return pivots if len(pivots) == rows.shape[0] else None


class EliminatedRows:
    """Solves `A x = r` for the pivots: `x = values + freeᵀ z`, where z is the other coordinates."""

    equations = None

    def __init__(self, rows: Sparse, residual: Tensor, pivots: np.ndarray) -> None:
        size, columns = rows.shape[1], rows.columns[pivots]
        self._weights, self.others = (
            rows.values[rows.index(pivots)],
            np.delete(np.arange(size), columns),
        )
        zeros = residual.new_zeros(residual.shape[1], size)
        self.values = zeros.index_copy(1, rows.index(columns), residual.mT / self._weights)
        rest = rows.scaled(-1 / self._weights)
        rest = rest.rearranged(rest.numbered()[:, self.others])
        kept = Sparse.diagonal_matrix(residual.new_ones(len(self.others)))
        order = np.argsort(np.append(self.others, columns))
        self.free = Sparse.on_top([kept, rest]).take(order).T

    def restricted(self, precision: Sparse, flat: SparseFlat | None) -> Sparse:
        """The precision of z, whose null space is `flat`."""
        return precision_along(self.free, precision, flat)

    def selection(self) -> scipy.sparse.csr_array:
        """The rows of the identity that give z from x."""
        return scipy.sparse.eye_array(self.free.shape[1], format="csr")[self.others]

    def terms(self) -> EvidenceTerms:
        return EvidenceTerms(rows=len(self._weights), logdet=self._weights.square().log().sum())
