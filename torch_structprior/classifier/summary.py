"""What the training data looked like: their classes, and the shape and scale of the inputs."""

import json
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks.labels import agreeing
from .batches import Label
from .columns import Columns, column_axes
from .ink_summary import InkSummary

_SAMPLED = 128  # inputs of each chunk: enough to tell the scale and the background
_INK_PIXELS = 1 << 17  # in the images whose ink is measured: a few milliseconds' work


class InputSummary(NamedTuple):
    """Model files hold these fields as a list, so their order may not change.

    Version 1 has the first six.
    """

    shape: tuple[int, ...] | None = None
    minimum: float = math.inf
    maximum: float = -math.inf
    sum_of_means: float = 0.0  # over the samples
    samples: int = 0
    is_float64: bool = False  # whether any features were
    columns: Columns = ()
    ink: InkSummary = InkSummary()
    resized: bool = False  # whether the inputs were pictures of any size, brought to this shape

    @classmethod
    def of(cls, x: Tensor, with_ink: bool = False) -> "InputSummary":
        """If `with_ink`, the ink of any images is measured too."""
        few = x[:: max(1, len(x) // _SAMPLED)]
        minimum, maximum, mean = torch.stack([*few.aminmax(), few.mean()]).tolist()
        summary = cls(tuple(x.shape[1:]), minimum, maximum, mean * len(x), len(x))
        if not (with_ink and InkSummary.applies(tuple(x.shape[1:]))):
            return summary
        few = few[:: math.ceil(few.numel() / _INK_PIXELS)]
        return summary._replace(ink=InkSummary.of(few.cpu().double().numpy()))

    @classmethod
    def from_json(cls, fields: list[Any]) -> "InputSummary":
        shape, *others = fields
        summary = cls(None if shape is None else tuple(shape), *others)
        return summary._replace(columns=tuple(summary.columns), ink=InkSummary(*summary.ink))

    @property
    def feature_dtype(self) -> torch.dtype:
        return torch.float64 if self.is_float64 else torch.float32

    def plus(self, other: "InputSummary") -> "InputSummary":
        if self.shape and other.shape and math.prod(self.shape) != math.prod(other.shape):
            raise ValueError(f"samples have shape {other.shape}, but earlier ones had {self.shape}")
        agreeing(column_axes(self.columns), column_axes(other.columns, "another shard"))
        return InputSummary(
            self.shape or other.shape,
            min(self.minimum, other.minimum),
            max(self.maximum, other.maximum),
            self.sum_of_means + other.sum_of_means,
            self.samples + other.samples,
            self.is_float64 or other.is_float64,
            self.columns or other.columns,
            self.ink.plus(other.ink),
            self.resized or other.resized,
        )


class TrainingSummary(NamedTuple):
    """Stored as the bytes of its JSON, so that a state dict is all tensors."""

    classes: list[Label]  # sorted; empty before the first fit
    inputs: InputSummary

    @classmethod
    def decode(cls, encoded: Tensor) -> "TrainingSummary":
        if not encoded.numel():
            return cls([], InputSummary())
        fields = json.loads(encoded.cpu().numpy().tobytes())
        return cls(fields["classes"], InputSummary.from_json(fields["inputs"]))

    def encode(self) -> Tensor:
        text = json.dumps(self._asdict()).encode()
        return torch.frombuffer(bytearray(text), dtype=torch.uint8)
