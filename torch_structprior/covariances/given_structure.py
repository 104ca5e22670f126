"""`w ~ N(mean, C)` given that w lies in a structure: the route for each kind of C.

The result need not be in the structure's own coordinates, which are costly and mix the entries'
units. Its *space* is then the structure's ties and fixed entries, without the other equations.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from .._dense.exact import Dependence, solve_white
from .._dense.linalg import complement, on_columns, solve_factored, solve_lower
from .._dense.rounding import (
    EPS,
    ConflictError,
    agreement_bound,
    allowances,
    amplified,
    dependence_bound,
    relative_scales,
    require_within,
)
from .._plumbing.limits import require_memory
from .._sparse.cholesky import LARGEST_DENSE
from .._sparse.matrix import Sparse
from ..structures import Structure
from ..structures.base import coordinate_scales, precision_of
from ..structures.labelled import Labelled, only_ties
from ..structures.tied_equations import TiedEquations, equations_in, ties_of
from ..structures.ties import with_zeros
from .base import Covariance, Scaled
from .conditioned import FEW_EQUATIONS, Conditioned
from .dense import Dense
from .diagonal import Diagonal
from .low_rank import LowRankUpdate, capacitance_factor
from .restricted import SMALL, Restricted
from .tightened import conditioned_on

_MOST_PRODUCTS = 2 * 10**8  # numbers in the products that form a Gram matrix: a few seconds


class Moments(NamedTuple):
    space: Structure
    covariance: Covariance  # of the space's coordinates
    mean: Tensor | None  # (n,); None for zero
    base: Covariance | None = None  # of the entries, if the structure has narrowed it


def condition(
    base: Covariance, structure: Structure, mean: Tensor | None, eps: float, linear: bool = False
) -> Moments:
    """`mean` is `(n,)`, or None for zero, and has the precision `eps`.

    If `linear`, only the covariance is wanted.
    """
    holds_entries = base.as_diagonal() is not None and base.singular
    if structure.identity_basis and not holds_entries:
        return Moments(structure, base, mean)
    route = _route(base, structure)
    if linear or (mean is None and structure.offset_flat(base.device) is None):
        return Moments(route.space, route.covariance, None, base)
    if mean is None:
        mean = torch.zeros(base.size, dtype=torch.float64, device=base.device)
    try:
        return Moments(route.space, route.covariance, route.mean(mean, eps), base)
    except ConflictError as conflict:
        raise ValueError(
            f"base_covariance has no variance where the mean conflicts with {structure}, by "
            f"{conflict.gap:.3g}; give those entries some variance, or change the mean there"
        ) from None


class _Route(ABC):
    space: Structure
    covariance: Covariance

    @abstractmethod
    def mean(self, w: Tensor, eps: float) -> Tensor:
        """The mean of `N(w, C)` given the structure, for w `(..., n)` of precision `eps`."""

    @abstractmethod
    def moved(self, change: Tensor) -> Tensor:
        """How that mean follows a change of w within the range of C: the linear map Π."""


def _route(base: Covariance, structure: Structure) -> _Route:
    if isinstance(base, Scaled):
        route = _route(base.base, structure)
        route.covariance = route.covariance.scaled(base.factor)
        return route
    if isinstance(base, LowRankUpdate):
        return _LowRank(base, structure)
    variances = base.as_diagonal()
    if variances is not None:
        return _Kriging(Diagonal(variances, base.size), structure)
    if isinstance(base, Dense) or (base.singular and not _holds_entries_only(base)):
        return _ByRoot(base, structure)
    return _Kriging(base, structure)


def _holds_entries_only(base: Covariance) -> bool:
    """Whether it is too large for a quick dense root, and regular where it has any variance."""
    return base.size > SMALL and base.rank == int(base.diagonal().count_nonzero())


class _Kriging(_Route):
    """In the space, `K = (Vᵀ C⁻¹ V)⁻¹` and the mean is `K Vᵀ C⁻¹ w`. Kriging does the rest.

    Entries with no variance are *held*: they stay at w, with all that is tied to them, and leave
    the space.
    """

    def __init__(self, base: Covariance, structure: Structure) -> None:
        self.base, self.held = base, None
        self.whole: Structure = ties_of(structure)  # the space before any entry has left it
        if not _suits_kriging(base, self.whole.rank - structure.rank, structure.rank):
            self.whole = structure
        self.space = self.whole
        if base.singular:
            self.held = base.diagonal() == 0
            self.space = with_zeros(ties_of(structure), self.held.cpu().numpy())
        self.covariance = self.tied = _in_coordinates(base, self.space)
        self.kriged: tuple[TiedEquations, Conditioned] | None = None
        if self.whole is not structure:
            assert only_ties(self.space)
            equations = equations_in(structure, self.space, base.device)
            self.covariance = conditioned = conditioned_on(self.tied, equations)
            self.kriged = equations, conditioned

    def _coordinates(self, w: Tensor) -> Tensor:
        if self.space.identity_basis:
            return w
        if isinstance(self.tied, Restricted):
            return self.tied.nearest(w if self.held is None else w * ~self.held)
        return self.tied.multiply(self.space.reduce_flat(self.base.solve(w)))

    def moved(self, change: Tensor) -> Tensor:
        x = self._coordinates(change)
        return self.space.expand_flat(x if self.kriged is None else self.kriged[1].conditional(x))

    def mean(self, w: Tensor, eps: float) -> Tensor:
        known, rounded = self.whole.offset_flat(w.device), None
        if self.held is not None:
            assert only_ties(self.whole)
            values = _held_entries(self.whole, w, self.held, eps)
            known = values if known is None else known + values
            rounded = agreement_bound(eps) * values.detach().abs()
        x = self._coordinates(w if known is None else w - known)
        if self.kriged is not None:
            equations, conditioned = self.kriged
            x = equations.solution_beside(x, conditioned.conditional, known, rounded)
        if (flat := self.covariance.flat) is not None:  # which stays at w
            x = x + flat.project(self.space.reduce_flat(w) - x)
        return self.space.expand_flat(x) if known is None else known + self.space.expand_flat(x)


def _suits_kriging(base: Covariance, equations: int, rank: int) -> bool:
    """Whether the equations' Gram matrix is quicker than iterating in the structure's basis."""
    if equations <= FEW_EQUATIONS or isinstance(base, Diagonal):
        return True
    if base.singular or base.flat is not None:  # which the basis cannot serve
        return True
    is_small = equations <= min(rank, LARGEST_DENSE) and equations * base.size <= _MOST_PRODUCTS
    return is_small and base.sparse_form() is None


def _in_coordinates(base: Covariance, space: Structure) -> Covariance:
    if space.identity_basis:
        return base
    if not isinstance(base, Diagonal):
        return Restricted(base, space)
    if not base.variances.ndim:
        return Diagonal(base.variances, space.rank)
    assert only_ties(space)
    # A coordinate's precision is the mean of its entries' precisions.
    return Diagonal(1 / space.set_means(base.precisions()), space.rank)


def _held_entries(space: Labelled, w: Tensor, held: Tensor, eps: float) -> Tensor:
    """The least member of the space's linear space that, with the offset, equals w where held."""
    if space.identity_basis:
        return w * held
    share, offset = space.set_means(held.double()), space.offset_flat(w.device)
    values = space.expand_flat(space.reduce_flat(w * held) / share.where(share > 0, 1.0))
    reached = (values if offset is None else values + offset).detach()
    sizes = w.detach().abs() + reached.abs()
    allowed = allowances(sizes, torch.ones_like(sizes), max(eps, space.eps))
    require_within((reached - w.detach())[..., held], allowed[..., held])
    return values


