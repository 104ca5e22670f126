"""A sparse Cholesky factor of the posterior precision."""

import contextlib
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
from .._sparse.fill import READ_SECONDS, Forecast, forecast
from .._sparse.matrix import Sparse
from ..covariances import Covariance, Diagonal
from ..covariances.base import SparseForm
from ..covariances.conditioned import FEW_EQUATIONS
from ..covariances.diagonal import as_independent
from ..covariances.flat import SparseFlat
from ..covariances.innovations import UNDETERMINED
from ..covariances.intrinsic import Intrinsic, with_precision
from ..covariances.sparse_precision import SparsePrecision
from ..covariances.tightened import conditioned_on
from ..measurements.design import Design
from ..measurements.entries import coordinate_rows, entry_rows
from ..measurements.observations import EvidenceTerms, Observations
from ..structures.base import sparse_basis_of
from ..structures.labelled import only_ties
from .base import Solution
from .costs import Problem
from .eliminated_rows import EliminatedRows, exact_rows, own_entries
from .exact_rows import cancelled_scale
from .known_coordinates import KnownCoordinates
from .problem import Gaussian


class SparseProblem(NamedTuple):
    """The prior's precision, and for each block `Φ V` and the noise's precision."""

    prior: SparseForm
    designs: list[Sparse]
    weights: list[Sparse]
    pivots: np.ndarray | None = None  # of exact rows that read more than one coordinate

    def cost(self) -> Forecast:
        correlated = [
            weight @ design if not weight.is_diagonal() else design
            for design, weight in zip(self.designs, self.weights, strict=True)
        ]
        cost = forecast(self.prior.precision, correlated)
        if self.prior.equations is None or self.is_diagonal():
            return cost
        # Each equation takes a solve, which reads the whole factor.
        solves = READ_SECONDS * cost.numbers * self.prior.equations.count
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
    form = prior.covariance.sparse_form() if sparse_basis_of(prior.space) is not None else None
    if form is None:
        return (
            "a prior with a sparse precision (variances, sp.Smooth or sp.Precision), and slack 0 "
            "or few ties"
        )
    noises = [_noise_precision(block.noise) for block in data.blocks]
    if any(noise is None for noise in noises):
        return "independent noise, or noise given as sp.Precision"
    if form.equations and form.flat and any(block.noise.flat for block in data.blocks):
        return "noise with no flat direction, where equations fix those of the prior"
    problem = SparseProblem(form, designs, noises)  # type: ignore[arg-type]
    if not all(block.design.reads_each_once for block in data.blocks if block.noise.singular):
        rows, _ = exact_rows(data.blocks, problem.designs)
        pivots = None if form.equations else own_entries(rows, form.precision.diagonal())
        if pivots is None:
            return "noise above 0, unless each exact row reads a value that no other one does"
        problem = problem._replace(pivots=pivots)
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
    form = None if noise.singular else noise.sparse_form()
    return None if form is None else form.precision


class SparseCholesky(Solution):
    """Factorises the sparse precision, and takes all variances from the factor:

        H = C⁻¹ + Φᵀ Σ⁻¹ Φ = F Fᵀ        x = H⁻¹ Φᵀ Σ⁻¹ r

    Each exact row takes a coordinate out of H, and flat directions that no row sees are pinned.
    Constraints `B x = 0` beyond ties are imposed afterwards, by kriging:

        P = H⁻¹ - H⁻¹ Bᵀ (B H⁻¹ Bᵀ)⁻¹ B H⁻¹

    A series takes O(m) time, and an image O(m^1.5) with O(m log m) memory, on the host. "auto"
    chooses it where the forecast of that cost is the lowest, and leaves it again if the condition
    number of H is above 10¹².
    """

    name = "sparse"
    covariance: Covariance  # of the coordinates that exact rows leave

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

        self.known: KnownCoordinates | EliminatedRows | None = None
        if problem.pivots is not None:
            self.known = EliminatedRows(*exact_rows(data.blocks, problem.designs), problem.pivots)
        elif data.has_exact:
            self.known = KnownCoordinates(data.blocks[0], equations, cancelled_scale(prior, data))
        unseen = flat
        if self.known is not None:
            free, equations = self.known.free, self.known.equations
            right = free.times(right - precision.times(self.known.values))
            flat = flat and flat.mapped(self.known.selection(), free.host())
            precision = self.known.restricted(precision, flat)
        self._precision: SparsePrecision | Intrinsic | None = None
        if prior.covariance.flat is not None and prior.covariance.flat.moves:
            self.covariance = self._precision = _determined(precision)
        elif precision.is_diagonal() and flat is None:
            self.covariance = Diagonal(1 / precision.diagonal(), precision.shape[0])
        else:
            self.covariance = self._precision = with_precision(precision, flat, True)
        x = self.covariance.multiply(right)
        if not prior.proper:
            # Rounding gives H a false pull towards zero, which a large level or trend magnifies.
            x = x + self.covariance.multiply(self._gradient(x))
        if equations is not None:
            self.covariance = conditioned = conditioned_on(self.covariance, equations)
            if isinstance(self.known, KnownCoordinates):
                x = self.known.solution(x, conditioned.conditional)
            else:
                x = conditioned.kept(x)
        x, lost = self._whole(x), self.covariance.flat
        if isinstance(lost, SparseFlat):  # which stay at the prior's mean
            if self.known is not None:
                lost = unseen if equations is None else lost.mapped(self.known.free.T.host())
            assert lost is not None
            x, self.undetermined = x - lost.project(x), self._mixtures(lost)
        self.deviation = x

    def _mixtures(self, lost: SparseFlat) -> Tensor:
        """Of the undetermined directions, each with a like share in the prior's units."""
        units, probes = (
            self.prior.flat_units,
            fixed_probes(ROUGH_DRAWS, self.space.rank, self.prior.device),
        )
        mixtures = lost.in_units(units).project(probes)
        return mixtures if units is None else mixtures * units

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
        terms = EvidenceTerms(prior.quadratic(x), -self._flat_count, self._logdet_ratio)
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
    def _variances(self) -> Tensor:
        space, device = self.space, self.prior.device
        if not only_ties(space):
            return self.row_variances(entry_rows(space, device))
        if isinstance(self.known, EliminatedRows):
            return space.diagonal_variances(self.row_variances(coordinate_rows(space.rank, device)))
        return space.diagonal_variances(self._embedded(self.covariance.diagonal()))

    def variance(self, dtype: torch.dtype) -> Tensor:
        return self._variances.to(dtype, copy=True)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._embedded(self.covariance.draw(count, generator))

    def as_covariance(self) -> Covariance | None:
        return self.covariance if self.known is None else None

    def row_variances(self, design: Design) -> Tensor:
        rows = design.sparse()
        if rows is None or is_transformed():
            return super().row_variances(design)
        free = rows if self.known is None else rows @ self.known.free.T
        return self.covariance.row_variances(free).clamp_min(0)


def _determined(precision: Sparse) -> SparsePrecision:
    """Flat directions that move are too costly to list, so the factor shows if all are seen."""
    covariance = SparsePrecision(precision, always_factorise=True)
    with contextlib.suppress(torch.linalg.LinAlgError):
        if covariance.is_regular():
            return covariance
    raise ValueError(UNDETERMINED)
