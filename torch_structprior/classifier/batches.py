"""Arrays and loaders as a stream of equal chunks, and labels as class numbers."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from .._checks.arrays import Array, as_tensor, float_dtype
from .._dense.products import CHUNK_ROWS
from .._plumbing.compat import readable
from .columns import TableCheck

Label = int | float | bool | str
Chunk = tuple[Tensor, np.ndarray]  # inputs and their labels
TrainingData = Array | Iterable[Sequence[Array]]  # inputs, or batches of (inputs, labels)
TestData = Array | Iterable[Array | Sequence[Array]]  # inputs, or batches that start with them


def as_inputs(x: Array, like: Tensor) -> Tensor:
    """A batch of inputs `(N, ...)` in float32 or float64, left on its device."""
    if isinstance(x, (DataLoader, Dataset)):
        raise TypeError("x must be an array here; pass a DataLoader to predict_all")
    tensor = as_tensor(x, "x")
    if tensor.ndim < 2:
        if tensor.shape != (0,):
            raise ValueError(
                f"x has shape {tuple(tensor.shape)}, but must be (N, ...) with a row for each "
                "sample; for one sample, pass x[None] or frame.iloc[[i]]"
            )
        tensor = tensor[:, None]
    return tensor.to(torch.promote_types(float_dtype(x) or like.dtype, torch.float32))


def _has_hidden_gaps(labels: Array) -> bool:
    """`np.asarray` drops a mask, and fills the nulls of a dictionary-encoded pyarrow column."""
    columns = labels.columns if hasattr(type(labels), "column_names") else [labels]
    nulls = (column.null_count for column in columns if hasattr(type(column), "num_chunks"))
    return np.ma.is_masked(labels) or any(nulls)


def as_labels(labels: Array) -> np.ndarray:
    if isinstance(labels, (list, tuple)) and any(isinstance(label, str) for label in labels):
        labels = np.array(labels, object)  # NumPy would turn numbers and NaN into strings
    array = labels.detach().cpu().numpy() if isinstance(labels, Tensor) else np.asarray(labels)
    if array.dtype == object:
        kinds = {isinstance(label, str) for label in array.ravel()}
        array = np.array(array.tolist()) if len(kinds) < 2 else array
    array = array.astype(str) if array.dtype.kind == "S" else array
    array = array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array
    if array.ndim != 1:
        raise ValueError(f"labels must have shape (N,), one class each, but have {array.shape}")
    if array.dtype.kind not in "biufU" or _has_hidden_gaps(labels):
        raise TypeError("labels must be all integers or all strings, with none missing")
    if array.dtype.kind == "f" and not (np.isfinite(array) & (array == np.round(array))).all():
        raise ValueError("labels hold NaN or fractions, but must name classes")
    return array


def to_device(x: Tensor, device: torch.device) -> Tensor:
    """Pinned and non-blocking, so that the copy overlaps the work on the previous chunk."""
    if x.device.type == "cpu" and device.type == "cuda" and readable(x) and not x.requires_grad:
        # Not `pin_memory()`: it keeps the strides of a view, and does not copy a buffer that is
        # already pinned, which its owner may refill while the device still reads it.
        staged = torch.empty(x.shape, dtype=x.dtype, device=x.device, pin_memory=True)
        return staged.copy_(x).to(device, non_blocking=True)
    return x.to(device)


def _pairs(x: TrainingData, labels: Array | None) -> Iterator[tuple[Array, Array]]:
    if labels is not None:
        yield x, labels
        return
    unbatched = isinstance(x, Dataset) and not isinstance(x, IterableDataset)
    if unbatched or hasattr(x, "shape") or not isinstance(x, Iterable):
        raise TypeError("pass inputs and labels, or a DataLoader that yields (inputs, labels)")
    for batch in x:
        if not isinstance(batch, (tuple, list)) or len(batch) != 2:
            raise TypeError("each batch must be a pair (inputs, labels)")
        yield batch[0], batch[1]


def training_chunks(
    x: TrainingData, labels: Array | None, like: Tensor, tables: TableCheck
) -> Iterator[Chunk]:
    """Chunks of `CHUNK_ROWS` samples, whatever the size of the batches that they arrive in."""
    pending: list[Chunk] = []
    held, shape = 0, None
    for inputs, given in _pairs(x, labels):
        tables.check(inputs, given)
        targets = as_labels(given)
        if not isinstance(inputs, (Tensor, np.ndarray)) or inputs.ndim < 2:
            inputs = as_inputs(inputs, like)
        if len(inputs) != len(targets):
            raise ValueError(f"x has {len(inputs)} samples, but there are {len(targets)} labels")
        start = 0
        while start < len(inputs):
            stop = min(start + CHUNK_ROWS - held, len(inputs))
            piece = as_inputs(inputs[start:stop], like).detach()
            if shape not in (None, piece.shape[1:]):
                raise ValueError(f"samples have shape {tuple(piece.shape[1:])} after {shape}")
            shape = tuple(piece.shape[1:])
            held += len(piece)
            # Copy a piece that stays for the next batch, because a loader may reuse its buffers.
            pending.append(
                (piece.clone() if held < CHUNK_ROWS else piece, targets[start:stop].copy())
            )
            start = stop
            if held == CHUNK_ROWS:
                yield _joined(pending)
                pending, held = [], 0
    if pending:
        yield _joined(pending)


def _joined(pieces: list[Chunk]) -> Chunk:
    if len(pieces) == 1:
        return pieces[0]
    inputs, labels = zip(*pieces, strict=True)
    # Refuse a mix of numbers and strings now, because joining would make them all strings.
    sorted_classes(part[0].item() for part in labels)
    return torch.cat(inputs), np.concatenate(labels)


def sorted_classes(labels: Iterable[Label]) -> list[Label]:
    try:
        return sorted(set(labels))
    except TypeError:
        raise TypeError("labels must be all integers or all strings, but are mixed") from None
