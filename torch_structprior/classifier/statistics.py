"""What a classifier keeps of its training data. Its size does not depend on N, and two add."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._dense.linalg import identity
from ..measurements.observations import EvidenceTerms, NormalEquations, Observations
from ..solvers.problem import Gaussian
from .batches import Label, sorted_classes
from .subsample import Subsample
from .summary import InputSummary, TrainingSummary

TENSOR_NAMES = ("gram", "sums", "counts", *Subsample._fields)  # in state dicts and model files


@dataclass(frozen=True)
class SufficientStatistics:
    """`FᵀF`, `FᵀY` and `1ᵀY` in float64, for the rows F of a `RowMap` and 0/1 indicators Y."""

    classes: list[Label]
    inputs: InputSummary
    gram: Tensor  # (width, width)
    sums: Tensor  # (width, C): the rows of each class, summed
    counts: Tensor  # (C,)
    subsample: Subsample

    @classmethod
    def from_tensors(
        cls, summary: TrainingSummary, tensors: Mapping[str, Tensor]
    ) -> "SufficientStatistics":
        sums = tensors["gram"], tensors["sums"], tensors["counts"]
        subsample = Subsample(tensors["keys"], tensors["rows"], tensors["targets"])
        return cls(summary.classes, summary.inputs, *sums, subsample)

    def tensors(self) -> dict[str, Tensor]:
        values = self.gram, self.sums, self.counts, *self.subsample
        return dict(zip(TENSOR_NAMES, values, strict=True))

    @property
    def summary(self) -> TrainingSummary:
        return TrainingSummary(self.classes, self.inputs)

    @property
    def device(self) -> torch.device:
        return self.gram.device

    def to(self, device: torch.device) -> "SufficientStatistics":
        """On this device, and contiguous."""
        moved = {name: tensor.to(device).contiguous() for name, tensor in self.tensors().items()}
        return self.from_tensors(self.summary, moved)

    def with_classes(self, classes: list[Label]) -> "SufficientStatistics":
        """Renumbered for a sorted list of classes that includes these."""
        numbers = {label: number for number, label in enumerate(classes)}
        targets = self.subsample.targets
        index = targets.new_tensor([numbers[label] for label in self.classes])
        sums = self.sums.new_zeros(len(self.sums), len(classes)).index_copy_(1, index, self.sums)
        counts = self.counts.new_zeros(len(classes)).index_copy_(0, index, self.counts)
        subsample = self.subsample._replace(targets=index[targets])
        return replace(self, classes=classes, sums=sums, counts=counts, subsample=subsample)

    def plus(self, other: "SufficientStatistics") -> "SufficientStatistics":
        classes = sorted_classes(self.classes + other.classes)
        a = self.with_classes(classes)
        b = other.to(self.device).with_classes(classes)
        return SufficientStatistics(
            classes,
            a.inputs.plus(b.inputs),
            a.gram + b.gram,
            a.sums + b.sums,
            a.counts + b.counts,
            a.subsample.plus(b.subsample),
        )

    def in_space_of(self, prior: Gaussian) -> "SufficientStatistics":
        """In the coordinates that the prior is solved in.

        Sums may have been saved in the structure's own, where the prior now uses its ties'. Up to
        format 2 that was the rule for a dense `base_covariance`.
        """
        structure, extra = prior.structure, int(prior.anchor is not None)
        if len(self.gram) == prior.space.rank + extra:
            return self
        basis = structure.expand_flat(identity(structure.rank, self.device))
        change = torch.block_diag(prior.space.reduce_flat(basis), identity(extra, self.device))
        rows = self.subsample.rows
        subsample = self.subsample._replace(rows=rows @ change.to(rows.dtype))
        gram, sums = change.mT @ self.gram @ change, change.mT @ self.sums
        return replace(self, gram=gram, sums=sums, subsample=subsample)

    def observations(self, size: int) -> Observations:
        """One-vs-all regression on 0/1 targets with unit noise, for `size` coordinates."""
        cross, square = self.sums[:size], self.counts.sum()
        if len(self.gram) > size:  # take the last column, the prior mean's score, off the targets
            cross = cross - self.gram[:size, size:]
            square = square - 2 * self.sums[size].sum() + len(self.classes) * self.gram[size, size]
        return Observations(
            len(self.classes),
            normal=NormalEquations(self.gram[:size, :size], cross),
            constant=EvidenceTerms(square, self.inputs.samples),
            eps=torch.finfo(self.inputs.feature_dtype).eps,
        )


def one_hot(targets: Tensor, count: int) -> Tensor:
    return (targets[:, None] == torch.arange(count, device=targets.device)).double()
