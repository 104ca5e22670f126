"""Flat directions are seen or left alone in any units."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
import torch

import torch_structprior as sp
from tests.oracle import close
from tests.random_problems.questions import examine
from tests.units.common import numbers


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_exact_rows_at_slack_inf_in_any_units(unit):
    random = np.random.default_rng(0)
    X, y, noise = random.normal(size=(12, 9)), random.normal(size=12), np.repeat([0, 1.0], [5, 7])

    def mean(unit):
        prior = sp.StructuredPrior(sp.hankel((3, 3)), unit**2, math.inf)
        return prior.condition(X, y * unit, noise * unit**2).mean / unit

    close(mean(unit), mean(1.0))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("solver", ["cholesky", "qr"])
def test_an_exact_row_does_not_see_flat_directions_beside_an_untouched_one(solver, unit):
    null = np.array([[0, 0, 0, 1.0, 0], [1, 2, 0, 0, 1], [1, 0, 1, 0, 3], [0, 3, 1, 0, -3]]).T
    null[4, 3] = 0.5
    row = scipy.linalg.null_space(null.T).T.round(12)
    X = np.vstack([np.eye(5)[:2], np.eye(5)[0] - np.eye(5)[1]])

    def mean(unit):
        Q = sp.Precision(row.T @ row / unit**2, null)
        prior = sp.StructuredPrior(sp.unstructured((5,)), latent_covariance=Q)
        noise = np.array([1, 1, 0]) * unit**2
        return prior.condition(X, np.array([1, 2, 3]) * unit, noise, solver).mean / unit

    close(mean(unit), mean(1.0))


def test_small_entries_that_stay_flat_keep_their_mean_beside_a_large_one():
    null, units = np.array([[1.0, 0, 1], [0, -1, 1]]).T, np.array([3e4, 6e-5, 2e-6])
    row = np.array([1.0, -1, -1]) / units
    Q = sp.Precision(np.outer(row, row), null * units[:, None])
    prior = sp.StructuredPrior(sp.unstructured((3,)), base_covariance=Q)
    found = prior.condition(np.array([[0.3, 0.7, 0.7]]) / units, np.ones(1), 0.0, "qr")
    shares = units[1:][::-1] ** 2 / (units[1:] ** 2).sum()  # of the least change
    close(numbers(found.mean) / units, [1, *shares], 1e-4)


def test_islands_that_no_data_reach_keep_their_mean_in_far_apart_units():
    examination = examine(73000282, "mid")
    assert not examination.failures and examination.counts["complete", "passed"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("solver", ["qr", "cholesky", "iterative"])
def test_flat_coefficients_of_columns_in_far_apart_units(solver, dtype):
    random, units = np.random.default_rng(0), np.array([1e-7, 1.0, 1e7, 1.0])
    X, y = random.normal(size=(30, 4)) * [1, 1, 1, 0], random.normal(size=30)
    flat = sp.Covariates(np.eye(4, dtype=dtype))
    found = flat.condition((X * units).astype(dtype), y.astype(dtype), 1.0, solver)
    seen = X[:, :3]
    close(found.mean.double() * torch.tensor(units), [*np.linalg.lstsq(seen, y, None)[0], 0], 1e-5)
    variances = found.variance.double() * torch.tensor(units**2)
    close(variances[:3], np.linalg.inv(seen.T @ seen).diagonal(), 1e-5)
    assert variances[3].isinf()


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("solver", ["cholesky", "qr"])
def test_a_wholly_flat_prior_judges_a_conflict_in_the_unit_of_the_data(solver, unit):
    prior = sp.Covariates(np.array([[1.0], [1.0], [2.0]]))
    rows = np.array([[1.0, -1.0, 0.0], [0.0, 0.0, 1.0]])  # the first is 0 for every coefficient
    with pytest.raises(ValueError, match="contradict"):
        prior.condition(rows, unit * np.array([1e-3, 1.0]), 0.0, solver=solver)
    posterior = prior.condition(rows, unit * np.array([1e-16, 1.0]), 0.0, solver=solver)
    close(posterior.mean / unit, np.array([0.5, 0.5, 1.0]))
