"""Refusing at once what cannot fit in memory, and cutting work into pieces that do."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .compat import is_differentiated, is_transformed
from .memory import tightest_budget

CHUNK = 1 << 21  # numbers in one piece of work: large for the BLAS, small for the cache
LARGEST_DETOUR = 4096  # unknowns up to which an ill-conditioned dual problem goes to QR
# Float64s above which glibc maps an array by itself. Smaller ones come from the heap, where the
# small nodes of an autograd graph keep their space from being used again.
_OFF_THE_HEAP = 1 << 22
_UNCHECKED = 1 << 25  # bytes below which looking up the limits would cost as much as the work
_RESERVE = 1 << 26  # bytes kept back for a few pieces of work, which no request counts
_FAILED_ALLOCATION = re.compile("DefaultCPUAllocator|bad_alloc|bad allocation")  # torch's words


class TooLargeError(MemoryError, ValueError):
    """A request that was refused before anything was allocated."""


class AllocationError(MemoryError, RuntimeError):
    """An allocation that failed on the host, which torch and SuperLU call a `RuntimeError`."""


def is_out_of_memory(error: BaseException) -> bool:
    """For an `except` that is meant for other errors of the same class."""
    if isinstance(error, (MemoryError, torch.OutOfMemoryError)):
        return True
    return isinstance(error, RuntimeError) and _FAILED_ALLOCATION.search(str(error)) is not None


@contextlib.contextmanager
def memory_errors() -> Iterator[None]:
    """Raise a `MemoryError` where torch cannot allocate on the host. A GPU's error stays."""
    try:
        yield
    except RuntimeError as error:
        if isinstance(error, (MemoryError, torch.OutOfMemoryError)) or not is_out_of_memory(error):
            raise
        raise AllocationError(f"out of memory: {error}") from error


def fits(numbers: int, itemsize: int = 8) -> bool:
    """Whether this many more numbers can be held, beside what is held already."""
    needed = numbers * itemsize
    return needed < _UNCHECKED or needed + _RESERVE <= tightest_budget().free


def memory_shortfall(numbers: int, what: str, itemsize: int = 8) -> str:
    needed, budget = numbers * itemsize, tightest_budget()
    taken = (
        f", of which {(budget.used + _RESERVE) / 1e9:.3g} GB is taken"
        if needed <= budget.limit
        else ""
    )
    return (
        f"{what} is too large: it needs {needed / 1e9:.3g} GB of memory, "
        f"and the limit here is {budget.limit / 1e9:.3g} GB{taken}"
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


def in_bounded_memory(work: Callable[[slice], Tensor], count: int, width: int) -> Tensor:
    """`work` on slices of `count` rows with `width` numbers each, joined.

    Autograd would keep the temporaries of every piece. Here the backward pass computes them again.
    """
    part, *others = chunks(count, width)
    first = work(part)  # which fills every cache, so that the others repeat exactly
    if not others or not first.requires_grad or is_transformed(first):
        return joined(itertools.chain([first], map(work, others)), count)
    step = _OFF_THE_HEAP // width + 1
    others = [slice(start, min(start + step, count)) for start in range(part.stop, count, step)]
    rest = (checkpoint(work, p, use_reentrant=False, preserve_rng_state=False) for p in others)
    return torch.cat([first, *rest])
