"""Running over new inputs a chunk at a time, and refusing those that cannot be right."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from .._support.arrays import Array, anywhere
from .._support.limits import chunks, joined
from .._support.products import CHUNK_ROWS
from ..features.maps import FeatureMap, flat_features
from ..structures import Structure
from .batches import as_inputs, to_device
from .summary import InputSummary


def map_features(
    work: Callable[[Tensor], Tensor],
    x: Tensor,
    feature_map: FeatureMap | None,
    structure: Structure,
    device: torch.device,
) -> Tensor:
    """`work` on the features of x, a chunk at a time, with no wait for the device."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        # A loop would fix the batch size in the graph.
        return work(flat_features(feature_map, x.to(device), structure, 1))
    results = (
        work(flat_features(feature_map, batch[part], structure, 1))
        for batch in (to_device(batch, device) for batch in x.split(CHUNK_ROWS))
        for part in chunks(len(batch), structure.size)
    )
    return joined(results, len(x))


def as_test_inputs(x: Array, like: Tensor, trained: InputSummary) -> Tensor:
    """Inputs to predict from. Raw bytes for a model of scaled pixels are a common slip."""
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
    """NaN or inf in an input reaches its scores, where it is cheap to find. On a GPU it is left
    in them, because looking would stall each batch."""
    if scores.device.type == "cpu":
        refuse_samples(~scores.isfinite().all(1))
    return scores


def refuse_samples(spoiled: Tensor) -> None:
    if anywhere(spoiled):
        sample = int(spoiled.nonzero()[0])
        raise ValueError(
            f"x or its features hold NaN or inf in sample {sample}; every value must be finite"
        )
