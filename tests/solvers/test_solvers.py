import itertools
import math

import numpy as np
import pytest
import scipy.sparse
import torch
from linear_operator.operators import DenseLinearOperator, DiagLinearOperator

import torch_structprior as sp
from tests import oracle
from tests.oracle import close, randn
from torch_structprior.structures.labelled import Labelled

SOLVERS = ["auto", "cholesky", "qr", "dual", "iterative", "entries"]
GALLERY = oracle.gallery()


def make_design(form, shape, count, random, device="cpu"):
    """A design in this form, and its dense matrix."""
    size = math.prod(shape)
    if form == "entries":
        flat = random.integers(size, size=count)
        index = torch.tensor(np.stack(np.unravel_index(flat, shape), 1), device=device)
        return sp.Entries(index), np.eye(size)[flat]
    if form == "outer":
        factors = [random.normal(size=(count, J)) for J in shape]
        dense = np.ones((count, 1))
        for factor in factors:
            dense = (dense[:, :, None] * factor[:, None]).reshape(count, -1)
        return sp.OuterProducts([torch.tensor(f, device=device) for f in factors]), dense
    dense = random.normal(size=(count, size)) * (random.random((count, size)) < 0.7)
    tensor = torch.tensor(dense, device=device)
    forms = {
        "dense": lambda: tensor.view(count, *shape),
        "scipy": lambda: scipy.sparse.csr_matrix(dense),
        "sparse": tensor.to_sparse,
        "operator": lambda: DenseLinearOperator(tensor),
    }
    return forms[form](), dense


def make_noise(form, count, random):
    """Noise in this form, and a root of its covariance."""
    if form in ("scalar", "zero"):
        variance = 0.3 * (form == "scalar")
        return variance, np.eye(count) * variance**0.5
    if form in ("vector", "some_exact", "diagonal_operator"):
        variances = random.uniform(0.2, 1, count) * (
            np.arange(count) % 3 > 0 if form == "some_exact" else 1
        )
        given = DiagLinearOperator(torch.tensor(variances)) if "operator" in form else variances
        return given, np.diag(variances**0.5)
    root = random.normal(size=(count, count + 4 if form == "matrix" else count - 2)) / 3
    return root @ root.T, root


