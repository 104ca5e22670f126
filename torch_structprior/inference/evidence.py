"""The evidence (the marginal likelihood) as a function of the hyperparameters."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from ..measurements.observations import Observations
from ..measurements.summaries import as_blocks, square_root_statistics, sufficient_statistics
from ..solvers.base import Solution
from ..solvers.choice import Costs
from ..solvers.dual import with_copied_designs
from ..solvers.problem import Gaussian, Snapshot
from ..solvers.repeated import solve_step
from .spectrum import Spectrum

# Both are functions of a prior and a factor on the noise.
Evidence = Callable[[Snapshot, Tensor], Tensor]
Solving = Callable[[Snapshot, Tensor], Solution]


def evidence_function(start: Snapshot, data: Observations, name: str) -> Evidence:
    """The log evidence of `data`, by the direct solver of this name."""
    solved = solving(start, data, name)
    return lambda current, factor: solved(current, factor).log_evidence


def prepared(prior: Gaussian, data: Observations, name: str) -> Observations:
    """`data` for many solves. The dense solvers summarise them, so that none reads N rows again."""
    if name == "dual":
        return with_copied_designs(prior, as_blocks(data))
    if name == "qr":
        return square_root_statistics(data)
    return sufficient_statistics(data) if name == "cholesky" else data


def solving(start: Snapshot, data: Observations, name: str) -> Solving:
    """Solve for `data` by the direct solver of this name. They lie about the prior's anchor."""
    data = prepared(start.gaussian(), data, name)

    def solved(current: Snapshot, factor: Tensor) -> Solution:
        prior = replace(current, bases=start.bases).gaussian()
        return solve_step(Costs(prior, prior.centred(data).scaled(factor)), name)

    return solved


def spectral_evidence(start: Snapshot, spectrum: Spectrum) -> Evidence:
    """The same in O(R) time, from the spectrum at `start`, where only a common factor changes."""
    outputscale = start.outputscale.detach()
    return lambda current, factor: spectrum.log_evidence(current.outputscale / outputscale, factor)
