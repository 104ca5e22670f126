"""A structure whose basis is a numerical null space."""

from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from .._checks.arrays import device_of
from .._dense.rounding import EPS, agreement_bound, amplified
from .._plumbing.limits import chunks, require_memory
from .._sparse.independence import row_norms
from .base import Equations, Rounding, Structure, precision_of
from .labelled import Labelled
from .nullspace import Elimination, NullSpace

BLOCK_ROWS = 8  # at least; more where they are short
EQUATIONS, BASIS = ("indices", "values", "right"), (*NullSpace._fields, "shift")


class Constrained(Structure):
    """The members of `parent` whose coordinates are `shift` plus a null space.

    An orthonormal basis mixes the entries, and so their units. A covariance is therefore
    conditioned on the equations as they were given: those of the `parts` of an intersection, or
    else the ones that are kept in COO form. Only those of a long stream of blocks are not.
    """

    kind = "constrained"
    frame: Tensor | None  # as in `NullSpace`
    reflectors: Tensor
    triangle: Tensor
    shift: Tensor | None
    indices: Tensor | None
    values: Tensor | None
    right: Tensor | None
    amplification = 1.0  # the error of the basis over that of the equations

    def __init__(
        self,
        parent: Structure,
        name: str,
        parts: Sequence[Structure] = (),
        eps: float = EPS,
        row_eps: float | None = None,
        dtype: torch.dtype | None = None,
        **tensors: Tensor | None,
    ) -> None:
        """`tensors` are the buffers. `row_eps` is the precision of A, and `eps` also that of b."""
        super().__init__(parent.shape, dtype, device_of(parent, *tensors.values()))
        self.parent, self.parts, self.name = parent, nn.ModuleList(parts), name
        self.eps, self.given_eps = eps, eps if row_eps is None else row_eps
        for field in (*EQUATIONS, *BASIS):
            self.register_buffer(field, tensors.get(field))
        self.rank = self._current_rank()

    @classmethod
    def solved(cls, parent: Structure, elimination: Elimination, **others: Any) -> "Constrained":
        space, shift = elimination.space, elimination.solution
        space = space if space.frame is None else space.folded()
        result = cls(parent, shift=shift if shift.any() else None, **space._asdict(), **others)
        result.amplification = elimination.amplification
        return result

    def _current_rank(self) -> int:
        return NullSpace(self.frame, self.reflectors, self.triangle).rank

    def _precision(self) -> Rounding:
        if not self.parts:
            basis = amplified(self.given_eps, self.amplification)
            return Rounding(basis if self.right is None else self.given_eps, basis)
        parts = parts_of(self)
        rows = max(precision_of(part).rows for part in parts)
        # The amplification includes that of the parts, so it applies to what they were given.
        given = (p.given_eps if isinstance(p, Constrained) else precision_of(p).rows for p in parts)
        return Rounding(rows, max(rows, amplified(max(given), self.amplification)))

    def _membership_bound(self, dtype: torch.dtype) -> float:
        own = agreement_bound(EPS if dtype == torch.float64 else self.eps, self.amplification)
        return max(super()._membership_bound(dtype), own)

    def arguments(self) -> dict[str, object]:
        fields = {field: getattr(self, field) for field in ("parent", "name", *EQUATIONS, *BASIS)}
        return {"parts": list(self.parts), "eps": self.eps, "row_eps": self.given_eps} | fields

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        """A state may hold the equations, the basis or both. What it lacks is dropped here too."""
        saved = {field: state.get(prefix + field) for field in (*EQUATIONS, *BASIS)}
        if saved["reflectors"] is not None:
            rank = saved["reflectors"].shape[0] - saved["reflectors"].shape[1]
            if rank != self.rank:
                raise RuntimeError(f"the state has rank {rank}, but {self} has rank {self.rank}")
        if saved["reflectors"] is not None or (
            self._needs_no_basis() and saved["right"] is not None
        ):
            for field, tensor in saved.items():
                room = None if tensor is None else torch.empty_like(tensor, device=self.device)
                setattr(self, field, room)
        super()._load_from_state_dict(state, prefix, *args)

    def _space(self, device: torch.device) -> NullSpace:
        frame = None if self.frame is None else self.frame.to(device)
        return NullSpace(frame, self.reflectors.to(device), self.triangle.to(device))

    def reduce_flat(self, w: Tensor) -> Tensor:
        return self._space(w.device).reduce(self.parent.reduce_flat(w).double()).to(w.dtype)

    def expand_flat(self, z: Tensor) -> Tensor:
        return self.parent.expand_flat(self._space(z.device).expand(z.double()).to(z.dtype))

    def leverage(self, like: Tensor) -> Tensor:
        space = self._space(like.device)
        if space.frame is not None:
            return self.parent.entry_variances(space.frame.mT).to(like.dtype)
        removed = self.parent.entry_variances(space.complement())
        return (self.parent.leverage(removed) - removed).clamp_min(0).to(like.dtype)

    def offset_flat(self, device: torch.device) -> Tensor | None:
        base = self.parent.offset_flat(device)
        if self.shift is None:
            return base
        moved = self.parent.expand_flat(self.shift.to(device))
        return moved if base is None else base + moved

    def sparse_equations(self) -> Equations:
        if self.parts:
            matrices, rights = zip(
                *(part.sparse_equations() for part in parts_of(self)), strict=True
            )
            return scipy.sparse.vstack(matrices, format="csr"), np.concatenate(rights)
        if self.indices is not None and self.values is not None and self.right is not None:
            rows, columns = self.indices.cpu().numpy()  # row by row
            starts = np.searchsorted(rows, np.arange(len(self.right) + 1))
            entries = self.values.cpu().numpy().copy(), columns.copy(), starts
            matrix = scipy.sparse.csr_array(entries, (len(self.right), self.size))
            return matrix, self.right.cpu().numpy()
        return super().sparse_equations()

    def _public_equations(self) -> Equations:
        if self.parts or self._needs_no_basis():
            return self.sparse_equations()
        rows, right = self._orthonormal_equations()
        return scipy.sparse.csr_array(rows), right

    def _orthonormal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        count = self.size - self.rank
        require_memory(4 * count * self.size, f"the equations of {self}", "use basis()")
        rows = self._space(self.device).complement()
        right = rows.new_zeros(len(rows)) if self.shift is None else rows @ self.shift
        return rows.cpu().numpy(), right.cpu().numpy()

    def __repr__(self) -> str:
        return self.name


