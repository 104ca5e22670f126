"""The interface of every structure."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse
import torch
from linear_operator import LinearOperator
from torch import Tensor

from .._checks.arrays import Array, Shape, ShapeLike, as_float, as_shape, sparse_matrix
from .._checks.labels import Labels
from .._dense.linalg import complement, identity
from .._dense.rounding import EPS, agreement_bound, membership_bound, precision, rank_bound
from .._plumbing.compat import DeviceLike, as_constants, readable
from .._plumbing.limits import chunks, require_memory
from .._plumbing.module import ExactModule
from .._sparse.independence import echelon
from ..operators import StructuredCovarianceLinearOperator
from ..operators.basis import BasisOperator, SubspaceBasis, Unmoved
from .checks import as_entries, require_entries
from .outer import Dot, Factors, outer_product

Equations = tuple[scipy.sparse.csr_array, np.ndarray]


class Rounding(NamedTuple):
    """The relative errors of a structure's linear part. Its `eps` also covers b."""

    rows: float  # of A in `sparse_equations`
    basis: float  # of V


class Structure(ExactModule, ABC):
    """The tensors W with `A vec(W) = b`, which are `offset + V z` for an orthonormal basis V.

    Build one with `sp.hankel`, `sp.constrained` and the like, and combine two with `s & t` or
    `sp.kron(s, t)`. Calling a structure projects on it, so it is also a parametrization for
    `torch.nn.utils.parametrize`. Leading dimensions of W and z are batch dimensions.

    To write your own, call `super().__init__(shape)`, set `rank`, and give `expand_flat` and
    `reduce_flat`. Those and the other methods for subclasses take flat vectors along the last
    dimension, unchecked, and follow their dtype and device.

    Attributes:
        shape: the shape of W.
        size: n, the number of entries.
        rank: R, the number of free values.
        eps: the relative precision of the numbers that define the structure.
        has_outer_kernel, reduces_outer: whether `outer_kernel` and `reduce_outer` avoid the n
            entries.
        only_ties: whether it does nothing but tie, negate or fix entries.
        identity_basis: whether V = I, so that the coordinates are the entries.
        locates_entries: whether it can look up the coordinate that an entry reads.
    """

    kind: ClassVar[str]  # names the class in saved models
    rank: int
    # `s & t` builds on the subclasses, so `intersection` sets it.
    _intersect: ClassVar[Callable[["Structure", "Structure"], "Structure"]]

    def __init__(
        self, shape: ShapeLike, dtype: torch.dtype | None = None, device: DeviceLike = None
    ) -> None:
        super().__init__(dtype, device)
        self.shape: Shape = as_shape(shape)
        self.size = math.prod(self.shape)
        self.eps, self.has_outer_kernel, self.reduces_outer = EPS, False, False
        self.only_ties = self.identity_basis = self.locates_entries = False
        self.axis_labels: Labels = ()  # of the tables that it was built from

    # A subclass gives these two.

    @abstractmethod
    def expand_flat(self, z: Tensor) -> Tensor:
        """`V z` as `(..., n)`, for z `(..., R)`."""

    @abstractmethod
    def reduce_flat(self, w: Tensor) -> Tensor:
        """`Vᵀ w` as `(..., R)`, for w `(..., n)`."""

    # A subclass replaces this one if zero is not a member.

    def offset_flat(self, device: torch.device) -> Tensor | None:
        """The member of least norm as float64 `(n,)`, or None where that is zero."""
        return None

    # These defaults form a dense V. A subclass replaces them to work at large sizes.

    def project_flat(self, w: Tensor) -> Tensor:
        """`P w = V Vᵀ w`. Linear: the offset is not added."""
        return self.expand_flat(self.reduce_flat(w))

    def leverage(self, like: Tensor) -> Tensor:
        """The diagonal `(n,)` of P, in the dtype and on the device of `like`."""
        return self.entry_variances(identity(self.rank, like.device)).to(like.dtype)

    def entry_variances(self, root: Tensor) -> Tensor:
        """The diagonal `(n,)` of `V rootᵀ root Vᵀ`, for `root` `(k, R)`."""
        parts = chunks(len(root), self.size)
        start = root.new_zeros(self.size)
        return sum((self.expand_flat(root[part]).square().sum(0) for part in parts), start)

    def sparse_equations(self) -> Equations:
        """A as a SciPy `csr_array`, and b as a NumPy array. Rows may be redundant."""
        rows, right = echelon(
            *self._orthonormal_equations(), rank_bound(self.size, self._precision().basis)
        )
        return scipy.sparse.csr_array(rows), right

    def reduce_outer(self, factors: Factors) -> Tensor:
        """`Vᵀ (u₁ ⊗ … ⊗ u_D)` as `(..., N, R)`, for D factors `(..., N, J_d)`."""
        require_entries(self, factors[0].shape[:-2].numel())
        if torch.jit.is_tracing():  # a trace would keep the example's number of chunks
            return self.reduce_flat(outer_product(factors))
        parts = chunks(factors[0].shape[-2], self.size)
        rows = (outer_product([factor[..., part, :] for factor in factors]) for part in parts)
        return torch.cat([self.reduce_flat(piece) for piece in rows], -2)

    def outer_kernel(self, left: Factors, right: Factors, dot: Dot) -> Tensor:
        """`⟨⊗ left, P ⊗ right⟩`, with `dot` pairing the rows of two factors."""
        reduced = self.reduce_outer(left)
        return dot(reduced, reduced if right is left else self.reduce_outer(right))

    def arguments(self) -> dict[str, object]:
        """What `__init__` needs to build this structure again from a model file."""
        return {"shape": self.shape}

    # What users call.

    @property
    def offset(self) -> Tensor:
        """The member of least norm, shaped like W."""
        require_entries(self)
        offset = self.offset_flat(self.device)
        if offset is None:
            return self._like.new_zeros(self.shape)
        return offset.to(self.dtype, copy=True).view(self.shape)

    @property
    def coordinates(self) -> Tensor:
        """Where each distinct value sits, int64 `(R, k)`, for a structure that ties entries."""
        raise ValueError(f"{self} has no coordinates, because it does not just tie or fix entries")

    def expand(self, z: Array) -> Tensor:
        """`V z` as `(..., *shape)`, for z `(..., R)`. Linear: the offset is not added."""
        z = as_float(z, "z", self._like)
        if z.shape[-1:] != (self.rank,):
            raise ValueError(
                f"z has shape {tuple(z.shape)}, but {self} has {self.rank} coordinates"
            )
        require_entries(self, math.prod(z.shape[:-1]), z.dtype)
        return self.expand_flat(z).unflatten(-1, self.shape)

    def reduce(self, W: Array) -> Tensor:
        """`Vᵀ vec(W)` as `(..., R)`, for W `(..., *shape)`."""
        return self.reduce_flat(as_entries(self, W))

    def project(self, W: Array) -> Tensor:
        """The nearest member to each W `(..., *shape)`."""
        return self._nearest(as_entries(self, W)).unflatten(-1, self.shape)

    def contains(self, W: Array) -> Tensor:
        """One bool for each W `(..., *shape)`: whether it is a member, up to rounding."""
        w = as_entries(self, W).detach()
        distance = (w - self._nearest(w.double())).abs().amax(-1)
        return distance <= self._membership_bound(w.dtype) * w.abs().amax(-1)

    def forward(self, W: Tensor) -> Tensor:
        """The same as `project`."""
        return self.project(W)

    def right_inverse(self, W: Tensor) -> Tensor:
        """What a parametrized layer stores when W is assigned to its weight."""
        return self.project(W)

    def basis(self, dtype: torch.dtype | None = None, device: DeviceLike = None) -> LinearOperator:
        """V as an n×R operator."""
        require_entries(self)
        return self._basis(torch.ones((), dtype=dtype or self.dtype, device=device or self.device))

    def projector(
        self, dtype: torch.dtype | None = None, device: DeviceLike = None
    ) -> LinearOperator:
        """`P = V Vᵀ` as an n×n operator."""
        return StructuredCovarianceLinearOperator(self.basis(dtype, device))

    def equations(self) -> tuple[Tensor, Tensor]:
        """A sparse A `(I, n)` and b `(I,)` such that the members solve `A vec(W) = b`."""
        require_entries(self, 8)
        matrix, right = self._public_equations()
        coo = matrix.tocoo()
        indices = torch.as_tensor(np.stack([coo.row, coo.col]), device=self.device).long()
        values, b = (torch.as_tensor(a).to(self._like) for a in (coo.data, right))
        return sparse_matrix(indices, values, coo.shape), b

    def permutation(self) -> Tensor:
        """An index vector p `(n,)` such that the members are the w with `w[p] == w` (or, for a
        skew structure, `w[p] == -w`)."""
        raise ValueError(f"no permutation describes {self}; equations() describes any structure")

    def __and__(self, other: "Structure") -> "Structure":
        return Structure._intersect(self, other) if isinstance(other, Structure) else NotImplemented

    def __repr__(self) -> str:
        return f"{getattr(self, 'kind', type(self).__name__)}({self.shape})"

    # Shared by the subclasses.

    def _nearest(self, w: Tensor) -> Tensor:
        linear, offset = self.project_flat(w), self.offset_flat(w.device)
        return linear if offset is None else linear + offset.to(w.dtype)

    def _precision(self) -> Rounding:
        return Rounding(self.eps, self.eps)

    def _needs_no_basis(self) -> bool:
        return False

    def _constant_along(self) -> tuple[int, ...] | None:
        """The modes along which members are constant, if that is all that it says."""
        return () if self.identity_basis else None

    def _sparse_basis(self) -> scipy.sparse.csr_array | None:
        return None

    def _coordinate_scales(self, scales: Tensor) -> Tensor:
        return (scales.norm() / self.size**0.5).expand(self.rank)  # its basis mixes all entries

    def _entry_scales(self, scales: Tensor) -> Tensor:
        return (scales.norm() / self.size**0.5).expand(self.size)

    def _entry_errors(self, z: Tensor) -> Tensor | None:
        return None

    def _row_sizes(self, device: torch.device) -> Tensor | None:
        return None

    def _value_rows(self, device: torch.device) -> Tensor | None:
        """The map from its coordinates to its values, unless those are the values of its ties."""
        return None

    def _public_equations(self) -> Equations:
        return self.sparse_equations()

    def _orthonormal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        require_memory(4 * self.size**2, f"the equations of {self}", "give sparse_equations()")
        rows = complement(self.expand_flat(identity(self.rank, self.device)).mT.detach()).mT
        offset = self.offset_flat(self.device)
        right = rows.new_zeros(len(rows)) if offset is None else rows @ offset
        return rows.cpu().numpy(), right.cpu().numpy()

    def _basis(self, scale: Tensor) -> BasisOperator:
        return SubspaceBasis(Unmoved(self), scale)

    def _membership_bound(self, dtype: torch.dtype) -> float:
        # Allow for the rounding of the structure's own equations, as well as W's.
        return max(membership_bound(precision(dtype)), agreement_bound(self.eps))

    def _constant(
        self, name: str, build: Callable[[], np.ndarray | Tensor | None], device: torch.device
    ) -> Any:
        """The array (or None) from `build` as a tensor, kept for each device."""
        if (name, device) in self._cache:
            return self._cache[name, device]
        with as_constants():  # so that it can serve in training, and in other transforms
            array = build()
            if array is None:
                return None

            tensor = torch.as_tensor(array, device=device)
        if readable(tensor):
            self._cache[name, device] = tensor
        return tensor


