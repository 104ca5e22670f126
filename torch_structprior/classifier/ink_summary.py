"""How ink lies in the training images, so that a drawing can be brought to look like them."""

import math
import operator
from typing import NamedTuple

import numpy as np

from .._checks.arrays import Shape

INK_LEVEL = 0.3  # of the strongest ink: what is fainter does not count towards its box
_LEAST_SIDE = 8  # anything smaller is more likely a row of a table
PAPER_TOLERANCE = 0.15  # of the ink's contrast: noise and uneven light, on plain paper
_PLAIN_BORDER = 0.6  # the share of a border that must be paper; ink may touch the rest
_TINT = 0.2  # of the ink's contrast: channels that differ by more are in colour


class Layout(NamedTuple):
    """How one input holds an image."""

    channels: int
    height: int
    width: int
    channels_last: bool = False

    @classmethod
    def of(cls, shape: Shape, flat_is_last: bool = False) -> "Layout | None":
        """None if inputs of this shape are not images. Flat ones must be square."""
        if len(shape) == 1:
            for channels in (1, 3):
                side = math.isqrt(shape[0] // channels)
                if channels * side * side == shape[0] and side > 1:
                    return cls(channels, side, side, flat_is_last)
        if len(shape) == 2:
            return cls(1, shape[0], shape[1])
        if len(shape) == 3 and shape[0] in (1, 3):
            return cls(shape[0], shape[1], shape[2])
        if len(shape) == 3 and shape[2] in (1, 3):
            return cls(shape[2], shape[0], shape[1], True)
        return None

    @property
    def size(self) -> tuple[int, int]:
        return self.height, self.width

    def planes(self, inputs: np.ndarray) -> np.ndarray:
        """`(N, ...)` as `(N, channels, height, width)`."""
        if self.channels_last:
            return np.moveaxis(inputs.reshape(len(inputs), *self.size, self.channels), 3, 1)
        return inputs.reshape(len(inputs), self.channels, *self.size)

    def flattened(self, planes: np.ndarray) -> np.ndarray:
        """`(N, channels, height, width)` as rows, in the order of an input."""
        return (np.moveaxis(planes, 1, 3) if self.channels_last else planes).reshape(
            len(planes), -1
        )


class Geometry(NamedTuple):
    """Of N images of ink, in pixels. Pairs are (down, across)."""

    box: np.ndarray  # (N, 2), the size of the ink's bounding box
    box_centre: np.ndarray  # (N, 2)
    mass_centre: np.ndarray  # (N, 2)
    stroke: np.ndarray  # (N,), the width of the pen

    @classmethod
    def of(cls, ink: np.ndarray) -> "Geometry":
        """`ink` is `(N, height, width)`, 0 on paper and 1 at its strongest."""
        area, starts, stops, masses = ink.sum((1, 2)), [], [], []
        for across in (2, 1):
            inked = ink.max(across) > INK_LEVEL
            starts.append(inked.argmax(1))
            stops.append(inked.shape[1] - inked[:, ::-1].argmax(1))
            masses.append((ink.sum(across) * (np.arange(inked.shape[1]) + 0.5)).sum(1) / area)
        start, stop, mass = (np.stack(pair, 1) for pair in (starts, stops, masses))
        # A stroke of width w and length l has area w l and outline 2 l.
        padded = np.pad(ink, ((0, 0), (1, 1), (1, 1)))
        slopes = np.diff(padded, axis=1)[:, :, 1:], np.diff(padded, axis=2)[:, 1:]
        return cls(stop - start, (start + stop) / 2, mass, 2 * area / np.hypot(*slopes).sum((1, 2)))


def border(images: np.ndarray) -> np.ndarray:
    """The outermost pixels of `(..., height, width)`."""
    sides = images[..., 0, :], images[..., -1, :], images[..., 0], images[..., -1]
    return np.concatenate(sides, -1)


def is_plain(images: np.ndarray, paper: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """Whether each of `(N, height, width)` has ink, within a border that is mostly `paper`."""
    is_paper = np.abs(border(images) - paper[:, None]) < PAPER_TOLERANCE * contrast[:, None]
    return is_paper.mean(1) >= _PLAIN_BORDER


class InkSummary(NamedTuple):
    """Counts and sums over some training images. Model files hold them as a list, in this order.

    Lengths are fractions of the image's side.
    """

    images: int = 0
    channels_last: int = 0  # flat inputs that are smoother when they are read so
    plain: int = 0  # images of ink on plain paper. The rest is summed over those.
    coloured: int = 0
    paper: float = 0.0  # its level, in the units of the inputs
    ink: float = 0.0
    extent: float = 0.0  # the longer side of the ink's box
    stroke: float = 0.0
    mass_down: float = 0.0
    mass_across: float = 0.0
    mass_squares: float = 0.0
    box_down: float = 0.0
    box_across: float = 0.0
    box_squares: float = 0.0
    red: float = 0.0  # of the strongest ink
    green: float = 0.0
    blue: float = 0.0
    colour_squares: float = 0.0

    @staticmethod
    def applies(shape: Shape) -> bool:
        layout = Layout.of(shape)
        return layout is not None and min(layout.size) >= _LEAST_SIDE

    @classmethod
    def of(cls, inputs: np.ndarray) -> "InkSummary":
        """Of float64 inputs `(N, ...)` of a shape that it `applies` to."""
        first, last = (Layout.of(inputs.shape[1:], flat_is_last) for flat_is_last in (False, True))
        assert first is not None and last is not None
        is_last = first.channels > 1 and _roughness(last, inputs) < _roughness(first, inputs)
        planes = (last if is_last else first).planes(inputs)

        grey = planes.mean(1)
        paper = np.median(border(grey), axis=1)
        darkest, lightest = grey.min((1, 2)), grey.max((1, 2))
        strongest = np.where(lightest - paper >= paper - darkest, lightest, darkest)
        plain = is_plain(grey, paper, np.abs(strongest - paper))
        counts = len(inputs), len(inputs) * is_last, int(plain.sum())
        if not plain.any():
            return cls(*counts)
        paper, strongest = paper[plain], strongest[plain]
        contrast = strongest - paper
        tint = np.ptp(planes[plain], axis=1).max((1, 2))
        ink = (grey[plain] - paper[:, None, None]) / contrast[:, None, None]
        found = Geometry.of(np.where(ink > PAPER_TOLERANCE, ink, 0))
        mass, box = found.mass_centre / first.size, found.box_centre / first.size
        terms = [paper, strongest, (found.box / first.size).max(1), found.stroke / max(first.size)]
        terms += [*mass.T, np.square(mass).sum(1), *box.T, np.square(box).sum(1)]
        pixels = planes[plain].reshape(len(ink), first.channels, -1)
        colours = pixels[np.arange(len(ink)), :, ink.reshape(len(ink), -1).argmax(1)] * np.ones(3)
        terms += [*colours.T, np.square(colours).sum(1)]
        coloured = int((tint > _TINT * np.abs(contrast)).sum())
        return cls(*counts, coloured, *np.sum(terms, axis=1).tolist())

    def plus(self, other: "InkSummary") -> "InkSummary":
        return InkSummary(*map(operator.add, self, other))


def _roughness(layout: Layout, inputs: np.ndarray) -> float:
    planes = layout.planes(inputs)
    return sum(float(np.abs(np.diff(planes, axis=axis)).mean()) for axis in (2, 3))
