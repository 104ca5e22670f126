"""A sum as one Gaussian, with the coordinates of its parts end to end.

    W = Σ_k mean_k + [V_1 … V_K] x        x ~ N(0, diag(C_1, …, C_K))

A flat direction that an earlier part has too is pinned at 0 for the solvers. A part's share then
moves it to where it belongs.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._dense.linalg import identity, narrowed
from .._dense.rounding import EPS, count_above, membership_bound, rank_bound
from .._plumbing.compat import as_constants
from .._plumbing.limits import require_memory
from .._sparse.matrix import Sparse
from ..covariances import Covariance, Dense
from ..covariances.blocks import BlockDiagonal, Memo
from ..covariances.pinned import Pinned, Pins
from ..measurements.design import Design
from ..measurements.reduced import ReducedSparseDesign
from ..solvers.base import Solution
from ..solvers.problem import Gaussian
from ..structures import Structure
from ..structures.base import entry_scales, precision_of
from ..structures.stacked import Stacked
from .shared_directions import shared_directions
from .shares import Part, SumGaussian, as_design, total, with_infinities
from .sum_units import sum_units


class _Move(NamedTuple):
    """A part's coordinates gain `(x @ amounts.T) @ directions`."""

    amounts: Tensor  # (s, m)
    directions: Tensor  # (s, m_k)


class _Units(NamedTuple):
    entries: Tensor  # (n,)
    coordinates: Tensor  # (m,)


class Layout:
    """How the parts lie in x. No hyperparameter changes that, so learning finds it once."""

    def __init__(self, structure: Structure, parts: list[Gaussian]) -> None:
        self.structure, self.memo = structure, Memo()
        with as_constants(), torch.no_grad():
            units = sum_units(parts)
            self.shared = shared = shared_directions(parts, units)
            pairs = zip(parts, shared, strict=True)
            self.pins = [found and Pins(part.covariance, found.own) for part, found in pairs]
            self.space = Stacked(
                [part.space for part in parts], [p.kept if p else None for p in self.pins]
            )
            self.part_units = units and units.parts
            self.units = units and _Units(units.entries, self.space.joined(units.parts))
            self.moves: list[list[_Move]] = [[] for _ in parts]
            for k, found in enumerate(shared):
                if found is not None:
                    zeros = [found.own.new_zeros(len(found.own), p.space.rank) for p in parts]
                    amounts = self.space.joined([*zeros[:k], found.own, *zeros[k + 1 :]])
                    for j, directions in {**found.earlier, k: -found.own}.items():
                        self.moves[j].append(_Move(amounts, directions))

    def placed(self, own: list[Tensor | None]) -> Tensor | None:
        """The x whose tensor is the sum of those with each part's own coordinates. None is 0."""
        like = next((z for z in own if z is not None), None)
        if like is None:
            return None
        pairs = zip(own, self.space.spaces, strict=True)
        pieces = [like.new_zeros(space.rank) if z is None else z for z, space in pairs]
        for k in reversed(range(len(own))):
            if (pins := self.pins[k]) and (shared := self.shared[k]):
                before, pieces[k] = pieces[k], pins.embedded(pins.moved(pieces[k]))
                for j, directions in shared.earlier.items():
                    pieces[j] = pieces[j] + (before - pieces[k]) @ shared.own.mT @ directions
        return self.space.joined(pieces)

    def gaussian(self, parts: list[Gaussian]) -> "StackedGaussian":
        pairs = zip(parts, self.pins, strict=True)
        blocks = [p.covariance if pins is None else Pinned(p.covariance, pins) for p, pins in pairs]
        mean = anchor = total([part.mean for part in parts])
        if any(part.anchor is not part.mean for part in parts):
            anchor = total([part.anchor for part in parts])
        means = [p.mean if p.given_mean is None else p.given_mean for p in parts]
        return StackedGaussian(
            self.structure,
            self.space,
            BlockDiagonal(blocks, self.memo, self.units and self.units.coordinates),
            mean,
            anchor,
            total([None if mean is None else mean.detach().abs() for mean in means]),
            max(max(part.mean_eps, part.structure.eps) for part in parts),
            parts=tuple(_StackedPart(part, self, k) for k, part in enumerate(parts)),
            layout=self,
        )


