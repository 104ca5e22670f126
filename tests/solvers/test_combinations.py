"""Every covariance, structure, design and solver together: exact, or refused with a cure."""

import math
import re

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

import torch_structprior as sp
from tests import oracle
from tests.beliefs import BELIEFS, OPERATORS, belief, conditioned
from tests.oracle import close, randn
from tests.solvers.test_solvers import make_design
from torch_structprior._sparse import cholesky
from torch_structprior.covariances import restricted, toeplitz

GALLERY = oracle.gallery()
SOLVERS = ["auto", "cholesky", "qr", "dual", "iterative", "entries", "sparse"]
FORMS = ["entries", "scipy", "dense", "function", "matvec", "sparse", "operator", "outer"]


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    """Small matrices would otherwise be made dense, and never meet the code for large ones."""
    monkeypatch.setattr(cholesky, "LARGEST_DENSE", 1)
    monkeypatch.setattr("torch_structprior.covariances.conditioned._MANY", 3)
    monkeypatch.setattr(restricted, "SMALL", 1)
    monkeypatch.setattr(toeplitz, "LARGEST_MATRIX", 1)


def design_in(form, shape, count, random, device="cpu"):
    if form not in ("function", "matvec"):
        return make_design(form, shape, count, random, device)
    dense = random.normal(size=(count, math.prod(shape)))
    if form == "matvec":
        return scipy.sparse.linalg.aslinearoperator(dense), dense
    matrix = torch.tensor(dense, device=device)
    return lambda W: matrix @ W.flatten(), dense


def prior_with(covariance, name, slack, device="cpu"):
    """A prior, its case, and its dense mean and covariance."""
    case = GALLERY[name]
    shape, random = case.structure.shape, np.random.default_rng(1)
    given, C = belief(covariance, shape)
    # Off the structure, but only in directions that have variance.
    m = case.offset + C @ random.normal(size=len(C))
    prior = sp.StructuredPrior(case.structure, 1.7, slack, m.reshape(shape), base_covariance=given)
    mean, K = conditioned(case, m, C)
    finite = 0.0 if slack == math.inf else slack
    return prior.to(device), case, mean, 1.7 * K + finite * (np.eye(len(C)) - case.projector)


def solved(prior, design, y, noise, solver):
    """The posterior from this solver, or from the first that its refusal names."""
    try:
        return prior.condition(design, y, noise, solver, tolerance=1e-12)
    except ValueError as refusal:
        assert solver in ("entries", "sparse", "iterative")
        cures = re.findall(r"'(\w+)'", str(refusal).split("; use solver=")[1])
        return prior.condition(design, y, noise, cures[-1], tolerance=1e-12)


def check(post, mean, C, dense, y, Sigma):
    expected, cov, evidence = oracle.posterior(mean, C, dense, y.cpu().numpy(), Sigma)
    close(post.mean.flatten(), expected[0], 1e-8)
    close(post.variance.flatten(), np.diag(cov), 1e-8)
    close(post.log_evidence, evidence, 1e-8)
    return expected[0], cov


@pytest.mark.parametrize("covariance", BELIEFS)
@pytest.mark.parametrize("name", GALLERY)
@pytest.mark.parametrize("slack", [0.0, 0.4])
@torch.no_grad()
def test_priors(covariance, name, slack, device):
    prior, case, mean, C = prior_with(covariance, name, slack, device)
    close(prior.mean.flatten(), mean, 1e-9)
    close(prior.variance.flatten(), np.diag(C), 1e-9)
    close(prior.covariance.to_dense(), C, 1e-9)
    W = prior.sample((3,))
    close(prior.log_prob(W), oracle.log_density(W.flatten(1).cpu().numpy(), mean, C), 1e-8)
    if np.linalg.matrix_rank(C, 1e-9) < len(C):
        assert prior.log_prob(W + 1e-4 * torch.randn_like(W)).isneginf().all()
    x = randn(4, len(C)).to(device)
    close(sp.StructuredKernel(prior)(x).to_dense(), x.cpu().numpy() @ C @ x.cpu().numpy().T, 1e-9)
    close(sp.StructuredMean(prior)(x), x.cpu().numpy() @ mean, 1e-9)


