"""Image files, `.npy` arrays and folders, as batches shaped and scaled like the training data."""

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from ..classifier.summary import InputSummary

SUFFIXES = {
    ".npy",
    ".png",
    ".jpg",
    ".jpeg",
    ".bmp",
    ".gif",
    ".tif",
    ".tiff",
    ".webp",
    ".pgm",
    ".ppm",
}
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601, as Pillow turns colour grey

_NEARLY_WHITE = 200  # training data that reach this, and not beyond 255, are taken for bytes
# When to warn. Each leaves room for ordinary images, resampled ones included.
_FAR_RANGES = 5  # distance from the middle of the training data, in widths of their range
_TOO_BRIGHT, _TOO_NEGATIVE = 1.5, -0.1  # a pixel, where black is 0 and white is 1
_TOO_DIM = 0.02  # the brightest pixel, as after dividing by 255 twice
_CLEAR_BACKGROUND = 0.15  # distance of the mean from mid-grey, beyond which it is dark or light


class Doubt(NamedTuple):
    """The inputs that look wrong in one way."""

    inputs: int
    first: str


def list_files(inputs: Sequence[str]) -> list[str]:
    """The files named, with each folder replaced by its images and arrays, in sorted order."""
    files = []
    for name in inputs:
        if os.path.isfile(name):
            files.append(name)
        elif not os.path.isdir(name):
            raise FileNotFoundError(f"there is no file or folder {name}")
        else:
            found = [
                str(path)
                for path in sorted(Path(name).rglob("*"))
                if path.suffix.lower() in SUFFIXES
                and path.is_file()
                and not any(part.startswith(".") for part in path.relative_to(name).parts)
            ]
            if not found:
                raise FileNotFoundError(f"the folder {name} holds no images or .npy files")
            files += found
    return files


