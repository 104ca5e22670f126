"""`predict --fit`: finding the ink in a drawing or photo, and placing it as in training."""

import math
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

from ..classifier.ink_summary import INK_LEVEL, Geometry, InkSummary, border, is_plain
from .borders import inside_border
from .images import resized, with_channels

WORKING_SIDE = 640  # pixels: enough for a digit a twentieth as high as its photo
_ICON_SIDE = 64  # pixels: in a picture this small, the edge is taken to be paper
_GRAIN = 1 / 500  # of the side: the blur that evens out the grain of paper and sensor
_WIDEST_STROKE = 1 / 3  # of the side: anything wider is a shadow or the table
_AREA_FOR_OUTLINE = 1 / 4  # of that width: the area / outline that parts strokes from sheets
_TIGHT_CROP = 0.75  # of the side: ink that spans this much may well run along an edge
_NOISE_DEVIATIONS = 4  # standard deviations of the paper's shade that ink must exceed
# The least mass of a blot that is kept, over the largest one's: near that one, and anywhere else.
_SPECK, _STROKE = 0.02, 0.3
_NEARBY = 0.3  # of the largest blot's extent: how far off a piece of a broken stroke may lie
_FULL_INK = 80  # the percentile of the ink that counts as its full strength
_THIN = 0.7  # of the training's stroke width: thinner strokes are widened
_SQUARE_PEN = math.pi / 4  # a square pen draws lines 4/π times its side, over all directions

_MOSTLY = 0.75  # the share of training images that must be ink on plain paper
_LEAST_STYLE = 0.02  # the mean contrast below which dark and light ink have cancelled out
_ONE_PEN = 0.15  # inks whose colours have a smaller standard deviation count as one colour
_SCATTERED = 0.15  # of the side: if centres scatter more, position matters, so ink is not centred


class Style(NamedTuple):
    """Ink on plain paper. Shades run from 0 to 1, and lengths are fractions of the side.

    The defaults are MNIST's.
    """

    paper: float = 0.0
    ink: float = 1.0
    is_coloured: bool = False
    extent: float = 20 / 28
    stroke: float = 2.4 / 28
    centre: tuple[float, float] | None = (14.5 / 28, 14.5 / 28)  # None if ink may lie anywhere
    centres_mass: bool = True  # rather than the box
    colour: tuple[float, ...] | None = None  # of the pen, if all had the same coloured one

    @classmethod
    def of(cls, summary: InkSummary, black: float, white: float) -> "Style | None":
        """None unless the training images were ink on plain paper."""
        if not summary.plain > _MOSTLY * summary.images:
            return None
        mean = InkSummary._make(total / summary.plain for total in summary)
        mass, box = (mean.mass_down, mean.mass_across), (mean.box_down, mean.box_across)
        mass_variance = mean.mass_squares - math.hypot(*mass) ** 2
        box_variance = mean.box_squares - math.hypot(*box) ** 2
        centres_mass = mass_variance <= box_variance
        is_centred = min(mass_variance, box_variance) < _SCATTERED**2
        paper, ink = ((level - black) / (white - black) for level in (mean.paper, mean.ink))
        if abs(ink - paper) < _LEAST_STYLE:
            return None
        centre = (mass if centres_mass else box) if is_centred else None
        is_coloured, pen = mean.coloured > 0.5, np.array([mean.red, mean.green, mean.blue])
        pen_variance = (mean.colour_squares - pen @ pen) / (white - black) ** 2
        has_one_pen = is_coloured and np.ptp(pen) > 0 and pen_variance < _ONE_PEN**2
        colour = tuple((pen - black) / (white - black)) if has_one_pen else None
        return cls(paper, ink, is_coloured, mean.extent, mean.stroke, centre, centres_mass, colour)


def redrawn(planes: np.ndarray, style: Style, size: tuple[int, int]) -> np.ndarray | None:
    """`(channels, height, width)` redrawn in this style and size; None if it has no ink."""
    shrink = min(1.0, WORKING_SIDE / max(planes.shape[1:]))
    height, width = (max(1, round(side * shrink)) for side in planes.shape[1:])
    planes = resized(planes, (height, width))
    planes = inside_border(planes)
    ink = _ink(with_channels(planes, 1)[0])
    if ink is None:
        return None
    colour = np.full(1, style.ink)
    if style.colour is not None:
        colour = np.array(style.colour)
    elif style.is_coloured:
        own = planes[:, ink >= 1].mean(1)
        colour = own if np.abs(own - style.paper).max() > INK_LEVEL else colour
    placed = resized(ink[None], size) if style.centre is None else _placed(ink, style, size)
    placed = np.clip(placed / placed.max(), 0, 1)
    return (style.paper + placed * (colour[:, None, None] - style.paper)).astype(np.float32)


