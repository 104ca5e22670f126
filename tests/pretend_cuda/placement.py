"""CUDA's rules for where results are made, and for which tensors may meet."""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .meter import Meter
from .storage import (
    CPU,
    in_backward_pass,
    is_pinned,
    location,
    named_device,
    pin,
    place,
    storage_of,
    tensors_in,
)

# These take tensors from any devices, and their results lie with the first.
FOLLOW_THE_FIRST = {
    "__getitem__",
    "__setitem__",
    "copy_",
    "expand_as",
    "index_put",
    "index_put_",
    "new_tensor",
    "reshape_as",
    "view_as",
}
# These compute nothing themselves.
UNCHECKED = {"__set__", "_has_compatible_shallow_copy_type", "_parse_to", "backward"}
# Other calls accept a host tensor with no dimensions as a number.
NO_HOST_SCALARS = {"cat", "stack", "equal"}
FROM_DATA = {"as_tensor", "asarray", "tensor", "new_tensor"}
IN_PLACE_OPERATORS = {"__iadd__", "__isub__", "__imul__", "__itruediv__", "__iand__", "__ior__"}


class Placement(TorchFunctionMode):
    def __init__(self, meter: Meter) -> None:
        super().__init__()
        self.meter = meter

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name in UNCHECKED:
            return func(*args, **kwargs)
        if name == "__get__":
            return _attribute(func, args[0])
        if func is torch.autograd.grad:
            return tuple(map(_gradient_of, tensors_in(args[1]), func(*args, **kwargs)))
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._convert(name, *args, **kwargs)
        if name == "__deepcopy__":
            return place(func(*args, **kwargs), location(args[0]))
        if name == "is_pinned":
            return is_pinned(args[0])
        if name == "pin_memory":
            return self._pin_memory(args[0])
        if kwargs.pop("pin_memory", False):
            return self._pinned(func(*args, **kwargs))
        return self._compute(func, name, args, kwargs)

    def _compute(self, func, name, args, kwargs):
        inputs = tensors_in([*args, *kwargs.values()])
        device = _common_device(name, inputs)
        if kwargs.get("device") is not None:
            device = named_device(kwargs["device"])
            kwargs["device"] = CPU if device.type == "cuda" else device
        if name in FROM_DATA and device.type != "meta":
            return self._from_data(func(*args, **kwargs), inputs, device)
        if name in ("copy_", "__setitem__") and isinstance(args[-1], Tensor):
            self._transfer(args[-1], device, kwargs.get("non_blocking", False))
        if device.type != "cuda":
            return func(*args, **kwargs)

        if name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError(f"can't convert {device} device type tensor to numpy")
        if name in ("numpy", "tolist"):
            self.meter.wait(name)
        if kwargs.get("generator") is not None and kwargs["generator"].device.type != "cuda":
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        result = self._run_on(device, func, *args, **kwargs)
        given = list(map(storage_of, inputs))
        for tensor in tensors_in(result):
            if storage_of(tensor) not in given:  # a view stays with its base
                place(tensor, device)
        return result

    def _run_on(self, where, func, /, *args, **kwargs):
        before, self.meter.device = self.meter.device, where
        try:
            return func(*args, **kwargs)
        finally:
            self.meter.device = before

    def _convert(self, name, tensor, *args, copy=False, non_blocking=False, **kwargs):
        source, dtype = location(tensor), kwargs.pop("dtype", None)
        target = named_device(name) if name in ("cpu", "cuda") else source
        for argument in (*args, kwargs.pop("device", None)):
            if isinstance(argument, Tensor):
                target, dtype = location(argument), argument.dtype
            elif isinstance(argument, torch.dtype):
                dtype = argument
            elif isinstance(argument, bool):
                non_blocking = argument
            elif argument is not None:
                target = named_device(argument)
        if target.type == "meta":
            return tensor.to(target, dtype)
        self._transfer(tensor, target, non_blocking)
        options = {"dtype": dtype or tensor.dtype, "copy": copy or target != source, **kwargs}
        return place(self._run_on(target, tensor.to, **options), target)

    def _from_data(self, made: Tensor, inputs: list[Tensor], device: torch.device) -> Tensor:
        source = location(inputs[-1]) if inputs else CPU
        if source != device:
            self.meter.wait(f"a copy from {source} to {device}")
            made = made.clone()  # it may share the memory of what it was made from
        return place(made, device)

    def _transfer(self, tensor: Tensor, target: torch.device, non_blocking: bool) -> None:
        source = location(tensor)
        if source == target or not tensor.numel():
            return
        if non_blocking and is_pinned(tensor):
            self.meter.in_flight.append(storage_of(tensor))
        elif not non_blocking or target == CPU:
            self.meter.wait(f"a copy from {source} to {target}")

    def _pin_memory(self, tensor: Tensor) -> Tensor:
        """As in torch, the strides are kept, and what is already pinned is not copied."""
        if location(tensor) != CPU:
            raise RuntimeError("cannot pin a CUDA tensor")
        if is_pinned(tensor):
            return tensor
        buffer = torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype)
        return self._pinned(buffer.copy_(tensor))

    def _pinned(self, tensor: Tensor) -> Tensor:
        for usage in self.meter.records:
            usage.pinned_bytes += storage_of(tensor).nbytes()
        return pin(tensor)


def _attribute(getter, tensor: Tensor) -> object:
    name, value = getattr(getter.__self__, "__name__", ""), getter(tensor)
    if name == "grad" and value is not None:
        return place(value, location(tensor))
    if name not in ("device", "is_cuda", "is_cpu") or location(tensor) == CPU:
        return value
    return {"device": location(tensor), "is_cuda": True, "is_cpu": False}[name]


def _gradient_of(tensor: Tensor, gradient: Tensor | None) -> Tensor | None:
    if gradient is None or location(gradient) == location(tensor):
        return gradient
    return place(gradient.clone(), location(tensor))


def _common_device(name: str, inputs: list[Tensor]) -> torch.device:
    """Where a call on these tensors runs. It raises if CUDA would."""
    devices = [location(tensor) for tensor in inputs]
    device = next((d for d in devices if d != CPU), CPU)
    if len(set(devices)) < 2 or in_backward_pass():
        return device
    if name in FOLLOW_THE_FIRST:
        if name == "__getitem__" and devices[0] == CPU and any(i.ndim for i in inputs[1:]):
            raise RuntimeError("indices should be either on cpu or on the same device (cpu)")
        return devices[0]
    in_place = name in IN_PLACE_OPERATORS or (name.endswith("_") and not name.endswith("__"))
    for number, (tensor, found) in enumerate(zip(inputs, devices, strict=True)):
        is_number = found == CPU and not tensor.ndim and name not in NO_HOST_SCALARS
        if found != device and (not is_number or (in_place and number == 0)):
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {name} found {device} and "
                f"{found}"
            )
    return device
