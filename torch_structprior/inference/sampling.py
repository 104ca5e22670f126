"""What priors and posteriors share when they are sampled."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from .._checks.arrays import Shape, ShapeLike, as_count
from .._plumbing.limits import require_memory
from ..structures import Structure
from ..structures.checks import require_entries

_DRAW_COPIES = 5  # measured: the noise, its parts on and off the structure, and their sum


class Sampler(ABC):
    @abstractmethod
    def rsample(
        self, sample_shape: ShapeLike = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Draws `(*sample_shape, *mean.shape)` that gradients flow through."""

    def sample(
        self, sample_shape: ShapeLike = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Draws `(*sample_shape, *mean.shape)`, through an exact root and with no jitter."""
        with torch.no_grad():
            return self.rsample(sample_shape, generator)


def require_draws(count: int, unknowns: int) -> None:
    """Refuse at once draws whose coordinates, and the steps to them, cannot be held."""
    what = f"drawing {count} samples of {unknowns:.3g} unknowns"
    require_memory(_DRAW_COPIES * count * unknowns, what, "draw fewer at a time")


def as_sample_shape(sample_shape: ShapeLike, structure: Structure, outputs: int = 1) -> Shape:
    sizes = sample_shape if np.iterable(sample_shape) else (sample_shape,)
    shape = tuple(as_count(size, "each size in sample_shape", 0) for size in sizes)
    require_entries(structure, math.prod(shape) * outputs)
    return shape
