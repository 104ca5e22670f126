"""Preconditioners for a prior on a grid: the posterior precision's diagonal, in one of three bases.

Cosines suit symmetric blurs and projections with any edges, the Fourier basis suits any blur that
wraps round or has a direction, and the entries themselves suit scattered pixels. By Hadamard's
inequality, the diagonal with the smallest product is the nearest to the whole matrix.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from .._plumbing.limits import chunks
from .base import DataPrecision, Preconditioner
from .grid import Grid
from .spectral import Spectral

# The data's spectrum is averaged over about this many neighbouring frequencies, which leaves an
# error near 10% from eight probes.
_NEIGHBOURS = 25


def best_preconditioner(
    grid: Grid, precisions: Callable[[Grid], Tensor], data: DataPrecision
) -> Preconditioner:
    """`precisions` gives the prior's, `(n,)`, for each vector of a grid's basis."""
    dims, own = tuple(grid.bases), precisions(grid)
    if data.is_diagonal:  # so every wave meets about the mean of G, and no probe is needed
        assert data.diagonal is not None
        mean = data.diagonal.view(grid.shape).mean(dims, keepdim=True)
        in_grid = in_waves = own + mean.expand(grid.shape).flatten()
    else:
        in_grid = own + _smoothed(_mean_power(grid.analyse, data.probes), grid, "replicate")
        power = _mean_power(functools.partial(_waves, grid), data.probes)
        wrapped = Grid(grid.shape, tuple(dim % len(grid.shape) for dim in dims), True, grid.device)
        in_waves = precisions(wrapped) + _smoothed(power, grid, "circular")

    best = min(in_grid.log().sum(), in_waves.log().sum())
    if data.diagonal is not None:
        in_entries = grid.variances(own) + data.diagonal
        if in_entries.log().sum() < best:
            return Preconditioner.jacobi(in_entries)
    if in_grid.log().sum() <= best:
        inverse = Spectral(grid, 1 / in_grid)
        return Preconditioner(inverse.multiply, inverse.diagonal())
    spectrum = (1 / in_waves).view(grid.shape)
    half = spectrum.narrow(dims[-1], 0, grid.shape[dims[-1]] // 2 + 1).contiguous()
    diagonal = spectrum.mean(dims, keepdim=True).expand(grid.shape).flatten()
    return Preconditioner(functools.partial(_filtered, grid, half), diagonal)


def _mean_power(transform: Callable[[Tensor], Tensor], probes: Tensor) -> Tensor:
    """The mean squared modulus of the probes' transforms, which are not all held at once."""
    power = probes.new_zeros(probes.shape[1])
    for part in chunks(*probes.shape):
        found = transform(probes[part])
        squares = found.real.square() + found.imag.square() if found.is_complex() else found**2
        power += squares.sum(0)
    return power / len(probes)


def _waves(grid: Grid, x: Tensor) -> Tensor:
    return torch.fft.fftn(x.unflatten(1, grid.shape), dim=tuple(grid.bases), norm="ortho").flatten(
        1
    )


def _filtered(grid: Grid, spectrum: Tensor, x: Tensor) -> Tensor:
    if not x.numel():  # which the FFT refuses
        return x
    dims = tuple(grid.bases)
    waves = torch.fft.rfftn(x.unflatten(-1, grid.shape), dim=dims).mul_(spectrum)
    return torch.fft.irfftn(waves, [grid.shape[dim] for dim in dims], dims).reshape(x.shape)


def _smoothed(spectrum: Tensor, grid: Grid, ends: str) -> Tensor:
    tensor = spectrum.view(grid.shape)
    for dim in grid.bases:
        reach = min(max(round(_NEIGHBOURS ** (1 / len(grid.bases))) // 2, 1), grid.shape[dim] // 8)
        lines = tensor.movedim(dim, -1)
        padded = functional.pad(lines.reshape(-1, 1, lines.shape[-1]), (reach, reach), ends)
        tensor = functional.avg_pool1d(padded, 2 * reach + 1, 1).view(lines.shape).movedim(-1, dim)
    return tensor.flatten()
