"""What the Cholesky and QR solvers share: a change of variables to a regular problem."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.compat import extremes
from .._support.lazy import lazy
from .._support.linalg import (
    identity,
    log_diagonal,
    log_volume,
    on_columns,
    row_space,
    solve_factored,
    solve_lower,
    solve_square,
    solve_upper,
    times_root,
)
from .._support.products import CHUNK_ROWS
from .._support.random import standard_normal
from .._support.rounding import rank_bound
from ..covariances import Improper
from ..measurements.design import Design
from ..measurements.observations import Block, EvidenceTerms
from .base import Solution

# From directions U `(m, k)` to a matrix with the null space of `Σ^(-1/2) Φ U`, scaled so that its
# rounding error stays below 1.
Visibility = Callable[[Tensor], Tensor]


class _UnitRows(NamedTuple):
    """Exact rows and their right sides, over the rows' lengths as given."""

    rows: Tensor
    right: Tensor
    error: float  # a row of Φ V that is shorter than this is rounding error


class WeightSpace(Solution):
    """Solves for u in `x = shift + T u`.

    T is a root of the prior covariance, so u is white. It leaves out the directions that exact
    measurements fix and those that nothing determines, so the precision of u is positive definite.
    A subclass calls `_change_variables`, and then `_finish` with its solution for u.
    """

    transform: Tensor  # T, (m, k), or a scalar for a multiple of the identity
    shift: Tensor | None = None  # (m, C)
    prior_rows: Tensor | None = None  # the prior on u is |rows u - right|²; None for |u|²
    prior_right: Tensor | None = None
    lower: Tensor  # the Cholesky factor of the precision of u

    def _change_variables(self, exact: Block | None, visibility: Visibility) -> None:
        covariance = self.prior.covariance
        self.transform, self._exact_terms = covariance.dense_root(), EvidenceTerms()
        if isinstance(covariance, Improper):
            shrunk = self.transform.shape[1]
            free = self._determined(covariance.bases.complement, exact, visibility)
            self.transform = torch.cat([self.transform, free], 1)
            self.prior_rows = identity(self.transform.shape[1], self.prior.device)[:shrunk]
        if exact is not None:
            self._eliminate(exact)

    def _determined(self, free: Tensor, exact: Block | None, visibility: Visibility) -> Tensor:
        """The part of an improper prior's free directions that the data reach."""
        seen = visibility(free)
        if exact is not None:
            unit = self._unit_rows(exact)
            seen = torch.cat([seen, unit.rows @ free / unit.error])
        _, reached, missed = row_space(seen, 1.0)
        if not missed.shape[1]:
            return free
        self.undetermined = (free @ missed).mT.detach()
        return free @ reached

    def _unit_rows(self, exact: Block) -> _UnitRows:
        assert exact.row_norms is not None
        rows, norms = exact.design.dense_in(self.space), exact.row_norms[:, None]
        error = rank_bound(max(rows.shape), self.data.row_eps) * (4 + len(rows) ** 0.5)
        return _UnitRows(rows / norms, exact.residual / norms, error)

    def _eliminate(self, exact: Block) -> None:
        """Meet `rows T u = right` with the u of least norm, and keep the null space as unknowns."""
        assert exact.row_norms is not None
        covariance, unit = self.prior.covariance, self._unit_rows(exact)
        independent, _, _ = row_space(unit.rows.detach(), unit.error)
        rows = times_root(unit.rows, self.transform)
        kept, error = independent.mT @ rows, 0.0
        if covariance.singular:
            # More rows may be redundant now. All of `kept` may be rounding error, so its own size
            # is no measure.
            _, reach = extremes(self.transform.norm())
            error = 4 * rank_bound(max(kept.shape), covariance.range_eps) * reach
        left, fixed, free = row_space(kept, error)
        left, seen = independent @ left, rows @ fixed
        reachable = left.mT @ unit.right
        self.data.require_agreement(unit.right - left @ reachable, covariance.range_eps)
        start = fixed @ solve_square(left.mT @ seen, reachable)
        volume = log_volume(seen, exact.row_norms)
        self._exact_terms = EvidenceTerms(start.square().sum(), seen.shape[1], volume)
        if self.prior_rows is not None:
            self.prior_rows, self.prior_right = self.prior_rows @ free, -self.prior_rows @ start
        self.shift, self.transform = self._apply(start), self._apply(free)

    def _apply(self, u: Tensor) -> Tensor:
        """`T u`, for columns u."""
        return self.transform * u if self.transform.ndim == 0 else self.transform @ u

    def _finish(self, u: Tensor, lower: Tensor, square: Tensor, rows: int) -> None:
        """`square` is the least-squares minimum, and `rows` counts those not in `data.constant`."""
        self.lower = lower
        deviation = self._apply(u)
        self.deviation = (deviation if self.shift is None else deviation + self.shift).mT
        terms = self._exact_terms.plus(square, rows, 2 * log_diagonal(lower))
        self.log_evidence = self.data.log_evidence(terms)

    @lazy
    def _root(self) -> Tensor:
        """`T L⁻ᵀ`."""
        if self.transform.ndim:
            return solve_lower(self.lower, self.transform.mT).mT
        unit = identity(len(self.lower), self.prior.device)
        return solve_lower(self.lower, unit).mT * self.transform

    def dense_root(self) -> Tensor:
        return self._root

    def multiply(self, x: Tensor) -> Tensor:
        u = on_columns(solve_factored, self.lower, times_root(x, self.transform))
        return u * self.transform if self.transform.ndim == 0 else u @ self.transform.mT

    def variance(self, dtype: torch.dtype) -> Tensor:
        return self.space.entry_variances(self._root.mT).to(dtype)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        white = standard_normal(count, len(self.lower), self.prior.device, generator)
        return self._apply(solve_upper(self.lower.mT, white.mT)).mT

    def row_variances(self, design: Design) -> Tensor:
        pieces = (
            times_root(rows, self.transform) for rows in design.dense_chunks(self.space, CHUNK_ROWS)
        )
        return torch.cat([solve_lower(self.lower, rows.mT).square().sum(0) for rows in pieces])