def problem(name, slack, form, noise_form, count, latent=False, device="cpu", seed=0):
    random, case = np.random.default_rng(seed), GALLERY[name]
    s = case.structure
    K = None
    if latent:
        K = random.normal(size=(s.rank, s.rank + 3 if latent == "full" else s.rank // 2))
        K = K @ K.T / 3
    prior = sp.StructuredPrior(s, 1.7, slack, latent_covariance=K)
    design, dense = make_design(form, s.shape, count, random, device)
    noise, root = make_noise(noise_form, count, random)
    C = oracle.covariance(case, 1.7, 1 if slack == math.inf else slack, K)
    truth = case.offset[:, None] + C @ random.normal(size=(s.size, 2))
    y = dense @ truth + root @ random.normal(size=(root.shape[1], 2))
    return case, prior, design, dense, torch.tensor(y, device=device), noise, root @ root.T, C


def refuses(solver, name, form, noise_form, latent=False):
    if solver == "iterative":
        if (name, form) == ("one_member", "entries"):
            return None  # at slack 0 no row is left to refuse
        return noise_form in ("zero", "some_exact", "singular")
    labelled = isinstance(GALLERY[name].structure, Labelled)
    simple = form == "entries" and noise_form not in ("matrix", "singular") and not latent
    return solver == "entries" and not (labelled and simple)


def check(name, slack, form, noise_form, count, latent, device):
    case, prior, design, dense, y, noise, Sigma, C = problem(
        name, slack, form, noise_form, count, latent, device
    )
    mean, cov, evidence = oracle.posterior(case.offset, C, dense, y.cpu().numpy(), Sigma)
    test, test_dense = make_design(form, case.structure.shape, 3, np.random.default_rng(1), device)
    for solver in SOLVERS:
        refusal = refuses(solver, name, form, noise_form, latent)
        if refusal is None:
            continue
        if refusal:
            with pytest.raises(ValueError, match="use solver='qr'"):
                prior.condition(design, y, noise, solver)
            continue
        post = prior.condition(design, y, noise, solver)
        close(post.mean.flatten(1), mean, 1e-8)
        close(post.variance[1].flatten(), np.diag(cov), 1e-8)
        close(post.covariance.to_dense(), cov, 1e-8)
        close(post.log_evidence, evidence, 1e-8)
        close(case.structure.expand(post.latent_mean).flatten(1), mean @ case.projector, 1e-8)
        prediction, expected = post.predict(test), test_dense @ cov @ test_dense.T
        close(prediction.mean, mean @ test_dense.T, 1e-8)
        close(prediction.variance[1], np.diag(expected), 1e-8)
        close(prediction.covariance_matrix[0], expected, 1e-8)


@pytest.mark.parametrize("name", GALLERY)
@pytest.mark.parametrize("slack", [0.0, 0.4])
def test_every_structure(name, slack, device):
    cases = [("dense", "scalar", 5), ("entries", "vector", 25), ("dense", "zero", 20)]
    for form, noise_form, count in [*cases, ("entries", "zero", 7), ("outer", "singular", 6)]:
        check(name, slack, form, noise_form, count, False, device)


@pytest.mark.parametrize("form", ["dense", "scipy", "sparse", "operator", "entries", "outer"])
@pytest.mark.parametrize(
    "noise_form",
    ["scalar", "zero", "vector", "some_exact", "diagonal_operator", "matrix", "singular"],
)
def test_every_design_and_noise(form, noise_form, device):
    for name, slack, count in [("hankel", 0.0, 4), ("skew", 0.0, 18), ("skew", 2.5, 9)]:
        check(name, slack, form, noise_form, count, False, device)


@pytest.mark.parametrize("latent", ["full", "singular"])
@pytest.mark.parametrize("slack", [0.0, 0.4])
def test_latent_covariance(latent, slack, device):
    for name, noise_form in itertools.product(["hankel", "margins"], ["scalar", "zero"]):
        check(name, slack, "dense", noise_form, 8, latent, device)


@pytest.mark.parametrize("name", GALLERY)
@pytest.mark.parametrize(("form", "count"), [("dense", 25), ("dense", 3), ("entries", 9)])
def test_slack_inf(name, form, count, device):
    case, prior, design, dense, y, noise, Sigma, _ = problem(
        name, math.inf, form, "vector", count, device=device
    )
    mean, cov, lost = oracle.improper_posterior(case, 1.7, dense, y[:, 0].cpu().numpy(), Sigma)
    every = sp.Entries(oracle.indices(case.structure.shape))
    for solver in ["auto", "cholesky", "qr", "iterative"]:
        post = prior.condition(design, y[:, 0], noise, solver)
        close(post.mean.flatten(), mean, 1e-8)
        tolerance = 0.3 if solver == "iterative" and lost.any() else 1e-8
        for variance in (post.variance.flatten(), post.predict(every).variance):
            close(variance, np.where(lost, np.inf, np.diag(cov)), tolerance)
    with pytest.raises(ValueError, match="finite slack"):
        _ = post.log_evidence
    with pytest.raises(ValueError, match="use solver='qr'"):
        prior.condition(design, y, noise, "dual")
    if lost.any():
        with pytest.raises(ValueError, match="finite slack"):
            post.sample()


@pytest.mark.parametrize("noise_form", ["zero", "some_exact", "singular"])
@pytest.mark.parametrize("count", [4, 9])
def test_slack_inf_with_exact_rows_is_the_limit(noise_form, count):
    case, prior, design, dense, y, noise, Sigma, _ = problem(
        "hankel", math.inf, "dense", noise_form, count
    )
    C = oracle.covariance(case, 1.7, 1e7)
    limit = C @ dense.T @ np.linalg.solve(dense @ C @ dense.T + Sigma, y.numpy())
    for solver in ["cholesky", "qr"]:
        close(prior.condition(design, y, noise, solver).mean.flatten(1), limit.T, 1e-4)


@pytest.mark.parametrize(("first", "second"), list(itertools.product(SOLVERS[1:], SOLVERS[:5])))
@pytest.mark.parametrize("slack", [0.0, 0.4])
def test_conditioning_twice(first, second, slack):
    for form, noise_form in [("entries", "some_exact"), ("entries", "scalar"), ("dense", "vector")]:
        if any(refuses(solver, "skew", form, noise_form) for solver in (first, second)):
            continue
        case, prior, design, dense, y, _, Sigma, C = problem("skew", slack, form, noise_form, 30)
        mean, cov, evidence = oracle.posterior(case.offset, C, dense, y.numpy(), Sigma)
        post = prior
        for part, solver in [(slice(0, 4), first), (slice(4, 22), second), (slice(22, 30), first)]:
            rows = sp.Entries(design.indices[part]) if form == "entries" else design[part]
            solver = "auto" if solver == "entries" and post is not prior else solver
            post = post.condition(rows, y[part], np.diag(Sigma)[part], solver)
        close(post.mean.flatten(1), mean, 1e-8)
        close(post.covariance.to_dense(), cov, 1e-8)
        close(post.log_evidence, evidence, 1e-8)


@pytest.mark.parametrize("solver", SOLVERS[1:])
@pytest.mark.parametrize("slack", [0.0, 0.4])
@pytest.mark.parametrize("noise_form", ["vector", "some_exact"])
def test_samples_and_density(solver, slack, noise_form):
    if refuses(solver, "fixed", "entries", noise_form):
        noise_form = "scalar"
    case, prior, design, dense, y, noise, Sigma, C = problem(
        "skew", slack, "entries", noise_form, 6
    )
    mean, cov, _ = oracle.posterior(case.offset, C, dense, y.numpy(), Sigma)
    post = prior.condition(design, y, noise, solver)
    draws = post.sample((20_000,), torch.Generator().manual_seed(0))
    joint = np.cov(draws.flatten(1).T)
    close(joint, np.kron(np.eye(2), cov), 0.04)
    close(draws.mean(0).flatten(1), mean, 0.04)
    close(
        post.log_prob(draws[:3]), oracle.log_density(draws[:3].flatten(2).numpy(), mean, cov), 1e-7
    )
    if slack == 0 or noise_form == "some_exact":
        assert (post.log_prob(randn(2, 4, 4)) == -math.inf).all()
    assert post.predict(design).rsample(torch.Size([5])).shape == (5, 2, 6)


@pytest.mark.parametrize("solver", SOLVERS[1:5])
@pytest.mark.parametrize("slack", [0.0, 0.4, math.inf])
@pytest.mark.parametrize("noise_form", ["vector", "matrix", "singular"])
@pytest.mark.parametrize("count", [3, 8])
def test_gradients(solver, slack, noise_form, count):
    def outputs(design, y, root, scale):
        prior = sp.StructuredPrior(
            sp.hankel((3, 3)), scale, slack * scale if slack == 0.4 else slack
        )
        noise = root.square().sum(1) if noise_form == "vector" else root @ root.T
        post = prior.condition(design, y, noise, solver, tolerance=1e-13)
        if slack == math.inf:
            return post.mean
        return torch.cat([post.mean.flatten(), post.variance.flatten(), post.log_evidence[None]])

    root = randn(count, count - 1 if noise_form == "singular" else count + 2)
    inputs = [t.requires_grad_() for t in (randn(count, 9), randn(count), root, randn().exp())]
    if refuses(solver, "hankel", "dense", noise_form) or (solver, slack) == ("dual", math.inf):
        with pytest.raises(ValueError, match="use solver"):
            outputs(*inputs)
        return
    if (solver, slack, count) == ("iterative", math.inf, 3):
        inputs[0].requires_grad_(False)  # documented: it would turn the undetermined directions
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True, atol=1e-5)


@pytest.mark.parametrize("slack", [0.0, 0.4])
def test_gradients_of_the_closed_form(slack):
    def outputs(y, noise, scale):
        prior = sp.StructuredPrior(sp.skew_symmetric((3, 3)), scale, slack * scale.square())
        post = prior.condition(sp.Entries([[0, 1], [1, 0], [1, 1], [0, 1]]), y, noise, "entries")
        return post.mean, post.variance, post.log_evidence

    assert torch.autograd.gradcheck(
        outputs, [t.requires_grad_() for t in (randn(4), randn(4).exp(), randn().exp())]
    )


# Rounding decides whether "cholesky" refuses, or answers with this warning.
@pytest.mark.filterwarnings("ignore:solver='cholesky' met a condition number")
@pytest.mark.parametrize("count", [40, 9])
def test_an_ill_conditioned_design_keeps_its_digits(count):
    size = min(count, 12)
    left, right = (torch.linalg.qr(randn(rows, size)).Q for rows in (count, 12))
    values, noise = torch.logspace(0, -9, size, dtype=torch.float64), 1e-24
    design, truth = left * values @ right.T, right @ randn(size)
    expected = right @ (values**2 / (values**2 + noise) * (truth @ right))
    prior = sp.StructuredPrior(sp.unstructured((12,)))
    for solver in ["qr", "auto"]:
        close(prior.condition(design, design @ truth, noise, solver).mean, expected, 1e-6)
    try:
        error = (prior.condition(design, design @ truth, noise, "cholesky").mean - expected).norm()
        assert error > 1e-3
    except torch.linalg.LinAlgError as refusal:
        assert "solver='qr'" in str(refusal)


def test_the_automatic_rule():
    def chosen(design, slack=0.0, shape=(3, 3)):
        y = randn(design.shape[0] if hasattr(design, "shape") else len(design))
        return sp.StructuredPrior(sp.hankel(shape), slack=slack).condition(design, y).solver

    assert chosen(sp.Entries([[0, 1]])) == chosen(sp.Entries([[0, 1]]), 0.1) == "entries"
    assert (chosen(randn(4, 9)), chosen(randn(5, 9))) == ("dual", "cholesky")
    assert chosen(randn(4, 9), math.inf) == "qr"
    assert chosen(scipy.sparse.eye_array(110**2), 0.1, (110, 110)) == "iterative"


def test_iteration_finishes_a_small_system_that_rounding_slows():
    random = np.random.default_rng(0)
    design = random.normal(size=(60, 100)) * np.logspace(0, 5, 60)[:, None]
    y = design @ random.normal(size=(100, 2))
    expected = np.linalg.lstsq(np.vstack([design, np.eye(100)]), np.pad(y, ((0, 100), (0, 0))))[0]
    prior = sp.StructuredPrior(sp.unstructured(100)).double()
    close(prior.condition(design, y, solver="iterative", max_iterations=400).mean, expected.T, 1e-6)


def test_iterative_reports_failure_and_marks_estimates():
    prior = sp.StructuredPrior(sp.hankel((25, 25)), 2.0, 0.5)
    design, y = randn(200, 625) / 10, randn(200)
    with pytest.raises(RuntimeError, match="did not converge: after 2 iterations"):
        prior.condition(design, y, solver="iterative", max_iterations=2)
    post, exact = prior.condition(design, y, solver="iterative"), prior.condition(design, y)
    assert post.variance_is_estimate and not exact.variance_is_estimate
    assert ((post.variance / exact.variance - 1).square().mean().sqrt()) < 0.11


def test_hankel_noise_is_conditioned_on_exactly():
    case, flat = oracle.named("hankel", (4, 4)), np.random.default_rng(0).permutation(16)[:11]
    dense, P = np.eye(16)[flat], case.projector
    y, Sigma = dense @ P @ randn(16).numpy(), dense @ P @ dense.T
    for slack, solver in itertools.product([0.0, 0.5], ["auto", "cholesky", "qr", "dual"]):
        mean, _, evidence = oracle.posterior(
            np.zeros(16), oracle.covariance(case, 3, slack), dense, y, Sigma
        )
        for dtype, tolerance in [(np.float64, 1e-8), (np.float32, 1e-4)]:
            arguments = (array.astype(dtype) for array in (dense, y, Sigma))
            post = sp.StructuredPrior(case.structure, 3.0, slack).condition(*arguments, solver)
            close(post.mean.flatten(), mean[0], tolerance)
            close(post.log_evidence, evidence, tolerance)


@pytest.mark.parametrize("solver", ["auto", "cholesky", "qr", "dual"])
def test_contradictory_exact_measurements(solver):
    prior = sp.StructuredPrior(sp.hankel((2, 2)))
    for design in (sp.Entries([[0, 1], [1, 0]]), torch.eye(4)[1:3]):
        with pytest.raises(ValueError, match="contradict"):
            prior.condition(design, [1.0, 2.0], 0.0, solver)
    rows_sum_to_one = sp.StructuredPrior(sp.known_sums((3,), 0)).double()
    close(rows_sum_to_one.condition([[1, 1, 1]], [1], 0.0, solver).log_evidence, 0.0)
    with pytest.raises(ValueError, match="contradict"):
        rows_sum_to_one.condition([[1, 1, 1]], [2], 0.0, solver)


@pytest.mark.parametrize("noise_form", ["scalar", "vector", "matrix", "zero", "singular"])
@pytest.mark.parametrize(("form", "slack"), [("dense", 0.0), ("dense", 0.4), ("entries", 0.4)])
def test_leave_one_out(noise_form, form, slack):
    case, prior, design, dense, y, noise, Sigma, C = problem("fixed", slack, form, noise_form, 7)
    marginal, residual = dense @ C @ dense.T + Sigma, y.numpy() - (dense @ case.offset)[:, None]
    expected = y.numpy() - residual
    for i in range(7):
        rest = np.arange(7) != i
        inverse = np.linalg.pinv(marginal[rest][:, rest], rcond=1e-11)
        expected[i] += marginal[i, rest] @ inverse @ residual[rest]
    close(prior.condition(design, y, noise).leave_one_out(design, y), expected, 1e-7)


def test_intervals_cover():
    generator = torch.Generator().manual_seed(0)
    for slack in (0.0, 0.2):
        prior = sp.StructuredPrior(sp.toeplitz((6, 6)), 2.0, slack).double()
        truth, design = prior.sample((2000,), generator), randn(9, 36)
        post = prior.condition(design, design @ truth.flatten(1).T + 0.5 * randn(9, 2000), 0.25)
        assert 0.93 < ((truth - post.mean).abs() < 1.96 * post.stddev).double().mean() < 0.97


@pytest.mark.parametrize(
    ("side", "rows", "slack", "noise"), [(8, 40, math.inf, 0.1), (24, 200, 1e-5, 1e-8)]
)
def test_estimated_variances_where_the_data_dominate(side, rows, slack, noise):
    prior = sp.StructuredPrior(sp.hankel((side, side)), slack=slack).requires_grad_(False)
    arguments = randn(rows, side**2), randn(rows), noise
    exact, found = (prior.condition(*arguments, solver).variance for solver in ("qr", "iterative"))
    ratios = (found / exact)[exact.isfinite()]
    assert found.isfinite().equal(exact.isfinite())
    assert 0.85 < ratios.mean() < 1.15 and ratios.min() > 0.6 and ratios.max() < 1.5


def test_iterative_predictions_that_the_data_leave_undetermined():
    prior, design, y = sp.StructuredPrior(sp.hankel((3, 3)), slack=math.inf), randn(5, 9), randn(5)
    exact, found = (prior.condition(design[:2], y[:2], 0.1, name) for name in ("qr", "iterative"))
    assert found.predict(design[3:]).log_prob(y[3:]) == -math.inf
    close(*(posterior.predict(design[:2]).covariance_matrix for posterior in (found, exact)), 1e-6)