def parts_of(structure: Structure) -> list[Structure]:
    """The structures that this one is the intersection of."""
    if isinstance(structure, Constrained) and structure.parts:
        return [structure.parent, *cast(Iterable[Structure], structure.parts)]
    return [structure]


def eliminated(
    parent: Structure,
    equations: Iterable[Equations],
    eps: float,
    amplification: float = 1.0,
    homogeneous: bool = False,
) -> Elimination:
    """Equations on the entries, solved in the coordinates of `parent`.

    `amplification` is that of their error so far. If `homogeneous`, the parent's offset is ignored.
    """
    cpu = torch.device("cpu")
    elimination = Elimination(parent.rank, cpu, amplification)
    offset = None if homogeneous else parent.offset_flat(cpu)
    scale = 0.0 if offset is None else float(offset.norm())
    basis = parent.sparse_basis() if isinstance(parent, Labelled) else None
    for matrix, right in equations:
        lengths = torch.as_tensor(row_norms(matrix), device=cpu)
        right = right if offset is None else right - matrix @ offset.numpy()
        matrix = matrix if basis is None else matrix @ basis
        for part in chunks(len(right), matrix.shape[1], BLOCK_ROWS):
            rows = torch.as_tensor(matrix[part].toarray(), device=cpu)
            rows = parent.reduce_flat(rows) if basis is None else rows
            wanted = torch.tensor(right[part], device=cpu)
            elimination.add(rows, wanted, lengths[part], (eps, eps), scale)
    return elimination
