"""The solvers, and the rule that chooses among them."""

import math
import warnings
from typing import Any

import torch
from linear_operator.utils.warnings import NumericalWarning

from .._support.limits import fits
from .._support.products import no_autocast
from ..measurements.grouping import group_entries
from ..measurements.observations import ContradictionError, Observations
from .base import Solution
from .cholesky import Cholesky
from .dual import Dual
from .entries import ObservedEntries, serves
from .iterative import Iterative
from .problem import Gaussian
from .qr import QR

SOLVERS = {solver.name: solver for solver in (Cholesky, QR, Dual, Iterative, ObservedEntries)}
LARGEST_DIRECT = 10_000  # the order of a matrix that is still factorised
LARGEST_DETOUR = 4096  # unknowns up to which an ill-conditioned dual problem goes to QR
WORST_CONDITION = 1e7  # leaves about nine digits


def solve(prior: Gaussian, data: Observations, solver: str = "auto", *limits: Any) -> Solution:
    """Run the named solver. `StructuredPrior.condition` states the rule behind "auto".

    `limits` are the tolerance and the most iterations, for the iterative solver.
    """
    if solver != "auto" and solver not in SOLVERS:
        raise ValueError(f"solver is {solver!r}, but must be one of {['auto', *SOLVERS]}")
    with no_autocast(prior.device):
        data = group_entries(prior.space, data)
        kind = first_choice(prior, data) if solver == "auto" else SOLVERS[solver]
        if kind is Iterative:
            return Iterative(prior, data, *limits)
        if solver == "auto" and kind in (Cholesky, Dual):
            return _checked(kind, prior, data)
        return kind(prior, data)


def first_choice(prior: Gaussian, data: Observations, direct: bool = False) -> type[Solution]:
    if serves(prior, data):
        return ObservedEntries
    unknowns = prior.space.rank
    dual = data.rows < unknowns and not prior.improper
    order = data.rows if dual else unknowns
    large = order > LARGEST_DIRECT or not fits(8 * order**2)
    if large and not direct and not data.has_exact and fits(8 * unknowns):
        return Iterative
    return Dual if dual else QR if prior.improper else Cholesky


def _checked(kind: type[Solution], prior: Gaussian, data: Observations) -> Solution:
    unknowns = prior.space.rank
    rescue = fits(8 * unknowns**2) and (kind is Cholesky or unknowns <= LARGEST_DETOUR)
    try:
        solution = kind(prior, data)
    except (torch.linalg.LinAlgError, ContradictionError):
        if not rescue:
            raise
        return QR(prior, data)
    condition = solution.condition_number()
    if condition > WORST_CONDITION and rescue:
        return QR(prior, data)
    if 1e12 < condition < math.inf:
        warnings.warn(
            f"solver={kind.name!r} met a condition number of {condition:.0e} and lost that many "
            "digits; solver='qr' would keep them, but is too large to choose unasked",
            NumericalWarning,
            stacklevel=2,
        )
    return solution
