"""The interface of every covariance: the prior's K and the noise's Σ alike."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._dense.linalg import LOG_2PI, gram_factor, identity, narrowed
from .._dense.rounding import EPS, rank_bound
from .._plumbing.limits import require_memory
from .._plumbing.random import standard_normal
from .._sparse.equations import SparseEquations
from .._sparse.matrix import Sparse
from .flat import Flat, SparseFlat
from .grid import Grid
from .row_variances import by_products, in_two_ways

# A mean of eight squared normals falls this many times below its expectation once in 10⁷.
_FAR_SMALLER = 100


class SparseForm(NamedTuple):
    """A belief as a sparse precision, conditioned on `B x = 0` if there are equations."""

    precision: Sparse
    equations: SparseEquations | None = None
    flat: SparseFlat | None = None  # the precision's null space


class DataPrecision(NamedTuple):
    """What is cheap to know of the data's precision `G = Φᵀ Σ⁻¹ Φ`."""

    probes: Tensor  # a few draws `(k, size)` from N(0, G)
    diagonal: Tensor | None
    is_diagonal: bool = False  # whether G has no other entries

    def scaled(self, factor: Tensor) -> "DataPrecision":
        diagonal = None if self.diagonal is None else self.diagonal * factor
        return DataPrecision(self.probes * factor.sqrt(), diagonal, self.is_diagonal)

    def rough_diagonal(self) -> Tensor:
        """G's diagonal, or else its mean, lowered where the probes show a far smaller entry."""
        if self.diagonal is not None:
            return self.diagonal
        squares = self.probes.square().mean(0)
        return squares.mean().minimum(_FAR_SMALLER * squares)


class Preconditioner(NamedTuple):
    """A positive definite M near the posterior covariance `(C⁻¹ + G)⁻¹`."""

    multiply: Callable[[Tensor], Tensor]
    diagonal: Tensor | None = None

    @classmethod
    def jacobi(cls, precisions: Tensor) -> "Preconditioner":
        return cls(functools.partial(torch.mul, 1 / precisions), 1 / precisions)


