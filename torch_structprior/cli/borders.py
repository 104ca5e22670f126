"""Cropping away a border around a drawing: the box of a form, or the margins of a figure."""

import numpy as np
from scipy import ndimage

from ..classifier.ink_summary import INK_LEVEL, border
from .images import with_channels

_LEAST_SIDE = 32  # pixels: a smaller rectangle is more likely the symbol itself
_STRAIGHT = 0.9  # the share of a rectangle's side that its line must cover
_FILLED = 0.7  # a shape that covers this share of its box is a filled card, not an outline
_CLEARANCE = 2  # pixels left between a border and the crop, since its edge is blurred


def inside_border(planes: np.ndarray) -> np.ndarray:
    """The inside of an upright rectangle that holds ink, or else the whole picture."""
    grey = with_channels(planes, 1)[0]
    level = INK_LEVEL * np.ptp(grey)
    blots, count = ndimage.label(np.abs(grey - np.median(border(grey))) > level)
    if not count:
        return planes
    boxes = ndimage.find_objects(blots)
    number = int(np.argmax([blots[box].size for box in boxes]))
    box = boxes[number]
    blot = blots[box] == number + 1
    if min(blot.shape) < _LEAST_SIDE:
        return planes
    full_rows, full_columns = blot.mean(1) > _STRAIGHT, blot.mean(0) > _STRAIGHT
    sides = full_rows, full_rows[::-1], full_columns, full_columns[::-1]
    if not all(side[:_CLEARANCE].any() for side in sides):
        return planes
    is_filled = blot.mean() > _FILLED
    line = 0 if is_filled else max(int(side[_CLEARANCE:].argmin()) for side in sides)
    inset = line + 2 * _CLEARANCE
    crop = tuple(slice(side.start + inset, side.stop - inset) for side in box)
    inside = grey[crop]
    if not inside.size or np.ptp(inside) < level:  # empty, so it is the symbol: a square 0
        return planes
    if not is_filled and np.ptp(border(inside)) > level:  # ink touches it: a square 8
        return planes
    return planes[:, crop[0], crop[1]]
