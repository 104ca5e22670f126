"""Cached results that keep their gradients, whoever asks first."""

import functools
from collections.abc import Callable
from typing import Protocol, TypeVar

import torch


class RemembersGradMode(Protocol):
    grad_enabled: bool  # `torch.is_grad_enabled()` when the object was made


S = TypeVar("S", bound=RemembersGradMode)
T = TypeVar("T")


def lazy(method: Callable[[S], T]) -> "functools.cached_property[T]":
    """A cached property that is computed in the autograd mode of its object, not of its reader."""

    @functools.wraps(method)
    def compute(self: S) -> T:
        with torch.inference_mode(False), torch.set_grad_enabled(self.grad_enabled):
            return method(self)

    return functools.cached_property(compute)
