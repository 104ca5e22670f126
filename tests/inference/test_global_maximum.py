"""Learning ends at the highest maximum of the evidence, in any units."""

import math

import gpytorch
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch

import torch_structprior as sp
from tests.oracle import close
from torch_structprior.inference import objective
from torch_structprior.inference.parameters import snapshot
from torch_structprior.inference.spectrum import spectrum_of, summarised
from torch_structprior.solvers.observing import observe


def log_evidence(root, Y, noise):
    """Of `N(0, root rootᵀ + noise I)`, by a QR factorisation, which no column's units upset."""
    Y, size = Y.reshape(len(Y), -1), root.shape[1]
    top, bottom = np.hstack([root, Y]) / noise**0.5, np.eye(size, size + Y.shape[1])
    R = np.linalg.qr(np.vstack([top, bottom]), mode="r")
    logdet = 2 * np.log(np.abs(R.diagonal()[:size])).sum() + len(Y) * np.log(2 * np.pi * noise)
    return -((R[size:, size:] ** 2).sum() + Y.shape[1] * logdet) / 2


def best_over_noise(root, Y):
    """The highest evidence for a common factor on the prior and the unit noise."""
    at_zero = log_evidence(root, 0 * Y, 1.0)
    square = 2 * (at_zero - log_evidence(root, Y, 1.0))
    return at_zero - Y.size * (1 + math.log(square / Y.size)) / 2


def in_mixed_units(rows, columns, decades, outputs=1):
    """Each column matters alike, though their sizes span this many decades."""
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, columns))
    Y = X @ random.normal(size=(columns, outputs)) + 0.1 * random.normal(size=(rows, outputs))
    units = np.where(np.arange(columns) < 2, 10 ** (decades / 2), 10 ** (-decades / 2))
    return X * units, Y


RATIOS = np.logspace(-16, 18, 137)


@pytest.mark.parametrize("noise", [None, 0.01])
@pytest.mark.parametrize(
    ("solver", "decades"),
    [("auto", 3), ("auto", 12), ("cholesky", 6), ("qr", 6), ("sparse", 3), ("iterative", 3)],
)
def test_columns_in_different_units(solver, decades, noise, device):
    X, Y = in_mixed_units(60, 8, decades, outputs=2)
    prior = sp.StructuredPrior(sp.unstructured((8,))).double().to(device)
    design = scipy.sparse.csr_array(X) if solver == "sparse" else X
    found = sp.maximize_evidence(prior, design, torch.tensor(Y, device=device), noise, solver)
    roots = [X * ratio**0.5 for ratio in RATIOS]
    best = max(log_evidence(r, Y, noise) if noise else best_over_noise(r, Y) for r in roots)
    assert log_evidence(X * prior.outputscale.item() ** 0.5, Y, found.noise.item()) > best - 0.1


def test_float32_columns_beyond_each_others_precision():
    X, Y = in_mixed_units(60, 8, 9)
    prior = sp.StructuredPrior(sp.unstructured((8,)))
    assert (
        sp.maximize_evidence(prior, X.astype(np.float32), Y[:, 0].astype(np.float32)).noise < 0.02
    )


def test_more_columns_than_rows():
    random = np.random.default_rng(0)
    X = random.normal(size=(30, 40)) * np.repeat([1e6, 1e-3, 1e-6], [2, 4, 34])
    y = 1e3 * X[:, 2:6].sum(1) + 0.1 * random.normal(size=30)
    prior = sp.StructuredPrior(sp.unstructured((40,))).double()
    noise = sp.maximize_evidence(prior, X, y).noise.item()
    best = max(best_over_noise(X * ratio**0.5, y) for ratio in RATIOS)
    assert log_evidence(X * prior.outputscale.item() ** 0.5, y, noise) > best - 1e-3


