"""Fourier features of patches of Fourier features of patches: a convolutional kernel's map."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .._checks.arrays import (
    Array,
    Shape,
    ShapeLike,
    as_count,
    as_float,
    as_scale,
    as_shape,
    plain_shape,
)
from .._plumbing.module import ExactModule
from .._plumbing.pieces import in_pieces
from .deskew import deskewed
from .layer import PatchLayer
from .shapes import as_image_shape, flat_inputs

T = TypeVar("T")
# What builds the same map again. Model files hold these names.
ARGUMENTS = ("image_shape", "features", "patch_size", "windows", "lengthscale", "deskew", "seed")
_DESKEW_COPIES = 6  # arrays of an image's size that deskewing holds at once


class LayeredFourierFeatures(ExactModule):
    """Layers of random patch features, each pooled over position: `(..., rows, columns, features)`.

    A layer maps each patch p to `‖p‖ cos(v·p/‖p‖ + b)`, with `v ~ N(0, I / lengthscale²)` and b
    uniform, and averages over a grid of Gaussian windows. The next takes patches of that grid.

    The last pooling P is a prior. Independent weights w on the pooled features are the weights
    `W = Pᵀ w` on every position, with covariance `PᵀP`: smooth over position, and of low rank.

    Args:
        image_shape: `(height, width)` or `(channels, height, width)`. x is `(..., *image_shape)`,
            or flat.
        features: how many in each layer. The next three also have one value for each layer.
        patch_size: the side of a patch. The first layer pads the image with zeros.
        windows: how many along each side, and at most one for each patch. None does not pool.
        lengthscale: on patches of norm 1, so it does not depend on the units of the pixels.
        deskew: first centre each image, shear it upright and even out its size. This suits
            handwriting on a background of zeros, and hurts on other pictures.
        seed: fixes v and b. The global random state is not used.

    Attributes:
        shape: `(rows, columns, features)` of the last layer.
    """

    def __init__(
        self,
        image_shape: ShapeLike,
        features: Sequence[int] = (16, 128),
        patch_size: Sequence[int] = (5, 3),
        windows: Sequence[int | None] = (7, 3),
        lengthscale: Sequence[float] = (0.5, 0.9),
        deskew: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.image_shape = as_image_shape(image_shape)
        self.features = as_shape(features, "features")
        depth = len(self.features)
        self.patch_size = as_shape(_for_each_layer(patch_size, "patch_size", depth), "patch_size")
        self.windows = tuple(
            None if count is None else as_count(count, "each count in windows")
            for count in _for_each_layer(windows, "windows", depth)
        )
        self.lengthscale = tuple(
            float(as_scale(value, "each lengthscale"))
            for value in _for_each_layer(lengthscale, "lengthscale", depth)
        )
        if not isinstance(deskew, (bool, np.bool_)):
            raise TypeError(f"deskew must be True or False, but is {deskew!r}")
        self.deskew, self.seed = bool(deskew), as_count(seed, "seed", 0)

        random = np.random.default_rng(self.seed)
        self._image: Shape = (1, *self.image_shape)[-3:]
        shape, layers = self._image, list[PatchLayer]()
        settings = zip(self.features, self.patch_size, self.windows, self.lengthscale, strict=True)
        for setting in settings:
            layers.append(PatchLayer(shape, *setting, padded=not layers, random=random))
            shape = layers[-1].shape
        self.layers = nn.Sequential(*layers)
        self.shape = (*shape[1:], shape[0])
        self._numbers_per_image = max(layer.numbers_per_image for layer in layers)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={getattr(self, name)}" for name in ARGUMENTS)
        return f"{type(self).__name__}({arguments})"

    def forward(self, x: Array) -> Tensor:
        """The features `(..., rows, columns, features)` of images `(..., *image_shape)`."""
        flat = flat_inputs(as_float(x, "x", self._like), self.image_shape, True, self, self.shape)
        if 0 in plain_shape(flat):  # torch 2.6 cannot pad an empty batch
            return flat.new_empty(*flat.shape[:-1], *self.shape)
        # Squared pixels would overflow or vanish in half precision.
        images = flat.reshape(-1, *self._image).to(torch.promote_types(flat.dtype, torch.float32))
        if self.deskew:
            images = in_pieces(deskewed, images, _DESKEW_COPIES * math.prod(self._image))
        features = in_pieces(self._features, images, self._numbers_per_image)
        return features.to(flat.dtype).reshape(*flat.shape[:-1], *self.shape)

    def _features(self, images: Tensor) -> Tensor:
        features = self.layers(images.permute(1, 2, 3, 0).contiguous())
        return features.permute(3, 1, 2, 0).contiguous()


def _for_each_layer(values: Sequence[T], name: str, depth: int) -> list[T]:
    found = list(values) if np.iterable(values) else [values]
    if len(found) != depth:
        raise ValueError(
            f"{name} is {values}, but features names {depth} layer{'s' * (depth > 1)}; "
            f"give {name} one value for each layer"
        )
    return found
