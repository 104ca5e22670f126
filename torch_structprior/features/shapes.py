"""Checking the image shapes and the input shapes of the package's own feature maps."""

import math
import warnings

from torch import Tensor, nn

from .._checks.arrays import Shape, ShapeLike, as_shape, plain_shape
from .._plumbing.limits import require_memory

_COLOURS = (3, 4)  # channels of RGB and RGBA
_CHANNELS_FIRST = "put the channels first, as `np.moveaxis(x, -1, -3)` does"


def as_image_shape(value: ShapeLike) -> Shape:
    image = as_shape(value, "image_shape")
    if len(image) not in (2, 3):
        raise ValueError(
            f"image_shape must be (height, width) or (channels, height, width), but is {image}"
        )
    if len(image) == 3 and image[2] in _COLOURS and min(image[:2]) > max(_COLOURS):
        warnings.warn(
            f"image_shape {image} means {image[0]} channels of {image[1]}×{image[2]} pixels; for "
            f"colour pictures pass {(image[2], *image[:2])}, and {_CHANNELS_FIRST}",
            stacklevel=3,
        )
    return image


def flat_inputs(x: Tensor, shape: Shape, exact: bool, owner: nn.Module, features: Shape) -> Tensor:
    """x as `(..., prod(shape))`. Trailing dimensions that make up one input are flattened.

    If `exact`, they must be flat or have this shape; otherwise only their size must match.
    `owner` makes a tensor of shape `features` from each input, and those must fit in memory.
    """
    found, size = plain_shape(x), math.prod(shape)
    # Where one input may start: flat inputs first, then batches, and a lone input last.
    starts = [x.ndim - 1, *range(1, x.ndim - 1), 0] if x.ndim else []
    for start in starts:
        tail = found[start:]
        fits = len(tail) == 1 or not exact or _squeezed(tail) == _squeezed(shape)
        if fits and math.prod(tail) == size:
            require_memory(
                math.prod(found[:start]) * math.prod(features),
                f"the feature tensor of {found} inputs",
                "pass fewer at a time, as StructuredClassifier does",
                x.dtype.itemsize,
            )
            return x.flatten(start)
    channels_last = len(shape) == 3 and found[-3:] == (*shape[1:], shape[0])
    cure = f"; {_CHANNELS_FIRST}" if channels_last else ""
    raise ValueError(f"x has shape {found}, but {owner} takes inputs of shape {shape}{cure}")


def _squeezed(shape: Shape) -> list[int]:
    return [size for size in shape if size != 1]
