"""The posterior given counts, and the choice between it and the exact one."""

import functools
import warnings
from typing import NoReturn

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._checks.arrays import Array
from .._checks.labels import held_labels
from .._dense.conjugate_gradients import Stopping
from .._plumbing.lazy import lazy
from .._plumbing.limits import memory_errors
from ..covariances.arguments import CovarianceLike
from ..measurements.checking import CheckedData, DesignLike
from ..measurements.likelihood import Likelihood
from ..solvers.base import Solution
from ..solvers.choice import solve
from .experiment import Experiment, NoiseLike, Observed
from .laplace import CountData, Mode, find_mode
from .posterior import Posterior


def posterior_given(
    observed: Observed, solver: str, stopping: Stopping, start: Tensor | None = None
) -> Posterior:
    """For data about the prior's mean. `start` is an η near the mode of counts."""
    _, prior, checked, counts = observed
    solved = functools.partial(solve, solver=solver, stopping=stopping)
    if counts is None:
        return Posterior(solved(prior, checked.data), checked)
    return CountPosterior(find_mode(prior, counts, solved, start), counts, checked)


class CountPosterior(Posterior):
    """Laplace's approximation: a Gaussian with the curvature P⁻¹ of the mode, about the mean

    mode + P Φᵀ (ℓ‴ ⊙ diag(Φ P Φᵀ)) / 2
    """

    def __init__(self, mode: Mode, counts: CountData, checked: CheckedData) -> None:
        super().__init__(mode.solution, checked)
        self._mode, self._counts, self.grad_enabled = mode, counts, torch.is_grad_enabled()
        del self._solution  # which is about the mean, and needs variances

    def __repr__(self) -> str:
        return (
            f"Posterior({self.structure}, rows={self._count}, solver={self.solver!r}, "
            "Laplace's approximation)"
        )

    @lazy
    def _solution(self) -> Solution:
        (solution, eta, _), counts = self._mode, self._counts
        variances = torch.cat([solution.row_variances(block.design) for block in counts.blocks])
        pull = counts.transposed(counts.derivatives(eta).third * variances / 2)
        moved = solution.moved(solution.multiply(pull[None]))
        if ((counts.predictor(moved.deviation[0]) - eta).square() > variances + 1e-12).any():
            warnings.warn(
                "the correction for skewness moves the mean by more than a standard deviation, so "
                "Laplace's approximation is poor here: some counts say little and their prior is "
                "wide. Use posterior.mode, a narrower prior, or NUTS",
                NumericalWarning,
                stacklevel=6,
            )
        return moved

    def _solved(self) -> Solution:
        return self._mode.solution

    @property
    def is_approximate(self) -> bool:
        return True

    @property
    @memory_errors()
    def mode(self) -> Tensor:
        return self._prior.tensors(self._mode.solution.deviation[0], self._dtype)

    @property
    def noise(self) -> Tensor:
        """For counts, the variance `-1/ℓ″` at the mode of each that has a size."""
        latest = len(self._counts.blocks[-1].design)
        weights = self._counts.derivatives(self._mode.eta).weight
        return weights[len(weights) - latest :].reciprocal().to(self._dtype)

    def _exact_evidence(self) -> Tensor:
        solution = self._factorised(self._mode.solution)
        return self._mode.evidence_terms(solution).log_density(1)

    @memory_errors()
    def condition(
        self,
        design: DesignLike,
        y: Array,
        noise: NoiseLike = 1.0,
        solver: str = "auto",
        *,
        tolerance: float = 1e-10,
        max_iterations: int = 5000,
    ) -> Posterior:
        """The approximation at the mode for all counts so far."""
        if not isinstance(noise, Likelihood):
            raise ValueError(
                "a posterior of counts takes only more counts; pass noise=sp.Poisson(...) or "
                "sp.Binomial(...)"
            )
        experiment = Experiment(design, y, noise, self._dtype, held_labels(self))
        new, old = experiment.observed(lambda: self._prior), self._counts
        assert new.counts is not None
        counts = CountData(old.blocks + new.counts.blocks, old.form.extended(new.counts.form))
        checked = new.checked._replace(rows=self._count + new.checked.rows)
        start = torch.cat([self._mode.eta, new.counts.estimate()])
        stopping = Stopping(tolerance, max_iterations)
        return posterior_given(
            new._replace(checked=checked, counts=counts), solver, stopping, start
        )

    def leave_one_out(
        self, design: DesignLike, y: Array, noise: CovarianceLike | None = None
    ) -> NoReturn:
        raise NotImplementedError(
            "leave_one_out has no closed form for counts (sp.Poisson or sp.Binomial); leave rows "
            "out and condition again"
        )

    def bounded(self, lower: Array | None = None, upper: Array | None = None) -> NoReturn:
        raise NotImplementedError(
            "bounded does not take counts (sp.Poisson or sp.Binomial), whose approximation holds "
            "only near the mode without bounds; use NUTS"
        )
