"""Measurements as the solvers see them: raw blocks, or what is left after summarising them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.arrays import Array, as_tensor, float_dtype, require_finite
from .._support.compat import extremes, has_values
from .._support.limits import chunks
from .._support.linalg import LOG_2PI, psd_factor, solve_lower
from .._support.products import ROWS
from .._support.rounding import EPS, agreement_bound, disagrees, precision
from ..structures import Structure
from .designs import Design, Reduced, as_design
from .noise import DiagonalNoise, MatrixNoise, Noise, as_noise


class Block(NamedTuple):
    design: Design
    residual: Tensor  # y - Φ·mean, (N, C)
    noise: Noise
    lengths: Tensor | None = None  # where noise is singular: the scale (N,) of each row as given

    def pieces(self, space: Structure) -> Iterator[tuple[Tensor, Tensor, Noise]]:
        """Dense rows, their residuals and their noise; a chunk at a time where noise allows."""
        if not isinstance(self.noise, DiagonalNoise):
            yield self.design._reduce(space), self.residual, self.noise
            return
        for part in chunks(len(self.design), space.rank, ROWS):
            rows = self.design._select(part)._reduce(space)
            yield rows, self.residual[part], self.noise.select(part)


def plain_block(rows: Tensor, residual: Tensor, variance: float) -> Block:
    return Block(Reduced(rows), residual, DiagonalNoise(rows.new_full((), variance), len(rows)))


def exact_block(space: Structure, blocks: tuple[Block, ...]) -> tuple[Block, ...]:
    """The exact rows of all `blocks` as one block in the solver's coordinates, or no block."""
    found = []
    for design, residual, noise, lengths in blocks:
        if lengths is None:
            continue
        if isinstance(noise, DiagonalNoise):
            rows = [n.exact(r) for r, _, n in Block(design, residual, noise).pieces(space)]
            found.append((torch.cat(rows), noise.exact(residual), noise.exact(lengths)))
        else:
            right = noise.exact(residual)
            found.append((noise.exact(design._reduce(space)), right, lengths[: len(right)]))
    if not found:
        return ()
    matrix, right, scales = (torch.cat(side) for side in zip(*found, strict=True))
    return (plain_block(matrix, right, 0.0)._replace(lengths=scales),)


class Leftover(NamedTuple):
    """The terms of the evidence that no longer depend on the prior."""

    square: Any = 0.0  # of whitened residuals, over all outputs
    rows: Any = 0  # noisy rows that were summarised away
    logdet: Any = 0.0

    def plus(self, square: Any = 0.0, count: Any = 0, logdet: Any = 0.0) -> "Leftover":
        return Leftover(self.square + square, self.rows + count, self.logdet + logdet)


class Normal(NamedTuple):
    """The sufficient statistics `Φᵀ Σ⁻¹ Φ` `(m, m)` and `Φᵀ Σ⁻¹ r` `(m, C)`."""

    gram: Tensor
    cross: Tensor


