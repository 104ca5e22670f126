"""Large dense matrix products, in pieces that keep BLAS busy and skip known zeros."""

from collections.abc import Iterator

from torch import Tensor

CHUNK_ROWS = 3072  # rows multiplied at once: enough for BLAS to run at full speed
# Narrow bands skip more of a triangle, and wide ones multiply faster.
_NARROW_BAND, _WIDE_BAND = 160, 512
_WIDE_FROM = 2048  # columns, from which wide bands still skip most of it


def times_upper(x: Tensor, upper: Tensor) -> Iterator[Tensor]:
    """`x @ upper` in bands of columns, skipping most zeros of the upper triangular matrix."""
    for band in column_bands(upper):
        yield x[..., : band.stop] @ upper[: band.stop, band]


def column_bands(matrix: Tensor) -> list[slice]:
    """Consecutive ranges of columns, in which to work on one triangle of the matrix."""
    size = matrix.shape[-1]
    step = _NARROW_BAND if size < _WIDE_FROM else _WIDE_BAND
    return [slice(start, min(start + step, size)) for start in range(0, max(size, 1), step)]
