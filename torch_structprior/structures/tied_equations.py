"""A structure as its ties and fixed entries, and sparse equations on their coordinates."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._dense.rounding import EPS, allowances
from .._plumbing.compat import as_constants
from .._plumbing.module import cached
from .._sparse.equations import SparseEquations
from .._sparse.independence import column_units
from .._sparse.matrix import Sparse
from .base import Equations, Structure, precision_of
from .labelled import Labelled
from .numerical import parts_of
from .ties import Unstructured


class TiedEquations(SparseEquations):
    """`A (known + V x) = b`, for equations A on the entries and the basis V of their ties."""

    def __init__(
        self,
        equations: Equations,
        ties: Labelled,
        device: torch.device,
        row_eps: float,
        right_eps: float,
    ) -> None:
        matrix, right = equations
        self.right = torch.tensor(right, dtype=torch.float64, device=device)
        self.on_entries, self.right_eps = Sparse.from_scipy(matrix, device), right_eps
        reduced = sizes = matrix
        if not isinstance(ties, Unstructured):
            basis = ties.sparse_basis()
            reduced = sizes = matrix @ basis
            reduced.sort_indices()  # once, and not for the products of each matrix made from it
            if min(matrix.data.min(initial=0), basis.data.min(initial=0)) < 0:  # terms may cancel
                sizes = abs(matrix) @ abs(basis)
        super().__init__(reduced, device, row_eps, sizes)
        with as_constants():
            self._sizes = Sparse.from_scipy(sizes, device)
            units = column_units(sizes) if len(self.redundant) else None
            self._units = None if units is None else torch.as_tensor(units, device=device)

    def solution_beside(
        self,
        start: Tensor,
        nearest: Callable[[Tensor, Tensor], Tensor],
        known: Tensor | None,
        rounded: Tensor | None = None,
    ) -> Tensor:
        """`solution`, beside the `known` entries, which are `rounded` by at most so much."""
        wanted = self.right if known is None else self.right - self.on_entries.times(known)
        return self.solution(start, nearest, wanted, lambda x: self._allowances(x, known, rounded))

    def _allowances(self, x: Tensor, known: Tensor | None, rounded: Tensor | None) -> Tensor:
        on_entries = self.on_entries.abs()
        sizes = self.right.abs() + self._sizes.abs().times(x)
        if known is not None:
            sizes = sizes + on_entries.times(known.detach().abs())
        # An equation with no free term reads 0 = b, where b may be only rounding error.
        lengths = self._sizes.row_norms()
        lent = lengths.where(lengths > 0, on_entries.row_norms() * EPS / self.right_eps)
        allowed = allowances(sizes, lengths, self.right_eps, lent)
        if self._units is not None:
            # What is small only by its columns' units has no claim to the rounding of the others.
            lengths = self._sizes.row_norms(self._units)
            in_units = allowances(sizes, lengths, self.right_eps)
            allowed = allowed.where(lengths == 0, allowed.minimum(in_units))
        return allowed if rounded is None else allowed + on_entries.times(rounded)


def ties_of(structure: Structure) -> Labelled:
    """The structure's ties and fixed entries, without its other constraints."""
    for part in parts_of(structure):
        if isinstance(part, Labelled):
            return part
    return cached(structure, "ties", lambda: Unstructured(structure.shape))


def equations_in(structure: Structure, ties: Labelled, device: torch.device) -> TiedEquations:
    """The other constraints, on the coordinates of `ties_of(structure)` or of a part of it."""

    def build() -> TiedEquations:
        others = [part for part in parts_of(structure) if not isinstance(part, Labelled)]
        matrices, rights = zip(*(part.sparse_equations() for part in others), strict=True)
        matrix = scipy.sparse.vstack(matrices, format="csr") if others[1:] else matrices[0]
        equations = matrix, np.concatenate(rights)
        return TiedEquations(equations, ties, device, precision_of(structure).rows, structure.eps)

    return (
        cached(structure, ("equations", device), build) if ties is ties_of(structure) else build()
    )
