"""Telling whether two models map inputs to the same features."""

import zlib
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from .._plumbing.limits import is_out_of_memory

Probe = list[float] | None  # random projections of some features, and then their norm

_PROJECTIONS = 4  # two different maps are most unlikely to agree in all of them
_PROBE_TOLERANCE = 1e-2  # of the norm: devices round differently, and TF32 keeps three digits


def checksum(tensors: Mapping[str, object], text: str = "") -> int:
    value = zlib.crc32(text.encode())
    for name, tensor in sorted(tensors.items()):
        if isinstance(tensor, Tensor):
            value = zlib.crc32(f"{name}{tensor.dtype}{tuple(tensor.shape)}".encode(), value)
            if tensor.numel():
                flat = tensor.detach().cpu().contiguous().view(-1)
                value = zlib.crc32(flat.view(torch.uint8).numpy().data, value)
    return value


def probe(
    rows_of: Callable[[Tensor], Tensor], shape: tuple[int, ...], device: torch.device
) -> Probe:
    """A few numbers that depend on every feature of two fixed inputs, and the features' size.

    They also tell plain functions apart, which have no state dict. None if the map refuses them.
    """
    random = np.random.default_rng(0)
    try:
        inputs = torch.tensor(random.random((2, *shape))).to(device, torch.float32)
        rows = rows_of(inputs).double().cpu().numpy()
    except (RuntimeError, ValueError, IndexError) as error:
        if is_out_of_memory(error):
            raise
        return None
    rows = np.nan_to_num(rows, posinf=0, neginf=0).ravel()
    return [
        *(random.standard_normal((_PROJECTIONS, len(rows))) @ rows),
        float(np.linalg.norm(rows)),
    ]


def same_probe(one: Probe, other: Probe) -> bool:
    if one is None or other is None:
        return one is other
    return bool(np.allclose(one, other, rtol=0, atol=_PROBE_TOLERANCE * one[-1]))
