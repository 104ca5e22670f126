"""Rough units for the entries of a sum, where they differ, and for its parts' coordinates."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._sparse.matrix import Sparse
from ..solvers.problem import Gaussian, rough_units
from ..structures.base import entry_scales, row_sizes, sparse_basis_of


class SumUnits(NamedTuple):
    entries: Tensor  # (n,), beside the largest
    parts: list[Tensor]  # a step of this size in a coordinate moves `W / entries` by 1


def sum_units(parts: list[Gaussian]) -> SumUnits | None:
    """Only flat directions need them, since they have no variance to give them one."""
    flat = [part for part in parts if not part.proper]
    scales = _stated_scales(parts) if flat else None
    if scales is None or not (known := scales > 0).any():
        return None
    # A variance may be next to nothing where a flat part moves the entry as far as any other.
    scales = torch.stack([scales, *(_moved_alike(part, scales) * known for part in flat)]).amax(0)
    if not known.all():  # such an entry has the unit that the flat parts give it, or the smallest
        weights, largest = scales.reciprocal().where(known, 0.0), scales.max()
        lent = torch.stack([_lent_by(part, weights, largest) for part in flat]).norm(dim=0)
        scales = scales.where(known, lent.where(lent > 0, scales[known].min()))
    if (rough := rough_units(scales)) is None:
        return None
    entries = rough / rough.max()
    return SumUnits(entries, [_of_coordinates(part, 1 / entries, 1.0) for part in parts])


def _stated_scales(parts: list[Gaussian]) -> Tensor | None:
    """The entries' scales by the parts' variances, or if there are none by the covariates' rows."""
    stated = [part.entry_units() for part in parts if part.covariance.rank]
    if not stated:
        sizes = (row_sizes(part.space, part.device) for part in parts)
        stated = [own for own in sizes if own is not None]
    return torch.stack(stated).norm(dim=0) if stated else None


def _lent_by(part: Gaussian, weights: Tensor, largest: Tensor) -> Tensor:
    """How far a flat part moves each entry, when it moves the known ones by `1 / weights`."""
    sizes = row_sizes(part.space, part.device)
    if sizes is not None and (reach := (sizes * weights).norm()) > 0:
        return sizes / reach  # a basis may have zeros where the covariates have none
    return entry_scales(part.space, _of_coordinates(part, weights, largest))


def _moved_alike(part: Gaussian, scales: Tensor) -> Tensor:
    """How far each entry moves, when each coordinate moves by the scale of its main entries."""
    if (basis := sparse_basis_of(part.space)) is None:
        return torch.zeros_like(scales)
    rows = Sparse.from_scipy(basis, part.device)
    return rows.row_norms(rows.T.row_norms(scales))


def _of_coordinates(part: Gaussian, weights: Tensor, largest: Tensor | float) -> Tensor:
    """`1 / |weights · V_j|` for each coordinate j. Where that says nothing, it is the largest."""
    basis, lengths = sparse_basis_of(part.space), weights.new_zeros(part.space.rank)
    if basis is not None:
        lengths = Sparse.from_scipy(basis.T.tocsr(), part.device).row_norms(weights)
    return torch.where(lengths > 0, 1 / lengths, largest)
