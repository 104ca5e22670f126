"""What the random problems do not ask of sums."""

import copy
import io
import pickle

import gpytorch
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import torch
from matplotlib import pyplot

import torch_structprior as sp
from tests.beliefs import smooth_matrix
from tests.oracle import close, randn


def field(shape, *arguments, outputscale=1.0):
    smooth = sp.Smooth(*arguments)
    return sp.StructuredPrior(sp.unstructured(shape), outputscale, base_covariance=smooth).double()


def age_period_cohort(shape):
    structures = sp.constant(shape, dims=1), sp.constant(shape, dims=0), sp.toeplitz(shape)
    return sum(sp.StructuredPrior(s, kernel=sp.RandomWalk(2)) for s in structures).double()


def with_gaps(values, share=0.2):
    return values.masked_fill(torch.rand(values.shape) < share, torch.nan)


def test_the_parts_are_the_same_modules_in_order():
    a, b, c = field(5), field(5), sp.Covariates(randn(5, 2))
    assert list((a + (b + c)).parts) == [a, b, c] == list(sum([a, b, c]).parts)
    assert list(a.parts) == [a]


@pytest.mark.parametrize("solver", ["qr", "sparse", "iterative"])
def test_a_shared_level_and_slope_go_to_the_earliest_parts(solver):
    rows, columns = torch.meshgrid(torch.arange(6.0), torch.arange(8.0), indexing="ij")
    plane = (5 + 2 * rows - 3 * columns).double()
    age, period, cohort = sp.complete(plane, age_period_cohort((6, 8)), 0.1, solver=solver).parts
    close(age.values.mean, 5 - 3 * 3.5 + 2 * np.arange(6), 1e-7)
    close(period.values.mean, -3 * (np.arange(8) - 3.5), 1e-7)
    close(cohort.mean, 0 * plane, 1e-7)


@pytest.mark.parametrize("solver", ["auto", "dual", "sparse", "iterative"])
@pytest.mark.parametrize("share", [0.0, 0.3])
def test_spectra_add(solver, share):
    shape = 5, 6
    stripes = sp.StructuredPrior(sp.constant(shape, 0), 0.7)
    prior = field(shape, 1.0, 2) + field(shape, 4.0, outputscale=3.0) + stripes.double()
    observed = with_gaps(randn(*shape), share)
    seen = ~observed.isnan().flatten().numpy()
    each = smooth_matrix(shape, 1.0, 2), 3 * smooth_matrix(shape, 4.0)
    each += (0.7 * np.kron(np.ones((5, 5)) / 5, np.eye(6)),)
    inverse = np.linalg.inv(sum(each)[seen][:, seen] + 0.1 * np.eye(seen.sum()))
    posterior = sp.complete(observed, prior, 0.1, solver=solver)
    for part, C in zip(posterior.parts, each, strict=True):
        close(part.mean.flatten(), C[:, seen] @ inverse @ observed.flatten()[seen].numpy(), 1e-6)
        close(part.variance.flatten(), np.diag(C - C[:, seen] @ inverse @ C[seen]), 1e-6)


@pytest.mark.parametrize(("shape", "solver"), [((600,), "auto"), ((64, 64), "iterative")])
def test_two_fields_that_start_equal_come_apart(shape, solver):
    truth = field(shape, 1.0, 2) + field(shape, 12.0, 2, outputscale=4.0)
    observed = with_gaps(truth.sample() + 0.1 * randn(*shape), 0.1)
    learned = field(shape, 10.0, 2) + field(shape, 10.0, 2)
    sp.complete(observed, learned, 0.01, learn=True, solver=solver)
    short, long = sorted(part.base_covariance.lengthscale.item() for part in learned.parts)
    assert 0.6 < short < 1.6 and 5 < long < 40


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_learning_follows_the_units(unit):
    times = torch.arange(120)
    values = with_gaps((times / 20).sin() + randn(6)[times % 6] + 0.1 * randn(120) + 50)

    def fit(observed):
        trend = sp.StructuredPrior(sp.unstructured(120), base_covariance=sp.RandomWalk(2))
        return sp.complete(observed, trend + sp.StructuredPrior(sp.tied(times % 6)), learn=True)

    found, expected = fit((values * unit).float()), fit(values)
    close(found.mean.double() / unit, expected.mean, 1e-4)
    close(found.parts[1].stddev.double() / unit / expected.parts[1].stddev, np.ones(120), 1e-2)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("beside", ["covariates", "season"])
