"""One pass over the training data, which leaves their sufficient statistics."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._dense.gram import GramAccumulator
from .._dense.products import CHUNK_ROWS
from .._plumbing.compat import anywhere
from .._plumbing.limits import require_memory
from .batches import Chunk, Label, sorted_classes, to_device
from .deflated_gram import MIN_WIDTH, DeflatedGram
from .rows import RowMap
from .statistics import SufficientStatistics, one_hot
from .subsample import Reservoir
from .summary import InputSummary

_GRAM_COPIES = 4  # matrices of its size that a fit holds at once
_CHUNK_COPIES = 3  # measured, in float64: a chunk's rows, their centred copy and the subsample


def accumulate(
    chunks: Iterable[Chunk], row_map: RowMap, home: torch.device, later_copies: int
) -> SufficientStatistics:
    """Read the data once. The work is done on `home`, or on the data's device if that is no CPU.

    The solve needs `later_copies` more matrices, which are counted now to refuse before reading.
    """
    require_memory(
        ((_GRAM_COPIES + later_copies) * row_map.width + _CHUNK_COPIES * CHUNK_ROWS)
        * row_map.width,
        f"the Gram matrix of {row_map.width} weights",
        "use fewer features, or a structure of lower rank with slack 0",
    )
    accumulator = None
    for x, labels in chunks:
        if accumulator is None:
            accumulator = _Accumulator(row_map, home if x.device.type == "cpu" else x.device)
        accumulator.add(x, labels)
    return (accumulator or _Accumulator(row_map, home)).result()


class _Accumulator:
    def __init__(self, row_map: RowMap, device: torch.device) -> None:
        self.row_map, self.device = row_map, device
        self.inputs = InputSummary()
        self.class_numbers: dict[Label, int] = {}  # in order of appearance
        kind = GramAccumulator if row_map.width < MIN_WIDTH else DeflatedGram
        self.gram = kind(row_map.width, device)
        # A column for each class: the sum of its rows, and then their count.
        self.totals = torch.zeros(row_map.width + 1, 0, dtype=torch.float64, device=device)
        self.reservoir = Reservoir(row_map.width, device)
        self.spoiled = torch.full((), -1, device=device)  # the first sample with bad features

    def add(self, x: Tensor, labels: np.ndarray) -> None:
        start = self.inputs.samples
        # A feature map may hide a NaN, so check x too. If its sum is finite, every entry is.
        if anywhere(~x.sum().isfinite()) and anywhere(~x.isfinite()):
            sample = start + int(_first_not_finite(x))
            raise ValueError(f"x holds NaN or inf in sample {sample}; every value must be finite")
        seen = InputSummary.of(x, with_ink=not start)  # on the host, so no GPU is awaited
        x = to_device(x, self.device)
        rows = self.row_map(x)
        self.inputs = self.inputs.plus(seen._replace(is_float64=rows.dtype == torch.float64))

        present, local_targets = self._number(labels)
        indicators = one_hot(local_targets, len(present))
        totals = torch.cat([self.gram.add(rows, indicators), indicators.sum(0, keepdim=True)])
        self._check_features(rows, totals, start)
        new_classes = len(self.class_numbers) - self.totals.shape[1]
        self.totals = functional.pad(self.totals, (0, new_classes))
        self.totals.index_add_(1, present, totals)
        self.reservoir.add(x, rows, present[local_targets])

    def _check_features(self, rows: Tensor, totals: Tensor, start: int) -> None:
        """Refuse NaN and inf: at once on a CPU, and at the end on a GPU, so as not to stall it."""
        is_spoiled, on_host = ~totals.isfinite().all(), self.device.type == "cpu"
        if on_host and not anywhere(is_spoiled):
            return
        is_first = is_spoiled & (self.spoiled < 0)
        self.spoiled = torch.where(is_first, start + _first_not_finite(rows), self.spoiled)
        if on_host:
            self._refuse_spoiled()

    def _refuse_spoiled(self) -> None:
        if anywhere(self.spoiled >= 0):
            raise ValueError(f"the features hold NaN or inf in sample {int(self.spoiled)}")

    def _number(self, labels: np.ndarray) -> tuple[Tensor, Tensor]:
        """The numbers of the classes in this chunk, and each sample's position among those."""
        present, positions = np.unique(labels, return_inverse=True)
        known = self.class_numbers
        numbers = [known.setdefault(label, len(known)) for label in present.tolist()]
        return (
            to_device(torch.tensor(numbers, device="cpu"), self.device),
            to_device(torch.from_numpy(positions), self.device),
        )

    def result(self) -> SufficientStatistics:
        self._refuse_spoiled()
        classes = list(self.class_numbers)
        subsample = self.reservoir.result(self.inputs.samples)
        sums, counts = self.totals[:-1], self.totals[-1]
        found = SufficientStatistics(
            classes, self.inputs, self.gram.gram(), sums, counts, subsample
        )
        return found.with_classes(sorted_classes(classes))


def _first_not_finite(samples: Tensor) -> Tensor:
    return (~samples.isfinite()).flatten(1).any(1).int().argmax()
