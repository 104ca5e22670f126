"""Running over new inputs a chunk at a time, and refusing those with NaN or inf."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from .._checks.arrays import Array
from .._dense.products import CHUNK_ROWS
from .._plumbing.compat import anywhere
from .._plumbing.limits import joined
from .._plumbing.pieces import in_pieces
from ..features.maps import FeatureMap, flat_features
from ..structures import Structure
from .batches import TestData, as_inputs, to_device
from .columns import require_columns
from .summary import InputSummary


class Predictions(NamedTuple):
    """What `StructuredClassifier.predict_all` returns."""

    labels: Tensor | np.ndarray  # (N,)
    probabilities: Tensor  # (N, C)
    variances: Tensor | None  # (N,); None from a file that was saved for prediction only


def map_features(
    work: Callable[[Tensor], Tensor],
    x: Tensor,
    feature_map: FeatureMap | None,
    structure: Structure,
    device: torch.device,
) -> Tensor:
    """`work` on the features of x, a chunk at a time, with no wait for the device."""

    def of_piece(piece: Tensor) -> Tensor:
        return work(flat_features(feature_map, piece, structure, 1))

    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return of_piece(x.to(device))  # a loop would fix the batch size in the graph
    batches = (to_device(batch, device) for batch in x.split(CHUNK_ROWS))
    return joined((in_pieces(of_piece, batch, structure.size) for batch in batches), len(x))


def input_batches(x: TestData) -> Iterator[Array]:
    """The inputs of each batch of a loader or another iterable. An array or a list is one batch."""
    if isinstance(x, Dataset) and not isinstance(x, IterableDataset):
        raise TypeError("x is a Dataset, which has no batches; pass DataLoader(x, batch_size=)")
    if isinstance(x, Sequence) and _holds_batches(x):
        raise TypeError("x is a list of batches, but a list is read as samples; pass iter(x)")
    is_array = hasattr(x, "shape") or hasattr(x, "__array__") or isinstance(x, Sequence)
    if is_array or not isinstance(x, Iterable):
        yield x
        return
    for batch in x:
        if isinstance(batch, Mapping):
            raise TypeError("each batch is a dict; pass its inputs, as (batch[key] for batch in x)")
        has_parts = isinstance(batch, (tuple, list)) and batch and hasattr(batch[0], "shape")
        yield batch[0] if has_parts else batch


def _holds_batches(items: Sequence[Array]) -> bool:
    """Whether these are arrays of several lengths, or pairs of inputs and labels."""
    first = items[0] if len(items) else None
    parts = first if isinstance(first, (tuple, list)) else items
    return len({tuple(part.shape) for part in parts if hasattr(part, "shape")}) > 1


def as_test_inputs(x: Array, like: Tensor, trained: InputSummary) -> Tensor:
    """Inputs to predict from. Raw bytes for a model of scaled pixels are a common slip."""
    require_columns(x, trained.columns)
    inputs = as_inputs(x, like)
    host_bytes = str(getattr(x, "dtype", "")).endswith("uint8") and inputs.device.type == "cpu"
    if host_bytes and 0 < trained.maximum <= 1 and anywhere(inputs > 1):
        warnings.warn(
            "x looks wrongly scaled: it holds bytes, but the training data were at most 1; "
            "divide it by 255",
            stacklevel=3,
        )
    return inputs


def checked_on_host(scores: Tensor) -> Tensor:
    """Refuse samples whose scores are not finite, except on a GPU, where that would stall."""
    if scores.device.type == "cpu":
        refuse_samples(~scores.isfinite().all(1))
    return scores


def refuse_samples(spoiled: Tensor) -> None:
    if anywhere(spoiled):
        sample = int(spoiled.nonzero()[0])
        raise ValueError(
            f"x or its features hold NaN or inf in sample {sample}; every value must be finite"
        )
