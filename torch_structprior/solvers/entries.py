"""Observed entries of a structure that ties entries, in closed form and with no R×R matrix.

At slack 0 the coordinates stay independent. At a finite slack the covariance within each orbit is
a multiple of the identity plus a matrix of rank one, and conditioning keeps that form.
"""

import torch
from torch import Tensor

from .._support.linalg import safe_sqrt
from ..measurements.designs import Design, Picked
from ..measurements.factored_designs import Entries
from ..measurements.observations import Observations
from ..structures.labelled import Labelled
from .base import Solution
from .problem import Gaussian


def serves(prior: Gaussian, data: Observations) -> bool:
    """Whether the closed form applies to `data`, whose entries have been grouped."""
    grouped = [type(block.design) for block in data.blocks] == [Picked] and data.normal is None
    plain = prior.root is None and not prior.improper
    return grouped and plain and isinstance(prior.structure, Labelled)


class ObservedEntries(Solution):
    name = "entries"
    space: Labelled

    def __init__(self, prior: Gaussian, data: Observations) -> None:
        if not serves(prior, data):
            raise ValueError(
                "solver='entries' needs sp.Entries with independent noise, a structure that ties "
                "entries, a finite slack and no latent covariance or kernel; use solver='qr' or "
                "'auto'"
            )
        super().__init__(prior, data)
        ((design, residual, noise, _),) = data.blocks
        assert isinstance(design, Picked)

        def filled(values: Tensor) -> Tensor:
            zeros = values.new_zeros(*values.shape[:-1], self.space.rank)
            return zeros.index_copy(-1, design.index, values)

        errors = noise.value / design.weight.square()
        self.own = prior.outputscale if prior.slack is None else prior.slack
        self.errors, self.inverse = filled(errors), filled(1 / (self.own + errors))
        # The share of a coordinate's own variance that survives. Not 1 - own·inverse: that cancels.
        self.kept = torch.where(self.inverse > 0, self.errors * self.inverse, 1.0)
        seen = filled(residual.mT / design.weight)
        logdet = ((self.own + errors) * design.weight.square()).log().sum()
        square = seen.new_zeros(())
        if prior.slack is not None:
            structure = prior.structure
            self.column = structure.expand_flat(seen.new_ones(structure.rank))
            determinants = structure.reduce_flat(
                self.column * (self.kept + prior.outputscale * self.inverse)
            )
            self.coupling = (prior.outputscale - prior.slack) / determinants
            pull = structure.reduce_flat(self.inverse * seen)
            logdet = logdet + determinants.log().sum()
            square = (self.coupling * pull.square() / determinants).sum()
        square = square + (self.inverse * (seen - self._shared(self.inverse * seen)).square()).sum()
        self.deviation = self._update(seen)
        self.log_evidence = data.log_evidence(square, len(design), logdet)
        if not noise.singular:
            self.log_gain = (logdet - noise.logdet()) / 2

    def _shared(self, x: Tensor) -> Tensor | float:
        """The rank-one part: what each entry learns from the others of its orbit."""
        if self.prior.slack is None:
            return 0.0
        return self.prior.structure.expand_flat(self.coupling * self.prior.structure.reduce_flat(x))

    def _update(self, seen: Tensor) -> Tensor:
        return self.own * self.inverse * seen + self.kept * self._shared(self.inverse * seen)

    def multiply(self, x: Tensor) -> Tensor:
        return self.kept * (self.own * x + self._shared(self.kept * x))

    def _diagonal(self) -> Tensor:
        if self.prior.slack is None:
            return self.own * self.kept
        shared = self.column * self.prior.structure.expand_flat(self.coupling)
        return (self.kept * (self.own + self.kept * shared)).clamp_min(0)

    def variance(self, dtype: torch.dtype) -> Tensor:
        return self.space.diagonal_variances(self._diagonal().to(dtype))

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        start = self.prior.draw(count, generator)
        noise = self.prior.white(count, self.space.rank, generator) * safe_sqrt(self.errors)
        return start - self._update(start + noise)

    def row_variances(self, design: Design) -> Tensor:
        rows = design._in(self.space) if isinstance(design, Entries) else None
        if not isinstance(rows, Picked):
            return super().row_variances(design)
        return Picked(rows.index, rows.weight.square())._forward(self.space, self._diagonal())