class _LowRank(_Route):
    """`w = mean + U a + e`, with `a ~ N(0, I)` and `e ~ N(0, B)`. Condition e for each a, then a.

    Conditioning e is a linear map Π, and leaves a the precision `I + Uᵀ B⁻¹ (I - Π) U`.
    """

    def __init__(self, base: LowRankUpdate, structure: Structure) -> None:
        self.inner, self.whiten = _route(base.base, structure), base.base.whiten
        self.space, self.kept = self.inner.space, self.inner.moved(base.factors.mT)
        self.removed = self.whiten(base.factors.mT - self.kept)
        self.lower = capacitance_factor(self.removed)
        factors = solve_lower(self.lower, self.space.reduce_flat(self.kept)).mT
        before = solve_lower(self.lower, base.factors.mT).detach().norm(dim=0)
        scales = coordinate_scales(self.space, before)
        self.covariance = LowRankUpdate(self.inner.covariance, factors, scales)

    def _with_factors(self, w: Tensor, kept: Tensor) -> Tensor:
        weights = on_columns(solve_factored, self.lower, self.whiten(w - kept) @ self.removed.mT)
        return kept - weights @ self.kept

    def moved(self, change: Tensor) -> Tensor:
        return self._with_factors(change, self.inner.moved(change))

    def mean(self, w: Tensor, eps: float) -> Tensor:
        return self._with_factors(w, self.inner.mean(w, eps))


