"""Objects that must be freed by the thread that made them.

SciPy lists SuperLU's memory for each thread, and leaks a factor that another one drops. A worker
may end before its factor does, so it has the factor made by a keeper, a thread that never ends.
"""

import os
import threading
import weakref
from collections.abc import Callable
from queue import SimpleQueue
from typing import Generic, TypeVar

T = TypeVar("T")
Jobs = SimpleQueue[Callable[[], None]]

_idle_keepers: list[Jobs] = []  # with the busy ones, as many as have ever worked at once
_dropped_elsewhere: list[list] = []  # of the main thread's, which it frees when it makes another

if hasattr(os, "register_at_fork"):  # a child has no keepers
    os.register_at_fork(after_in_child=_idle_keepers.clear)


class SameThread(Generic[T]):
    """Holds `make()` as `value`, of which no other reference may outlive this object."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._box: list[T] = []
        if threading.current_thread() is threading.main_thread():
            while _dropped_elsewhere:
                _dropped_elsewhere.pop().clear()
            self._box.append(make())
            weakref.finalize(self, _free_in_main, self._box).atexit = False
        else:
            self._make_in_keeper(make)

    @property
    def value(self) -> T:
        return self._box[0]

    def _make_in_keeper(self, make: Callable[[], T]) -> None:
        box, keeper = self._box, _keeper()
        failures: SimpleQueue[BaseException | None] = SimpleQueue()

        def job() -> None:
            try:
                box.append(make())
                failures.put(None)
            except BaseException as error:
                failures.put(error)

        weakref.finalize(self, keeper.put, box.clear).atexit = False
        keeper.put(job)
        failure = failures.get()
        _idle_keepers.append(keeper)
        if failure is not None:
            raise failure


def _free_in_main(box: list) -> None:
    if threading.get_ident() == threading.main_thread().ident:
        box.clear()
    else:
        _dropped_elsewhere.append(box)


def _keeper() -> Jobs:
    try:
        return _idle_keepers.pop()
    except IndexError:
        jobs: Jobs = SimpleQueue()
        threading.Thread(target=_work, args=[jobs], name="sparse factors", daemon=True).start()
        return jobs


def _work(jobs: Jobs) -> None:
    while True:
        jobs.get()()
