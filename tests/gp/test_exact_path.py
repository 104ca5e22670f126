"""Samples, densities and missing targets stay exact where GPyTorch would start to approximate."""

import math

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.settings import max_cholesky_size, observation_nan_policy

import torch_structprior as sp
from tests.gp.regression import NOISE, Regression, every_model, points
from tests.gp.test_model import Own, evidence, gaussian
from tests.memory import Watch
from tests.oracle import close, randn
from torch_structprior.operators.low_rank import LowRank
from torch_structprior.operators.low_rank_noise import LowRankPlusNoise


@pytest.fixture
def _approximating():
    """GPyTorch's switch at 800 points, and its 100 Lanczos steps, scaled down."""
    with max_cholesky_size(4), gpytorch.settings.max_root_decomposition_size(2):
        yield


def check_normal(normal, covariance, density=False):
    count = len(covariance)
    assert normal.base_sample_shape == (count,)
    root = normal.rsample(base_samples=torch.eye(count, dtype=torch.float64)) - normal.mean
    close(root.T @ root, covariance, 1e-8)
    # 4,000 draws estimate a covariance to 2.3% of the largest variance.
    draws = normal.sample(torch.Size([4000]))
    assert (draws.T.cov() - covariance).abs().max() < 0.15 * covariance.max()
    if density:
        expected = torch.distributions.MultivariateNormal(normal.mean, covariance)
        close(normal.log_prob(draws[:2]), expected.log_prob(draws[:2]), 1e-8)


def check_with_noise(normal, covariance):
    check_normal(normal, covariance)
    noise = NOISE * torch.eye(len(covariance), dtype=torch.float64)
    check_normal(gaussian(NOISE)(normal), covariance + noise, density=True)


@every_model
@pytest.mark.parametrize("count", [1, 4, 30])
@pytest.mark.usefixtures("_approximating")
def test_prior_and_posterior(kind, count):
    problem, test = Regression(), points(count)
    test[-1] = test[0]  # singular, even where there are fewer points than features
    model = problem.model(kind).eval()
    check_with_noise(model(test), problem.posterior(problem.x, problem.y, test)[1])
    with gpytorch.settings.prior_mode():
        check_with_noise(model(test), problem.kernel(test, test))


@pytest.mark.parametrize("solver", ["cholesky", "dual", "iterative"])
@pytest.mark.parametrize("count", [3, 30])
@pytest.mark.usefixtures("_approximating")
def test_predictions_of_a_posterior(solver, count):
    problem, test = Regression(), points(count)
    posterior = problem.prior.condition(problem.features(problem.x), problem.y, NOISE, solver)
    expected = problem.posterior(problem.x, problem.y, test)[1]
    check_with_noise(posterior.predict(problem.features(test)), expected)


@pytest.mark.parametrize("slack", [0.0, 0.2])
@pytest.mark.usefixtures("_approximating")
def test_the_covariance_of_a_prior(slack):
    problem = Regression()
    prior = sp.StructuredPrior(sp.hankel((3, 3)), 0.7, slack).double()
    projector = problem.tied / problem.tied.sum(1)
    expected = 0.7 * projector + slack * (torch.eye(9) - projector)
    check_with_noise(MultivariateNormal(prior.mean.flatten(), prior.covariance), expected)


@pytest.mark.usefixtures("_approximating")
def test_matrix_free_roots_are_inverse_transposes():
    matrix = LowRankPlusNoise(randn(9, 3), randn(2).exp(), randn(9).exp())
    root, inverse = matrix.root_decomposition().root, matrix.root_inv_decomposition().root
    close(inverse.mT @ root.to_dense(), torch.eye(9).expand(2, 9, 9))
    close(root @ root.mT.to_dense(), matrix.to_dense())


@every_model
def test_noisy_samples_need_no_square_matrix(kind):
    problem, test = Regression(), points(3000)
    model = problem.model(kind).eval()
    for prior in (False, True):
        with Watch() as watch, gpytorch.settings.prior_mode(prior):
            normal = problem.likelihood(model(test))
            normal.log_prob(normal.sample())
        assert watch.largest < 3000 * 30


@every_model
@pytest.mark.parametrize("policy", ["mask", "fill"])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.usefixtures("_approximating")
def test_missing_targets(kind, policy, wide):
    problem = Regression(12, (2,), (4, 4), sp.unstructured if wide else sp.hankel)
    x, y, test = problem.x, problem.y, points(5)
    y[0, ::3] = y[1, 1] = math.nan
    seen = ~(y.isnan() if policy == "fill" else y.isnan().any(0).expand(2, -1))
    with observation_nan_policy(policy):
        model = problem.model(kind)
        if policy == "mask":
            close(evidence(model), problem.evidence(x[seen[0]], y[:, seen[0]]), 1e-8)
        prediction = model.eval()(test) if kind == "ready" else model.eval()(test.expand(2, 5, 2))
    for output, kept in enumerate(seen):
        mean, covariance = problem.posterior(x[kept], y[output, kept], test)
        close(prediction.mean[output], mean, 1e-8)
        close(prediction.covariance_matrix[output], covariance, 1e-8)


def structured():
    return Regression().model("ready").covar_module


