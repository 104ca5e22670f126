"""A matrix product as a 1×1 convolution, for processors on which that is the faster route."""

import contextlib
import platform
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from .compat import readable


def _is_amd() -> bool:
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as file:
        return "AuthenticAMD" in file.read(256)
    return "AuthenticAMD" in platform.processor()


# MKL leaves AVX-512 unused on AMD, and oneDNN's convolution does not. The choice goes by vendor,
# not by a timing, so that two processes give identical results.
PREFER_CONVOLUTION = torch.backends.mkldnn.is_available() and _is_amd()
_MIN_ELEMENTS = 1 << 16  # a smaller product does not repay the convolution's set-up


def prefers_convolution(matrix: Tensor) -> bool:
    return (
        PREFER_CONVOLUTION
        and readable(matrix)
        and matrix.device.type == "cpu"
        and matrix.dtype == torch.float32
        and matrix.numel() >= _MIN_ELEMENTS
    )


def linear_by_convolution(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """`x @ weight.T + bias`, with each row of x as one pixel of a channels-last image."""
    image = x.reshape(1, -1, 1, x.shape[-1]).permute(0, 3, 1, 2)
    result = functional.conv2d(image, weight[:, :, None, None], bias)
    return result.permute(0, 2, 3, 1).reshape(*x.shape[:-1], len(weight))
