"""The scikit-learn estimators."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
import sklearn.datasets
import torch
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torch_structprior as sp
from torch_structprior.measurements.contrasts import contrasts
from torch_structprior.sklearn import StructuredPriorClassifier, StructuredPriorRegressor


@parametrize_with_checks([StructuredPriorRegressor(), StructuredPriorClassifier()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def problem():
    random = np.random.default_rng(0)
    X = random.normal(2, 1, (30, 9))
    return X, X @ np.array([1.0, 2, 3, 2, 3, 4, 3, 4, 5]) + 7 + random.normal(size=30) / 2


@pytest.mark.parametrize("intercept", [False, True])
def test_the_regressor_against_normal_equations(intercept):
    (X, y), structure = problem(), sp.hankel((3, 3))
    prior = sp.StructuredPrior(structure, 2.0)
    model = StructuredPriorRegressor(prior, noise=0.25, learn=False, fit_intercept=intercept)
    mean, std = model.fit(X[:20], y[:20]).predict(X[20:], return_std=True)

    basis = np.eye(5)[np.add.outer(range(3), range(3)).ravel()]
    rows = np.c_[X @ (basis / np.sqrt(basis.sum(0))), np.ones((30, int(intercept)))]
    precision = np.diag([0.5] * 5 + [0.0] * intercept) + rows[:20].T @ rows[:20] / 0.25
    gain = rows[20:] @ np.linalg.inv(precision)
    np.testing.assert_allclose(mean, gain @ rows[:20].T @ y[:20] / 0.25, rtol=1e-9)
    np.testing.assert_allclose(std**2, (gain * rows[20:]).sum(1) + 0.25, rtol=1e-9)


def test_a_search_finds_the_structure_and_changes_no_prior():
    priors = [sp.StructuredPrior(make((3, 3))) for make in (sp.toeplitz, sp.hankel)]
    search = GridSearchCV(StructuredPriorRegressor(), {"prior": priors}, cv=3).fit(*problem())
    assert search.best_params_["prior"] is priors[1] and search.best_score_ > 0.98
    assert [prior.outputscale.item() for prior in priors] == [1, 1]


def test_the_classifier_in_a_pipeline():
    X, y = sklearn.datasets.load_iris(return_X_y=True)
    names = np.array(["a", "b", "c"])[y]
    model = StructuredPriorClassifier(feature_map=sp.RandomFourierFeatures(4, (50,), 2.0))
    pipeline = make_pipeline(StandardScaler(), model).fit(X[::2], names[::2])
    assert pipeline.score(X[1::2], names[1::2]) > 0.9


@pytest.mark.parametrize("kind", [StructuredPriorRegressor, StructuredPriorClassifier])
def test_a_failed_fit_loses_nothing(kind):
    X, y = problem()
    model = kind(sp.hankel((3, 3))).fit(X, y > y.mean())
    before = model.predict(X)
    with pytest.raises(ValueError, match="9|3, 3"):
        model.fit(X[:, :8], y > y.mean())
    assert (model.predict(X) == before).all()


def test_the_classifier_against_normal_equations():
    X, y = sklearn.datasets.load_iris(return_X_y=True)
    model = StructuredPriorClassifier(noise=0.5, learn=False).fit(X, y)
    weights = np.linalg.solve(X.T @ X + 0.5 * np.eye(4), X.T @ np.eye(3)[y])
    np.testing.assert_allclose(model.model_.posterior.mean.detach(), weights.T, rtol=1e-8)
    assert (model.predict(X) == (X @ weights).argmax(1)).all()


def test_learned_scales_maximise_the_evidence_of_the_contrasts():
    X, y = problem()
    model = pickle.loads(pickle.dumps(StructuredPriorRegressor().fit(X, y)))
    Q = scipy.linalg.null_space(np.ones((1, 30))).T

    def evidence(scale, noise):
        covariance = scale * Q @ X @ X.T @ Q.T + noise * np.eye(29)
        return scipy.stats.multivariate_normal(cov=covariance).logpdf(Q @ y)

    best = np.array([model.prior_.outputscale.item(), model.noise_])
    for factors in ([1.01, 1], [0.99, 1], [1, 1.01], [1, 0.99]):
        assert evidence(*best * factors) < evidence(*best)


def test_refusals():
    X, y = problem()
    with pytest.raises(TypeError, match="learn must be True or False"):
        StructuredPriorRegressor(learn="no").fit(X, y)
    with pytest.raises(ValueError, match="minimum of 2"):
        StructuredPriorRegressor().fit(X[:1], y[:1])


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_matrix])
def test_weights_targets_and_sparse_rows_against_normal_equations(form, intercept):
    (X, y), random = problem(), np.random.default_rng(1)
    X[:, 1:] *= random.random((30, 8)) < 0.4
    Y, weights = np.c_[y, random.normal(size=30)], np.r_[0, 0, 3 * random.random(28)]
    model = StructuredPriorRegressor(noise=0.25, learn=False, fit_intercept=intercept)
    mean, std = model.fit(form(X), Y, weights).predict(form(X), return_std=True)

    rows = np.c_[X, np.ones((30, int(intercept)))]
    precision = np.diag([1.0] * 9 + [0.0] * intercept) + rows.T * weights @ rows / 0.25
    gain = rows @ np.linalg.inv(precision)
    np.testing.assert_allclose(mean, gain @ rows.T * weights @ Y / 0.25, rtol=1e-9)
    np.testing.assert_allclose(std.T**2, [(gain * rows).sum(1) + 0.25] * 2, rtol=1e-9)
    assert (model.coef_.shape, model.intercept_.shape) == ((2, 9), (2,))


@pytest.mark.parametrize("noise", [None, 0.5])
def test_a_weight_counts_repeats_in_learning_too(noise):
    (X, y), counts = problem(), np.random.default_rng(1).integers(4, size=30)
    weighted = StructuredPriorRegressor(noise=noise).fit(X, y, counts)
    repeated = StructuredPriorRegressor(noise=noise).fit(X.repeat(counts, 0), y.repeat(counts))
    np.testing.assert_allclose(weighted.predict(X, True), repeated.predict(X, True), rtol=1e-5)
    evidence = [model.posterior_.log_evidence.item() for model in (weighted, repeated)]
    assert evidence[0] == pytest.approx(evidence[1])


def test_contrasts_of_sparse_rows_are_sparse():
    X = scipy.sparse.random_array((1000, 5000), density=4e-4, format="csr", rng=0)
    rows, mean = contrasts(X, np.ones(1000), 0.0)
    assert rows.shape == (999, 5000) and rows.nnz <= 10 * X.nnz  # log₂ N
    np.testing.assert_allclose(mean, X.mean(0))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("last_digit", [0, 1])
def test_rounding_in_a_constant_column_is_no_signal(form, dtype, last_digit):
    y = np.random.default_rng(0).normal(size=50)
    X = dtype(0.1) + last_digit * np.spacing(dtype(0.1)) * (y[:, None] > 0).astype(dtype)
    model = StructuredPriorRegressor().fit(form(X), y)
    np.testing.assert_allclose(model.predict([[0.1], [0.2]]), y.mean())
    assert model.noise_ == pytest.approx(y.var(ddof=1), rel=1e-4)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_offsets_cost_no_digits(form):
    X, y = (np.round(8 * values) for values in problem())
    model = StructuredPriorRegressor(noise=1.0, learn=False)
    expected = model.fit(X, y).coef_
    np.testing.assert_allclose(model.fit(form(X + 1e14), y - 1e14).coef_, expected, rtol=1e-9)


def test_a_constant_target():
    X, _ = problem()
    model = StructuredPriorRegressor().fit(X, np.full(30, 0.1))
    mean, std = model.predict(1e6 * X, return_std=True)
    assert (mean == 0.1).all() and np.isfinite(std).all()


@pytest.mark.parametrize(
    ("weights", "message"),
    [(-1, "non-negative"), (np.nan, "finite"), ([1, 2], "30 rows"), (1 / 30, "by their mean")],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=f"sample_weight.*{message}"):
        StructuredPriorRegressor().fit(*problem(), weights)


@pytest.mark.parametrize("kind", [StructuredPriorRegressor, StructuredPriorClassifier])
@pytest.mark.parametrize("columns", [list("abcdefghi"), range(9)])
def test_labels_in_another_order(kind, columns):
    X, y = problem()
    X, y = pd.DataFrame(X, columns=columns), pd.Series(y > y.mean())
    model = kind(sp.StructuredPrior(sp.unstructured((9,)), mean=X.mean()), learn=False).fit(X, y)
    for call in (model.fit, model.score):
        for data in ((X.iloc[:, ::-1], y), (X, y[::-1])):
            with pytest.raises(ValueError, match="order"):
                call(*data)
    with pytest.raises(ValueError, match="order"):
        kind().fit(X, y).predict(X.iloc[:, ::-1])


def test_the_regressor_checks_its_weights_and_labels_its_posterior():
    X, y = problem()
    X = pd.DataFrame(X).add_prefix("x")
    with pytest.raises(ValueError, match="sample_weight.*another order"):
        StructuredPriorRegressor().fit(X, y, pd.Series(y)[::-1])
    with pytest.raises(ValueError, match="another order"):
        StructuredPriorRegressor().fit(X, y).posterior_.predict(X.iloc[:, ::-1])


@pytest.mark.parametrize("kind", [StructuredPriorRegressor, StructuredPriorClassifier])
def test_dates_and_masked_values_are_not_numbers(kind):
    pl, (X, y) = pytest.importorskip("polars"), problem()
    with pytest.raises(TypeError, match="'day' holds datetime"):
        kind().fit(pl.DataFrame({"day": [datetime.date(2020, 1, 1)] * 30, "x": y}), y > 0)
    with pytest.raises(ValueError, match="NaN"):
        kind().fit(np.ma.masked_greater(X, 3), y > 0)


def test_the_classifier_finds_the_shape_of_any_module():
    X, y = sklearn.datasets.load_iris(return_X_y=True)
    torch.manual_seed(0)
    layers = torch.nn.Sequential(torch.nn.Linear(4, 6), torch.nn.BatchNorm1d(6))
    model = StructuredPriorClassifier(feature_map=layers, learn=False).fit(X[:, ::-1], y)
    assert model.model_.prior.structure.shape == (6,) and layers.training


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_rounding_in_shares_that_add_up_to_one_fixes_no_flat_level(form):
    random = np.random.default_rng(0)
    X = random.dirichlet(np.ones(20), 300)
    y = X @ np.sin(np.arange(20) / 3) + 5 + 0.02 * random.normal(size=300)
    prior = sp.StructuredPrior(sp.unstructured(20), base_covariance=sp.RandomWalk(2))
    exact = StructuredPriorRegressor(prior).fit(X, y)
    rounded = StructuredPriorRegressor(prior).fit(form(X.astype("f4")), y.astype("f4"))
    np.testing.assert_allclose(rounded.coef_, exact.coef_, atol=1e-4)
    np.testing.assert_allclose(
        rounded.predict(X[:5].astype("f4"), return_std=True),
        exact.predict(X[:5], return_std=True),
        rtol=1e-4,
    )
