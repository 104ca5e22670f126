"""The rule that chooses a solver, from what each says of its needs and cost.

"auto" takes:

1. "entries", wherever it applies. That includes a whole grid with equal noise under `sp.Smooth`.
2. Otherwise a dense solver: "qr" at slack inf, "dual" for N < m rows, and "cholesky" for more.
3. "sparse" in its place, if the dense one is not `INSTANT`, and is slower or too large.
4. "iterative" in the place of either, if that is too large, or is neither `QUICK` nor within
   `EXACTNESS` times the iteration's time. If iteration fails, the exact solver runs after all.

A solver that meets too large a condition number hands the problem on: "cholesky" and "dual" to
"qr" above `WORST_CONDITION`, and "sparse" to a dense or the iterative solver above
`HOPELESS_CONDITION`. Under a flat prior it stays, up to `GAP_CONDITION`, unless QR is quick.
"""

import contextlib
import math
import warnings
from typing import NamedTuple

import torch
from linear_operator.utils.warnings import NumericalWarning

from .._dense.conjugate_gradients import NotConvergedError, Stopping
from .._dense.rounding import GAP_CONDITION, HOPELESS_CONDITION, WORST_CONDITION
from .._plumbing.compat import no_autocast
from .._plumbing.limits import LARGEST_DETOUR, TooLargeError, fits, memory_shortfall
from ..measurements.grouping import group_entries
from ..measurements.observations import ContradictionError, Observations
from .base import Solution
from .cholesky import Cholesky
from .costs import INSTANT, Problem
from .dual import Dual
from .entries import IndependentEntries
from .iterative import Iterative
from .problem import Gaussian
from .qr import QR
from .sparse import SparseCholesky

SOLVERS: dict[str, type[Solution]] = {
    solver.name: solver
    for solver in (QR, Cholesky, Dual, IndependentEntries, SparseCholesky, Iterative)
}

QUICK = 1.0  # seconds below which any exact solver is preferred to iteration
PATIENCE = 5.0  # seconds that the digits of QR are worth
EXACTNESS = 2.0  # how many times longer an exact solver may take than iteration
LARGEST_DENSE = 10_000  # the order of a matrix that is still factorised if there is another way
SHORTER_GAPS = (
    "a prior of lower order; or shorten the longest gap or forecast, which stiffens a walk"
)


class Obstacle(NamedTuple):
    reason: str
    too_large: bool = False


class Costs(Problem):
    """What each solver, by its name, says of this problem."""

    def obstacle(self, name: str) -> Obstacle | None:
        """Why it cannot take the problem, if it cannot."""
        reason = SOLVERS[name].unmet_need(self)
        if reason is not None:
            return Obstacle(f"solver={name!r} {reason}")
        what, numbers = SOLVERS[name].memory(self)
        return None if fits(numbers) else Obstacle(memory_shortfall(numbers, what), True)

    def seconds(self, name: str) -> float:
        """The time for the mean, from a solver that can take the problem."""
        return SOLVERS[name].seconds(self)

    def run(self, name: str, stopping: Stopping | None = None) -> Solution:
        return SOLVERS[name].of(self, stopping or Stopping())


def solve(
    prior: Gaussian, data: Observations, solver: str = "auto", stopping: Stopping | None = None
) -> Solution:
    """Run the named solver, or the one that "auto" takes."""
    with no_autocast(prior.device):
        costs = Costs(prior, group_entries(prior.space, data))
        name = chosen_solver(costs, solver)
        if name == "iterative":
            try:
                return costs.run(name, stopping)
            except NotConvergedError:
                if solver != "auto" or not _is_affordable(costs, name := direct_solver(costs)):
                    raise
        return solve_directly(costs, name, solver, stopping)


def solve_directly(
    costs: Costs, name: str, asked: str = "auto", stopping: Stopping | None = None
) -> Solution:
    """Run this exact solver. Unless it was `asked` for, it hands on an ill-conditioned problem."""
    with no_autocast(costs.prior.device):
        if name in ("cholesky", "dual"):
            return _checked(costs, name, asked)
        return _checked_sparse(costs, asked, stopping) if name == "sparse" else costs.run(name)


def require_known(solver: str) -> None:
    if solver != "auto" and solver not in SOLVERS:
        raise ValueError(f"solver is {solver!r}, but must be one of {['auto', *SOLVERS]}")


def chosen_solver(costs: Costs, solver: str) -> str:
    """The name of the solver to run. If it cannot run, the error names those that can."""
    require_known(solver)
    name = automatic_solver(costs) if solver == "auto" else solver
    obstacle = costs.obstacle(name)
    if obstacle is None:
        return name
    error = TooLargeError if obstacle.too_large else ValueError
    raise error(f"{obstacle.reason}; {_cure(costs)}")


