"""Sparse input that stores an entry twice: numbers add up, and True twice is 1."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torch_structprior as sp
from tests.oracle import close

ROWS, COLUMNS = [0, 0, 0, 1, 1], [0, 0, 1, 0, 1]
FORMS = {
    "coo": lambda values: scipy.sparse.coo_array((values, (ROWS, COLUMNS))),
    "csr": lambda values: scipy.sparse.csr_matrix((values, COLUMNS, [0, 3, 5])),
    "torch": lambda values: torch.sparse_coo_tensor(
        [ROWS, COLUMNS], torch.from_numpy(values), check_invariants=True
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("values", "meant"),
    [
        (np.array([1, 1, 1, 0, 1], bool), [[1, 1], [0, 1]]),
        (np.array([200, 200, 1, 0, 3], np.uint8), [[400, 1], [0, 3]]),
        (np.array([-100, -100, 1, 0, 3], np.int8), [[-200, 1], [0, 3]]),
    ],
)
def test_every_entrance_reads_the_same_matrix(form, values, meant):
    given, meant, y = FORMS[form](values.copy()), np.array(meant, float), np.array([1.0, 2.0])
    mean = sp.StructuredPrior(sp.unstructured((2,))).condition(given, y, 1.0).mean
    close(mean, np.linalg.solve(meant.T @ meant + np.eye(2), meant.T @ y))
    close(sp.StructuredPrior(sp.constrained((2,), given, y)).mean, np.linalg.solve(meant, y))
    assert sp.unstructured((2, 2)).project(given).tolist() == meant.tolist()
    assert form == "torch" or given.data.tolist() == values.tolist()
