"""What the Cholesky and QR solvers share: a change of variables to a regular problem."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._dense.exact import Dependence
from .._dense.linalg import (
    complement,
    graded_basis,
    identity,
    log_diagonal,
    on_columns,
    solve_factored,
    solve_lower,
    solve_upper,
    times_root,
)
from .._dense.products import CHUNK_ROWS
from .._dense.rounding import EPS, amplified, dependence_bound, rank_bound, relative_scales
from .._plumbing.compat import extremes
from .._plumbing.lazy import lazy
from .._plumbing.random import standard_normal
from ..covariances.flat import Flat
from ..covariances.innovations import UNDETERMINED
from ..measurements.design import Design
from ..measurements.observations import Block, EvidenceTerms
from .base import Solution
from .costs import FLOP_SECONDS, Problem
from .exact_rows import solve_exact_rows, tilt, typical_scale


class Visibility(NamedTuple):
    """What the noisy rows `A = Σ^(-1/2) Φ` see of some directions."""

    # From U `(m, k)` to a matrix with the null space of `A U`. Its rounding error stays below 1
    # if the terms of each column of `A U` add up to 1 in size.
    seen: Callable[[Tensor], Tensor]
    columns: Tensor  # the length of each column of A
    error: float  # of A, relative to those lengths


class WeightSpace(Solution):
    """Solves for u in `x = shift + T u`.

    T is a root of the prior covariance, so u is white. It leaves out the directions that exact
    measurements fix and those that nothing determines, so the precision of u is positive definite.
    A subclass calls `_change_variables`, and then `_finish` with its solution for u.
    """

    transform: Tensor  # T, (m, k), or a scalar for a multiple of the identity
    proper_root: Tensor  # of the prior, apart from its flat directions; or such a scalar
    determined: Tensor  # (m, f): the flat directions that the data reach
    shift: Tensor | None = None  # (m, C)
    prior_rows: Tensor | None = None  # the prior on u is |rows u - right|²; None for |u|²
    prior_right: Tensor | None = None
    lower: Tensor  # the Cholesky factor of the precision of u

    @classmethod
    def dense_order(cls, problem: Problem) -> int:
        return problem.unknowns

    @classmethod
    def seconds(cls, problem: Problem) -> float:
        size, cubes = problem.unknowns, 0.5 if problem.diagonal_prior else 5.0
        return FLOP_SECONDS * (problem.rows * size**2 + cubes * size**3)

    def _change_variables(self, exact: Block | None, visibility: Visibility) -> None:
        covariance = self.prior.covariance
        self.transform, self._known_terms = covariance.dense_root(), EvidenceTerms()
        self.proper_root = self.transform
        self.determined = self.transform.new_zeros(covariance.size, 0)
        if (flat := covariance.flat) is not None:
            free, root = self._determined(flat, exact, visibility)
            # Flat directions have no scale, so they take one that suits the others.
            upper = self._in_units(free) / typical_scale(self.prior)
            self.proper_root, self.determined = root, solve_lower(upper.mT, free.mT).mT
            self.transform = torch.cat([root, self.determined], 1)
            self.prior_rows = identity(self.transform.shape[1], self.prior.device)[: root.shape[1]]
            logdet = flat.log_volume + 2 * log_diagonal(upper)
            self._known_terms = EvidenceTerms(rows=-free.shape[1], logdet=logdet)
        if exact is not None:
            self._eliminate(exact)

    def _in_units(self, directions: Tensor) -> Tensor:
        """R, such that `directions R⁻¹` are orthonormal in the prior's relative units."""
        return torch.linalg.qr(self._over_units(directions), mode="r").R

    def _over_units(self, directions: Tensor) -> Tensor:
        units = self.prior.flat_units
        return directions.detach() / (1.0 if units is None else relative_scales(units)[:, None])

    def _determined(
        self, flat: Flat, exact: Block | None, visibility: Visibility
    ) -> tuple[Tensor, Tensor]:
        """Orthonormal flat directions that the data reach, and the root without the others."""
        free, (seen, columns, error) = flat.basis().mT, visibility
        if self.data.column_sizes is not None:
            columns = columns.maximum(self.data.column_sizes)
        # Each direction has its own size, whatever the units of the entries that it leaves alone.
        stray = 0.0 if flat.exact_zeros else max(rank_bound(len(free)), flat.eps) / error
        sizes = (columns @ free.abs() + stray * columns.norm()).detach()
        # One that no row touches is scaled like the best seen, since the null space mixes them.
        lengths = self._over_units(free).norm(dim=0)
        best = torch.cat([sizes / lengths, sizes.new_zeros(1)]).amax()
        sizes = sizes.where(sizes > 0, lengths * best.where(best > 0, 1.0))
        # Undoing that scaling grades the null space, since some directions are hardly seen.
        gains, (unseen, condition) = lengths / sizes, _null_space(seen(free / sizes))
        lost = graded_basis(gains[:, None] * unseen, gains) / lengths[:, None]
        if exact is not None and exact.sizes is not None and lost.shape[1]:
            _, spread = extremes(best * gains.amax())  # which magnifies that mixing
            lost = solve_lower(self._in_units(free @ lost).mT, lost.mT).mT
            eps = max(tilt(self.prior, self.data), flat.eps, amplified(EPS, spread * condition))
            rows = exact.design.dense()
            errors = dependence_bound(rows.shape, eps) * exact.sizes.lengths
            unseen, _ = _null_space(rows @ free @ lost / errors.where(errors > 0, 1.0)[:, None])
            lost = lost @ unseen
        if not lost.shape[1]:
            return free, self.transform
        if flat.moves:
            raise ValueError(UNDETERMINED)
        lost = solve_lower(self._in_units(free @ lost).mT, lost.mT).mT
        directions = (free @ lost).detach()
        self.undetermined = directions.mT
        if self.prior.flat_units is not None:
            # Rounding error in a large entry would outweigh the small ones in what is orthogonal.
            residue = self._over_units(directions).abs() <= rank_bound(len(free))
            lost = lost - free.detach().mT @ (directions * residue)
        lost = graded_basis(lost, lost.detach().norm(dim=1))
        staying = free @ lost  # at the prior's mean
        return free @ complement(lost), self.transform - staying @ (staying.mT @ self.transform)

    def _eliminate(self, exact: Block) -> None:
        """Meet `Φ T u = r` with the u of least norm, and keep the null space as unknowns."""
        in_white = functools.partial(times_root, root=self.transform)
        start, fixed, volume, gain = solve_exact_rows(self.prior, in_white, exact, self.data)
        self.support_eps = amplified(max(self.data.eps, tilt(self.prior, self.data)), gain)
        free, square = complement(fixed), start.square().sum()
        if self.prior_rows is not None:  # which then hold the start's share of the prior
            self.prior_rows, self.prior_right = self.prior_rows @ free, -self.prior_rows @ start
            square = square * 0
        self._known_terms = self._known_terms.plus(square, fixed.shape[1], volume)
        self.shift, self.transform = self._apply(start), self._apply(free)

    def _apply(self, u: Tensor) -> Tensor:
        """`T u`, for columns u."""
        return self.transform * u if self.transform.ndim == 0 else self.transform @ u

    def _finish(self, u: Tensor, lower: Tensor, square: Tensor, rows: int) -> None:
        """`square` is the least-squares minimum, and `rows` counts those not in `data.constant`."""
        self.lower = lower
        deviation = self._apply(u)
        self.deviation = (deviation if self.shift is None else deviation + self.shift).mT
        self.terms = self._known_terms.plus(square, rows, 2 * log_diagonal(lower))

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
        pieces = (times_root(rows, self.transform) for _, rows in design.dense_runs(CHUNK_ROWS))
        return torch.cat([solve_lower(self.lower, rows.mT).square().sum(0) for rows in pieces])


def _null_space(matrix: Tensor) -> tuple[Tensor, float]:
    """Orthonormal columns, where singular values up to 1 count as zero.

    Also gives the condition number of the rest, which magnifies their rounding error.
    """
    dependence = Dependence.of(matrix, matrix.new_ones(len(matrix)), 1.0)
    _, norm = extremes(matrix.norm())
    condition = norm / dependence.weakest if dependence.rank else 1.0
    return complement(matrix.mT @ dependence.combinations), condition
