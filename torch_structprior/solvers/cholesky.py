"""The normal equations, on sufficient statistics."""

import torch
from torch import Tensor

from .._dense.linalg import condition_number, solve_lower, solve_upper, times_root, try_cholesky
from .._dense.rounding import rank_bound
from .._plumbing.compat import extremes, has_values, is_differentiated
from ..measurements.observations import Observations
from ..measurements.summaries import sufficient_statistics
from .costs import Problem
from .dual import with_copied_designs
from .problem import Gaussian
from .weight_space import Visibility, WeightSpace


class Cholesky(WeightSpace):
    """With `G = Φᵀ Σ⁻¹ Φ`, `b = Φᵀ Σ⁻¹ r` and the prior's root T, factorises and solves

        (I + Tᵀ G T) u = Tᵀ b        x = T u

    It takes O(N m² + m³) time and O(m²) memory, and is the fastest dense solver for N ≥ m. "auto"
    chooses it there, unless a sparse factor or iteration is quicker. Forming G squares the
    condition number.
    """

    name = "cholesky"

    @classmethod
    def memory(cls, problem: Problem) -> tuple[str, int]:
        lean = 5 if torch.is_grad_enabled() else 3  # autograd keeps each step's matrix
        copies, size = lean if problem.diagonal_prior else 6, problem.unknowns
        return f"a dense solve for {size:.3g} unknowns", copies * size**2

    def __init__(self, prior: Gaussian, data: Observations) -> None:
        super().__init__(prior, sufficient_statistics(data))
        assert self.data.normal is not None
        gram, cross = self.data.normal

        error = rank_bound(len(gram), max(data.eps, prior.flat_eps) ** 2)
        lengths = gram.detach().diagonal().sqrt()
        visibility = Visibility(lambda free: free.mT @ gram @ free / error, lengths, error**0.5)
        self._change_variables(next(iter(self.data.blocks), None), visibility)
        square = shifted = cross.new_zeros(())
        if self.shift is not None:  # |r - Φ shift|² = |r|² + shiftᵀ (G shift - 2 b)
            moved = gram @ self.shift
            shifted = (lengths @ self.shift.detach().abs()).square().sum()
            square, cross = (self.shift * (moved - 2 * cross)).sum(), cross - moved
        if self.prior_right is not None:
            square = square + self.prior_right.square().sum()
        precision, right = self._normal_equations(gram, cross)
        lower = try_cholesky(precision)
        if lower is None:
            raise torch.linalg.LinAlgError(
                "the normal equations are singular in float64; use solver='qr', which does not "
                "square the condition number, or more noise or a smaller outputscale"
            )
        half = solve_lower(lower, right)
        explained = half.square().sum()
        self._terms = explained.detach() + shifted
        self._finish(solve_upper(lower.mT, half), lower, square - explained, 0)
        if data.blocks and is_differentiated(gram):
            # Autograd holds the rows anyway, and a root of a singular G would lose derivatives.
            summary, self.data = self.data.constant, with_copied_designs(prior, data)
            self.terms = self.terms.plus(
                *(a - b for a, b in zip(summary, data.constant, strict=True))
            )

    def _normal_equations(self, gram: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
        """The matrix and the right side for u."""
        right = times_root(cross.mT, self.transform).mT
        if self.transform.ndim == 0:
            precision = gram * self.transform.square()
        else:
            precision = self.transform.mT @ gram @ self.transform
        if self.prior_rows is None:
            precision.diagonal().add_(1)
            return precision, right
        if self.prior_right is not None:
            right = right + self.prior_rows.mT @ self.prior_right
        return precision + self.prior_rows.mT @ self.prior_rows, right

    def condition_number(self) -> float:
        if not has_values(self.lower):
            return 1.0
        # The evidence is a difference of two sums of squares, which cancel when noise is tiny.
        _, cancellation = extremes(self._terms / (1 + self.log_evidence.detach().abs()))
        return max(condition_number(self.lower), cancellation)