class _ByRoot(_Route):
    """`w = mean + S u` with u white, so the structure asks for `A S u = b - A mean`."""

    def __init__(self, base: Covariance, structure: Structure) -> None:
        require_memory(
            8 * base.size**2,
            f"conditioning a dense or singular base_covariance of order {base.size} on {structure}",
            "add a small variance to the diagonal of each of its factors",
        )
        self.base, self.structure, self.space = base, structure, ties_of(structure)
        self.root, scales = base.dense_root(), base.scales()
        matrix, right = structure.sparse_equations()
        self.matrix = Sparse.from_scipy(matrix, base.device)
        self.right = torch.tensor(right, dtype=torch.float64, device=base.device)
        self.rows, self.lengths = self.matrix.times(self.root.mT).mT, self.matrix.row_norms(scales)
        eps = max(base.range_eps, precision_of(structure).rows)
        rank = None if base.singular else structure.size - structure.rank
        error = dependence_bound(self.rows.shape, eps)
        self.dependence = Dependence.of(self.rows, self.lengths, error, rank)
        free = complement(
            (self.rows / self.dependence.lengths[:, None]).mT @ self.dependence.combinations
        )
        self.covariance = Dense.from_root(
            self.space.reduce_flat(free.mT @ self.root.mT).mT,
            amplified(eps, 1 / self.dependence.weakest),
            coordinate_scales(self.space, scales),
        )

    def _shift(self, gaps: Tensor) -> Tensor:
        def start(rows: Tensor, right: Tensor) -> Tensor:
            return solve_white(rows, right, self.dependence).start

        return on_columns(start, self.rows, gaps) @ self.root.mT

    def moved(self, change: Tensor) -> Tensor:
        return self.space.project_flat(change - self._shift(self.matrix.times(change)))

    def mean(self, w: Tensor, eps: float) -> Tensor:
        gaps = self.right - self.matrix.times(w)
        mean = w + self._shift(gaps)
        if self.dependence.rank < len(self.right) and self.base.singular:
            self._require_met(gaps, w.detach().abs() + mean.detach().abs(), eps)
        offset = self.space.offset_flat(w.device)
        return self.space.project_flat(mean) + (0.0 if offset is None else offset)

    def _require_met(self, gaps: Tensor, terms: Tensor, eps: float) -> None:
        sizes = self.right.abs() + self.matrix.abs().times(terms)
        eps = max(eps, self.structure.eps, self.base.range_eps)
        # Entries with no variance have no unit, and borrow only enough for float64's rounding.
        units = relative_scales(self.base.scales())
        lent = self.matrix.row_norms(units.where(units > 0, EPS / eps))
        allowed = allowances(sizes, self.matrix.row_norms(units), eps, lent)
        columns = (values.reshape(-1, len(self.right)).mT for values in (gaps.detach(), allowed))
        self.dependence.require_agreement(*columns)
