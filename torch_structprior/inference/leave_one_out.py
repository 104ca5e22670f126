"""Held-out predictions in closed form, without a refit.

With `S = Φ C Φᵀ + Σ`, row i's error when it is held out is `(S⁻¹ r)_i / (S⁻¹)_ii`. The posterior
gives both without S: `S⁻¹ r = Σ⁻¹ (r - Φ x)` and `S⁻¹ = Σ⁻¹ - Σ⁻¹ Φ P Φᵀ Σ⁻¹`.
"""

import contextlib
import math
import warnings

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._dense.linalg import (
    complement,
    condition_number,
    gram_factor,
    identity,
    solve_lower,
    times_root,
)
from .._dense.rounding import EPS, HOPELESS_CONDITION, WORST_CONDITION, membership_bound
from .._plumbing.compat import anywhere
from .._plumbing.limits import LARGEST_DETOUR, fits
from ..measurements.observations import Block, ContradictionError, Observations
from ..solvers.base import Solution
from ..solvers.dual import Dual
from ..solvers.iterative import SOLVES
from ..solvers.precision_system import TINY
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
    prior = solution.prior
    if block.noise.singular or (kernel_possible and solution.has_kernel):
        return _by_kernel_or_roots(prior, data)
    misfit, share = _from_posterior(solution, block)
    eps = max(solution.tolerance, *(b.design.eps for b in (block, *solution.data.blocks)))
    cancels = anywhere(share < _SAFE_SHARE * (eps / EPS) ** 0.5)
    if kernel_possible and cancels:
        return _by_kernel_or_roots(prior, data)
    # The dual solver's P is a difference too, so it loses twice as many digits.
    if (
        solution.has_kernel
        and solution.space.rank <= LARGEST_DETOUR
        and anywhere(share < _SAFE_SHARE**0.5)
    ):
        misfit, share = _from_posterior(QR(solution.prior, solution.data), block)
    # A row that alone determines a flat direction has no held-out prediction.
    lost = (share < membership_bound(eps)) & (not prior.proper)
    if whole and cancels and _has_roots(prior, block):
        errors, contrasts = _by_roots(QR(prior, data), block)
        return errors.masked_fill((lost & (contrasts < membership_bound(eps)))[:, None], torch.nan)
    flat = prior.covariance.flat
    if anywhere((share < membership_bound(EPS)).sum() > (flat.count if flat else 0)):
        _warn_of_lost_digits()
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
    return _of_dual(Dual(prior, data))


def _of_dual(dual: Dual) -> Tensor:
    errors = dual.weights / dual.inverse_root().square().sum(1, keepdim=True)
    return errors if dual.dependent is None else errors.masked_fill(dual.dependent[:, None], 0.0)


def _by_kernel_or_roots(prior: Gaussian, data: Observations) -> Tensor:
    """From S, unless it is too ill-conditioned, and a root of it is regular and not too large."""
    (block,), dual, condition = data.blocks, None, math.inf
    with contextlib.suppress(torch.linalg.LinAlgError, ContradictionError):
        dual = Dual(prior, data)
        condition = condition_number(dual.lower)
    doubtful = dual is None or condition > WORST_CONDITION or dual.dependent is not None
    if doubtful and _has_roots(prior, block):
        solution = QR(prior, data)
        if solution.data.constant.rows + solution.terms.rows == len(block.design):
            return _by_roots(solution, block)[0]
    errors = _of_dual(dual or Dual(prior, data))  # which raises its error again
    if condition > HOPELESS_CONDITION:
        _warn_of_lost_digits()
    return errors


def _has_roots(prior: Gaussian, block: Block) -> bool:
    order = max(prior.space.rank, len(block.design))
    return block.noise.flat is None and order <= LARGEST_DETOUR and fits(16 * order**2)


def _by_roots(solution: QR, block: Block) -> tuple[Tensor, Tensor]:
    """From the root `R = [Φ T, Σ^(1/2)]` of a regular S, and the contrasts Z that no flat direction
    moves. Also gives each row's share in those, which is 0 if it has no held-out prediction.

        S⁻¹ = Z (Zᵀ R Rᵀ Z)⁻¹ Zᵀ
    """
    rows, unit = block.design.dense(), identity(len(block.design), block.noise.device)
    root, flat = solution.proper_root, solution.determined
    both = [rows @ flat, times_root(rows, root), times_root(unit, block.noise.dense_root())]
    scales = torch.cat(both, 1).detach().norm(dim=1, keepdim=True)
    contrasts = complement(both[0] / scales)
    lower = gram_factor((torch.cat(both[1:], 1) / scales).mT @ contrasts)
    white = solve_lower(lower, (contrasts / scales).mT)
    errors = white.mT @ (white @ block.residual) / white.square().sum(0).clamp_min(TINY)[:, None]
    return errors, contrasts.square().sum(1)


def _warn_of_lost_digits() -> None:
    warnings.warn(
        "leave_one_out has few right digits, since the noise is tiny beside the prior's variance; "
        "use more noise or a smaller outputscale, or centre the design's columns",
        NumericalWarning,
        stacklevel=2,
    )
