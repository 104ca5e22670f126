"""Sums in which most entries have no variance, so that the covariates must give their units."""

import numpy as np
import pytest
import torch

import torch_structprior as sp


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("columns", [3, 5])
@pytest.mark.parametrize("varying", [0, 2, 4])
def test_an_exact_row_determines_a_covariate_whichever_entry_varies(varying, columns, dtype):
    random, units = np.random.default_rng(0), np.logspace(-6, 6, 5)
    X, rows = random.normal(size=(5, columns)), random.normal(size=(columns, 5))
    y, noise = random.normal(size=columns), 0.1 * (np.arange(columns) > 0)
    variances = torch.tensor((units**2 * (np.arange(5) == varying)).astype(dtype))
    rest = sp.StructuredPrior(sp.unstructured((5,)), base_covariance=variances)
    prior = sp.Covariates((X * units[:, None]).astype(dtype)) + rest
    posterior = prior.condition(*(given.astype(dtype) for given in (rows / units, y, noise)))
    expected = X @ np.linalg.solve(rows @ X, y)  # as many rows as covariates, which fit them all
    np.testing.assert_allclose(posterior.mean.detach().numpy() / units, expected, atol=1e-3)
    assert posterior.variance.isfinite().all()
