"""Wrapping GPyTorch's methods, and changing its settings for one thread alone."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

from gpytorch import settings


def wraps(owner: type, name: str) -> Callable[[Callable], Callable]:
    """Replace a method by a function that takes the original as its first argument."""

    def inherited(self: Any, /, *args: object, **kwargs: object) -> object:
        # Looked up at each call: a subclass may put another class between `owner` and its base.
        return getattr(super(owner, self), name)(*args, **kwargs)

    def install(wrapper: Callable) -> Callable:
        original = vars(owner).get(name, inherited)

        @functools.wraps(getattr(owner, name))
        def method(*args: object, **kwargs: object) -> object:
            return wrapper(original, *args, **kwargs)

        setattr(owner, name, method)
        return wrapper

    return install


_this_thread = threading.local()


def _make_local(flag: Any) -> None:
    def on(cls: type) -> bool:
        state = getattr(_this_thread, flag.__name__, None) if cls is flag else None
        return super(flag, cls).on() if state is None else state

    flag.on = classmethod(on)


for _flag in (
    settings.debug,
    settings.detach_test_caches,
    settings.fast_computations.log_prob,
    settings.lazily_evaluate_kernels,
    settings.trace_mode,
):
    _make_local(_flag)


@contextlib.contextmanager
def in_this_thread(**flags: bool) -> Iterator[None]:
    """Set some of the flags above, by name.

    GPyTorch's own `with` sets one for every thread, and for good if two of them overlap.
    """
    before = {name: getattr(_this_thread, name, None) for name in flags}
    try:
        for name, state in flags.items():
            setattr(_this_thread, name, state)
        yield
    finally:
        for name, earlier in before.items():
            setattr(_this_thread, name, earlier)
