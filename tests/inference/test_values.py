import numpy as np
import pytest
import torch

import torch_structprior as sp

from ..oracle import close, randn

STRUCTURES = [
    sp.hankel((4, 5)),
    sp.toeplitz((4, 5)),
    sp.circulant((4, 4)),
    sp.skew_symmetric((4, 4)),
    sp.triangular((4, 4)),
    sp.constant((3, 4, 2), dims=1),
    sp.unstructured((3, 4)),
]


def value_rows(structure):
    """Each value as the signed mean of its entries."""
    basis = structure.basis(torch.float64).to_dense()
    return basis.T / basis.abs().sum(0)[:, None]


@pytest.mark.parametrize("structure", STRUCTURES, ids=repr)
@pytest.mark.parametrize("slack", [0.0, 0.3])
@pytest.mark.parametrize("solver", ["qr", "dual", "iterative"])
def test_values_are_the_means_of_the_tied_entries(structure, slack, solver):
    prior = sp.StructuredPrior(
        structure, slack=slack, mean=structure.project(randn(*structure.shape))
    )
    posterior = prior.condition(randn(7, structure.size), randn(7, 2), 0.1, solver)
    rows = value_rows(structure)
    close(posterior.values.mean, posterior.mean.flatten(1) @ rows.T, 1e-8)
    variance = (rows @ posterior.covariance.to_dense() @ rows.T).diagonal()
    close(posterior.values.stddev, variance.sqrt().expand(2, -1), 1e-8)


@pytest.mark.parametrize("structure", STRUCTURES, ids=repr)
def test_observed_may_be_the_values(structure):
    values, noise = randn(structure.rank), randn(structure.rank).exp()
    values[1] = torch.nan
    found = sp.complete(values, sp.StructuredPrior(structure, 2.0), noise).values
    variances = 2.0 * value_rows(structure).square().sum(1)
    gain = torch.where(values.isnan(), 0.0, variances / (variances + noise))
    close(found.mean, gain * values.nan_to_num())
    close(found.variance, variances * (1 - gain))


def test_a_value_that_nothing_determines_has_infinite_variance():
    prior = sp.StructuredPrior(sp.hankel((3, 3)), kernel=sp.RandomWalk(2))
    found = sp.complete([np.nan, 2.0, np.nan, np.nan, np.nan], prior, 0.5).values
    close(found.variance, [np.inf, 0.5, np.inf, np.inf, np.inf], 1e-6)


def test_observed_of_another_length_is_told_both_shapes():
    with pytest.raises(ValueError, match=r"give \(3, 3\), or \(5,\)"):
        sp.complete(randn(6), sp.hankel((3, 3)), 0.1)
