"""A sum whose parts one transform diagonalises, as a Gaussian over W alone.

Their spectra add to c. Given W, part k is `c_k / c` of it in each frequency, plus a remainder that
no data see, with the spectrum `c_k (c - c_k) / c`.
"""

import torch
from torch import Tensor

from ..covariances.base import scalar_variance
from ..covariances.grid import Grid
from ..covariances.spectral_sum import SpectralSum
from ..measurements.design import Design
from ..solvers.base import Solution
from ..solvers.problem import Gaussian
from ..structures import Structure
from ..structures.base import constant_along
from .shares import Part, SumGaussian, as_design, total


def merged(structure: Structure, parts: list[Gaussian]) -> SumGaussian | None:
    """If some parts are `sp.Smooth` on one grid, and the others are white along its modes."""
    fields = [p.covariance for p in parts if p.space.identity_basis and p.covariance.as_spectral()]
    if not fields or any(part.anchor is not part.mean for part in parts):
        return None
    grid, _ = fields[0].as_spectral() or (None, None)
    assert grid is not None
    spectra = [spectrum for part in parts if (spectrum := _spectrum(part, grid)) is not None]
    if len(spectra) < len(parts):
        return None
    covariance, mean = SpectralSum(grid, spectra, fields), total([part.mean for part in parts])
    shares = tuple(
        _MergedPart(part, grid, spectra[k], torch.stack(spectra[:k] + spectra[k + 1 :]).sum(0))
        for k, part in enumerate(parts)
    )
    eps = max(part.mean_eps for part in parts)
    return SumGaussian(structure, structure, covariance, mean, mean, mean_eps=eps, parts=shares)


def _spectrum(part: Gaussian, grid: Grid) -> Tensor | None:
    if part.space.identity_basis and (spectral := part.covariance.as_spectral()):
        own, spectrum = spectral
        return spectrum if (own.periodic, {*own.bases}) == (grid.periodic, {*grid.bases}) else None
    variance, dims = scalar_variance(part.covariance), constant_along(part.space)
    if variance is None or dims is None:
        return None
    modes = [dim - len(grid.shape) for dim in dims]
    if not all(mode in grid.bases for mode in modes):
        return None
    return variance * (grid.summed({mode: grid.bases[mode].eigenvalues for mode in modes}) == 0)


class _MergedPart(Part):
    def __init__(self, prior: Gaussian, grid: Grid, own: Tensor, others: Tensor) -> None:
        super().__init__(prior)
        self.grid, self.own, self.others = grid, own, others

    @property
    def _gain(self) -> Tensor:
        return self.own / (self.own + self.others)

    def _filtered(self, x: Tensor) -> Tensor:
        return self.grid.synthesise(self.grid.analyse(x) * self._gain)

    def coordinates(self, x: Tensor) -> Tensor:
        return self.prior.space.reduce_flat(self._filtered(x))

    def transposed(self, v: Tensor) -> Tensor:
        return self._filtered(self.prior.space.expand_flat(v))

    def row_variances(self, solution: Solution, rows: Design) -> Tensor:
        spectrum, posterior = self._gain * self.others, solution.as_covariance()
        if spectral := posterior and posterior.as_spectral():
            spectrum = spectrum + self._gain.square() * spectral[1]
            explained = spectrum.new_zeros(())
        else:
            explained = solution.row_variances(as_design(self, rows, solution.space.rank))
        # A coordinate is its value times the square root of their number.
        space, (index, weight) = self.prior.space, rows.reads()
        count = space.size / space.rank
        of_coordinates = space.reduce_flat(self.grid.variances(spectrum)) * count**0.5
        return explained + of_coordinates[index] * weight.square()
