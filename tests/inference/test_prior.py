import copy
import math
import pickle

import gpytorch
import numpy as np
import pytest
import torch

import torch_structprior as sp
from tests import oracle
from tests.oracle import close, randn


@pytest.mark.parametrize("name", oracle.GALLERY)
@pytest.mark.parametrize("slack", [0.0, 0.3])
@pytest.mark.parametrize("latent", [False, True])
def test_moments_and_density(name, slack, latent, device):
    case = oracle.gallery()[name]
    root = randn(case.structure.rank, case.structure.rank + 2).numpy()
    K = root @ root.T if latent else None
    prior = sp.StructuredPrior(case.structure, 1.7, slack, latent_covariance=K).to(
        device, torch.float64
    )
    C = oracle.covariance(case, 1.7, slack, K)
    close(prior.mean.flatten(), case.offset)
    close(prior.stddev.flatten() ** 2, np.diag(C))
    close(prior.covariance.to_dense(), C)
    W = prior.sample((2, 3))
    expected = oracle.log_density(W.flatten(2).cpu().numpy(), case.offset, C)
    close(prior.log_prob(W), expected, 1e-8)
    close(prior.log_prob(W.float()), expected, 1e-3)
    outside = prior.log_prob(W + 1e-3 * torch.randn_like(W))
    assert outside.isinf().all() == (slack == 0 and name != "unstructured")


def test_scales_survive_as_given():
    prior = sp.StructuredPrior(sp.hankel((3, 3)), 0.3, 1e-9).float().double()
    assert (prior.outputscale.item(), prior.slack.item()) == (0.3, 1e-9)
    assert len(list(prior.parameters())) == 2
    prior.initialize(outputscale=7.1)
    for twin in (copy.deepcopy(prior), pickle.loads(pickle.dumps(prior))):
        assert twin.outputscale.item() == 7.1
    for slack in (0, math.inf):
        assert len(list(sp.StructuredPrior(sp.hankel((3, 3)), slack=slack).parameters())) == 1


def test_a_posterior_does_not_follow_its_prior_or_its_arguments():
    prior, design, y = sp.StructuredPrior(sp.unstructured((3, 3))), randn(4, 9), randn(4)
    expected, post = prior.condition(design, y).mean, prior.condition(design, y)
    prior.outputscale = 100.0
    design.zero_(), y.zero_()
    close(post.mean, expected)


def test_predictions_get_no_jitter():
    post = copy.deepcopy(sp.StructuredPrior(sp.hankel((2, 2))).condition(randn(5, 4), randn(5)))
    few, value = post.predict(randn(2, 4)), randn(2)
    expected = oracle.log_density(
        *(t.detach().numpy() for t in (value, few.mean, few.covariance_matrix))
    )
    close(few.log_prob(value), expected)
    with pytest.raises(RuntimeError, match="no joint density"):
        post.predict(randn(4, 4)).log_prob(randn(4))


def test_slack_inf_is_improper():
    prior = sp.StructuredPrior(sp.hankel((2, 2)), slack=math.inf)
    assert prior.variance.tolist() == [[1, math.inf], [math.inf, 1]]
    calls = [prior.sample, prior.as_gpytorch_prior, lambda: prior.log_prob(torch.zeros(2, 2))]
    calls += [
        lambda: sp.StructuredKernel(prior),
        lambda: sp.maximize_evidence(prior, [[1] * 4], [1]),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="finite slack"):
            call()


@pytest.mark.parametrize("name", oracle.GALLERY)
@pytest.mark.parametrize("slack", [0.0, 0.3])
def test_as_gpytorch_prior(name, slack):
    botorch = pytest.importorskip("botorch")
    s = oracle.gallery()[name].structure
    prior = sp.StructuredPrior(s, 2.0, slack).float()
    module = gpytorch.Module()
    module.weight = torch.nn.Parameter(torch.zeros(s.shape))
    if not slack:
        torch.nn.utils.parametrize.register_parametrization(module, "weight", s)
    module.register_prior("weight_prior", prior.as_gpytorch_prior(), "weight")
    botorch.optim.utils.sample_all_priors(module)
    expected = prior.log_prob(module.weight)
    prior.outputscale = 9.0
    assert len(list(module.parameters())) == 1 and module.weight.abs().sum() > 0
    assert expected.isfinite()
    close(copy.deepcopy(module).weight_prior.log_prob(module.weight), expected, 1e-6)


HANKEL = sp.hankel((2, 2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outputscale": -1}, "outputscale must be positive"),
        ({"outputscale": math.nan}, "outputscale"),
        ({"slack": -1}, "slack must be non-negative"),
        ({"mean": [[0, 1], [2, 0]]}, "project"),
        ({"mean": [1, 2, 3]}, "mean has shape"),
        ({"latent_covariance": np.eye(2)}, "rank 3"),
        ({"latent_covariance": -np.eye(3)}, "positive semi-definite"),
        ({"latent_covariance": np.tri(3)}, "symmetric"),
        ({"latent_covariance": "learn", "kernel": gpytorch.kernels.RBFKernel()}, "not both"),
    ],
)
def test_bad_prior(arguments, message):
    with pytest.raises(ValueError, match=message):
        sp.StructuredPrior(HANKEL, **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((2, 3)), [1, 2]), r"design has 3 columns, but hankel\(\(2, 2\)\) has 4 entries"),
        ((np.ones((2, 4)), [1, 2, 3]), "y has 3 rows"),
        ((np.ones((2, 4)), [1, math.nan]), "y holds NaN"),
        ((np.full((1, 4), math.inf), [1]), "design holds inf"),
        ((np.ones((2, 4)), [1, 2], -1), "noise must be non-negative"),
        ((np.ones((2, 4)), [1, 2], [1, 2, 3]), "noise has shape"),
        ((np.ones((2, 4)), [1, 2], [[1, 2], [2, 1]]), "positive semi-definite"),
        ((np.ones((2, 4)), [1, 2], 1, "lu"), "must be one of"),
        ((sp.Entries([[0, 2]]), [1]), "out of range"),
        ((sp.OuterProducts([np.ones((1, 4))]), [1]), "factors have sizes"),
    ],
)
def test_bad_measurements(arguments, message):
    with pytest.raises(ValueError, match=message):
        sp.StructuredPrior(HANKEL).condition(*arguments)
