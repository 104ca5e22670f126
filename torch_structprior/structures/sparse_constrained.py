"""Equations that are kept as they are. An orthonormal basis is built only if it is asked for."""

import functools
from typing import Any

import numpy as np
import torch
from linear_operator import LinearOperator
from torch import Tensor

from .._dense.rounding import EPS, ConflictError, allowances, amplified, rank_bound
from .._plumbing.compat import DeviceLike
from .._plumbing.limits import require_memory
from .._plumbing.module import cached
from .._sparse.independence import column_units, row_norms
from ..operators.functional import FunctionalCovariance
from .base import Structure
from .checks import conflict
from .nullspace import NullSpace
from .numerical import Constrained, eliminated
from .tied_equations import TiedEquations, equations_in, ties_of

# From this many operations for a dense null space, `rank · equations²`, sparse ones stay sparse.
WORTH_SPARSE = 1e8


class SparseConstrained(Constrained):
    """For many sparse equations, and for those whose units a basis would mix up.

    Projections, the offset and the leverage come from a factor of `A Aᵀ`. Coordinates need the
    basis of `Constrained`, which becomes part of the state once it is built. A state that holds
    only that basis turns this into a plain `Constrained`.
    """

    kind = "sparse_constrained"

    def __init__(self, parent: Structure, name: str, **arguments: Any) -> None:
        empty = torch.empty(0, dtype=torch.float64, device=parent.device)
        none: dict[str, Any] = {"indices": empty.long().view(2, 0), "values": empty, "right": empty}
        super().__init__(parent, name, **none | arguments)
        self.offset_flat(self.device)  # which refuses equations that conflict

    def _needs_no_basis(self) -> bool:
        return self.right is not None

    def _current_rank(self) -> int:
        if not self._needs_no_basis():
            return super()._current_rank()
        return ties_of(self).rank - self._factored(self.device).count

    def _factored(self, device: torch.device) -> TiedEquations:
        return equations_in(self, ties_of(self), device)

    def project_flat(self, w: Tensor) -> Tensor:
        if not self._needs_no_basis():
            return super().project_flat(w)
        ties = ties_of(self)
        coordinates = self._factored(w.device).project(ties.reduce_flat(w).double())
        return ties.expand_flat(coordinates.to(w.dtype))

    def leverage(self, like: Tensor) -> Tensor:
        if not self._needs_no_basis():
            return super().leverage(like)
        equations = self._factored(like.device)
        kept = (1 - equations.explained(equations.gram)).clamp_min(0)
        return ties_of(self).diagonal_variances(kept).to(like.dtype)

    def offset_flat(self, device: torch.device) -> Tensor | None:
        if not self._needs_no_basis():
            return super().offset_flat(device)
        return cached(self, ("offset", device), lambda: self._least_member(device))

    def _least_member(self, device: torch.device) -> Tensor | None:
        ties, equations = ties_of(self), self._factored(device)
        fixed = ties.offset_flat(device)
        if fixed is None and not equations.right.any():
            return None
        try:
            x = equations.solution_beside(
                equations.right.new_zeros(ties.rank), equations.project, fixed
            )
        except ConflictError as error:
            raise conflict(
                "a tensor that meets the other equations misses one", error.gap
            ) from None
        return ties.expand_flat(x) if fixed is None else fixed + ties.expand_flat(x)

    def projector(
        self, dtype: torch.dtype | None = None, device: DeviceLike = None
    ) -> LinearOperator:
        one = torch.ones((), dtype=dtype or self.dtype, device=device or self.device)
        diagonal = functools.partial(self.leverage, one.double())
        return FunctionalCovariance(self.project_flat, diagonal, self.size, str(one.device), one)

    def _space(self, device: torch.device) -> NullSpace:
        if self.reflectors is None:
            with torch.inference_mode(False), torch.no_grad():
                self._build_basis()
        return super()._space(device)

    def _build_basis(self) -> None:
        count = self.parent.rank - self.rank
        require_memory(
            4 * self.parent.rank * count,
            f"an orthonormal basis of {self}",
            "work with whole tensors (project, mean, variance, sample), and state covariances with "
            "base_covariance, none of which needs coordinates",
        )
        # The independent rows stand for all but the ties, and the offset is known already.
        ties, equations = ties_of(self), self._factored(self.device)
        rows = [equations.rows.host() @ ties.sparse_basis().T.tocsr()]
        if self.parent is not ties:
            rows.append(ties.sparse_equations()[0])
        linear = [(matrix, np.zeros(matrix.shape[0])) for matrix in rows]
        space = eliminated(self.parent, linear, self._precision().rows, homogeneous=True).space
        if space.rank != self.rank:
            raise ValueError(
                f"the equations of {self} are too nearly dependent to have a clear rank; drop the "
                "redundant ones"
            )
        space = space if space.frame is None else space.folded()
        for field, tensor in zip(NullSpace._fields, space, strict=True):
            setattr(self, field, None if tensor is None else tensor.to(self.device))


def resolves(basis: Constrained) -> bool:
    """Whether a basis does justice to each equation, though it was found against the largest.

    It may not where columns are in very different units, or where small equations conflict.
    """
    matrix, right = basis.sparse_equations()
    independent = len(right) == basis.size - basis.rank and basis.amplification < EPS**-0.25
    # A shift in the basis of a parent spreads the rounding of large entries over the small ones.
    if independent and not (basis.parts and basis.shift is not None):
        return True
    if column_units(matrix) is not None:
        return False
    offset = basis.offset_flat(torch.device("cpu"))
    if offset is None:
        return True
    member, lengths = offset.numpy(), row_norms(matrix)
    sizes = np.abs(right) + abs(matrix) @ np.abs(member)
    allowed = allowances(torch.from_numpy(sizes), torch.from_numpy(lengths), basis.eps).numpy()
    arithmetic = amplified(rank_bound(basis.size), basis.amplification) * np.abs(member).max()
    return bool((np.abs(right - matrix @ member) <= allowed + arithmetic * lengths).all())
