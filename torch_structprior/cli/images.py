"""Decoding image files with Pillow, into planes of float32."""

import contextlib
import functools
import os
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageFile, ImageOps

from .._support.limits import require_memory
from .files import unreadable

# The raster formats that Pillow decodes by itself. It would hand EPS to Ghostscript, and an IPTC
# file can hold any other format.
_FORMATS = """PNG JPEG BMP GIF TIFF WEBP PPM AVIF BLP CUR DCX DDS DIB FITS FLI FTEX GBR ICNS ICO
JPEG2000 MCIDAS MSP PCX PIXAR PSD QOI SGI SUN XBM XPM XVTHUMB IM IMT PCD SPIDER TGA"""
_ONE_PICTURE = ("MPO", "PSD")  # their further pages are only previews or layers
_BYTES_PER_PIXEL = 64  # four float32 planes, and the copies made in compositing them
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601, as Pillow turns colour grey
_KEY_FACTORS = {"L;2": 85, "L;4": 17}  # Pillow scales 2 and 4 bits to 8, but not the clear colour


class Picture(NamedTuple):
    planes: np.ndarray  # (1 or 3, height, width), as the file has them
    white: float  # the largest value of the file's type
    alpha: np.ndarray | None = None  # (height, width), from 0 to 1


class _UnsuitableError(ValueError):
    """A sound image that cannot be used."""


@functools.cache
def _formats() -> list[str]:
    Image.init()
    return [name for name in _FORMATS.split() if name in Image.OPEN]


@functools.cache
def _suffixes() -> set[str]:
    names = {*_formats(), "MPO"}
    return {suffix for suffix, name in Image.registered_extensions().items() if name in names}


def _has_image_suffix(file: str) -> bool:
    return os.path.splitext(file)[1].lower() in _suffixes()


def is_image(file: str) -> bool:
    """By its name, or failing that by its first bytes."""
    if _has_image_suffix(file):
        return True
    try:
        require_image(file)
    except ValueError:
        return False
    return True


def require_image(file: str) -> None:
    with _opened(file):
        pass


@contextlib.contextmanager
def _opened(file: str) -> Iterator[ImageFile.ImageFile]:
    """Any failure to read it becomes a `ValueError` that names the file."""
    try:
        # As a stream, because Pillow garbles a turned TIFF that it can map into memory.
        with open(file, "rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of sizes, which are checked here, and of odd tags
            with Image.open(stream, formats=_formats()) as image:
                yield image
    except _UnsuitableError:
        raise
    except (Image.DecompressionBombError, MemoryError) as error:
        raise ValueError(f"{file} is too large to decode; shrink it: {error}") from None
    except Image.UnidentifiedImageError:
        if _has_image_suffix(file):
            raise ValueError(f"{file} is damaged, or is not an image") from None
        raise ValueError(
            f"{file} is of an unsupported kind; save pictures as PNG or JPEG, and numbers as a "
            ".npy array with numpy.save"
        ) from None
    except Exception as error:  # decoders raise all kinds
        if isinstance(error, OSError) and error.filename is not None:
            raise ValueError(unreadable(file, error)) from None
        raise ValueError(f"{file} is damaged, or is not an image: {error}") from None


def read_exact(file: str, size: tuple[int, int]) -> Picture:
    """A picture of this height and width. Another size is refused before it is decoded."""
    with _opened(file) as image:
        found = image.size[::-1]
        if sorted(found) == sorted(size):  # it may yet be turned
            picture = _decoded(image, file)
            found = picture.planes.shape[1:]
        if found != size:
            raise _UnsuitableError(
                f"{file} is {found[1]}×{found[0]} pixels, but the model takes "
                f"{size[1]}×{size[0]}; pass --fit to crop and resize it"
            )
    return picture


def read_any(file: str, enough: int) -> Picture:
    """A picture of any size. A JPEG may come out smaller, with sides of `enough` or more."""
    with _opened(file) as image:
        image.draft(None, (enough, enough))
        return _decoded(image, file)


def _decoded(opened: ImageFile.ImageFile, file: str) -> Picture:
    frames = 1 if opened.format in _ONE_PICTURE else getattr(opened, "n_frames", 1)
    if frames > 1:
        raise _UnsuitableError(f"{file} has {frames} frames; save each as an image of its own")
    require_memory(opened.width * opened.height, "it", "or use a larger machine", _BYTES_PER_PIXEL)
    packing = str(opened.tile[0][3]) if opened.format == "PNG" and opened.tile else ""
    image = ImageOps.exif_transpose(opened)
    assert image is not None
    key = image.info.get("transparency")
    if image.mode == "F":
        return Picture(np.array(image)[None], 1.0)
    if image.mode.startswith("I"):  # 16 bits, which Pillow's conversions would clip
        return _keyed(np.asarray(image)[None], 65535, key)
    if image.mode in ("1", "L"):
        if key is not None:
            factor = 255 if image.mode == "1" else _KEY_FACTORS.get(packing, 1)
            key = key * factor if key * factor <= 255 else key
        return _keyed(np.asarray(image.convert("L"))[None], 255, key)
    if image.mode == "RGB":
        key = np.right_shift(key, 8) if key is not None and ";16" in packing else key
        return _keyed(np.moveaxis(np.asarray(image), 2, 0), 255, key)
    if not image.has_transparency_data:
        return _keyed(np.moveaxis(np.asarray(image.convert("RGB")), 2, 0), 255, None)
    planes = np.moveaxis(np.asarray(image.convert("RGBA")), 2, 0).astype(np.float32)
    return Picture(planes[:3], 255, planes[3] / 255)


def _keyed(planes: np.ndarray, white: int, key: int | np.ndarray | None) -> Picture:
    """`key` is the one colour that stands for transparency."""
    alpha = None
    if key is not None:
        alpha = (planes != np.reshape(key, (-1, 1, 1))).any(0).astype(np.float32)
    return Picture(planes.astype(np.float32), white, alpha)


def with_channels(planes: np.ndarray, channels: int) -> np.ndarray:
    """`(..., 1 or 3, height, width)` as grey or as colour."""
    if planes.shape[-3] == channels:
        return planes
    if channels == 3:
        return planes.repeat(3, -3)
    # Measured from green, so that equal channels give exactly their own value.
    green = planes[..., 1:2, :, :]
    return green + np.einsum("...chw,c->...hw", planes - green, _LUMA)[..., None, :, :]


def resized(
    planes: np.ndarray,
    size: tuple[int, int],
    box: tuple[float, float, float, float] | None = None,
    method: Image.Resampling = Image.Resampling.BILINEAR,
) -> np.ndarray:
    """`(channels, height, width)`, or its `box` (left, top, right, bottom), at another size."""
    if planes.shape[1:] == size and box is None:
        return planes
    images = (Image.fromarray(np.ascontiguousarray(plane, np.float32)) for plane in planes)
    return np.stack([np.asarray(image.resize(size[::-1], method, box)) for image in images])
