"""A structure as ties and fixed entries, its frame, and sparse equations on their coordinates."""

import numpy as np
import scipy.sparse
import torch

from .._plumbing.module import cached
from .base import Structure
from .frame_equations import FrameEquations
from .labelled import Labelled
from .numerical import parts_of
from .ties import Unstructured


def frame_of(structure: Structure) -> Labelled:
    """The structure's ties and fixed entries, without its other constraints."""
    for part in parts_of(structure):
        if isinstance(part, Labelled):
            return part
    return cached(structure, "frame", lambda: Unstructured(structure.shape))


def equations_in(structure: Structure, frame: Labelled, device: torch.device) -> FrameEquations:
    """The other constraints, on the coordinates of `frame_of(structure)` or of a part of it."""

    def build() -> FrameEquations:
        others = [part for part in parts_of(structure) if not isinstance(part, Labelled)]
        matrices, rights = zip(*(part.sparse_equations() for part in others), strict=True)
        matrix = scipy.sparse.vstack(matrices, format="csr") if others[1:] else matrices[0]
        equations = matrix, np.concatenate(rights)
        return FrameEquations(equations, frame, device, structure.row_eps, structure.eps)

    return (
        cached(structure, ("equations", device), build) if frame is frame_of(structure) else build()
    )
