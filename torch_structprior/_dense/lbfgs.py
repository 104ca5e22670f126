"""SciPy's L-BFGS-B, for a function that computes in torch."""

import contextlib
import functools
import threading
from collections.abc import Callable

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

_LIMITING = threading.Lock()  # so that no thread takes another's limit for the user's setting


@functools.cache
def _openblas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


def lbfgs(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: ArrayLike,
    bounds: ArrayLike,
    **options: float,
) -> scipy.optimize.OptimizeResult:
    """Minimise a function that gives its gradient too, within bounds `(len(start), 2)`.

    The optimiser's own tiny solves would wake OpenBLAS's threads, which then spin beside torch's
    and make the function several times slower. So it has one thread between evaluations.
    """
    with contextlib.ExitStack() as between:

        def evaluated(x: np.ndarray) -> tuple[float, np.ndarray]:
            between.close()
            result = function(x)
            between.enter_context(_LIMITING)
            between.enter_context(_openblas().limit(limits=1))
            return result

        limits = scipy.optimize.Bounds(*np.transpose(bounds))
        return scipy.optimize.minimize(
            evaluated, start, jac=True, method="L-BFGS-B", bounds=limits, options=options
        )
