"""Pretend CUDA devices that hold real values, so that the branches a GPU takes run on the CPU.

    with pretend_cuda() as cuda:
        model.to(cuda.device).fit(x, labels)
        with cuda.measure() as usage:
            model(x)
    assert usage.waits.total() == 0 and usage.flops[torch.float64] == 0

A tensor is on a pretend device when its storage carries that device's label. Outside backward
passes, CUDA's rules of placement are enforced. Nothing is shown about a GPU's speed or rounding,
and neither autocast nor compilation works here.
"""

import contextlib
from collections.abc import Iterator
from unittest import mock

import torch
from torch.utils import checkpoint

from .meter import Meter, Usage
from .placement import Placement
from .storage import CUDA

__all__ = ["PretendCuda", "Usage", "pretend_cuda"]


class PretendCuda:
    device = CUDA

    def __init__(self, meter: Meter) -> None:
        self._meter = meter

    @contextlib.contextmanager
    def measure(self) -> Iterator[Usage]:
        """What the devices are asked to do inside this block."""
        self._meter.records.append(Usage())
        try:
            yield self._meter.records[-1]
        finally:
            self._meter.records.pop()


@contextlib.contextmanager
def pretend_cuda() -> Iterator[PretendCuda]:
    meter, run_backward = Meter(), torch.autograd._engine_run_backward

    def placed_backward(*args, **kwargs):
        # A mode is off while it handles `backward`, but the Python code in that pass needs it.
        with Placement(meter):
            return run_backward(*args, **kwargs)

    # Checkpointing compares devices, and reads some of them inside operators, where no mode is on.
    checks = {"default": lambda tensor: {"shape": tensor.shape, "dtype": tensor.dtype}}
    with (
        mock.patch.object(torch.autograd, "_engine_run_backward", placed_backward),
        mock.patch.dict(checkpoint._allowed_determinism_checks_to_fns, checks),
        Placement(meter),
        meter,
    ):
        yield PretendCuda(meter)
