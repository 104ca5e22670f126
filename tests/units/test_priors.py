"""Priors keep their moments and their support, whatever the units of one entry."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
import torch

import torch_structprior as sp
from tests.oracle import close
from tests.units.common import given, numbers


def test_a_singular_float32_covariance_keeps_its_small_series():
    random = np.random.default_rng(0)
    upper = np.vstack([np.ones(6), np.kron(np.eye(2), np.ones(3))])
    S, A = np.vstack([upper, np.eye(6)]), np.hstack([np.eye(3), -upper])
    sizes = np.array([3000, 3000, 3000, 1, 1, 0.0])
    errors = random.normal(size=(200, 6)) * sizes @ S.T
    C = np.cov((errors + 0.3 * errors.std(0) * random.normal(size=errors.shape)).T).astype("f4")
    forecasts = (S @ (10 * sizes) + errors.std(0) * random.normal(size=9)).astype("f4")
    prior = sp.StructuredPrior(sp.constrained((9,), A), mean=forecasts, base_covariance=C)
    mean, K = given(forecasts, C.astype(float), A, 0)
    close(prior.mean, mean, 1e-5)
    close(prior.stddev, np.sqrt(np.diag(K).clip(0)), 1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("form", ["dense", "sparse", "blocks"])
@pytest.mark.parametrize("correlated", [False, True])
def test_the_units_of_the_entries_change_nothing(correlated, form, dtype):
    random = np.random.default_rng(1)
    A = random.normal(size=(5, 9)) * (random.random((5, 9)) < 0.6)
    root, units = random.normal(size=(9, 20)) / 4, np.logspace(-6, 6, 9)
    C = root @ root.T if correlated else np.diag((root**2).sum(1))
    start, b = random.normal(size=9), random.normal(size=5)
    rows = (np.vstack([A, A[0] + A[1]]) / units).astype(dtype)
    right = np.append(b, b[0] + b[1]).astype(dtype)
    stated = {
        "dense": (rows, right),
        "sparse": (scipy.sparse.csr_array(rows), right),
        "blocks": (iter([rows[:2], rows[2:]]), iter([right[:2], right[2:]])),
    }
    structure = sp.constrained((9,), *stated[form])
    covariance = (C * np.outer(units, units)).astype(dtype)
    prior = sp.StructuredPrior(structure, mean=start * units, base_covariance=covariance)
    mean, K = given(start, C, A, b)
    tolerance = 1e-9 if dtype == np.float64 else 1e-4
    assert structure.rank == 4
    close(numbers(prior.mean) / units, mean, tolerance)
    close(numbers(prior.variance) / units**2, np.diag(K), tolerance)
    unbounded = np.full(9, -math.inf)
    lower = np.where(np.arange(9) == 0, mean + 1, unbounded)  # on the smallest entry
    mode, _ = given(mean, K, np.eye(9)[:1], lower[:1])
    close(numbers(prior.bounded(lower * units).mode) / units, mode, 10 * tolerance)


def test_a_prior_that_leaves_nothing_free():
    only_zero = sp.constrained((3,), np.array([[1.0, 2, 3], [0, 1, 1], [2, 0, 1]]))
    prior = sp.StructuredPrior(only_zero, mean=[0.3, 1.7, -2.1], base_covariance=sp.Smooth(2.0))
    close(prior.log_prob(np.zeros(3)), 0.0)

    W = 0.44 * np.array([[0.0, 1, -1], [-1, 0, 1], [1, -1, 0]])
    variances = np.array([[0.0, 0.8, 0.0], [1.1, 0.0, 2.0], [0.0, 0.0, 1.8]])
    structure = sp.skew_symmetric((3, 3)) & sp.known_sums((3, 3), 1, 0.0)
    prior = sp.StructuredPrior(structure, mean=W, base_covariance=variances)
    X = np.random.default_rng(0).normal(size=(6, 9))
    y = X @ W.ravel()
    close(prior.condition(X, y, 0.0, "qr").leave_one_out(X, y), y)


@pytest.mark.parametrize("seed", [126, 171])
def test_sparse_equations_that_ties_have_met(seed):
    random, A = np.random.default_rng(seed), np.zeros((21, 64))
    for row in A:
        at = random.choice(64, random.integers(1, 4), replace=False)
        row[at] = random.choice([-1, 1], len(at)) * random.integers(2, 7, len(at)) / 4
    below = np.eye(64)[np.tril(np.ones((8, 8), bool), -1).ravel()]
    structure = sp.constrained((8, 8), scipy.sparse.csr_array(A)) & sp.triangular((8, 8), True)
    basis = scipy.linalg.null_space(np.vstack([A, below]), 1e-10)
    prior = sp.StructuredPrior(structure, base_covariance=np.ones((8, 8)))
    close(prior.variance.flatten(), (basis**2).sum(1))


def test_a_float32_product_is_hankel_to_its_rounding():
    """Entries near zero carry the rounding error of the terms that cancelled in them."""
    phases = torch.outer(torch.arange(60.0).double(), torch.tensor([0.3, 0.71]).double())
    cos, sin = phases.cos().float(), phases.sin().float()
    H = 1000 * (cos @ cos.T - sin @ sin.T)
    posterior = sp.complete(H, sp.StructuredPrior(sp.hankel((60, 60))), noise=0.0)
    close(posterior.mean / 1000, H / 1000, 1e-6)


@pytest.mark.parametrize("covariance", [np.array([1.0, 3.0]), sp.Smooth(2.0)], ids=type)
@torch.no_grad()
def test_a_prior_that_leaves_nothing_free_has_a_density_at_its_draws(covariance):
    structure = sp.constrained((2,), scipy.sparse.csr_array([[1.0, 0.3], [0.7, -1.0]]))
    prior = sp.StructuredPrior(structure, base_covariance=covariance).double()
    assert prior.log_prob(prior.sample((5,))).abs().max() < 1e-12


@pytest.mark.parametrize("solver", ["qr", "cholesky"])
@torch.no_grad()
def test_the_support_is_judged_in_each_entrys_unit(solver):
    units = np.array([1e6, 1e-6, 1e-6])
    prior = sp.StructuredPrior(sp.unstructured((3,)), base_covariance=units**2)
    posterior = prior.condition(np.array([[0.0, 1e6, -1e6]]), np.zeros(1), 0.0, solver)
    on, off = (posterior.log_prob(units * w).item() for w in ([1, 1, 1], [1, 1, 2]))
    assert on == pytest.approx(-1.5 - np.log(2 * np.pi)) and off == -np.inf


@pytest.mark.parametrize("trains", [False, True])
def test_a_fixed_entry_keeps_the_unit_of_its_variance(trains):
    units = np.array([1e-2, 1e3, 1e-6], np.float32)
    structure = sp.fixed_entries(np.array([False, False, True]), units)
    prior = sp.StructuredPrior(structure, base_covariance=units**2).requires_grad_(trains)
    on, off = (prior.log_prob(torch.tensor(units) * torch.tensor([1, 1, w])) for w in (1, 2))
    assert on.item() == pytest.approx(-1 - np.log(20 * np.pi)) and off == -np.inf
    close(numbers(prior.bounded(lower=units).mode) / units, np.ones(3), 1e-6)
    with pytest.raises(ValueError, match="lower and upper .* by 1e-06"):
        prior.bounded(lower=units * np.float32([1, 1, 2])).mode  # noqa: B018


def test_a_large_singular_covariance_keeps_entries_twelve_decades_below_the_others():
    root = np.random.default_rng(0).normal(size=(400, 300)) / 300**0.5
    units = np.repeat([1e6, 1e-6], 200)
    C = root @ root.T * np.outer(units, units)
    prior = sp.StructuredPrior(sp.unstructured((400,)), base_covariance=C)
    close(numbers(prior.variance) / units**2, (root**2).sum(1))
