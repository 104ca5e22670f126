"""The interface of every solver."""

import copy
from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from .._dense.conjugate_gradients import Stopping
from .._dense.rounding import EPS
from .._plumbing.limits import in_bounded_memory
from ..covariances import Covariance
from ..measurements.design import Design
from ..measurements.observations import EvidenceTerms, Observations
from .costs import Problem
from .problem import Gaussian


class Solution(ABC):
    """The posterior of `x ~ N(0, C)` given `r = Φ x + e`, with `e ~ N(0, Σ)`:

        P = (C⁻¹ + Φᵀ Σ⁻¹ Φ)⁻¹        deviation = P Φᵀ Σ⁻¹ r

    x is the deviation from the prior mean in the m coordinates of `prior.space`, and Φ is the
    design in those coordinates. A solver is a subclass that solves in `__init__`, sets `deviation`,
    and gives the abstract methods. An exact one sets `terms` too.
    """

    name: ClassVar[str]
    deviation: Tensor  # (outputs, m)
    terms: EvidenceTerms  # of the evidence, if the solver is exact
    data: Observations  # in the smallest form that this solver can go on from
    estimated = False  # whether the variances are estimates
    tolerance = EPS  # to which it solves
    was_moved = False  # whether `deviation` is no longer the one that it solved for
    has_kernel = False  # whether it holds the inverse of `Φ C Φᵀ + Σ`
    # `(u, m)`: the flat directions that no data reach, or some mixtures of them.
    undetermined: Tensor | None = None
    clearly_undetermined: Tensor | None = None  # `(m,)`: where those exceed their error, if inexact
    support_eps = EPS  # the precision to which exact measurements fix what they fix
    log_peak_ratio: Tensor | None = None  # log(det C / det P) / 2, if known

    def __init__(self, prior: Gaussian, data: Observations) -> None:
        self.prior, self.data, self.space = prior, data, prior.space
        self.grad_enabled = torch.is_grad_enabled()

    # What a solver says of itself, before it runs.

    @classmethod
    def unmet_need(cls, problem: Problem) -> str | None:
        """Why it cannot take the problem, if it cannot. The words follow the solver's name."""
        return None

    @classmethod
    def memory(cls, problem: Problem) -> tuple[str, int]:
        """What takes the most memory, and how many float64s: with no matrix, a few vectors."""
        size = problem.unknowns
        return f"a vector of the {size:.3g} unknowns", 8 * problem.data.outputs * size

    @classmethod
    @abstractmethod
    def seconds(cls, problem: Problem) -> float:
        """About how long the mean takes."""

    @classmethod
    def dense_order(cls, problem: Problem) -> int:
        """The order of the dense matrix that it factorises, if any."""
        return 0

    @classmethod
    def of(cls, problem: Problem, stopping: Stopping) -> "Solution":
        """Solve a problem that meets its needs."""
        return cls(problem.prior, problem.data)

    # What a solution answers.

    @abstractmethod
    def multiply(self, x: Tensor) -> Tensor:
        """`P x`, for x `(..., m)`."""

    @abstractmethod
    def variance(self, dtype: torch.dtype) -> Tensor:
        """The variance `(n,)` of each entry, leaving out the undetermined directions."""

    @abstractmethod
    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Draws `(count, m)` from N(0, P)."""

    @property
    def log_evidence(self) -> Tensor:
        return self.data.log_evidence(self.terms)

    def moved(self, shift: Tensor) -> "Solution":
        """The same covariance about another mean."""
        other = copy.copy(self)
        other.deviation, other.was_moved = self.deviation + shift, True
        return other

    def condition_number(self) -> float:
        """The factor by which this solve may have magnified rounding error."""
        return 1.0

    def variance_error(self) -> float:
        """The relative standard error of `variance`."""
        return 0.0

    def dense_root(self) -> Tensor | None:
        """S `(m, k)` with `S Sᵀ = P`, if the solver has one."""
        return None

    def as_covariance(self) -> Covariance | None:
        """P, if the solver holds it as one."""
        return None

    def approximate(self, x: Tensor) -> Tensor:
        """`M x`, for an M near P that takes no iteration, and is positive definite on P's range."""
        return self.multiply(x)

    def gradient_at_mean(self, output: int) -> Tensor:
        """Of the negative log-density, `(1, m)`: zero, but for what an iteration has left."""
        return torch.zeros_like(self.deviation[output, None])

    def row_means(self, design: Design) -> Tensor:
        """`Φ deviation` as `(outputs, N)`, for other rows Φ."""
        return design.forward(self.deviation)

    def row_variances(self, design: Design) -> Tensor:
        """The diagonal of `Φ P Φᵀ`."""

        def variances(part: slice) -> Tensor:
            rows = design.select(part).dense()
            return (self.multiply(rows) * rows).sum(1)

        return in_bounded_memory(variances, len(design), design.unknowns).clamp_min(0)

    def row_multiply(self, design: Design, v: Tensor) -> Tensor:
        """`Φ P Φᵀ v`, for v `(..., N)`."""
        return design.forward(self.multiply(design.adjoint(v)))
