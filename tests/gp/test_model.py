import copy
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

import torch_structprior as sp
from tests import oracle
from tests.memory import Watch
from tests.oracle import close, randn


def gaussian(noise, **kwargs):
    likelihood = gpytorch.likelihoods.GaussianLikelihood(**kwargs).double()
    likelihood.noise = torch.as_tensor(noise, dtype=torch.float64)
    return likelihood


def evidence(model):
    model.train()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return (
        mll(model(*model.train_inputs), model.train_targets).sum() * model.train_targets.shape[-1]
    )


class Own(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood, mean, kernel):
        super().__init__(x, y, likelihood)
        self.mean, self.kernel = mean, kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


@pytest.mark.parametrize("name", oracle.GALLERY)
@pytest.mark.parametrize("slack", [0.0, 0.3])
@pytest.mark.parametrize("count", [4, 40])
def test_condition_the_gp_and_the_classifier_agree(name, slack, count, device):
    case = oracle.gallery()[name]
    prior = sp.StructuredPrior(case.structure, 1.7, slack).to(device, torch.float64)
    features = sp.RandomFourierFeatures(3, case.structure.shape, 1.0).to(device)
    x, test = randn(count, 3).to(device), randn(5, 3).to(device)
    labels = torch.arange(count, device=device) % 3
    y = torch.eye(3, device=device)[labels].double()
    Phi, Star = (features(points).flatten(1).cpu().numpy() for points in (x, test))
    C = oracle.covariance(case, 1.7, slack)
    mean, cov, expected = oracle.posterior(
        case.offset, C, Phi, y.cpu().numpy(), 0.2 * np.eye(count)
    )

    gp = sp.StructuredGP(x, y.T, gaussian(0.2).to(device), prior, features)
    post = prior.condition(features(x), y, 0.2)
    classifier = sp.StructuredClassifier(prior, features, 0.2).fit(x, labels)
    for found in (evidence(gp), post.log_evidence, classifier.posterior.log_evidence):
        close(found, expected, 1e-8)
    for prediction in (gp.eval()(test), post.predict(features(test))):
        close(prediction.mean, mean @ Star.T, 1e-8)
        close(prediction.covariance_matrix[2], Star @ cov @ Star.T, 1e-8)
    close(classifier(test), Star @ mean.T, 1e-8)
    close(classifier.predict_variance(test), np.diag(Star @ cov @ Star.T), 1e-8)


def structured(**kwargs):
    prior = sp.StructuredPrior(sp.hankel((3, 3)), 0.8, 0.1)
    return sp.StructuredKernel(prior, sp.RandomFourierFeatures(2, (3, 3), 1.0), **kwargs)


BATCH = torch.Size([2])
COMPOSITIONS = {
    "scaled": lambda: ScaleKernel(structured(active_dims=[0, 2])),
    "batched": lambda: ScaleKernel(structured(active_dims=[0, 2]), batch_shape=BATCH),
    "own_batch": lambda: structured(active_dims=[0, 2], batch_shape=BATCH),
    "two": lambda: structured(active_dims=[0, 1]) + ScaleKernel(structured(active_dims=[1, 2])),
    "sum": lambda: RBFKernel() + structured(active_dims=[0, 1]),
    "product": lambda: structured(active_dims=[0, 1]) * ScaleKernel(RBFKernel()),
    "square": lambda: structured(active_dims=[0, 1]) * structured(active_dims=[1, 2]),
}


@pytest.mark.parametrize("make", COMPOSITIONS.values(), ids=COMPOSITIONS)
@pytest.mark.parametrize("count", [5, 30])
@pytest.mark.parametrize("fixed_noise", [False, True])
def test_in_a_users_own_model(make, count, fixed_noise):
    kernel, x, test = make().double(), randn(count, 3), randn(11, 3)
    y = randn(*kernel.batch_shape, count)
    noise = torch.rand(count).double() + 0.1 if fixed_noise else torch.tensor([0.3]).double()
    likelihood = (
        gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise) if fixed_noise else gaussian(noise)
    )
    model = Own(x, y, likelihood, gpytorch.means.ZeroMean(), kernel)
    for parameter in kernel.parameters():
        parameter.data += torch.rand_like(parameter)

    marginal = kernel(x).to_dense() + likelihood.noise.expand(count).diag()
    expected = torch.distributions.MultivariateNormal(0 * y, marginal).log_prob(y).sum()
    found = evidence(model)
    close(found, expected, 1e-8)
    gradients = (
        torch.autograd.grad(value, list(model.parameters())) for value in (found, expected)
    )
    for one, other in zip(*gradients, strict=True):
        close(one, other, 1e-8)

    model.eval()
    for points in (test, x):
        cross = kernel(points, x).to_dense()
        gain = torch.linalg.solve(marginal, cross.mT).mT
        with gpytorch.settings.debug(False):
            prediction = model(points)
        close(prediction.mean, (gain @ y[..., None])[..., 0], 1e-8)
        close(prediction.covariance_matrix, kernel(points).to_dense() - gain @ cross.mT, 1e-8)