class Covariance(ABC):
    """A positive semi-definite matrix C of order `size`, known by what it does.

    Vectors are float64, lie along the last dimension, and may have any leading ones. A subclass
    sets `size` and `device` and gives the six abstract methods, in differentiable torch. If it
    can be singular it also gives `rank` and `project`.

    A belief may also be `flat` in some directions, and is then held by its singular precision Q.
    `solve` multiplies by Q, `logdet` is `-log pdet Q` and `rank` is Q's. The other methods describe
    a generalised inverse of Q, which is right up to the flat directions.
    """

    size: int
    device: torch.device
    flat: Flat | None = None
    is_dense = False  # whether it holds a dense root already

    @abstractmethod
    def multiply(self, x: Tensor) -> Tensor:
        """`C x`."""

    @abstractmethod
    def root_multiply(self, u: Tensor) -> Tensor:
        """`S u`, for a `size` × `root_size` matrix S with `S Sᵀ = C`."""

    @abstractmethod
    def root_transpose(self, x: Tensor) -> Tensor:
        """`Sᵀ x`."""

    @abstractmethod
    def solve(self, x: Tensor) -> Tensor:
        """`C⁻¹ x`. If C is singular, any symmetric generalised inverse will do."""

    @abstractmethod
    def logdet(self) -> Tensor:
        """The log of the product of the non-zero eigenvalues."""

    @abstractmethod
    def diagonal(self) -> Tensor:
        """The variances, `(size,)`."""

    # These follow from the six. A subclass replaces those that it can do faster.

    @property
    def root_size(self) -> int:
        """The number of columns of S."""
        return self.size

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Draws `(count, size)` from N(0, C)."""
        return self.root_multiply(standard_normal(count, self.root_size, self.device, generator))

    def whiten(self, x: Tensor) -> Tensor:
        """`W x`, for a matrix W of any height with `Wᵀ W = C⁻¹`."""
        return self.root_transpose(self.solve(x))

    def draw_precision(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Draws `(count, size)` from N(0, C⁻¹)."""
        return self.solve(self.draw(count, generator))

    def dense(self) -> Tensor:
        """C as a matrix."""
        require_memory(3 * self.size**2, f"a covariance of order {self.size}", "multiply by it")
        return self.multiply(identity(self.size, self.device))

    def dense_root(self) -> Tensor:
        """A `size` × `rank` root of C. A multiple of the identity may be given as a scalar."""
        require_memory(4 * self.size**2, f"a dense root of order {self.size}", "draw samples")
        if self.root_size > self.rank == self.size:
            return gram_factor(self.root_transpose(identity(self.size, self.device)).mT)
        root = self.root_multiply(identity(self.root_size, self.device)).mT
        return root if self.root_size == self.rank else narrowed(root, self.rank, self.scales())

    def log_density(self, x: Tensor) -> Tensor:
        """`-(xᵀ C⁻¹ x + log det C + rank · log 2π) / 2`, for x in the range of C."""
        return -(self.whiten(x).square().sum(-1) + self.logdet() + self.rank * LOG_2PI) / 2

    def quadratic(self, x: Tensor) -> Tensor:
        """The sum of `xᵀ C⁻¹ x` over all vectors. A large flat part would round it, so it goes."""
        rough = x if self.flat is None else x - self.flat.project(x)
        return (rough * self.solve(rough)).sum()

    def row_variances(self, rows: Sparse) -> Tensor:
        """The diagonal of `R C Rᵀ`."""

        def of_single(single: Sparse) -> Tensor:
            return single.with_values(single.values.square()).times(self.diagonal())

        solved = functools.partial(by_products, self.multiply)
        return in_two_ways(rows, np.flatnonzero(np.diff(rows.starts) <= 1), of_single, solved)

    def scaled(self, factor: Tensor) -> "Covariance":
        """`factor · C`, for a positive scalar."""
        return Scaled(self, factor)

    def sparse_flat(self) -> SparseFlat | None:
        """`flat`, which is sparse for every belief but that of slack inf."""
        assert self.flat is None or isinstance(self.flat, SparseFlat)
        return self.flat

    # Singular covariances replace these.

    @property
    def rank(self) -> int:
        """The dimension of the range."""
        return self.size

    @property
    def singular(self) -> bool:
        """Whether some combination has no variance."""
        return self.rank + (self.flat.count if self.flat else 0) < self.size

    @property
    def range_eps(self) -> float:
        """The precision to which the range is known."""
        return EPS

    def scales(self) -> Tensor:
        """The deviations `(size,)` before any cancellation, which set the rounding errors."""
        with torch.no_grad():
            return self.diagonal().detach().sqrt()

    def project(self, x: Tensor) -> Tensor:
        """The orthogonal projection on the range, and on any flat directions."""
        return x

    def project_dual(self, r: Tensor) -> Tensor:
        """r less a vector of the null space, so that `C r` is the same and no longer cancels.

        `project` does that too, but mixes values of any units. A subclass may do without.
        """
        return self.project(r)

    def range_rows(self, rows: Tensor, scales: Tensor) -> Tensor | None:
        """`rows · S`, for a root S with this range, these `scales` and no other correlations.

        It has the rank of the rows on the range and the flat directions, which strong correlations
        would only blur. None if they cannot be told from the range.
        """
        return None if self.singular and self.as_diagonal() is None else rows * scales

    def null_part(self, x: Tensor) -> Tensor:
        """The coordinates `(..., size - rank)` of x in an orthonormal basis of the null space."""
        if not self.singular:
            return x[..., :0]
        require_memory(4 * self.size**2, "the null space of this covariance", "make it regular")
        off = identity(self.size, self.device) - self.project(identity(self.size, self.device))
        null = narrowed(off, self.size - self.rank, torch.ones_like(off[0]))
        # Rounding error in place of a zero would make an equation of a row that reads nothing.
        return x @ (null - null.detach() * (null.abs() <= rank_bound(self.size)))

    # What a solver may ask about the form. The defaults promise nothing.

    def as_diagonal(self) -> Tensor | None:
        """The variances if C is diagonal: `(size,)`, or a scalar if they are all equal."""
        return None

    def as_spectral(self) -> tuple[Grid, Tensor] | None:
        """The grid whose transform diagonalises C, and C's eigenvalues, if there is one."""
        return None

    def two_scales(self) -> tuple[Tensor, Tensor | None] | None:
        """a and b, if C is `a · P + b · (I - P)` for a structure's P. b is None if C is `a · I`."""
        variance = scalar_variance(self)
        return None if variance is None else (variance, None)

    def sparse_form(self) -> SparseForm | None:
        """The precision, if it is sparse."""
        return None

    def preconditioner(self, data: DataPrecision) -> Preconditioner | None:
        """One for the posterior, if `solve` and `draw_precision` are cheap. None stands for C."""
        return None


