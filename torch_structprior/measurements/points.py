"""A design that interpolates between entries."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from .._checks.arrays import Array, as_tensor, device_of, float_dtype, require_finite
from .._checks.labels import INPUTS, ROWS, labels_of
from .._dense.rounding import EPS, precision
from .._plumbing.compat import anywhere
from .._sparse.matrix import Sparse
from ..structures import Structure
from ..structures.checks import require_entries
from ..structures.labelled import flat_indices
from .sparse import SparseDesign


class Points:
    """A design whose row i interpolates W linearly, in each mode, at `positions[i]`.

    Args:
        positions: `(N, D)`, or `(N,)` for a series. Entry j of a mode lies at the position j.
        extent: to give positions in your own units: for each mode, those of its first and its last
            entry, as `(D, 2)`. The first may be the larger, as for latitudes.
    """

    def __init__(self, positions: Array, extent: Array | None = None) -> None:
        given = as_tensor(positions, "positions")
        if given.ndim not in (1, 2):
            raise ValueError(f"positions must have shape (N, D), but have {tuple(given.shape)}")
        require_finite(given, "positions")
        self.positions = (given[:, None] if given.ndim == 1 else given).to(torch.float64, copy=True)
        self.extent = None if extent is None else _checked_extent(extent, self.positions.shape[1])
        self.device = device_of(
            positions
        )  # None for lists and NumPy arrays, which follow the prior
        self.axis_labels = labels_of(positions, "positions", ROWS, INPUTS)
        self._eps = max(precision(float_dtype(positions)), precision(float_dtype(extent)))

    def __len__(self) -> int:
        return len(self.positions)

    def __repr__(self) -> str:
        return f"Points({len(self)} rows)"


def _checked_extent(extent: Array, modes: int) -> Tensor:
    ends = as_tensor(extent, "extent").to(torch.float64, copy=True)
    if ends.shape != (modes, 2) and (modes, ends.shape) != (1, (2,)):
        raise ValueError(
            f"extent has shape {tuple(ends.shape)}, but positions with {modes} columns need "
            f"({modes}, 2): the position of each mode's first and last entry"
        )
    require_finite(ends, "extent")
    return ends.reshape(modes, 2)


def interpolation(points: Points, structure: Structure, device: torch.device) -> SparseDesign:
    """The rows for a tensor of this structure. Each reads the 2^D corners of its cell."""
    require_entries(structure)
    shape, places = structure.shape, _in_entries(points, structure, device)
    last = torch.tensor(shape, device=device) - 1
    first = places.detach().floor().long().minimum((last - 1).clamp_min(0))
    beyond = places - first
    sides = [(0, 1) if size > 1 else (0,) for size in shape]
    corners = torch.tensor(list(itertools.product(*sides)), device=device)
    weights = torch.where(corners == 1, beyond[:, None], 1 - beyond[:, None]).prod(-1)
    columns = flat_indices(first, shape)[:, None] + flat_indices(corners, shape)
    # A weight of zero is dropped, unless its derivative is wanted.
    kept = (weights != 0) | weights.requires_grad
    starts = np.append(0, kept.sum(1).cumsum(0).cpu().numpy())
    size = len(places), math.prod(shape)
    return SparseDesign(Sparse(starts, columns[kept].cpu().numpy(), weights[kept], size))


def _in_entries(points: Points, structure: Structure, device: torch.device) -> Tensor:
    """The positions `(N, D)`, with entry j at j."""
    shape = structure.shape
    positions = points.positions.to(device) if len(points) else torch.zeros(0, len(shape)).double()
    if positions.shape[1] != len(shape):
        raise ValueError(
            f"positions have {positions.shape[1]} columns, but {structure} has {len(shape)} modes"
        )
    last = torch.tensor(shape, dtype=torch.float64, device=device) - 1
    own = torch.stack([0 * last, last], 1)
    ends = own if points.extent is None else points.extent.to(device)
    start, length = ends[:, 0], ends[:, 1] - ends[:, 0]
    if anywhere(empty := (length == 0) & (last > 0)):
        mode = int(empty.nonzero()[0])
        raise ValueError(
            f"extent starts and ends at {start[mode]:g} in mode {mode}, which has {shape[mode]} "
            "entries; give the positions of its first and its last"
        )
    # An end itself may have been rounded to just outside.
    margin = max(points._eps, EPS) * ends.abs().amax(1)
    positions = positions.to(device)
    outside = (positions < ends.amin(1) - margin) | (positions > ends.amax(1) + margin)
    if anywhere(outside):
        row, mode = outside.nonzero()[0].tolist()
        cure = "pass extent" if points.extent is None else "widen extent"
        raise ValueError(
            f"position {row} is {positions[row].tolist()}, outside the grid, which runs from "
            f"{ends[mode, 0]:.10g} to {ends[mode, 1]:.10g} in mode {mode}; {cure}, or leave it out"
        )
    places = (positions - start) * (last / length.where(length != 0, 1.0))
    return places + (places.clamp(0 * last, last) - places).detach()
