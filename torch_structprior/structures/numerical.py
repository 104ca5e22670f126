"""A structure whose basis is a numerical null space."""

from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from .._support.limits import chunks, require_memory
from .._support.rounding import EPS, agreement_bound
from .._support.sparse.equations import row_norms
from .base import Equations, Structure
from .labelled import Labelled
from .nullspace import Elimination, NullSpace

BLOCK_ROWS = 8  # at least; more where they are short


class Constrained(Structure):
    """The members of `parent` whose coordinates are `shift` plus a null space.

    An intersection also keeps its other `parts`, to be regrouped if it is intersected again.
    """

    kind = "constrained"
    frame: Tensor | None
    reflectors: Tensor
    triangle: Tensor
    shift: Tensor | None
    is_sparse = False  # whether it works from its equations, and has a basis only when asked
    amplification = 1.0  # the error of the basis over that of the equations

    def __init__(
        self,
        parent: Structure,
        frame: Tensor | None,
        reflectors: Tensor,
        triangle: Tensor,
        shift: Tensor | None,
        name: str,
        parts: Sequence[Structure] = (),
        eps: float = EPS,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(parent.shape, dtype, reflectors.device)
        self.parent, self.parts, self.name, self.eps = parent, nn.ModuleList(parts), name, eps
        buffers = {"frame": frame, "reflectors": reflectors, "triangle": triangle, "shift": shift}
        for field, tensor in buffers.items():
            self.register_buffer(field, tensor)
        self.rank = NullSpace(frame, reflectors, triangle).rank

    @classmethod
    def solved(cls, parent: Structure, elimination: Elimination, **others: Any) -> "Constrained":
        space, shift = elimination.space, elimination.solution
        space = space if space.frame is None else space.folded()
        result = cls(parent, *space, shift if shift.any() else None, **others)
        result.amplification = elimination.amplification
        return result

    def _membership_bound(self, dtype: torch.dtype) -> float:
        own = agreement_bound(EPS if dtype == torch.float64 else self.eps, self.amplification)
        return max(super()._membership_bound(dtype), own)

    def arguments(self) -> dict[str, object]:
        fields = ("parent", *NullSpace._fields, "shift", "name")
        return {"parts": list(self.parts), "eps": self.eps} | {f: getattr(self, f) for f in fields}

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
        # The given A is not kept; these are equivalent orthonormal rows.
        require_memory(
            4 * (self.size - self.rank) * self.size, f"the equations of {self}", "use basis()"
        )
        rows = self._space(self.device).complement()
        right = rows.new_zeros(len(rows)) if self.shift is None else rows @ self.shift
        return scipy.sparse.csr_array(rows.cpu().numpy()), right.cpu().numpy()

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
