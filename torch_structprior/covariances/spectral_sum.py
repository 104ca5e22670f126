"""A sum of covariances that one transform diagonalises."""

import functools

import numpy as np
import torch
from torch import Tensor

from .._plumbing.limits import fits
from .._sparse.cholesky import Factor, factorise
from .._sparse.fill import forecast
from .base import Covariance, DataPrecision, Preconditioner
from .grid import Grid
from .grid_preconditioners import best_preconditioner
from .sparse_precision import WORTH_FACTORISING
from .spectral import Spectral


class SpectralSum(Spectral):
    """`U diag(Σ_k spectrum_k) Uᵀ`. `fields` are those of the terms that have a spectrum alone."""

    def __init__(self, grid: Grid, spectra: list[Tensor], fields: list[Covariance]) -> None:
        super().__init__(grid, torch.stack(spectra).sum(0))
        self.fields = fields

    def preconditioner(self, data: DataPrecision) -> Preconditioner:
        return self._across_gaps(data) or best_preconditioner(self.grid, self._precisions, data)

    def _precisions(self, grid: Grid) -> Tensor:
        """For a grid that wraps round, those of the cosines of the same wavelength."""
        precisions = self.spectrum.reciprocal().view(grid.shape)
        for dim in grid.bases if grid.periodic != self.grid.periodic else ():
            length = grid.shape[dim]
            waves = torch.arange(length, device=self.device)
            cosines = (2 * waves.minimum(length - waves)).clamp_max(length - 1)
            precisions = precisions.index_select(dim, cosines)
        return precisions.flatten()

    def _across_gaps(self, data: DataPrecision) -> Preconditioner | None:
        """Where the data pin the entries that they see, only the gaps are hard to solve for.

        There the sum's precision is near the sparse one of the field that is largest at most
        frequencies, whose block for the gaps is factorised.
        """
        if not data.is_diagonal or data.diagonal is None:
            return None
        own = self.grid.variances(1 / self.spectrum)
        gaps = np.flatnonzero((data.diagonal < own).cpu().numpy())
        if not 0 < len(gaps) < self.size:
            return None
        field = max(self.fields, key=lambda field: float(field.logdet()))
        form = field.sparse_form()
        if form is None:
            return None
        ratio = ((field.logdet() - self.logdet()) / self.size).exp()
        block = form.precision.principal(gaps).scaled(ratio)
        index = block.index(gaps)
        block = block + block.diagonal_matrix(data.diagonal[index])
        cost = forecast(block)
        if cost.seconds > WORTH_FACTORISING or not fits(cost.numbers):
            return None
        factor, elsewhere = factorise(block), 1 / (own + data.diagonal)
        diagonal = elsewhere.index_copy(0, index, factor.inverse_diagonal())
        return Preconditioner(functools.partial(_by_blocks, factor, index, elsewhere), diagonal)


def _by_blocks(factor: Factor, gaps: Tensor, elsewhere: Tensor, x: Tensor) -> Tensor:
    return (x * elsewhere).index_copy(-1, gaps, factor.solve(x[..., gaps]))
