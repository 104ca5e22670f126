"""`sp.Smooth` with every entry seen equally well, against dense formulas and the dense solver."""

import functools
import math

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import torch_structprior as sp
from torch_structprior.covariances.grid import Grid
from torch_structprior.solvers.whole_grid import WholeGrid

SHAPE, SIZE = (5, 6), 30
BELIEFS = {
    "free": lambda: sp.Smooth(2.0, 2),
    "periodic": lambda: sp.Smooth([1.0, 3.0], periodic=True),
    "one mode": lambda: sp.Smooth(2.0, dims=1),
}


def prior_of(belief, shape=SHAPE, **options):
    return sp.StructuredPrior(sp.unstructured(shape), base_covariance=belief, **options).double()


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


def everywhere(shape=SHAPE):
    return torch.ones(shape).nonzero()


@pytest.mark.parametrize("name", BELIEFS)
def test_it_matches_the_dense_formulas(name, device):
    prior = prior_of(BELIEFS[name](), outputscale=1.7, mean=0.5).to(device)
    order, y = torch.arange(SIZE).roll(7), normal(SIZE, 2)
    entries = sp.Entries(everywhere()[order].to(device))
    posterior = prior.condition(entries, y[order].to(device), 0.3)
    assert posterior.solver == "entries"
    C = prior.covariance.to_dense().cpu()
    marginal = C + 0.3 * torch.eye(SIZE, dtype=torch.float64)
    gain = C @ marginal.inverse()
    mean, P = 0.5 + (y - 0.5).mT @ gain, C - gain @ C
    Normal = torch.distributions.MultivariateNormal
    check = functools.partial(assert_close, check_device=False)
    check(posterior.mean.flatten(1), mean)
    check(posterior.variance[0].flatten(), P.diagonal())
    check(posterior.covariance.to_dense(), P)
    check(posterior.log_evidence, Normal(0 * y[:, 0] + 0.5, marginal).log_prob(y.mT).sum())
    check(posterior.log_prob(y.mT.view(2, *SHAPE).to(device)), Normal(mean, P).log_prob(y.mT))
    rows = normal(4, SIZE)
    check(posterior.predict(rows.to(device)).variance[0], (rows @ P @ rows.mT).diagonal())
    held_out = y - marginal.inverse() @ (y - 0.5) / marginal.inverse().diagonal()[:, None]
    check(posterior.leave_one_out(entries, y[order].to(device)), held_out[order])
    draws = posterior.sample((4000,), torch.Generator().manual_seed(0))[:, 0].flatten(1)
    check(draws.mT.cov(), P, atol=0.15 * P.max().item(), rtol=0)


@pytest.mark.parametrize("rows", [SIZE, 7])
def test_it_can_be_conditioned_again_and_bounded(rows):
    prior, found = prior_of(sp.Smooth(2.0, 2)), []
    for solver in ("auto", "cholesky"):
        first = sp.complete(normal(*SHAPE), prior, 0.3, solver=solver)
        second = first.condition(sp.Entries(everywhere()[:rows]), normal(rows, seed=1), 0.1, solver)
        found.append([first.bounded(0.0).mode, second.mean, second.variance, second.log_evidence])
    assert_close(*found, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("shape", [(), SHAPE])
def test_each_of_equal_variances_has_its_own_gradient(shape):
    prior, y, found = prior_of(sp.Smooth(2.0, 2)), normal(*SHAPE).requires_grad_(), []
    noise = torch.full(shape, 0.3, dtype=torch.float64, requires_grad=True)
    for solver in ("auto", "cholesky"):
        posterior = sp.complete(y, prior, noise, solver=solver)
        assert (posterior.solver == "entries") == (solver == "auto" and not shape)
        total = posterior.log_evidence + (posterior.mean * posterior.stddev).sum()
        found.append(torch.autograd.grad(total, [noise, y, *prior.parameters()]))
    assert_close(*found)


def test_many_rows_of_neighbours_take_no_transform_each(monkeypatch):
    prior, y = prior_of(sp.Smooth(3.0), (60, 60)), normal(60, 60)
    steps = scipy.sparse.eye_array(3540, 3600, k=60) - scipy.sparse.eye_array(3540, 3600)
    posterior = sp.complete(y, prior, 0.3)
    expected = posterior.predict(steps.tocsr()[:5]).variance
    monkeypatch.delattr(WholeGrid, "multiply")
    assert_close(posterior.predict(steps.tocsr()).variance[:5], expected)


@pytest.mark.parametrize(
    ("shape", "lengthscale", "options"),
    [
        ((150, 120), 6.0, {"order": 2}),
        ((90, 3, 101), [3.0, 12.0], {"dims": (2, 0), "periodic": True}),
        ((20_000,), 30.0, {"order": 4}),
    ],
)
def test_learning_reaches_the_exact_maximum_with_two_transforms(
    shape, lengthscale, options, monkeypatch
):
    truth = prior_of(sp.Smooth(lengthscale, **options), shape)
    y = truth.sample((), torch.Generator().manual_seed(0)) + 0.5 * normal(*shape)
    prior = prior_of(sp.Smooth(np.ones_like(lengthscale), **options), shape, mean=0.0)
    calls, analyse = [], Grid.analyse
    monkeypatch.setattr(Grid, "analyse", lambda *args: calls.append(1) or analyse(*args))
    noise = sp.complete(y, prior, learn=True).noise.detach().requires_grad_()
    assert len(calls) <= 2
    assert math.isclose(noise.item(), 0.25, rel_tol=0.2)
    evidence = sp.complete(y, prior, noise).log_evidence
    slopes = torch.autograd.grad(evidence, [noise, *prior.parameters()])
    assert max(slope.abs().max() for slope in slopes) < 1  # of about 100, a deviation away
