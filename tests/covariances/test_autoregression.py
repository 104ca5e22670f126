import copy

import numpy as np
import pytest
import scipy.signal
import torch

import torch_structprior as sp
from tests.oracle import close, randn


def series(coefficients, length, seed=0):
    white = np.random.default_rng(seed).normal(size=length)
    return scipy.signal.lfilter([1], [1, *(-np.array(coefficients))], white)


def lagged(y, lags):
    return np.stack([y[max(lags) - k : len(y) - k] for k in lags], 1), y[max(lags) :]


def prior_of(lags, length):
    module = sp.Autoregression(lags)
    return module, sp.StructuredPrior(sp.unstructured(length), base_covariance=module).double()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("length", [80, 2000])
def test_exact_data_give_least_squares(unit, length):
    y, lags = unit * series([0.5, 0, 0.3], length), [3, 1]
    module, prior = prior_of(lags, length)
    sp.maximize_evidence(prior, sp.Entries(np.arange(length)), y, 0.0)
    expected, (square,), _, _ = np.linalg.lstsq(*lagged(y, lags))
    close(module.coefficients, expected, 2e-3)
    close(prior.outputscale / square * (length - 3), 1.0, 5e-3)


def test_reuse_without_the_learned_level_warns():
    y, (_, prior) = np.append(1000 + series([0.8], 200), np.full(20, np.nan)), prior_of(1, 220)
    assert abs(sp.complete(y, prior, 0.0, learn=True).mean[-1] - 1000) < 2
    with pytest.warns(UserWarning, match="the prior has mean 0"):
        sp.complete(y, prior, 0.0)


def test_a_level_beside_it_draws_no_unit_root():
    y = 100 + series([0.97], 60)
    module, prior = prior_of(1, 60)
    sp.complete(y, prior + sp.Covariates(np.ones((60, 1))), 0.0, learn=True)
    X, target = lagged(y, [1])
    close(module.coefficients, np.linalg.lstsq(np.c_[X, np.ones(59)], target)[0][:1], 2e-3)


def test_a_missing_first_value_draws_no_coefficient_to_zero():
    y = series([0.5, 0.1], 60)
    module, prior = prior_of(2, 60)
    sp.maximize_evidence(prior, sp.Entries(np.arange(1, 60)), y[1:], 0.0)
    close(module.coefficients, np.linalg.lstsq(*lagged(y[1:], [1, 2]))[0], 2e-3)


def dense_answer(coefficients, rows, y, as_noise):
    """The evidence plus the sum of the means and variances, for the lags 1 and 3."""
    size = len(y) if as_noise else rows.shape[1]
    eye = torch.eye(size, dtype=torch.float64)
    D = eye[3:] - coefficients[0] * eye[2:-1] - coefficients[1] * eye[:-3]
    noise, belief = (
        (D, torch.eye(rows.shape[1]).double()) if as_noise else (torch.eye(len(y)).double(), D)
    )
    A, b = torch.cat([noise @ rows, belief]), torch.cat([noise @ y, belief.new_zeros(len(belief))])
    P = torch.linalg.inv(A.T @ A)
    mean = P @ A.T @ b
    free = len(A) - A.shape[1]
    evidence = -((A @ mean - b).square().sum() - P.logdet() + free * np.log(2 * np.pi)) / 2
    return evidence + mean.sum() + P.trace()


@pytest.mark.parametrize(
    ("as_noise", "solver"),
    [(False, s) for s in ("qr", "cholesky", "sparse")]
    + [(True, s) for s in ("qr", "cholesky", "dual", "sparse", "iterative")],
)
def test_gradients_reach_the_coefficients(as_noise, solver):
    rows, y, module = randn(14, 9), randn(14), sp.Autoregression([1, 3])
    module.coefficients = [1.1, -0.4]
    prior = sp.StructuredPrior(sp.unstructured(9), base_covariance=None if as_noise else module)
    found = prior.double().condition(rows.to_sparse(), y, module if as_noise else 1.0, solver)
    value = found.log_evidence + found.mean.sum() + found.variance.sum()
    expected = dense_answer(module.coefficients, rows, y, as_noise)
    close(value, expected, 1e-7)
    close(*(torch.autograd.grad(v, module.coefficients)[0] for v in (value, expected)), 1e-6)


def test_as_the_kernel_it_is_learned_from_the_values():
    y, module = series([0.7], 99), sp.Autoregression(1)
    y = y - y.mean()
    sp.complete(y, sp.StructuredPrior(sp.hankel((50, 50)), kernel=module), 0.0, learn=True)
    close(module.coefficients, np.linalg.lstsq(*lagged(y, [1]))[0], 2e-3)


@pytest.mark.parametrize("build", [lambda: sp.Autoregression(1), lambda: sp.Smooth(2.0)])
def test_as_noise_it_is_trained_with_its_scale(build):
    X, noise = randn(400, 3), build()
    y = X.sum(1) + 30 * torch.tensor(series([0.8], 400))
    prior = sp.StructuredPrior(sp.unstructured(3)).double()
    learned = sp.maximize_evidence(prior, X, y, noise)
    variance = 900 if isinstance(noise, sp.Autoregression) else 900 / (1 - 0.8**2)
    assert 0.6 < noise.noise_scale / variance < 1.5
    loaded = build()
    assert "given_noise_scale" not in loaded.state_dict()
    loaded.load_state_dict(noise.state_dict())
    close(prior.condition(X, y, loaded).log_evidence, learned.log_evidence)
    for factor in (0.95, 1.05):
        loaded.noise_scale = noise.noise_scale * factor
        assert prior.condition(X, y, loaded).log_evidence < learned.log_evidence