OTHERS = {
    "invariant": lambda: sp.InvariantKernel(RBFKernel(), [[1, 0]]),
    "dense": lambda: sp.StructuredPolynomialKernel(sp.symmetric((3,) * 12), 0.01),
    "two": lambda: structured() + ScaleKernel(structured()),
    "sum": lambda: structured() + RBFKernel(),
    "product": lambda: structured() * RBFKernel(),
}
every_other_kernel = pytest.mark.parametrize("make", OTHERS.values(), ids=OTHERS)


@every_other_kernel
def test_samples_with_other_kernels(make):
    kernel, x, test = make().double(), points(4), points(20) / 2
    model = Own(x, randn(4), gaussian(NOISE), gpytorch.means.ZeroMean(), kernel).eval()
    cross = kernel(x, test).to_dense()
    gain = torch.linalg.solve(kernel(x).to_dense() + NOISE * torch.eye(4).double(), cross)
    with max_cholesky_size(4), gpytorch.settings.max_root_decomposition_size(2):
        check_with_noise(model(test), kernel(test).to_dense() - cross.T @ gain)


@every_other_kernel
@pytest.mark.parametrize("policy", ["mask", "fill"])
@pytest.mark.filterwarnings("ignore:Observation NaN policy")
def test_missing_targets_with_other_kernels(make, policy):
    kernel, x, y, test = make().double(), points(9), randn(9), points(3)
    parts = gaussian(NOISE), gpytorch.means.ZeroMean(), kernel
    expected = Own(x[2:], y[2:], *parts).eval()(test)
    y[:2] = math.nan
    with observation_nan_policy(policy):
        found = Own(x, y, *parts).eval()(test)
    close(found.mean, expected.mean, 1e-8)
    close(found.covariance_matrix, expected.covariance_matrix, 1e-8)


CLOSED_FORMS = {
    "unstructured": sp.unstructured((3,) * 12),
    "symmetric": sp.symmetric((3,) * 12),
    "partly": sp.symmetric((3,) * 12, (0, 2)),
    "skew": sp.skew_symmetric((3,) * 12, (0, 2)),
    "cyclic": sp.cyclic_symmetric((3,) * 12),
    "centrosymmetric": sp.centrosymmetric((3,) * 12),
    "circulant": sp.circulant((3,) * 12),
    "kron": sp.kron(sp.hankel((3,) * 4), sp.circulant((3,) * 4)),
}


@pytest.mark.parametrize("structure", CLOSED_FORMS.values(), ids=CLOSED_FORMS)
def test_polynomial_kernels_turn_low_rank(structure):
    kernel = sp.StructuredPolynomialKernel(structure, 0.5).double()
    x, y, test = points(150) / 2, randn(150), points(3) / 2
    assert isinstance(kernel(x).evaluate_kernel(), LowRank)
    u = torch.nn.functional.pad(torch.cat([x, test]), (1, 0), value=0.5**0.5)
    factors = [u] * len(structure.shape)
    joint = structure.outer_kernel(factors, factors, lambda a, b: a @ b.T)
    close(kernel(x).to_dense(), joint[:150, :150])
    gain = torch.linalg.solve(joint[:150, :150] + 0.5 * torch.eye(150), joint[:150, 150:])
    with gpytorch.settings.min_variance(double_value=0.0):
        prediction = Own(x, y, gaussian(0.5), gpytorch.means.ZeroMean(), kernel).eval()(test)
    close(prediction.mean, y @ gain, 1e-7)
    close(prediction.covariance_matrix, joint[150:, 150:] - joint[150:, :150] @ gain, 1e-7)


@pytest.mark.parametrize("baseline", [3, 20])
@pytest.mark.filterwarnings("ignore:Low-rank cholesky", "ignore:A not p.d.")
def test_botorch_caches_a_root(baseline):
    botorch = pytest.importorskip("botorch")
    problem, test = Regression(), points(6, 1)
    kernel = sp.StructuredKernel(problem.prior, problem.features)
    model = botorch.models.SingleTaskGP(
        problem.x, problem.y[:, None], None, problem.likelihood, kernel, outcome_transform=None
    )

    def improvement(cached):
        sampler = botorch.sampling.SobolQMCNormalSampler(torch.Size([2048]), seed=0)
        return botorch.acquisition.qLogNoisyExpectedImprovement(
            model, problem.x[:baseline], sampler, prune_baseline=False, cache_root=cached
        )(test).exp()

    assert (improvement(True) - improvement(False)).abs().max() < 5e-3


@pytest.mark.filterwarnings("ignore:Data .* is not standardized", "ignore:A not p.d.")
def test_botorch_kronecker_multitask():
    botorch = pytest.importorskip("botorch")
    problem, test = Regression(outputs=(2,)), points(3)
    kernel = sp.StructuredKernel(problem.prior, problem.features)
    model = botorch.models.KroneckerMultiTaskGP(
        problem.x, problem.y.T, data_covar_module=kernel, outcome_transform=None
    )
    posterior, joint = model.posterior(test), model.covar_module(torch.cat([problem.x, test]))
    joint, noise = joint.to_dense(), model.likelihood.noise + model.likelihood.task_noises
    gain = torch.linalg.solve(joint[:40, :40] + noise.repeat(20).diag(), joint[:40, 40:])
    variance = (joint[40:, 40:] - joint[40:, :40] @ gain).diagonal()
    close(posterior.mean.flatten(), problem.y.T.flatten() @ gain, 1e-6)
    close(posterior.variance.flatten(), variance, 1e-6)
    draws = posterior.rsample(torch.Size([4000])).flatten(1)
    assert (draws.var(0) / variance - 1).abs().max() < 0.15
