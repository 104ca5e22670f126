"""A module whose constants keep their precision, and calling a user's without changing it."""

import contextlib
import copy
import functools
import itertools
import sys
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from types import CellType, FunctionType, MethodType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .compat import DeviceLike, as_constants, is_jit, require_float64

T = TypeVar("T")

_REGISTRIES = "_parameters", "_buffers", "_modules"  # where an assignment to a module may go


@contextlib.contextmanager
def trainable() -> Iterator[None]:
    """Leave inference mode, whose tensors can never be trained, but keep `no_grad` as it is."""
    tracked = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(tracked):
        yield


class ExactModule(nn.Module):
    """`.to(dtype)` sets the dtype of results and parameters, and never rounds a buffer.

    So `.float().double()` loses nothing. Values derived from the buffers go in `_cache`, which
    is emptied by a move, a copy and `load_state_dict`.
    """

    _like: Tensor

    def __init__(self, dtype: torch.dtype | None = None, device: DeviceLike = None) -> None:
        super().__init__()
        self.register_buffer("_like", torch.empty(0, dtype=dtype, device=device), persistent=False)
        require_float64(self.device, type(self).__name__)
        self._cache: dict[Any, Any] = {}

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of results that have no data to follow."""
        return self._like.dtype

    @property
    def device(self) -> torch.device:
        """The device of results that have no data to follow."""
        return self._like.device

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        require_float64(fn(self._like).device, type(self).__name__)  # before anything has moved
        before = dict(self._buffers)
        super()._apply(fn, recurse)
        for name, old in before.items():
            new = self._buffers[name]
            if name != "_like" and old is not None and new is not None and new.dtype != old.dtype:
                self._buffers[name] = old.to(new.device)
        self._cache = {}
        return self

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._cache = {}
        super()._load_from_state_dict(*args, **kwargs)

    def __dir__(self) -> list[str]:
        # Tracing reads every name that is listed, and a property may take long or refuse.
        names = super().__dir__()
        if not is_jit(sys._getframe(1)):
            return names
        return [name for name in names if not isinstance(getattr(type(self), name, None), property)]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": {}}


def cached(module: ExactModule, key: Hashable, build: Callable[[], T]) -> T:
    """What `build` derives from the module's constants, kept until they change."""
    cache = module._cache
    if key not in cache:
        with as_constants():
            cache.setdefault(key, build())  # if two threads build it, both get the first
    return cache[key]


@contextlib.contextmanager
def evaluating(function: T) -> Iterator[T]:
    """A stand-in that acts as the module does after `.eval()`. Anything else stands for itself.

    The module keeps its mode, so other threads may use it meanwhile. What the stand-in stores, such
    as a matrix that it draws at its first call, goes to the module at the end.
    """
    if not isinstance(function, nn.Module) or not any(m.training for m in function.modules()):
        yield function
        return
    twins = _twins(function, {})
    states = [
        (own, now, dict(now))
        for part, twin in twins
        if not isinstance(part, torch.jit.ScriptModule)
        for own, now in zip(_states(part), _states(twin), strict=True)
    ]
    yield twins[0][1]
    for own, now, before in states:
        own.update({k: v for k, v in now.items() if k not in before or before[k] is not v})


def frozen_copy(function: T, dtype: torch.dtype) -> T:
    """A module in eval mode, with copies of its parameters and buffers in this dtype.

    Later training, `.train()` and `.to()` leave the copy alone. Gradients reach the originals.
    """
    if not isinstance(function, nn.Module):
        return function
    with torch.inference_mode(False):
        copies = {
            id(t): t.to(dtype if t.is_floating_point() else t.dtype, copy=True)
            for t in itertools.chain(function.parameters(), function.buffers())
        }
    return _twins(function, copies)[0][1]


def _twins(module: nn.Module, tensors: dict[int, Tensor]) -> list[tuple[nn.Module, Any]]:
    """Each submodule, and a shallow copy in eval mode with these tensors in place of its own."""
    swaps: dict[int, Any] = dict(tensors)
    parts = [part for part in module.modules() if not isinstance(part, torch.jit.ScriptModule)]
    for part in module.modules():
        scripted = isinstance(part, torch.jit.ScriptModule)
        swaps[id(part)] = _script_twin(part, tensors) if scripted else object.__new__(type(part))
    for part in parts:
        state = {name: _swapped(value, swaps) for name, value in vars(part).items()}
        for name in _REGISTRIES:
            state[name] = state[name].copy()
        if tensors and isinstance(part, ExactModule):
            state["_cache"] = {}
        if hook := state.get("_initialize_hook"):
            initialise = functools.partial(_initialise_lazy, part)
            state["_forward_pre_hooks"] = state["_forward_pre_hooks"] | {hook.id: initialise}
        vars(swaps[id(part)]).update(state, training=False)
    return [(part, swaps[id(part)]) for part in module.modules()]


def _states(module: nn.Module) -> list[dict[str, Any]]:
    return [vars(module), *(vars(module)[name] for name in _REGISTRIES)]


def _initialise_lazy(module: Any, _twin: nn.Module, *inputs: Any) -> None:
    """A layer such as `nn.LazyLinear` fills its parameters in place, so its twin has them too."""
    if hasattr(module, "_initialize_hook"):
        module._infer_parameters(module, *inputs)


def _script_twin(module: nn.Module, tensors: dict[int, Tensor]) -> nn.Module:
    """TorchScript keeps its state in C++, which only a deep copy separates."""
    twin = copy.deepcopy(module).eval()
    for named in module.named_parameters, module.named_buffers:
        for path, tensor in named(remove_duplicate=False):
            owner = functools.reduce(getattr, path.split(".")[:-1], twin)
            setattr(owner, path.rpartition(".")[2], tensors.get(id(tensor), tensor))
    return twin


def _swapped(value: Any, swaps: dict[int, Any]) -> Any:
    """The value, or a copy that refers to the twins: a hook or a lambda may hold a submodule."""
    if id(value) in swaps:
        return swaps[id(value)]
    kind = type(value)
    build: Callable[[list], Any]
    if kind in (list, tuple):
        held, build = value, kind
    elif kind in (dict, OrderedDict):
        held, build = value.values(), lambda new: kind(zip(value, new, strict=True))
    elif kind is MethodType:
        held, build = [value.__func__, value.__self__], lambda new: MethodType(*new)
    elif kind is functools.partial:
        held = [value.func, value.args, value.keywords]
        build = lambda new: functools.partial(new[0], *new[1], **new[2])  # noqa: E731
    elif kind is FunctionType:
        held = [value.__defaults__, value.__closure__]
        build = functools.partial(_function_with, value)
    elif kind is CellType and value != CellType():
        held, build = [value.cell_contents], lambda new: CellType(*new)
    else:
        return value
    if held:
        swaps[id(value)] = value  # it may hold itself
        new = [_swapped(item, swaps) for item in held]
        if any(a is not b for a, b in zip(new, held, strict=True)):
            swaps[id(value)] = build(new)
    return swaps.get(id(value), value)


def _function_with(function: FunctionType, defaults_and_closure: list) -> FunctionType:
    new = FunctionType(function.__code__, function.__globals__, None, *defaults_and_closure)
    new.__kwdefaults__ = function.__kwdefaults__
    return new
