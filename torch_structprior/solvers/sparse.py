"""A sparse Cholesky factor of the posterior precision."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._dense.conjugate_gradients import Stopping
from .._plumbing.compat import is_transformed
from .._plumbing.lazy import lazy
from .._sparse.fill import Forecast, forecast
from .._sparse.matrix import Sparse
from ..covariances import Covariance, Diagonal
from ..covariances.base import SparseForm
from ..covariances.conditioned import FEW_EQUATIONS, Conditioned
from ..covariances.diagonal import as_independent
from ..covariances.precision import SparsePrecision
from ..measurements.design import Design
from ..measurements.observations import Block, EvidenceTerms, Observations
from ..structures.labelled import only_ties
from .base import Solution
from .costs import Problem
from .problem import Gaussian

_READ_SECONDS = 3e-10  # in one solve, for each number that the forecast counts


class SparseProblem(NamedTuple):
    """The prior's precision, and for each block `Φ V` and the noise's precision."""

    prior: SparseForm
    designs: list[Sparse]
    weights: list[Sparse]

    def cost(self) -> Forecast:
        correlated = [
            weight @ design if not weight.is_diagonal() else design
            for design, weight in zip(self.designs, self.weights, strict=True)
        ]
        cost = forecast(self.prior.precision, correlated)
        if self.prior.equations is None or self.is_diagonal():
            return cost
        # Each equation takes a solve, which reads the whole factor.
        solves = _READ_SECONDS * cost.numbers * self.prior.equations.count
        return cost._replace(seconds=cost.seconds + solves)

    def is_diagonal(self) -> bool:
        single = all(np.diff(design.starts).max(initial=0) <= 1 for design in self.designs)
        return single and all(m.is_diagonal() for m in (self.prior.precision, *self.weights))


def _in_sparse_form(given: Problem) -> SparseProblem | str:
    """The problem in sparse matrices, or what this solver needs and does not find."""
    prior, data = given.prior, given.data
    if is_transformed():
        return "backward(), and not torch.func or a trace"
    if data.normal is not None:
        return "rows, but this posterior has kept only their normal equations"
    designs = [block.design.sparse() for block in data.blocks]
    if any(design is None for design in designs):
        return (
            "a sparse design or sp.Entries, and a structure of ties and fixed entries (any "
            "structure will do with a base_covariance)"
        )
    form = prior.covariance.sparse_form() if only_ties(prior.space) else None
    if form is None:
        return (
            "a prior with a sparse precision (variances, sp.Smooth or sp.Precision), and slack 0 "
            "or few ties"
        )
    exact = [block for block in data.blocks if block.noise.singular]
    if exact and (form.equations is not None or not all(map(_reads_coordinates, exact))):
        return "noise above 0, unless the design is sp.Entries and the structure has only ties"
    noises = [_noise_precision(block.noise) for block in data.blocks]
    if any(noise is None for noise in noises):
        return "independent noise, or noise given as sp.Precision"
    problem = SparseProblem(form, designs, noises)  # type: ignore[arg-type]
    if form.equations and form.equations.count > FEW_EQUATIONS and not problem.is_diagonal():
        return f"at most {FEW_EQUATIONS} constraints beyond ties, unless the design is sp.Entries"
    return problem


def _sparse_problem(problem: Problem) -> SparseProblem:
    found = problem.derived(_in_sparse_form)
    assert not isinstance(found, str)
    return found


def _forecast(problem: Problem) -> Forecast:
    return _sparse_problem(problem).cost()


def _reads_coordinates(block: Block) -> bool:
    return block.design.reads_each_once


def _noise_precision(noise: Covariance) -> Sparse | None:
    if independent := as_independent(noise):  # an exact row gets 0, and is dealt with apart
        return Sparse.diagonal_matrix(independent.precisions().expand(noise.size))
    form = noise.sparse_form()
    return None if form is None else form.precision


class SparseCholesky(Solution):
    """Factorises the sparse precision, and takes all variances from the factor:

        H = C⁻¹ + Φᵀ Σ⁻¹ Φ = F Fᵀ        x = H⁻¹ Φᵀ Σ⁻¹ r

    Coordinates that were seen exactly leave H. Constraints `B x = 0` beyond ties are imposed
    afterwards, by kriging:

        P = H⁻¹ - H⁻¹ Bᵀ (B H⁻¹ Bᵀ)⁻¹ B H⁻¹

    A series takes O(m) time, and an image O(m^1.5) with O(m log m) memory, on the host. "auto"
    chooses it where the forecast of that cost is the lowest, and leaves it again if the condition
    number of H is above 10¹².
    """

    name = "sparse"

    @classmethod
    def unmet_need(cls, problem: Problem) -> str | None:
        found = problem.derived(_in_sparse_form)
        return f"needs {found}" if isinstance(found, str) else None

    @classmethod
    def memory(cls, problem: Problem) -> tuple[str, int]:
        what = f"the sparse factor for {problem.unknowns:.3g} unknowns"
        return what, problem.derived(_forecast).numbers

    @classmethod
    def seconds(cls, problem: Problem) -> float:
        return problem.derived(_forecast).seconds

    @classmethod
    def of(cls, problem: Problem, stopping: Stopping) -> Solution:
        return cls(problem.prior, problem.data, _sparse_problem(problem))

    def __init__(self, prior: Gaussian, data: Observations, problem: SparseProblem) -> None:
        super().__init__(prior, data)
        precision = problem.prior.precision
        right = data.blocks[0].residual.new_zeros(data.outputs, self.space.rank)
        for block, design, weight in zip(
            data.blocks, problem.designs, problem.weights, strict=True
        ):
            precision = precision + design.T @ (weight @ design)
            right = right + design.T.times(weight.times(block.residual.mT))

        self.free, known = self._exact_values(right)
        if self.free is not None:
            right = right - precision.times(known)
            precision = self.free @ precision @ self.free.T
        self._precision: SparsePrecision | None = None
        if precision.is_diagonal():
            self.covariance: Covariance = Diagonal(1 / precision.diagonal(), precision.shape[0])
        else:
            self.covariance = self._precision = SparsePrecision(precision, always_factorise=True)
        if problem.prior.equations is not None:
            self.covariance = Conditioned(self.covariance, problem.prior.equations)
        self.deviation = known + self.multiply(right)

    def _exact_values(self, like: Tensor) -> tuple[Sparse | None, Tensor]:
        """Rows of the identity for the coordinates not seen exactly, and the others' values."""
        known = torch.zeros_like(like)
        if not self.data.has_exact:
            return None, known
        design, residual, noise, _ = self.data.blocks[0]  # grouping puts all entries first
        index, weight = design.reads()
        exact = noise.diagonal() == 0
        known = known.index_copy(1, index[exact], (residual.mT / weight)[:, exact])
        free = np.setdiff1d(np.arange(self.space.rank), index[exact].cpu().numpy())
        shape = len(free), self.space.rank
        return Sparse(np.arange(len(free) + 1), free, like.new_ones(len(free)), shape), known

    @torch.no_grad()
    def condition_number(self) -> float:
        """That of H scaled to a unit diagonal, from one step of inverse iteration.

        The step starts from a constant, since it is smooth vectors that a stiff prior leaves free.
        """
        if self._precision is None:
            return 1.0
        scale = self._precision.matrix.diagonal().sqrt()
        return float((scale * self._precision.multiply(scale)).abs().max())

    def _embedded(self, x: Tensor) -> Tensor:
        return x if self.free is None else self.free.T.times(x)

    @lazy
    def log_evidence(self) -> Tensor:
        x, prior = self.deviation, self.prior.covariance
        # The minimum as a sum of squares: the shorter `rᵀ Σ⁻¹ r - xᵀ H x` cancels.
        terms = EvidenceTerms((x * prior.solve(x)).sum(), 0, self._logdet_ratio)
        for design, residual, noise, _ in self.data.blocks:
            misfit = residual.mT - design.forward(x)
            terms = terms.plus((misfit * noise.solve(misfit)).sum(), len(design), noise.logdet())
            if noise.singular:
                terms = terms.plus(
                    logdet=noise.null_part(design.reads().weight).square().log().sum()
                )
        return self.data.log_evidence(terms)

    @lazy
    def _logdet_ratio(self) -> Tensor:
        return self.prior.covariance.logdet() - self.covariance.logdet()

    @lazy
    def log_peak_ratio(self) -> Tensor | None:
        return None if self.data.has_exact else self._logdet_ratio / 2

    def multiply(self, x: Tensor) -> Tensor:
        return self._embedded(
            self.covariance.multiply(x if self.free is None else self.free.times(x))
        )

    @lazy
    def _diagonal(self) -> Tensor:
        return self._embedded(self.covariance.diagonal())

    def variance(self, dtype: torch.dtype) -> Tensor:
        assert only_ties(self.space)
        return self.space.diagonal_variances(self._diagonal).to(dtype, copy=True)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._embedded(self.covariance.draw(count, generator))

    def as_covariance(self) -> Covariance | None:
        return self.covariance if self.free is None else None

    def row_variances(self, design: Design) -> Tensor:
        rows = design.sparse() if len(design) > _FEW_ROWS else None
        if rows is not None and np.diff(rows.starts).max() <= 1:
            return rows.with_values(rows.values.square()).times(self._diagonal)
        if rows is not None and self.free is None and self.covariance is self._precision:
            # The rows that were measured pair only coordinates that H pairs too.
            found = rows.quadratic_diagonal(self._precision.factor.inverse_at)
            if found is not None:
                return found.clamp_min(0)
        return super().row_variances(design)


_FEW_ROWS = 16  # up to which a solve for each is quicker than the selected inverse
