"""The kernel form (the paper's section 6.3), for fewer measurements than unknowns."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._support.arrays import anywhere
from .._support.limits import chunks, fits, require_memory
from .._support.linalg import (
    condition_number,
    identity,
    log_diagonal,
    log_volume,
    solve_lower,
    solve_upper,
    split_spectrum,
    try_cholesky,
)
from .._support.rounding import EPS, rank_bound
from ..measurements.designs import Dense, Design, Reduced
from ..measurements.factored_designs import Entries, OuterProducts
from ..measurements.observations import Observations
from .base import Solution, remembered
from .problem import Gaussian

# The kernel matrix squares the rows, so it keeps only half of their digits.
_SQUARED_EPS = EPS**0.5 / 4


def compact(prior: Gaussian, data: Observations) -> Observations:
    """`data` with designs of its own, reduced once where they would be reduced at every use."""
    data = data.as_blocks()
    closed = prior.has_closed_kernel(*(block.design for block in data.blocks))

    def own(design: Design) -> Design:
        if isinstance(design, Entries):
            return design._with(design.indices.clone(), design._shape)
        worthwhile = isinstance(design, OuterProducts) and not closed
        if type(design) is Dense or (worthwhile and fits(4 * len(design) * prior.space.rank)):
            return Reduced(design._reduce(prior.space).clone())
        return design

    return replace(data, blocks=tuple(b._replace(design=own(b.design)) for b in data.blocks))


class Dual(Solution):
    name = "dual"
    range: Tensor | None = None  # of the marginal covariance, where that is singular

    def __init__(self, prior: Gaussian, data: Observations) -> None:
        if prior.improper:
            raise ValueError(
                "solver='dual' needs a kernel, and slack=inf has none; use solver='qr', "
                "'cholesky' or 'iterative', or a finite slack"
            )
        require_memory(
            4 * data.rows**2, f"the kernel matrix of {data.rows} rows", "use solver='iterative'"
        )
        super().__init__(prior, compact(prior, data))
        blocks = self.data.blocks
        marginal = torch.cat([self._cross(block.design) for block in blocks])
        noise = torch.block_diag(*(block.noise.dense() for block in blocks))
        marginal, residual = marginal + noise, torch.cat([block.residual for block in blocks])
        self.lower, logdet = self._factor(marginal, residual)
        white = self._whiten(residual)
        self.weights = self._whiten_transposed(white)
        self.log_evidence = self.data.log_evidence(white.square().sum(), len(white), logdet)
        if not self.data.has_exact:
            self.log_gain = (logdet - sum(block.noise.logdet() for block in blocks)) / 2
        # A variance is the prior's less what the data explain, which cancels when noise is tiny.
        self._cancels = (marginal.diagonal() > 1e7 * noise.diagonal()) & (noise.diagonal() > 0)

    def _factor(self, marginal: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """A Cholesky factor, of the marginal covariance on its range, and the log-determinant."""
        lower = try_cholesky(marginal)
        if self.data.has_exact:
            eps = max(
                self.data.row_eps**2, *(getattr(b.noise, "eps", EPS) for b in self.data.blocks)
            )
            lengths = torch.cat(
                [
                    b.residual.new_zeros(len(b.design)) if b.lengths is None else b.lengths
                    for b in self.data.blocks
                ]
            )
            # To a unit diagonal, except for rows that hold nothing but rounding error.
            bound = 8 * rank_bound(len(marginal), max(self.data.row_eps, self.prior.root_eps))
            error = bound * lengths
            floor = self.prior.largest_variance() * error.square() / rank_bound(len(marginal), eps)
            scale = (marginal.diagonal() + floor).detach().sqrt()[:, None]
            unit = marginal / scale / scale.mT
            _, basis, null = split_spectrum(unit, eps, floor=1.0)
            if null.shape[1] or lower is None:
                gap = scale * null @ (null.mT @ (residual / scale))
                gap = gap / lengths.where(lengths > 0, math.inf)[:, None]
                self.data.require_agreement(gap, max(_SQUARED_EPS, self.prior.root_eps))
                self.range, self.null = basis / scale, null
                lower = torch.linalg.cholesky(basis.mT @ unit @ basis)
                return lower, log_volume(solve_lower(lower, basis.mT @ unit).mT, scale[:, 0])
        if lower is None:
            raise torch.linalg.LinAlgError(
                "the kernel matrix plus noise is singular in float64; use solver='qr', which does "
                "not square the condition number, or more noise"
            )
        return lower, 2 * log_diagonal(lower)

    def condition_number(self) -> float:
        # Infinite where QR does better but nothing is amiss: after squaring, a small eigenvalue
        # cannot be told from a zero one.
        number = condition_number(self.lower)
        doubtful = self.range is not None or (number < 1e12 and anywhere(self._cancels))
        return math.inf if doubtful else number

    def _whiten(self, x: Tensor) -> Tensor:
        return solve_lower(self.lower, x if self.range is None else self.range.mT @ x)

    def _whiten_transposed(self, x: Tensor) -> Tensor:
        x = solve_upper(self.lower.mT, x)
        return x if self.range is None else self.range @ x

    def _cross(self, design: Design) -> Tensor:
        return torch.cat([self.prior.kernel(design, b.design) for b in self.data.blocks], 1)

    def _measure(self, x: Tensor) -> Tensor:
        return torch.cat([b.design._forward(self.space, x) for b in self.data.blocks], -1)

    def _lift(self, v: Tensor) -> Tensor:
        """`C Φᵀ v`, for v `(..., N)`."""
        size = self.space.rank
        require_memory(
            4 * v.shape[:-1].numel() * size,
            f"a vector of the {size:.3g} unknowns",
            "use predict() with sp.Entries or sp.OuterProducts",
        )
        blocks = self.data.blocks
        pieces = zip(blocks, v.split([len(block.design) for block in blocks], -1), strict=True)
        terms = (block.design._adjoint(self.space, piece) for block, piece in pieces)
        return self.prior.multiply(sum(terms, v.new_zeros(())))

    def _solve(self, v: Tensor) -> Tensor:
        columns = v.reshape(v.shape[:-1].numel(), v.shape[-1]).mT
        return self._whiten_transposed(self._whiten(columns)).mT.reshape(v.shape)

    @remembered
    def deviation(self) -> Tensor:
        return self._lift(self.weights.mT)

    def multiply(self, x: Tensor) -> Tensor:
        spread = self.prior.multiply(x)
        return spread - self._lift(self._solve(self._measure(spread)))

    def inverse_root(self) -> Tensor:
        """`(N, k)`, whose Gram matrix is a generalised inverse of the marginal covariance."""
        return self._whiten_transposed(identity(len(self.lower), self.lower.device))

    def variance(self, dtype: torch.dtype) -> Tensor:
        variance, root = self.prior.variance(), self.inverse_root().mT
        for part in chunks(len(root), self.space.size):
            variance = variance - self.space.entry_variances(self._lift(root[part]))
        return variance.clamp_min(0).to(dtype)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        start = self.prior.draw(count, generator)
        noises = (block.noise for block in self.data.blocks)
        noise = torch.cat([n.spread(self.prior.white(n.count, count, generator)) for n in noises])
        return start - self._lift(self._solve(self._measure(start) + noise.mT))

    def _by_kernel(self, design: Design) -> bool:
        return self.prior.has_closed_kernel(design, *(block.design for block in self.data.blocks))

    def _crosses(self, design: Design) -> list[Design]:
        return [design._select(part) for part in chunks(len(design), self.data.rows)]

    def row_means(self, design: Design) -> Tensor:
        if not self._by_kernel(design):
            return super().row_means(design)
        return torch.cat([self._cross(rows) @ self.weights for rows in self._crosses(design)]).mT

    def row_variances(self, design: Design) -> Tensor:
        explained = [self._whiten(self._cross(r).mT).square().sum(0) for r in self._crosses(design)]
        return (self.prior.kernel_diagonal(design) - torch.cat(explained)).clamp_min(0)

    def row_multiply(self, design: Design, v: Tensor) -> Tensor:
        if not self._by_kernel(design):
            return super().row_multiply(design, v)
        white = self._whiten(self._cross(design).mT)
        return v @ self.prior.kernel(design, design) - v @ white.mT @ white
