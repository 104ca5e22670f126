"""What a model's training inputs looked like, and the warnings for inputs that look different."""

import math
from typing import NamedTuple

import numpy as np

from .._checks.arrays import Shape
from ..classifier.ink_summary import INK_LEVEL, PAPER_TOLERANCE, Layout, border
from ..classifier.summary import InputSummary
from .ink import Style

_NEARLY_WHITE = 200  # training data that reach this, and not beyond 255, are taken for bytes
# When to warn. Each leaves room for ordinary images, resampled ones included.
_FAR_RANGES = 5  # distance from the middle of the training data, in widths of their range
TOO_BRIGHT, _TOO_NEGATIVE = 1.5, -0.1  # a pixel, where black is 0 and white is 1
_TOO_DIM = 0.02  # the brightest pixel over the training's, as after dividing by 255 twice
_FEWER_BITS = 0.25  # the same for a 16-bit file: up to 14 bits are in use


class Appearance(NamedTuple):
    """Shades run from 0 to 1, which are `black` and `white` in the model's own units."""

    shape: Shape
    layout: Layout | None  # None unless the inputs were images
    are_pixels: bool  # whether they ran from 0 to 1 or 255; if not, black and white are extremes
    black: float
    white: float
    brightest: float
    brightness: float  # the mean shade
    style: Style | None  # None unless they were ink on plain paper
    resized: bool  # whether training took pictures of any size

    @classmethod
    def of(cls, trained: InputSummary, image_shape: Shape | None) -> "Appearance":
        """`image_shape` is the feature map's, if it has one."""
        assert trained.shape is not None
        ink, black, white = trained.ink, trained.minimum, trained.maximum
        layout = Layout.of(image_shape or trained.shape, 2 * ink.channels_last > ink.images)
        are_pixels = black >= 0 and (white <= 1 or _NEARLY_WHITE <= white <= 255)
        if trained.resized and not are_pixels:  # a folder, some of whose pixels passed --scale
            are_pixels, black, white = True, 0.0, 1.0
        elif are_pixels:
            black, white = 0.0, 1.0 if white <= 1 else 255.0
        white = white if white > black else black + 1
        levels = trained.maximum, trained.sum_of_means / trained.samples
        brightest, brightness = ((level - black) / (white - black) for level in levels)
        style = Style.of(ink, black, white)
        if layout and not ink.images and abs(brightness - 0.5) > PAPER_TOLERANCE:
            # A model file of version 1 records no style, so assume MNIST's.
            style = Style(paper=float(brightness > 0.5), ink=float(brightness < 0.5))
        return cls(
            trained.shape,
            layout,
            are_pixels,
            black,
            white,
            brightest,
            brightness,
            style,
            trained.resized,
        )

    @property
    def paper(self) -> float:
        """The shade of the background, or black or white where there was no plain one."""
        return float(self.brightness >= 0.5) if self.style is None else self.style.paper


class Doubts:
    """The inputs that look wrong in each way."""

    def __init__(self, trained: Appearance) -> None:
        self._trained = trained
        self._counts: dict[str, int] = {}
        self._first: dict[str, str] = {}

    def warnings(self) -> list[str]:
        return [
            f"{self._first[what]} {'looks' if count == 1 else f'and {count - 1} more look'} {what}"
            for what, count in self._counts.items()
        ]

    def check_raw(self, values: np.ndarray, names: list[str]) -> None:
        """For samples in the model's own units."""
        least, most = self._trained.black, self._trained.white
        distance = np.abs(values - (least + most) / 2).reshape(len(values), -1).max(1)
        what = f"wrongly scaled: the training data ran from {least:.3g} to {most:.3g}"
        self._add(what, distance > _FAR_RANGES * (most - least), names)

    def check_shades(self, values: np.ndarray, names: list[str], scale: float) -> None:
        """For samples that were divided by `scale`. Each gets one warning at most."""
        trained, rows = self._trained, values.reshape(len(values), -1)
        top, bottom = rows.max(1), rows.min(1)
        dim = (_FEWER_BITS if scale == 65535 else _TOO_DIM) * trained.brightest
        bright = min(TOO_BRIGHT, trained.brightest / _FEWER_BITS or math.inf)
        scaled = (top > bright) | (bottom < _TOO_NEGATIVE) | ((top > 0) & (top < dim))
        if scaled.any():
            such = "4095 for 12 bits" if scale == 65535 else "255 for bytes"
            what = (
                f"wrongly scaled: white was taken to be {scale:g}; give it with --scale, as {such}"
            )
            self._add(what, scaled, names)
        if trained.layout is None:
            return
        ground = "light" if trained.paper > 0.5 else "dark"
        inverted = (
            f"inverted: the model was trained on {ground} backgrounds; pass --invert or --fit"
        )
        if trained.style is not None:
            shift = np.abs(np.median(border(values.mean(1)), axis=1) - trained.paper)
            is_other = ~scaled & (shift > PAPER_TOLERANCE)
            self._add(inverted, is_other & (shift > 1 - PAPER_TOLERANCE), names)
            what = f"inverted or tinted: the model was trained on {ground} backgrounds; pass --fit"
            self._add(what, is_other & (shift <= 1 - PAPER_TOLERANCE), names)
            is_faint = top - bottom < INK_LEVEL * abs(trained.style.ink - trained.paper)
            what = "faint or wrongly scaled; pass --fit, or the value of white with --scale"
            self._add(what, is_faint & (top > bottom) & ~scaled & ~is_other, names)
        elif abs(trained.brightness - 0.5) > PAPER_TOLERANCE:
            side = math.copysign(1, trained.brightness - 0.5)
            is_opposite = (rows.mean(1) - 0.5) * side < -PAPER_TOLERANCE
            self._add(inverted.removesuffix(" or --fit"), ~scaled & is_opposite, names)

    def _add(self, what: str, where: np.ndarray, names: list[str]) -> None:
        if where.any():
            self._first.setdefault(what, names[where.argmax()])
            self._counts[what] = self._counts.get(what, 0) + int(where.sum())
