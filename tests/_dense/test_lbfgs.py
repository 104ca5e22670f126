from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from torch_structprior._dense.lbfgs import lbfgs

BOUNDS = [(-1, 1), (-5, 5)]


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def bowl(x):
    return ((x - 2) ** 4).sum(), 4 * (x - 2) ** 3


def test_threads_find_the_bounded_minimum_and_leave_blas_as_it_was():
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = blas_threads()
        for found in pool.map(lambda k: lbfgs(bowl, [0, -k / 10], BOUNDS, gtol=1e-9), range(20)):
            np.testing.assert_allclose(found.x, [1, 2], atol=0.02)
        assert blas_threads() == before


def test_the_function_has_all_threads_and_may_fail():
    seen = []

    def failing(x):
        seen.append(blas_threads())
        if len(seen) == 3:
            raise ArithmeticError
        return bowl(x)

    with threadpool_limits(2, "blas"):
        with pytest.raises(ArithmeticError):
            lbfgs(failing, [0, 0], BOUNDS)
        assert seen == [blas_threads()] * 3