@pytest.mark.parametrize("learned", ["noise", "noise and white", "white"])
def test_learning_beside_held_scales_follows_the_units(unit, beside, learned):
    times, X = torch.arange(120), randn(120, 1)
    values = with_gaps((times / 20).sin() + randn(6)[times % 6] + 0.1 * randn(120))

    def fit(unit):
        belief = sp.Smooth(20.0, 2) if beside == "covariates" else sp.RandomWalk(2)
        prior = sp.StructuredPrior(sp.unstructured(120), 1e-3 * unit**2, base_covariance=belief)
        season = sp.StructuredPrior(sp.tied(times % 6), 20 * unit**2)
        prior = (prior + (season if beside == "season" else sp.Covariates(X))).requires_grad_(False)
        if learned == "noise":
            return sp.complete(values * unit, prior)
        white = sp.StructuredPrior(sp.tied(times // 3) if "noise" in learned else prior.structure)
        return sp.complete(values * unit, prior + white, 0.0 if learned == "white" else None, True)

    found, expected = fit(unit), fit(1.0)
    close(found.mean / unit, expected.mean, 1e-3)
    close(found.parts[0].stddev / unit / expected.parts[0].stddev, np.ones(120), 1e-2)


@pytest.mark.parametrize("form", [list, np.array, pd.Series, pd.Categorical])
def test_groups_may_have_names(form):
    groups = sp.tied(form(["south", "north", "south"]))
    close(groups.project(torch.tensor([1.0, 5.0, 3.0])), [2, 5, 2], 1e-6)
    with pytest.raises(TypeError, match="none missing"):
        sp.tied(form(["south", None]))


def test_a_kernel_over_shuffled_labels_warns():
    for labels in [3, 4, 5, 1, 2, 3], [5, 4, 3, 2, 1], ["Jan", "Feb", "Mar", "Apr", "May"]:
        sp.StructuredPrior(sp.tied(labels), kernel=sp.RandomWalk())
    with pytest.warns(UserWarning, match="first occur") as caught:
        sp.StructuredPrior(sp.tied([40, 20, 50, 30, 60]), kernel=sp.RandomWalk())
    assert caught[0].filename == __file__


@pytest.mark.parametrize("learn", [False, True])
def test_a_far_level_that_no_part_holds_warns(learn):
    X, values = randn(60, 1), with_gaps(300 + (torch.arange(60) / 9).sin() + 0.1 * randn(60))
    with pytest.warns(UserWarning, match="average 300.*column of ones"):
        sp.complete(values, field(60) + sp.Covariates(X), 0.01, learn)
    sp.complete(values, field(60) + sp.Covariates(torch.cat([X, X * 0 + 1], 1)), 0.01, learn)


def test_two_large_fields_take_no_sparse_factor():
    shape = 200, 200
    observed = with_gaps(randn(*shape))
    posterior = sp.complete(observed, field(shape, 1.0, 2) + field(shape, 9.0, 2), 0.01)
    assert posterior.solver == "iterative"


def test_covariates_give_generalised_least_squares():
    X, y = randn(30, 3) * torch.tensor([1e-5, 1, 1e5]), randn(30)
    S = smooth_matrix((30,), 3.0) + 0.2 * np.eye(30)
    white, right = (
        scipy.linalg.solve_triangular(np.linalg.cholesky(S), a, lower=True) for a in (X, y)
    )
    beta = sp.complete(y, field(30, 3.0) + sp.Covariates(X), 0.2).parts[1].values
    inverse = np.linalg.inv(np.linalg.qr(white, mode="r"))
    close(
        beta.mean / beta.stddev,
        inverse @ inverse.T @ white.T @ right / beta.stddev.detach().numpy(),
        1e-7,
    )
    close(beta.variance / torch.tensor((inverse**2).sum(1)), np.ones(3), 1e-7)


def test_covariates_alone_give_least_squares():
    X, y = np.c_[np.ones(20), randn(20, 2)], 100 + randn(20).numpy()
    posterior = sp.complete(y, sp.Covariates(X), learn=True)
    expected, (square,), _, _ = np.linalg.lstsq(X, y)
    close(posterior.values.mean, expected, 1e-8)
    close(posterior.noise, square / 17, 1e-3)


def test_a_sum_is_a_kernel_and_a_mean():
    hankel = sp.StructuredPrior(sp.hankel((3, 3)), 2.0, mean=1.0).double()
    prior, x, y = hankel + field((3, 3), 2.0), randn(12, 9), randn(12)
    C = hankel.covariance.to_dense() + torch.tensor(smooth_matrix((3, 3), 2.0))
    close(sp.StructuredKernel(prior)(x).to_dense(), x @ C @ x.T, 1e-8)
    close(sp.StructuredMean(prior)(x), x.sum(1))
    likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    model = sp.StructuredGP(x[:8], y[:8], likelihood, prior).eval()
    expected = prior.condition(x[:8], y[:8], likelihood.noise.item()).predict(x[8:])
    close(model(x[8:]).mean, expected.mean, 1e-7)
    close(model(x[8:]).variance, expected.variance, 1e-7)
    with pytest.raises(ValueError, match="flat in some directions"):
        sp.StructuredKernel(prior + sp.Covariates(randn(3, 3, 1)))


def test_a_sum_and_its_posterior_are_saved_and_copied():
    def build(X):
        return age_period_cohort((4, 5)) + sp.Covariates(X) + field((4, 5), 2.0)

    prior, observed, file = build(randn(4, 5, 2)), with_gaps(randn(4, 5), 0.05), io.BytesIO()
    prior.parts[1].outputscale = 0.3
    with torch.no_grad():
        posterior = sp.complete(observed, prior, 0.1)
    torch.save(prior.state_dict(), file)
    loaded = build(randn(4, 5, 2))
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    twins = loaded, copy.deepcopy(prior), pickle.loads(pickle.dumps(prior))
    others = [sp.complete(observed, twin, 0.1) for twin in twins]
    for other in (*others, pickle.loads(pickle.dumps(posterior))):
        close(other.parts[3].values.mean, posterior.parts[3].values.mean)
        close(other.parts[2].variance, posterior.parts[2].variance)


@pytest.mark.parametrize(
    ("noise", "solver"), [(0.1, "qr"), (0.0, "sparse"), (sp.Poisson(), "sparse")]
)
def test_a_sum_moves_to_cuda(noise, solver, cuda):
    observed = with_gaps(randn(4, 5).exp().ceil(), 0.05)
    lags = sp.StructuredPrior(sp.unstructured((4, 5)))
    prior = age_period_cohort((4, 5)) + sp.Covariates(randn(4, 5, 1)) + lags.double()
    prior.requires_grad_(False).parts[-1].requires_grad_()
    moved = copy.deepcopy(prior).to(cuda.device)
    learn = isinstance(noise, sp.Poisson)
    expected = sp.complete(observed, prior, noise, learn, solver)
    found = sp.complete(observed.to(cuda.device), moved, noise, learn, solver)
    for share, other in zip(found.parts, expected.parts, strict=True):
        assert share.values.stddev.device == share.mean.device == cuda.device
        close(share.mean, other.mean, 1e-3)


def test_each_part_gets_a_panel():
    prior = age_period_cohort((4, 5)) + sp.Covariates(randn(4, 5, 2)) + field((4, 5))
    posterior = sp.complete(randn(4, 5), prior, 0.1)
    axes = sp.plotting.parts(posterior)
    close(axes[2].lines[0].get_ydata(), posterior.parts[2].values.mean)
    assert len(axes) == 5 and len(axes[4].images) == 1
    pyplot.close("all")


ONES = torch.ones(4, 1)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: field(4) + field(5), ValueError, r"one shape.*\(4,\).*\(5,\)"),
        (lambda: field(4) + sp.Smooth(), TypeError, "only priors add"),
        (lambda: field(4) + sp.unstructured(4), TypeError, "only priors add"),
        (
            lambda: field(4) + sp.StructuredPrior(sp.constant(4), slack=np.inf),
            ValueError,
            "slack=inf",
        ),
        (lambda: sp.Covariates(ONES * torch.nan), ValueError, r"X holds NaN at index \(0, 0\)"),
        (lambda: sp.Covariates(ONES[:, 0]), ValueError, r"\(\*shape, k\)"),
        (lambda: sp.Covariates(ONES * 0), ValueError, "covariate 0 of X is zero"),
        (
            lambda: sp.Covariates(torch.cat([ONES / 3, torch.randn(4, 1), 1e6 * ONES], 1)),
            ValueError,
            r"covariates \[0, 2\] of X are collinear",
        ),
        (lambda: sp.StructuredClassifier(field(4) + field(4)), TypeError, "sum of priors"),
        (lambda: (field(4) + field(4)).as_gpytorch_prior(), NotImplementedError, "sum of priors"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_iteration_solves_for_a_few_entries_however_many_coordinates_the_parts_have():
    white = [sp.StructuredPrior(sp.unstructured(300), scale) for scale in (1.0, 2.0)]
    seen = torch.arange(0, 300, 2)[:, None]
    y = torch.ones(150, dtype=torch.float64)
    posterior = (white[0] + white[1]).condition(sp.Entries(seen), y, 1.0, "iterative")
    assert posterior.variance_error == 0
    close(posterior.variance, [0.75, 3] * 150, 1e-6)


def weekly(weeks, period=52):
    t = np.arange(weeks)
    truth = np.sin(9 * t / weeks) + 0.5 * np.cos(2 * np.pi * t / period)
    return t % period, truth, truth + 0.1 * np.random.default_rng(0).normal(size=weeks)


@pytest.mark.parametrize("order", [1, 2])
def test_a_rough_trend_does_not_take_the_season(order):
    labels, _, y = weekly(1500)
    trend = sp.StructuredPrior(sp.unstructured(1500), base_covariance=sp.RandomWalk(order))
    posterior = sp.complete(y, trend + sp.StructuredPrior(sp.tied(labels)), learn=True)
    close(posterior.parts[1].values.mean, 0.5 * np.cos(2 * np.pi * np.arange(52) / 52), 0.07)


@pytest.mark.filterwarnings("ignore:the data ask for so little variation")
@pytest.mark.parametrize("months", [240, 6000])
def test_a_season_whose_kernel_turns_singular_in_learning(months):
    labels, truth, y = weekly(months, 12)
    trend = sp.StructuredPrior(sp.unstructured(months), base_covariance=sp.RandomWalk(2))
    season = sp.StructuredPrior(sp.tied(labels), kernel=gpytorch.kernels.RBFKernel())
    posterior = sp.complete(y, trend + season, learn=True, solver="sparse")
    assert (posterior.mean.detach().numpy() - truth).std() < 0.6 / months**0.5 + 0.005
