"""Held-out predictions in closed form, without a refit.

With `S = Φ C Φᵀ + Σ`, row i's error when it is held out is `(S⁻¹ r)_i / (S⁻¹)_ii`. The posterior
gives both without S: `S⁻¹ r = Σ⁻¹ (r - Φ x)` and `S⁻¹ = Σ⁻¹ - Σ⁻¹ Φ P Φᵀ Σ⁻¹`.
"""

import torch
from torch import Tensor

from .._dense.linalg import identity
from .._dense.rounding import EPS, membership_bound
from .._plumbing.compat import anywhere
from .._plumbing.limits import fits
from ..measurements.observations import Block, Observations
from ..solvers.base import Solution
from ..solvers.choice import LARGEST_DETOUR
from ..solvers.dual import Dual
from ..solvers.iterative import SOLVES
from ..solvers.problem import Gaussian
from ..solvers.qr import QR

# Below this share of a row's noise that the posterior leaves unexplained, the subtraction cancels.
# That is for float64, and grows with the square root of the posterior's precision.
_SAFE_SHARE = 1e-6


def held_out_errors(solution: Solution, data: Observations, whole: bool) -> Tensor:
    """y minus its prediction from all other rows, `(N, C)`.

    `data` holds one block of rows that `solution` was conditioned on; all of them if `whole`.
    """
    (block,) = data.blocks
    if solution.estimated and len(block.design) > SOLVES:
        raise ValueError(
            "leave_one_out needs exact variances, which solver='iterative' gives for at most "
            f"{SOLVES} rows at a time; pass fewer rows, or use a direct solver"
        )
    kernel_possible = whole and solution.prior.proper and fits(8 * len(block.design) ** 2)
    if block.noise.singular and not kernel_possible:
        raise ValueError(
            "with zero or singular noise, leave_one_out needs a proper prior and all the rows "
            "that the posterior was conditioned on, few enough for an N×N matrix"
        )
    if block.noise.singular or (kernel_possible and solution.has_kernel):
        return errors_by_kernel(solution.prior, data)
    misfit, share = _from_posterior(solution, block)
    eps = max(solution.tolerance, *(b.design.eps for b in (block, *solution.data.blocks)))
    if kernel_possible and anywhere(share < _SAFE_SHARE * (eps / EPS) ** 0.5):
        return errors_by_kernel(solution.prior, data)
    # The dual solver's P is a difference too, so it loses twice as many digits.
    if (
        solution.has_kernel
        and solution.space.rank <= LARGEST_DETOUR
        and anywhere(share < _SAFE_SHARE**0.5)
    ):
        misfit, share = _from_posterior(QR(solution.prior, solution.data), block)
    # A row that alone determines a flat direction has no held-out prediction.
    lost = (share < membership_bound(eps)) & (not solution.prior.proper)
    return torch.where(lost[:, None], torch.nan, misfit / share[:, None])


def _from_posterior(solution: Solution, block: Block) -> tuple[Tensor, Tensor]:
    """`S⁻¹ r` and the diagonal of S⁻¹, both over the diagonal of Σ⁻¹."""
    design, residual, noise, _ = block
    misfit = residual - solution.row_means(design).mT
    if noise.as_diagonal() is not None:
        return misfit, 1 - solution.row_variances(design) / noise.diagonal()
    inverse = noise.solve(identity(len(design), noise.device))
    explained = (solution.row_multiply(design, inverse) * inverse).sum(1)
    return inverse @ misfit / inverse.diagonal()[:, None], 1 - explained / inverse.diagonal()


def errors_by_kernel(prior: Gaussian, data: Observations) -> Tensor:
    """`held_out_errors` for all the data, from S itself."""
    dual = Dual(prior, data)
    errors = dual.weights / dual.inverse_root().square().sum(1, keepdim=True)
    return errors if dual.dependent is None else errors.masked_fill(dual.dependent[:, None], 0.0)
