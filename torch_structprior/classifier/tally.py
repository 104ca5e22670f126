"""What a classifier keeps of its training data. Its size does not depend on N, and tallies add."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import anywhere
from .._support.gram import GramAccumulator
from .._support.limits import require_memory
from ..measurements.observations import EvidenceTerms, NormalEquations, Observations
from .batches import Label, sorted_classes, to_device

KEPT = 2048  # rows kept for calibration
UNUSED = torch.iinfo(torch.int64).max  # the key of an empty slot


class Inputs(NamedTuple):
    """What the training inputs looked like."""

    shape: tuple[int, ...] | None = None
    least: float = math.inf
    most: float = -math.inf
    total: float = 0.0  # of each sample's mean value
    samples: int = 0
    double: bool = False

    @classmethod
    def from_json(cls, fields: list[Any]) -> "Inputs":
        return cls(fields[0] and tuple(fields[0]), *fields[1:])

    def plus(self, other: "Inputs") -> "Inputs":
        if self.shape and other.shape and math.prod(self.shape) != math.prod(other.shape):
            raise ValueError(f"samples have shape {other.shape}, but earlier ones had {self.shape}")
        return Inputs(
            self.shape or other.shape,
            min(self.least, other.least),
            max(self.most, other.most),
            self.total + other.total,
            self.samples + other.samples,
            self.double or other.double,
        )


class Tally(NamedTuple):
    """Sums over rows: the features in the solver's m coordinates, then ⟨φ, prior mean⟩ if the
    mean is not zero."""

    classes: list[Label]
    inputs: Inputs
    gram: Tensor  # (width, width)
    sums: Tensor  # (width, C): the rows of each class, summed
    counts: Tensor  # (C,)
    keys: Tensor  # (k,): the hashes of the kept rows, which are the smallest seen
    rows: Tensor  # (k, width)
    targets: Tensor  # (k,): their class numbers

    def with_classes(self, classes: list[Label]) -> "Tally":
        """Renumbered for a sorted list of classes that includes these."""
        numbers = {label: number for number, label in enumerate(classes)}
        index = self.targets.new_tensor([numbers[label] for label in self.classes])
        sums = self.sums.new_zeros(len(self.sums), len(classes)).index_copy_(1, index, self.sums)
        counts = self.counts.new_zeros(len(classes)).index_copy_(0, index, self.counts)
        return self._replace(classes=classes, sums=sums, counts=counts, targets=index[self.targets])

    def to(self, device: torch.device) -> "Tally":
        return Tally(self.classes, self.inputs, *(tensor.to(device) for tensor in self[2:]))

    def plus(self, other: "Tally") -> "Tally":
        classes = sorted_classes(self.classes + other.classes)
        a, b = self.with_classes(classes), other.to(self.gram.device).with_classes(classes)
        best = torch.cat([a.keys, b.keys]).argsort(stable=True)[:KEPT]
        added = (one + two for one, two in zip(a[2:5], b[2:5], strict=True))
        kept = (torch.cat(pair)[best] for pair in zip(a[5:], b[5:], strict=True))
        return Tally(classes, a.inputs.plus(b.inputs), *added, *kept)

    def observations(self, size: int) -> Observations:
        """One-vs-all regression on 0/1 targets with unit noise, for `size` coordinates."""
        cross, square = self.sums[:size], self.counts.sum()
        if len(self.gram) > size:
            cross = cross - self.gram[:size, size:]
            square = square - 2 * self.sums[size].sum() + len(self.classes) * self.gram[size, size]
        return Observations(
            len(self.classes),
            normal=NormalEquations(self.gram[:size, :size], cross),
            constant=EvidenceTerms(square, self.inputs.samples),
            eps=torch.finfo(torch.float64 if self.inputs.double else torch.float32).eps,
        )


def _mixed(numbers: Tensor) -> Tensor:
    """A 31-bit hash of each row of int32s. Integer arithmetic is the same in any batch."""
    factors = torch.arange(1, numbers.shape[1] + 1, device=numbers.device)
    factors = ((factors * 0x9E3779B97F4A7C1) ** 2 >> 31).int() | 1
    # Round values have no low bits for a product to spread, so the high ones are folded in.
    keys = (numbers >> 16).add_(numbers).mul_(factors).sum(1, dtype=torch.int32).long()
    return (keys * 0x2545F4914F6CDD1D >> 20) * 0x2545F4914F6CDD1D >> 32 & 0x7FFFFFFF


def content_keys(x: Tensor, bound: Tensor) -> tuple[Tensor, Tensor]:
    """The samples whose hash may be below `bound`, and their hashes.

    The high bits come from a few partial sums, which rule most samples out in one cheap pass.
    """
    bits = x.flatten(1).float().contiguous().view(torch.int32)
    length = max(1, bits.shape[1] // 12)
    high = _mixed(bits.unfold(1, length, length).sum(2, dtype=torch.int32)) << 31
    chosen = (high <= bound).nonzero()[:, 0]
    return chosen, high[chosen] | _mixed(bits.index_select(0, chosen))


def one_hot(targets: Tensor, count: int) -> Tensor:
    return (targets[:, None] == torch.arange(count, device=targets.device)).double()


def tally(
    chunks: Iterable[tuple[Tensor, np.ndarray]],
    rows_of: Callable[[Tensor], Tensor],
    width: int,
    home: torch.device,
) -> Tally:
    """Read the data once. The work is done on `home`, or on the data's device if that is no CPU."""
    require_memory(
        4 * width**2,
        f"the Gram matrix of {width} weights",
        "use fewer features, or a structure of lower rank with slack 0",
    )
    counter = None
    for x, labels in chunks:
        counter = counter or _Counter(width, home if x.device.type == "cpu" else x.device)
        counter.add(x, labels, rows_of)
    return (counter or _Counter(width, home)).result()


