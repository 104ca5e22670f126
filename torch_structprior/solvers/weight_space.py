"""What the Cholesky and QR solvers share: a change of variables to a regular problem.

The deviation is `shift + T u`. T takes out the prior's scale, the directions that exact
measurements fix and those that nothing determines, so the precision of u is positive definite.
"""

from typing import Any

import torch
from torch import Tensor

from .._support.compat import extremes
from .._support.limits import chunks, require_memory
from .._support.linalg import (
    identity,
    log_diagonal,
    log_volume,
    row_space,
    solve_factored,
    solve_lower,
    solve_upper,
)
from .._support.products import ROWS
from .._support.rounding import rank_bound
from ..measurements.designs import Design
from ..measurements.observations import Block
from .base import Solution, remembered
from .problem import Gaussian


def require_room(prior: Gaussian, copies: int) -> None:
    size = prior.space.rank
    require_memory(
        copies * size**2,
        f"a dense solve for {size:.3g} unknowns",
        "use solver='iterative'" + ("" if prior.improper else " or 'dual'"),
    )


class WeightSpace(Solution):
    """A subclass calls `_change_variables`, and then `_finish` with its solution for u."""

    transform: Tensor  # T, (m, k), or a scalar for a multiple of the identity
    shift: Tensor | None = None  # (m, C)
    prior_rows: Tensor | None = None  # the prior on u is |rows u - right|²; None for |u|²
    prior_right: Tensor | None = None
    lower: Tensor  # the Cholesky factor of the precision of u

    def _change_variables(self, exact: Block | None, free_seen: Any) -> None:
        """`free_seen(U)` gives rows that see the same combinations of U as the noisy data do,
        scaled so that rounding error stays below 1."""
        prior = self.prior
        transform = prior.outputscale.sqrt()
        if prior.root is not None:
            transform = prior.root * transform
        if prior.slack is not None:
            basis, free = prior.frame()
            along = _times(basis, transform)
            if prior.improper:
                free = self._determined(free, exact, free_seen)
                self.prior_rows = identity(along.shape[1] + free.shape[1], along.device)[
                    : along.shape[1]
                ]
            transform = torch.cat([along, free * prior.slack.sqrt()], 1)
        self.transform = transform
        self._exact_terms: tuple[Any, int, Any] = 0.0, 0, 0.0
        if exact is not None:
            self._eliminate(exact)

    def _determined(self, free: Tensor, exact: Block | None, free_seen: Any) -> Tensor:
        seen = free_seen(free)
        if exact is not None:
            rows, _, tolerance = self._unit_rows(exact)
            seen = torch.cat([seen, rows @ free / tolerance])
        _, kept, lost = row_space(seen, 1.0)
        if not lost.shape[1]:
            return free
        self.undetermined = (free @ lost).mT.detach()
        return free @ kept

    def _unit_rows(self, exact: Block) -> tuple[Tensor, Tensor, float]:
        """Exact rows and right sides over the rows' lengths as given, and their rounding error.
        In the solver's coordinates a row may be nothing but that."""
        assert exact.lengths is not None
        rows, lengths = exact.design._reduce(self.space), exact.lengths[:, None]
        tolerance = rank_bound(max(rows.shape), self.data.row_eps) * (4 + len(rows) ** 0.5)
        return rows / lengths, exact.residual / lengths, tolerance

    def _eliminate(self, exact: Block) -> None:
        rows, right, tolerance = self._unit_rows(exact)
        independent, _, _ = row_space(rows.detach(), tolerance)
        rows = self._transformed(rows)
        kept = independent.mT @ rows
        # A singular K can lose rank here. All of `kept` may then be rounding error, so its own
        # size is no measure.
        _, reach = extremes(self.transform.norm())
        singular = self.prior.root is not None and self.prior.root.shape[1] < len(self.prior.root)
        tolerance = 4 * rank_bound(max(kept.shape), self.prior.root_eps) * reach if singular else 0
        left, fixed, free = row_space(kept, tolerance)
        left, seen = independent @ left, rows @ fixed
        self.data.require_agreement(right - left @ (left.mT @ right), self.prior.root_eps)
        start = fixed @ torch.linalg.solve(left.mT @ seen, left.mT @ right)
        assert exact.lengths is not None
        self._exact_terms = start.square().sum(), seen.shape[1], log_volume(seen, exact.lengths)
        if self.prior_rows is not None:
            self.prior_rows, self.prior_right = self.prior_rows @ free, -self.prior_rows @ start
        self.shift, self.transform = self._apply(start), self._apply(free)

    def _apply(self, u: Tensor) -> Tensor:
        return self.transform * u if self.transform.ndim == 0 else self.transform @ u

    def _transformed(self, rows: Tensor) -> Tensor:
        return _times(rows, self.transform)

    def _finish(self, u: Tensor, lower: Tensor, square: Tensor, count: int) -> None:
        """`square` is the least-squares minimum, and `count` the rows that are not in leftover."""
        self.lower = lower
        deviation = self._apply(u)
        self.deviation = (deviation if self.shift is None else deviation + self.shift).mT
        exact_square, exact_count, exact_logdet = self._exact_terms
        self.log_evidence = self.data.log_evidence(
            square + exact_square, count + exact_count, 2 * log_diagonal(lower) + exact_logdet
        )

    @remembered
    def _root(self) -> Tensor:
        right = (
            self.transform.mT
            if self.transform.ndim
            else identity(len(self.lower), self.lower.device)
        )
        root = solve_lower(self.lower, right).mT
        return root if self.transform.ndim else root * self.transform

    def dense_root(self) -> Tensor:
        return self._root

    def multiply(self, x: Tensor) -> Tensor:
        columns = self._transformed(x.reshape(x.shape[:-1].numel(), x.shape[-1])).mT
        return self._apply(solve_factored(self.lower, columns)).mT.reshape(x.shape)

    def variance(self, dtype: torch.dtype) -> Tensor:
        return self.space.entry_variances(self._root.mT).to(dtype)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        white = self.prior.white(count, len(self.lower), generator)
        return self._apply(solve_upper(self.lower.mT, white.mT)).mT

    def row_variances(self, design: Design) -> Tensor:
        parts = chunks(len(design), self.space.rank, ROWS)
        rows = (self._transformed(design._select(part)._reduce(self.space)) for part in parts)
        return torch.cat([solve_lower(self.lower, piece.mT).square().sum(0) for piece in rows])


def _times(rows: Tensor, transform: Tensor) -> Tensor:
    return rows * transform if transform.ndim == 0 else rows @ transform
