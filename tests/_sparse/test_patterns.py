import numpy as np
import torch

from tests.oracle import close, randn
from torch_structprior._sparse import matrix as module
from torch_structprior._sparse.independence import scaled
from torch_structprior._sparse.matrix import Sparse


def test_the_gradient_of_a_gram_matrix_with_a_full_column_takes_no_dense_product(monkeypatch):
    size, looked_up, look_up = 300, [], module._entries_of_product
    monkeypatch.setattr(
        module, "_entries_of_product", lambda *a: looked_up.append(1) or look_up(*a)
    )
    columns = np.stack([np.arange(size), np.full(size, size)], 1).ravel()
    values, weights = randn(2 * size).requires_grad_(), randn(size + 1, size + 1)
    rows = Sparse(2 * np.arange(size + 1), columns, values, (size, size + 1))
    grams = (rows.T @ rows).dense(), rows.dense().T @ rows.dense()
    close(*(torch.autograd.grad((gram * weights).sum(), values)[0] for gram in grams))
    assert len(looked_up) == 2


def test_scipy_cannot_scramble_a_matrix_whose_rows_are_unsorted():
    rows = Sparse(np.array([0, 2, 2, 3]), np.array([2, 0, 1]), randn(3), (3, 3))
    twice, expected = rows.scaled(torch.tensor(2.0)), rows.dense()
    for view in (twice.host(), scaled(rows.host(), np.ones(3)), rows.numbered()):
        view.power(2)
    close(rows.dense(), expected)
    close(twice.dense(), 2 * expected)
