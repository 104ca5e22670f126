"""Many sparse equations, kept as they are. An orthonormal basis is built only if it is asked
for."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from linear_operator import LinearOperator
from torch import Tensor, nn

from .._support.arrays import DeviceLike, device_of
from .._support.limits import require_memory
from .._support.module import cached
from .._support.rounding import EPS, agreement_bound, disagrees
from ..operators.functional import FunctionalCovariance
from .base import Equations, Structure
from .checks import conflict
from .frame_equations import FrameEquations
from .frames import equations_in, frame_of
from .nullspace import NullSpace
from .numerical import Constrained, eliminated, parts_of

# From this many operations for a dense null space, `rank · equations²`, sparse ones stay sparse.
WORTH_SPARSE = 1e8
SPARSE_SHARE = 0.25  # of non-zeros, up to which equations count as sparse

_EQUATIONS, _BASIS = ("indices", "values", "right"), (*NullSpace._fields, "shift")


class SparseConstrained(Constrained):
    """An intersection of `parent` and `parts`; or with no parts, the equations in COO form.

    Projections, the offset and the leverage come from a factor of `A Aᵀ`. Coordinates need the
    basis of `Constrained`, which becomes part of the state once it is built. A state that holds
    only that basis turns this into a plain `Constrained`.
    """

    kind = "sparse_constrained"
    indices: Tensor | None
    values: Tensor | None
    right: Tensor | None

    def __init__(
        self,
        parent: Structure,
        name: str,
        parts: Sequence[Structure] = (),
        eps: float = EPS,
        row_eps: float = EPS,
        dtype: torch.dtype | None = None,
        **tensors: Tensor | None,
    ) -> None:
        """`tensors` are the buffers. `row_eps` is the precision of A, and `eps` also that of b."""
        empty = torch.empty(0, dtype=torch.float64, device=parent.device)
        tensors = {"indices": empty.long().view(2, 0), "values": empty, "right": empty} | tensors
        device = device_of(parent, *tensors.values())
        Structure.__init__(self, parent.shape, dtype, device)
        self.parent, self.parts, self.name = parent, nn.ModuleList(parts), name
        self.eps, self.row_eps = eps, row_eps
        for field in (*_EQUATIONS, *_BASIS):
            self.register_buffer(field, tensors.get(field))
        self.rank = self._current_rank()
        self.offset_flat(self.device)  # which refuses equations that conflict

    @property
    def is_sparse(self) -> bool:  # type: ignore[override]
        return self.right is not None

    def _current_rank(self) -> int:
        if not self.is_sparse:
            return NullSpace(self.frame, self.reflectors, self.triangle).rank
        return frame_of(self).rank - self._factored(self.device).count

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        saved = {field: state.get(prefix + field) for field in (*_EQUATIONS, *_BASIS)}
        if saved["reflectors"] is not None:
            rank = saved["reflectors"].shape[0] - saved["reflectors"].shape[1]
            if rank != self.rank:
                raise RuntimeError(f"the state has rank {rank}, but {self} has rank {self.rank}")
        if any(tensor is not None for tensor in saved.values()):
            for field, tensor in saved.items():
                room = None if tensor is None else torch.empty_like(tensor, device=self.device)
                setattr(self, field, room)
        super()._load_from_state_dict(state, prefix, *args)

    def arguments(self) -> dict[str, object]:
        fields = ("parent", "name", "eps", "row_eps", *_EQUATIONS, *_BASIS)
        return {"parts": list(self.parts)} | {field: getattr(self, field) for field in fields}

    def _factored(self, device: torch.device) -> FrameEquations:
        return equations_in(self, frame_of(self), device)

    def sparse_equations(self) -> Equations:
        if self.parts or self.right is None:
            return super().sparse_equations()
        assert self.indices is not None and self.values is not None
        rows, columns = self.indices.cpu().numpy()  # row by row
        starts = np.searchsorted(rows, np.arange(len(self.right) + 1))
        entries = self.values.cpu().numpy().copy(), columns.copy(), starts
        matrix = scipy.sparse.csr_array(entries, (len(self.right), self.size))
        return matrix, self.right.cpu().numpy()

    def project_flat(self, w: Tensor) -> Tensor:
        if not self.is_sparse:
            return super().project_flat(w)
        frame = frame_of(self)
        coordinates = self._factored(w.device).project(frame.reduce_flat(w).double())
        return frame.expand_flat(coordinates.to(w.dtype))

    def leverage(self, like: Tensor) -> Tensor:
        if not self.is_sparse:
            return super().leverage(like)
        equations = self._factored(like.device)
        kept = (1 - equations.explained(equations.gram)).clamp_min(0)
        return frame_of(self).diagonal_variances(kept).to(like.dtype)

    def offset_flat(self, device: torch.device) -> Tensor | None:
        if not self.is_sparse:
            return super().offset_flat(device)
        return cached(self, ("offset", device), lambda: self._least_member(device))

    def _least_member(self, device: torch.device) -> Tensor | None:
        frame, equations = frame_of(self), self._factored(device)
        fixed, right = frame.offset_flat(device), equations.right
        if fixed is None and not right.any():
            return None
        fixed = right.new_zeros(self.size) if fixed is None else fixed
        wanted = right - equations.on_entries.times(fixed)
        member = fixed + frame.expand_flat(equations.solution(wanted))
        gaps = (right - equations.on_entries.times(member)).abs()
        size = float(member.norm() + equations.relative(right).norm())
        if disagrees(float(equations.relative(gaps).max()), size, agreement_bound(self.eps)):
            raise conflict("a tensor that meets the other equations misses one", float(gaps.max()))
        return member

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
        sets = [part.sparse_equations() for part in parts_of(self)[1:] or [self]]
        # Right sides of zero, since the offset is known already.
        linear = [(matrix, 0 * right) for matrix, right in sets]
        space = eliminated(self.parent, linear, self.row_eps, homogeneous=True).space
        if space.rank != self.rank:
            raise ValueError(
                f"the equations of {self} are too nearly dependent to have a clear rank; drop the "
                "redundant ones"
            )
        space = space if space.frame is None else space.folded()
        for field, tensor in zip(NullSpace._fields, space, strict=True):
            setattr(self, field, None if tensor is None else tensor.to(self.device))
