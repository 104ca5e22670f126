"""The density of a small prior with fixed numbers, against a dense oracle."""

import copy
import math
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

import torch_structprior as sp
from tests.beliefs import BELIEFS
from tests.oracle import close, randn
from tests.solvers.test_combinations import GALLERY, prior_with
from torch_structprior.inference import fixed_density
from torch_structprior.inference.fixed_density import fixed_log_prob


def general(prior, W):
    """A prior that trains takes the general route."""
    return copy.deepcopy(prior).requires_grad_().log_prob(W).detach()


def smooth_prior():
    structure = sp.known_sums((3, 4), 0, np.arange(4.0))
    prior = sp.StructuredPrior(structure, 2.0, 0.3, randn(3, 4), base_covariance=sp.Smooth(2.0))
    return prior.requires_grad_(False)


@pytest.mark.parametrize("name", GALLERY)
def test_values_and_gradients(name):
    for turn, covariance in enumerate(BELIEFS, list(GALLERY).index(name)):
        prior, case, mean, C = prior_with(covariance, name, 0.4 * (turn % 3 == 0))
        prior.requires_grad_(False)
        variances, axes = np.linalg.eigh(C)
        axes, variances = axes[:, variances > 1e-9], variances[variances > 1e-9]
        white = np.random.default_rng(turn).normal(size=(2, len(variances)))
        W = torch.tensor(mean + white * variances**0.5 @ axes.T).view(2, *case.structure.shape)
        expected = -((white**2).sum(1) + np.log(2 * np.pi * variances).sum()) / 2
        found = prior.log_prob(W.requires_grad_())
        close(found, expected, 1e-7)
        close(prior.log_prob(W[0]), expected[0], 1e-7)
        (gradient,) = torch.autograd.grad(found.sum(), W)
        close(gradient.flatten(1).numpy() @ axes, -white / variances**0.5, 1e-7)
        if len(variances) < len(C):
            mixed = torch.stack([W[0], W[1] + 1e-3 * randn(*case.structure.shape)])
            assert prior.log_prob(mixed).isfinite().tolist() == [True, False]


def test_the_factor_is_built_once(monkeypatch):
    prior, W = smooth_prior(), randn(3, 4)
    with torch.inference_mode():
        expected = prior.log_prob(W)
    monkeypatch.delattr(fixed_density, "snapshot")
    close(fixed_log_prob(prior, W.requires_grad_()), expected)
    assert torch.autograd.gradgradcheck(prior.log_prob, W)


@pytest.mark.parametrize(
    "change",
    [
        lambda prior: setattr(prior, "slack", 2.0),
        lambda prior: prior.raw_outputscale.data.add_(1),
        lambda prior: prior.given_mean.data.mul_(2),
        lambda prior: setattr(prior.base_covariance, "lengthscale", 5.0),
        lambda prior: prior.register_constraint("raw_slack", gpytorch.constraints.Interval(1, 2)),
        lambda prior: prior.load_state_dict(smooth_prior().state_dict()),
    ],
)
def test_it_follows_every_change(change):
    prior, W = smooth_prior(), randn(3, 4)
    before = prior.log_prob(W)
    change(prior)
    close(prior.log_prob(W), general(prior, W))
    assert (prior.log_prob(W) - before).abs() > 1e-3


def test_derivatives_still_reach_the_scales():
    prior, W = sp.StructuredPrior(sp.unstructured((5,))).double().requires_grad_(False), randn(5)
    slope, one = (W.square().sum() - 5) / 2, torch.ones((), dtype=torch.float64)
    prior.log_prob(W)

    def at(scale):
        prior.outputscale = scale
        return prior.log_prob(W)

    close(torch.autograd.functional.jacobian(at, one), slope)
    close(torch.func.grad(at)(one), slope)
    with forward_ad.dual_level():
        close(forward_ad.unpack_dual(at(forward_ad.make_dual(one, one))).tangent, slope)
    prior.outputscale = 1.0
    close(torch.func.vmap(torch.func.grad(prior.log_prob))(W[None]), -W[None])
    prior.requires_grad_().log_prob(W).backward()
    close(prior.raw_outputscale.grad, slope)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_the_support_in_any_units(unit, dtype):
    structure = sp.known_sums((7, 8), 0, np.zeros(8))
    prior = sp.StructuredPrior(structure, unit**2).to(dtype).requires_grad_(False)
    W = prior.sample((50,))
    found = fixed_log_prob(prior, W)
    assert found.dtype == dtype
    close(found, general(prior, W), 1e-5)
    assert (prior.log_prob(W + unit / 100) == -math.inf).all()
    with pytest.raises(ValueError, match="W holds NaN"):
        prior.log_prob(W * math.nan)


def test_threads_share_a_prior():
    prior, W = smooth_prior(), randn(16, 3, 4)
    with ThreadPoolExecutor(4) as pool:
        close(torch.stack(list(pool.map(prior.log_prob, W))), general(prior, W))
