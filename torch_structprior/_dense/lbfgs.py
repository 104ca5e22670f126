"""SciPy's L-BFGS-B, for a function that computes in torch."""

import contextlib
from collections.abc import Callable

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from .._plumbing.blas import one_blas_thread


def lbfgs(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: ArrayLike,
    bounds: ArrayLike,
    **options: float,
) -> scipy.optimize.OptimizeResult:
    """Minimise a function that gives its gradient too, within bounds `(len(start), 2)`."""
    with contextlib.ExitStack() as between:  # evaluations, where the optimiser solves tiny systems

        def evaluated(x: np.ndarray) -> tuple[float, np.ndarray]:
            between.close()
            result = function(x)
            between.enter_context(one_blas_thread())
            return result

        limits = scipy.optimize.Bounds(*np.transpose(bounds))
        return scipy.optimize.minimize(
            evaluated, start, jac=True, method="L-BFGS-B", bounds=limits, options=options
        )
