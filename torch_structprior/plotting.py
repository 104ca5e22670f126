"""Pictures of tensors, images, series and spectra. They need matplotlib: the `plot` extra."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ._checks.arrays import Array, as_numpy
from ._checks.labels import ROWS, agreeing, labels_of
from .diagnostics import Spectra
from .inference.latent import values_shape
from .inference.posterior import Posterior
from .inference.shares import Share
from .structures.base import value_rows
from .structures.checks import require_labels
from .structures.labelled import only_ties

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["completion", "image", "parts", "series", "spectra", "tensor"]

_PANEL_WIDTH, _PANEL_HEIGHT = 4.2, 3.6  # inches: a square picture and its colour bar
_MAX_ASPECT = 8  # a longer matrix is stretched, because square entries would leave a sliver
_FAR_FROM_ZERO = 4  # values of one sign within this ratio would look alike on a centred scale
_OUTLIERS = 1e-3  # the share of a picture at each end that may lie beyond its grey scale
_MISSING = "steelblue"
_NORMAL_95 = 1.96
_ZERO = 1e-12  # times the largest singular value: below it lies only rounding
_THINNEST, _EXTRA_WIDTH = 1.2, 3.3  # of lines, in points


def _new_axes(count: int) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("sp.plotting needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(
        1, count, figsize=(_PANEL_WIDTH * count, _PANEL_HEIGHT), layout="constrained"
    )[1]


def _three_axes(ax: Any) -> Any:
    axes = _new_axes(3) if ax is None else ax
    if np.size(axes) != 3:
        raise ValueError(f"ax must be three axes, but is {np.size(axes)}")
    return axes


def _tiled(values: np.ndarray) -> np.ma.MaskedArray:
    """Any tensor as one matrix: its matrix slices in a grid, with gaps masked."""
    values = np.atleast_2d(values.astype(float))
    if values.ndim == 2:
        return np.ma.masked_array(values, False)
    count, (height, width) = math.prod(values.shape[:-2]), values.shape[-2:]
    across = values.shape[-3] if values.ndim > 3 else math.ceil(math.sqrt(count))
    down = -(-count // across)
    tiles = np.ma.masked_all((down * across, height + 1, width + 1))
    tiles[:count, :height, :width] = values.reshape(count, height, width)
    grid = tiles.reshape(down, across, height + 1, width + 1).transpose(0, 2, 1, 3)
    return grid.reshape(down * (height + 1), -1)[:-1, :-1]


def _draw(ax: "Axes", values: np.ndarray, title: str | None, **style: Any) -> "Axes":
    tiled = _tiled(values)
    is_long = max(tiled.shape) > _MAX_ASPECT * min(tiled.shape)
    aspect: Literal["auto", "equal"] = "auto" if is_long else "equal"
    image = ax.imshow(tiled, interpolation="nearest", aspect=aspect, **style)
    # Missing and infinite entries are grey, which no value on the colour scales is.
    missing = np.ma.masked_array(np.ones(tiled.shape), tiled.mask | np.isfinite(tiled.data))
    if missing.count():
        ax.imshow(missing, cmap="gray", vmin=0, vmax=1.6, interpolation="nearest", aspect=aspect)
    ax.set(xticks=[], yticks=[], title=title or "", frame_on=values.ndim <= 2)
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
    return ax


def _colours(*arrays: np.ndarray) -> dict[str, Any]:
    """A scale centred on zero, unless the values lie well away from it."""
    finite = np.concatenate([array[np.isfinite(array)].astype(float) for array in arrays])
    least, most = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    if least > most / _FAR_FROM_ZERO > 0 or most < least / _FAR_FROM_ZERO < 0:
        return {"cmap": "viridis", "vmin": least, "vmax": most}
    limit = max(-least, most) or 1.0
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def tensor(W: Array, ax: "Axes | None" = None, title: str | None = None) -> "Axes":
    """Draw W of any order, as a grid of its slices over the last two modes. Returns the axes."""
    values = as_numpy(W, "W")
    return _draw(_new_axes(1) if ax is None else ax, values, title, **_colours(values))


def completion(observed: Array, posterior: Posterior, ax: Any = None) -> Any:
    """Draw `observed` (NaN in grey), the posterior mean and its standard deviation side by side.

    `ax` is three axes. Returns them.
    """
    require_labels(posterior, observed, "observed", posterior.structure.shape)
    seen, mean = as_numpy(observed, "observed"), as_numpy(posterior.mean, "the mean")
    if seen.shape != mean.shape:
        raise ValueError(f"observed has shape {seen.shape}, but the posterior has {mean.shape}")
    axes = _three_axes(ax)
    left, middle, right = np.ravel(axes)
    _draw(left, seen, "observed", **_colours(seen, mean))
    _draw(middle, mean, "posterior mean", **_colours(seen, mean))
    _draw(right, as_numpy(posterior.stddev, "stddev"), "standard deviation", cmap="magma", vmin=0)
    return axes


def image(data: Array, posterior: Posterior | Share, ax: Any = None) -> Any:
    """Draw the data, the posterior mean as a picture, and its standard deviation side by side.

    W is `(height, width)`, or has 1 or 3 channels first or last. `data` is any such picture, such
    as a blurred one or a sinogram, and NaN in it is drawn blue. `ax` is three axes. Returns them.
    """
    seen, mean = _picture(data, "data"), _picture(posterior.mean, "the posterior's mean")
    stddev = _picture(posterior.stddev, "stddev")
    left, middle, right = np.ravel(axes := _three_axes(ax))
    least, most = np.quantile(mean, [_OUTLIERS, 1 - _OUTLIERS])
    limits = {"vmin": least, "vmax": most}
    _show(left, seen, "data", **(limits if seen.shape == mean.shape else {}))
    _show(middle, mean, "posterior mean", **limits)
    stddev = stddev.mean(2) if stddev.ndim == 3 else stddev
    _show(right, stddev, "standard deviation", cmap="magma", vmin=0)
    return axes


def _picture(values: Array, name: str) -> np.ndarray:
    """`(height, width)`, or `(height, width, 3)` for colour."""
    given = as_numpy(values, name).astype(float)
    array = given if given.ndim == 2 else given.squeeze()
    if array.ndim == 3 and array.shape[0] == 3 != array.shape[2]:
        array = array.transpose(1, 2, 0)
    if array.ndim != 2 and array.shape[2:] != (3,):
        raise ValueError(
            f"{name} has shape {given.shape}, which is no picture; reshape it to (height, width), "
            "or draw any tensor with sp.plotting.tensor"
        )
    return array


def _show(ax: "Axes", picture: np.ndarray, title: str, cmap: str = "gray", **limits: Any) -> None:
    ax.set(xticks=[], yticks=[], title=title, facecolor=_MISSING)
    if picture.ndim == 3:  # colours have no scale of their own, so they are mapped to [0, 1] here
        least, most = limits.get("vmin", np.nanmin(picture)), limits.get("vmax", np.nanmax(picture))
        colours = np.nan_to_num((picture - least) / (most - least or 1.0)).clip(0, 1)
        ax.imshow(np.dstack([colours, np.isfinite(picture).all(2)]))
        return
    aspect: Literal["equal", "auto"] = (
        "equal" if max(picture.shape) <= 2 * min(picture.shape) else "auto"
    )
    ax.figure.colorbar(ax.imshow(picture, cmap, aspect=aspect, **limits), ax=ax, shrink=0.8)


def series(
    observed: Array, posterior: Posterior, ax: "Axes | None" = None, x: Array | None = None
) -> "Axes":
    """Draw a series (NaN for a gap) with the posterior mean and its 95% interval.

    The series is W, or its distinct values, as for a Hankel matrix. `x` gives the positions, such
    as dates. Returns the axes.
    """
    structure, seen = posterior.structure, as_numpy(observed, "observed")
    of_values = structure.only_ties and structure.shape != seen.shape == (structure.rank,)
    shown = posterior.values if of_values else posterior
    if not of_values:
        require_labels(posterior, observed, "observed", structure.shape)
    agreeing(labels_of(observed, "observed", ROWS), labels_of(x, "x", ROWS))
    mean = as_numpy(shown.mean, "the mean")
    if mean.ndim != 1 or seen.shape != mean.shape:
        raise ValueError(
            f"observed has shape {seen.shape} and the posterior {mean.shape}, but both must be one "
            "series of the same length"
        )
    positions = np.arange(len(mean)) if x is None else np.asarray(x)
    if positions.shape != mean.shape:
        raise ValueError(f"x has shape {positions.shape}, but the series has {mean.shape}")
    if ax is None:
        ax = _new_axes(1)
        ax.figure.set_figwidth(3 * _PANEL_WIDTH)
    half = _NORMAL_95 * as_numpy(shown.stddev, "stddev")
    ax.fill_between(positions, mean - half, mean + half, alpha=0.3, lw=0, label="95% interval")
    ax.plot(positions, mean, linewidth=1, label="posterior mean")
    ax.plot(positions, seen, "k.", markersize=2, label="data")
    ax.legend(loc="upper right", ncols=3)
    return ax


def parts(posterior: Posterior, ax: Any = None, x: Sequence[Array | None] | None = None) -> Any:
    """Draw a panel for each part of a sum, with its 95% interval.

    That shows a part's distinct values if they form one series, and otherwise its share of W. `ax`
    is one axes for each part, and `x` the positions of each, such as dates. Returns the axes.
    """
    shares = posterior.parts
    if posterior.mean.shape != posterior.structure.shape:
        raise ValueError(f"{posterior} has several outputs, but parts draws one")
    axes = np.ravel(_new_axes(len(shares)) if ax is None else ax)
    x = [None] * len(shares) if x is None else x
    if not len(axes) == len(x) == len(shares):
        raise ValueError(f"ax and x must each have one item for each of the {len(shares)} parts")
    for panel, share, places in zip(axes, shares, x, strict=True):
        structure = share.structure
        has_few = structure.rank < structure.size
        are_coefficients = value_rows(structure, structure.device) is not None
        is_series = are_coefficients or (
            has_few and only_ties(structure) and len(values_shape(structure)) == 1
        )
        shown = share.values if is_series else share
        mean, half = as_numpy(shown.mean, "mean"), _NORMAL_95 * as_numpy(shown.stddev, "stddev")
        if mean.ndim > 1:
            _draw(panel, mean, f"{structure}, typically ± {np.median(half):.2g}", **_colours(mean))
        elif are_coefficients or len(mean) == 1:
            panel.errorbar(np.arange(len(mean)), mean, half, fmt="o", capsize=3)
            panel.set(title=str(structure), xticks=np.arange(len(mean)))
        else:
            places = np.arange(len(mean)) if places is None else np.asarray(places)
            panel.fill_between(places, mean - half, mean + half, alpha=0.3, lw=0)
            panel.plot(places, mean, linewidth=1)
            panel.set(title=str(structure))
    return axes


def spectra(
    values: Spectra | Mapping[str, Array], ax: "Axes | None" = None, title: str | None = None
) -> "Axes":
    """Draw singular values on a log scale, leaving out zeros. Returns the axes.

    `values` comes from `sp.diagnostics.precision_spectra`, or maps labels to `(n,)` arrays.
    """
    ax = _new_axes(1) if ax is None else ax
    curves = values._asdict() if isinstance(values, Spectra) else values
    for number, (label, curve) in enumerate(curves.items()):
        curve = as_numpy(curve, label)
        shown = np.where(curve > _ZERO * curve.max(initial=0), curve, np.nan)
        # Later curves are thinner, so that one which lies under another still shows.
        width = _THINNEST + _EXTRA_WIDTH * (len(curves) - 1 - number) / max(len(curves) - 1, 1)
        ax.semilogy(np.arange(1, len(curve) + 1), shown, label=label, linewidth=width)
    ax.set(xlabel="index", ylabel="singular value", title=title or "")
    ax.legend()
    return ax
