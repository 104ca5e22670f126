"""The sizes that the data suggest for the scales, and whether they can tell the scales apart."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._dense.rounding import EPS, rank_bound
from .._plumbing.random import ROUGH_DRAWS, fixed_probes, seeded
from ..covariances import Covariance, isotropic
from ..covariances.base import scalar_variance
from ..measurements.design import Design
from ..measurements.grouping import group_entries
from ..measurements.observations import Block, Observations
from ..measurements.tensor_design import TensorDesign
from ..solvers.kernel import has_closed_kernel, kernel_diagonal
from ..solvers.problem import Snapshot
from ..structures.labelled import LISTABLE
from .parameters import PriorParameters, covariance_snapshot

# Φ Φᵀ counts as a multiple of the identity within this, which float32 rows reach.
_ORTHOGONAL = 1e-6
# What conditioning on a structure may leave of a standard deviation that it removes.
_BLIND = 4096 * EPS


class DataScales(NamedTuple):
    """Mean squares over the rows, in units of their noise; or of 1, where that is singular."""

    rows: int
    residual: float  # of the data
    signal: float  # of measurements of the prior at slack 1 and the outputscale `unit`
    unit: float  # the outputscale at which the variance along the structure averages 1


def data_scales(prior: Snapshot, data: Observations) -> DataScales:
    one = torch.ones_like(prior.outputscale)
    if isinstance(prior.slack, Tensor):  # which is in the units of W, where K has its own
        outputscale = one / (_mean_variance(prior) or 1.0)
        unit = replace(prior, outputscale=outputscale, slack=one).gaussian()
    else:
        outputscale, unit = one, replace(prior, outputscale=one).gaussian()
    data = group_entries(unit.space, replace(data, blocks=tuple(map(_regular, data.blocks))))
    rows, square, signal = float(data.constant.rows), float(data.constant.square), 0.0
    for design, residual, noise, _ in data.blocks:
        rows += len(design)
        square += float((residual.mT * noise.solve(residual.mT)).sum())
        if has_closed_kernel(unit, design):
            signal += float((kernel_diagonal(unit, design) / noise.diagonal()).sum())
        elif design.reads_each_once and (spectral := unit.covariance.as_spectral()) is not None:
            # A stationary prior's variances are alike, but for the ends of the grid.
            weight = design.reads().weight
            signal += float(spectral[1].mean() * (weight * noise.solve(weight)).sum())
        else:
            measured = design.forward(typical_draws(unit.covariance))
            signal += float((measured * noise.solve(measured)).sum(1).mean())
    if data.normal is not None:
        draws = typical_draws(unit.covariance)
        signal += float((draws @ data.normal.gram * draws).sum(1).mean())
    square, signal = square / max(rows * data.outputs, 1), signal / max(rows, 1)
    return DataScales(round(rows), square, signal, float(outputscale))


def typical_draws(covariance: Covariance) -> Tensor:
    """Or, with flat directions, white noise of the variance that a value has given the rest."""
    if covariance.flat is None:
        return covariance.draw(ROUGH_DRAWS, seeded())
    white = fixed_probes(ROUGH_DRAWS, covariance.size, covariance.device)
    solved = covariance.solve(white)
    precision = (white * solved).mean()
    white = white * solved.any(0)  # a value that is flat by itself has no such variance
    return white / precision.where(precision > 0, 1.0).sqrt()


def _mean_variance(prior: Snapshot) -> float:
    """About the mean eigenvalue of K."""
    variance = scalar_variance(prior.latent)
    if variance is not None:
        return float(variance)
    trace = typical_draws(prior.latent).square().sum() / ROUGH_DRAWS
    return float(trace) / max(prior.structure.rank, 1)


def _regular(block: Block) -> Block:
    if not block.noise.singular:
        return block
    return Block(block.design, block.residual, isotropic(1.0, block.noise.size, block.noise.device))


@torch.no_grad()
def is_blind(
    prior: PriorParameters, device: torch.device, design: TensorDesign, row_eps: float
) -> bool:
    """Whether the rows measure only what the structure fixes, and so say nothing of outputscale.

    They then see rounding error, which a huge outputscale would turn into signal. It is told by
    comparing each row's measurements of the prior with those of the prior without its structure,
    and with what the rows' own rounding to `row_eps` would measure.
    """
    structure, source = prior.structure, prior.base_covariance
    if structure.rank == structure.size or structure.size > LISTABLE:
        return False
    current = covariance_snapshot(prior, device)
    if current.latent.flat is not None:
        return not current.latent.rank
    along = replace(current, outputscale=torch.ones_like(current.outputscale), slack=0.0).gaussian()
    if source is None:
        free: Covariance = isotropic(_mean_variance(current), structure.size, device)
    else:
        free = source.covariance(structure.shape, device)
    w = along.space.expand_flat(along.covariance.draw(1, seeded()))
    unstructured = free.draw(1, seeded()) if free.flat is None else typical_draws(free)[:1]
    scrambled = w * fixed_probes(ROUGH_DRAWS, structure.size, device)  # whose terms do not cancel
    measured = design.times(torch.cat([w, unstructured, scrambled])).abs()
    seen, whole, terms = measured[0], measured[1], measured[2:].amax(0)
    error = _BLIND * whole + rank_bound(0, row_eps) * terms
    return not current.latent.rank or bool((seen <= error).all())


def require_identifiable(design: Design) -> None:
    """Refuse to learn outputscale, slack and noise from rows that cannot tell them apart."""
    if design.reads_coordinates:
        alike = len(design.reads().index.unique()) == len(design)
    else:  # the same holds whenever Φ Φᵀ is a multiple of the identity
        probe = fixed_probes(1, len(design), design.device)
        image = design.forward(design.adjoint(probe))
        multiple = probe * (image * probe).sum() / probe.square().sum()
        alike = bool((image - multiple).norm() <= _ORTHOGONAL * image.norm())
    if alike:
        raise ValueError(
            "slack and noise cannot both be learned when each entry is seen at most once: only "
            "slack + noise is identifiable. Pass the noise, or repeat some measurements"
        )
