"""What the observed entries say of each distinct value."""

import math
from typing import NamedTuple

from torch import Tensor


class Samples(NamedTuple):
    """`-2 log p(y | x) = (Σ weights · (x - means)² + scatter) / noise + rows · log noise`."""

    means: Tensor  # (R,), and 0 where a value was not seen
    weights: Tensor  # (R,), likewise
    scatter: float  # of repeated measurements about their means
    rows: int  # how many measurements there were
    noise: float | None  # the variance at weight 1, unless it is to be learned
    floor: float  # the variance below which data count as exact

    @property
    def distinct(self) -> int:
        """How many values were seen."""
        return int(self.weights.count_nonzero())

    @property
    def tells_noise(self) -> bool:
        """Whether the noise can be told from independent variation of the values."""
        return self.noise is not None or self.rows > self.distinct

    def misfit(self, x: Tensor) -> float:
        return float((x - self.means).square() @ self.weights) + self.scatter

    def are_met(self, x: Tensor) -> bool:
        return self.misfit(x) <= self.rows * self.floor

    def noise_at(self, x: Tensor, dimension: int = 0) -> float:
        """The noise: given, or estimated from a fit x with this many free parameters."""
        if self.noise is not None:
            return self.noise
        return max(self.misfit(x) / max(self.rows - dimension, 1), self.floor)

    def deviance(self, x: Tensor) -> float:
        """`-2 log p(y | x)`, at the best noise if that is learned."""
        noise = self.noise_at(x)
        return self.misfit(x) / noise + self.rows * math.log(noise)

    def filled(self, x: Tensor) -> Tensor:
        """The means, with x in their gaps."""
        return self.means.where(self.weights > 0, x)
