"""What the solvers' estimates of their own cost share.

Times are in seconds on a common two-core processor. They are good to a factor of a few, which is
enough, since the solvers differ by orders of magnitude. Nothing is timed, so choices repeat.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from ..measurements.observations import Observations
from .problem import Gaussian

T = TypeVar("T")

INSTANT = 0.05  # seconds below which a way is taken with no further thought
FLOP_SECONDS = 2e-11  # in a large float64 product
VECTOR_SECONDS = 1e-8  # for each unknown, in one step of conjugate gradients


class Problem:
    """A prior and data whose entries have been grouped, with their sizes."""

    def __init__(self, prior: Gaussian, data: Observations) -> None:
        self.prior, self.data = prior, data
        self.unknowns, self.rows = prior.space.rank, data.rows
        self.diagonal_prior = prior.covariance.as_diagonal() is not None
        self._derived: dict[Callable, Any] = {}

    def derived(self, build: Callable[["Problem"], T]) -> T:
        """`build(self)`, computed once."""
        if build not in self._derived:
            self._derived[build] = build(self)
        return self._derived[build]

    def design_seconds(self) -> float:
        """For one product with Φ."""
        return sum(block.design.product_seconds() for block in self.data.blocks)

    def prior_seconds(self) -> float:
        """For one product with C, which takes a transform each way unless it is diagonal."""
        return 0.0 if self.diagonal_prior else 2 * VECTOR_SECONDS * self.unknowns