def test_probes_learn_smooth_noise_too():
    X, heights = randn(400, 3), []
    y = X.sum(1) + torch.tensor(series([0.8], 400))
    for solver in ("qr", "iterative"):
        prior = sp.StructuredPrior(sp.unstructured(3)).double()
        heights.append(sp.maximize_evidence(prior, X, y, sp.Smooth(), solver).log_evidence)
    assert abs(heights[0] - heights[1]) < 0.5


def test_the_regressor_refuses_it_as_noise():
    pytest.importorskip("sklearn")
    with pytest.raises(TypeError, match="takes one variance"):
        sp.sklearn.StructuredPriorRegressor(noise=sp.Autoregression(1)).fit(randn(9, 2), randn(9))


def test_noise_runs_along_its_mode_of_a_table():
    table, noise = randn(6, 2), sp.Autoregression(1, dim=0)
    prior = sp.StructuredPrior(sp.constant((6, 2))).double()
    steps = (table[1:] - 0.9 * table[:-1]).flatten()
    close(sp.complete(table, prior, noise).mean[0, 0], 0.1 * steps.sum() / (12 + 10 * 0.01), 1e-9)


@pytest.mark.parametrize("solver", ["qr", "sparse"])
def test_first_values_that_no_data_determine_are_refused(solver):
    observed = randn(2, 30)
    observed[1] = torch.nan
    prior = sp.StructuredPrior(sp.unstructured((2, 30)), base_covariance=sp.Autoregression(2))
    with pytest.raises(ValueError, match="do not determine the first"):
        sp.complete(observed, prior, 0.1, solver=solver)


@pytest.mark.parametrize(
    ("name", "shape", "lags", "coefficients"),
    [
        ("hankel", (22, 22), [3, 2], [0.125, -0.3125]),
        ("hankel", (24, 39), [2, 3], [0.5, 0.1875]),
        ("symmetric", (20, 20), [2, 5], [0.0625, -0.1875]),
        ("symmetric", (15, 15), [1, 5], [0.00625, -0.0125]),
        ("toeplitz", (295, 6), [1], [-0.004375]),
    ],
)
def test_under_ties_the_first_values_may_die_away(name, shape, lags, coefficients):
    structure, length = getattr(sp, name)(shape), shape[0]
    D = np.eye(length)
    D -= sum(a * np.eye(length, k=-k) for a, k in zip(coefficients, lags, strict=True))
    V = structure.basis(torch.float64).to_dense().numpy()
    steps = np.tensordot(D[max(lags) :], V.reshape(*shape, -1), 1).reshape(-1, V.shape[1])
    y = np.random.default_rng(0).normal(size=shape)
    expected = V @ np.linalg.solve(steps.T @ steps + np.eye(V.shape[1]), V.T @ y.ravel())

    module = sp.Autoregression(lags, 0, coefficients=np.array(coefficients))
    prior = sp.StructuredPrior(structure, base_covariance=module.requires_grad_(False)).double()
    dense, sparse = (sp.complete(y, prior, 1.0, solver=solver) for solver in ("qr", "sparse"))
    close(dense.mean.flatten(), expected, 1e-9)
    close(sparse.mean.flatten(), expected, 1e-9)
    close(sparse.log_evidence, dense.log_evidence, 1e-9)


def test_under_a_structure_training_is_refused_and_changes_nothing():
    module = sp.Autoregression(1)
    prior = sp.StructuredPrior(sp.known_sums(9, 0), base_covariance=module)
    before = copy.deepcopy(prior.state_dict())
    with pytest.raises(NotImplementedError, match="requires_grad_"):
        sp.complete(randn(9), prior, 0.1, learn=True)
    torch.testing.assert_close(prior.state_dict(), before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sp.Autoregression(0), "lags must be at least 1"),
        (lambda: sp.Autoregression([1, 1]), "distinct"),
        (lambda: prior_of(5, 5), "more than 5 values"),
        (lambda: setattr(sp.Autoregression(2), "coefficients", [1.0]), "1 coefficients"),
        (
            lambda: sp.complete([1, np.nan, 2, 3], sp.constant(4), sp.Autoregression(1)),
            "cannot skip missing entries",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("of_y", "of_column"), [(1e9, 1.0), (1.0, 1e9), (1e-9, 1e-12)])
def test_learned_noise_beside_flat_coefficients_in_any_units(of_y, of_column, dtype):
    x = np.random.default_rng(1).normal(size=200)
    y = 3 + x + series([0.5], 200)

    def learned(of_y, of_column):
        X, noise = np.stack([np.ones(200), x * of_column], 1), sp.Autoregression(1)
        flat = sp.Covariates(np.eye(2, dtype=dtype))
        found = sp.maximize_evidence(flat, X.astype(dtype), (y * of_y).astype(dtype), noise)
        units = torch.tensor([of_y, of_y / of_column], dtype=torch.float64)
        return torch.cat([noise.coefficients, found.mean / units, found.stddev / units])

    close(learned(of_y, of_column), learned(1.0, 1.0), 1e-5)