def _ink(grey: np.ndarray) -> np.ndarray | None:
    """How much ink each pixel has, from 0 to 1, whatever the shades of ink and paper."""
    grey = ndimage.gaussian_filter(grey, _GRAIN * max(grey.shape))
    window = 2 * round(_WIDEST_STROKE * max(grey.shape) / 2) + 1
    dark = grey if _has_dark_ink(grey, window) else -grey
    ink = _cleaned(_paper(dark, window) - dark)
    if ink is not None and (Geometry.of(ink[None]).box / grey.shape).max() > _TIGHT_CROP:
        ink = _cleaned(_paper(dark, window, is_tight=True) - dark)
    return ink


def _paper(dark: np.ndarray, window: int, is_tight: bool = False) -> np.ndarray:
    """The picture without its dark strokes: a closing, which keeps shadows and gradients.

    What lies along an edge is taken to go on beyond it, unless the crop `is_tight`.
    """
    margin = window // 2 + 1
    if is_tight:
        padded = np.pad(dark, margin, constant_values=np.median(dark[dark >= dark.mean()]))
    else:
        padded = np.pad(dark, margin, "edge")
    return ndimage.grey_closing(padded, window)[margin:-margin, margin:-margin]


def _has_dark_ink(grey: np.ndarray, window: int) -> bool:
    paper, darkest, lightest = np.median(border(grey)), grey.min(), grey.max()
    if is_plain(grey[None], paper[None], (lightest - darkest)[None])[0]:
        is_dark = paper - darkest > lightest - paper
        is_border_paper = abs(np.median(grey) - paper) < INK_LEVEL * (lightest - darkest)
        if is_border_paper or max(grey.shape) <= _ICON_SIDE:
            return bool(is_dark)
    return _misfit(grey, window) <= _misfit(-grey, window)


def _misfit(dark: np.ndarray, window: int) -> float:
    """How badly "dark ink" fits: the edges left in the paper, plus the area removed as ink."""
    paper = _paper(dark, window)
    outline = sum(np.abs(np.diff(paper, axis=axis)).sum() for axis in (0, 1))
    return float(outline + (paper - dark).sum() / (_AREA_FOR_OUTLINE * window))


def _cleaned(depth: np.ndarray) -> np.ndarray | None:
    """From how far each pixel lies below the paper: without the paper's noise, and specks."""
    # A normal's 2nd and 16th percentiles are one standard deviation apart. Both are low enough
    # to be paper even where ink fills most of the picture.
    lower, middle = np.percentile(depth, (2, 16))
    noise = _NOISE_DEVIATIONS * (middle - lower)
    depth = np.maximum(depth - middle - noise, 0)
    if depth.max() <= noise:  # blank, or too faint to tell
        return None
    blots, count = ndimage.label(depth > INK_LEVEL * depth.max(), np.ones((3, 3)))
    masses = np.bincount(blots.ravel(), depth.ravel(), count + 1)
    masses[0] = 0
    largest = ndimage.find_objects(blots)[masses.argmax() - 1]
    reach = round(_NEARBY * max(side.stop - side.start for side in largest))
    around = tuple(slice(max(side.start - reach, 0), side.stop + reach) for side in largest)
    is_near = np.bincount(blots[around].ravel(), minlength=count + 1) > 0
    kept = (masses >= masses.max() * np.where(is_near, _SPECK, _STROKE))[blots]
    strength = np.percentile(depth[kept], _FULL_INK, method="lower")
    with_fringe = ndimage.maximum_filter(kept, 2 * math.ceil(reach / 8) + 1)
    return np.minimum(depth / strength, 1) * with_fringe


def _placed(ink: np.ndarray, style: Style, size: tuple[int, int]) -> np.ndarray:
    """`(1, *size)`, with the style's pen, extent and centre."""
    found = Geometry.of(ink[None])
    zoom = (found.box[0] / size).max() / style.extent  # pixels here for each one of the model's
    pen = style.stroke * max(size) * zoom
    margin = math.ceil(zoom * max(size))
    centre = np.round(found.box_centre[0]).astype(int) + margin
    ink = np.pad(ink, margin)[tuple(slice(c - margin, c + margin) for c in centre)]
    if found.stroke[0] < _THIN * pen:
        ink = ndimage.maximum_filter(ink, 1 + round(_SQUARE_PEN * (pen - found.stroke[0])))
    found = Geometry.of(ink[None])
    sides = (found.box[0] / size).max() / style.extent * np.array(size)
    middle = (found.mass_centre if style.centres_mass else found.box_centre)[0]
    start = np.maximum(middle - sides * style.centre, 0)
    (top, left), (bottom, right) = start, np.minimum(start + sides, ink.shape)
    return resized(ink[None], size, (left, top, right, bottom), Image.Resampling.LANCZOS)
