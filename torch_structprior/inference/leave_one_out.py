"""Held-out predictions in closed form, without a refit."""

import torch
from torch import Tensor

from .._support.arrays import anywhere
from .._support.limits import fits
from .._support.linalg import identity
from ..measurements.noise import DiagonalNoise
from ..measurements.observations import Observations
from ..solvers import Dual, Solution
from ..solvers.iterative import SOLVES

_SAFE = 1e-6  # below this share of the noise left unexplained, the usual formula cancels


def held_out_errors(solution: Solution, data: Observations, whole: bool) -> Tensor:
    """y minus its prediction from all other rows, `(N, C)`.

    `data` holds one block of rows that `solution` was conditioned on; all of them if `whole`.
    """
    ((design, residual, noise, _),) = data.blocks
    if solution.estimated and len(design) > SOLVES:
        raise ValueError(
            "leave_one_out needs exact variances, which solver='iterative' gives for at most "
            f"{SOLVES} rows at a time; pass fewer rows, or use a direct solver"
        )
    by_kernel = whole and not solution.prior.improper and fits(8 * len(design) ** 2)
    if not noise.singular and not (by_kernel and isinstance(solution, Dual)):
        misfit = residual - solution.row_means(design).mT
        if isinstance(noise, DiagonalNoise):
            share = 1 - solution.row_variances(design) / noise.variances
        else:
            inverse = noise.whiten_transposed(noise.whiten(identity(len(design), misfit.device)))
            explained = (solution.row_multiply(design, inverse) * inverse).sum(1)
            share = 1 - explained / inverse.diagonal()
            misfit = inverse @ misfit / inverse.diagonal()[:, None]
        if not (by_kernel and anywhere(share < _SAFE)):
            # At slack inf, a row that alone determines a direction has no held-out prediction.
            lost = (share < 1e-10) & solution.prior.improper
            return torch.where(lost[:, None], torch.nan, misfit / share[:, None])
    elif not by_kernel:
        raise ValueError(
            "with zero or singular noise, leave_one_out needs a finite slack and all the rows "
            "that the posterior was conditioned on, few enough for an N×N matrix"
        )
    dual = Dual(solution.prior, data)
    errors = dual.weights / dual.inverse_root().square().sum(1, keepdim=True)
    if dual.range is None:
        return errors
    return torch.where(dual.null.norm(dim=1, keepdim=True) > 1e-7, 0.0, errors)  # others give it