def direct_solver(costs: Costs) -> str:
    """The exact solver that takes the least time."""
    if IndependentEntries.unmet_need(costs) is None:
        return "entries"
    dense = dense_solver(costs)
    if costs.seconds(dense) < INSTANT or costs.obstacle("sparse"):
        return dense
    quicker = costs.seconds("sparse") < costs.seconds(dense)
    return "sparse" if quicker or not _is_affordable(costs, dense) else dense


def dense_solver(costs: Costs) -> str:
    if not costs.prior.proper:
        return "qr"
    return "dual" if costs.rows < costs.unknowns else "cholesky"


def automatic_solver(costs: Costs) -> str:
    name = direct_solver(costs)
    if name == "entries" or costs.obstacle("iterative"):
        return name
    allowed = seconds_for_exactness(costs)
    return name if _is_affordable(costs, name) and costs.seconds(name) <= allowed else "iterative"


def seconds_for_exactness(costs: Costs) -> float:
    """Up to which an exact solver is preferred to iteration."""
    return max(QUICK, EXACTNESS * costs.seconds("iterative"))


def _is_affordable(costs: Costs, name: str) -> bool:
    order = SOLVERS[name].dense_order(costs)
    return order <= LARGEST_DENSE and fits(8 * order**2) and costs.obstacle(name) is None


def _cure(costs: Costs) -> str:
    able = [repr(name) for name in SOLVERS if costs.obstacle(name) is None]
    if able:
        return "use solver=" + " or ".join(able)
    if costs.data.has_exact and fits(8 * costs.data.outputs * costs.unknowns):
        return "give every measurement a little noise, so that solver='iterative' can take them"
    return "use a finite slack and fewer rows, or a structure of lower rank at slack 0"


def _checked(costs: Costs, name: str, asked: str) -> Solution:
    """A solver that squares the condition number, and QR instead if that cost too many digits."""
    unknowns = costs.unknowns
    affordable = fits(8 * unknowns**2) and (name == "cholesky" or unknowns <= LARGEST_DETOUR)
    hands_on = affordable and asked != name
    try:
        solution = costs.run(name)
    except (torch.linalg.LinAlgError, ContradictionError):
        if not hands_on:
            raise
        return costs.run("qr")
    condition = solution.condition_number()
    if condition > WORST_CONDITION and hands_on:
        return costs.run("qr")
    if HOPELESS_CONDITION < condition < math.inf:
        cure = "solver='qr' would keep them" if fits(8 * unknowns**2) else "more noise would help"
        _warn_of_lost_digits(name, condition, cure)
    return solution


def _checked_sparse(costs: Costs, asked: str, stopping: Stopping | None) -> Solution:
    """The sparse solver, or another if adding `Φᵀ Σ⁻¹ Φ` to a huge C⁻¹ is lost to rounding.

    The others apply such a prior by transforms or differences, which lose nothing.
    """
    solution: Solution | torch.linalg.LinAlgError
    try:
        solution = costs.run("sparse")
        condition = solution.condition_number()
        if not condition > HOPELESS_CONDITION:
            return solution
    except torch.linalg.LinAlgError as error:  # so much was lost that a pivot is not positive
        solution = error
    dense = dense_solver(costs)
    others = [dense] if _is_affordable(costs, dense) else []
    others = [name for name in (*others, "iterative") if not costs.obstacle(name)]
    # Iteration would only estimate the variances in a long gap, less well, and both are slow.
    tolerable = not (
        costs.prior.proper or isinstance(solution, Exception) or condition > GAP_CONDITION
    )
    if asked == "auto" and others and not (tolerable and _is_slow(costs, others[0])):
        with contextlib.suppress(NotConvergedError, torch.linalg.LinAlgError):
            return solve(costs.prior, costs.data, others[0], stopping)
    cure = "use a better conditioned prior: for sp.Smooth, a shorter lengthscale or a lower order"
    if not costs.prior.proper:
        cure = f"use {SHORTER_GAPS}"
    # Unless the loss is tolerable, "auto" has just tried the other solver in vain.
    if others and (others[0] == dense if tolerable else asked != "auto"):
        cure = f"solver={others[0]!r} would keep them"
    if isinstance(solution, Exception):
        if asked == "auto" or not others:
            raise solution
        raise torch.linalg.LinAlgError(f"solver='sparse' lost all of its digits; {cure}")
    _warn_of_lost_digits("sparse", condition, cure)
    return solution


def _is_slow(costs: Costs, name: str) -> bool:
    return name == "iterative" or costs.seconds(name) > PATIENCE


def _warn_of_lost_digits(name: str, condition: float, cure: str) -> None:
    warnings.warn(
        f"solver={name!r} met a condition number of {condition:.0e}, and may have lost "
        f"{min(math.log10(condition), 16):.0f} of its 16 digits; {cure}",
        NumericalWarning,
        stacklevel=3,
    )
