"""Sparse equations `A x = b`, restated as independent ones, `B x = c`."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from .._dense.rounding import EPS, require_within
from .._plumbing.compat import anywhere, as_constants, readable
from .._plumbing.limits import chunks, require_memory
from .cholesky import Factor
from .independence import independent_rows
from .matrix import Sparse
from .schur import factorise_rows

MET = 1e-12  # the share of the gaps that a correction may leave
_MOST_PASSES = 8  # each gains the digits that the first had
_UNMET = 1e-7  # of the terms, a gap that even float32 results would show

TOO_FAR_APART = (
    "the prior's variances lie too far apart to meet the equations in float64; lower the largest: "
    "10⁸ times the others already leaves an entry as good as unknown"
)


class SparseEquations:
    """Independent rows B of unit length that have the null space of A.

    Attributes:
        rows: B.
        redundant: the rows of A that follow from the others.
        gain: the error of B over that of A. It is large where B separates nearly dependent rows.
    """

    def __init__(
        self,
        matrix: csr_array,
        device: torch.device,
        eps: float = EPS,
        sizes: csr_array | None = None,
    ) -> None:
        """`eps` is A's precision, and `sizes` its entries' magnitudes before any cancellation."""
        with as_constants():
            found = independent_rows(matrix, matrix if sizes is None else sizes, eps, device)
            self.given, self.rows, self._mixing = (
                Sparse.from_scipy(part, device) for part in (matrix, found.rows, found.mixing)
            )
            others = np.ones(matrix.shape[0], bool)
            others[found.kept] = False
            self.kept, self.redundant = map(self.rows.index, (found.kept, np.flatnonzero(others)))
        self.eps, self.gain, (self.count, self.size) = eps, float(found.gain), self.rows.shape
        if found.gram is not None:
            self.gram = found.gram

    @functools.cached_property
    def gram(self) -> Factor:
        """The factor of `B Bᵀ`."""
        with as_constants():
            return factorise_rows(self.rows)

    def restated(self, right: Tensor) -> Tensor:
        """c, for b `(..., I)`."""
        return self._mixing.times(right[..., self.kept])

    def project(self, x: Tensor, right: Tensor | float = 0.0) -> Tensor:
        """The nearest point to x with `B x = right`."""
        return self.corrected(x, lambda gaps: self.rows.T.times(self.gram.solve(gaps)), right)

    def corrected(
        self,
        x: Tensor,
        right_inverse: Callable[[Tensor], Tensor],
        right: Tensor | float = 0.0,
        scales: Tensor | float = 1.0,
    ) -> Tensor:
        """x moved by a right inverse of B, so that `B x = right`. `scales` are the rows' units.

        A Gram matrix squares the condition number. Where that shows, more passes win it back.
        """

        def size(gaps: Tensor) -> Tensor:
            """In the given units and in the rows' own, since each can hide some rows."""
            return torch.stack([gaps.norm(dim=-1), (gaps / scales).norm(dim=-1)]).detach()

        start, gaps = x, self.rows.times(x) - right
        x = x - right_inverse(gaps)
        left = self.rows.times(x) - right
        if not readable(left):
            return x - right_inverse(left)
        # What is left of a much larger start must be met beside its own size too.
        if (size(left) <= MET * size(gaps)).all() and (size(left)[0] <= MET * x.norm(dim=-1)).all():
            return x
        terms = size(self.rows.abs().times(start.detach().abs() + x.detach().abs()))
        for _ in range(_MOST_PASSES):
            x = x - right_inverse(left)
            left = self.rows.times(x) - right
            if not (size(left) > MET * terms).any():
                return x
        if (size(left) > _UNMET * terms).any():
            raise torch.linalg.LinAlgError(TOO_FAR_APART)
        return x

    def explained(self, gram: Factor) -> Tensor:
        """The diagonal of `Bᵀ G⁻¹ B`, for a factor of `G = B D Bᵀ` with D diagonal."""
        columns = self.rows.T
        found = columns.quadratic_diagonal(gram.inverse_at)
        if found is not None:
            return found
        pieces = (columns.select(part).dense() for part in chunks(self.size, self.count))
        return torch.cat([(gram.solve(piece) * piece).sum(1) for piece in pieces])

    def log_volume(self) -> Tensor:
        """`log det(A Aᵀ)`, over the rows of A that were kept."""
        mixing = self._mixing
        if mixing.is_diagonal():
            return self.gram.logdet() - 2 * mixing.values.abs().log().sum()
        return self.gram.logdet() - 2 * torch.linalg.slogdet(mixing.dense())[1]

    def solution(
        self,
        start: Tensor,
        nearest: Callable[[Tensor, Tensor], Tensor],
        right: Tensor,
        allowed: Callable[[Tensor], Tensor],
    ) -> Tensor:
        """`nearest(start, c)`: an x that meets every row of `A x = right` to its rounding error.

        That is `allowed(size of x)`. Raises a `ConflictError` if there is no such x.
        """
        x = nearest(start, self.restated(right))
        if not len(self.redundant):
            return x
        with torch.no_grad():
            gaps = (right - self.given.times(x)).detach()
            change = self._reconciliation(gaps, allowed(start.detach().abs() + x.detach().abs()))
        return x if change is None else nearest(start, self.restated(right + change))

    def dependencies(self, rows: Tensor) -> Tensor:
        """Z `(k, I)` with `Z A = 0`, and a 1 at each of these k redundant rows."""
        count, (given, size) = len(rows), self.given.shape
        require_memory(4 * count * max(given, size), "comparing redundant equations", "drop some")
        unit = self.rows.values.new_zeros(count, given).scatter(1, rows[:, None], 1.0)
        wanted = self.given.T.times(unit)
        weights = self.gram.solve(self.rows.times(wanted))
        # A second pass wins back the digits that the Gram matrix loses, so that zeros show.
        weights = weights + self.gram.solve(self.rows.times(wanted - self.rows.T.times(weights)))
        return unit.index_copy(1, self.kept, -self._mixing.T.times(weights))

    def _reconciliation(self, gaps: Tensor, allowed: Tensor) -> Tensor | None:
        """The change to b that lets redundant rows agree, or None if each is met as it stands.

        `gaps` `(..., I)` are `b - A x`, for an x that meets the kept rows. Each row changes in
        proportion to the rounding error that it is `allowed`, so small rows stay exact:

            change = -W Zᵀ (Z W Zᵀ)⁻¹ Z gaps        W = diag(allowed²)
        """
        others, change = self.redundant, None
        missed, left = torch.zeros_like(others, dtype=torch.bool), gaps
        while anywhere(new := (left.abs() > allowed)[..., others] & ~missed):
            missed |= new.reshape(-1, len(others)).any(0) if readable(new) else True
            parts = others[missed].split(next(chunks(len(others), max(self.given.shape))).stop)
            combinations = torch.cat([self._agreeing(part, gaps, allowed) for part in parts])
            weighted = combinations * allowed[..., None, :]
            lengths = weighted.norm(dim=-1, keepdim=True)
            lengths = lengths.where(lengths > 0, 1.0)
            wanted = combinations @ gaps[..., None] / lengths
            change = -allowed * (torch.linalg.pinv(weighted / lengths) @ wanted)[..., 0]
            moved = self.gram.solve(self.restated(gaps + change))
            left = gaps + change - self.given.times(self.rows.T.times(moved))
        return change

    def _agreeing(self, rows: Tensor, gaps: Tensor, allowed: Tensor) -> Tensor:
        """Their `dependencies`, if none misses by more than the errors that it has gathered."""
        combinations = self.dependencies(rows)
        require_within(gaps @ combinations.mT, allowed @ combinations.abs().mT)
        return combinations
