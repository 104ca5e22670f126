"""The scikit-learn estimators."""

import numpy as np
import pytest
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