@pytest.mark.parametrize("frozen", [False, True])
def test_a_slack_with_columns_in_different_units(frozen):
    X, Y = in_mixed_units(50, 9, 8)
    structure = sp.hankel((3, 3)).double()
    off = scipy.linalg.null_space(structure.projector().to_dense().numpy())
    along = scipy.linalg.null_space(off.T)

    def root(outputscale, slack):
        return X @ np.hstack([along * outputscale**0.5, off * slack**0.5])

    prior = sp.StructuredPrior(structure, slack=1e6).double()
    prior.raw_slack.requires_grad_(not frozen)
    noise = sp.maximize_evidence(prior, X, Y).noise.item()
    if frozen:
        noises = np.logspace(-3, 2, 11)
        best = max(log_evidence(root(a, 1e6), Y, n) for a in RATIOS[::4] for n in noises)
    else:
        best = max(best_over_noise(root(a, b), Y) for a in RATIOS[::4] for b in RATIOS[::4])
    assert log_evidence(root(prior.outputscale.item(), prior.slack.item()), Y, noise) > best - 1e-3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_classifier_on_wine_in_its_own_units(dtype):
    X, labels = pytest.importorskip("sklearn.datasets").load_wine(return_X_y=True)
    model = sp.StructuredClassifier(sp.StructuredPrior(sp.unstructured((13,))))
    model.fit(X.astype(dtype), labels, learn=True)
    best = max(best_over_noise(X * ratio**0.5, np.eye(3)[labels]) for ratio in RATIOS)
    assert model.posterior.log_evidence > best - 0.05


@pytest.mark.parametrize("size", [4, 36])  # with a spectrum, and from probes alone
@pytest.mark.parametrize("name", ["base_covariance", "latent_covariance"])
def test_the_units_of_k_change_nothing_else(name, size):
    random, structure = np.random.default_rng(0), sp.symmetric((size, size))
    variances = random.uniform(0.5, 2, (size, size))
    if name == "latent_covariance":
        variances = scipy.sparse.diags_array(random.uniform(0.5, 2, structure.rank))
    W = random.normal(size=(size, size))
    y = (2 * (W + W.T) + random.normal(size=W.shape)).ravel()

    def learned(of_k, of_y):
        K = variances * of_k if name == "base_covariance" else sp.Precision(variances / of_k)
        prior = sp.StructuredPrior(structure, slack=1.0, **{name: K}).double()
        design, solver = scipy.sparse.eye_array(size**2), "auto" if size == 4 else "iterative"
        sp.maximize_evidence(prior, design, y * of_y, 0.1 * of_y**2, solver)
        return torch.stack([prior.outputscale * of_k, prior.slack]) / of_y**2

    usual = learned(1.0, 1.0)
    for units in (1e-12, 1e-6), (1e12, 1e-3):
        close(learned(*units) / usual, [1, 1], 1e-4)


@pytest.mark.parametrize("form", ["smooth", "kernel"])
def test_a_lengthscale_that_starts_on_a_plateau(form):
    random = np.random.default_rng(0)
    y = np.sin(np.arange(60) / 3) + 0.2 * random.normal(size=60)

    def reached(lengthscale):
        kernel = gpytorch.kernels.RBFKernel().double().initialize(lengthscale=lengthscale)
        belief = {"base_covariance": sp.Smooth(lengthscale, 2)}
        belief = belief if form == "smooth" else {"kernel": kernel}
        prior = sp.StructuredPrior(sp.unstructured((60,)), **belief).double()
        return sp.complete(y, prior, learn=True).log_evidence

    close(torch.stack([reached(1e-5), reached(1e5)]), reached(3.0).expand(2), 1e-5)


def test_a_hyperprior_chooses_among_the_maxima():
    X, Y = in_mixed_units(20, 8, 6)
    prior = sp.StructuredPrior(sp.unstructured((8,))).double()
    prior.register_prior("small", gpytorch.priors.LogNormalPrior(-14.0, 1.0), "outputscale")
    noise = sp.maximize_evidence(prior, X, Y).noise.item()

    def height(outputscale, noise):
        log = math.log(outputscale)
        return log_evidence(X * outputscale**0.5, Y, noise) - log - (log + 14) ** 2 / 2

    best = max(height(a, n) for a in RATIOS for n in np.logspace(-3, 2, 11))
    assert height(prior.outputscale.item(), noise) > best - 1e-3


@pytest.mark.parametrize(("lower", "upper"), [(0.5, 2.0), (1.0, 1e4), (500.0, 600.0)])
def test_a_maximum_at_the_end_of_a_hyperpriors_support(lower, upper):
    # With Φ = I and noise 1, the unbounded maximum is at the mean square less 1, which is 24.
    prior = sp.StructuredPrior(sp.unstructured((16,))).double()
    prior.register_prior("flat", gpytorch.priors.UniformPrior(lower, upper), "outputscale")
    sp.maximize_evidence(prior, np.eye(16), np.full(16, 5.0), 1.0)
    close(prior.outputscale / np.clip(24, lower, upper), 1.0, 1e-4)