@pytest.mark.parametrize("covariance", BELIEFS)
@pytest.mark.parametrize("name", GALLERY)
@torch.no_grad()
def test_posteriors(covariance, name):
    # The designs take turns, so that each meets every covariance, structure and solver.
    turn = BELIEFS.index(covariance) + list(GALLERY).index(name)
    for slack, form in [(0.0, FORMS[turn % 2]), (0.4 * (turn % 3 > 0), FORMS[turn % len(FORMS)])]:
        prior, case, mean, C = prior_with(covariance, name, slack)
        random, count = np.random.default_rng(turn), [5, 20][turn // 2 % 2]
        design, dense = design_in(form, case.structure.shape, count, random)
        y, noise = randn(count), random.uniform(0.2, 1, count)
        for solver in SOLVERS:
            check(solved(prior, design, y, noise, solver), mean, C, dense, y, np.diag(noise))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["fixed", "margins"])
@pytest.mark.parametrize("solver", ["sparse", "iterative"])
def test_what_follows_from_a_posterior(form, name, solver, device):
    prior, case, mean, C = prior_with("smooth", name, 0.0, device)
    design, dense = design_in(form, (3, 4), 20, np.random.default_rng(0), device)
    y = randn(20).to(device)
    post = solved(prior.requires_grad_(False), design, y, 0.3, solver)
    mean, cov = check(post, mean, C, dense, y, 0.3 * np.eye(20))
    close(post.predict(design).variance, np.diag(dense @ cov @ dense.T), 1e-8)
    close(
        post.leave_one_out(design, y),
        prior.condition(design, y, 0.3).leave_one_out(design, y),
        1e-8,
    )
    draws = post.sample((4000 if form == "entries" else 2,)).flatten(1).cpu()
    close(
        post.log_prob(draws[:2].view(2, 3, 4)),
        oracle.log_density(draws[:2].numpy(), mean, cov),
        1e-7,
    )
    if form == "entries":
        close(np.cov(draws.T) / cov.max(), cov / cov.max(), 0.1)
    twice = solved(post, design, y, 0.3, solver)
    close(twice.mean, prior.condition(design, y, 0.15).mean, 1e-8)


@pytest.mark.parametrize("covariance", ["variances", "zeros", "smooth", "low_rank"])
@pytest.mark.parametrize("name", ["unstructured", "skew", "fixed", "margins"])
@pytest.mark.parametrize("form", ["entries", "scipy"])
def test_exact_measurements(covariance, name, form):
    prior, case, mean, C = prior_with(covariance, name, 0.0)
    design, dense = design_in(form, case.structure.shape, 7, np.random.default_rng(0))
    noise = np.array([0, 0.3, 0, 0.3, 0, 0.3, 0.3])
    y = torch.tensor(dense) @ prior.sample().flatten() + randn(7) * torch.tensor(noise)
    for solver in SOLVERS:
        check(solved(prior, design, y, noise, solver), mean, C, dense, y, np.diag(noise))


@pytest.mark.parametrize("covariance", ["variances", "zeros", "smooth", "dense"])
@pytest.mark.parametrize("name", ["hankel", "margins"])
def test_slack_inf_is_the_limit(covariance, name):
    prior, case, mean, C = prior_with(covariance, name, math.inf)
    design, y = randn(20, 12), randn(20)
    limit = prior_with(covariance, name, 1e9)[0].condition(design, y, solver="qr")
    for solver in ["auto", "cholesky", "iterative", "sparse"]:
        post = solved(prior, design, y, 1.0, solver)
        close(post.mean, limit.mean, 1e-6)
        close(post.variance, limit.variance, 1e-6)


