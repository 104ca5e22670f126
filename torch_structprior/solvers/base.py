"""The interface of every solver."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from .._dense.rounding import EPS
from ..measurements.design import Design
from ..measurements.observations import Observations
from .problem import Gaussian


class Solution(ABC):
    """The posterior of `x ~ N(0, C)` given `r = Φ x + e`, with `e ~ N(0, Σ)`:

        P = (C⁻¹ + Φᵀ Σ⁻¹ Φ)⁻¹        deviation = P Φᵀ Σ⁻¹ r

    x is the deviation from the prior mean in the m coordinates of `prior.space`, and Φ is the
    design in those coordinates. A solver is a subclass that solves in `__init__`, sets `deviation`,
    and gives the three abstract methods. An exact one has `log_evidence` too.
    """

    name: ClassVar[str]
    deviation: Tensor  # (outputs, m)
    log_evidence: Tensor
    data: Observations  # in the smallest form that this solver can go on from
    estimated = False  # whether the variances are estimates
    undetermined: Tensor | None = None  # (u, m): at slack inf, directions that no data reach
    support_eps = EPS  # the precision to which exact measurements fix what they fix
    log_peak_ratio: Tensor | None = None  # log(det C / det P) / 2, if known

    def __init__(self, prior: Gaussian, data: Observations) -> None:
        self.prior, self.data, self.space = prior, data, prior.space
        self.grad_enabled = torch.is_grad_enabled()

    @abstractmethod
    def multiply(self, x: Tensor) -> Tensor:
        """`P x`, for x `(..., m)`."""

    @abstractmethod
    def variance(self, dtype: torch.dtype) -> Tensor:
        """The variance `(n,)` of each entry, leaving out the undetermined directions."""

    @abstractmethod
    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Draws `(count, m)` from N(0, P)."""

    def condition_number(self) -> float:
        """The factor by which this solve may have magnified rounding error."""
        return 1.0

    def variance_error(self) -> float:
        """The relative standard error of `variance`."""
        return 0.0

    def dense_root(self) -> Tensor | None:
        """S `(m, k)` with `S Sᵀ = P`, if the solver has one."""
        return None

    def row_means(self, design: Design) -> Tensor:
        """`Φ deviation` as `(outputs, N)`, for other rows Φ."""
        return design.forward(self.space, self.deviation)

    def row_variances(self, design: Design) -> Tensor:
        """The diagonal of `Φ P Φᵀ`."""
        pieces = design.dense_chunks(self.space)
        return torch.cat([(self.multiply(rows) * rows).sum(1) for rows in pieces]).clamp_min(0)

    def row_multiply(self, design: Design, v: Tensor) -> Tensor:
        """`Φ P Φᵀ v`, for v `(..., N)`."""
        return design.forward(self.space, self.multiply(design.adjoint(self.space, v)))
