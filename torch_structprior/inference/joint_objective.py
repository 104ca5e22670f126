"""The evidence of a sum, an autoregression or counts, as a function of all that is learned."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._dense.linalg import LOG_2PI
from .._dense.rounding import EPS, HOPELESS_CONDITION, WORST_CONDITION, rank_bound
from .._plumbing.random import ROUGH_DRAWS, fixed_probes
from .._plumbing.scales import own_scales
from ..covariances import Covariance
from ..covariances.arguments import as_noise
from ..covariances.processes import Process
from ..covariances.sources import CovarianceSource
from ..measurements.grouping import group_entries
from ..measurements.observations import Observations
from ..solvers.base import Solution
from ..solvers.choice import QUICK, Costs
from ..solvers.dual import with_copied_designs
from ..solvers.problem import Gaussian
from ..solvers.repeated import solve_step, too_stiff, trusted_condition
from ..structures.base import precision_of
from ..structures.labelled import LISTABLE
from .ascent import Curvature, Point
from .data_scales import typical_draws
from .evidence import prepared
from .experiment import Experiment, Observed
from .flat_volume import Term, volume_terms
from .laplace import find_mode
from .objective import log_hyperpriors
from .optimise import assign, attempt, flattened
from .parameters import covariance_snapshot, source_of, source_values
from .prior import Prior, StructuredPrior
from .shares import parts_of

_SETTLED = 3e-3  # Newton's last step in η. The evidence is then off by about its square
_ROOM = 3.0  # a condition number within this factor of the limit has stopped the climb
_STEP = 0.1  # of a central difference in the log of a variance


class _Evaluation(NamedTuple):
    """`-2 log p(y) = square + rest`: the misfit, and the price of the freedom to fit."""

    solution: Solution
    square: Tensor
    rest: Tensor


class JointObjective:
    """`log p(y) + log hyperpriors`. The data are about the prior's anchor."""

    def __init__(
        self,
        prior: Prior,
        experiment: Experiment,
        observed: Observed,
        learns_noise: bool,
        levels: Sequence[Tensor | None],
    ) -> None:
        self.prior, self.observed, self.learns_noise = prior, observed, learns_noise
        self.device, self.counts = observed.prior.device, observed.counts
        self.data = observed.gaussian_data()
        self.rows = len(observed.checked.data.blocks[0].design)
        noise = experiment.noise
        self.process = noise if learns_noise and isinstance(noise, Process) else None
        self.modules = nn.ModuleList([prior, *([self.process] if self.process else [])])  # type: ignore[list-item]
        self.log_noise = torch.zeros((), dtype=torch.float64, device=self.device)
        self.log_noise.requires_grad_(learns_noise)
        checked = observed.checked
        assert checked.design is not None
        self.shape = self.process._noise_shape(self.rows, checked.cells) if self.process else ()
        self.volumes = volume_terms(prior, observed.prior, checked.design, self.process, self.shape)
        pairs = zip(prior.parts, levels, strict=False)
        terms = (self._for_level(part) for part, level in pairs if level is not None)
        self.volumes += [term for term in terms if term is not None]
        self.noise_unit, self.solver = 1.0, "auto"
        self._trusted: float | None = None  # the largest condition number, after the first solve
        self.is_stiff = False  # whether the last solve came near that
        self.misfit = math.nan  # the `square` of the last point
        self.eta = None if self.counts is None else self.counts.estimate()  # of the last mode

    def use_solver(self, name: str) -> None:
        """Read the rows as this solver needs them, once."""
        self.solver, prior = name, self.observed.prior
        if self.counts is None and name != "iterative":
            fixed = self.process is None
            self.data = (
                prepared(prior, self.data, name) if fixed else with_copied_designs(prior, self.data)
            )

    def gaussian(self) -> Gaussian:
        return self.observed.form()

    def covariance(self) -> Covariance:
        return self.gaussian().covariance

    def noise_factor(self) -> Tensor:
        return self.log_noise.exp() * self.noise_unit

    def shaped_noise(self) -> Covariance | None:
        if self.process is None:
            return None
        noise = as_noise(self.process, self.rows, self.device, self.observed.checked.cells)
        return noise.scaled(self.noise_factor())

    def log_hyperpriors(self) -> Tensor:
        return sum(
            (log_hyperpriors(m, self.device) for m in self.modules), self.log_noise.new_zeros(())
        )

    def correction(self) -> Tensor | float:
        """Those volumes, and Bessel's correction for a level that was taken from the data."""
        return sum(term() for term in self.volumes)

    def _for_level(self, part: StructuredPrior) -> Term | None:
        """`log(outputscale) / 2`, without which an outputscale of 0 would hide the level's error.

        Counts of 0 set no upper limit, so for counts it levels off where η has a variance of 1.
        """
        if self.counts is None and source_of(part) is not None:
            return None
        latent, unit = covariance_snapshot(part, self.device).latent, 0.0
        if latent.flat is not None:
            return None
        if self.counts is not None:
            unit = float(typical_draws(latent).square().sum(1).mean()) / part.structure.size

        def term() -> Tensor:
            outputscale = own_scales(part)[0].value().to(self.device)
            return (outputscale / (1 + unit * outputscale)).log() / 2

        return term

    def observations(self, prior: Gaussian) -> Observations:
        """The Gaussian data at the present numbers. For counts, those of the next Newton step."""
        if self.counts is not None:
            assert self.eta is not None
            return self.counts.centred(prior).working(self.eta)
        data, noise = prior.centred(self.data).scaled(self.noise_factor()), self.shaped_noise()
        if noise is None:
            return data
        return replace(data, blocks=(data.blocks[0]._replace(noise=noise),))

    def solved(self, prior: Gaussian, data: Observations) -> Solution:
        """A `LinAlgError` tells that the evidence would be mostly rounding error."""
        costs = Costs(prior, data if self.counts is None else group_entries(prior.space, data))
        solution = solve_step(costs, self.solver)
        condition = solution.condition_number()
        if condition > WORST_CONDITION and self.solver == "dual" and costs.seconds("qr") < QUICK:
            return costs.run("qr")
        if self._trusted is None:
            self._trusted = trusted_condition(solution)
        if self._trusted < condition < math.inf:
            raise too_stiff(condition)
        self.is_stiff = self._trusted < _ROOM * condition < math.inf
        return solution

    def evaluated(self) -> _Evaluation:
        prior = self.gaussian()
        if self.counts is None:
            solution = self.solved(prior, self.observations(prior))
            square, rows, logdet = solution.data.constant.plus(*solution.terms)
        else:
            mode = find_mode(prior, self.counts.centred(prior), self.solved, self.eta, _SETTLED)
            solution, self.eta = mode.solution, mode.eta.detach()
            square, rows, logdet = mode.evidence_terms(solution)
        rest = solution.data.outputs * (rows * LOG_2PI + logdet)
        return _Evaluation(solution, torch.as_tensor(square), torch.as_tensor(rest))

    def fits_rounding(self, earlier: Tensor) -> bool:
        """Whether the way from that deviation to the present one moves `Φ w` only by rounding."""
        solution, checked = self.evaluated().solution, self.observed.checked
        space, (rows, _, noise, _) = solution.prior.space, checked.data.blocks[0]
        move, of_rows = solution.deviation - earlier, rank_bound(0, checked.data.row_eps)
        # Random factors keep the parts from cancelling each other, and then the entries.
        apart = move.norm(dim=0) * fixed_probes(ROUGH_DRAWS, space.rank, self.device)
        if checked.design is None or space.size > LISTABLE:
            errors = of_rows * rows.forward(apart)
        else:
            # All parts share the rounding of the rows, but each has that of its own products.
            own = max(checked.design.eps, solution.prior.flat_eps, precision_of(space).basis)
            sizes = of_rows * space.expand_flat(move).norm(dim=0)
            sizes = sizes + rank_bound(0, own) * space.expand_flat(apart).abs()
            signs = fixed_probes(ROUGH_DRAWS, space.size, self.device).sign()
            errors = checked.design.times(sizes * signs)
        return bool(noise.quadratic(rows.forward(move)) < noise.quadratic(errors) / ROUGH_DRAWS)

    @torch.enable_grad()
    def point(self, tensors: list[Tensor], place: np.ndarray, strict: bool = False) -> Point:
        """With these tensors at this place. If `strict`, a failure is raised."""
        assign(tensors, place)
        found: list[tuple[_Evaluation, Tensor]] = []

        def height() -> Tensor:
            found.append((self.evaluated(), self.log_hyperpriors() + self.correction()))
            (_, square, rest), hyperpriors = found[0]
            self.misfit = square.item()
            return hyperpriors - (square + rest) / 2

        def derivatives() -> tuple[np.ndarray, Curvature]:
            return self._derivatives(tensors, *found.pop())

        value = attempt(height)
        if not isinstance(value, Exception):
            return Point(place, value.item(), derivatives)
        if strict:
            raise value
        return Point(place, -math.inf, derivatives)

    def _derivatives(
        self, tensors: list[Tensor], evaluation: _Evaluation, hyperpriors: Tensor
    ) -> tuple[np.ndarray, Curvature]:
        """For the log of a variance, `-square` has the slope `xᵀ C⁻¹ x`, and `rest` the effective
        number of values. They are equal at the maximum, where the curvature is at most half that.
        """
        solution, *terms = evaluation
        fitted, free, pulled = (_gradient(term, tensors) for term in (*terms, hyperpriors))
        ends = np.cumsum([0, *(tensor.numel() for tensor in tensors)])
        runs = {t: slice(*ends[k : k + 2]) for k, t in enumerate(tensors)}
        if (self._trusted or 0.0) > HOPELESS_CONDITION:
            # In a long gap the determinant's derivative cancels, long before its value does.
            for module, part in zip(self.prior.parts, parts_of(solution.prior), strict=True):
                raw = own_scales(module)[0].raw
                if part.prior.covariance.flat and raw is not None and raw in runs:
                    free[runs[raw]] = self._slope_of_rest(raw, free[runs[raw]])
        fit, freedom = (np.abs(g).clip(EPS) for g in (fitted, free))
        # Their logarithmic mean makes the step `log(fit / freedom)`.
        ratio = np.log(fit / freedom)
        sizes = freedom * np.divide(np.expm1(ratio), ratio, np.ones_like(fit), where=ratio != 0)
        sizes = sizes / 2 + np.abs(pulled)
        blocks = []
        with torch.no_grad():
            for scale, source, information in self._sources(solution):
                own = [runs[p] for p in source.parameters() if p in runs]
                # Its slopes may both vanish, so it takes the curvature of its scale.
                for run in own:
                    sizes[run] = sizes[run].clip(sizes[runs[scale]] if scale in runs else 1.0)
                if own and information is not None:
                    blocks.append((own[0], _root(information.cpu().numpy())))
        return pulled - (fitted + free) / 2, Curvature(np.sqrt(sizes), blocks)

    @torch.no_grad()
    def _slope_of_rest(self, raw: Tensor, otherwise: np.ndarray) -> np.ndarray:
        """By a central difference, if both of its ends can be computed."""
        middle, ends = flattened([raw]), []
        for step in (-_STEP, _STEP):
            assign([raw], middle + step)
            ends.append(attempt(lambda: self.evaluated().rest))
        assign([raw], middle)
        lower, upper = ends
        if isinstance(lower, Exception) or isinstance(upper, Exception):
            return otherwise
        return flattened([(upper - lower) / (2 * _STEP)])

    def _sources(
        self, solution: Solution
    ) -> Iterator[tuple[Tensor | None, nn.Module, Tensor | None]]:
        """Each module that shapes a covariance, its scale, and its parameters' information."""
        for module, part in zip(self.prior.parts, parts_of(solution.prior), strict=True):
            source, information = source_of(module), None
            if isinstance(source, CovarianceSource) and part.prior.covariance.flat is not None:
                values, shape = source_values(
                    module, part.prior.space, part.coordinates(solution.deviation)
                )
                information = source._information(
                    values / module.outputscale.double().sqrt(), shape
                )
            if source is not None:
                yield own_scales(module)[0].raw, source, information
        if self.process is not None:
            design, residual, noise, _ = self.observations(solution.prior).blocks[0]
            misfit = (residual.mT - solution.row_means(design)) / noise.scales()
            yield self.log_noise, self.process, self.process._information(misfit, self.shape)


def _gradient(value: Tensor, tensors: list[Tensor]) -> np.ndarray:
    if not value.requires_grad:
        return 0 * flattened(tensors)
    found = torch.autograd.grad(value, tensors, retain_graph=True, materialize_grads=True)
    return np.nan_to_num(flattened(found))


def _root(information: np.ndarray) -> np.ndarray:
    """Of the information plus that of one more value, which keeps a step below about 1."""
    floor = 1 + rank_bound(len(information)) * information.trace()
    return np.linalg.cholesky(information + floor * np.eye(len(information)))
