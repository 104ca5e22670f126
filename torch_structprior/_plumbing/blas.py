"""Small LAPACK calls between torch's work.

They wake OpenBLAS's threads, which then spin beside torch's and make it several times slower.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController


class _OneThread:
    """The setting is process-wide: the first to enter lowers it, and the last restores it."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._limit = contextlib.ExitStack()

    @functools.cached_property
    def _openblas(self) -> ThreadpoolController:
        return ThreadpoolController().select(internal_api="openblas")

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._inside:
                self._limit.enter_context(self._openblas.limit(limits=1))
            self._inside += 1
        try:
            yield
        finally:
            with self._lock:
                self._inside -= 1
                if not self._inside:
                    self._limit.close()


one_blas_thread = _OneThread()
