"""Measurements as the solvers see them: blocks of rows, or summaries of them."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._dense.linalg import LOG_2PI
from .._dense.products import CHUNK_ROWS
from .._dense.rounding import EPS, ConflictError
from ..covariances import Covariance, isotropic
from ..covariances.diagonal import as_independent
from .design import Design
from .reduced import ReducedDesign


class RowSizes(NamedTuple):
    """What the rounding error of exact rows is judged against."""

    lengths: Tensor  # (N,): of the rows before any cancellation, in the units of the prior
    allowed: Tensor  # (N, C): by how much rounding alone may make each residual miss


class Block(NamedTuple):
    """Rows whose noise is independent of all other blocks'."""

    design: Design
    residual: Tensor  # y - Φ·mean, (N, C)
    noise: Covariance
    sizes: RowSizes | None = None  # where the noise is singular

    @classmethod
    def from_matrix(cls, rows: Tensor, residual: Tensor, variance: float) -> "Block":
        """For `rows` in the solver's coordinates, with one noise variance."""
        return cls(ReducedDesign(rows), residual, isotropic(variance, len(rows), rows.device))

    def dense_runs(self) -> Iterator[tuple[Tensor, Tensor, Covariance]]:
        """`Φ V`, the residuals and their noise; a few rows at a time if those are independent."""
        noise = as_independent(self.noise)
        if noise is None:
            yield self.design.dense(), self.residual, self.noise
            return
        for part, rows in self.design.dense_runs(CHUNK_ROWS):
            yield rows, self.residual[part], noise.select(part)


def whitened(noise: Covariance, columns: Tensor) -> Tensor:
    """The noisy combinations of the rows of an `(N, k)` matrix, scaled to unit noise."""
    return noise.whiten(columns.mT).mT


def exact_part(noise: Covariance, columns: Tensor) -> Tensor:
    """Orthonormal combinations of the rows of an `(N, k)` matrix that have no noise."""
    return noise.null_part(columns.mT).mT


class EvidenceTerms(NamedTuple):
    """`log p(y) = -(square + C · (rows · log 2π + logdet)) / 2`, for C outputs."""

    square: Tensor | float = 0.0  # the sum of squares of whitened residuals, over all outputs
    rows: Tensor | float = 0.0
    logdet: Tensor | float = 0.0

    def plus(
        self, square: Tensor | float = 0.0, rows: Tensor | float = 0.0, logdet: Tensor | float = 0.0
    ) -> "EvidenceTerms":
        return EvidenceTerms(self.square + square, self.rows + rows, self.logdet + logdet)

    def log_density(self, outputs: int) -> Tensor:
        total = self.square + outputs * (self.rows * LOG_2PI + self.logdet)
        assert torch.is_tensor(total)
        return -total / 2


class NormalEquations(NamedTuple):
    """The sufficient statistics `Φᵀ Σ⁻¹ Φ` `(m, m)` and `Φᵀ Σ⁻¹ r` `(m, C)`."""

    gram: Tensor
    cross: Tensor


@dataclass(frozen=True)
class Observations:
    """Everything conditioned on so far.

    Rows can be replaced by normal equations or by fewer rows that give the same posterior. What
    that takes out of the evidence does not depend on the prior, and is kept in `constant`.
    """

    outputs: int
    blocks: tuple[Block, ...] = ()
    normal: NormalEquations | None = None
    constant: EvidenceTerms = EvidenceTerms()
    eps: float = EPS  # the precision of the data
    row_eps: float = EPS  # and of the rows
    # For a prior with flat directions: about the length `(m,)` of each whitened column before the
    # structure cancelled any of it. What is left of a column may be rounding error.
    column_sizes: Tensor | None = None

    @property
    def rows(self) -> int:
        """How many rows there are, or would be if the normal equations became rows again."""
        summed = 0 if self.normal is None else len(self.normal.gram)
        return summed + sum(len(block.design) for block in self.blocks)

    @property
    def has_exact(self) -> bool:
        return any(block.noise.singular for block in self.blocks)

    def extended(self, other: "Observations") -> "Observations":
        """These, and the blocks of `other`, which must not be summarised."""
        sizes = [data.column_sizes for data in (self, other) if data.column_sizes is not None]
        return replace(
            self,
            blocks=self.blocks + other.blocks,
            column_sizes=torch.stack(sizes).norm(dim=0) if sizes else None,
            eps=max(self.eps, other.eps),
            row_eps=max(self.row_eps, other.row_eps),
        )

    def scaled(self, factor: Tensor) -> "Observations":
        """The same data with `factor` times the noise."""
        square, rows, logdet = self.constant
        normal = self.normal and NormalEquations(*(side / factor for side in self.normal))
        sizes = None if self.column_sizes is None else self.column_sizes / factor.detach().sqrt()
        return replace(
            self,
            column_sizes=sizes,
            blocks=tuple(b._replace(noise=b.noise.scaled(factor)) for b in self.blocks),
            normal=normal,
            constant=EvidenceTerms(square / factor, rows, logdet + rows * factor.log()),
        )

    def shifted(self, shift: Tensor) -> "Observations":
        """The same data for a prior mean that has moved by `shift`, in the solver's coordinates."""
        blocks = tuple(
            block._replace(residual=block.residual - block.design.forward(shift)[:, None])
            for block in self.blocks
        )
        if self.normal is None:
            return replace(self, blocks=blocks)
        gram, cross = self.normal
        moved = (gram @ shift)[:, None]
        # |r - Φ shift|² = |r|² + shiftᵀ (G shift - 2 b)
        constant = self.constant.plus((shift @ (moved - 2 * cross)).sum())
        return replace(
            self, blocks=blocks, normal=NormalEquations(gram, cross - moved), constant=constant
        )

    def log_evidence(self, terms: EvidenceTerms) -> Tensor:
        """log p(y), from the terms that a solver found for the blocks and normal equations."""
        return self.constant.plus(*terms).log_density(self.outputs)


class ContradictionError(ValueError):
    """Exact measurements that no tensor of the prior meets."""


@contextlib.contextmanager
def as_contradiction() -> Iterator[None]:
    """Word a conflict among exact rows for the user."""
    try:
        yield
    except ConflictError as conflict:
        raise ContradictionError(
            f"exact measurements contradict each other or the prior, by {conflict.gap:.3g}; "
            "give them some noise, or the prior some slack"
        ) from None