@dataclass(frozen=True)
class Observations:
    """Everything conditioned on so far. Summaries change its form, never its posterior."""

    outputs: int
    blocks: tuple[Block, ...] = ()
    normal: Normal | None = None
    leftover: Leftover = Leftover()
    eps: float = EPS  # the precision of the data
    row_eps: float = EPS  # and of the exact rows
    largest: float = 0.0  # of the exact measurements, over their rows' lengths

    @property
    def rows(self) -> int:
        summed = 0 if self.normal is None else len(self.normal.gram)
        return summed + sum(len(block.design) for block in self.blocks)

    @property
    def has_exact(self) -> bool:
        return any(block.noise.singular for block in self.blocks)

    def then(self, other: "Observations") -> "Observations":
        """These and the raw blocks of `other`."""
        return replace(
            self,
            blocks=self.blocks + other.blocks,
            eps=max(self.eps, other.eps),
            row_eps=max(self.row_eps, other.row_eps),
            largest=max(self.largest, other.largest),
        )

    def scaled(self, factor: Tensor) -> "Observations":
        """The same data with `factor` times the noise."""
        square, count, logdet = self.leftover
        return replace(
            self,
            blocks=tuple(b._replace(noise=b.noise.scaled(factor)) for b in self.blocks),
            normal=self.normal and Normal(self.normal.gram / factor, self.normal.cross / factor),
            leftover=Leftover(square / factor, count, logdet + count * factor.log()),
        )

    def as_blocks(self) -> "Observations":
        """With the sufficient statistics, if any, turned back into equivalent rows."""
        if self.normal is None:
            return self
        gram, cross = self.normal
        factor = psd_factor(gram, None, max(self.eps**2, EPS))
        rows = factor.root(gram).mT
        residual = solve_lower(
            factor.lower, cross if factor.basis is None else factor.basis.mT @ cross
        )
        return replace(
            self,
            blocks=(plain_block(rows, residual, 1.0), *self.blocks),
            normal=None,
            leftover=self.leftover.plus(-residual.square().sum(), -len(rows)),
        )

    def log_evidence(self, square: Tensor, count: int, logdet: Any) -> Tensor:
        """From a solver's share of the quadratic form, the rows and the log-determinant."""
        total = self.leftover.plus(square, count, logdet)
        return -0.5 * (total.square + self.outputs * (total.rows * LOG_2PI + total.logdet))

    def require_agreement(self, gap: Tensor, eps: float = EPS) -> None:
        """`gap` is what exact rows of length 1 ask for and no tensor of the prior can give.

        `eps` is the precision with which it was found.
        """
        if gap.numel() and has_values(gap):
            _, amount = extremes(gap.abs())
            if disagrees(amount, self.largest, agreement_bound(max(self.eps, self.row_eps, eps))):
                raise ContradictionError(
                    f"exact measurements contradict each other or the prior, by {amount:.3g}; "
                    "give them some noise, or the prior some slack"
                )


class ContradictionError(ValueError):
    pass


def as_targets(y: Array, count: int, device: torch.device) -> Tensor:
    """y as float64, `(N,)` or `(N, C)`."""
    targets = as_tensor(y, "y")
    if targets.ndim not in (1, 2) or 0 in targets.shape[1:]:
        raise ValueError(f"y must have shape (N,) or (N, C), but has {tuple(targets.shape)}")
    if len(targets) != count:
        raise ValueError(f"y has {len(targets)} rows, but design has {count}")
    require_finite(targets, "y")
    return targets.to(device, torch.float64, copy=True)


class Call(NamedTuple):
    """One call's data, and what its posterior must remember of their form."""

    data: Observations
    dtype: torch.dtype | None
    batched: bool  # whether y had an output dimension
    noise: Tensor
    rows: int


def observe(prior: Any, design: Any, y: Array, noise: Array) -> Call:
    """Check a user's measurements, and take the prior mean out of them."""
    dtype = float_dtype(design, y)
    rows = as_design(design, prior.structure, prior.device)
    targets = as_targets(y, len(rows), prior.device)
    covariance = as_noise(noise, len(rows), prior.device)
    residual = targets if targets.ndim == 2 else targets[:, None]
    if prior.mean is not None:
        residual = residual - rows._times(prior.mean)[:, None]
    eps = max(precision(float_dtype(design)), precision(float_dtype(y)))
    data = Observations(residual.shape[1], (Block(rows, residual, covariance),), eps=eps)
    if covariance.singular:
        # The factors of rank-one rows count as exact: their structured part can be far shorter
        # than float32 rounding of the whole row.
        row_eps = EPS if isinstance(design, Design) else precision(float_dtype(design))
        data = _with_exact_scales(data, targets, row_eps)
    return Call(data, dtype, targets.ndim == 2, covariance.value, len(rows))


def _with_exact_scales(data: Observations, targets: Tensor, row_eps: float) -> Observations:
    """One raw block, with the scales against which its exact rows' rounding error is judged."""
    (block,) = data.blocks
    lengths = block.design._lengths()
    sizes = (targets.view(block.residual.shape).abs() + block.residual.abs()).detach()
    if isinstance(block.noise, MatrixNoise):  # its exact combinations mix all rows
        lengths, row_eps = lengths.norm().expand(len(lengths)), max(row_eps, block.noise.null_eps)
        sizes = sizes.norm(dim=0).expand_as(sizes)
    lengths = lengths.where(lengths > 0, 1.0)
    sizes = sizes / lengths[:, None]
    largest = (sizes if isinstance(block.noise, MatrixNoise) else block.noise.exact(sizes)).max()
    blocks = (block._replace(lengths=lengths),)
    return replace(data, blocks=blocks, row_eps=row_eps, largest=extremes(largest)[1])
