"""Observed entries of a structure that ties entries, in closed form."""

import torch
from torch import Tensor

from .._dense.linalg import safe_sqrt
from .._plumbing.random import standard_normal
from ..covariances import WithSlack
from ..measurements.design import Design
from ..measurements.entries import EntryDesign
from ..measurements.observations import EvidenceTerms, Observations
from ..measurements.reduced import Selection
from ..structures.labelled import Labelled, only_ties
from .base import Solution
from .kernel import scalar_variance, two_scales
from .problem import Gaussian


def closed_form(prior: Gaussian, data: Observations) -> "type[IndependentEntries] | None":
    """The solver here that applies to `data`, whose entries have been grouped, if one does."""
    grouped = [type(block.design) for block in data.blocks] == [Selection] and data.normal is None
    covariance = prior.covariance
    if not grouped or not only_ties(prior.space):
        return None
    if isinstance(covariance, WithSlack):
        tied = only_ties(prior.structure) and two_scales(prior) is not None
        return CoupledEntries if tied else None
    if covariance.as_diagonal() is None or (covariance.singular and data.has_exact):
        return None
    return IndependentEntries


def solve_entries(prior: Gaussian, data: Observations) -> Solution:
    solver = closed_form(prior, data)
    assert solver is not None
    return solver(prior, data)


class IndependentEntries(Solution):
    """Independent coordinates with variances c, each seen at most once as r with noise σ²:

        x = c r / (c + σ²)        P = diag(c σ² / (c + σ²))

    It takes O(N + n) time and memory. It applies to `sp.Entries` with independent noise, on a
    structure of ties and fixed entries, and "auto" then always chooses it.
    """

    name = "entries"
    space: Labelled

    def __init__(self, prior: Gaussian, data: Observations) -> None:
        super().__init__(prior, data)
        ((design, residual, noise, _),) = data.blocks
        assert isinstance(design, Selection)

        def filled(values: Tensor) -> Tensor:
            zeros = values.new_zeros(*values.shape[:-1], self.space.rank)
            return zeros.index_copy(-1, design.index, values)

        self.own = self._own_variance()  # c
        errors = noise.diagonal() / design.weight.square()
        marginal = (self.own[design.index] if self.own.ndim else self.own) + errors
        self.errors, self.inverse = filled(errors), filled(1 / marginal)
        # The share of c that survives. Not 1 - c / (c + σ²), which cancels.
        self.kept = torch.where(self.inverse > 0, self.errors * self.inverse, 1.0)
        seen = filled(residual.mT / design.weight)

        terms = self._couple(seen)
        misfit = seen - self._shared(self.inverse * seen)
        logdet = (marginal * design.weight.square()).log().sum()
        terms = terms.plus((self.inverse * misfit.square()).sum(), len(design), logdet)
        self.deviation, self.log_evidence = self._update(seen), data.log_evidence(terms)
        if not noise.singular:
            self.log_peak_ratio = (terms.logdet - noise.logdet()) / 2

    def _own_variance(self) -> Tensor:
        variances = self.prior.covariance.as_diagonal()
        assert variances is not None
        return variances

    def _couple(self, seen: Tensor) -> EvidenceTerms:
        """Prepare `_shared`, and give its share of the evidence."""
        return EvidenceTerms()

    def _shared(self, x: Tensor) -> Tensor | float:
        """What each coordinate learns from the others."""
        return 0.0

    def _diagonal(self) -> Tensor:
        return self.own * self.kept

    def _update(self, seen: Tensor) -> Tensor:
        """The posterior mean, had these values been seen."""
        return self.own * self.inverse * seen + self.kept * self._shared(self.inverse * seen)

    def multiply(self, x: Tensor) -> Tensor:
        return self.kept * (self.own * x + self._shared(self.kept * x))

    def variance(self, dtype: torch.dtype) -> Tensor:
        return self.space.diagonal_variances(self._diagonal().to(dtype))

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        # Matheron's rule: a prior draw, less the posterior mean given its own measurements.
        start = self.prior.covariance.draw(count, generator)
        white = standard_normal(count, self.space.rank, self.prior.device, generator)
        return start - self._update(start + white * safe_sqrt(self.errors))

    def row_variances(self, design: Design) -> Tensor:
        rows = design.quicker_in(self.space) if isinstance(design, EntryDesign) else None
        if not isinstance(rows, Selection):
            return super().row_variances(design)
        return Selection(rows.index, rows.weight.square()).forward(self.space, self._diagonal())


class CoupledEntries(IndependentEntries):
    """The same at a finite slack, where the coordinates are the entries.

    Within a set of tied entries the prior covariance is `slack · I + (outputscale - slack) v vᵀ`,
    for the set's basis vector v. By the Sherman-Morrison formula the posterior keeps that form:

        P = diag(slack · kept) + coupling · (kept ∘ v)(kept ∘ v)ᵀ
        coupling = (outputscale - slack) / Σᵢ [vᵢ² (keptᵢ + outputscale / (slack + σᵢ²))]

    where `kept = σ² / (slack + σ²)`, and an entry that was not seen has σ² = ∞.
    """

    def _own_variance(self) -> Tensor:
        assert isinstance(self.prior.covariance, WithSlack)
        return self.prior.covariance.slack

    def _couple(self, seen: Tensor) -> EvidenceTerms:
        structure, covariance = self.prior.structure, self.prior.covariance
        assert isinstance(covariance, WithSlack)
        outputscale = scalar_variance(covariance.along)
        assert outputscale is not None
        self.column = structure.expand_flat(seen.new_ones(structure.rank))  # v, for all sets
        determinants = structure.reduce_flat(self.column * (self.kept + outputscale * self.inverse))
        self.coupling = (outputscale - covariance.slack) / determinants
        pull = structure.reduce_flat(self.inverse * seen)
        square = (self.coupling * pull.square() / determinants).sum()
        return EvidenceTerms(square, logdet=determinants.log().sum())

    def _shared(self, x: Tensor) -> Tensor:
        structure = self.prior.structure
        return structure.expand_flat(self.coupling * structure.reduce_flat(x))

    def _diagonal(self) -> Tensor:
        shared = self.column * self.prior.structure.expand_flat(self.coupling)
        return (self.kept * (self.own + self.kept * shared)).clamp_min(0)
