import numpy as np
import pytest

import torch_structprior as sp
from torch_structprior.solvers.choice import Costs

BELIEFS = {
    "walk": lambda: sp.RandomWalk(2),
    "stiff walk": lambda: sp.RandomWalk(3),
    "smooth": lambda: sp.Smooth(),
    "smoother": lambda: sp.Smooth(order=2),
}


def learned(belief, curve, solver, **options):
    random = np.random.default_rng(0)
    values = curve(np.linspace(0, 1, 300)) + 0.1 * random.normal(size=300)
    values[random.random(300) < 0.2] = np.nan
    prior = sp.StructuredPrior(sp.unstructured(300), base_covariance=BELIEFS[belief]())
    return sp.complete(values, prior, learn=True, solver=solver, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("belief", BELIEFS)
@pytest.mark.parametrize("curve", [lambda t: np.sin(9 * t), lambda t: 3 * t], ids=["wave", "line"])
def test_sparse_steps_reach_the_maximum_of_qr_even_where_the_prior_is_stiff(belief, curve):
    found, exact = (learned(belief, curve, solver) for solver in ("auto", "qr"))
    assert found.log_evidence.item() == pytest.approx(exact.log_evidence.item(), abs=0.02)
    assert ((found.mean - exact.mean).abs() / exact.variance.sqrt()).max() < 0.05


@pytest.mark.parametrize("belief", ["walk", "smooth"])
def test_learning_leaves_a_dense_solver_that_is_instant_only_once(belief, monkeypatch):
    names, run = [], Costs.run
    monkeypatch.setattr(Costs, "run", lambda s, name, *a: names.append(name) or run(s, name, *a))
    learned(belief, lambda t: np.sin(9 * t), "auto")
    assert names.count("sparse") > 3 * (len(names) - names.count("sparse"))
