"""Refusing at once what cannot fit in memory, and cutting work into pieces that do."""

import contextlib
import itertools
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import torch
from torch import Tensor

from .compat import is_differentiated

CHUNK = 1 << 21  # numbers in one piece of work: large for the BLAS, small for the cache


def memory_limit() -> int:
    """Bytes that this process may use: the machine's, or a container's or ulimit's if less."""
    if sys.platform == "win32":
        return 1 << 40
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)


class TooLargeError(MemoryError, ValueError):
    """A request that was refused before anything was allocated."""


def fits(numbers: int, itemsize: int = 8) -> bool:
    return numbers * itemsize < 1 << 27 or numbers * itemsize <= memory_limit()


def memory_shortfall(numbers: int, what: str, itemsize: int = 8) -> str:
    return (
        f"{what} is too large: it needs {numbers * itemsize / 1e9:.3g} GB of memory, "
        f"and the limit here is {memory_limit() / 1e9:.3g} GB"
    )


def require_memory(numbers: int, what: str, cure: str, itemsize: int = 8) -> None:
    if not torch.compiler.is_compiling() and not fits(numbers, itemsize):
        raise TooLargeError(f"{memory_shortfall(numbers, what, itemsize)}; {cure}")


def chunks(count: int, width: int, least: int = 1) -> Iterator[slice]:
    """Slices of `count` rows with `width` numbers each. No rows give one empty slice."""
    step = max(least, CHUNK // max(width, 1))
    return (slice(start, min(start + step, count)) for start in range(0, max(count, 1), step))


def joined(pieces: Iterable[Tensor], count: int) -> Tensor:
    """`torch.cat` of pieces that have `count` rows in all, written into place as they come.

    Small results kept between large temporaries would fragment the heap by gigabytes.
    """
    remaining = iter(pieces)
    first = next(remaining)
    if len(first) == count:
        return first
    if is_differentiated(first):
        return torch.cat([first, *remaining])
    result, start = first.new_empty(count, *first.shape[1:]), 0
    for piece in itertools.chain([first], remaining):
        result[start : start + len(piece)] = piece
        start += len(piece)
    return result
