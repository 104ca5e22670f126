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
    scales = torch.stack(stated).norm(dim=0) if stated else None
    if scales is None or not (known := scales > 0).any():
        return None
    if (rough := rough_units(scales[known])) is None:
        return None
    entries = scales.masked_scatter(known, rough / rough.max())
    # An entry with no variance has the unit that the flat parts give it, or else the smallest.
    weights, flat = entries.reciprocal().where(known, 0.0), [p for p in parts if not p.proper]
    lent = torch.stack([entry_scales(p.space, _of_coordinates(p, weights)) for p in flat]).norm(
        dim=0
    )
    entries = entries.where(known, lent.where(lent > 0, rough.min() / rough.max()))
    return SumUnits(entries, [_of_coordinates(part, 1 / entries) for part in parts])


def _of_coordinates(part: Gaussian, weights: Tensor) -> Tensor:
    basis = sparse_basis_of(part.space)
    if basis is None:  # which mixes all entries
        return weights.new_ones(part.space.rank)
    lengths = Sparse.from_scipy(basis.T.tocsr(), part.device).row_norms(weights)
    return lengths.where(lengths > 0, 1.0).reciprocal()
