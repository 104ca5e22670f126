"""The kernel form (the paper's section 6.3)."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._dense.linalg import (
    condition_number,
    identity,
    log_diagonal,
    solve_lower,
    solve_upper,
    try_cholesky,
)
from .._dense.rounding import EPS, HOPELESS_CONDITION
from .._plumbing.compat import anywhere, extremes, has_values
from .._plumbing.lazy import lazy
from .._plumbing.limits import chunks, require_memory
from .._plumbing.random import ROUGH_DRAWS, fixed_probes
from ..covariances.sparse_precision import amplifications
from ..measurements.design import Design
from ..measurements.observations import EvidenceTerms, Observations
from ..measurements.summaries import as_blocks
from .base import Solution
from .costs import FLOP_SECONDS, VECTOR_SECONDS, Problem
from .exact_kernel import ExactKernel
from .kernel import has_closed_kernel, kernel, kernel_diagonal
from .problem import Gaussian

# A posterior variance is the prior's less what the data explain. Above this ratio of signal to
# noise, that difference has fewer than nine digits left.
_CANCELLING_RATIO = 1e7


def with_copied_designs(prior: Gaussian, data: Observations) -> Observations:
    """`data` with a `copy` of each design, but for the rank-one rows of a closed kernel."""
    closed = has_closed_kernel(prior, *(block.design for block in data.blocks))
    kept = tuple(
        b if closed and b.design.prefers_factors else b._replace(design=b.design.copy())
        for b in data.blocks
    )
    return replace(data, blocks=kept)


class Dual(Solution):
    """Factorises the N×N covariance of the measurements, `S = Φ C Φᵀ + Σ`:

        x = C Φᵀ S⁻¹ r        P = C - C Φᵀ S⁻¹ Φ C

    It takes O(N² m + N³) time and O(N²) memory, and never needs the m unknowns at all where the
    kernel has a closed form. "auto" chooses it for N < m, unless a sparse factor or iteration is
    quicker. A singular S is inverted on its range.
    """

    name = "dual"
    has_kernel = True
    range: Tensor | None = None  # where S is singular: B with `Bᵀ S B = L Lᵀ`
    dependent: Tensor | None = None  # and which rows `(N,)` the others give exactly
    _hides_rows = False  # whether S is singular by its rounding alone, or may be

    @classmethod
    def unmet_need(cls, problem: Problem) -> str | None:
        data = problem.data
        if data.has_exact and any(block.noise.flat is not None for block in data.blocks):
            return "cannot take both exact measurements and sp.Autoregression as noise"
        if problem.prior.proper:
            return None
        return "needs a kernel, and a prior with slack=inf or other flat directions has none"

    @classmethod
    def dense_order(cls, problem: Problem) -> int:
        return problem.rows

    @classmethod
    def memory(cls, problem: Problem) -> tuple[str, int]:
        return f"the kernel matrix of {problem.rows} rows", 4 * problem.rows**2

    @classmethod
    def seconds(cls, problem: Problem) -> float:
        designs, factor = [block.design for block in problem.data.blocks], problem.rows**3 / 2
        if designs and has_closed_kernel(problem.prior, *designs):
            return FLOP_SECONDS * (factor + problem.rows**2 * sum(problem.prior.structure.shape))
        # Many products at once are several times as fast as one at a time.
        each_row = problem.design_seconds() / 8 + VECTOR_SECONDS * problem.unknowns / 4
        each_row += problem.prior_seconds()
        return problem.rows * each_row + FLOP_SECONDS * factor

    def __init__(self, prior: Gaussian, data: Observations) -> None:
        super().__init__(prior, with_copied_designs(prior, as_blocks(data)))
        blocks = self.data.blocks
        signal = torch.cat([self._cross(block.design) for block in blocks])
        residual, logdet = torch.cat([block.residual for block in blocks]), signal.new_zeros(())
        if any(block.noise.flat is not None for block in blocks):
            # Such noise has no covariance, but what its whitener keeps has unit noise.
            self.range = self._whitened(identity(len(signal), prior.device))
            signal = self._whitened(self._whitened(signal).mT)
            noise, logdet = (
                identity(len(signal), prior.device),
                torch.stack([block.noise.logdet() for block in blocks]).sum(),
            )
        else:
            noise = torch.block_diag(*(block.noise.dense() for block in blocks))
        marginal = signal + noise
        self.lower, own = self._factor(marginal, noise, residual)
        logdet = logdet + own
        white = self._whiten(residual)
        self.weights = self._whiten_transpose(white)  # S⁻¹ r, (N, C)
        self.terms = EvidenceTerms(white.square().sum(), len(white), logdet)
        if not self.data.has_exact:
            self.log_peak_ratio = (logdet - sum(block.noise.logdet() for block in blocks)) / 2
        self._diagonals = marginal.detach().diagonal().clone(), noise.detach().diagonal().clone()

    def _whitened(self, rows: Tensor) -> Tensor:
        blocks = self.data.blocks
        pieces = zip(blocks, rows.split([len(block.design) for block in blocks], -1), strict=True)
        return torch.cat([block.noise.whiten(piece) for block, piece in pieces], -1)

    def _factor(self, marginal: Tensor, noise: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """A Cholesky factor of S on its range, and the log-determinant there."""
        lower = try_cholesky(marginal)
        exact = ExactKernel(self.prior, self.data, marginal, noise) if self.data.has_exact else None
        if exact is not None and (exact.null.shape[1] or lower is None):
            self.range, self.dependent = exact.basis / exact.scale[:, None], exact.dependent()
            self._hides_rows = exact.hides_rows(self._adjoint)
            exact.require_met(residual, self._hides_rows)
            if (found := exact.factor()) is not None:
                return found
        elif lower is not None:
            return lower, 2 * log_diagonal(lower)
        raise torch.linalg.LinAlgError(
            "the kernel matrix plus noise is singular in float64; use solver='qr', which does "
            "not square the condition number, or more noise"
        )

    def condition_number(self) -> float:
        if self._hides_rows:
            return 1 / EPS
        # Return inf to ask for QR with no warning: after squaring, a small eigenvalue cannot be
        # told from a zero one.
        number, (marginal, noise) = condition_number(self.lower), self._diagonals
        terms = marginal.maximum(self._uncancelled())
        if len(terms) and has_values(terms):
            number = self._with_cancellation(number, terms)
        cancels = anywhere((terms > _CANCELLING_RATIO * noise) & (noise > 0))
        cancels = cancels and number < HOPELESS_CONDITION
        return math.inf if self.dependent is not None or cancels else number

    def _with_cancellation(self, number: float, terms: Tensor) -> float:
        """The condition number `number`, where each row of S has the error of its `terms`."""
        marginal, _ = self._diagonals
        _, most = extremes((terms / marginal).where(marginal > 0, 1.0))
        if most <= 1:
            return number
        # The row that cancels most need not be one that S⁻¹ magnifies.
        _, magnified = extremes(amplifications(self._solve, terms))
        return min(number * most, max(number, len(terms) * magnified))

    @torch.no_grad()
    def _uncancelled(self) -> Tensor:
        """About each row's variance before equations took their share of it, or 0 if none did."""
        covariance, (marginal, _) = self.prior.covariance, self._diagonals
        plain = not covariance.singular or covariance.as_diagonal() is not None
        is_whitened = len(marginal) < self.data.rows
        if plain or is_whitened or not covariance.rank:  # with nothing free, products are exactly 0
            return torch.zeros_like(marginal)
        probes = fixed_probes(ROUGH_DRAWS, covariance.size, covariance.device).sign()
        return self._measure(probes * covariance.scales()).square().mean(0)

    def _whiten(self, columns: Tensor) -> Tensor:
        return solve_lower(self.lower, columns if self.range is None else self.range.mT @ columns)

    def _whiten_transpose(self, columns: Tensor) -> Tensor:
        columns = solve_upper(self.lower.mT, columns)
        return columns if self.range is None else self.range @ columns

    def _cross(self, design: Design) -> Tensor:
        """The kernel between other rows and the measured ones."""
        return torch.cat([kernel(self.prior, design, b.design) for b in self.data.blocks], 1)

    def _measure(self, x: Tensor) -> Tensor:
        """`Φ x`."""
        return torch.cat([b.design.forward(x) for b in self.data.blocks], -1)

    def _lift(self, v: Tensor) -> Tensor:
        """`C Φᵀ v`, for v `(..., N)`."""
        return self.prior.covariance.multiply(self._adjoint(v))

    def _adjoint(self, v: Tensor) -> Tensor:
        size = self.space.rank
        require_memory(
            4 * v.shape[:-1].numel() * size,
            f"a vector of the {size:.3g} unknowns",
            "use predict() with sp.Entries or sp.OuterProducts",
        )
        blocks = self.data.blocks
        pieces = zip(blocks, v.split([len(block.design) for block in blocks], -1), strict=True)
        terms = (block.design.adjoint(piece) for block, piece in pieces)
        return sum(terms, v.new_zeros(()))

    def _solve(self, v: Tensor) -> Tensor:
        """`S⁻¹ v`."""
        columns = v.reshape(v.shape[:-1].numel(), v.shape[-1]).mT
        return self._whiten_transpose(self._whiten(columns)).mT.reshape(v.shape)

    def _explained(self, v: Tensor, weights: Tensor) -> Tensor:
        """`C Φᵀ S⁻¹ v`, from `weights = S⁻¹ v`."""
        x, blocks = self._lift(weights), self.data.blocks
        if not self.data.has_exact:
            return x
        # A second pass wins back the digits that S squares away, so that x meets the exact rows.
        pieces = zip(blocks, weights.split([len(b.design) for b in blocks], -1), strict=True)
        noise = torch.cat([block.noise.multiply(piece) for block, piece in pieces], -1)
        return x + self._lift(self._solve(v - self._measure(x) - noise))

    @lazy
    def deviation(self) -> Tensor:
        residual = torch.cat([block.residual for block in self.data.blocks])
        return self._explained(residual.mT, self.weights.mT)

    def multiply(self, x: Tensor) -> Tensor:
        spread = self.prior.covariance.multiply(x)
        return spread - self._lift(self._solve(self._measure(spread)))

    def inverse_root(self) -> Tensor:
        """`(N, k)`, whose product with its transpose is a generalised inverse of S."""
        return self._whiten_transpose(identity(len(self.lower), self.prior.device))

    def variance(self, dtype: torch.dtype) -> Tensor:
        variance, root = self.prior.variance(), self.inverse_root().mT
        for part in chunks(len(root), self.space.size):
            variance = variance - self.space.entry_variances(self._lift(root[part]))
        return variance.clamp_min(0).to(dtype)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        # Matheron's rule: a prior draw, less the posterior mean given its own measurements.
        start = self.prior.covariance.draw(count, generator)
        noise = torch.cat([block.noise.draw(count, generator) for block in self.data.blocks], 1)
        measured = self._measure(start) + noise
        return start - self._explained(measured, self._solve(measured))

    def _by_kernel(self, design: Design) -> bool:
        return has_closed_kernel(self.prior, design, *(block.design for block in self.data.blocks))

    def _in_chunks(self, design: Design) -> list[Design]:
        return [design.select(part) for part in chunks(len(design), self.data.rows)]

    def row_means(self, design: Design) -> Tensor:
        if self.was_moved or not self._by_kernel(design):
            return super().row_means(design)
        return torch.cat([self._cross(rows) @ self.weights for rows in self._in_chunks(design)]).mT

    def row_variances(self, design: Design) -> Tensor:
        whitened = (self._whiten(self._cross(rows).mT) for rows in self._in_chunks(design))
        explained = torch.cat([white.square().sum(0) for white in whitened])
        return (kernel_diagonal(self.prior, design) - explained).clamp_min(0)

    def row_multiply(self, design: Design, v: Tensor) -> Tensor:
        if not self._by_kernel(design):
            return super().row_multiply(design, v)
        white = self._whiten(self._cross(design).mT)
        return v @ kernel(self.prior, design, design) - v @ white.mT @ white
