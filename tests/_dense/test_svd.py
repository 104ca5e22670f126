"""The singular value decomposition, where the first algorithm fails."""

import math

import pytest
import torch

import torch_structprior as sp
from tests.oracle import close, randn
from torch_structprior._dense.svd import svd


@pytest.fixture(autouse=True)
def failing(monkeypatch):
    def fail(*args, **kwargs):
        raise torch.linalg.LinAlgError("The algorithm failed to converge")

    monkeypatch.setattr(torch.linalg, "svd", fail)


@pytest.mark.parametrize("shape", [(5, 3), (3, 5)])
@pytest.mark.parametrize("full", [False, True])
def test_another_algorithm_takes_over(shape, full):
    matrix = randn(*shape)
    left, values, right = svd(matrix, full)
    assert (left.shape[1], len(right)) == (shape if full else (3, 3))
    close(left[:, :3] * values @ right[:3], matrix)
    close(left.mT @ left, torch.eye(left.shape[1]))


def test_a_structure_is_found_all_the_same():
    shift = torch.eye(6, dtype=torch.float64).roll(2, 0)
    structure = sp.eigenvector((6,), shift, 1.0)
    close(structure.project(torch.arange(6.0).double()), torch.tensor([2.0, 3.0] * 3))


@pytest.mark.parametrize("matrix", [torch.full((2, 2), math.nan), torch.eye(2, requires_grad=True)])
def test_it_hides_no_nan_and_drops_no_gradient(matrix):
    with pytest.raises(torch.linalg.LinAlgError, match="converge"):
        svd(matrix)