@pytest.mark.parametrize("covariance", OPERATORS)
@pytest.mark.parametrize("slack", [0.0, 0.4])
def test_operators_as_latent_covariance_and_noise(covariance, slack, device):
    case = GALLERY["hankel"]
    (latent, K), (noise, Sigma) = belief(covariance, (6,)), belief(covariance, (10,), 1)
    prior = sp.StructuredPrior(case.structure, 1.7, slack, latent_covariance=latent).to(device)
    design, dense = design_in("scipy", (3, 4), 10, np.random.default_rng(0))
    y, C = randn(10).to(device), oracle.covariance(case, 1.7, slack, K)
    for solver in SOLVERS:
        check(solved(prior, design, y, noise, solver), case.offset, C, dense, y, Sigma)


def with_parameters(covariance, values):
    """A covariance over 12 entries that depends on `values`."""
    from linear_operator import operators

    chain = torch.ones(11, dtype=torch.float64).diag(1)
    match covariance:
        case "variances":
            return values.view(3, 4)
        case "smooth":
            return sp.Smooth(values[:2], 2)
        case "precision":
            return sp.Precision(
                ((2 + values).diag() - values[0] / 3 * (chain + chain.T)).to_sparse()
            )
        case "low_rank":
            root = operators.LowRankRootLinearOperator(values[:, None].sin())
            return root + operators.DiagLinearOperator(values)
        case "kronecker":
            return operators.KroneckerProductLinearOperator(
                values[:3].diag() + 1, values[3:7].diag() + 1
            )
        case "toeplitz":
            return operators.ToeplitzLinearOperator(values[0] * (values[1] / 4) ** torch.arange(12))
        case "dense":
            return values.diag() + torch.outer(values, values)


@pytest.mark.parametrize(
    "covariance", ["variances", "smooth", "precision", "low_rank", "kronecker", "toeplitz", "dense"]
)
@pytest.mark.parametrize(
    ("name", "slack"), [("fixed", 0.0), ("stochastic_band", 0.0), ("hankel", 0.4)]
)
def test_gradients(covariance, name, slack):
    case, weights = GALLERY[name], randn(25)
    A, b, P = (torch.tensor(a) for a in (case.A, case.b, case.projector))
    inputs = [
        randn(12).sigmoid() + 0.5,
        randn(12),
        randn(7, 12) * (randn(7, 12) > 0),
        randn(7),
        randn(7).exp(),
    ]
    values, m, design, y, noise = (tensor.requires_grad_() for tensor in inputs)

    def gradients(mean, variance, evidence):
        total = weights @ torch.cat([mean.flatten(), variance.flatten(), evidence[None]])
        found = list(torch.autograd.grad(total, inputs))
        found[2] = found[2] * (design != 0)  # a sparse design has no others
        return found

    def prior_on(structure, slack):
        given = with_parameters(covariance, values)
        return sp.StructuredPrior(structure, values.sum(), slack, m, base_covariance=given)

    C = prior_on(sp.unstructured((3, 4)), 0.0).covariance.to_dense()
    gain = C @ A.T @ torch.linalg.pinv(A @ C @ A.T, rtol=1e-11, hermitian=True)
    mean, K = m + gain @ (b - A @ m), C - gain @ A @ C + slack * (torch.eye(12) - P)
    marginal = torch.distributions.MultivariateNormal(
        design @ mean, design @ K @ design.T + noise.diag()
    )
    gain = K @ design.T @ marginal.precision_matrix
    variance = (K - gain @ design @ K).diagonal()
    expected = gradients(mean + gain @ (y - marginal.mean), variance, marginal.log_prob(y))
    for solver in ["cholesky", "qr", "dual", "iterative", "sparse"]:
        post = solved(prior_on(case.structure, slack), design.to_sparse(), y, noise, solver)
        found = gradients(post.mean, post.variance, post.log_evidence)
        for one, other in zip(found, expected, strict=True):
            close(one, other, 1e-8)


def test_the_matrices_have_their_gradients():
    for covariance in ["smooth", "precision", "toeplitz"]:

        def outputs(values, covariance=covariance):
            given = with_parameters(covariance, values)
            prior = sp.StructuredPrior(sp.unstructured((3, 4)), base_covariance=given).double()
            return prior.covariance.to_dense(), prior.variance, prior.covariance.logdet()

        assert torch.autograd.gradcheck(
            outputs, (randn(12).sigmoid() + 0.5).requires_grad_(), fast_mode=True
        )
