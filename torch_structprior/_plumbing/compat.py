"""Every private name that the package imports from a dependency, and their other quirks."""

import contextlib
import warnings
from collections.abc import Iterator
from types import FrameType
from typing import Any

import numpy as np
import torch
from scipy.linalg._solve_toeplitz import levinson
from torch import Tensor
from torch._C import _functorch
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad

with warnings.catch_warnings():
    # It decorates a function with a deprecated torch feature, which no user of ours can act on.
    warnings.filterwarnings("ignore", ".*torch.jit.script.*")
    import linear_operator  # noqa: F401

    # Torch says this once for each process. A filter at a later call would not be thread-safe.
    warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
    torch.zeros(1, 1, device="cpu").to_sparse_csr()

DeviceLike = torch.device | str | int | None


def has_values(tensor: Tensor) -> bool:
    """False for fake and meta tensors, and while a model is compiled."""
    return not (torch.compiler.is_compiling() or tensor.is_meta or is_fake(tensor))


def readable(tensor: Tensor) -> bool:
    """Whether the tensor's values may choose a shortcut.

    Not under `torch.jit.trace`, which would take it for all later inputs, nor under `vmap`.
    """
    return has_values(tensor) and not torch.jit.is_tracing() and not is_batched(tensor)


def _layers(tensor: Tensor) -> Iterator[Tensor]:
    """The tensor, and what each `torch.func` transform has wrapped in it."""
    yield tensor
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
        yield tensor


def is_batched(tensor: Tensor) -> bool:
    """Whether `vmap` runs over this tensor."""
    return any(map(_functorch.is_batchedtensor, _layers(tensor)))


def unwrapped(tensor: Tensor) -> Tensor:
    """The plain tensor inside those of `torch.func`."""
    *_, plain = _layers(tensor)
    return plain


def is_transformed(*tensors: Tensor) -> bool:
    """Whether a trace, `torch.func` or forward-mode autograd is at work. They need plain torch."""
    if torch.compiler.is_compiling():
        return False
    if torch.jit.is_tracing() or torch._C._are_functorch_transforms_active():
        return True
    return any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)


@contextlib.contextmanager
def as_constants() -> Iterator[None]:
    """Make plain tensors, fit to keep for later calls, even under inference mode or
    `torch.func`."""
    with torch.inference_mode(False), torch._C._DisableFuncTorch():
        yield


def is_jit(frame: FrameType) -> bool:
    """Whether this is code of `torch.jit`, which inspects a module before it starts to trace."""
    return frame.f_globals.get("__name__", "").startswith(("torch.jit.", "torch._jit_internal"))


def refuse_transforms(what: str, cure: str, *tensors: Tensor) -> None:
    """For work whose steps depend on the data, which a transform would silently get wrong."""
    if is_transformed(*tensors):
        raise NotImplementedError(
            f"{what} does not support torch.jit.trace, torch.func or forward-mode derivatives; "
            + cure
        )


def is_differentiated(tensor: Tensor) -> bool:
    """Whether a derivative of any kind may be taken: `requires_grad` misses forward mode."""
    return (tensor.requires_grad and torch.is_grad_enabled()) or is_transformed(tensor)


def extremes(tensor: Tensor) -> tuple[float, float]:
    """The least and the largest value; under `vmap`, of the whole batch."""
    plain = unwrapped(tensor.detach())
    with warnings.catch_warnings() if torch.jit.is_tracing() else contextlib.nullcontext():
        if torch.jit.is_tracing():
            warnings.simplefilter("ignore", torch.jit.TracerWarning)
        if plain.numel() == 1:
            return (float(plain),) * 2
        return float(plain.min()), float(plain.max())


def rounds_float32(device: torch.device) -> bool:
    """Whether float32 products are set to run in TF32 or bfloat16."""
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):  # before torch 2.9
        return torch.get_float32_matmul_precision() != "highest"
    on_cuda = device.type == "cuda"
    settings = [backends.cuda.matmul] if on_cuda else [backends.mkldnn.matmul, backends.mkldnn.conv]
    return any(setting.fp32_precision not in ("none", "ieee") for setting in settings)


def reflection_coefficients(column: np.ndarray) -> np.ndarray:
    """The partial autocorrelations, from the compiled recursion behind `solve_toeplitz`."""
    lags = np.concatenate([column[-2:0:-1], column[:-1]])
    return levinson(lags, column[1:].copy())[1][1:]


def require_float64(device: torch.device, name: str) -> None:
    if device.type == "mps":
        raise TypeError(
            f"{name} cannot be on {device}: Apple's MPS has no float64, which sums and solves "
            "need; use the CPU or CUDA"
        )


def anywhere(mask: Tensor) -> bool:
    """`mask.any()`, over the whole batch under `vmap`; False where there are no values."""
    return has_values(mask) and extremes(mask.any())[1] > 0


def no_autocast(device: torch.device) -> torch.autocast:
    return torch.autocast(device.type, enabled=False)
