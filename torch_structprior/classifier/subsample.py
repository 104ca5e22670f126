"""The training rows that are kept for calibration: a bottom-k sample.

Each input is hashed, and the rows with the smallest hashes are kept. So the choice is as good as
random, yet does not depend on the order of the data, on their batches or on the number of ranks.
"""

from typing import NamedTuple

import torch
from torch import Tensor

SUBSAMPLE_SIZE = 2048  # ample for fitting one number
EMPTY_KEY = torch.iinfo(torch.int64).max  # of an empty slot, which any hash displaces

# Saved models hold hashes, so these may not change.
_WEYL, _XORSHIFT = 0x9E3779B97F4A7C1, 0x2545F4914F6CDD1D  # odd multipliers that spread bits well
_HASH_BITS = 31  # two hashes make one non-negative int64
_PARTIAL_SUMS = 12  # of an input, from which the high half of its key comes


class Subsample(NamedTuple):
    """k rows, in the order of their keys."""

    keys: Tensor  # (k,): the hashes of their inputs
    rows: Tensor  # (k, width)
    targets: Tensor  # (k,): their class numbers

    def plus(self, other: "Subsample") -> "Subsample":
        best = smallest(torch.cat([self.keys, other.keys]))
        return Subsample(*(torch.cat(pair)[best] for pair in zip(self, other, strict=True)))


def smallest(keys: Tensor, count: int = SUBSAMPLE_SIZE) -> Tensor:
    """The positions of the `count` smallest keys. Of equal keys, the earlier wins."""
    return keys.argsort(stable=True)[:count]


class Reservoir:
    """Builds a `Subsample` from a stream, in slots that are allocated once."""

    def __init__(self, width: int, device: torch.device) -> None:
        self._keys = torch.full((SUBSAMPLE_SIZE,), EMPTY_KEY, device=device)
        self._targets = torch.zeros_like(self._keys)
        self._rows = torch.zeros(SUBSAMPLE_SIZE, width, dtype=torch.float32, device=device)

    def add(self, x: Tensor, rows: Tensor, targets: Tensor) -> None:
        if x.device.type == "cpu":
            self._add_winners(x, rows, targets)
            return
        # Selecting only the rows to keep would stall a GPU, which copies all of them quickly.
        bits = _bits(x)
        held = Subsample(self._keys, self._rows, self._targets)
        new = Subsample(_high_keys(bits) | _hash(bits), rows, targets)
        self._keys, self._rows, self._targets = held.plus(new)

    def _add_winners(self, x: Tensor, rows: Tensor, targets: Tensor) -> None:
        # Copy only the rows whose keys are among the smallest so far. Later chunks have few.
        candidates, keys = _content_keys(x, self._keys.max())
        wins = torch.zeros(SUBSAMPLE_SIZE + len(keys), dtype=torch.bool, device=keys.device)
        wins[smallest(torch.cat([self._keys, keys]))] = True
        freed = (~wins[:SUBSAMPLE_SIZE]).nonzero()[:, 0]
        new = wins[SUBSAMPLE_SIZE:].nonzero()[:, 0]
        winners = candidates[new]
        self._keys[freed] = keys[new]
        self._targets[freed] = targets[winners]
        self._rows = self._rows.to(torch.promote_types(self._rows.dtype, rows.dtype))
        self._rows.index_copy_(0, freed, rows.index_select(0, winners).to(self._rows.dtype))

    def result(self, samples: int) -> Subsample:
        """The rows kept, of `samples` that were added."""
        used = smallest(self._keys, samples)
        slots = self._keys, self._rows, self._targets
        return Subsample(*(tensor.index_select(0, used) for tensor in slots))


def _content_keys(x: Tensor, bound: Tensor) -> tuple[Tensor, Tensor]:
    """The samples whose hash may be below `bound`, and their hashes.

    The high bits come from a few partial sums, which rule most samples out in one cheap pass.
    """
    bits = _bits(x)
    high = _high_keys(bits)
    candidates = (high <= bound).nonzero()[:, 0]
    return candidates, high[candidates] | _hash(bits.index_select(0, candidates))


def _bits(x: Tensor) -> Tensor:
    return x.flatten(1).float().contiguous().view(torch.int32)


def _high_keys(bits: Tensor) -> Tensor:
    length = max(1, bits.shape[1] // _PARTIAL_SUMS)
    return _hash(bits.unfold(1, length, length).sum(2, dtype=torch.int32)) << _HASH_BITS


def _hash(numbers: Tensor) -> Tensor:
    """A 31-bit hash of each row of int32s. Integer arithmetic is the same in any batch."""
    positions = torch.arange(1, numbers.shape[1] + 1, device=numbers.device)
    factors = ((positions * _WEYL) ** 2 >> 31).int() | 1
    # Floats such as 1.0 have only zeros in their low bits, so add the high bits to those.
    folded = (numbers >> 16).add_(numbers)
    keys = folded.mul_(factors).sum(1, dtype=torch.int32).long()
    mixed = (keys * _XORSHIFT >> 20) * _XORSHIFT >> 32
    return mixed & (2**_HASH_BITS - 1)
