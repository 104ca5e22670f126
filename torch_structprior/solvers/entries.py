"""Observed entries of a structure that ties entries, in closed form."""

import torch
from torch import Tensor

from .._dense.conjugate_gradients import Stopping
from .._dense.linalg import safe_sqrt
from .._dense.rounding import require_within
from .._plumbing.random import standard_normal
from ..covariances import Covariance, Diagonal
from ..measurements.design import Design
from ..measurements.observations import EvidenceTerms, Observations, as_contradiction
from ..structures.labelled import Labelled
from .base import Solution
from .costs import VECTOR_SECONDS, Problem
from .problem import Gaussian
from .whole_grid import WholeGrid, is_whole_grid


def _is_grouped(data: Observations) -> bool:
    return data.normal is None and [b.design.reads_each_once for b in data.blocks] == [True]


def is_diagonal(prior: Gaussian, data: Observations) -> bool:
    """Whether independent coordinates are each seen at most once, in grouped data."""
    return _is_grouped(data) and prior.covariance.as_diagonal() is not None


def _is_coupled(prior: Gaussian, data: Observations) -> bool:
    scales = prior.two_scales() if _is_grouped(data) and prior.structure.only_ties else None
    return scales is not None and scales[1] is not None


class IndependentEntries(Solution):
    """Independent coordinates with variances c, each seen at most once as r with noise σ²:

        x = c r / (c + σ²)        P = diag(c σ² / (c + σ²))

    It takes O(N + n) time and memory. It applies to `sp.Entries` with independent noise, on a
    structure of ties and fixed entries, and "auto" then always chooses it.
    """

    name = "entries"
    space: Labelled

    @classmethod
    def unmet_need(cls, problem: Problem) -> str | None:
        prior, data = problem.prior, problem.data
        if is_diagonal(prior, data) or _is_coupled(prior, data) or is_whole_grid(prior, data):
            return None
        return (
            "needs sp.Entries with independent noise, a structure that ties entries, a finite "
            "slack, and independent coordinates with no flat direction; or sp.Smooth, and every "
            "entry seen with the same noise"
        )

    @classmethod
    def seconds(cls, problem: Problem) -> float:
        return VECTOR_SECONDS * problem.unknowns

    @classmethod
    def of(cls, problem: Problem, stopping: Stopping) -> Solution:
        if is_whole_grid(problem.prior, problem.data):
            return WholeGrid(problem.prior, problem.data)
        solver = IndependentEntries if is_diagonal(problem.prior, problem.data) else CoupledEntries
        return solver(problem.prior, problem.data)

    def __init__(self, prior: Gaussian, data: Observations) -> None:
        super().__init__(prior, data)
        ((design, residual, noise, sizes),) = data.blocks
        index, weight = design.reads()

        def filled(values: Tensor) -> Tensor:
            zeros = values.new_zeros(*values.shape[:-1], self.space.rank)
            return zeros.index_copy(-1, index, values)

        self.own = self._own_variance()  # c
        errors = noise.diagonal() / weight.square()
        marginal = (self.own[index] if self.own.ndim else self.own) + errors
        if sizes is not None and prior.covariance.singular:
            # An exact reading of a value with no variance must agree with it, and says no more.
            void = marginal == 0
            with as_contradiction():
                require_within(residual.detach()[void], sizes.allowed[void])
            index, weight, residual, errors, marginal = (
                values[~void] for values in (index, weight, residual, errors, marginal)
            )
        self.errors, self.inverse = filled(errors), filled(1 / marginal)
        # The share of c that survives. Not 1 - c / (c + σ²), which cancels.
        self.kept = torch.where(self.inverse > 0, self.errors * self.inverse, 1.0)
        seen = filled(residual.mT / weight)

        terms = self._couple(seen)
        misfit = seen - self._shared(self.inverse * seen)
        logdet = (marginal * weight.square()).log().sum()
        terms = terms.plus((self.inverse * misfit.square()).sum(), len(index), logdet)
        self.deviation, self.terms = self._update(seen), terms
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

    def as_covariance(self) -> Covariance | None:
        return Diagonal(self._diagonal(), self.space.rank)

    def row_variances(self, design: Design) -> Tensor:
        if not design.reads_coordinates or not design.unknowns:
            return super().row_variances(design)
        index, weight = design.reads()
        return self._diagonal()[index] * weight.square()


class CoupledEntries(IndependentEntries):
    """The same at a finite slack, where the coordinates are the entries.

    Within a set of tied entries the prior covariance is `slack · I + (outputscale - slack) v vᵀ`,
    for the set's basis vector v. By the Sherman-Morrison formula the posterior keeps that form:

        P = diag(slack · kept) + coupling · (kept ∘ v)(kept ∘ v)ᵀ
        coupling = (outputscale - slack) / Σᵢ [vᵢ² (keptᵢ + outputscale / (slack + σᵢ²))]

    where `kept = σ² / (slack + σ²)`, and an entry that was not seen has σ² = ∞.
    """

    def _scales(self) -> tuple[Tensor, Tensor]:
        scales = self.prior.two_scales()
        assert scales is not None and scales[1] is not None
        return scales[0], scales[1]

    def _own_variance(self) -> Tensor:
        return self._scales()[1]

    def as_covariance(self) -> None:
        return None

    def _couple(self, seen: Tensor) -> EvidenceTerms:
        structure, (outputscale, slack) = self.prior.structure, self._scales()
        self.column = structure.expand_flat(seen.new_ones(structure.rank))  # v, for all sets
        determinants = structure.reduce_flat(self.column * (self.kept + outputscale * self.inverse))
        self.coupling = (outputscale - slack) / determinants
        pull = structure.reduce_flat(self.inverse * seen)
        square = (self.coupling * pull.square() / determinants).sum()
        return EvidenceTerms(square, logdet=determinants.log().sum())

    def _shared(self, x: Tensor) -> Tensor:
        structure = self.prior.structure
        return structure.expand_flat(self.coupling * structure.reduce_flat(x))

    def _diagonal(self) -> Tensor:
        shared = self.column * self.prior.structure.expand_flat(self.coupling)
        return (self.kept * (self.own + self.kept * shared)).clamp_min(0)
