"""What a picture with transparent parts looks like on the paper that a model knows."""

import numpy as np
import scipy.ndimage

from ..classifier.ink_summary import border
from .images import SAME_SHADE, with_channels
from .ink import Style

_SOFT_SHARE = 0.25  # if this share of visible pixels is translucent, alpha alone gives the strokes
_VISIBLE = 0.25  # the contrast with the paper below which ink would be lost on it
_DARK = 0.7  # the lightest shade of a pen that shows on white
_SOME = 0.01  # the least share of the pixels that counts; fewer are noise
_NEARLY_ALL = 0.85  # the share that must be pen or eraser; the rest is where they blend


def opaque(
    planes: np.ndarray, alpha: np.ndarray | None, style: Style | None, paper: float
) -> np.ndarray:
    """`planes`, from 0 to 1, laid on this shade of paper.

    Where the model knows ink of some `style`, ink on a clear canvas becomes such ink.
    """
    if alpha is None or alpha.min() == 1:
        return planes
    laid = paper + alpha * (planes - paper)
    visible = alpha > 0
    if not visible.any():
        return laid
    colours, weights = planes[:, visible], alpha[visible]
    mean = np.average(colours, 1, weights)
    spread = np.sqrt(np.average(np.square(colours - mean[:, None]), 1, weights)).max()
    is_canvas = np.median(border(alpha)) == 0
    is_lost = (is_canvas or spread < SAME_SHADE) and np.abs(mean - paper).max() < _VISIBLE
    if not (is_lost or (is_canvas and style is not None and not style.is_coloured)):
        return laid
    if _is_partly_erased(planes, alpha):
        coverage = alpha * (1 - planes).max(0)
    elif spread < SAME_SHADE or (weights < weights.max()).mean() > _SOFT_SHARE:
        coverage = alpha
    else:
        coverage = alpha * np.abs(planes - _former_paper(planes, visible)).max(0)
    return (paper + coverage * (float(paper < 0.5) - paper))[None]


def _former_paper(planes: np.ndarray, visible: np.ndarray) -> float:
    """The paper, 0 or 1, that ink was cut out from. The ink's rim is nearer to it than its core."""
    grey, core = with_channels(planes, 1)[0], scipy.ndimage.binary_erosion(visible)
    lean = grey[visible & ~core].mean() - grey[core].mean() if core.any() else 0.0
    return float(lean > 0 if abs(lean) > SAME_SHADE else grey[visible].mean() < 0.5)


def _is_partly_erased(planes: np.ndarray, alpha: np.ndarray) -> bool:
    """Whether dark ink shares the canvas with strokes of white, which drawing pads erase with.

    White ink on a dark card differs, in that it never reaches the rim.
    """
    grey, solid = with_channels(planes, 1)[0], alpha > alpha.max() / 2
    core = scipy.ndimage.binary_erosion(solid, iterations=2)
    if not core.any() or grey[core].min() > _DARK:
        return False
    is_white, is_pen = grey > 1 - SAME_SHADE, np.abs(grey - grey[core].min()) < SAME_SHADE
    rim = solid & ~scipy.ndimage.binary_erosion(solid)
    has_both = is_pen[core].mean() > _SOME and is_white[rim].mean() > _SOME
    return bool(has_both and (is_white | is_pen)[solid].mean() > _NEARLY_ALL)
