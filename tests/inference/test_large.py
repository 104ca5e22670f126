"""What only happens at size: estimated variances, learning from probes, and the choice of
solver."""

import math
import re

import gpytorch
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from linear_operator import operators

import torch_structprior as sp
from tests.memory import Watch
from tests.oracle import close, randn
from torch_structprior._plumbing import limits, memory, progress


def blur(image):
    return (image + image.roll(1, 0) + image.roll(1, 1) + image.roll((1, 1), (0, 1))) / 4


def blur_matrix(side):
    step = scipy.sparse.eye_array(side) + scipy.sparse.eye_array(side, k=-1)
    step = (step + scipy.sparse.eye_array(side, k=side - 1)) / 2
    return scipy.sparse.kron(step, step, "csr")


def disc(side):
    return sp.fixed_entries(np.hypot(*np.indices((side, side)) - side / 2) > side / 2, 1.0)


def prior_on(structure, covariance=None, **keywords):
    return sp.StructuredPrior(structure, base_covariance=covariance, **keywords).double()


SIDE = 36
PRIORS = {
    "smooth": lambda: prior_on(sp.unstructured((SIDE, SIDE)), sp.Smooth(4.0)),
    "masked": lambda: prior_on(disc(SIDE), sp.Smooth([3.0, 6.0])),
    "sums": lambda: prior_on(sp.known_sums((SIDE, SIDE), 0, 5.0), sp.Smooth(4.0)),
    "white": lambda: prior_on(sp.unstructured((SIDE, SIDE))),
    "slack": lambda: prior_on(sp.symmetric((SIDE, SIDE)), sp.Smooth(4.0), slack=0.2),
}


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize("rows", [SIDE**2, SIDE**2 // 2])
@torch.no_grad()
def test_estimated_variances_have_their_stated_error(name, rows):
    prior, design, y = PRIORS[name](), blur_matrix(SIDE)[:rows], randn(rows)
    post, exact = (prior.condition(design, y, 0.1, solver) for solver in ("iterative", "sparse"))
    varies = exact.variance > 1e-12
    errors = (post.variance / exact.variance - 1)[varies]
    assert exact.variance_error == 0 and post.variance_error < 0.09
    assert 0.7 < errors.square().mean().sqrt() / post.variance_error < 1.4
    assert errors.mean().abs() < 0.03 and (post.variance[~varies] < 1e-12).all()


@pytest.mark.parametrize("solver", ["iterative", "sparse"])
@torch.no_grad()
def test_intervals_cover_on_a_draw_from_the_prior(solver, device):
    prior = prior_on(sp.unstructured((128, 128)), sp.Smooth(10.0)).to(device)
    truth = prior.sample((), torch.Generator().manual_seed(0))
    y = (blur(truth) + 0.1 * randn(128, 128).to(device)).flatten()
    with Watch() as watch:
        post = prior.condition(blur if solver == "iterative" else blur_matrix(128), y, 0.01, solver)
        assert 0.94 < ((truth - post.mean).abs() < 1.96 * post.stddev).double().mean() < 0.96
    assert watch.largest < 100 * 128**2


@pytest.mark.parametrize("name", PRIORS)
def test_probes_find_the_exact_maximum(name):
    design = blur_matrix(SIDE)
    y = design @ PRIORS[name]().sample().flatten().numpy() + 0.2 * randn(SIDE**2).numpy()
    exact, first, second = (PRIORS[name]() for _ in range(3))
    best = sp.maximize_evidence(exact, design, y, solver="sparse").log_evidence
    found = sp.maximize_evidence(first, design, y, solver="iterative")
    assert best - 0.3 < first.condition(design, y, found.noise, "sparse").log_evidence < best + 1e-4
    if name == "white":
        assert sp.maximize_evidence(second, design, y, solver="iterative").noise == found.noise


@pytest.mark.parametrize("solver", ["cholesky", "qr", "dual", "sparse"])
def test_learning_follows_a_mean_that_the_lengthscale_moves(solver):
    design, prior = blur_matrix(8), prior_on(disc(8), sp.Smooth(2.0))
    y = design @ prior.sample((20,)).flatten(1).T.numpy() + 0.1 * randn(64, 20).numpy()
    learned = sp.maximize_evidence(prior, design, y, solver=solver)
    evidence = prior.condition(design, y, learned.noise).log_evidence
    close(learned.log_evidence, evidence, 1e-8)
    assert max(abs(g) for g in torch.autograd.grad(evidence, list(prior.parameters()))) < 1e-2


def test_probes_keep_to_hyperpriors_constraints_and_frozen_scales():
    prior = PRIORS["slack"]()
    y = blur(prior.sample()) + 0.2 * randn(SIDE, SIDE)
    prior.raw_slack.requires_grad_(False)
    prior.register_prior("tight", gpytorch.priors.LogNormalPrior(math.log(3), 0.001), "outputscale")
    prior.base_covariance.register_constraint(
        "raw_lengthscale", gpytorch.constraints.Interval(1, 2)
    )
    sp.maximize_evidence(prior, blur, y, solver="iterative")
    close(prior.outputscale, 3.0, 0.01)
    assert prior.slack == 0.2 and 1 <= prior.base_covariance.lengthscale <= 2


@pytest.mark.parametrize("solver", ["auto", "iterative"])
def test_complete_learns_about_the_observed_level(solver):
    truth = 100 + prior_on(sp.unstructured((6000,)), sp.Smooth(8.0), outputscale=4.0).sample()
    observed = (truth + 0.5 * randn(6000)).masked_fill(torch.arange(6000) % 1000 > 900, math.nan)
    prior = prior_on(sp.unstructured((6000,)), sp.Smooth(30.0))
    with pytest.warns(UserWarning, match="pass learn=True"):
        assert sp.complete(observed, prior, 0.25).mean.min() < 90 and prior.outputscale == 1
    post = sp.complete(observed, prior, learn=True, solver=solver)
    found = torch.stack(
        [prior.outputscale / 4, prior.base_covariance.lengthscale / 8, post.noise * 4]
    )
    close(found, np.ones(3), 0.15)
    assert post.solver == solver.replace("auto", "sparse") and post.mean.min() > 90


@torch.no_grad()
def test_the_choice_goes_by_cost():
    def chosen(shape, design, noise=0.1):
        count = len(design) if isinstance(design, sp.Entries) else math.prod(shape)
        prior = prior_on(sp.unstructured(shape), sp.Smooth(2.0))
        return prior.condition(design, randn(count), noise, tolerance=0.1).solver

    def half(*shape):
        return sp.Entries((torch.rand(shape) < 0.5).nonzero())

    assert chosen((30_000,), half(30_000)) == chosen((150, 150), half(150, 150), 0.0) == "sparse"
    assert chosen((40, 40, 40), half(40, 40, 40)) == chosen((100, 100), blur) == "iterative"
    scattered = scipy.sparse.random_array((9000, 9000), density=1e-3, random_state=0)
    assert (chosen((9000,), scattered), chosen((8, 8), blur)) == ("iterative", "cholesky")


@pytest.mark.parametrize("solver", ["cholesky", "qr", "dual", "sparse", "entries", "auto"])
@pytest.mark.parametrize("noise", [0.0, 0.1])
@torch.no_grad()
def test_every_cure_works(solver, noise, monkeypatch):
    monkeypatch.setattr(limits, "tightest_budget", lambda: memory.Budget(2 * 10**8, 0))
    prior, y = prior_on(sp.unstructured((70, 70)), sp.Smooth(2.0)), randn(70, 70)
    if (solver, noise) == ("auto", 0.1):
        with pytest.raises(MemoryError, match="use sp.maximize_evidence"):
            _ = sp.maximize_evidence(prior, blur, y, noise).log_evidence
        return
    with pytest.raises(ValueError) as refusal:
        prior.condition(blur, y, noise, solver)
    assert ("a little noise" in str(refusal.value)) == (noise == 0)
    (cure,) = re.findall(r"solver='(\w+)'", str(refusal.value).split("; ")[-1])
    assert prior.condition(blur, y, 0.1, cure).mean.isfinite().all()


def large_operator(name, size):

    variances, U, column = (
        torch.rand(size).double() + 1,
        randn(size, 3) / 10,
        0.8 ** torch.arange(size).double(),
    )
    side = math.isqrt(size)
    factor = torch.tensor(scipy.linalg.toeplitz(column[:side]))
    return {
        "diagonal": lambda: operators.DiagLinearOperator(variances),
        "low_rank": lambda: (
            operators.RootLinearOperator(U) + operators.DiagLinearOperator(variances)
        ),
        "kronecker": lambda: operators.KroneckerProductLinearOperator(factor, factor),
        "toeplitz": lambda: operators.ToeplitzLinearOperator(column),
    }[name]()


@pytest.mark.parametrize("name", ["diagonal", "low_rank", "kronecker", "toeplitz"])
@pytest.mark.parametrize("role", ["base_covariance", "latent_covariance", "noise"])
@torch.no_grad()
def test_operators_stay_structured(name, role):
    size, rows = 120**2, sp.Entries(torch.arange(120**2))
    operator, y = large_operator(name, size), randn(size)
    with Watch() as watch:
        prior = sp.StructuredPrior(
            sp.unstructured((size,)), **{role: operator} if role != "noise" else {}
        )
        post = prior.double().condition(rows, y, operator if role == "noise" else 1.0)
        assert prior.log_prob(post.sample()).isfinite() and prior.stddev.isfinite().all()
    solved = post.mean if role == "noise" else y - post.mean  # (operator + I)⁻¹ y
    close(operator @ solved + solved, y, 1e-6)
    assert watch.largest < 100 * size


def test_a_progress_bar_shows_only_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    prior, y = PRIORS["smooth"](), randn(SIDE, SIDE)
    prior.condition(blur, y, solver="iterative")
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    prior.condition(blur, y, solver="iterative")
    assert "solving" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sp.Smooth(0.0), "positive"),
        (lambda: sp.Smooth(order=1.5), "integer"),
        (lambda: sp.Smooth([1, 2], dims=0), "2 values for 1 modes"),
        (lambda: prior_on(sp.hankel((3, 3)), sp.Smooth([1, 2, 3])), "3 values for 2 modes"),
        (lambda: prior_on(sp.hankel((3, 3)), sp.Smooth(dims=2)), "has 2 modes"),
        (lambda: sp.Precision(np.triu(np.ones((3, 3)))), "symmetric"),
        (lambda: sp.Precision(np.ones((3, 2))), "square"),
        (lambda: sp.Precision([[1, 2], [2, 1]]), "positive definite"),
        (lambda: sp.Precision(np.kron(np.eye(600), np.ones((2, 2)))), "null_space"),
        (lambda: prior_on(sp.hankel((3, 3)), sp.Precision(np.eye(4))), "9×9"),
        (lambda: prior_on(sp.hankel((3, 3)), np.ones((3, 2))), "shape"),
        (lambda: prior_on(sp.hankel((3, 3)), -np.ones((3, 3))), "non-negative"),
        (lambda: prior_on(sp.hankel((3, 3)), np.eye(9), latent_covariance="learn"), "not both"),
        (lambda: prior_on(sp.known_sums((2,), 0), [0, 0], mean=[1, 1]), "conflicts"),
        (lambda: prior_on(sp.tied([0, 0, 1]), [0, 0, 1], mean=[1, 2, 3]), "conflicts"),
        (lambda: prior_on(sp.known_sums((2,), 0), [[1, -1], [-1, 1]]), "conflicts"),
    ],
)
def test_bad_covariances(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
