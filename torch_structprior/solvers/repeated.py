"""The choice of a solver for learning, which solves one problem many times."""

import contextlib
import math

import torch

from .._dense.rounding import GAP_CONDITION, HOPELESS_CONDITION
from .base import Solution
from .choice import EXACTNESS, QUICK, SHORTER_GAPS, Costs, dense_solver
from .costs import INSTANT
from .sparse import SparseCholesky

EXACT_SOLVES = 60  # about what exact learning costs. Probes cost about one iterative solve
FEW_UNKNOWNS = 500  # up to which a search can afford many more solves than one climb


def seconds_for_a_step(costs: Costs) -> float:
    """Up to which an exact solver is preferred to probes."""
    return max(QUICK / 2, EXACTNESS * costs.seconds("iterative")) / EXACT_SOLVES


def prefers_probes(costs: Costs) -> bool:
    """To the sparse solver."""
    return not costs.obstacle("iterative") and costs.seconds("sparse") > seconds_for_a_step(costs)


def for_many_solves(costs: Costs, name: str) -> str:
    """`name`, or "sparse" in the place of a dense solver that is instant only once."""
    if name != dense_solver(costs) or EXACT_SOLVES * costs.seconds(name) < INSTANT:
        return name
    if costs.obstacle("sparse") or prefers_probes(costs):
        return name
    return "sparse" if costs.seconds("sparse") < costs.seconds(name) else name


def qr_if_instant(costs: Costs, name: str) -> str:
    """In the place of "cholesky", which would hide the peaks that lie beyond its digits."""
    return "qr" if name == "cholesky" and costs.seconds("qr") < INSTANT else name


def scan_pays(reads_entries: bool, unknowns: int, name: str) -> bool:
    """Whether to look for the far peak that a column in small units gives the evidence."""
    return not reads_entries and (unknowns <= FEW_UNKNOWNS or name != "sparse")


def dense_is_instant(costs: Costs) -> bool:
    return costs.seconds(dense_solver(costs)) < INSTANT


def solve_step(costs: Costs, name: str) -> Solution:
    """Run this solver. Where "sparse" loses its digits, an instant dense one takes over."""
    if name != "sparse":
        return costs.run(name)
    if SparseCholesky.unmet_need(costs):  # a kernel has become singular, and has no precision
        if costs.seconds(dense_solver(costs)) > QUICK:
            raise too_stiff(math.inf)
        return costs.run(dense_solver(costs))
    if not dense_is_instant(costs):
        try:
            return costs.run(name)
        except torch.linalg.LinAlgError as error:
            raise error if costs.prior.proper else too_stiff(math.inf) from None
    with contextlib.suppress(torch.linalg.LinAlgError):
        solution = costs.run(name)
        if solution.condition_number() <= HOPELESS_CONDITION:
            return solution
    return costs.run(dense_solver(costs))


def trusted_condition(start: Solution) -> float:
    """Up to which learning trusts an evidence, given its solution at the data's own scales.

    A large number there is due to gaps, and stiffer scales raise it by a factor.
    """
    if start.name != "sparse" or start.prior.proper:
        return HOPELESS_CONDITION
    condition, room = start.condition_number(), GAP_CONDITION / HOPELESS_CONDITION
    if not condition < GAP_CONDITION / 10:  # which leaves the scales no room to move
        return 0.0
    return min(max(room * condition, HOPELESS_CONDITION), GAP_CONDITION)


def too_stiff(condition: float) -> torch.linalg.LinAlgError:
    size = f"of {condition:.0e}" if condition < math.inf else "too large for float64"
    return torch.linalg.LinAlgError(
        f"learning met a condition number {size} at its start; use solver='qr', more "
        f"noise, or {SHORTER_GAPS}"
    )
