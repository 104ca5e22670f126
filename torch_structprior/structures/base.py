"""The interface of every structure."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
import torch
from linear_operator import LinearOperator
from torch import Tensor

from .._support.arrays import Array, Shape, as_float, as_shape, sparse_matrix
from .._support.compat import readable
from .._support.limits import chunks, require_memory
from .._support.module import ExactModule
from .._support.rounding import EPS, membership_bound, precision
from ..operators import StructuredCovarianceLinearOperator
from ..operators.basis import BasisOperator, Held, SubspaceBasis
from .outer import Dot, Factors, outer_product

Equations = tuple[scipy.sparse.csr_array, np.ndarray]


class Structure(ExactModule):
    """The tensors W with `A vec(W) = b`, which are `offset + V z` for an orthonormal basis V.

    Build one with `sp.hankel`, `sp.constrained` and the like, and combine two with `s & t` or
    `sp.kron(s, t)`. Calling a structure projects on it, so it is also a parametrization for
    `torch.nn.utils.parametrize`. Leading dimensions of W and z are batch dimensions.

    Attributes:
        shape: the shape of W.
        size: n, the number of entries.
        rank: R, the number of free values.
    """

    kind: ClassVar[str]  # names the class in saved models
    rank: int
    _eps = EPS  # the precision of the numbers that define the structure
    _amplification = 1.0  # and the factor by which finding its basis has magnified their error
    _has_outer_kernel = False  # whether `_outer_kernel` avoids the n entries
    _reduces_outer = False  # and whether `_reduce_outer` does

    def __init__(self, shape: Any, dtype: torch.dtype | None = None, device: Any = None) -> None:
        super().__init__(dtype, device)
        self.shape: Shape = as_shape(shape)
        self.size = math.prod(self.shape)

    # A subclass gives these four. Vectors lie along the last dimension, and set dtype and device.

    def _expand(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def _reduce(self, w: Tensor) -> Tensor:
        raise NotImplementedError

    def _leverage(self, like: Tensor) -> Tensor:
        """The diagonal of the projector, `(n,)`."""
        raise NotImplementedError

    def _equations(self) -> Equations:
        raise NotImplementedError

    # It may also replace these.

    def _offset(self, device: torch.device) -> Tensor | None:
        """The offset as float64 `(n,)`, or None where it is zero."""
        return None

    def _arguments(self) -> dict[str, Any]:
        """What `__init__` needs to build this structure again."""
        return {"shape": self.shape}

    def _admits_level(self) -> bool:
        """Whether adding a constant to a member gives a member."""
        reduced = self._reduce(self._like.new_ones(self.size, dtype=torch.float64))
        return bool((self._expand(reduced) - 1).abs().max() <= membership_bound(self._eps))

    def _parts(self) -> list["Structure"]:
        """The structures that this one is the intersection of."""
        return [self]

    def _basis(self, scale: Tensor) -> BasisOperator:
        return SubspaceBasis(Held(self), scale)

    def _variance(self, root: Tensor) -> Tensor:
        """The diagonal `(n,)` of `V rootᵀ root Vᵀ`, for `root` `(k, R)`."""
        parts = chunks(len(root), self.size)
        start = root.new_zeros(self.size)
        return sum((self._expand(root[part]).square().sum(0) for part in parts), start)

    def _reduce_outer(self, factors: Factors) -> Tensor:
        """`Vᵀ (u₁ ⊗ … ⊗ u_D)` as `(..., N, R)`."""
        self._require_entries(factors[0].shape[:-2].numel())
        pieces = []
        for part in chunks(factors[0].shape[-2], self.size):
            pieces.append(self._reduce(outer_product([f[..., part, :] for f in factors])))
        return torch.cat(pieces, -2)

    def _outer_kernel(self, left: Factors, right: Factors, dot: Dot) -> Tensor:
        """`⟨⊗ left, P ⊗ right⟩`, with `dot` pairing the rows of two factors."""
        reduced = self._reduce_outer(left)
        return dot(reduced, reduced if right is left else self._reduce_outer(right))

    # The public interface.

    @property
    def offset(self) -> Tensor:
        """The member of least norm, shaped like W."""
        self._require_entries()
        offset = self._offset(self.device)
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
        self._require_entries(math.prod(z.shape[:-1]), z.dtype)
        return self._expand(z).unflatten(-1, self.shape)

    def reduce(self, W: Array) -> Tensor:
        """`Vᵀ vec(W)` as `(..., R)`, for W `(..., *shape)`."""
        return self._reduce(self._flat(W))

    def project(self, W: Array) -> Tensor:
        """The nearest member to each W `(..., *shape)`."""
        return self._project(self._flat(W)).unflatten(-1, self.shape)

    def contains(self, W: Array) -> Tensor:
        """One bool for each W `(..., *shape)`: whether it is a member, up to rounding."""
        return self._contains(self._flat(W))

    def forward(self, W: Tensor) -> Tensor:
        """The same as `project`."""
        return self.project(W)

    def right_inverse(self, W: Tensor) -> Tensor:
        """What a parametrized layer stores when W is assigned to its weight."""
        return self.project(W)

    def basis(self, dtype: torch.dtype | None = None, device: Any = None) -> LinearOperator:
        """V as an n×R operator."""
        self._require_entries()
        return self._basis(torch.ones((), dtype=dtype or self.dtype, device=device or self.device))

    def projector(self, dtype: torch.dtype | None = None, device: Any = None) -> LinearOperator:
        """`P = V Vᵀ` as an n×n operator."""
        return StructuredCovarianceLinearOperator(self.basis(dtype, device))

    def equations(self) -> tuple[Tensor, Tensor]:
        """A sparse A `(I, n)` and b `(I,)` such that the members solve `A vec(W) = b`."""
        self._require_entries(8)
        matrix, right = self._equations()
        coo = matrix.tocoo()
        indices = torch.as_tensor(np.stack([coo.row, coo.col]), device=self.device).long()
        values, b = (torch.as_tensor(a).to(self._like) for a in (coo.data, right))
        return sparse_matrix(indices, values, coo.shape), b

    def permutation(self) -> Tensor:
        """An index vector p `(n,)` such that the members are the w with `w[p] == w` (or, for a
        skew structure, `w[p] == -w`)."""
        raise ValueError(f"no permutation describes {self}; equations() describes any structure")

    def __and__(self, other: "Structure") -> "Structure":
        from .intersection import intersect  # it builds on the subclasses

        return intersect(self, other) if isinstance(other, Structure) else NotImplemented

    def __repr__(self) -> str:
        return f"{self.kind}({self.shape})"

    # Shared by the subclasses.

    def _project(self, w: Tensor) -> Tensor:
        linear, offset = self._expand(self._reduce(w)), self._offset(w.device)
        return linear if offset is None else linear + offset.to(w.dtype)

    def _membership_bound(self, dtype: torch.dtype) -> float:
        return membership_bound(precision(dtype))

    def _contains(self, w: Tensor) -> Tensor:
        w = w.detach()
        distance = (w - self._project(w.double())).abs().amax(-1)
        return distance <= self._membership_bound(w.dtype) * w.abs().amax(-1)

    def _flat(self, W: Array, name: str = "W") -> Tensor:
        tensor = as_float(W, name, self._like)
        if tensor.shape[-len(self.shape) :] != self.shape:
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}, but {self} needs one that ends in "
                f"{self.shape}"
            )
        return tensor.flatten(-len(self.shape))

    def _require_entries(self, copies: int = 1, dtype: torch.dtype = torch.float64) -> None:
        require_memory(
            2 * copies * self.size,
            f"holding the {self.size:.3g} entries of {self}",
            "work with its coordinates (latent_mean), sp.Entries or sp.OuterProducts",
            dtype.itemsize,
        )

    def _constant(self, name: str, build: Callable[[], Any], device: torch.device) -> Any:
        """The array (or None) from `build` as a tensor, kept for each device."""
        if (name, device) in self._cache:
            return self._cache[name, device]
        with torch.inference_mode(False):  # so that it can serve in training later
            array = build()
            if array is None:
                return None

            tensor = torch.as_tensor(array, device=device)
        if readable(tensor):
            self._cache[name, device] = tensor
        return tensor


def result_dtype(dtype: torch.dtype | None) -> torch.dtype:
    """A module made from float64 data gives float64 results."""
    return torch.promote_types(dtype or torch.get_default_dtype(), torch.get_default_dtype())


def conflict(what: str, amount: float) -> ValueError:
    return ValueError(f"the constraints conflict: {what} by {amount:.3g}, so no tensor meets them")


def as_dims(dims: Any, shape: Shape) -> tuple[int, ...]:
    """Distinct modes of `shape`, in increasing order. None means all of them."""
    if dims is None:
        return tuple(range(len(shape)))
    given = np.atleast_1d(np.asarray(dims))
    if given.ndim != 1 or not given.size or given.dtype.kind not in "iu":
        raise ValueError(f"dims must name one mode or several, as integers, but is {dims!r}")
    if (given < -len(shape)).any() or (given >= len(shape)).any():
        raise ValueError(f"dims is {dims}, but shape {shape} has {len(shape)} modes")
    modes = tuple(sorted({int(d) % len(shape) for d in given}))
    if len(modes) < len(given):
        raise ValueError(f"dims names a mode twice: {dims}")
    return modes
