"""A whole grid that is seen with equal noise, in closed form."""

import torch
from torch import Tensor

from .._dense.conjugate_gradients import Stopping
from .._dense.rounding import EPS
from .._plumbing.compat import extremes
from .._plumbing.lazy import lazy
from .._plumbing.limits import fits
from ..covariances.base import scalar_variance
from ..covariances.spectral import Spectral
from ..measurements.design import Design
from ..measurements.observations import EvidenceTerms, Observations
from ..structures.labelled import Labelled
from .base import Solution
from .costs import INSTANT, VECTOR_SECONDS, Problem
from .problem import Gaussian
from .sparse import SparseCholesky

_WORST_FACTOR = EPS**-0.5  # the condition number at which a sparse factor keeps half its digits


def is_whole_grid(prior: Gaussian, data: Observations) -> bool:
    """Whether a transform diagonalises the prior, and grouped data are `r = x + e` for white e."""
    if data.normal is not None or len(data.blocks) != 1 or prior.anchor is not prior.mean:
        return False
    ((design, _, noise, _),) = data.blocks
    if not design.reads_each_once or len(design) != design.unknowns:
        return False
    white = scalar_variance(noise) is not None and not noise.singular
    return white and prior.covariance.as_spectral() is not None


def transformed(prior: Gaussian, data: Observations) -> tuple[Spectral, Tensor, Tensor]:
    """For a whole grid: the prior `U diag(c) Uᵀ`, the data `Uᵀ r` `(outputs, m)`, and σ²."""
    ((design, residual, noise, _),) = data.blocks
    spectral, variance = prior.covariance.as_spectral(), scalar_variance(noise)
    assert spectral is not None and variance is not None
    covariance = Spectral(*spectral)
    return covariance, covariance.grid.analyse(design.adjoint(residual.mT)), variance


class WholeGrid(Solution):
    """The "entries" solver where each coordinate is seen with the same noise σ², and
    `C = U diag(c) Uᵀ`. The noise is white in the basis U too, so its coefficients are independent:

        x = U diag(c / (c + σ²)) Uᵀ r        P = U diag(c σ² / (c + σ²)) Uᵀ

    It takes O(m log m) time and O(m) memory.
    """

    name = "entries"
    space: Labelled

    @classmethod
    def memory(cls, problem: Problem) -> tuple[str, int]:
        size = problem.unknowns
        return f"a transform of the {size:.3g} unknowns", 8 * problem.data.outputs * size

    @classmethod
    def seconds(cls, problem: Problem) -> float:
        return 2 * VECTOR_SECONDS * problem.unknowns

    def __init__(self, prior: Gaussian, data: Observations) -> None:
        super().__init__(prior, data)
        covariance, seen, noise = transformed(prior, data)
        marginal = covariance.spectrum + noise
        gain, logdet = covariance.spectrum / marginal, marginal.log().sum()
        self.deviation = covariance.grid.synthesise(gain * seen)
        self.covariance = Spectral(covariance.grid, gain * noise)
        self.terms = EvidenceTerms((seen.square() / marginal).sum(), covariance.size, logdet)
        self.log_peak_ratio = (logdet - data.blocks[0].noise.logdet()) / 2

    def multiply(self, x: Tensor) -> Tensor:
        return self.covariance.multiply(x)

    @lazy
    def _diagonal(self) -> Tensor:
        return self.covariance.diagonal()

    def variance(self, dtype: torch.dtype) -> Tensor:
        return self.space.diagonal_variances(self._diagonal).to(dtype, copy=True)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.covariance.draw(count, generator)

    def as_covariance(self) -> Spectral:
        return self.covariance

    def row_variances(self, design: Design) -> Tensor:
        if design.reads_coordinates:
            index, weight = design.reads()
            return self._diagonal[index] * weight.square()
        # Each row takes two transforms, but one sparse factor serves all rows of neighbours.
        problem = Problem(self.prior, self.data)
        seconds = len(design) * self.seconds(problem)
        if (
            seconds > INSTANT
            and design.sparse() is not None
            and self._factor_pays(problem, seconds)
        ):
            return SparseCholesky.of(problem, Stopping()).row_variances(design)
        return super().row_variances(design)

    def _factor_pays(self, problem: Problem, seconds: float) -> bool:
        if SparseCholesky.unmet_need(problem) or not fits(SparseCholesky.memory(problem)[1]):
            return False
        least, most = extremes(self.covariance.spectrum)
        return most < _WORST_FACTOR * least and SparseCholesky.seconds(problem) < seconds
