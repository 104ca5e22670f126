"""What the random problems do not ask of counts: how good the approximation is, and its limits."""

import copy

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch
from linear_operator.utils.warnings import NumericalWarning

import torch_structprior as sp
from tests.oracle import close, randn


def smooth(structure, outputscale=0.5, **others):
    return sp.StructuredPrior(
        structure, outputscale, base_covariance=sp.Smooth(2.0), **others
    ).double()


def walk(shape):
    return sp.StructuredPrior(sp.unstructured(shape), base_covariance=sp.RandomWalk()).double()


COUNTS = torch.tensor([0, 1, 2, 1, 0, 0, 3, 1, 1, 2, 0, 1], dtype=torch.float64)


@pytest.mark.parametrize("structure", [sp.unstructured(12), sp.known_sums(12, 0, 0.0)], ids=repr)
@pytest.mark.parametrize("binomial", [False, True])
@torch.no_grad()
def test_against_importance_sampling(structure, binomial):
    prior, noise = smooth(structure), sp.Binomial(3) if binomial else sp.Poisson()
    posterior, draws = sp.complete(COUNTS, prior, noise), prior.sample((400_000,))
    if binomial:
        logs = torch.distributions.Binomial(3, logits=draws).log_prob(COUNTS).sum(1)
    else:
        logs = torch.distributions.Poisson(draws.exp()).log_prob(COUNTS).sum(1)
    mean = logs.softmax(0) @ draws
    stddev = (logs.softmax(0) @ (draws - mean).square()).sqrt()
    assert ((posterior.mean - mean).abs() < 0.05 * stddev).all()
    assert ((posterior.stddev / stddev - 1).abs() < 0.05).all()
    assert abs(posterior.log_evidence - logs.logsumexp(0) + np.log(len(logs))) < 0.1
    assert posterior.is_approximate and "Laplace" in repr(posterior)


@pytest.mark.parametrize("solver", ["qr", "dual", "sparse"])
def test_gradients_follow_the_mode(solver):
    prior = smooth(sp.known_sums(12, 0, 3.0), mean=randn(12))

    def answers():
        posterior = sp.complete(COUNTS, prior, sp.Poisson(), solver=solver)
        return posterior.log_evidence + posterior.mean[0] + posterior.variance[1]

    for parameter in prior.parameters():
        (slope,) = torch.autograd.grad(answers(), parameter)
        with torch.no_grad():
            ends = [parameter.add_(step).sum() * 0 + answers() for step in (1e-5, -2e-5)]
            parameter.add_(1e-5)
        close(slope, (ends[0] - ends[1]) / 2e-5, 1e-5)


def test_learning_reaches_the_highest_evidence():
    counts = torch.poisson((torch.arange(40.0) / 4).sin().exp() * 3).double()
    prior = walk(40)

    def depth(log_scale):
        other = walk(40)
        other.outputscale = np.exp(log_scale)
        return -sp.complete(counts, other, sp.Poisson()).log_evidence.item()

    best = scipy.optimize.minimize_scalar(depth, bounds=(-10, 5))
    assert sp.complete(counts, prior, sp.Poisson(), learn=True).log_evidence > -best.fun - 1e-3


def test_probes_end_near_the_exact_maximum():
    truth = smooth(sp.unstructured((32, 32)), 1.0)
    counts, heights = torch.poisson(truth.sample().exp()), []
    for solver in ("sparse", "iterative"):
        prior = smooth(sp.unstructured((32, 32)), mean=0.0)
        sp.complete(counts, prior, sp.Poisson(), learn=True, solver=solver)
        heights.append(sp.complete(counts, prior, sp.Poisson()).log_evidence.item())
    assert -0.01 < heights[0] - heights[1] < 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.int64])
def test_zeros_millions_and_no_exposure_converge(dtype):
    counts = torch.tensor([[0, 0, 0, 0], [3, 0, 8, 1], [2e6, 9e6, 0, 4e6]]).to(dtype)
    exposure = torch.tensor([[1, 1, 1, 1], [2, 0, 2, 2], [1e5, 1e6, 0, 1e6]])
    prior = walk((3, 4))
    mode = sp.complete(counts, prior, sp.Poisson(exposure)).mode.double().requires_grad_()
    rough = mode.diff(dim=0).square().sum() + mode.diff(dim=1).square().sum()
    (slope,) = torch.autograd.grad((counts * mode - exposure * mode.exp()).sum() - rough / 2, mode)
    assert (slope.abs() < 1e-5 * (1 + counts)).all()


