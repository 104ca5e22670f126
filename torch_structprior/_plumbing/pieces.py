"""Cutting a batch of samples into pieces of the size that suits its device."""

from collections.abc import Callable

import torch
from torch import Tensor

from .limits import chunks, joined

# Numbers in one piece on a GPU, 256 MB in float32. A CPU wants its pieces to stay in the cache,
# but a GPU would finish those in less time than it takes to launch them.
DEVICE_CHUNK = 1 << 26


def in_pieces(work: Callable[[Tensor], Tensor], samples: Tensor, width: int) -> Tensor:
    """`work(samples)`, where each sample is treated alone and takes `width` numbers meanwhile."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return work(samples)  # a loop would fix the batch size in the graph
    least = 1 if samples.device.type == "cpu" else max(1, DEVICE_CHUNK // width)
    parts = chunks(len(samples), width, least)
    return joined((work(samples[part]) for part in parts), len(samples))