@pytest.mark.parametrize("slack", [0.0, 0.3])
@pytest.mark.parametrize("exact", [0, 2, 4])
@pytest.mark.parametrize("rows", [4, 20])
@torch.no_grad()
def test_the_spectrum_gives_the_evidence_at_other_scales(rows, exact, slack):
    random = np.random.default_rng(0)
    X, Y = random.normal(size=(rows, 9)), random.normal(size=(rows, 2))
    noise = random.uniform(0.5, 2, rows) * (np.arange(rows) >= exact)
    prior = sp.StructuredPrior(sp.hankel((3, 3)), 2.0, slack).double()
    gaussian = snapshot(prior).gaussian()
    measurements = observe(gaussian, X, Y, noise, torch.float64, ())
    spectrum = spectrum_of(gaussian, summarised(gaussian, measurements.data, False))
    S = 5 * X @ prior.covariance.to_dense().numpy() @ X.T + 0.1 * np.diag(noise)
    expected = -(np.sum(Y * np.linalg.solve(S, Y)) / 2 + np.linalg.slogdet(2 * np.pi * S)[1])
    close(spectrum.log_evidence(*torch.tensor([5, 0.1], dtype=torch.float64)), expected, 1e-8)


def test_a_large_sparse_problem_takes_no_spectrum(monkeypatch):
    calls, loss = [], objective.Objective.loss
    monkeypatch.setattr(objective.Objective, "loss", lambda self: calls.append(1) or loss(self))
    monkeypatch.setattr(objective, "spectrum_of", None)
    y = np.sin(np.arange(3000) / 30) + 0.2 * np.random.default_rng(0).normal(size=3000)
    prior = sp.StructuredPrior(sp.unstructured((3000,)), base_covariance=sp.Smooth(10.0, 2))
    close(sp.complete(y, prior, learn=True, solver="sparse").noise, 0.04, 0.01)
    assert len(calls) < 40


@pytest.mark.parametrize("variances", [None, np.arange(1.0, 7.0)])
@pytest.mark.parametrize("equations", [2, 6])
def test_rounding_error_is_not_scaled_up_to_signal(equations, variances):
    """The rows measure what the equations fix, and disagree with them far beyond their noise."""
    random = np.random.default_rng(0)
    A = random.normal(size=(equations, 6))
    prior = sp.StructuredPrior(sp.constrained((6,), A), 2.0, base_covariance=variances).double()
    design = random.normal(size=(10, equations)) @ A
    posterior = sp.maximize_evidence(prior, design, random.normal(size=10), 1e-4)
    assert prior.outputscale == 2
    close(posterior.mean, np.zeros(6), 1e-8)


@pytest.mark.parametrize("rows", [60, 900])
@pytest.mark.parametrize("decades", [4, 12])
def test_columns_in_different_units_under_autoregressive_noise(rows, decades):
    X, Y = in_mixed_units(rows, 6, decades)
    prior, noise = sp.StructuredPrior(sp.unstructured((6,))).double(), sp.Autoregression(1)
    found = sp.maximize_evidence(prior, X, Y[:, 0], noise).log_evidence
    # A coefficient of 0 is white noise on all rows but the first.
    assert found > max(best_over_noise(X[1:] * ratio**0.5, Y[1:]) for ratio in RATIOS) - 0.01