@pytest.mark.parametrize("counts", [torch.zeros(12), COUNTS.sign()])
def test_counts_that_start_with_equal_weights_are_learned(counts):
    prior = smooth(sp.unstructured(12), mean=0.0)
    before = sp.complete(counts, prior, sp.Binomial()).log_evidence
    assert sp.complete(counts, prior, sp.Binomial(), learn=True).log_evidence > before


@pytest.mark.parametrize("belief", [sp.Smooth, lambda: np.full(20, 1e6), lambda: None])
@pytest.mark.parametrize("events", [0, 1, 10])
def test_a_learned_level_keeps_its_error(belief, events):
    """k events fix a log rate to about `1 / √k`, however equal the counts look."""
    counts = np.arange(20) % 2 * (np.arange(20) < 2 * events)
    structure = sp.unstructured(20) if belief() is not None else sp.tied(np.arange(20) // 5)
    prior = sp.StructuredPrior(structure, base_covariance=belief())
    posterior = sp.complete(counts, prior, sp.Poisson(), learn=True)
    assert (posterior.stddev > 0.7 / (events + 1) ** 0.5).all() and (posterior.stddev < 4).all()
    assert ((posterior.mean - np.log((events + 0.5) / 20)).abs() < 2 * posterior.stddev).all()


def test_fractional_counts_and_a_missing_exposure_are_taken():
    prior = sp.StructuredPrior(sp.constant(3), kernel=sp.RandomWalk()).double()
    posterior = sp.complete([2.5, np.nan, 4.25], prior, sp.Poisson([10, np.nan, 20]))
    close(posterior.mode, np.full(3, np.log(6.75 / 30)), 1e-9)
    close(posterior.variance, np.full(3, 1 / 6.75), 1e-9)


@pytest.mark.parametrize("learn", [False, True])
@pytest.mark.parametrize("case", ["zeros", "separated"])
def test_no_mode_is_said(case, learn):
    x = torch.arange(8.0)[:, None] - 3.5
    prior = walk(8) if case == "zeros" else smooth(sp.unstructured(8)) + sp.Covariates(x)
    counts, before = (x[:, 0] > 0) * (case == "separated"), copy.deepcopy(prior.state_dict())
    with pytest.raises(ValueError, match="no mode"):
        sp.complete(counts.double(), prior, sp.Binomial(), learn)
    torch.testing.assert_close(prior.state_dict(), before)


def test_a_poor_approximation_warns():
    posterior = sp.complete([0.0, 5.0], sp.StructuredPrior(sp.unstructured(2), 1e4), sp.Poisson())
    with pytest.warns(NumericalWarning, match="approximation is poor"):
        assert posterior.mean[0] < posterior.mode[0]


def counted():
    return sp.complete(COUNTS, walk(12), sp.Poisson())


FIRST = sp.Entries([0]), [1.0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: sp.complete([[1, 2], [-1, 0]], walk((2, 2)), sp.Poisson()),
            r"-1 at index \(1, 0\)",
        ),
        (lambda: sp.complete([1, 2], walk(2), sp.Poisson([1, 0])), r"\(1,\).*need some exposure"),
        (lambda: sp.complete([1, 2], walk(2), sp.Poisson([-1, 1])), "exposure must be finite"),
        (lambda: sp.complete([1, 4], walk(2), sp.Binomial(3)), r"\(1,\).*more successes"),
        (lambda: sp.complete([1, 4], walk(2), sp.Poisson([1, 2, 3])), r"exposure has shape \(3,\)"),
        (lambda: walk(2).condition(torch.eye(2), torch.ones(2, 3), sp.Poisson()), "3 outputs"),
        (lambda: counted().condition(*FIRST, 1.0), "only more counts"),
        (lambda: walk(2).condition(*FIRST).condition(*FIRST, sp.Poisson()), "cannot be mixed"),
        (lambda: counted().bounded(0), "bounded does not take counts"),
        (lambda: counted().leave_one_out(*FIRST), "no closed form for counts"),
        (
            lambda: sp.complete(
                pd.Series([1, 2], list("ab")), walk(2), sp.Poisson(pd.Series([1, 2], list("ba")))
            ),
            "order",
        ),
        (
            lambda: sp.complete(COUNTS[:9], sp.hankel((5, 5)), sp.Poisson(), matrix_rank=2),
            "matrix_rank",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        call()


@pytest.mark.parametrize("level", [-5.0, -40.0])
def test_the_evidence_of_counts_that_a_tight_prior_calls_impossible(level):
    prior = sp.StructuredPrior(sp.unstructured(2), 1e-12, mean=level).double()
    y = torch.tensor([3.0, 0.0], dtype=torch.float64)
    expected = torch.distributions.Poisson(prior.mean.exp()).log_prob(y).sum()
    close(sp.complete(y, prior, sp.Poisson()).log_evidence, expected, 1e-8)
