"""Counting the work that reaches a pretend device, operator by operator."""

import traceback
from collections import Counter
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .storage import CPU, in_backward_pass, location, place, storage_of, tensors_in

# On CUDA these return a Python value, have a size that depends on values, or check a status.
WAITING = {
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
    "_local_scalar_dense",
    "_unique2",
    "allclose",
    "bincount",
    "cholesky_inverse",
    "equal",
    "masked_select",
    "nonzero",
    "unique_consecutive",
    "unique_dim",
}
# Each matrix product, and which of its arguments is the left factor.
PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "dot": 0, "addmm": 1, "baddbmm": 1, "addmv": 1}


@dataclass
class Usage:
    waits: Counter[str] = field(default_factory=Counter)  # of the host, by cause and source line
    launches: Counter[str] = field(default_factory=Counter)  # by operator; views launch nothing
    flops: Counter[torch.dtype] = field(default_factory=Counter)  # of products and convolutions
    pinned_bytes: int = 0


class Meter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.records: list[Usage] = []
        self.device = CPU  # where the call in progress runs; `Placement` sets it
        self.in_flight: list[torch.UntypedStorage] = []  # pinned, and perhaps still being copied

    def wait(self, cause: str) -> None:
        self.in_flight.clear()
        for usage in self.records:
            usage.waits[f"{cause} at {_package_line()}"] += 1

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        with torch._C.DisableTorchFunction():
            if torch.is_inference_mode_enabled():  # there `linear` and the like arrive whole
                with self:
                    result = func.decompose(*args, **kwargs)
                if result is not NotImplemented:
                    return result
            self._refuse_a_race(func, args)
            result = func(*args, **kwargs)
            device = _follow(args, result) if in_backward_pass() else self.device
            if device.type == "cuda" and (self.records or self.in_flight):
                self._count(func, args, result)
            return result

    def _refuse_a_race(self, func, args) -> None:
        if self.in_flight and func.overloadpacket.__name__.endswith("_"):
            for written in tensors_in(args[0]):
                if storage_of(written) in self.in_flight:
                    raise RuntimeError("a pinned buffer was refilled while its copy may be running")

    def _count(self, func, args, result) -> None:
        name = func.overloadpacket.__name__.removesuffix("_")
        indices = tensors_in(args[1]) if name in ("index", "index_put") else []
        if name in WAITING or any(index.dtype == torch.bool for index in indices):
            self.wait(name)
        if func.is_view or "empty" in name or name == "_unsafe_view":
            return
        for usage in self.records:
            usage.launches[name] += 1
            if name in PRODUCTS or name == "convolution":
                usage.flops[result.dtype] += 2 * result.numel() * _terms(name, args)


def _terms(name: str, args: tuple[Tensor, ...]) -> int:
    """How many products are summed for each entry of the result."""
    return args[1].shape[1:].numel() if name == "convolution" else args[PRODUCTS[name]].shape[-1]


def _follow(args: object, result: object) -> torch.device:
    """Autograd's own operators bypass `Placement`, so their results are labelled here."""
    device = next((d for d in map(location, tensors_in(args)) if d != CPU), CPU)
    if device != CPU:
        for tensor in tensors_in(result):
            place(tensor, device)
    return device


def _package_line() -> str:
    for frame, line in traceback.walk_stack(None):
        module = frame.f_globals.get("__name__", "")
        if module.startswith("torch_structprior.") and not module.endswith("._arrays"):
            return f"{module}:{line}"
    return "the caller"