@pytest.mark.parametrize("by_qr", [False, True])
@pytest.mark.parametrize("kind", ["ready", "own", "sum"])
def test_no_square_matrix_and_one_gram_for_all_outputs(kind, by_qr, monkeypatch):
    if by_qr:
        monkeypatch.setattr("torch_structprior.operators.roots._WORST_CONDITION", 0.0)

    def cost(outputs):
        x, y = torch.randn(3000, 2), torch.randn(outputs, 3000)
        prior, features = (
            sp.StructuredPrior(sp.unstructured((100,))),
            sp.RandomFourierFeatures(2, (100,)),
        )
        likelihood, kernel = (
            gpytorch.likelihoods.GaussianLikelihood(),
            sp.StructuredKernel(prior, features),
        )
        mean = gpytorch.means.ConstantMean(batch_shape=torch.Size([outputs]))
        if kind == "ready":
            model = sp.StructuredGP(x, y, likelihood, prior, features)
        else:
            model = Own(
                x,
                y,
                likelihood,
                mean,
                ScaleKernel(kernel) if kind == "own" else kernel + structured(),
            )
        with Watch() as watch:
            evidence(model).backward()
            if kind != "sum":
                assert model.eval()(torch.randn(2500, 2)).variance.shape == (outputs, 2500)
        assert watch.largest < 3000 * 200 * (outputs if kind == "sum" else 1)
        return watch.work

    assert cost(10) < 2 * cost(1)


def test_low_rank_even_with_the_fast_paths_off():
    model = sp.StructuredGP(
        randn(2000, 4), randn(2000), gaussian(0.5), sp.StructuredPrior(sp.hankel((2, 2)))
    )
    with gpytorch.settings.fast_computations(False, False, False), Watch() as watch:
        evidence(model).backward()
    assert watch.largest <= 2000 * 5


def test_more_features_than_points_and_batched_noise():
    prior, x, y = sp.StructuredPrior(sp.unstructured((3000,))), randn(6, 3000), randn(2, 6)
    model = sp.StructuredGP(x, y, gaussian([[0.1], [900]], batch_shape=BATCH), prior).eval()
    test = randn(3, 3000)
    for output, noise in enumerate([0.1, 900]):
        expected = prior.condition(x, y[output], noise).predict(test)
        close(model(test).mean[output], expected.mean, 1e-8)
        close(model(test).variance[output], expected.variance, 1e-8)


def test_a_feature_map_trains_and_copies_drop_the_cache():
    features, test = torch.nn.Linear(2, 4), randn(3, 2)
    prior = sp.StructuredPrior(sp.known_sums((2, 2), 0))
    model = sp.StructuredGP(
        randn(20, 2).numpy(), randn(20).tolist(), gaussian(0.5), prior, features
    )
    evidence(model).backward()
    assert features.weight.grad.abs().sum() > 0
    before = model.eval()(test).mean
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        close(twin(test).mean, before)
    twin.prior.outputscale = 30.0
    model.load_state_dict(twin.state_dict())
    close(model(test).mean, twin.train().eval()(test).mean)
    assert not torch.allclose(model(test).mean, before)


def test_bad_training_data():
    prior = sp.StructuredPrior(sp.hankel((2, 2)))
    with pytest.raises(ValueError, match=r"pass \(5,\) or \(C, 5\)"):
        sp.StructuredGP(randn(5, 4), randn(5, 3), gaussian(1), prior)
    with pytest.raises(ValueError, match="train_y holds NaN"):
        sp.StructuredGP(randn(5, 4), randn(5) * np.nan, gaussian(1), prior)
