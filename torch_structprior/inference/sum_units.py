"""Rough units for the entries of a sum, where they differ, and for its parts' coordinates."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._sparse.matrix import Sparse
from ..solvers.problem import Gaussian, rough_units
from ..structures.base import entry_scales, sparse_basis_of


class SumUnits(NamedTuple):
    entries: Tensor  # (n,), beside the largest
    parts: list[Tensor]  # a step of this size in a coordinate moves `W / entries` by 1


def sum_units(parts: list[Gaussian]) -> SumUnits | None:
    """From the parts that have a variance. Only flat directions need them, and have none."""
    stated = [part.entry_units() for part in parts if part.covariance.rank]
    if not stated or all(part.proper for part in parts):
        return None
    scales = torch.stack(stated).norm(dim=0)
    known = scales > 0
    rough = rough_units(scales[known]) if known.any() else None
    if rough is None:
        return None
    entries = scales.masked_scatter(known, rough / rough.max())
    weights = entries.reciprocal().where(known, 0.0)
    units = [_of_coordinates(part, weights) for part in parts]
    # An entry with no variance has the unit that the flat parts give it.
    pairs = zip(parts, units, strict=True)
    lent = [entry_scales(part.space, own) * (not part.proper) for part, own in pairs]
    entries = entries.where(known, torch.stack(lent).norm(dim=0))
    return SumUnits(entries.where(entries > 0, 1.0), units)


def _of_coordinates(part: Gaussian, weights: Tensor) -> Tensor:
    basis = sparse_basis_of(part.space)
    if basis is None:  # which mixes all entries
        return weights.new_ones(part.space.rank)
    lengths = Sparse.from_scipy(basis.T.tocsr(), part.device).row_norms(weights)
    return lengths.where(lengths > 0, 1.0).reciprocal()
