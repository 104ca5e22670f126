"""Setting handwriting upright and in the centre, by the moments of its ink."""

import torch
from torch import Tensor
from torch.nn import functional

# The standard deviation of a typical digit's ink, as a share of the image's height and width.
_TYPICAL_HEIGHT, _TYPICAL_WIDTH = 0.21, 0.13
_PIXEL_VARIANCE = 1 / 12  # of ink spread evenly over one pixel, so that no stroke has none
_FAINTEST_INK = 1e-12  # in all: an image with less is blank, and has no centre


def deskewed(images: Tensor) -> Tensor:
    """Images `(N, channels, height, width)` of ink on zeros, centred and sheared upright.

    Each axis is also stretched halfway, on a log scale, to the typical spread. Going all the way
    does worse, because a digit's width helps to classify it.
    """
    height, width = images.shape[-2:]
    ink = images.abs().sum(1)
    ys, xs = (
        torch.arange(side, dtype=ink.dtype, device=ink.device) - (side - 1) / 2
        for side in (height, width)
    )
    ink = ink / ink.sum((1, 2), keepdim=True).clamp_min(_FAINTEST_INK)
    of_rows, of_columns = ink.sum(2), ink.sum(1)
    mean_y, mean_x = (of_rows * ys).sum(1, keepdim=True), (of_columns * xs).sum(1, keepdim=True)
    dy, dx = ys - mean_y, xs - mean_x
    variance_y = (of_rows * dy.square()).sum(1, keepdim=True) + _PIXEL_VARIANCE
    variance_x = (of_columns * dx.square()).sum(1, keepdim=True) + _PIXEL_VARIANCE
    covariance = ((ink * dx.unsqueeze(1)).sum(2) * dy).sum(1, keepdim=True)

    slant = covariance / variance_y
    step_y = (variance_y.sqrt() / (_TYPICAL_HEIGHT * height)).sqrt()
    step_x = ((variance_x - slant * covariance).sqrt() / (_TYPICAL_WIDTH * width)).sqrt()
    # Pixel (y, x) is read from (mean_y + step_y y, mean_x + slant step_y y + step_x x), on axes
    # that `grid_sample` wants to run from -1 to 1.
    down = (mean_y + step_y * ys) * (2 / height)
    row_starts = (mean_x + slant * step_y * ys) * (2 / width)
    across = row_starts.unsqueeze(2) + (step_x * xs * (2 / width)).unsqueeze(1)
    grid = torch.stack([across, down.unsqueeze(2).expand_as(across)], 1).permute(0, 2, 3, 1)
    return functional.grid_sample(images, grid, align_corners=False)
