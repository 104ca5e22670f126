"""A module whose constants keep their precision when it changes dtype."""

import contextlib
import sys
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .arrays import DeviceLike, require_float64
from .compat import as_constants, is_jit

T = TypeVar("T")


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
    if key not in module._cache:
        with as_constants():
            module._cache[key] = build()
    return module._cache[key]
