"""Finding and reading IDX files, the format of MNIST, under the names that people have them."""

import gzip
import math
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np

from .._plumbing.limits import require_memory

_GZIP = b"\x1f\x8b"
_BYTES = 8  # the header's code for unsigned bytes
_MOST_INFLATION = 1032  # the most that deflate can shrink anything by


def find(name: str, folders: Iterable[Path]) -> Path | None:
    """The first file like "train-images-idx3-ubyte": dotted, gzipped, or in a folder so named."""
    spellings = [stem + end for end in ("", ".gz") for stem in (name, name.replace("-idx", ".idx"))]
    for folder in folders:
        places = [folder, *(folder / spelling for spelling in spellings)]
        files = (place / spelling for place in places for spelling in spellings)
        if found := next((file for file in files if file.is_file()), None):
            return found
    return None


def read(file: Path, order: int) -> np.ndarray:
    """The bytes of a file with this many dimensions."""
    with file.open("rb") as raw:
        is_gzipped = raw.peek(2)[:2] == _GZIP  # browsers unpack a file and keep its name
        most = file.stat().st_size * (_MOST_INFLATION if is_gzipped else 1)
        try:
            stream = cast(BinaryIO, gzip.GzipFile(fileobj=raw)) if is_gzipped else raw
            array = _parsed(stream, order, most, file)
        except (EOFError, gzip.BadGzipFile, zlib.error):
            array = None
    if array is None:
        raise ValueError(
            f"{file} is cut off or damaged: it has {file.stat().st_size} bytes, which its header "
            "does not describe; delete it and fetch it again with --download"
        )
    return array


def _parsed(stream: BinaryIO, order: int, most: int, file: Path) -> np.ndarray | None:
    header = stream.read(4 + 4 * order)
    if len(header) < 4 + 4 * order or header[:4] != bytes([0, 0, _BYTES, order]):
        return None
    shape = np.frombuffer(header[4:], ">u4").tolist()
    size = math.prod(shape)
    if size > most:
        return None
    require_memory(5 * size, f"{file}, as bytes and as float32,", "use a larger machine", 1)
    data = stream.read(size + 1)
    return np.frombuffer(data, np.uint8).reshape(shape).copy() if len(data) == size else None
