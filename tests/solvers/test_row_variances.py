"""Predicted variances from a sparse factor: only the rows that need a solve take one."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torch_structprior as sp
from torch_structprior.covariances.sparse_precision import SparsePrecision

SHAPE, SIZE = (20, 20), 400


def mixed_rows():
    """Sixty pairs of neighbours, but for a distant pair, a total, one entry and an empty row."""
    rows = np.zeros((60, SIZE))
    rows[np.arange(60), 6 * np.arange(60)], rows[np.arange(60), 6 * np.arange(60) + 1] = 0.5, -2
    rows[7, 390], rows[20], rows[30, 181], rows[40] = 1, 1, 0, 0
    return rows


def posterior_of(belief, noise, solver):
    random = np.random.default_rng(0)
    observed = np.where(random.random(SHAPE) < 0.3, random.normal(size=SHAPE), np.nan)
    prior = sp.StructuredPrior(sp.unstructured(SHAPE), base_covariance=belief).double()
    return prior, sp.complete(observed, prior, noise, solver=solver)


@pytest.mark.parametrize("noise", [0.1, 0.0])
@pytest.mark.parametrize("belief", [sp.Smooth, sp.RandomWalk])
def test_only_distant_rows_take_a_solve(belief, noise, monkeypatch):
    rows, (_, posterior) = mixed_rows(), posterior_of(belief(), noise, "sparse")
    expected = torch.tensor(rows) @ (posterior.covariance @ torch.tensor(rows.T))
    solved, multiply = [], SparsePrecision.multiply
    monkeypatch.setattr(
        SparsePrecision, "multiply", lambda self, x: solved.append(len(x)) or multiply(self, x)
    )
    variances = posterior.predict(scipy.sparse.csr_array(rows)).variance
    torch.testing.assert_close(variances, expected.diagonal())
    assert 1 <= sum(solved) <= 2


def test_solves_keep_one_piece_for_the_gradient(monkeypatch):
    monkeypatch.setattr("torch_structprior._plumbing.limits.CHUNK", 2 * SIZE)
    monkeypatch.setattr("torch_structprior._plumbing.limits._OFF_THE_HEAP", 4 * SIZE)
    rows, gradients, kept = np.random.default_rng(1).normal(size=(200, SIZE)), [], []
    for solver in ("cholesky", "sparse"):
        prior, posterior = posterior_of(sp.Smooth(), 0.1, solver)
        prediction, kept[:] = posterior.predict(rows), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda saved: kept.append(saved.numel()) or saved, lambda saved: saved
        ):
            total = prediction.variance.sum()
        gradients.append(torch.autograd.grad(total, [*prior.parameters()]))
    torch.testing.assert_close(*gradients)
    assert sum(kept) < rows.size / 4
