"""The evidence for every factor on the prior's covariance and on the noise, from one SVD."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._dense.linalg import LOG_2PI
from .._dense.rounding import EPS, rank_bound
from .._dense.svd import svd
from ..covariances.base import scalar_variance
from ..covariances.smooth import MaternField
from ..measurements.observations import EvidenceTerms, Observations
from ..measurements.summaries import as_blocks, square_root_statistics
from ..solvers.entries import is_diagonal
from ..solvers.exact_rows import solve_exact_rows
from ..solvers.problem import Gaussian, Snapshot
from ..solvers.whole_grid import transformed
from .optimise import Bounds

# In nats. Evidences this close are a tie, which goes to the point nearer the start, so that
# rounding never chooses among scales that the data cannot tell apart.
TIE = 1e-3
# Of the scan, in log ρ. Each term of the evidence bends over a width of about 1.
_STEP, _STRIDE = 0.1, 5


class Peak(NamedTuple):
    log_evidence: float
    log_signal: float  # of the factor on the prior's covariance
    log_noise: float  # and on the noise
    condition: float = 1.0  # of the matrix that a solver factorises there


class Spectrum(NamedTuple):
    """With the factor t on the prior's covariance, f on the noise, and ρ = t / f, for C outputs:

        -2 log p(y) = Σ powers / (f (1 + ρ λ)) + C Σ log(1 + ρ λ) + noise(f) + exact(t)

    where each of the last two is `square / factor + C (rows · log(2π factor) + logdet)`.
    """

    values: Tensor  # λ: the positive eigenvalues of `Φ C Φᵀ`, for whitened rows
    powers: Tensor  # the data's sum of squares along each eigenvector
    noise: EvidenceTerms  # of all noisy rows; its square is what no eigenvector holds
    exact: EvidenceTerms  # of the rows with no noise
    outputs: int
    order: int = 0  # of the normal equations or the kernel matrix, whichever is the smaller
    counts: Tensor | None = None  # how many eigenvalues each value stands for, if not one

    def log_evidence(self, signal: Tensor, noise: Tensor) -> Tensor:
        """At the factors t and f."""
        gains = signal / noise * self.values
        logs = gains.log1p() if self.counts is None else gains.log1p() * self.counts
        total = (self.powers / (1 + gains)).sum() / noise + self.outputs * logs.sum()
        for (square, rows, logdet), factor in (self.noise, noise), (self.exact, signal):
            total = total + square / factor
            total = total + self.outputs * (rows * (factor.log() + LOG_2PI) + logdet)
        return -total / 2

    def scaled(self, factor: Tensor) -> "Spectrum":
        """For `factor` times the prior's covariance."""
        square, rows, logdet = self.exact
        exact = EvidenceTerms(square / factor, rows, logdet + rows * factor.log())
        return self._replace(values=factor * self.values, exact=exact)

    def peak(self, signal: Bounds, noise: Bounds, usual_ratio: float) -> Peak:
        """The highest evidence with log t and log f in these bounds, by a scan of log ρ.

        For each ρ the best common factor of t and f is the mean square of the whitened data. Ties
        go to the log ρ nearest to `usual_ratio`.
        """
        values, powers, counts = self._binned()
        square, rows, logdet = map(float, self.noise)
        exact_square, exact_rows, exact_logdet = map(float, self.exact)

        # Below these ratios every ρ λ is a tie with 0. Above them every variance exceeds its power.
        most_power = max(powers.sum() * math.exp(-noise[0]), 1.0)
        ends = [usual_ratio, *np.log(TIE / values[-1:]), *np.log(most_power / values[:1])]
        if exact_square:
            ends.append(math.log(exact_square / (self.outputs * exact_rows)))
        first, last = (round((end - usual_ratio) / _STEP) for end in (min(ends), max(ends)))
        count = self.outputs * (rows + exact_rows)

        def squares(log_ratio: np.ndarray) -> np.ndarray:
            ratio = np.exp(log_ratio)
            return square + exact_square / ratio + 1 / (1 + ratio[:, None] * values) @ powers

        def scanned(steps: np.ndarray) -> tuple[np.ndarray, ...]:
            """At these steps from the usual ratio: a loss, the log evidence, log t and log f."""
            log_ratio = usual_ratio + _STEP * steps
            with np.errstate(divide="ignore"):
                log_f = np.log(squares(log_ratio) / max(count, 1)).clip(*noise)
            log_t = (log_ratio + log_f).clip(*signal)
            log_f = (log_t - log_ratio).clip(*noise)
            log_ratio = log_t - log_f

            logdets = np.log1p(np.exp(log_ratio)[:, None] * values) @ counts + logdet + exact_logdet
            logdets += rows * log_f + exact_rows * log_t
            total = squares(log_ratio) * np.exp(-log_f) + self.outputs * logdets + count * LOG_2PI
            return total / 2 + TIE * np.abs(log_ratio - usual_ratio), -total / 2, log_t, log_f

        # Every few steps first, and then all steps beside those that beat their neighbours.
        coarse = np.arange(first, last + _STRIDE, _STRIDE).clip(first, last)
        around = np.concatenate([[np.inf], scanned(coarse)[0], [np.inf]])
        promising = coarse[~(around[1:-1] > np.minimum(around[:-2], around[2:]))]
        steps = np.unique((promising[:, None] + np.arange(1 - _STRIDE, _STRIDE)).clip(first, last))
        losses, heights, log_t, log_f = scanned(steps)
        best = losses.argmin()
        condition = self._condition_number(math.exp(log_t[best] - log_f[best]))
        return Peak(heights[best], log_t[best], log_f[best], condition)

    def _condition_number(self, ratio: float) -> float:
        """That of `I + ρ Φ C Φᵀ` or of `I + ρ Tᵀ Φᵀ Φ T`, whichever has the `order`."""
        if not len(self.values):
            return 1.0
        least = float(self.values.min()) if len(self.values) >= self.order else 0.0
        return (1 + ratio * float(self.values.max())) / (1 + ratio * least)

    def _binned(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rising values, powers and counts, with values merged that a step of the scan spans."""
        values, powers = self.values.cpu().numpy(), self.powers.cpu().numpy()
        bins = (np.log(values.max(initial=0) / values) / _STEP + 0.5).astype(int)
        counts = np.ones(len(values)) if self.counts is None else self.counts.cpu().numpy()
        sizes = np.bincount(bins, np.abs(counts))  # interpolation may give a negative count
        used = np.flatnonzero(sizes)[::-1]
        means = np.bincount(bins, values * np.abs(counts))[used] / sizes[used]
        return means, np.bincount(bins, powers)[used], np.bincount(bins, counts)[used]


def is_diagonal_problem(prior: Gaussian, data: Observations) -> bool:
    """Whether `Φ C Φᵀ` and the noise are both diagonal, so that the spectrum can be read off."""
    return is_diagonal(prior, data) and not data.has_exact


def grid_spectra(start: Snapshot, data: Observations) -> Callable[[Snapshot], Spectrum]:
    """For a whole grid: the spectrum at any scales, at the nodes that stand for all frequencies."""
    assert isinstance(start.latent, MaternField)
    nodes, (_, seen, variance) = start.latent.nodes(), transformed(start.gaussian(), data)
    powers = nodes.gathered(seen.square().sum(0)) / variance
    noise = data.constant.plus(0.0, seen.shape[1], data.blocks[0].noise.logdet())

    def spectrum(prior: Snapshot) -> Spectrum:
        assert isinstance(prior.latent, MaternField)
        values = prior.latent.spectrum_at(nodes) * (prior.outputscale / variance)
        return Spectrum(values, powers, noise, EvidenceTerms(), data.outputs, counts=nodes.counts)

    return spectrum


def summarised(prior: Gaussian, data: Observations, one_factor: bool) -> Observations:
    """`data` as `spectrum_of` takes them. `one_factor` says that the prior will only be scaled."""
    if is_diagonal_problem(prior, data):
        return data
    if data.normal is None:
        return square_root_statistics(data)
    # The eigenvalues of the normal equations are quicker than an SVD, but are only known relative
    # to the largest. Where some column would lose half of its digits, they are not enough.
    squares = data.normal.gram.diagonal()
    alike = bool(((squares == 0) | (squares > EPS**0.5 * squares.max())).all())
    if alike and one_factor and not data.blocks and scalar_variance(prior.covariance) is not None:
        return data
    return as_blocks(data)


def spectrum_of(prior: Gaussian, data: Observations) -> Spectrum:
    """For `summarised` data about the prior's mean."""
    if data.normal is not None:
        return _of_normal_equations(prior, data)
    if is_diagonal_problem(prior, data):
        return _of_entries(prior, data)
    noisy, *exact = data.blocks
    given, residual, covariance = noisy.design.dense(), noisy.residual, prior.covariance
    rows, exact_terms = covariance.root_transpose(given), EvidenceTerms()
    error = rank_bound(len(rows)) * (given * covariance.scales()).norm()
    if exact:
        # They fix some of the white unknowns u, where x = T u, and the noisy rows see the rest.
        start, fixed, volume, _ = solve_exact_rows(prior, covariance.root_transpose, exact[0], data)
        exact_terms = EvidenceTerms(start.square().sum(), fixed.shape[1], volume)
        rows, residual = rows - rows @ fixed @ fixed.mT, residual - rows @ start
    if rows.shape[1] > len(rows):  # a square matrix with the same left singular vectors
        rows = torch.linalg.qr(rows.mT, mode="r").R.mT
    left, singular, _ = svd(rows)
    seen = singular > error
    seen[prior.covariance.rank :] = False
    doubtful = seen & (singular < error * data.row_eps / EPS)
    if not exact and doubtful.any():
        # A small column is exact to its own precision. A difference of large ones is not.
        directions = covariance.multiply(left[:, doubtful].mT @ given) / singular[doubtful, None]
        terms = (directions * given.norm(dim=0)).norm(dim=1)
        seen[doubtful] = singular[doubtful] > rank_bound(0, data.row_eps) * terms
    along = left[:, seen].mT @ residual
    unexplained = (residual - left[:, seen] @ along).square().sum()
    noise = data.constant.plus(unexplained, len(rows))
    return Spectrum(
        singular[seen].square(), along.square().sum(1), noise, exact_terms, data.outputs
    )


def _of_normal_equations(prior: Gaussian, data: Observations) -> Spectrum:
    variance = scalar_variance(prior.covariance)
    assert data.normal is not None and variance is not None
    values, vectors = torch.linalg.eigh(data.normal.gram)
    seen = values > rank_bound(0) * values[-1:]
    powers = (vectors.mT @ data.normal.cross)[seen].square().sum(1) / values[seen]
    square, rows, logdet = data.constant
    noise = EvidenceTerms((square - powers.sum()).clamp_min(0), rows, logdet)
    return Spectrum(variance * values[seen], powers, noise, EvidenceTerms(), data.outputs)


def _of_entries(prior: Gaussian, data: Observations) -> Spectrum:
    ((design, residual, noise, _),) = data.blocks
    index, weight = design.reads()
    values = prior.covariance.diagonal()[index] * weight.square() / noise.diagonal()
    powers, seen = residual.square().sum(1) / noise.diagonal(), values > 0
    terms = data.constant.plus(powers[~seen].sum(), len(design), noise.logdet())
    return Spectrum(values[seen], powers[seen], terms, EvidenceTerms(), data.outputs)