@pytest.mark.parametrize("rows", [60, 900])
@pytest.mark.parametrize("decades", [4, 12])
def test_columns_in_different_units_under_counts(rows, decades):
    X, Y = in_mixed_units(rows, 6, decades)
    y = np.random.default_rng(1).poisson(np.exp(Y[:, 0] / 3))

    def prior(outputscale):
        return sp.StructuredPrior(sp.unstructured((6,)), outputscale).double()

    found = sp.maximize_evidence(prior(1.0), X, y, sp.Poisson()).log_evidence
    scan = (prior(float(ratio)).condition(X, y, sp.Poisson()).log_evidence for ratio in RATIOS[::4])
    assert found > max(scan) - 0.01


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("noise", [1e-6, 1e-3, 1.0])
def test_the_scan_of_a_sum_takes_no_rounding_error_for_a_small_column(noise, dtype):
    random = np.random.default_rng(0)
    X = random.normal(size=(12, 2)) @ random.normal(size=(2, 8))  # of rank 2
    white = sp.StructuredPrior(sp.unstructured((8,))).double()
    prior = white + sp.Covariates(np.ones((8, 1)))
    sp.maximize_evidence(prior, X.astype(dtype), X.sum(1) + X[:, 0] + random.normal(size=12), noise)
    assert white.outputscale < 100


@pytest.mark.parametrize("noise", [1e-6, 1e-3])
def test_the_rounding_of_float32_columns_is_no_small_column(noise):
    random = np.random.default_rng(0)
    X = random.normal(size=(12, 2)) @ random.normal(size=(2, 8))  # of rank 2
    y = X.sum(1) + random.normal(size=12)
    single, double = (sp.StructuredPrior(sp.unstructured((8,))).double() for _ in range(2))
    sp.maximize_evidence(single, X.astype(np.float32), y, noise)
    sp.maximize_evidence(double, X, y, noise)
    close(single.outputscale, double.outputscale, 1e-3)


def under_a_walk(X, y):
    """The root and the data that are left beside a walk's free level."""
    sums = X @ np.tri(X.shape[1])
    contrasts = scipy.linalg.null_space(sums[:, :1].T).T
    return contrasts @ sums[:, 1:], contrasts @ y


def walk(size):
    return sp.StructuredPrior(sp.unstructured((size,)), base_covariance=sp.RandomWalk(1)).double()


@pytest.mark.parametrize("noise", [None, 0.01])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("solver", "decades"), [("auto", 9), ("cholesky", 5), ("sparse", 9)])
def test_columns_in_different_units_under_a_flat_prior(decades, dtype, solver, noise):
    X, Y = in_mixed_units(60, 8, decades)
    X, prior = X.astype(dtype), walk(8)
    design = scipy.sparse.csr_array(X) if solver == "sparse" else X
    found = sp.maximize_evidence(prior, design, Y[:, 0], noise, solver)
    root, Y = under_a_walk(X.astype(float), Y)
    roots = [root * ratio**0.5 for ratio in RATIOS]
    best = max(log_evidence(r, Y, noise) if noise else best_over_noise(r, Y) for r in roots)
    assert log_evidence(root * prior.outputscale.item() ** 0.5, Y, found.noise.item()) > best - 0.1


@pytest.mark.parametrize("rank", [0, 1, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_flat_prior_takes_no_rounding_error_for_a_small_column(dtype, rank):
    for seed in range(4):
        random = np.random.default_rng(seed)
        X = random.normal(size=(30, rank + 1)) @ np.vstack([[1] * 6, random.normal(size=(rank, 6))])
        y, prior = X @ random.normal(size=6) + random.normal(size=30), walk(6)
        sp.maximize_evidence(prior, X.astype(dtype), y, noise=1e-6)
        assert prior.outputscale < 1000


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_parts_that_cancel_in_a_large_column_leave_a_small_one_its_peak(dtype):
    random = np.random.default_rng(0)
    X = random.normal(size=(100, 4))
    y = X.sum(1) + 0.01 * random.normal(size=100)
    white = sp.StructuredPrior(sp.unstructured((4,))).double()
    prior, design = white + sp.Covariates(np.ones((4, 1))), X * [1, 1e-4, 1e4, 1]
    assert sp.maximize_evidence(prior, design.astype(dtype), y).noise < 2e-4


@pytest.mark.parametrize("rank", [1, 2])
def test_a_sum_does_not_climb_into_rounding_error_from_too_little_noise(rank):
    for seed in range(4):
        random = np.random.default_rng(seed)
        X = random.normal(size=(40, rank)) @ random.normal(size=(rank, 4))
        y = X @ random.normal(size=4) + random.normal(size=40)
        white = sp.StructuredPrior(sp.unstructured((4,))).double()
        sp.maximize_evidence(white + sp.Covariates(np.ones((4, 1))), X.astype(np.float32), y, 1e-6)
        assert white.outputscale < 1e4
