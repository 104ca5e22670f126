"""The scikit-learn estimators."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import sklearn.datasets
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torch_structprior as sp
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
