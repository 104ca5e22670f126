"""What every solver returns."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._support.limits import chunks
from ..measurements.designs import Design
from ..measurements.observations import Observations
from .problem import Gaussian


def remembered(method: Callable[[Any], Any]) -> Any:
    """A cached property that is computed in the autograd mode of the solve, not of its reader."""

    @functools.wraps(method)
    def compute(self: Any) -> Any:
        with torch.inference_mode(False), torch.set_grad_enabled(self.tracked):
            return method(self)

    return functools.cached_property(compute)


class Solution:
    """A posterior in the coordinates of `prior.space`, as deviations from the prior mean.

    A solver is a subclass that solves in `__init__`, and gives `deviation`, `log_evidence`,
    `multiply`, `variance` and `draw`.
    """

    name: ClassVar[str]
    deviation: Tensor  # (C, m)
    log_evidence: Tensor
    data: Observations  # in the smallest form that this solver can go on from
    estimated = False  # whether the variances are estimates
    undetermined: Tensor | None = None  # (u, m): at slack inf, directions that no data reach
    log_gain: Tensor | None = None  # log of the peak density over the prior's, if known

    def __init__(self, prior: Gaussian, data: Observations) -> None:
        self.prior, self.data, self.space = prior, data, prior.space
        self.tracked = torch.is_grad_enabled()

    def multiply(self, x: Tensor) -> Tensor:
        """The posterior covariance times x `(..., m)`."""
        raise NotImplementedError

    def variance(self, dtype: torch.dtype) -> Tensor:
        """The variance `(n,)` of each entry, leaving out the undetermined directions."""
        raise NotImplementedError

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Draws `(count, m)` with mean zero and the posterior covariance."""
        raise NotImplementedError

    def condition_number(self) -> float:
        """The factor by which this solve may have magnified rounding error."""
        return 1.0

    def dense_root(self) -> Tensor | None:
        """`(m, k)` with `root rootᵀ` the covariance, if the solver has one."""
        return None

    def row_means(self, design: Design) -> Tensor:
        return design._forward(self.space, self.deviation)

    def row_variances(self, design: Design) -> Tensor:
        parts = chunks(len(design), self.space.rank)
        rows = (design._select(part)._reduce(self.space) for part in parts)
        return torch.cat([(self.multiply(piece) * piece).sum(1) for piece in rows]).clamp_min(0)

    def row_multiply(self, design: Design, v: Tensor) -> Tensor:
        """The covariance of `Φw` times v `(..., N)`."""
        return design._forward(self.space, self.multiply(design._adjoint(self.space, v)))
