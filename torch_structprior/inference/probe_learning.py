"""Maximising the evidence with no determinant, by comparing the data with simulations.

With `S = Φ C Φᵀ + Σ` and `α = S⁻¹ r`, the derivative of the log evidence is

    (αᵀ dS α - tr(S⁻¹ dS)) / 2

The trace is the mean of the first term over data that are drawn from the model, so J such draws
estimate it, each with one solve. Their random numbers are fixed, which makes the result repeat.
They add 1/J to its variance, where the data's own is 1. Steps are Newton's, with the average
information `αᵀ dS_i S⁻¹ dS_j α / 2` as the curvature (Gilmour, Thompson and Cullis, 1995).

For counts the data are those of a step of Newton's towards the mode, and each round takes one. The
determinant then also changes as the mode x moves, which adds `-zᵀ dC⁻¹ x` to the derivative, where
z is the correction of the mean for skewness. The draws give the variances in z.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._dense.conjugate_gradients import Stopping
from .._plumbing.progress import progress_bar
from .._plumbing.random import seeded
from ..covariances import Covariance
from ..measurements.observations import Observations
from ..solvers.iterative import precision_system
from ..solvers.precision_system import DataTerm
from ..solvers.problem import Gaussian
from .laplace import CountData
from .optimise import Bounds, assign, flattened, gradient_of

MOST_PARAMETERS = 16  # each takes a solve in every round
_ROUNDS, _USUAL_ROUNDS = 60, 10  # at most, and what the progress bar expects
# The draws hold this many numbers in all, so a small problem gets many and a large one gets one.
_SIMULATED_NUMBERS, _MOST_SIMULATIONS = 1 << 18, 256
_LONGEST_STEP = 2.0  # in the log of a scale
_REVERSAL = 0.7  # the share of the last step that the next must undo to count as turning back
# The curvature takes most of the solves, so it is kept until the log of a scale moves this far.
_STALE = 1.0
_DIFFERENCE = 1e-5  # the step that gives dC and the hyperpriors' curvature, which need few digits
# A solve stops when its error is this share of the posterior's standard deviation.
_SOLVE_ERROR = 0.02
# Stop when a step would gain less than this many nats, or this many for each row.
_GAIN, _GAIN_FOR_EACH_ROW = 0.01, 2e-5


class Objective(Protocol):
    """At the present numbers of what is learned."""

    rows: int
    learns_noise: bool

    @property
    def counts(self) -> CountData | None: ...
    def gaussian(self) -> Gaussian: ...
    def covariance(self) -> Covariance: ...
    def observations(self, prior: Gaussian) -> Observations: ...
    def noise_factor(self) -> Tensor: ...
    def shaped_noise(self) -> Covariance | None: ...  # if more of it is learned than a factor
    def correction(self) -> Tensor | float: ...
    def log_hyperpriors(self) -> Tensor: ...

    eta: Tensor | None  # for counts, where their Gaussian data are made


def maximize_by_probes(
    objective: Objective, bounds: dict[Tensor, Bounds], stopping: Stopping
) -> None:
    """Move the tensors that are the keys of `bounds`, in place, to a maximum within them."""
    tensors = list(bounds)
    lower, upper = np.repeat(list(bounds.values()), [t.numel() for t in tensors], axis=0).T
    scoring = _Scoring(objective, tensors, stopping)
    enough = max(_GAIN, _GAIN_FOR_EACH_ROW * objective.rows)
    longest, previous = _LONGEST_STEP, np.zeros(len(lower))
    with progress_bar("learning", _USUAL_ROUNDS) as bar:
        for _ in range(_ROUNDS):
            point, (slope, curvature) = flattened(tensors), scoring.derivatives()
            free = ~(((point <= lower) & (slope < 0)) | ((point >= upper) & (slope > 0)))
            step = _newton_step(slope * free, curvature * np.outer(free, free), longest)
            if step @ curvature @ previous < -_REVERSAL * previous @ curvature @ previous:
                longest = np.abs(previous).max() / 2  # the last step overshot the maximum
                step = _newton_step(slope * free, curvature * np.outer(free, free), longest)
            previous = np.clip(point + step, lower, upper) - point
            assign(tensors, point + previous)
            if slope @ previous / 2 < enough and scoring.is_at_mode:
                return
            bar.total = max(bar.total, bar.n + 2)
            bar.update()
    warnings.warn(
        f"the scales were still moving after {_ROUNDS} rounds; the data may not determine them "
        "all, so hold one fixed or give the noise",
        NumericalWarning,
        stacklevel=2,
    )


def _newton_step(slope: np.ndarray, curvature: np.ndarray, longest: float) -> np.ndarray:
    """Levenberg's step, damped until no coordinate moves by more than `longest`."""
    damping = 1e-9 * max(np.trace(curvature), 1.0)
    while True:
        step = np.linalg.solve(curvature + damping * np.eye(len(slope)), slope)
        if not np.abs(step).max() > longest:
            return step
        damping *= 2


