"""What learning maximises: the evidence and the hyperpriors, for the unknowns that are chosen."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import gpytorch
import torch
from torch import Tensor, nn

from .._dense.conjugate_gradients import Stopping
from .._plumbing.limits import fits
from .._plumbing.scales import own_scales
from ..covariances import Covariance
from ..covariances.base import scalar_variance
from ..measurements.grouping import group_entries
from ..measurements.observations import Observations
from ..measurements.summaries import as_blocks, sufficient_statistics
from ..solvers.choice import Costs, chosen_solver, direct_solver
from ..solvers.costs import FLOP_SECONDS, INSTANT, VECTOR_SECONDS
from ..solvers.problem import Gaussian, Snapshot
from ..solvers.repeated import for_many_solves, qr_if_instant, scan_pays
from ..solvers.whole_grid import is_whole_grid
from .data_scales import DataScales, data_scales
from .evidence import Evidence, evidence_function, solving, spectral_evidence
from .parameters import PriorParameters, covariance_snapshot, snapshot
from .profile import SOLVES, Profile
from .spectrum import Spectrum, grid_spectra, is_diagonal_problem, spectrum_of, summarised

NOISE_FLOOR = 1e-10  # times the data's mean square: on exact data the evidence has no maximum
_OVERHEAD = 2e-3  # seconds of Python in one spectrum


@dataclass(frozen=True)
class Unknowns:
    """What to learn, and how."""

    parameters: Sequence[nn.Parameter]  # of the prior or of the design; frozen ones are skipped
    noise: bool  # a factor on the data's noise
    level: Tensor | None = None  # a mean `(n,)` that was taken from the data, for the prior's own
    reobserve: Callable[[], Observations] | None = None  # the data anew, if parameters change them
    steps: int = 200  # of L-BFGS, at most
    solver: str = "auto"
    stopping: Stopping = Stopping()


class Objective:
    """`-(log p(y) + log hyperpriors)` for each measured value, at the prior's current numbers.

    The data are given about the prior's anchor, which no hyperparameter moves.
    """

    counts = None
    eta: Tensor | None = None

    def __init__(
        self, prior: PriorParameters, data: Observations, device: torch.device, unknowns: Unknowns
    ) -> None:
        self.prior, self.device, self.unknowns = prior, device, unknowns
        self.start = self.snapshot()
        gaussian = self.start.gaussian()
        gaussian.require_evidence()
        self.data = group_entries(gaussian.space, data)
        self.costs = Costs(gaussian, self.data)
        # Merging drops exact rows that repeat or are fixed, so their sizes are taken before it.
        sizes = data_scales(self.start, gaussian.centred(data if data.has_exact else self.data))
        self.flat = not gaussian.proper
        self.sizes = self._usable(self._beyond_flat(sizes) if self.flat else sizes)
        self.log_noise = torch.zeros((), dtype=torch.float64, device=device)
        self.log_noise.requires_grad_(unknowns.noise)
        self.rows, self.learns_noise = self.sizes.rows, unknowns.noise
        self.values = self.sizes.rows * self.data.outputs  # how many were measured
        self.has_hyperpriors = bool(_hyperpriors(prior))
        self.learned = [parameter for parameter in unknowns.parameters if parameter.requires_grad]
        # Whether learning can only multiply the prior's covariance by a number.
        self.one_factor = all(
            parameter is prior.raw_outputscale for parameter in self.learned
        ) and (prior.raw_slack is None or not self.learned)
        self.whole_grid = is_whole_grid(gaussian, self.data) and unknowns.reobserve is None
        self.spectrum_seconds = self._spectrum_seconds(gaussian)
        self._evidence: Evidence | None = None
        self._spectrum_at: Callable[[Snapshot], Spectrum] | None = None
        self._spectrum: Spectrum | None = None
        self._profile_at: Callable[[Snapshot], Profile] | None = None

    def flat_solver(self) -> str:
        """The solver for a prior with flat directions, which cannot simulate data for probes."""
        if self.unknowns.solver == "iterative":
            raise ValueError(
                "solver='iterative' cannot learn a prior with flat directions; use solver='sparse' "
                "or 'auto', or sp.Smooth"
            )
        name = self.unknowns.solver
        if name == "auto":
            name = for_many_solves(self.costs, direct_solver(self.costs))
        return qr_if_instant(self.costs, chosen_solver(self.costs, name))

    def _beyond_flat(self, sizes: DataScales) -> DataScales:
        """What is left of the data after a fit whose signal is as large as the noise.

        A level or a trend that the prior leaves free says nothing of any scale.
        """
        if not sizes.rows:
            return sizes
        signal, like = 1 / (sizes.signal or 1.0), self.start.outputscale
        slack = like.new_tensor(signal) if torch.is_tensor(self.start.slack) else self.start.slack
        pilot = replace(self.start, outputscale=like.new_tensor(signal * sizes.unit), slack=slack)
        solution = solving(self.start, self.data, self.flat_solver())(pilot, torch.ones_like(like))
        square, rows, _ = map(float, solution.data.constant.plus(*solution.terms))
        return sizes._replace(rows=round(rows), residual=square / max(rows * self.data.outputs, 1))

    def _usable(self, sizes: DataScales) -> DataScales:
        if self.unknowns.noise or self.data.has_exact:
            # Data that equal the prior mean have no scale of their own.
            return sizes._replace(residual=sizes.residual or NOISE_FLOOR**2)
        return sizes._replace(residual=max(sizes.residual, 1.0))  # at least their known noise

    def _spectrum_seconds(self, prior: Gaussian) -> float:
        """About what `spectrum` takes, in the terms of `Costs`."""
        rows, unknowns = self.costs.rows, self.costs.unknowns
        if self.flat:
            scaled = any(parameter is self.prior.raw_outputscale for parameter in self.learned)
            solves = SOLVES if scaled or self.learns_noise else 1  # with no factor to search
            return solves * (_OVERHEAD + self.costs.seconds(self.flat_solver()))
        if self.whole_grid:
            return _OVERHEAD
        if is_diagonal_problem(prior, self.data):
            return _OVERHEAD + VECTOR_SECONDS * unknowns
        order = min(rows, unknowns)
        if not fits(8 * order * unknowns):
            return math.inf
        flops = order**2 * (4 * unknowns + 20 * order)  # a QR factorisation and an SVD
        return _OVERHEAD + FLOP_SECONDS * flops + VECTOR_SECONDS * order * unknowns

    def summarise(self, solver: str) -> None:
        """Read the rows, before `spectrum` is called. `solver` is the one that learning takes."""
        if self.flat:
            reads_entries = all(block.design.reads_coordinates for block in self.data.blocks)
            scans = scan_pays(reads_entries and not self.data.normal, self.costs.unknowns, solver)
            solved = solving(self.start, self.data, solver)
            self._profile_at = lambda now: Profile(now, solved, scans)
            return
        prior = self.start.gaussian()
        # Normal equations are quicker to gather than a QR factor, but keep half as many digits.
        if solver == "cholesky" and self.costs.seconds("qr") > INSTANT:
            self.data = sufficient_statistics(self.data)
        if self.whole_grid:
            self._spectrum_at = at = grid_spectra(self.start, self.data)
            one = torch.ones_like(self.start.outputscale)
            self._evidence = lambda now, factor: at(now).log_evidence(one, factor)
        else:
            summary = summarised(prior, self.data, self.one_factor)

            def of_summary(now: Snapshot) -> Spectrum:
                gaussian = replace(now, bases=self.start.bases).gaussian()
                return spectrum_of(gaussian, gaussian.centred(summary))

            self._spectrum_at = of_summary
        if self.one_factor:
            self._spectrum = self._spectrum_at(self.start)
            self._evidence = spectral_evidence(self.start, self._spectrum)

    def spectrum(self) -> Spectrum | Profile:
        """At the prior's current numbers."""
        current = self.snapshot()
        if self._profile_at is not None:
            return self._profile_at(current)
        if self._spectrum is not None:
            spectrum = self._spectrum.scaled(current.outputscale / self.start.outputscale)
        else:
            assert self._spectrum_at is not None
            spectrum = self._spectrum_at(current)
        return spectrum._replace(order=min(self.costs.rows, self.costs.unknowns))

    def use_solver(self, name: str) -> None:
        """Summarise the data for this direct solver, before `loss` is called."""
        if self.unknowns.reobserve is None and self._evidence is None:
            self._evidence = evidence_function(self.start, self.data, name)

    def snapshot(self) -> Snapshot:
        return snapshot(self.prior, self.device, self.unknowns.level)

    def gaussian(self) -> Gaussian:
        return self.snapshot().gaussian()

    def covariance(self) -> Covariance:
        return covariance_snapshot(self.prior, self.device).gaussian().covariance

    def observations(self, prior: Gaussian) -> Observations:
        return prior.centred(as_blocks(self.data)).scaled(self.noise_factor())

    def shaped_noise(self) -> None:
        return None

    def noise_factor(self) -> Tensor:
        return self.log_noise.exp() * (self.sizes.residual if self.unknowns.noise else 1.0)

    def correction(self) -> Tensor | float:
        """`log(outputscale) / 2`: Bessel's correction, for a mean level that is estimated from the
        same data. Without it, few data would give outputscale 0."""
        if self.unknowns.level is None or scalar_variance(self.start.latent) is None:
            return 0.0
        return own_scales(self.prior)[0].value().to(self.device).log() / 2

    def loss(self) -> Tensor:
        current, evidence = self.snapshot(), self._evidence
        if evidence is None:
            assert self.unknowns.reobserve is not None
            evidence = evidence_function(current, self.unknowns.reobserve(), "cholesky")
        total = evidence(current, self.noise_factor()) + self.log_hyperpriors()
        return -(total + self.correction()) / self.values

    def log_hyperpriors(self) -> Tensor:
        return log_hyperpriors(self.prior, self.device)


def log_hyperpriors(module: nn.Module, device: torch.device) -> Tensor:
    terms = (prior.log_prob(value).sum().to(device) for prior, value in _hyperpriors(module))
    return sum(terms, torch.zeros((), dtype=torch.float64, device=device))


def _hyperpriors(module: nn.Module) -> list[tuple[gpytorch.priors.Prior, Tensor]]:
    """Each hyperprior, and the value that it is on."""
    if not isinstance(module, gpytorch.Module):
        return []
    return [(prior, value(owner)) for _, owner, prior, value, _ in module.named_priors()]