@dataclass(frozen=True)
class StackedGaussian(SumGaussian):
    orthonormal: ClassVar[bool] = False
    layout: Layout | None = None

    @property
    def flat_units(self) -> Tensor | None:
        flat, units = self.covariance.flat, self.layout and self.layout.units
        return units.coordinates if units and flat and flat.exact_zeros else None

    def tensors_in_units(self, x: Tensor) -> Tensor:
        if self.flat_units is None or not (units := self.layout and self.layout.units):
            return self.space.expand_flat(x)
        return self.space.expand_flat(x * self.flat_units) / units.entries

    def mean_sizes(self) -> Tensor | None:
        return total([part.prior.mean_sizes() for part in self.parts])

    def shift(self) -> Tensor | None:
        shifts = [part.prior.shift() for part in self.parts]
        return self.layout.placed(shifts) if self.layout else None

    def variance(self) -> Tensor:
        return torch.stack([part.prior.variance() for part in self.parts]).sum(0)

    def of_entries(self, root: Tensor, eps: float) -> Covariance:
        """The parts may cancel, so rounding is judged against what each was before."""
        parts, space = [part.prior for part in self.parts], self.space
        require_memory(8 * space.size * space.rank, "a dense root of a sum", "use predict")
        entries = space.expand_flat(root.mT).mT
        varying = [part for part in parts if part.covariance.rank]
        squares = [entry_scales(part.space, part.covariance.scales()).square() for part in varying]
        scales = sum(squares, entries.detach().square().sum(1)).sqrt()
        if not self.proper:  # a flat direction has no scale, so it borrows the largest in its units
            of_entries, own = self.layout.units if self.layout and self.layout.units else (1.0, 1.0)
            largest = torch.cat([scales / of_entries, root.detach().norm(dim=1) / own]).amax()
            scales = scales.maximum(largest * of_entries)
        eps = max(eps, self.covariance.range_eps, *(precision_of(p.space).basis for p in parts))
        values = torch.linalg.svdvals(entries.detach() / scales.where(scales > 0, 1.0)[:, None])
        error = max(rank_bound(max(entries.shape), eps), membership_bound(EPS))
        rank = count_above(values, error * max(float(values.norm()), 1))
        return Dense.from_root(narrowed(entries, rank, scales), eps, scales)


class _StackedPart(Part):
    def __init__(self, prior: Gaussian, layout: Layout, number: int) -> None:
        super().__init__(prior)
        self.space, self.number, self.pins = layout.space, number, layout.pins[number]
        self.units = layout.part_units[number] if layout.part_units else None
        moves = layout.moves[number]
        self.move = _Move(*map(torch.cat, zip(*moves, strict=True))) if moves else None

    def coordinates(self, x: Tensor) -> Tensor:
        own, move = self.space.split(x)[self.number], self.move
        return own if move is None else own + x @ move.amounts.mT @ move.directions

    def transposed(self, v: Tensor) -> Tensor:
        pieces = [v.new_zeros(*v.shape[:-1], space.rank) for space in self.space.spaces]
        pieces[self.number], move = v, self.move
        own = self.space.joined(pieces)
        return own if move is None else own + v @ move.directions.mT @ move.amounts

    def row_variances(self, solution: Solution, rows: Design) -> Tensor:
        if not solution.space.rank:
            return torch.zeros(len(rows), dtype=torch.float64, device=rows.device)
        whole, sparse = as_design(self, rows, solution.space.rank), rows.sparse()
        size = self.prior.space.rank
        if len(rows) > size and not rows.reads_coordinates:  # fewer solves give all covariances
            columns = self.transposed(identity(size, rows.device))
            spread, dense = self.coordinates(solution.multiply(columns)), rows.dense()
            variances = (dense @ spread * dense).sum(1)
        elif sparse is None or (solution.estimated and self.move is not None):
            variances = solution.row_variances(whole)
        else:
            variances = self._by_sparse_rows(solution, rows, sparse)
        units = None if solution.prior.flat_units is None else self.units
        return with_infinities(solution, whole, variances.clamp_min(0), (rows, units))

    def _by_sparse_rows(self, solution: Solution, rows: Design, sparse: Sparse) -> Tensor:
        """For the rows `R + U A`, where R is sparse and the move gives `U A`:

        diag(R P Rᵀ) + diag((2 R P Aᵀ + U A P Aᵀ) Uᵀ)
        """
        if self.pins is not None:
            sparse = sparse.rearranged(sparse.numbered()[:, self.pins.others])
        start = sum(self.space.sizes[: self.number])
        placed = ReducedSparseDesign(sparse.moved(start, self.space.rank))
        variances = solution.row_variances(placed)
        if self.move is None:
            return variances
        spread, gains = solution.multiply(self.move.amounts), rows.forward(self.move.directions)
        among = spread @ self.move.amounts.mT
        return variances + (gains * (2 * placed.forward(spread) + among @ gains)).sum(0)
