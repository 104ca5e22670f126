"""The square-root form (the paper's section 6.2)."""

import torch

from .._dense.linalg import identity, solve_upper, times_root
from .._dense.rounding import rank_bound
from ..measurements.observations import Observations
from ..measurements.summaries import square_root_statistics
from .costs import Problem
from .problem import Gaussian
from .weight_space import Visibility, WeightSpace


class QR(WeightSpace):
    """With the prior's root T, solves by a QR factorisation the least-squares problem

        [Σ^(-1/2) Φ T; I] u ≈ [Σ^(-1/2) r; 0]        x = T u

    It takes O(N m² + m³) time, about three times the Cholesky solver's, and O(m²) memory. It keeps
    the digits that the normal equations square away. "auto" chooses it at slack inf, and after
    another dense solver has met a condition number above 10⁷.
    """

    name = "qr"

    @classmethod
    def memory(cls, problem: Problem) -> tuple[str, int]:
        return f"a dense solve for {problem.unknowns:.3g} unknowns", 8 * problem.unknowns**2

    @classmethod
    def seconds(cls, problem: Problem) -> float:
        return 3 * super().seconds(problem)

    def __init__(self, prior: Gaussian, data: Observations) -> None:
        super().__init__(prior, square_root_statistics(data))
        noisy, *exact = self.data.blocks
        rows, residual = noisy.design.dense(), noisy.residual

        error = max(rank_bound(max(rows.shape)), data.row_eps, prior.flat_eps)
        visibility = Visibility(lambda free: rows @ free / error, rows.detach().norm(dim=0), error)
        self._change_variables(next(iter(exact), None), visibility)
        if self.shift is not None:
            residual = residual - rows @ self.shift
        top = times_root(rows, self.transform)
        bottom = identity(top.shape[1], top.device) if self.prior_rows is None else self.prior_rows
        target = top.new_zeros(len(bottom), data.outputs)
        right = torch.cat([residual, target if self.prior_right is None else self.prior_right])
        basis, upper = torch.linalg.qr(torch.cat([top, bottom]))
        inside = basis.mT @ right
        square = (right - basis @ inside).square().sum()
        self._finish(solve_upper(upper, inside), upper.mT, square, len(rows))
