"""Measurements, exact ones above all, count in their own units."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
import torch

import torch_structprior as sp
from tests import oracle
from tests.oracle import close
from tests.units.common import EXACT, given, numbers
from torch_structprior.covariances.dense import Dense
from torch_structprior.covariances.kronecker import Kronecker


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("dense", [False, True])
def test_an_exact_row_that_repeats_a_known_sum(dense, solver):
    rows, y = np.array([[1.0, 1, 1, 1], [1, 0, 0, 0], [0, 1, 0, 2]]), np.array([1.0, 0.3, 0.5])
    C = np.diag([1.0, 2, 3, 4]) + 0.5 * dense
    prior = sp.StructuredPrior(sp.known_sums((4,), 0, 1.0), base_covariance=C)
    mean, K = given(np.zeros(4), C, rows[:1], y[:1])
    marginal = scipy.stats.multivariate_normal(rows[1:] @ mean, rows[1:] @ K @ rows[1:].T)
    close(prior.condition(rows, y, 0.0, solver).log_evidence, marginal.logpdf(y[1:]), 1e-9)


def test_the_gradient_in_a_design_whose_normal_equations_are_singular():
    random = np.random.default_rng(0)
    X, turn, more, y = (torch.tensor(random.normal(size=s)) for s in ((4, 9), (4, 9), (6, 9), 10))
    X[3] = X[0]
    prior = sp.StructuredPrior(sp.hankel((3, 3)), slack=0.5)

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    first = prior.condition(X + step * turn, y[:4], 0.3, "cholesky")
    first.condition(more, y[4:], 0.3, "qr").mean.sum().backward()

    # `H mean = Φᵀ y`, so `H d(mean) = dΦᵀ (y - Φ mean) - Φᵀ dΦ mean`.
    C = oracle.covariance(oracle.named("hankel", (3, 3)), 1.0, 0.5)
    rows, moves, y = np.vstack([X, more]), np.vstack([turn, 0 * more]), y.numpy()
    H = rows.T @ rows + 0.3 * np.linalg.inv(C)
    mean = np.linalg.solve(H, rows.T @ y)
    slopes = np.linalg.solve(H, moves.T @ (y - rows @ mean) - rows.T @ moves @ mean)
    close(step.grad, slopes.sum(), 1e-9)


def test_precise_rows_are_never_redundant_in_the_dual_solver():
    """The exact rows are nearly dependent, and their difference is measured again with noise."""
    X = np.array([[1.0, 0, 0], [1, 1e-3, 0], [1, 0, 0], [0, 1, 0], *[[0, 0, 1]] * 200])
    noise = np.array([0, 0, 0, 1e-6, *[1e-3] * 200])
    y = X @ [1.0, 2, 3] + noise**0.5
    prior = sp.StructuredPrior(sp.unstructured((3,))).double()
    found, expected = (prior.condition(X, y, noise, solver) for solver in ("dual", "qr"))
    close(found.mean, expected.mean, 1e-4)
    close(found.log_evidence, expected.log_evidence, 1e-3)


def test_leave_one_out_beside_an_exact_row_that_repeats_a_float32_equation():
    A = np.array([[-0.5, -1, 0.5, 0.5], [1.25, -1, -1, 0.5], [-1, -1.5, 1.25, -0.5]])
    units = np.array([758.68, 74.4, 470.41, 37183.77])
    structure = sp.constrained((4,), np.float32(A / units))
    prior = sp.StructuredPrior(structure, base_covariance=np.float32([0.5, 2, 4, 0.25] * units**2))
    for scale in np.linspace(0.01, 0.03, 10):
        X, y = np.float32([[0, 1, 0, 0], scale * A[1]] / units), np.float32([1, 0])
        close(prior.condition(X, y, 0.0, "qr").leave_one_out(X, y), np.zeros(2), 1e-5)


@torch.no_grad()
def test_an_entry_with_no_variance_borrows_the_smallest_unit():
    mean = np.float32([1e4, 1e-5, 1e-4])
    prior = sp.StructuredPrior(
        sp.unstructured((3,)), mean=mean, base_covariance=mean**2 * np.float32([1, 1, 0])
    )
    assert (
        prior.log_prob(mean).isfinite() and prior.log_prob(mean * np.float32([1, 1, 2])) == -np.inf
    )


def test_shared_noise_gives_a_unit_to_the_rows_of_an_entry_with_no_variance():
    prior = sp.StructuredPrior(sp.unstructured((2,)), base_covariance=np.float32([1e10, 0]))
    design, root = sp.Entries([[0], [1], [1]]), np.float32([[1e5, 0], [0, 1], [0, 1]])
    close(
        prior.condition(design, np.float32([1e5, 1, 1]), root @ root.T).mean / 1e5, [0.5, 0], 1e-6
    )
    with pytest.raises(ValueError, match="contradict"):
        prior.condition(design, np.float32([1e5, 1, 1.01]), root @ root.T)


def test_the_evidence_of_exact_entries_that_float32_equations_tie_to_each_other():
    A = np.array(
        [[-1, -1.5, -1.5, 0.75, -0.5], [0.5, 0.75, 0.75, 0.5, 0.75], [0.5, 0.75, -1.25, 0.5, -1.25]]
    )
    units, own = np.array([1.15e-4, 8.21e-5, 1.6e4, 48.6, 4.54e3]), np.array([[0.3], [7], [1.1]])

    def evidence(dtype, solver):
        structure = sp.constrained((5,), (own * A / units).astype(dtype))
        prior = sp.StructuredPrior(structure, base_covariance=units**2)
        return prior.condition(
            sp.Entries([[1], [2], [3], [4]]), np.zeros(4), 0.0, solver
        ).log_evidence

    close(evidence("f4", "sparse"), evidence("f8", "qr"), 1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("solver", ["sparse", "qr"])
def test_an_exact_zero_where_the_equations_leave_a_mean_of_rounding_error(solver, dtype):
    random, units = np.random.default_rng(0), np.array([1e-2, 1e4, 1e2])
    A, member = random.normal(size=(3, 3)), np.array([0, 1.0, 2])
    structure = sp.constrained((3,), (A / units).astype(dtype), (A @ member).astype(dtype))
    prior = sp.StructuredPrior(structure, base_covariance=(units**2).astype(dtype))
    found = prior.condition(sp.Entries([[0]]), np.zeros(1, dtype), 0.0, solver)
    close(numbers(found.mean) / units, member, 1e-5)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_one_factor_of_an_outer_product_in_its_own_unit(unit):
    random = np.random.default_rng(0)
    (first, *others), y = random.normal(size=(4, 6, 2)), random.normal(size=6)
    prior = sp.StructuredPrior(sp.symmetric((2,) * 4))
    found = prior.condition(sp.OuterProducts([unit * first, *others]), unit * y, unit**2, "dual")
    close(found.mean, prior.condition(sp.OuterProducts([first, *others]), y, 1.0, "qr").mean)


def test_the_null_space_of_a_kronecker_covariance_has_exact_zeros():
    random = np.random.default_rng(0)
    left, right = random.normal(size=(4, 4)), random.normal(size=(6, 3))
    right[2] = 0
    covariance = Kronecker([Dense.from_matrix(torch.tensor(a @ a.T), None) for a in (left, right)])
    null = covariance.null_part(torch.eye(24, dtype=torch.float64)).abs()
    assert ((null == 0) | (null > 1e-14)).all()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("solver", ["qr", "cholesky", "sparse", "iterative"])
def test_a_regression_beside_noise_in_each_entrys_own_unit(solver, dtype):
    random = np.random.default_rng(0)
    units, seen = np.logspace(-6, 6, 9), np.arange(6)
    X, y = np.c_[np.ones(9), random.normal(size=(9, 2))], random.normal(size=6)
    white = sp.StructuredPrior(sp.unstructured(9), base_covariance=(units**2).astype(dtype))
    prior = sp.Covariates((X * units[:, None]).astype(dtype)) + white
    assert prior.variance.isinf().all()
    data = (values.astype(dtype) for values in (y * units[seen], units[seen] ** 2))
    posterior = prior.condition(sp.Entries(seen[:, None]), *data, solver)
    beta = posterior.parts[0].values
    close(beta.mean, np.linalg.lstsq(X[seen], y, rcond=None)[0], 1e-4)
    close(beta.variance, 2 * np.linalg.inv(X[seen].T @ X[seen]).diagonal(), 1e-4)
    close(numbers(posterior.mean)[6:] / units[6:], X[6:] @ numbers(beta.mean), 1e-4)
