"""Cropping away what surrounds a drawing: the box of a form, or the margins of a figure."""

import numpy as np
from scipy import ndimage

from ..classifier.framing import INK_LEVEL, border
from .images import with_channels

_LEAST_SIDE = 32  # pixels: a smaller rectangle is more likely the symbol itself
_STRAIGHT = 0.9  # the share of a rectangle's side that its line must cover
_CLEARANCE = 2  # pixels between a frame and the crop, for its soft edge


def inside_frame(planes: np.ndarray) -> np.ndarray:
    """The inside of an upright rectangle that holds ink and does not touch it; or else all."""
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
    is_filled = blot.mean() > 0.5
    line = 0 if is_filled else max(int(side[_CLEARANCE:].argmin()) for side in sides)
    inset = line + 2 * _CLEARANCE
    crop = tuple(slice(side.start + inset, side.stop - inset) for side in box)
    inside = grey[crop]
    # A square 0 has nothing inside, and the bar of a square 8 reaches its sides.
    if inside.size and np.ptp(border(inside)) < level < np.ptp(inside):
        return planes[:, crop[0], crop[1]]
    return planes
