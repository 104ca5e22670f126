"""Conjugate gradients, with no matrix at all."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._dense.conjugate_gradients import Stopping
from .._dense.linalg import identity
from .._plumbing.compat import refuse_transforms
from .._plumbing.lazy import lazy
from .._plumbing.limits import chunks
from .._plumbing.random import seeded
from ..covariances.base import DataPrecision
from ..measurements.design import Design
from ..measurements.entries import entry_rows
from ..measurements.observations import Observations
from ..measurements.summaries import as_blocks
from ..structures.labelled import only_ties
from . import variance_estimates
from .base import Solution
from .costs import VECTOR_SECONDS, Problem
from .flat_system import FlatForm, FlatPrecisionForm
from .precision_system import (
    NAME,
    SOLVES,
    CovarianceForm,
    DataTerm,
    PrecisionForm,
    PrecisionSystem,
    Right,
)
from .problem import Gaussian
from .variance_estimates import Estimate, Estimator, estimate

_STEP_SECONDS = 2e-4  # of Python, in one step
_STEPS, _STEPS_FOR_ENTRIES = 100, 500  # that are typical. Scattered entries precondition worst
_STEPS_FOR_SUMS = 2000  # whose parts the data couple, and the preconditioner does not
_BATCH = 1 << 20  # numbers in the draws that are solved for together, which then stay in the cache
# A draw's energy is about m, so this over √m leaves under a tenth of one direction's share.
_DRAW_ERROR = 0.3
_LOOSEST_DRAW = 1e-3  # far below the error of the estimate, where m is small
_AGREEMENT = 0.02  # of a loosely solved draw with the exact one, well within the estimate's error


class Iterative(Solution):
    """Solves `(C⁻¹ + Φᵀ Σ⁻¹ Φ) x = Φᵀ Σ⁻¹ r` by preconditioned conjugate gradients.

    The preconditioner is the covariance's own guess at P (for `Smooth`, a diagonal in the cosine
    basis), or else C itself; `precision_system` has both forms. Each of the tens to hundreds of
    steps takes one product with each of Φ, Φᵀ, the prior and the preconditioner. The memory is
    O(N + m). "auto" chooses it where every exact solver is too large, or would take more than a
    second and twice as long.

    A draw is `P (Φᵀ Σ⁻¹ e + C⁻¹ z)` for `e ~ N(0, Σ)` and `z ~ N(0, C)`, which is one more solve.
    More than `SOLVES` variances are estimated from draws, as in `variance_estimates`.
    """

    name = "iterative"
    estimated = True

    @classmethod
    def unmet_need(cls, problem: Problem) -> str | None:
        flat, exact = problem.prior.covariance.flat, problem.data.has_exact
        if flat is not None and flat.moves:
            return "cannot take sp.Autoregression as a prior"
        return "cannot take exact measurements (zero or singular noise)" if exact else None

    @classmethod
    def seconds(cls, problem: Problem) -> float:
        step = 2 * problem.design_seconds() + problem.prior_seconds()
        step = problem.data.outputs * (step + VECTOR_SECONDS * problem.unknowns) + _STEP_SECONDS
        if not problem.prior.orthonormal:
            return _STEPS_FOR_SUMS * step
        entries = any(block.design.reads_coordinates for block in problem.data.blocks)
        return (_STEPS_FOR_ENTRIES if entries else _STEPS) * step

    @classmethod
    def of(cls, problem: Problem, stopping: Stopping) -> Solution:
        return cls(problem.prior, problem.data, stopping)

    def __init__(self, prior: Gaussian, data: Observations, stopping: Stopping) -> None:
        refuse_transforms(NAME, "use backward(), or solver='cholesky'")
        super().__init__(prior, as_blocks(data))
        self.system = precision_system(prior, self.data, stopping.checked())
        self.undetermined, self.tolerance = self.system.undetermined, self.system.stopping.tolerance
        self.clearly_undetermined = self.system.clearly_undetermined
        residuals = [block.residual.mT for block in self.data.blocks]
        self.deviation = self.system.solve(Right(self.system.data.weights(residuals)))

    def multiply(self, x: Tensor) -> Tensor:
        return self.system.solve_any(x.reshape(x.shape[:-1].numel(), x.shape[-1])).reshape(x.shape)

    def approximate(self, x: Tensor) -> Tensor:
        return self.system.precondition(x)

    def gradient_at_mean(self, output: int) -> Tensor:
        data, x = self.system.data, self.deviation[output, None]
        residuals = [block.residual.mT[output, None] for block in self.data.blocks]
        # Through the misfit `r - Φ x`, so that Φᵀ does not round terms that cancel.
        pull = data.total(data.less(Right(data.weights(residuals)), x))
        return self.prior.covariance.solve(x) - pull

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        pieces = []
        for part in chunks(count, self.space.rank):
            start, right = self.system.perturbation(part.stop - part.start, generator)
            pieces.append(self.system.solve(right) + (0.0 if start is None else start))
        return torch.cat(pieces)

    def variance(self, dtype: torch.dtype) -> Tensor:
        if self._has_many_variances:
            return self._entry_estimate.variances.to(dtype, copy=True)
        if self.space.size < self.space.rank:  # as in a sum
            return self.row_variances(entry_rows(self.space, self.prior.device)).to(dtype)
        unit = identity(self.space.rank, self.prior.device)
        columns, expand = self.multiply(unit), self.space.expand_flat
        parts = chunks(len(unit), self.space.size)
        terms = ((expand(columns[part]) * expand(unit[part])).sum(0) for part in parts)
        return sum(terms, unit.new_zeros(())).clamp_min(0).to(dtype)

    def variance_error(self) -> float:
        return self._entry_estimate.error if self._has_many_variances else 0.0

    @property
    def _has_many_variances(self) -> bool:
        return min(self.space.rank, self.space.size) > SOLVES

    def row_variances(self, design: Design) -> Tensor:
        if len(design) <= SOLVES:
            return super().row_variances(design)
        rows = design.sparse()
        if rows is not None and np.diff(rows.starts).max(initial=0) <= 1:
            return rows.with_values(rows.values.square()).times(self._coordinate_estimate.variances)
        return self._estimate(design.forward).variances

    @lazy
    def _coordinate_estimate(self) -> Estimate:
        return self._estimate(None)

    @lazy
    def _entry_estimate(self) -> Estimate:
        if not only_ties(self.space):
            return self._estimate(self.space.expand_flat)
        variances, error = self._coordinate_estimate
        return Estimate(self.space.diagonal_variances(variances), error)

    @functools.cached_property
    @torch.no_grad()
    def _stopping_for_draws(self) -> Stopping | None:
        """A loose tolerance, at which one draw is near enough to its exact self, if any is.

        A small residual alone does not show that, where the data pin some directions far more
        tightly than the preconditioner expects.
        """
        system, full = self.system, self.system.stopping
        tolerance = min(_DRAW_ERROR / self.space.rank**0.5, _LOOSEST_DRAW)
        if tolerance <= full.tolerance or self.undetermined is not None:
            return None
        start, right = system.perturbation(1, seeded())
        exact, total = system.refined(right).x, system.data.total(right)
        size = (exact if start is None else start + exact).abs()
        while tolerance > full.tolerance:
            loose = full._replace(tolerance=tolerance)
            error = (system.iterate(total, loose).x - exact).abs()
            typical = (error > _AGREEMENT * size).double().mean() <= 0.5
            if typical and error.norm() <= _AGREEMENT * size.norm():
                return loose
            tolerance /= 10
        return None

    @torch.no_grad()
    def _estimate(self, mapped: Callable[[Tensor], Tensor] | None) -> Estimate:
        """The variances of `mapped(x)`; or of x itself, which may have a control variate."""
        system, generator = self.system, seeded()
        stopping = self._stopping_for_draws
        of_preconditioner = system.inverse.diagonal if isinstance(system, PrecisionForm) else None
        of_prior = (
            None if isinstance(system, PrecisionForm) else self.prior.covariance.as_diagonal()
        )
        if mapped is not None:
            of_preconditioner = of_prior = None

        def terms(count: int) -> Tensor:
            start, right = system.perturbation(count, generator)
            if stopping is None:
                change = system.refined(right).x
            else:
                total = system.data.total(right)
                change, right = system.iterate(total, stopping).x, Right(rest=total)
            x = change if start is None else start + change
            x = x if mapped is None else mapped(x)
            products = [x.square()]
            if of_preconditioner is not None:
                y = system.precondition(system.data.total(right))
                products += [x * y, y.square()]
            elif of_prior is not None:
                products.append(change.square())
            return torch.stack([product.sum(0) for product in products])

        combine: Callable[[Tensor], tuple[Tensor, Tensor]] = variance_estimates.plain
        if of_preconditioner is not None:
            combine = functools.partial(
                variance_estimates.against_preconditioner, of_preconditioner
            )
        elif of_prior is not None:
            combine = functools.partial(variance_estimates.against_prior, of_prior)
        return estimate(
            Estimator(terms, combine), max(_BATCH // max(self.space.size, self.data.rows), 1)
        )


def precision_system(
    prior: Gaussian, data: Observations, stopping: Stopping, summary: DataPrecision | None = None
) -> PrecisionSystem:
    """The form that suits the prior. `summary` is the data's, if it is known already."""
    covariance, term = prior.covariance, DataTerm(prior, data)
    general: PrecisionSystem = CovarianceForm(covariance, term, stopping)
    if covariance.flat is not None:
        general = FlatForm(prior, term, stopping)
    # With fewer rows than unknowns, most eigenvalues of C H are exactly 1. Scaling a diagonal C
    # any other way would scatter them.
    few_rows = covariance.as_diagonal() is not None and data.rows < covariance.size
    if few_rows or prior.infinite_slack or general.undetermined is not None:
        return general
    with torch.no_grad():
        inverse = covariance.preconditioner(summary or term.summary())
    if inverse is None:
        return general
    if isinstance(general, FlatForm):
        return FlatPrecisionForm(general, inverse)
    return PrecisionForm(covariance, term, stopping, inverse)
