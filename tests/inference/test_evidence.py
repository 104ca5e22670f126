import math

import gpytorch
import numpy as np
import pytest
import torch

import torch_structprior as sp
from tests import oracle
from tests.oracle import close, randn
from tests.solvers.test_solvers import make_design
from torch_structprior.measurements.dense import DenseDesign


def measured(truth, count, noise):
    design = randn(count, truth[0].numel())
    return design, design @ truth.flatten(1).T + noise**0.5 * randn(count, len(truth))


@pytest.mark.parametrize("count", [20, 200])
@pytest.mark.parametrize("slack", [0.0, 0.5])
def test_known_hyperparameters_are_recovered(count, slack):
    s = sp.hankel((6, 6)).double()
    design, y = measured(sp.StructuredPrior(s, 4.0, slack).sample((1500,)), count, 2.0)
    prior = sp.StructuredPrior(s, slack=1.0 if slack else 0.0)
    post = sp.maximize_evidence(prior, design, y)
    found = torch.stack([prior.outputscale / 4, (prior.slack + 1) / (slack + 1), post.noise / 2])
    close(found, [1, 1, 1], 0.05)
    gradients = torch.autograd.grad(post.log_evidence / y.numel(), list(prior.parameters()))
    assert max(abs(gradient) for gradient in gradients) < 1e-5


def test_slack_says_how_far_the_structure_holds():
    s, ratios = sp.hankel((12, 12)), []
    for truth in (s.project(randn(10, 12, 12)), randn(10, 12, 12)):
        prior = sp.StructuredPrior(s, slack=1.0)
        sp.maximize_evidence(prior, *measured(truth, 200, 0.01))
        ratios.append((prior.slack / prior.outputscale).item())
    assert ratios[0] < 1e-4 and 0.75 < ratios[1] < 1.3


def test_kernel_on_values_and_its_parameters():
    def prior_with(lengthscale):
        kernel = gpytorch.kernels.RBFKernel().double()
        kernel.lengthscale = lengthscale
        return sp.StructuredPrior(sp.hankel((15, 15)), 2.0, kernel=kernel).double()

    sums = np.add.outer(np.arange(15), np.arange(15)).ravel()
    expected = 2 * np.exp(-(np.subtract.outer(sums, sums) ** 2) / 32)
    close(prior_with(4.0).covariance.to_dense(), expected)
    prior = prior_with(1.0)
    sp.maximize_evidence(prior, *measured(prior_with(4.0).sample((100,)), 60, 0.1))
    close(prior.kernel.lengthscale[0, 0], 4.0, 0.03)


def test_a_learned_latent_covariance():
    s, K = sp.hankel((2, 2)).double(), np.array([[2, 1, 0], [1, 1, -0.5], [0, -0.5, 3]])
    truth = sp.StructuredPrior(s, latent_covariance=K).sample((5000,))
    prior = sp.StructuredPrior(s, latent_covariance="learn")
    close(prior.covariance.to_dense(), s.projector().to_dense())
    sp.maximize_evidence(prior, *measured(truth, 30, 0.1), noise=0.1)
    close(prior.covariance.to_dense(), torch.cov(truth.flatten(1).T), 0.03)


def test_hyperpriors_count_and_frozen_scales_stay():
    design, y = measured(randn(1, 3, 3), 30, 0.1)
    prior = sp.StructuredPrior(sp.hankel((3, 3)), 1.0, 0.3).double()
    prior.raw_slack.requires_grad_(False)
    prior.register_prior("tight", gpytorch.priors.LogNormalPrior(math.log(50), 0.01), "outputscale")
    sp.maximize_evidence(prior, design, y)
    close(prior.outputscale, 50.0, 0.01)
    assert prior.slack.item() == 0.3


def test_steps_do_not_read_the_rows_again(monkeypatch):
    reads, dense = [], DenseDesign.dense
    monkeypatch.setattr(DenseDesign, "dense", lambda self: reads.append(1) or dense(self))
    sp.maximize_evidence(sp.StructuredPrior(sp.hankel((3, 3)), slack=1.0), randn(50, 9), randn(50))
    assert len(reads) <= 8  # for the checks, the summaries and the posterior


@pytest.mark.parametrize("design", [sp.Entries(oracle.indices((3, 3))), np.eye(9)])
def test_slack_and_noise_that_cannot_be_told_apart(design):
    prior = sp.StructuredPrior(sp.hankel((3, 3)), 2.0, 0.5)
    with pytest.raises(ValueError, match="Pass the noise"):
        sp.maximize_evidence(prior, design, randn(9))
    assert (prior.outputscale, prior.slack) == (2, 0.5)
    assert sp.maximize_evidence(prior, design, randn(9), 0.01).noise == 0.01


