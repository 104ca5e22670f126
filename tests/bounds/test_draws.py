"""Draws within bounds, against rejection sampling and closed forms."""

import math

import numpy as np
import pytest
import scipy.stats
import torch
from linear_operator.utils.warnings import NumericalWarning

import torch_structprior as sp
from tests import oracle
from tests.bounds.test_mode import root_of, table
from tests.oracle import close, randn
from tests.solvers.test_combinations import design_in, prior_with, solved
from torch_structprior.bounds import draws, hamiltonian

COUNT = 2000
TOLERANCE = 6 / COUNT**0.5  # in standard deviations


def check_moments(found, expected):
    found, size = found.flatten(1).cpu().numpy(), expected.std(0) + 1e-6
    close((found.mean(0) - expected.mean(0)) / size, 0 * size, TOLERANCE)
    close(np.cov((found / size).T), np.cov((expected / size).T), TOLERANCE)


@pytest.mark.parametrize(
    ("covariance", "name", "slack", "solver"),
    [
        ("variances", "hankel", 0.0, None),
        ("zeros", "margins", 0.0, None),
        ("dense", "many_rows", 0.0, None),
        ("smooth", "skew", 0.0, "sparse"),
        ("variances", "fixed", 0.0, "entries"),
        ("low_rank", "stochastic_band", 0.4, "iterative"),
        ("singular", "kron_sums", 0.0, "dual"),
        ("precision", "few_rows", 0.0, "cholesky"),
    ],
)
def test_moments_agree_with_rejection(covariance, name, slack, solver, device):
    gaussian, case, mean, C = prior_with(covariance, name, slack, device)
    random, shape = np.random.default_rng(0), case.structure.shape
    if solver:
        design, dense = design_in("entries", shape, 4, random, device)
        y = randn(4)
        gaussian = solved(gaussian, design, y.to(device), 0.5, solver)
        (mean,), C, _ = oracle.posterior(mean, C, dense, y.numpy(), 0.5 * np.eye(4))
    root = root_of(C)
    size = np.linalg.norm(root, axis=1) + 1e-9
    lower = mean - size * random.choice([0.5, 1, np.inf], len(C))
    upper = mean + size * random.choice([1, 2, np.inf], len(C))
    free = mean + random.normal(size=(200_000, root.shape[1])) @ root.T
    found = gaussian.bounded(lower.reshape(shape), upper.reshape(shape)).sample((COUNT,))
    assert found.device == gaussian.mean.device
    assert slack or case.structure.contains(found.cpu()).all()
    check_moments(found, free[((lower <= free) & (free <= upper)).all(1)])


def test_far_tails_and_tight_boxes():
    lower = np.array([30, 1e4, 1, -np.inf, 5, 2, -1e30])
    upper = np.array([np.inf, np.inf, 1 + 1e-7, -100, 5.001, 2, 1e30])
    prior = sp.StructuredPrior(sp.unstructured((7,))).double()
    found = prior.bounded(lower, upper).sample((COUNT,)).numpy()
    assert (found[:, 5] == 2).all()
    for entry in (0, 1, 2, 3, 4, 6):
        law = scipy.stats.truncnorm(lower[entry], upper[entry])
        assert scipy.stats.kstest(found[:, entry], law.cdf).pvalue > 1e-5


def test_a_tight_box_across_correlated_entries():
    C = np.array([[1, 0.9], [0.9, 1]])
    prior = sp.StructuredPrior(sp.unstructured((2,)), base_covariance=C)
    found = prior.bounded([20, -np.inf], [20 + 1e-6, np.inf]).sample((COUNT,))[:, 1]
    close(torch.stack([found.mean() - 18, found.std()]) / 0.19**0.5, [0, 1], TOLERANCE)


def test_bounds_with_no_interior():
    # The first row can only be zero. The second is uniform on the simplex, under so wide a prior.
    structure = sp.known_sums((2, 3), (1,), np.array([0.0, 1.0]))
    found = sp.StructuredPrior(structure, 1e4).bounded(0).sample((COUNT,))
    close(found[:, 0], np.zeros((COUNT, 3)), 1e-12)
    check_moments(found[:, 1], np.random.default_rng(0).dirichlet(np.ones(3), 50_000))
    skew = sp.StructuredPrior(sp.skew_symmetric((3, 3))).bounded(0).sample((2,))
    close(skew, np.zeros((2, 3, 3)))
    prior = table(8, 0.5)
    found = prior.bounded(0).sample((20,))
    assert prior.structure.contains(found).all() and found.min() == 0 and found.std(0).max() > 0.01


def test_shapes_outputs_and_generators(device):
    prior = sp.StructuredPrior(sp.hankel((2, 3)), slack=math.inf).to(device)
    design, y = torch.randn(9, 6).to(device), torch.randn(9, 2).to(device)
    bounded, state = prior.condition(design, y).bounded(0.7, 0.9), torch.get_rng_state()
    first, second = (bounded.sample((4, 5), torch.Generator().manual_seed(1)) for _ in range(2))
    assert torch.equal(first, second) and torch.equal(state, torch.get_rng_state())
    assert (first.shape, first.dtype) == ((4, 5, 2, 2, 3), torch.float32)
    assert first.double().min() >= 0.7 and first.double().max() <= 0.9
    assert bounded.sample().shape == (2, 2, 3) and bounded.sample((0,)).shape == (0, 2, 2, 3)
    assert prior.condition(design, y).bounded().sample((3,)).std(0).min() > 0


def test_poor_mixing_warns(monkeypatch):
    monkeypatch.setattr(hamiltonian, "_WEIGHT", 1e3)  # which makes every move short
    monkeypatch.setattr(draws, "LONGEST_TRIAL", 24)
    with pytest.warns(NumericalWarning, match="mix poorly"):
        sp.StructuredPrior(sp.hankel((2, 2))).bounded(0).sample()


def test_too_many_free_values_are_refused():
    bounded = sp.StructuredPrior(sp.unstructured((100, 100))).bounded(1)
    with pytest.raises(ValueError, match="up to 4096 free values.*10000"):
        bounded.sample()
    assert (bounded.mode == 1).all()
