"""For each solver: what keeps it from a problem, and about how long it would take.

Times are in seconds on a common two-core processor. They are good to a factor of a few, which is
enough, since the solvers differ by orders of magnitude. Nothing is timed, so choices repeat.
"""

import functools
from typing import NamedTuple

import torch

from .._plumbing.limits import fits, memory_shortfall
from .._sparse.fill import Forecast
from ..measurements.observations import Observations
from ..measurements.reduced import Selection
from .entries import closed_form
from .problem import Gaussian
from .sparse import SparseProblem, sparse_problem

FLOP_SECONDS = 2e-11  # in a large float64 product
VECTOR_SECONDS = 1e-8  # for each unknown, in one step of conjugate gradients
STEP_SECONDS = 2e-4  # of Python, in that step
TRANSFORM_SECONDS = 2e-8  # for each unknown, in a product with a covariance that is not diagonal
# Steps that conjugate gradients typically take. Scattered entries precondition worst.
STEPS, STEPS_FOR_ENTRIES = 100, 500


class Obstacle(NamedTuple):
    reason: str
    too_large: bool = False


class Costs:
    """The estimates for one problem, whose entries have been grouped."""

    def __init__(self, prior: Gaussian, data: Observations) -> None:
        self.prior, self.data = prior, data
        self.unknowns, self.rows = prior.space.rank, data.rows
        self.diagonal_prior = prior.covariance.as_diagonal() is not None

    @functools.cached_property
    def _sparse(self) -> SparseProblem | str:
        return sparse_problem(self.prior, self.data)

    @functools.cached_property
    def _sparse_cost(self) -> Forecast:
        assert isinstance(self._sparse, SparseProblem)
        return self._sparse.cost()

    def obstacle(self, name: str) -> Obstacle | None:
        """Why the named solver cannot take this problem, if it cannot."""
        reason = self._unsuited(name)
        if reason is not None:
            return Obstacle(f"solver={name!r} {reason}")
        what, numbers = self._memory(name)
        return None if fits(numbers) else Obstacle(memory_shortfall(numbers, what), True)

    def _unsuited(self, name: str) -> str | None:
        if name == "entries" and closed_form(self.prior, self.data) is None:
            return (
                "needs sp.Entries with independent noise, a structure that ties entries, a finite "
                "slack and independent coordinates"
            )
        if name == "dual" and not self.prior.proper:
            return "needs a kernel, and slack=inf has none"
        if name == "iterative" and self.data.has_exact:
            return "cannot take exact measurements (zero or singular noise)"
        if name == "sparse" and isinstance(self._sparse, str):
            return f"needs {self._sparse}"
        return None

    def _memory(self, name: str) -> tuple[str, int]:
        """What takes the most memory, and how many float64s."""
        unknowns = f"{self.unknowns:.3g} unknowns"
        if name in ("cholesky", "qr"):
            lean = 5 if torch.is_grad_enabled() else 3  # autograd keeps each step's matrix
            copies = 8 if name == "qr" else lean if self.diagonal_prior else 6
            return f"a dense solve for {unknowns}", copies * self.unknowns**2
        if name == "dual":
            return f"the kernel matrix of {self.rows} rows", 4 * self.rows**2
        if name == "sparse":
            return f"the sparse factor for {unknowns}", self._sparse_cost.numbers
        return f"a vector of the {unknowns}", 8 * self.data.outputs * self.unknowns

    def seconds(self, name: str) -> float:
        """The time for the mean, from a solver that can take the problem."""
        m, rows = self.unknowns, self.rows
        if name == "sparse":
            return self._sparse_cost.seconds
        product = sum(block.design.product_seconds(self.prior.space) for block in self.data.blocks)
        transform = 0.0 if self.diagonal_prior else TRANSFORM_SECONDS * m
        if name == "iterative":
            entries = any(isinstance(block.design, Selection) for block in self.data.blocks)
            step = self.data.outputs * (2 * product + transform + VECTOR_SECONDS * m)
            return (STEPS_FOR_ENTRIES if entries else STEPS) * (step + STEP_SECONDS)
        if name == "dual":  # many products at once are several times as fast
            each_row = product / 8 + transform + VECTOR_SECONDS * m / 4
            return rows * each_row + FLOP_SECONDS * rows**3 / 2
        cubes = 0.5 if self.diagonal_prior else 5.0
        return FLOP_SECONDS * (rows * m**2 + cubes * m**3) * (3 if name == "qr" else 1)
