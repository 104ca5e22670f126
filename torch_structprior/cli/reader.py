"""Image files, `.npy` arrays and folders, as batches shaped and scaled like the training data."""

import itertools
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import folder, images
from .appearance import Appearance, Doubts
from .arrays import is_array, read_samples
from .files import Problems, walk
from .ink import WORKING_SIDE, redrawn
from .transparency import opaque

Batch = tuple[list[str], np.ndarray]  # names and inputs


class Options(NamedTuple):
    """`--fit`, `--invert` and `--scale`."""

    fit: bool
    invert: bool
    scale: float | None


def list_files(inputs: Sequence[str], problems: Problems) -> list[str]:
    """The files named, with each folder replaced by its images and arrays, in sorted order."""
    files = []
    for name in inputs:
        if os.path.isfile(name):
            files.append(name)
        elif not os.path.isdir(name):
            raise FileNotFoundError(f"there is no file or folder {name}")
        else:
            failures = problems.failures
            found = list(walk(str(Path(name)), _is_input, problems))
            if not found and problems.failures == failures:
                raise FileNotFoundError(
                    f"the folder {name} holds no images or .npy files; others are unsupported"
                )
            files += found
    return files


def _is_input(file: str) -> bool:
    return is_array(file) or images.is_image(file)


def _largest(dtype: np.dtype) -> float:
    return np.iinfo(dtype).max if dtype.kind in "iu" else 1 if dtype.kind == "b" else math.inf


class Reader:
    """Reads files for a model whose training inputs looked like `trained`."""

    def __init__(self, trained: Appearance, options: Options, problems: Problems) -> None:
        if options.fit and trained.layout is None:
            raise ValueError(
                f"--fit is for images, but the model takes samples of {trained.shape}; leave it out"
            )
        self._trained, self._options, self._problems = trained, options, problems
        self._any_size = options.fit or trained.resized
        # A model that was not trained on pixels takes arrays unscaled, unless a flag is given.
        self._as_shades = trained.are_pixels or any(options)
        self.doubts = Doubts(trained)

    def count(self, file: str) -> int:
        if not is_array(file):
            return 1
        try:
            return len(
                read_samples(file, self._trained.shape, self._trained.layout, self._any_size).values
            )
        except ValueError:  # which `read` reports
            return 0

    def read(self, file: str, batch_size: int) -> Iterator[Batch]:
        """At most `batch_size` at a time. What cannot be used is reported, and left out."""
        try:
            batches = self._arrays(file, batch_size) if is_array(file) else self._image(file)
            for names, values in batches:
                if names:
                    yield names, values.reshape(len(names), *self._trained.shape)
        except ValueError as error:
            self._problems.fail(error)

    def _arrays(self, file: str, batch_size: int) -> Iterator[Batch]:
        trained = self._trained
        samples, is_single = read_samples(file, trained.shape, trained.layout, self._any_size)
        scale = images.given_scale(self._options.scale, _largest(samples.dtype))
        scale = scale or self._white_of(samples)
        for start in range(0, len(samples), batch_size):
            batch = samples[start : start + batch_size]
            names = [file if is_single else f"{file}[{start + i}]" for i in range(len(batch))]
            names, batch = self._finite(names, batch)
            if not names:
                continue
            if self._as_shades:
                shades = self._inverted(np.asarray(batch, np.float32) / np.float32(scale))
                yield self._from_shades(names, shades, scale)
            else:
                values = np.array(batch, np.result_type(batch.dtype.newbyteorder("="), np.float32))
                self.doubts.check_raw(values, names)
                yield names, self._flattened(values)

    def _image(self, file: str) -> Iterator[Batch]:
        trained, layout = self._trained, self._trained.layout
        if self._any_size and layout:
            enough = WORKING_SIDE if self._options.fit else folder.DECODED_SIDE
            picture = images.read_any(file, enough)
        elif layout and (trained.are_pixels or self._options.scale):
            picture = images.read_exact(file, layout.size)
        else:
            images.require_image(file)
            cure = ", or give the pictures' value of white with --scale" if layout else ""
            raise ValueError(
                f"{file} is not a .npy array, and the model was not trained on images with pixels "
                f"in 0 to 1 or 0 to 255; pass arrays prepared as its training data were{cure}"
            )
        if not self._finite([file], picture.planes[None])[0]:
            return
        white = self._white_of(picture.planes) if picture.largest == math.inf else picture.white
        scale = images.given_scale(self._options.scale, picture.largest) or white
        shades, alpha = self._inverted(picture.shades(scale)), picture.alpha
        if trained.resized and (trained.style is None or trained.paper > 0.5):
            shades = opaque(shades, alpha, None, folder.PAPER)  # as in training
        else:
            shades = opaque(shades, alpha, trained.style, trained.paper)
        yield self._from_shades([file], shades[None], scale)

    def _white_of(self, samples: np.ndarray) -> float:
        """From a whole file's type, unless its values are plainly in the training's own scale."""
        trained, kind = self._trained, samples.dtype.kind
        top = np.fmax.reduce(samples, None) if samples.size else 0
        if kind == "b":
            return 1
        if kind == "f":
            return 255 if trained.white > 1 and top > 1 else 1
        if trained.are_pixels and top <= trained.white:
            return trained.white
        return 65535 if (kind, samples.itemsize) == ("u", 2) else 255

    def _finite(self, names: list[str], values: np.ndarray) -> Batch:
        is_finite = np.isfinite(values).reshape(len(values), -1).all(1)
        for name in itertools.compress(names, ~is_finite):
            self._problems.fail(f"{name} holds NaN or inf")
        return list(itertools.compress(names, is_finite)), values[is_finite]

    def _inverted(self, shades: np.ndarray) -> np.ndarray:
        return 1 - shades if self._options.invert else shades

    def _from_shades(self, names: list[str], shades: np.ndarray, scale: float) -> Batch:
        trained, layout = self._trained, self._trained.layout
        if layout and self._options.fit and trained.style is not None:
            names, shades = self._redrawn(names, shades)
        else:
            if layout and shades.shape[2:] != layout.size:
                shades = np.stack([images.resized(planes, layout.size) for planes in shades])
            self.doubts.check_shades(shades, names, scale)
        if not names:
            return names, shades
        values = np.float32(trained.black) + shades * np.float32(trained.white - trained.black)
        return names, self._flattened(values)

    def _redrawn(self, names: list[str], shades: np.ndarray) -> Batch:
        style, layout = self._trained.style, self._trained.layout
        assert style is not None and layout is not None
        kept, results = [], []
        for name, planes in zip(names, shades, strict=True):
            result = redrawn(planes, style, layout.size)
            if result is None:
                self._problems.fail(f"{name} shows no ink that --fit can tell from the paper")
                continue
            kept.append(name)
            results.append(images.with_channels(result, layout.channels))
        return kept, np.array(results)

    def _flattened(self, values: np.ndarray) -> np.ndarray:
        layout = self._trained.layout
        if layout is None:
            return values
        return layout.flattened(images.with_channels(values, layout.channels))