class _Fit(NamedTuple):
    """Posterior means for some data sets, in rows."""

    x: Tensor
    multipliers: Tensor  # C⁻¹ x, which is Φᵀ α
    misfits: list[Tensor]  # r - Φ x for each block, which is Σ α


class _Scoring:
    """The slope and the curvature of the log evidence. Each solve starts from the one before."""

    def __init__(self, objective: Objective, tensors: list[Tensor], stopping: Stopping) -> None:
        self.objective, self.tensors, self.stopping = objective, tensors, stopping
        self.is_at_mode = True
        with torch.no_grad():
            prior, self.first_factor = objective.gaussian(), objective.noise_factor()
            self.data = objective.observations(prior)
        self.summary = DataTerm(prior, self.data).summary()
        size = max(prior.space.rank, self.data.rows)
        self.simulations = min(max(_SIMULATED_NUMBERS // size, 1), _MOST_SIMULATIONS)
        self._errors: dict[str, Tensor] = {}
        self._curvature_at: np.ndarray | None = None

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        with torch.no_grad():
            prior, counts = self.objective.gaussian(), self.objective.counts
            self.data = data = self.objective.observations(prior)
            summary = self.summary.scaled(self.first_factor / self.objective.noise_factor())
            changes = counts or self.objective.shaped_noise()
            self.system = precision_system(prior, data, self.stopping, None if changes else summary)
            generator = seeded()
            truths = prior.covariance.draw(self.simulations, generator)
            rows = [
                torch.cat([block.residual.mT, signal + block.noise.draw(len(truths), generator)])
                for block, signal in zip(data.blocks, self.system.data.measure(truths), strict=True)
            ]
            guesses = torch.cat([truths.new_zeros(data.outputs, truths.shape[1]), truths])
            fit = self._fitted("data", rows, guesses)
            point = flattened(self.tensors)
            if self._curvature_at is None or np.abs(point - self._curvature_at).max() > _STALE:
                self._curvature = self._average_information(fit) * data.outputs
                self._curvature_at = point
            skew = self._step_to_mode(counts.centred(prior), fit, truths) if counts else None
        slope = self._slope(fit, skew)
        of_hyperpriors, their_curvature = self._hyperprior_derivatives()
        return slope + of_hyperpriors, self._curvature + their_curvature

    def _step_to_mode(self, counts: CountData, fit: _Fit, truths: Tensor) -> _Fit:
        """Move η on, and give z."""
        eta = self.objective.eta
        assert eta is not None
        step = (counts.predictor(fit.x[0]) - eta).clamp(-_LONGEST_STEP, _LONGEST_STEP)
        self.objective.eta = eta + step
        self.is_at_mode = bool(step.square().mean().sqrt() < _SOLVE_ERROR)
        (errors,), (_, weight, third) = (
            self.system.data.measure(truths - fit.x[1:]),
            counts.derivatives(eta),
        )
        pull = errors.square().mean(0, keepdim=True) * third / 2
        return self._fitted("skewness", [pull / weight], torch.zeros_like(fit.x[:1]))

    def _fitted(self, name: str, rows: list[Tensor], guesses: Tensor, loosen: float = 1.0) -> _Fit:
        """The posterior means for these data. Iteration starts at `guesses`, corrected by the
        error that they had in the last round's solve of this name."""
        system, right = self.system, self.system.data.weighted(rows)
        energy = float((right * system.precondition(system.covariance.project(right))).sum(1).max())
        directions = min(self.data.rows, system.covariance.rank)
        tolerance = min(loosen * _SOLVE_ERROR * (directions / (energy or 1.0)) ** 0.5, 0.1)
        start = guesses + self._errors.get(name, 0.0)
        found = system.iterate(right, self.stopping._replace(tolerance=tolerance), start)
        self._errors[name] = found.x - guesses
        misfits = [r - m for r, m in zip(rows, system.data.measure(found.x), strict=True)]
        return _Fit(found.x, system.prior_term(found), misfits)

    def _noise_products(self, misfits: list[Tensor]) -> Tensor:
        """`mᵢᵀ Σ⁻¹ mⱼ` for all pairs of rows."""
        pairs = zip(self.system.data.blocks, misfits, strict=True)
        return torch.stack([block.noise.solve(m) @ m.mT for block, m in pairs]).sum(0)

    @torch.enable_grad()
    def _slope(self, fit: _Fit, skew: _Fit | None) -> np.ndarray:
        outputs, objective = self.data.outputs, self.objective
        weights = fit.x.new_full((len(fit.x),), -outputs / self.simulations)
        weights[:outputs] = 1
        prior, log_factor = objective.gaussian(), objective.noise_factor().log()
        x, multipliers = fit.x, fit.multipliers
        if skew is not None:  # the data come first, and get 2 z
            first = torch.arange(len(x), device=x.device)[:, None] == 0
            x, multipliers = x + 2 * first * skew.x, multipliers + 2 * first * skew.multipliers
        # Functions of the parameters whose derivatives are `αᵀ dS α` for each data set.
        if self.system.by_precision:
            terms = -(x * prior.covariance.solve(fit.x)).sum(1)
        else:
            terms = (multipliers * prior.covariance.multiply(fit.multipliers)).sum(1)
        if (noise := objective.shaped_noise()) is None:
            terms = terms + self._noise_products(fit.misfits).diagonal() * log_factor
        else:
            terms = terms - (fit.misfits[0] * noise.solve(fit.misfits[0])).sum(1)
        square, rows, _ = self.data.constant  # of rows that were merged away
        total = (weights @ terms + (square - outputs * rows) * log_factor) / 2
        if (shift := prior.shift()) is not None:
            total = total + (multipliers + fit.multipliers)[:outputs].sum(0) @ shift / 2
        return gradient_of(total + objective.correction(), self.tensors)

    def _average_information(self, fit: _Fit) -> np.ndarray:
        # α mixes the data's and one draw's, which averages the observed and expected information.
        # For a scale that is off by the factor ρ, the step is then 2 (ρ - 1) / (ρ + 1) ≈ log ρ.
        def mixed(values: Tensor) -> Tensor:
            return (values[:1] + values[-1:]) / 2**0.5

        x, multipliers, misfits = mixed(fit.x), mixed(fit.multipliers), [*map(mixed, fit.misfits)]
        changes = self._covariance_changes(x, multipliers)
        rows = self.system.data.measure(changes)  # dS α for each parameter
        learns_noise = self.objective.learns_noise
        if (noise := self.objective.shaped_noise()) is not None:  # dΣ = -Σ dΣ⁻¹ Σ
            rows[0] -= noise.multiply(self._differences(lambda: self._noise_solve(misfits[0])))
        for block_rows, misfit in zip(rows, misfits, strict=True) if noise is None else ():
            block_rows[-1:] += misfit * learns_noise  # the noise is the last parameter
        # `uᵀ S⁻¹ u` is the least value of `|u - Φ x|² + |x|²` in the norms of Σ and C.
        found = self._fitted("information", rows, changes, loosen=10.0)
        products = self._noise_products(found.misfits) + found.x @ found.multipliers.mT
        information = ((products + products.mT) / 4).cpu().numpy()
        information[-1, -1] += learns_noise * float(self.data.constant.rows) / 2
        return information

    def _noise_solve(self, misfit: Tensor) -> Tensor:
        noise = self.objective.shaped_noise()
        assert noise is not None
        return noise.solve(misfit)

    def _differences(self, value: Callable[[], Tensor]) -> Tensor:
        """The derivative of a row in each parameter."""
        point, before, changes = flattened(self.tensors), value(), []
        for unit in np.eye(len(point)):
            assign(self.tensors, point + _DIFFERENCE * unit)
            changes.append((value() - before) / _DIFFERENCE)
        assign(self.tensors, point)
        return torch.cat(changes)

    def _covariance_changes(self, x: Tensor, multipliers: Tensor) -> Tensor:
        """`dC C⁻¹ x` for each parameter, by finite differences."""
        by_precision = self.system.by_precision

        def product(covariance: Covariance) -> Tensor:
            return covariance.solve(x) if by_precision else covariance.multiply(multipliers)

        change = self._differences(lambda: product(self.objective.covariance()))
        return -self.system.covariance.multiply(change) if by_precision else change  # dC = -C dQ C

    @torch.enable_grad()
    def _hyperprior_derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        point = flattened(self.tensors)

        def slope_at(values: np.ndarray) -> np.ndarray:
            assign(self.tensors, values)
            total = self.objective.log_hyperpriors()
            return gradient_of(total, self.tensors) if total.requires_grad else 0 * point

        moved = np.stack([slope_at(point - _DIFFERENCE * unit) for unit in np.eye(len(point))])
        slope = slope_at(point)
        return slope, np.diag(np.diag(moved - slope).clip(0) / _DIFFERENCE)
