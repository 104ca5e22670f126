"""A sparse Cholesky factor of the posterior precision."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from .._dense.conjugate_gradients import Stopping
from .._dense.linalg import LOG_2PI
from .._dense.rounding import rank_bound
from .._plumbing.compat import is_transformed
from .._plumbing.lazy import lazy
from .._plumbing.random import ROUGH_DRAWS, fixed_probes
from .._sparse.fill import Forecast, forecast
from .._sparse.matrix import Sparse
from ..covariances import Covariance, Diagonal
from ..covariances.base import SparseForm
from ..covariances.conditioned import FEW_EQUATIONS, Conditioned
from ..covariances.diagonal import as_independent
from ..covariances.flat import Flat, SparseFlat
from ..covariances.intrinsic import Intrinsic, with_precision
from ..covariances.sparse_precision import SparsePrecision
from ..measurements.design import Design
from ..measurements.observations import EvidenceTerms, Observations
from ..measurements.reduced import ReducedSparseDesign
from ..structures.labelled import only_ties
from .base import Solution
from .costs import Problem
from .known_coordinates import KnownCoordinates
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
    if not all(block.design.reads_each_once for block in data.blocks if block.noise.singular):
        return "noise above 0, unless the design is sp.Entries"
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


def _weighted_gram(design: Sparse, weight: Sparse) -> Sparse:
    """`Φᵀ Σ⁻¹ Φ`."""
    if design.nnz == design.shape[0] and np.diff(design.starts).all() and weight.is_diagonal():
        terms = design.values.square() * weight.diagonal()  # each row reads one coordinate
        sums = terms.new_zeros(design.shape[1]).index_add(0, design.index(design.columns), terms)
        return Sparse.diagonal_matrix(sums)
    return design.T @ (weight @ design)


def _without_residues(problem: SparseProblem, data: Observations) -> list[csr_array]:
    """The designs, less the entries that are all that ties have left of larger ones."""
    if data.column_sizes is None:
        return [design.host() for design in problem.designs]
    designs, errors = [], rank_bound(0, data.row_eps) * data.column_sizes.cpu().numpy()
    for design, weight in zip(problem.designs, problem.weights, strict=True):
        values, weights = design.host().data, weight.host().diagonal()[design.rows]
        real = (weights == 0) | (np.abs(values) * weights**0.5 > errors[design.columns])
        designs.append(design.host(values * real))
    return designs


def _noise_precision(noise: Covariance) -> Sparse | None:
    if independent := as_independent(noise):  # an exact row gets 0, and is dealt with apart
        return Sparse.diagonal_matrix(independent.precisions().expand(noise.size))
    form = noise.sparse_form()
    return None if form is None else form.precision


class SparseCholesky(Solution):
    """Factorises the sparse precision, and takes all variances from the factor:

        H = C⁻¹ + Φᵀ Σ⁻¹ Φ = F Fᵀ        x = H⁻¹ Φᵀ Σ⁻¹ r

    Coordinates that were seen exactly leave H, and flat directions that no row sees are pinned.
    Constraints `B x = 0` beyond ties are imposed afterwards, by kriging:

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
        precision, equations, flat = problem.prior
        right = data.blocks[0].residual.new_zeros(data.outputs, self.space.rank)
        for block, design, weight in zip(
            data.blocks, problem.designs, problem.weights, strict=True
        ):
            precision = precision + _weighted_gram(design, weight)
            right = right + design.T.times(weight.times(block.residual.mT))
        flat = flat and flat.unseen(_without_residues(problem, data), data.row_eps)

        self.known = KnownCoordinates(data.blocks[0], equations) if data.has_exact else None
        if self.known is not None:
            free, equations = self.known.free, self.known.equations
            right = free.times(right - precision.times(self.known.values))
            precision, flat = free @ precision @ free.T, flat and flat.mapped(free.host())
        self._precision: SparsePrecision | Intrinsic | None = None
        if precision.is_diagonal() and flat is None:
            self.covariance: Covariance = Diagonal(1 / precision.diagonal(), precision.shape[0])
        else:
            self.covariance = self._precision = with_precision(precision, flat, True)
        x = self.covariance.multiply(right)
        if not prior.proper:
            # Rounding gives H a false pull towards zero, which a large level or trend magnifies.
            x = x + self.covariance.multiply(self._gradient(x))
        if equations is not None:
            self.covariance = conditioned = Conditioned(self.covariance, equations)
            if self.known is None:
                x = conditioned.conditional(x)
            else:
                x = self.known.solution(x, conditioned.conditional)
        if (lost := self.covariance.flat) is not None:  # which stay at the prior's mean
            x = x - lost.project(x)
            self.undetermined = self._mixtures(lost)
        self.deviation = self._whole(x)

    def _mixtures(self, lost: Flat) -> Tensor:
        """Of the undetermined directions, each with a like share in the prior's units."""
        assert isinstance(lost, SparseFlat)
        units, size, device = self.prior.flat_units, self.covariance.size, self.prior.device
        if units is not None and self.known is not None:
            units = self.known.free.times(units)
        mixtures = lost.in_units(units).project(fixed_probes(ROUGH_DRAWS, size, device))
        return self._embedded(mixtures if units is None else mixtures * units)

    def _whole(self, x: Tensor) -> Tensor:
        return x if self.known is None else self.known.values + self._embedded(x)

    def _gradient(self, x: Tensor) -> Tensor:
        """`Φᵀ Σ⁻¹ (r - Φ x) - C⁻¹ x` in the free coordinates, without H."""
        x = self._whole(x)
        total = -self.prior.covariance.solve(x)
        for design, residual, noise, _ in self.data.blocks:
            total = total + design.adjoint(noise.solve(residual.mT - design.forward(x)))
        return total if self.known is None else self.known.free.times(total)

    def condition_number(self) -> float:
        return 1.0 if self._precision is None else self._precision.condition_number()

    def _embedded(self, x: Tensor) -> Tensor:
        return x if self.known is None else self.known.free.T.times(x)

    @lazy
    def terms(self) -> EvidenceTerms:
        x, prior = self.deviation, self.prior.covariance
        # The minimum as a sum of squares: the shorter `rᵀ Σ⁻¹ r - xᵀ H x` cancels.
        rough = x if prior.flat is None else x - prior.flat.project(x)
        terms = EvidenceTerms(
            (rough * prior.solve(rough)).sum(), -self._flat_count, self._logdet_ratio
        )
        for design, residual, noise, _ in self.data.blocks:
            misfit = residual.mT - design.forward(x)
            terms = terms.plus((misfit * noise.solve(misfit)).sum(), noise.rank, noise.logdet())
        return terms if self.known is None else terms.plus(*self.known.terms())

    @property
    def _flat_count(self) -> int:
        """How many flat directions the data determine."""
        flat, lost = self.prior.covariance.flat, self.covariance.flat
        return (flat.count if flat else 0) - (lost.count if lost else 0)

    @lazy
    def _logdet_ratio(self) -> Tensor:
        return self.prior.covariance.logdet() - self.covariance.logdet()

    @lazy
    def log_peak_ratio(self) -> Tensor | None:
        return (
            None if self.data.has_exact else (self._logdet_ratio - self._flat_count * LOG_2PI) / 2
        )

    def multiply(self, x: Tensor) -> Tensor:
        inside = x if self.known is None else self.known.free.times(x)
        return self._embedded(self.covariance.multiply(inside))

    @lazy
    def _diagonal(self) -> Tensor:
        return self._embedded(self.covariance.diagonal())

    def variance(self, dtype: torch.dtype) -> Tensor:
        assert only_ties(self.space)
        return self.space.diagonal_variances(self._diagonal).to(dtype, copy=True)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._embedded(self.covariance.draw(count, generator))

    def as_covariance(self) -> Covariance | None:
        return self.covariance if self.known is None else None

    def row_variances(self, design: Design) -> Tensor:
        rows = design.sparse() if len(design) > _FEW_ROWS else None
        if rows is None:
            return super().row_variances(design)
        quick, variances = self._variances_at_hand(rows)
        if len(quick) == len(design):
            return variances
        slow = np.delete(np.arange(len(design)), quick)
        solved = super().row_variances(ReducedSparseDesign(rows.take(slow)))
        return torch.cat([variances, solved])[rows.index(np.argsort(np.append(quick, slow)))]

    def _variances_at_hand(self, rows: Sparse) -> tuple[np.ndarray, Tensor]:
        """The rows that the selected inverse answers with no solve, and their variances."""
        quick = np.flatnonzero(np.diff(rows.starts) <= 1)
        if len(quick) < rows.shape[0] and self.covariance is self._precision:
            # H⁻¹ is at hand for the pairs of coordinates that H has, so for the measured rows.
            free = rows if self.known is None else rows @ self.known.free.T
            near = free.rows_within(self._precision.matrix)
            if len(near) > _FEW_ROWS:
                variances = free.take(near).quadratic_diagonal(self._precision.inverse_at)
                assert variances is not None
                return near, variances.clamp_min(0)
        if len(quick) <= _FEW_ROWS:
            return quick[:0], rows.values[:0]
        single = rows.take(quick)
        return quick, single.with_values(single.values.square()).times(self._diagonal)


_FEW_ROWS = 16  # up to which a solve for each is quicker than the selected inverse
