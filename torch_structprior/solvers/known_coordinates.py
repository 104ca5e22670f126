"""Coordinates that were seen exactly, and what they leave of a sparse problem."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from .._dense.linalg import log_volume
from .._dense.rounding import dependence_bound, rank_bound
from .._plumbing.limits import chunks
from .._sparse.equations import MET, SparseEquations
from .._sparse.matrix import Sparse
from ..covariances.flat import SparseFlat
from ..measurements.observations import Block, EvidenceTerms, as_contradiction


class KnownCoordinates:
    """The exact rows `y = W x_k` of a block of grouped entries, under the equations `B x = 0`.

    Attributes:
        values: `(C, m)`, the known coordinates, and 0 elsewhere.
        free: the rows of the identity for the others.
        equations: `B_f x_f = -B_k x_k`, in which some rows may have become redundant.
    """

    def __init__(self, block: Block, equations: SparseEquations | None, scale: Tensor) -> None:
        """`scale` is the prior's deviation for a row of length 1."""
        assert block.sizes is not None
        (index, weight), exact = block.design.reads(), block.noise.diagonal() == 0
        self._index, self._weight, size = index[exact], weight[exact], block.design.unknowns
        self._all, self._lengths = equations, block.sizes.lengths[exact]

        def spread(columns: Tensor) -> Tensor:
            zeros = columns.new_zeros(columns.shape[1], size)
            return zeros.index_copy(1, self._index, columns[exact].mT / self._weight)

        self._scales = spread(scale * block.sizes.lengths[:, None]).detach().abs()
        self.values, self._errors = spread(block.residual), spread(block.sizes.allowed).detach()
        self.others = others = np.delete(np.arange(size), self._index.cpu().numpy())
        starts, ones = np.arange(len(others) + 1), weight.new_ones(len(others))
        self.free = Sparse(starts, others, ones, (len(others), size))
        self.equations = equations and SparseEquations(
            equations.rows.host()[:, others], weight.device, equations.eps
        )

    def restricted(self, precision: Sparse, flat: SparseFlat | None) -> Sparse:
        """The precision of the others. Nothing cancels, so its null space needs no care."""
        return precision.principal(self.others)

    def selection(self) -> csr_array:
        return self.free.host()

    def solution(self, start: Tensor, nearest: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """`nearest(start, c)`: free coordinates that meet every equation to its rounding error."""
        assert self._all is not None and self.equations is not None
        rows, wanted = self._all.rows.abs(), -self._all.rows.times(self.values)
        share = max(MET, rank_bound(0, self._all.eps))

        def allowed(x: Tensor) -> Tensor:
            # The mean of a coordinate that the equations fix is what is left of the prior's scale.
            terms = self.free.T.times(x) + self.values.detach().abs() + self._scales
            return rows.times(self._errors + share * terms)

        with as_contradiction():
            return self.equations.solution(start, nearest, wanted, allowed)

    def terms(self) -> EvidenceTerms:
        """How many independent values y has, and the squared volume of the map from x to them:

            det(W)² · det(B_f B_fᵀ) · det(Cᵀ W⁻² C) / det(B Bᵀ)

        for the independent rows of B_f, and the equations `Cᵀ x_k = 0` that the others become.
        """
        count, logdet = len(self._index), self._weight.square().log().sum()
        if self._all is None or self.equations is None:
            return EvidenceTerms(rows=count, logdet=logdet)
        logdet = logdet + self.equations.log_volume() - self._all.gram.logdet()
        lost = self.equations.redundant
        if len(lost):
            parts = chunks(len(lost), self._all.size)
            pieces = (self._all.rows.T.times(self.equations.dependencies(lost[p])) for p in parts)
            on_known = torch.cat([piece[:, self._index] for piece in pieces])
            # In the prior's units, where a coefficient that is only rounding error is small.
            on_known = on_known * self._lengths / self._weight.abs()
            error = dependence_bound((count, count), self._all.eps)
            logdet = logdet + log_volume(on_known.mT, 1 / self._lengths, error)
        return EvidenceTerms(rows=count - len(lost), logdet=logdet)
