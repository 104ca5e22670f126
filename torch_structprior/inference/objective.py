"""What learning maximises: the evidence and the hyperpriors, for the unknowns that are chosen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import gpytorch
import torch
from torch import Tensor, nn

from .._support.conjugate_gradients import Stopping
from .._support.scales import own_scales
from ..measurements.observations import Observations
from ..solvers.choice import prepared
from ..solvers.costs import Costs
from ..solvers.kernel import scalar_variance
from ..solvers.problem import Snapshot
from .data_scales import DataScales, data_scales
from .evidence import Evidence, evidence_function
from .parameters import PriorParameters, snapshot

NOISE_FLOOR = 1e-10  # times the data's mean square: on exact data the evidence has no maximum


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

    def __init__(
        self, prior: PriorParameters, data: Observations, device: torch.device, unknowns: Unknowns
    ) -> None:
        self.prior, self.device, self.unknowns = prior, device, unknowns
        self.start = self.snapshot()
        gaussian = self.start.gaussian()
        gaussian.require_proper("evidence")
        self.data = prepared(gaussian, data)
        self.costs = Costs(gaussian, self.data)
        # The sizes of exact rows are judged before they are merged.
        sizes = data_scales(self.start, gaussian.centred(data if data.has_exact else self.data))
        self.sizes = self._usable(sizes)
        self.log_noise = torch.zeros((), dtype=torch.float64, device=device)
        self.log_noise.requires_grad_(unknowns.noise)
        self._evidence: Evidence | None = None

    def _usable(self, sizes: DataScales) -> DataScales:
        if self.unknowns.noise or self.data.has_exact:
            # Data that equal the prior mean have no scale of their own.
            return sizes._replace(residual=sizes.residual or NOISE_FLOOR**2)
        return sizes._replace(residual=max(sizes.residual, 1.0))  # at least their known noise

    def use_solver(self, name: str) -> None:
        """Summarise the data for this direct solver, before `loss` is called."""
        if self.unknowns.reobserve is None:
            self._evidence = evidence_function(self.start, self.data, name)

    def snapshot(self) -> Snapshot:
        return snapshot(self.prior, self.device, self.unknowns.level)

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
            evidence = evidence_function(current, self.unknowns.reobserve(), "cholesky", once=True)
        total = evidence(current, self.noise_factor()) + log_hyperpriors(self.prior)
        return -(total + self.correction()) / (self.sizes.rows * self.data.outputs)


def log_hyperpriors(module: gpytorch.Module) -> Tensor | float:
    hyperpriors = module.named_priors()
    return sum(prior.log_prob(value(owner)).sum() for _, owner, prior, value, _ in hyperpriors)
