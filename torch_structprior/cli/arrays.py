"""Reading `.npy` files as samples for a model."""

import math
from typing import NamedTuple

import numpy as np

from .._checks.arrays import Shape
from ..classifier.ink_summary import Layout
from .files import unreadable


class Samples(NamedTuple):
    values: np.ndarray  # still on disk: `(N, channels, height, width)` for a model of images
    is_single: bool  # whether the file is one sample, with no axis for them


def is_array(file: str) -> bool:
    return file.lower().endswith(".npy")


def read_samples(file: str, shape: Shape, layout: Layout | None, any_size: bool) -> Samples:
    """For a model that takes inputs of this shape, which are images if they have a layout."""
    array = _mapped(file)
    if array.shape == shape:
        return Samples(array[None] if layout is None else layout.planes(array[None]), True)
    for values in (array, array[None]):
        found, is_single = values.shape[1:], values is not array
        if found in (shape, (math.prod(shape),)):
            return Samples(values if layout is None else layout.planes(values), is_single)
        own = Layout.of(found) if len(found) > 1 else None
        if layout and own and own.size == layout.size:
            return Samples(own.planes(values), is_single)
    if layout and array.ndim > 2 and array.shape[-1] in (2, 4):
        colours = array.shape[-1] - 1
        raise ValueError(
            f"{file} has shape {array.shape}, whose last channel looks like transparency; save the "
            f"picture as a PNG, or drop that channel with array[..., :{colours}]"
        )
    if layout and any_size and array.size:
        for values in (array[None], array):
            if values.ndim > 2 and (own := Layout.of(values.shape[1:])):
                return Samples(own.planes(values), values is not array)
    cure = "; if it holds pictures, pass --fit" if layout and not any_size else ""
    raise ValueError(
        f"{file} has shape {array.shape}, but the model takes samples of {shape}{cure}"
    )


def _mapped(file: str) -> np.ndarray:
    try:
        array = np.load(file, mmap_mode="r", allow_pickle=False)
    except OSError as error:
        raise ValueError(unreadable(file, error)) from None
    except Exception as error:  # its header is parsed as Python
        raise ValueError(f"{file} is damaged, or is not a plain .npy array: {error}") from None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
        raise ValueError(f"{file} must hold one array of real numbers")
    return array
