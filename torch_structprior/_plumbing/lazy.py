"""Cached results that keep their gradients, whoever asks first."""

import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import torch

from .limits import memory_errors


class RemembersGradMode(Protocol):
    grad_enabled: bool  # `torch.is_grad_enabled()` when the object was made


S = TypeVar("S", bound=RemembersGradMode)
T = TypeVar("T")


class unlocked_property(functools.cached_property[T]):
    """Before Python 3.12 a cached property has one lock for all objects, so a thread would wait for
    another's object, and a forked process for ever. If two threads compute, both get the first."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))


def lazy(method: Callable[[S], T]) -> "functools.cached_property[T]":
    """A cached property that is computed in the autograd mode of its object, not of its reader."""

    @functools.wraps(method)
    def compute(self: S) -> T:
        tracked = self.grad_enabled
        with memory_errors(), torch.inference_mode(False), torch.set_grad_enabled(tracked):
            return method(self)

    return unlocked_property(compute)