def test_a_failure_leaves_the_prior_alone(monkeypatch):
    def interrupted(objective, start, **options):
        objective(start + 1)
        raise KeyboardInterrupt

    monkeypatch.setattr("scipy.optimize.minimize", interrupted)
    prior = sp.StructuredPrior(sp.hankel((3, 3)), 2.0, 0.5)
    with pytest.raises(KeyboardInterrupt):
        sp.maximize_evidence(prior, randn(20, 9), randn(20))
    assert (prior.outputscale, prior.slack, prior.raw_slack.dtype) == (2, 0.5, torch.float32)


def observed_hankel(noise):
    truth = sp.hankel((14, 14)).expand(5 * randn(27)) + 100
    return truth, (truth + noise * randn(14, 14)).masked_fill(torch.rand(14, 14) < 0.4, math.nan)


@pytest.mark.parametrize("unit", [1e6, 1e-6])
@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_complete_in_other_units(unit, noise, device):
    observed = observed_hankel(noise)[1].to(device)
    one, other = (sp.complete(observed * u, sp.hankel((14, 14))) for u in (1, unit))
    close(other.mean / unit, one.mean, 1e-6)
    close(other.stddev / unit, one.stddev, 1e-4)


def test_complete_learns_noise_and_level():
    truth, observed = observed_hankel(0.3)
    observed[0, 0] = math.nan
    post = sp.complete(np.ma.masked_invalid(observed.numpy()), sp.hankel((14, 14)))
    close(post.noise.sqrt(), 0.3, 0.05)
    close(post.mean[0, 0], observed.nanmean())
    assert ((post.mean - truth).abs() < 4 * post.stddev).all() and not post.mean.requires_grad


def test_complete_takes_a_prior_as_given():
    case = oracle.gallery()["margins"]
    prior = sp.StructuredPrior(case.structure, 2.0)
    observed = prior.sample().masked_fill(torch.eye(3, 4).bool(), math.nan)
    seen, variances = ~observed.isnan(), torch.rand(3, 4, dtype=torch.float64)
    dense = np.eye(12)[seen.flatten()]
    mean, _, _ = oracle.posterior(
        case.offset, 2 * case.projector, dense, observed[seen].numpy(), np.diag(variances[seen])
    )
    close(sp.complete(observed, prior, variances).mean.flatten(), mean[0])
    assert sp.complete(observed, prior).noise < 1e-6 and prior.outputscale == 2
    assert case.structure.contains(sp.complete(observed, case.structure).mean)


def test_learning_under_inference_mode():
    observed, (design, y) = observed_hankel(0.3)[1], measured(randn(1, 3, 3), 4, 0.1)

    def both():
        learned = sp.maximize_evidence(sp.StructuredPrior(sp.hankel((3, 3))), design * 1, y * 1)
        return sp.complete(observed * 1, sp.hankel((14, 14))).mean, learned.mean

    for found, expected in zip(torch.inference_mode()(both)(), both(), strict=True):
        close(found, expected)


def test_complete_with_nothing_to_learn_from():
    s = sp.hankel((3, 3))
    close(
        sp.complete(torch.full((3, 3), math.nan), s).variance, sp.StructuredPrior(s).variance, 1e-6
    )
    close(sp.complete([[7, math.nan, 7], [7, 7, 7], [7, 7, math.nan]], s).mean, np.full((3, 3), 7))


@pytest.mark.parametrize("unit", [1e-10, 1e8])
@pytest.mark.parametrize("form", ["outer", "entries", "dense", "scipy"])
def test_the_learned_scale_follows_the_units_of_the_data(form, unit):
    design, dense = make_design(form, (6, 6), 15, np.random.default_rng(0))
    y = torch.tensor(dense) @ sp.symmetric((6, 6)).project(randn(6, 6)).flatten() + 0.1 * randn(15)
    plain, scaled = (sp.StructuredPrior(sp.symmetric((6, 6))).double() for _ in range(2))
    sp.maximize_evidence(plain, dense, y, 0.01)
    sp.maximize_evidence(scaled, design, y * unit, 0.01 * unit**2)
    close(scaled.outputscale / unit**2 / plain.outputscale, 1.0, 1e-3)
