"""The rule that chooses a solver."""

import math
import warnings
from collections.abc import Callable

import torch
from linear_operator.utils.warnings import NumericalWarning

from .._support.conjugate_gradients import Stopping
from .._support.limits import fits
from .._support.products import no_autocast
from ..measurements.grouping import group_entries
from ..measurements.observations import ContradictionError, Observations
from .base import Solution
from .cholesky import Cholesky
from .dual import HOPELESS_CONDITION, Dual
from .entries import closed_form, solve_entries
from .iterative import Iterative
from .problem import Gaussian
from .qr import QR

DIRECT_SOLVERS: dict[str, Callable[[Gaussian, Observations], Solution]] = {
    "cholesky": Cholesky,
    "qr": QR,
    "dual": Dual,
    "entries": solve_entries,
}
LARGEST_DENSE = 10_000  # the order of a matrix that is still factorised
LARGEST_DETOUR = 4096  # unknowns up to which an ill-conditioned dual problem goes to QR
WORST_CONDITION = 1e7  # leaves about nine digits


def solve(
    prior: Gaussian, data: Observations, solver: str = "auto", stopping: Stopping | None = None
) -> Solution:
    """Run the named solver. `StructuredPrior.condition` states the rule behind "auto"."""
    names = ["auto", *DIRECT_SOLVERS, "iterative"]
    if solver not in names:
        raise ValueError(f"solver is {solver!r}, but must be one of {names}")
    with no_autocast(prior.device):
        data = group_entries(prior.space, data)
        name = chosen_solver(prior, data) if solver == "auto" else solver
        if name == "iterative":
            return Iterative(prior, data, stopping or Stopping())
        if solver == "auto" and name in ("cholesky", "dual"):
            return _checked(name, prior, data)
        return DIRECT_SOLVERS[name](prior, data)


def direct_solver(prior: Gaussian, data: Observations) -> str:
    """The cheapest exact solver."""
    if closed_form(prior, data):
        return "entries"
    if not prior.proper:
        return "qr"
    return "dual" if data.rows < prior.space.rank else "cholesky"


def chosen_solver(prior: Gaussian, data: Observations) -> str:
    name, unknowns = direct_solver(prior, data), prior.space.rank
    order = data.rows if name == "dual" else unknowns
    large = name != "entries" and (order > LARGEST_DENSE or not fits(8 * order**2))
    return "iterative" if large and not data.has_exact and fits(8 * unknowns) else name


def _checked(name: str, prior: Gaussian, data: Observations) -> Solution:
    """A solver that squares the condition number, and QR instead if that cost too many digits."""
    unknowns = prior.space.rank
    affordable = fits(8 * unknowns**2) and (name == "cholesky" or unknowns <= LARGEST_DETOUR)
    try:
        solution = DIRECT_SOLVERS[name](prior, data)
    except (torch.linalg.LinAlgError, ContradictionError):
        if not affordable:
            raise
        return QR(prior, data)
    condition = solution.condition_number()
    if condition > WORST_CONDITION and affordable:
        return QR(prior, data)
    if HOPELESS_CONDITION < condition < math.inf:
        warnings.warn(
            f"solver={name!r} met a condition number of {condition:.0e} and lost that many "
            "digits; solver='qr' would keep them, but is too large to choose unasked",
            NumericalWarning,
            stacklevel=2,
        )
    return solution
