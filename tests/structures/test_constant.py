import pytest

import torch_structprior as sp

from ..oracle import close, randn


@pytest.mark.parametrize("dims", [None, 0, -1, (0, 2)])
def test_it_projects_on_the_mean_along_its_modes(dims):
    W, structure = randn(5, 3, 4, 2), sp.constant((3, 4, 2), dims)
    modes = [1, 2, 3] if dims is None else [d % 3 + 1 for d in structure.dims]
    means = W.mean(modes, keepdim=True)
    close(structure.project(W), means.expand_as(W))
    close(structure.reduce(W), means.flatten(1) * (24 / structure.rank) ** 0.5)
    A, _ = structure.equations()
    close(A.double().to_dense() @ structure.project(W[0]).flatten(), [0.0] * len(A))