def _image_shape(shape: tuple[int, ...]) -> tuple[int, int, int] | None:
    """`(channels, height, width)` if inputs of this shape are images; flat ones must be square."""
    if len(shape) == 1:
        sides = ((channels, math.isqrt(shape[0] // channels)) for channels in (1, 3))
        return next(((c, s, s) for c, s in sides if c * s * s == shape[0] and s > 1), None)
    if len(shape) == 2:
        return 1, shape[0], shape[1]
    return (shape[0], shape[1], shape[2]) if len(shape) == 3 and shape[0] in (1, 3) else None


class Reader:
    """Reads files for a model whose training inputs looked like `trained`."""

    def __init__(self, trained: InputSummary, image_shape: tuple[int, ...] | None) -> None:
        assert trained.shape is not None
        self.shape, self.image = trained.shape, _image_shape(image_shape or trained.shape)
        self.range = trained.minimum, trained.maximum
        self.white = None  # the value of a white pixel in training, if that is clear
        if trained.minimum >= 0 and (
            trained.maximum <= 1 or _NEARLY_WHITE <= trained.maximum <= 255
        ):
            self.white = 1.0 if trained.maximum <= 1 else 255.0
        self.brightness = trained.sum_of_means / trained.samples / (self.white or 1)
        self.doubts: dict[str, Doubt] = {}

    def count(self, file: str) -> int:
        return len(self._array(file)[0]) if _is_array(file) else 1

    def read(self, file: str, batch_size: int) -> Iterator[tuple[list[str], np.ndarray]]:
        """Names and inputs, at most `batch_size` at a time."""
        samples, single = self._array(file) if _is_array(file) else (self._image(file), True)
        for start in range(0, len(samples), batch_size):
            batch = samples[start : start + batch_size]
            names = [file if single else f"{file}[{start + i}]" for i in range(len(batch))]
            values = self._channels(_as_unit(batch, self.white))
            values = self._scaled(values, names, batch.dtype)
            yield names, values.reshape(len(batch), *self.shape)

    def _array(self, file: str) -> tuple[np.ndarray, bool]:
        """The samples as `(N, *shape)` or `(N, channels, height, width)`, still on disk."""
        try:
            array = np.load(file, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError, OverflowError, SyntaxError) as error:
            raise ValueError(f"{file} is damaged, or is not a plain .npy array: {error}") from None
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
            raise ValueError(f"{file} must hold one array of real numbers")
        if array.shape == self.shape:
            return array[None], True
        for samples in (array, array[None]):
            found = samples.shape[1:]
            if found in (self.shape, (math.prod(self.shape),)):
                return samples, samples is not array
            if self.image and found == self.image[1:]:
                return samples[:, None], samples is not array
            if self.image and len(found) == 3:
                if found[0] in (1, 3) and found[1:] == self.image[1:]:
                    return samples, samples is not array
                if found[2] in (1, 3) and found[:2] == self.image[1:]:
                    return np.moveaxis(samples, 3, 1), samples is not array
        raise ValueError(
            f"{file} has shape {array.shape}, but the model takes samples of {self.shape}"
        )

    def _image(self, file: str) -> np.ndarray:
        if self.image is None or self.white is None:
            raise ValueError(
                f"{file} is not a .npy array, and the model was not trained on images with pixels "
                "in 0 to 1 or 0 to 255; pass arrays prepared as its training data were"
            )
        height, width = self.image[1:]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the size is checked here, before any decoding
                with Image.open(file) as opened:
                    size, frames = opened.size, getattr(opened, "n_frames", 1)
                    if sorted(size) == sorted((width, height)):
                        image = ImageOps.exif_transpose(opened)
                        size, pixels = image.size, self._pixels(image)
        except Image.DecompressionBombError as error:
            raise ValueError(
                f"{file} is too large; the model takes {width}×{height}: {error}"
            ) from None
        except (OSError, SyntaxError, ValueError) as error:
            raise ValueError(f"{file} is damaged, or is not an image: {error}") from None
        if size != (width, height):
            raise ValueError(
                f"{file} is {size[0]}×{size[1]} pixels, but the model takes {width}×{height}"
            )
        if frames > 1:
            raise ValueError(f"{file} has {frames} frames; save each as an image of its own")
        return pixels[None]

    def _pixels(self, image: Image.Image) -> np.ndarray:
        if image.mode.startswith("I"):  # 16 bits, which Pillow's conversions would clip
            return np.asarray(image).clip(0, 65535).astype(np.uint16)[None]
        if image.mode == "F":
            return np.asarray(image)[None]
        if image.has_transparency_data:
            ink = image.convert("RGBA")
            # The training's background, unless the ink would vanish on it.
            backgrounds = ("black", "white") if self.brightness < 0.5 else ("white", "black")
            for colour in backgrounds:
                image = Image.alpha_composite(Image.new("RGBA", ink.size, colour), ink)
                if np.ptp(np.asarray(image.convert("L"))):
                    break
        if image.mode in ("1", "L"):
            return np.asarray(image.convert("L"))[None]
        return np.moveaxis(np.asarray(image.convert("RGB")), 2, 0)

    def _channels(self, values: np.ndarray) -> np.ndarray:
        if self.image is None or values[0].size == math.prod(self.image):
            return values
        if values.shape[1] == 1:
            return values.repeat(3, 1)
        # Measured from green, so that equal channels give exactly their own value.
        return values[:, 1] + np.einsum("nchw,c->nhw", values - values[:, 1:2], _LUMA)

    def _scaled(self, values: np.ndarray, names: list[str], dtype: np.dtype) -> np.ndarray:
        rows = values.reshape(len(values), -1)
        if not np.isfinite(rows).all():
            raise ValueError(f"{names[np.isfinite(rows).all(1).argmin()]} holds NaN or inf")
        if self.white is None:
            least, most = self.range
            far = np.abs(rows - (least + most) / 2).max(1) > _FAR_RANGES * (most - least)
            self._doubt(
                f"wrongly scaled: the training data ran from {least:.3g} to {most:.3g}", far, names
            )
            return rows
        if dtype.kind == "f" and self.white > 1:  # floats may be in the training's own scale
            rows = np.where(rows.max(1, keepdims=True) > 1, rows / self.white, rows)
        top = rows.max(1)
        scaled = (
            (top > _TOO_BRIGHT) | (rows.min(1) < _TOO_NEGATIVE) | ((top > 0) & (top < _TOO_DIM))
        )
        self._doubt(
            "wrongly scaled: floats should run from 0 to 1, and bytes to 255", scaled, names
        )
        if self.image and abs(self.brightness - 0.5) > _CLEAR_BACKGROUND:
            side = math.copysign(1, self.brightness - 0.5)
            inverted = ~scaled & ((rows.mean(1) - 0.5) * side < -_CLEAR_BACKGROUND)
            ground = "light" if side > 0 else "dark"
            self._doubt(f"inverted: the model was trained on {ground} backgrounds", inverted, names)
        return rows * np.float32(self.white)

    def _doubt(self, what: str, where: np.ndarray, names: list[str]) -> None:
        if where.any():
            count, first = self.doubts.get(what, Doubt(0, names[where.argmax()]))
            self.doubts[what] = Doubt(count + int(where.sum()), first)


def _is_array(file: str) -> bool:
    return file.lower().endswith(".npy")


def _as_unit(batch: np.ndarray, white: float | None) -> np.ndarray:
    """Float32, with integers brought to [0, 1] if the model was trained on pixels."""
    values = np.array(batch, np.float32)
    if white is None or batch.dtype.kind in "bf":
        return values
    return values / np.float32(65535 if (batch.dtype.kind, batch.itemsize) == ("u", 2) else 255)
