"""The factor of a banded matrix, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse
import torch

from torch_structprior._sparse.banded import Banded
from torch_structprior._sparse.matrix import Sparse

from ..oracle import close


def factor_of(H):
    return Banded(Sparse.from_scipy(scipy.sparse.csr_array(H), torch.device("cpu")))


@pytest.mark.parametrize("size", [1, 2, 7, 24, 53])
@pytest.mark.parametrize("width", [0, 1, 2, 5])
def test_it_solves_and_inverts(size, width):
    random = np.random.default_rng(size)
    lower = np.triu(np.tril(random.normal(size=(size, size))), -width)
    H = lower @ lower.T + np.eye(size)
    factor, right = factor_of(H), random.normal(size=(3, size))
    close(factor.solve(right) @ H, right)
    close(factor.root().toarray(), np.linalg.cholesky(H))
    close(factor.inverse_values(), np.linalg.inv(H)[H != 0])


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(torch.linalg.LinAlgError, match="not positive definite"):
        factor_of(np.array([[1.0, 2.0], [2.0, 1.0]]))