def precision_of(structure: Structure) -> Rounding:
    return structure._precision()


def needs_no_basis(structure: Structure) -> bool:
    """Whether it works from its equations, so that coordinates would be costly."""
    return structure._needs_no_basis()


def sparse_basis_of(structure: Structure) -> scipy.sparse.csr_array | None:
    """V, if its rows are short. Do not change it in place."""
    return structure._sparse_basis()


def coordinate_scales(structure: Structure, scales: Tensor) -> Tensor:
    """The size `(R,)` of the terms in each coordinate, from those of the entries."""
    return structure._coordinate_scales(scales)


def entry_scales(structure: Structure, scales: Tensor) -> Tensor:
    """The size `(n,)` of the terms in each entry, from those of the coordinates."""
    return structure._entry_scales(scales)


def entry_errors(structure: Structure, z: Tensor) -> Tensor | None:
    """The rounding error `(..., n)` of `V z`, if more is known of it than the basis's precision."""
    return structure._entry_errors(z)


def row_sizes(structure: Structure, device: torch.device) -> Tensor | None:
    """The size `(n,)` of each entry beside the largest, if the numbers that define it tell."""
    return structure._row_sizes(device)


def constant_along(structure: Structure) -> tuple[int, ...] | None:
    return structure._constant_along()


def value_rows(structure: Structure, device: torch.device) -> Tensor | None:
    return structure._value_rows(device)
