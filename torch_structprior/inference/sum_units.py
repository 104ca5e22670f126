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
    if all(part.proper for part in parts):
        return None
    stated = [part.entry_units() for part in parts if part.covariance.rank]
    if not stated:
        stated = [
            sizes for part in parts if (sizes := row_sizes(part.space, part.device)) is not None
        ]
    scales = _together(stated) if stated else None
    if scales is None or not (known := scales > 0).any():
        return None
    if not known.all():  # such an entry has the unit that the flat parts give it, or the smallest
        weights = scales.reciprocal().where(known, 0.0)
        flat = [part for part in parts if not part.proper]
        lent = _together(
            [entry_scales(p.space, _of_coordinates(p, weights, scales.max())) for p in flat]
        )
        scales = scales.where(known, lent.where(lent > 0, scales[known].min()))
    if (rough := rough_units(scales)) is None:
        return None
    entries = rough / rough.max()
    return SumUnits(entries, [_of_coordinates(part, 1 / entries, 1.0) for part in parts])


def _together(scales: list[Tensor]) -> Tensor:
    return torch.stack(scales).norm(dim=0)


def _of_coordinates(part: Gaussian, weights: Tensor, largest: Tensor | float) -> Tensor:
    """`1 / |weights · V_j|` for each coordinate j. Where that says nothing, it is the largest."""
    basis, lengths = sparse_basis_of(part.space), weights.new_zeros(part.space.rank)
    if basis is not None:
        lengths = Sparse.from_scipy(basis.T.tocsr(), part.device).row_norms(weights)
    return torch.where(lengths > 0, 1 / lengths, largest)
