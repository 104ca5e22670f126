"""Decoding image files with Pillow, into planes of float32."""

import contextlib
import functools
import math
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
from PIL import Image, ImageFile, ImageOps

from .._plumbing.limits import require_memory
from .files import unreadable

# The raster formats that Pillow decodes by itself. It would hand EPS to Ghostscript, and an IPTC
# file can hold any other format.
_FORMATS = """PNG JPEG BMP GIF TIFF WEBP PPM AVIF BLP CUR DCX DDS DIB FITS FLI FTEX GBR ICNS ICO
JPEG2000 MCIDAS MSP PCX PIXAR PSD QOI SGI SUN XBM XPM XVTHUMB IM IMT PCD SPIDER TGA"""
SAME_SHADE = 0.05  # shades that differ by less are equal but for rounding and compression
_ONE_PICTURE = ("MPO", "PSD")  # their further pages are only previews or layers
_BYTES_PER_PIXEL = 64  # four float32 planes, and the copies made in compositing them
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601, as Pillow turns colour grey
_BITS_PER_SAMPLE, _PHOTOMETRIC, _WHITE_IS_ZERO = 258, 262, 0  # two TIFF tags, and a value
_PNG_LARGEST = {"L;2": 3, "L;4": 15}  # by Pillow's raw mode
_DEEP_COLOUR = re.compile(r"(RGB[AX]?;16)([BLN])")  # raw modes, which end in their byte order


class Picture(NamedTuple):
    planes: np.ndarray  # (1 or 3, height, width), as the file has them
    largest: float  # that the file's type can hold; inf for floats
    alpha: np.ndarray | None = None  # (height, width), from 0 to 1
    is_negative: bool = False  # whether 0 is white

    @property
    def white(self) -> float:
        """The full scale where no flag gives it. Wider integers mostly hold 16 bits."""
        return 1 if self.largest == math.inf else min(self.largest, 65535)

    def shades(self, scale: float) -> np.ndarray:
        """From 0 for black to 1 for white."""
        shades = self.planes / np.float32(scale)
        return 1 - shades if self.is_negative else shades


def given_scale(scale: float | None, largest: float) -> float | None:
    """`--scale` for a file whose type can hold it, so that bytes may lie among 12-bit files."""
    return scale if scale is not None and scale <= largest else None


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
            raise ValueError(f"{file} is damaged, or is not an image that Pillow reads") from None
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
    largest = _largest(opened)
    is_negative = opened.format == "TIFF" and _tags(opened).get(_PHOTOMETRIC) == _WHITE_IS_ZERO
    packing, low_bytes = _raw_mode(opened), _low_bytes(opened, file)
    planes, decoded, alpha, _ = _as_pillow_has_it(opened, packing)
    if is_negative and decoded == 255:  # Pillow inverts up to 8 bits, and no more
        planes = 255 - planes
    if low_bytes is not None:
        planes = 256 * planes + low_bytes
    elif largest != decoded and (decoded == 255 or opened.format == "PPM"):  # Pillow rescaled it
        planes = np.rint(planes * np.float32(largest / decoded))
    return Picture(planes, largest, alpha, is_negative)


def _tags(tiff: ImageFile.ImageFile) -> Mapping[int, Any]:
    return getattr(tiff, "tag_v2", {})


def _raw_mode(opened: ImageFile.ImageFile) -> str:
    """Pillow's name for how the file packs its pixels."""
    arguments = opened.tile[0][3] if opened.tile else ""
    return str(arguments[0] if isinstance(arguments, tuple) and arguments else arguments)


def _largest(opened: ImageFile.ImageFile) -> float:
    """The largest value that the file's pixels can have, before Pillow rescales them."""
    if opened.mode == "F":
        return math.inf
    if opened.mode == "1":
        return 1
    if opened.format == "TIFF" and opened.mode not in ("P", "PA"):
        return 2 ** int(np.max(_tags(opened).get(_BITS_PER_SAMPLE, 8))) - 1
    if opened.format == "PNG":
        packing = _raw_mode(opened)
        return 65535 if ";16" in packing else _PNG_LARGEST.get(packing, 255)
    if opened.format == "PPM" and opened.tile[0][0] != "raw":
        return cast(tuple, opened.tile[0][3])[-1]  # the maximum in its header
    if opened.mode == "I" and opened.format != "PPM":
        return 2**31 - 1
    return 65535 if opened.mode.startswith("I") else 255


def _low_bytes(opened: ImageFile.ImageFile, file: str) -> np.ndarray | None:
    """Pillow keeps the high byte of 16-bit colour. Told the other byte order, it keeps the low."""
    packing = _raw_mode(opened)
    if (match := _DEEP_COLOUR.fullmatch(packing)) is None:
        return None
    is_big_endian = match[2] == "B" or (match[2] == "N" and sys.byteorder == "big")
    swapped = match[1] + ("L" if is_big_endian else "B")
    with open(file, "rb") as stream, Image.open(stream, formats=_formats()) as again:
        again.tile = [
            tile._replace(
                args=(swapped, *tile.args[1:]) if isinstance(tile.args, tuple) else swapped
            )
            for tile in again.tile
        ]
        return np.moveaxis(np.asarray(ImageOps.exif_transpose(again)), 2, 0)[:3]


def _as_pillow_has_it(opened: ImageFile.ImageFile, packing: str) -> Picture:
    """Upright, and rescaled to 8 or 16 bits unless it holds floats."""
    image = ImageOps.exif_transpose(opened)
    assert image is not None
    key = image.info.get("transparency")
    if image.mode == "F":
        return Picture(np.array(image)[None], math.inf)
    if image.mode.startswith("I"):  # 16 bits, which Pillow's conversions would clip
        return _keyed(np.asarray(image)[None], 65535, key)
    if image.mode in ("1", "L"):
        if key is not None:
            # Pillow scales fewer bits up to 8, but not always the transparent colour.
            factor = 255 if image.mode == "1" else 255 // _PNG_LARGEST.get(packing, 255)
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