def scalar_variance(covariance: Covariance) -> Tensor | None:
    """c, if the covariance is `c · I`."""
    variances = covariance.as_diagonal()
    return variances if variances is not None and variances.ndim == 0 else None


@dataclass(eq=False)
class Scaled(Covariance):
    """`factor · base`. Whatever `base` has factorised serves for every factor."""

    base: Covariance
    factor: Tensor

    def __post_init__(self) -> None:
        self.size, self.device, self.flat = self.base.size, self.base.device, self.base.flat

    def multiply(self, x: Tensor) -> Tensor:
        return self.base.multiply(x) * self.factor

    def root_multiply(self, u: Tensor) -> Tensor:
        return self.base.root_multiply(u) * self.factor.sqrt()

    def root_transpose(self, x: Tensor) -> Tensor:
        return self.base.root_transpose(x) * self.factor.sqrt()

    def solve(self, x: Tensor) -> Tensor:
        return self.base.solve(x) / self.factor

    def logdet(self) -> Tensor:
        return self.base.logdet() + self.rank * self.factor.log()

    def diagonal(self) -> Tensor:
        return self.base.diagonal() * self.factor

    @property
    def root_size(self) -> int:
        return self.base.root_size

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.base.draw(count, generator) * self.factor.sqrt()

    def whiten(self, x: Tensor) -> Tensor:
        return self.base.whiten(x) * self.factor.rsqrt()

    def quadratic(self, x: Tensor) -> Tensor:
        return self.base.quadratic(x) / self.factor

    def draw_precision(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.base.draw_precision(count, generator) * self.factor.rsqrt()

    def dense(self) -> Tensor:
        return self.base.dense() * self.factor

    def dense_root(self) -> Tensor:
        return self.base.dense_root() * self.factor.sqrt()

    def scaled(self, factor: Tensor) -> Covariance:
        return Scaled(self.base, self.factor * factor)

    @property
    def rank(self) -> int:
        return self.base.rank

    @property
    def range_eps(self) -> float:
        return self.base.range_eps

    def scales(self) -> Tensor:
        return self.base.scales() * self.factor.detach().sqrt()

    def project(self, x: Tensor) -> Tensor:
        return self.base.project(x)

    def project_dual(self, r: Tensor) -> Tensor:
        return self.base.project_dual(r)

    def range_rows(self, rows: Tensor, scales: Tensor) -> Tensor | None:
        return self.base.range_rows(rows, scales)

    def null_part(self, x: Tensor) -> Tensor:
        return self.base.null_part(x)

    def as_diagonal(self) -> Tensor | None:
        variances = self.base.as_diagonal()
        return None if variances is None else variances * self.factor

    def as_spectral(self) -> tuple[Grid, Tensor] | None:
        spectral = self.base.as_spectral()
        return spectral and (spectral[0], spectral[1] * self.factor)

    def sparse_form(self) -> SparseForm | None:
        form = self.base.sparse_form()
        return form and form._replace(precision=form.precision.scaled(1 / self.factor))

    def preconditioner(self, data: DataPrecision) -> Preconditioner | None:
        # (C⁻¹ / f + G)⁻¹ = f (C⁻¹ + f G)⁻¹
        inner = self.base.preconditioner(data.scaled(self.factor))
        if inner is None:
            return None
        diagonal = None if inner.diagonal is None else inner.diagonal * self.factor
        return Preconditioner(functools.partial(_times, inner.multiply, self.factor), diagonal)


def _times(multiply: Callable[[Tensor], Tensor], factor: Tensor, x: Tensor) -> Tensor:
    return multiply(x) * factor
