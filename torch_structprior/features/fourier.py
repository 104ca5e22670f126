"""Random Fourier features, of whole inputs and of image patches."""

import math

import numpy as np
import torch
from torch import Tensor

from .._checks.arrays import Array, Shape, ShapeLike, as_count, as_float, as_scale, as_shape
from .._plumbing.limits import require_memory
from .._plumbing.module import ExactModule
from .shapes import as_image_shape, flat_inputs
from .sparse_columns import affine


class _Fourier(ExactModule):
    shape: Shape
    frequencies: Tensor
    phases: Tensor | None

    def __init__(self, inputs: int, count: int, lengthscale: float, phase: bool, seed: int) -> None:
        super().__init__()
        as_scale(lengthscale, "lengthscale")
        self.lengthscale, self.seed = float(lengthscale), as_count(seed, "seed", 0)
        require_memory(2 * inputs * count, f"{count} frequencies of size {inputs}", "use fewer")
        # Drawn on the host in float32, so that a seed gives the same map on any device or dtype.
        random = np.random.default_rng(self.seed)
        draws = random.standard_normal((count, inputs)) / self.lengthscale
        phases = random.uniform(0, 2 * math.pi, count)
        self.register_buffer("frequencies", torch.tensor(np.ascontiguousarray(draws.T, np.float32)))
        self.register_buffer("phases", torch.tensor(phases.astype(np.float32)) if phase else None)

    def _cosines(self, x: Tensor) -> Tensor:
        phases = None if self.phases is None else self.phases.to(x)
        return affine(x, self.frequencies.to(x), phases).cos_()

    def _inputs(self, x: Array, shape: Shape, exact: bool) -> Tensor:
        return flat_inputs(as_float(x, "x", self._like), shape, exact, self, self.shape)


class RandomFourierFeatures(_Fourier):
    """`cos(x·v + b)` as `(..., *shape)`, with `v ~ N(0, I / lengthscale²)` and b uniform.

    Args:
        in_features: the size of one input. x is `(..., in_features)`; images are flattened.
        shape: the shape of the feature tensor.
        lengthscale: that of the RBF kernel which the features approximate.
        phase: False drops b, as the paper does. That map spans only even functions.
        seed: fixes v and b. The global random state is not used.
    """

    def __init__(
        self,
        in_features: int,
        shape: ShapeLike,
        lengthscale: float = 5.0,
        phase: bool = True,
        seed: int = 0,
    ) -> None:
        inputs, shape = as_count(in_features, "in_features"), as_shape(shape)
        super().__init__(inputs, math.prod(shape), lengthscale, phase, seed)
        self.in_features, self.shape = inputs, shape

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.shape}, lengthscale={self.lengthscale:g}"

    def forward(self, x: Array) -> Tensor:
        """The features `(..., *shape)` of x `(..., in_features)`."""
        flat = self._inputs(x, (self.in_features,), exact=False)
        return self._cosines(flat).unflatten(-1, self.shape)


class PatchFourierFeatures(_Fourier):
    """The same Fourier features of every patch of an image: `(..., rows, columns, features)`.

    Args:
        image_shape: `(height, width)` or `(channels, height, width)`. x is `(..., *image_shape)`,
            or flat.
        features: how many for each patch.
        patch_size: a side, or `(height, width)`. Patches lie wholly inside the image.
        stride: the step between patches, in one number or two.
        lengthscale: in the units of the pixels. The default suits values in [0, 1].
        seed: fixes the frequencies and phases.

    Attributes:
        shape: `(rows, columns, features)`. Use it with a prior that ties nearby positions, such
            as `sp.kron(sp.tied(cells), sp.unstructured((features,)))`.
    """

    def __init__(
        self,
        image_shape: ShapeLike,
        features: int,
        patch_size: ShapeLike,
        stride: ShapeLike = 1,
        lengthscale: float = 2.0,
        seed: int = 0,
    ) -> None:
        image, count = as_image_shape(image_shape), as_count(features, "features")
        patch, step = _pair(patch_size, "patch_size"), _pair(stride, "stride")
        if any(p > size for p, size in zip(patch, image[-2:], strict=True)):
            raise ValueError(f"patch_size {patch} does not fit in {image}; channels come first")
        super().__init__(math.prod(image[:-2] + patch), count, lengthscale, True, seed)
        self.image_shape, self.features, self.patch_size, self.stride = image, count, patch, step
        grid = ((size - p) // s + 1 for size, p, s in zip(image[-2:], patch, step, strict=True))
        self.shape = (*grid, count)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in constructor_arguments(self).items())

    def forward(self, x: Array) -> Tensor:
        """The features `(..., rows, columns, features)` of images `(..., *image_shape)`."""
        flat = self._inputs(x, self.image_shape, exact=True)
        patches = flat.unflatten(-1, (-1, *self.image_shape[-2:]))
        for size, step in zip(self.patch_size, self.stride, strict=True):
            patches = patches.unfold(-2, size, step)
        return self._cosines(patches.movedim(-5, -3).flatten(-3))


def constructor_arguments(
    feature_map: RandomFourierFeatures | PatchFourierFeatures,
) -> dict[str, object]:
    """What builds the same map again. Model files hold these names."""
    if isinstance(feature_map, PatchFourierFeatures):
        names = ["image_shape", "features", "patch_size", "stride", "lengthscale", "seed"]
        return {name: getattr(feature_map, name) for name in names}
    names = ["in_features", "shape", "lengthscale", "seed"]
    has_phase = feature_map.phases is not None
    return {name: getattr(feature_map, name) for name in names} | {"phase": has_phase}


def _pair(value: ShapeLike, name: str) -> Shape:
    sizes = as_shape(value, name)
    if len(sizes) > 2:
        raise ValueError(f"{name} must be one number or two, but is {sizes}")
    return sizes[0], sizes[-1]
