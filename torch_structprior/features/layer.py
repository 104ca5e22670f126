"""One layer of a layered feature map: Fourier features of patches, pooled over windows."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._checks.arrays import Shape
from .._plumbing.limits import require_memory
from .._plumbing.module import ExactModule

# Of a window's weights, beside its peak. Smaller ones would only make slow subnormal numbers.
_NEGLIGIBLE_WEIGHT = 1e-4
_SMALLEST_NORM = 1e-12  # of a patch that has a direction; its square is still a normal float32


class PatchLayer(ExactModule):
    """`p ↦ ‖p‖ cos(v·p/‖p‖ + b)` for each patch p, averaged over Gaussian windows.

    It maps `(channels, height, width, N)` to `(*shape, N)`. With the images last, every copy and
    product runs over long contiguous rows, however small the patches are.
    """

    frequencies: Tensor  # (channels · patch², features)
    phases: Tensor  # (features,)
    down: Tensor | None  # (windows, rows of patches); None where nothing is pooled
    across: Tensor | None

    def __init__(
        self,
        inputs: Shape,
        features: int,
        patch: int,
        windows: int | None,
        lengthscale: float,
        padded: bool,
        random: np.random.Generator,
    ) -> None:
        super().__init__()
        channels, *sides = inputs
        self.patch, size = patch, channels * patch**2
        # Even an unpadded layer gets the margin that one patch needs, so that any image will do.
        self.margins = [patch // 2 if padded else max(0, patch - side + 1) // 2 for side in sides]
        grid = [side + 2 * m - patch + 1 for side, m in zip(sides, self.margins, strict=True)]
        self.shape = (features, *(min(windows or side, side) for side in grid))
        self.numbers_per_image = math.prod(grid) * (size + features)
        require_memory(
            2 * size * features + self.numbers_per_image,
            f"a layer of {features} features for {grid[0]}×{grid[1]} patches of size {size}",
            "use fewer features, or smaller images",
        )
        # Drawn on the host in float32, so that a seed gives the same map on any device or dtype.
        draws = random.standard_normal((size, features)) / lengthscale
        phases = random.uniform(0, 2 * math.pi, features)
        self.register_buffer("frequencies", torch.tensor(draws.astype(np.float32)))
        self.register_buffer("phases", torch.tensor(phases.astype(np.float32)))
        for name, count, side in zip(("down", "across"), self.shape[1:], grid, strict=True):
            weights = None if windows is None else gaussian_windows(count, side)
            self.register_buffer(name, weights, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        vertical, horizontal = self.margins
        if vertical or horizontal:
            x = functional.pad(x, (0, 0, horizontal, horizontal, vertical, vertical))
        # Summing each pixel's energy over the patch is far cheaper than squaring the patches.
        energy = x.square().sum(0).unfold(0, self.patch, 1).sum(-1).unfold(1, self.patch, 1).sum(-1)
        # A blank patch gets features of exactly zero, and a finite derivative.
        divisors = energy.clamp_min(_SMALLEST_NORM**2).sqrt()
        norms = energy / divisors

        patches = x.unfold(1, self.patch, 1).unfold(2, self.patch, 1).permute(0, 4, 5, 1, 2, 3)
        directions = patches.clone(memory_format=torch.contiguous_format).div_(divisors)
        angles = torch.addmm(
            self.phases.to(x)[:, None],
            self.frequencies.to(x).mT,
            directions.flatten(3).flatten(0, 2),
        )
        features = angles.view(self.shape[0], *norms.shape).cos_().mul_(norms)
        if self.down is None or self.across is None:
            return features
        rows = _averaged(self.down.to(x), features.flatten(2)).unflatten(2, norms.shape[1:])
        return _averaged(self.across.to(x), rows.flatten(0, 1)).unflatten(0, self.shape[:2])


def _averaged(windows: Tensor, values: Tensor) -> Tensor:
    """`windows @ values`, by `bmm`, because `matmul` may first transpose the values in memory."""
    return torch.bmm(windows.expand(values.shape[0], -1, -1), values)


def gaussian_windows(count: int, side: int) -> Tensor:
    """`(count, side)` weights of evenly spaced averages, whose deviation is half the spacing."""
    spacing = side / count
    centres = (np.arange(count) + 0.5) * spacing - 0.5
    weights = np.exp(-0.5 * ((np.arange(side) - centres[:, None]) / (spacing / 2)) ** 2)
    weights[weights < _NEGLIGIBLE_WEIGHT] = 0
    return torch.tensor((weights / weights.sum(1, keepdims=True)).astype(np.float32))
