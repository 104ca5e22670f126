"""A prior's numbers at one moment: what solvers, kernels and posteriors compute with."""

import functools
import math
from dataclasses import dataclass, field

import torch
from linear_operator import LinearOperator
from torch import Tensor

from .._support.limits import chunks
from .._support.linalg import LOG_2PI, identity, root_log_density
from .._support.rounding import EPS, membership_bound, precision
from ..measurements.designs import Design
from ..measurements.factored_designs import LISTABLE, OuterProducts
from ..operators import StructuredCovarianceLinearOperator
from ..structures import Structure
from ..structures.checks import require_entries
from ..structures.outer import Dot, Factors, all_pairs, inner_product, matched_pairs
from ..structures.ties import Unstructured


@dataclass(frozen=True)
class Gaussian:
    """`N(mean, outputscale · V L Lᵀ Vᵀ + slack · (I - P))`, in float64.

    Vectors are deviations from the mean along the last dimension, in the coordinates of `space`.
    """

    structure: Structure
    outputscale: Tensor
    slack: Tensor | None = None  # None at 0; 1 at inf
    improper: bool = False
    root: Tensor | None = None  # L, (R, k), of full column rank; None for the identity
    mean: Tensor | None = None  # (n,); None for zero
    root_eps: float = EPS  # the precision to which the range of a singular L is known
    shared: dict[str, Tensor] = field(default_factory=dict)  # what no hyperparameter changes

    @functools.cached_property
    def space(self) -> Structure:
        return self.structure if self.slack is None else Unstructured(self.structure.shape)

    @property
    def device(self) -> torch.device:
        return self.outputscale.device

    def require_proper(self, what: str) -> None:
        require_proper(self.improper, what)

    def _split(self, x: Tensor, inner: Tensor, outer: Tensor | None, core: list[Tensor]) -> Tensor:
        """`inner` times the product with `core` along the structure, and `outer` off it."""
        z = x if outer is None else self.structure.reduce_flat(x)
        along = functools.reduce(torch.matmul, (m.to(x.dtype) for m in core), z) * inner.to(x.dtype)
        if outer is None:
            return along
        expand = self.structure.expand_flat
        return expand(along) + (x - expand(z)) * outer.to(x.dtype)

    def multiply(self, x: Tensor) -> Tensor:
        """The covariance times x."""
        core = [] if self.root is None else [self.root, self.root.mT]
        return self._split(x, self.outputscale, self.slack, core)

    def spread(self, x: Tensor, transposed: bool = False) -> Tensor:
        """`S x` (or `Sᵀ x`) for a square S with `S Sᵀ` the covariance."""
        core = []
        if self.root is not None:
            square = torch.nn.functional.pad(self.root, (0, len(self.root) - self.root.shape[1]))
            core = [square if transposed else square.mT]
        outer = None if self.slack is None else self.slack.sqrt()
        return self._split(x, self.outputscale.sqrt(), outer, core)

    def white(self, count: int, size: int, generator: torch.Generator | None) -> Tensor:
        """Standard normal draws `(count, size)`, from a generator on any device."""
        if not isinstance(generator, torch.Generator | None):
            raise TypeError(f"generator must be a torch.Generator, but is {type(generator)}")
        device = self.device if generator is None else generator.device
        draws = torch.randn(count, size, generator=generator, dtype=torch.float64, device=device)
        return draws.to(self.device)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.spread(self.white(count, self.space.rank, generator))

    def tensors(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """The tensors `(..., *shape)` that deviate from the mean by x."""
        require_entries(self.structure, math.prod(x.shape[:-1]), dtype)
        w = self.space.expand_flat(x.to(dtype, copy=True))
        return (w if self.mean is None else w + self.mean.to(dtype)).unflatten(-1, self.space.shape)

    def sample(
        self, shape: tuple[int, ...], generator: torch.Generator | None, dtype: torch.dtype
    ) -> Tensor:
        self.require_proper("samples")
        draws = self.draw(math.prod(shape), generator)
        return self.tensors(draws.reshape(*shape, draws.shape[-1]), dtype)

    def largest_variance(self) -> Tensor:
        """A bound on the variance in any direction."""
        along = self.outputscale * (1 if self.root is None else self.root.square().sum())
        return (along if self.slack is None else along.maximum(self.slack)).detach()

    def variance(self) -> Tensor:
        require_entries(self.structure)
        leverage = self.structure.leverage(self.outputscale)
        along = leverage if self.root is None else self.structure.entry_variances(self.root.mT)
        if self.slack is None:
            return self.outputscale * along
        if self.improper:
            return torch.where(
                leverage < 1 - membership_bound(EPS), math.inf, self.outputscale * along
            )
        return self.outputscale * along + self.slack * (1 - leverage).clamp_min(0)

    def covariance(self, dtype: torch.dtype) -> LinearOperator:
        self.require_proper("covariance")
        return StructuredCovarianceLinearOperator(
            self.structure.basis(dtype, self.device),
            self.outputscale.to(dtype),
            None if self.slack is None else self.slack.to(dtype),
            None if self.root is None else (self.root @ self.root.mT).to(dtype),
        )

    def log_density(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The density on the support at x, and the distance from the support."""
        z = x if self.slack is None else self.structure.reduce_flat(x)
        if self.root is None:
            result = _isotropic(z.square().sum(-1), z.shape[-1], self.outputscale)
            distance = torch.zeros_like(result)
        else:
            result, distance = root_log_density(self.root * self.outputscale.sqrt(), z)
        if self.slack is not None:
            off = (x - self.structure.expand_flat(z)).square().sum(-1)
            result = result + _isotropic(off, x.shape[-1] - z.shape[-1], self.slack)
        return result, distance

    def coordinates(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """The deviation of entries w `(..., n)`, and how far from a support it may round."""
        wide = w.double()
        size = wide.detach().norm(dim=-1)
        if self.mean is not None:
            wide, size = wide - self.mean, size + self.mean.detach().norm()
        bound = max(membership_bound(precision(w.dtype)), 16 * self.root_eps)
        # A negative allowance rules out what is off the structure at slack 0.
        allowed = (
            self.space.contains(w.unflatten(-1, self.space.shape))
            if self.slack is None
            else torch.ones_like(size).bool()
        )
        return self.space.reduce_flat(wide), torch.where(allowed, bound * size, -1.0)

    def log_prob(self, w: Tensor) -> Tensor:
        self.require_proper("density")
        x, allowance = self.coordinates(w)
        result, distance = self.log_density(x)
        return torch.where(distance <= allowance, result, -math.inf).to(w.dtype)

    def frame(self) -> tuple[Tensor, Tensor]:
        """Dense V `(n, R)`, and an orthonormal basis `(n, n - R)` of what it leaves out."""
        if not self.shared:
            basis = self.structure.expand_flat(
                identity(self.structure.rank, self.outputscale.device)
            ).mT
            rest = torch.linalg.qr(basis, mode="complete").Q[:, basis.shape[1] :]
            self.shared.update(basis=basis, rest=rest)
        return self.shared["basis"], self.shared["rest"]

    def has_closed_kernel(self, *designs: Design) -> bool:
        """Whether the kernel between these designs is best found from their factors."""
        if self.root is not None or not self.structure.has_outer_kernel:
            return False
        wanted = self.structure.size > LISTABLE or any(
            isinstance(d, OuterProducts) for d in designs
        )
        return wanted and all(design._select(slice(0, 0))._factors() for design in designs)

    def _outer_kernel(self, left: Factors | None, right: Factors | None, dot: Dot) -> Tensor:
        assert left and right
        along = self.structure.outer_kernel(left, right, dot)
        if self.slack is None:
            return self.outputscale * along
        return self.outputscale * along + self.slack * (inner_product(left, right, dot) - along)

    def kernel(self, a: Design, b: Design) -> Tensor:
        """`Φ_a C Φ_bᵀ`, a few rows of `a` at a time."""
        if self.has_closed_kernel(a, b):
            return self._outer_kernel(a._factors(), b._factors(), all_pairs)
        rows = (a._select(part)._reduce(self.space) for part in chunks(len(a), self.space.rank))
        return torch.cat([b._forward(self.space, self.multiply(piece)) for piece in rows])

    def kernel_diagonal(self, design: Design) -> Tensor:
        if self.has_closed_kernel(design):
            factors = design._factors()
            return self._outer_kernel(factors, factors, matched_pairs)
        parts = chunks(len(design), self.space.rank)
        rows = (design._select(part)._reduce(self.space) for part in parts)
        return torch.cat([(self.multiply(piece) * piece).sum(1) for piece in rows])


def _isotropic(square: Tensor, size: int, variance: Tensor) -> Tensor:
    return -0.5 * (square / variance + size * (variance.log() + LOG_2PI))


def require_proper(improper: bool, what: str) -> None:
    if improper:
        raise ValueError(
            f"a prior with slack=inf is improper and has no {what}; use a finite slack"
        )
