"""Where a tensor pretends to be. The label is on its storage, so that views share it."""

import torch
from torch import Tensor
from torch._C import _functorch

CPU, CUDA = torch.device("cpu"), torch.device("cuda", 0)


def tensors_in(value: object) -> list[Tensor]:
    found = []
    for item in value if isinstance(value, (list, tuple)) else [value]:
        if isinstance(item, Tensor):
            found.append(item)
        elif isinstance(item, (list, tuple)):
            found += tensors_in(item)
    return found


def storage_of(tensor: Tensor) -> torch.UntypedStorage:
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    if tensor.layout != torch.strided:
        with torch._C._DisableTorchDispatch():
            tensor = tensor._values() if tensor.is_sparse else tensor.detach().values()
    return tensor.untyped_storage()


def location(tensor: Tensor) -> torch.device:
    return getattr(storage_of(tensor), "pretend_device", CPU)


def place(tensor: Tensor, device: torch.device) -> Tensor:
    storage_of(tensor).pretend_device = device
    return tensor


def is_pinned(tensor: Tensor) -> bool:
    return getattr(storage_of(tensor), "pretend_pinned", False)


def pin(tensor: Tensor) -> Tensor:
    storage_of(tensor).pretend_pinned = True
    return tensor


def named_device(name: torch.device | str | int) -> torch.device:
    """The device that an argument names. The current CUDA device is always the first."""
    device = torch.device("cuda", name) if isinstance(name, int) else torch.device(name)
    if device.type == "cuda":
        return torch.device("cuda", device.index or 0)
    return torch.device(device.type)


def in_backward_pass() -> bool:
    return torch._C._current_graph_task_id() != -1