class _Counter:
    def __init__(self, width: int, device: torch.device) -> None:
        self.device, self.products, self.inputs = device, GramAccumulator(width, device), Inputs()
        self.numbers: dict[Label, int] = {}
        self.sums = torch.zeros(width + 1, 0, dtype=torch.float64, device=device)  # then counts
        self.keys = torch.full((KEPT,), UNUSED, device=device)
        self.targets = torch.zeros_like(self.keys)
        self.rows = torch.zeros(KEPT, width, dtype=torch.float32, device=device)

    def add(self, x: Tensor, labels: np.ndarray, rows_of: Callable[[Tensor], Tensor]) -> None:
        if anywhere(~x.sum().isfinite()) and anywhere(~x.isfinite()):  # features may hide it
            sample = (~x.isfinite()).flatten(1).any(1).int().argmax() + self.inputs.samples
            raise ValueError(f"x holds NaN or inf in sample {sample}; every value must be finite")
        few = x[:: max(1, len(x) // 128)]  # enough to tell the scale and the background
        least, most = (float(bound) for bound in few.aminmax())
        seen = Inputs(tuple(x.shape[1:]), least, most, float(few.mean()) * len(x), len(x))
        x = to_device(x, self.device)
        rows = rows_of(x)
        self.inputs = self.inputs.plus(seen._replace(double=rows.dtype == torch.float64))

        present, inverse = np.unique(labels, return_inverse=True)
        numbers = [self.numbers.setdefault(label, len(self.numbers)) for label in present.tolist()]
        index, local = (torch.as_tensor(a, device=self.device) for a in (numbers, inverse))
        indicators = one_hot(local, len(present))
        sums = torch.cat([self.products.add(rows, indicators), indicators.sum(0, keepdim=True)])
        if anywhere(~sums.isfinite()):
            sample = (~rows.isfinite()).any(1).int().argmax() + self.inputs.samples - len(x)
            raise ValueError(f"the features hold NaN or inf in sample {sample}")
        self.sums = torch.nn.functional.pad(self.sums, (0, len(self.numbers) - self.sums.shape[1]))
        self.sums.index_add_(1, index, sums)
        self._keep(x, rows, index[local])

    def _keep(self, x: Tensor, rows: Tensor, targets: Tensor) -> None:
        # Only the rows that win a slot are copied, and later chunks win few.
        chosen, keys = content_keys(x, self.keys.max())
        wins = torch.zeros(KEPT + len(keys), dtype=torch.bool, device=self.device)
        wins[torch.cat([self.keys, keys]).argsort(stable=True)[:KEPT]] = True
        slots, new = (~wins[:KEPT]).nonzero()[:, 0], wins[KEPT:].nonzero()[:, 0]
        self.keys[slots], self.targets[slots] = keys[new], targets[chosen[new]]
        self.rows = self.rows.to(torch.promote_types(self.rows.dtype, rows.dtype))
        self.rows.index_copy_(0, slots, rows.index_select(0, chosen[new]).to(self.rows.dtype))

    def result(self) -> Tally:
        used = self.keys.argsort(stable=True)[: self.inputs.samples]
        kept = (tensor.index_select(0, used) for tensor in (self.keys, self.rows, self.targets))
        classes = list(self.numbers)
        found = Tally(
            classes, self.inputs, self.products.gram(), self.sums[:-1], self.sums[-1], *kept
        )
        return found.with_classes(sorted_classes(classes))
