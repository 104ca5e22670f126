"""The mode within bounds, by every method, against its optimality conditions and SciPy."""

import math
import re

import numpy as np
import pytest
import scipy.optimize
import torch

import torch_structprior as sp
from tests import oracle
from tests.beliefs import BELIEFS, belief
from tests.oracle import close, randn
from tests.solvers.test_combinations import GALLERY, SOLVERS, design_in, prior_with, solved
from torch_structprior.bounds import balancing, mode, projected_newton
from torch_structprior.bounds import tied_covariance as tied_covariance


def forbid_roots(monkeypatch):
    monkeypatch.setattr(tied_covariance, "fits", lambda numbers: False)


@pytest.fixture(params=["dense", "large"])
def method(request, monkeypatch):
    """Small problems take the dense method, unless no root is allowed."""
    if request.param == "large":
        forbid_roots(monkeypatch)


def root_of(C):
    values, vectors = np.linalg.eigh(C)
    return vectors[:, values > 1e-9] * np.sqrt(values[values > 1e-9])


def bounds_near(mean, C, random):
    """Bounds that some tensor of the Gaussian meets, and its mean mostly does not."""
    root = root_of(C)
    member = mean + root @ random.normal(size=root.shape[1]) * 2
    below, above = random.choice([0, 0.1, 0.5, np.inf], (2, len(mean)), p=[0.1, 0.3, 0.3, 0.3])
    return member - below, member + above


def check(gaussian, mean, C, lower, upper):
    """The mode is feasible, and its gradient is a non-negative sum of the walls that it is on."""
    shape, root = gaussian.structure.shape, root_of(C)
    found = gaussian.bounded(lower.reshape(shape), upper.reshape(shape)).mode
    assert (found.dtype, found.device) == (gaussian.mean.dtype, gaussian.mean.device)
    w = found.flatten().cpu().numpy()
    assert (lower <= w).all() and (w <= upper).all()
    u = np.linalg.pinv(root) @ (w - mean)
    close(mean + root @ u, w, 1e-8)
    walls = np.vstack([root[w < lower + 1e-8], -root[w > upper - 1e-8]])
    walls = walls[np.linalg.norm(walls, axis=1) > 1e-7]
    if len(walls):
        u = scipy.optimize.lsq_linear(walls.T, u, (0, np.inf), "bvls", 1e-9).fun
    close(u, 0 * u, 1e-6)
    return found


@pytest.mark.parametrize("name", GALLERY)
def test_priors(name, method):
    for turn, covariance in enumerate(BELIEFS, list(GALLERY).index(name)):
        slack = 0.4 * (turn % 3 == 0)
        prior, case, mean, C = prior_with(covariance, name, slack)
        found = check(prior, mean, C, *bounds_near(mean, C, np.random.default_rng(turn)))
        assert slack or case.structure.contains(found)


@pytest.mark.parametrize("name", GALLERY)
def test_the_papers_prior(name, method, device):
    case = GALLERY[name]
    prior, C = sp.StructuredPrior(case.structure, 2.0).double().to(device), 2 * case.projector
    check(prior, case.offset, C, *bounds_near(case.offset, C, np.random.default_rng(0)))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("covariance", "name", "slack", "form", "exact"),
    [
        ("variances", "hankel", 0.0, "entries", False),
        ("variances", "unstructured", 0.0, "entries", True),
        ("zeros", "margins", 0.0, "entries", False),
        ("smooth", "fixed", 0.0, "scipy", False),
        ("smooth", "skew", 0.0, "entries", True),
        ("low_rank", "stochastic_band", 0.4, "function", False),
        ("singular", "kron_sums", 0.0, "dense", False),
        ("precision", "few_rows", 0.0, "dense", True),
    ],
)
def test_posteriors(covariance, name, slack, form, exact, solver, method, device):
    prior, case, mean, C = prior_with(covariance, name, slack, device)
    random = np.random.default_rng(0)
    design, dense = design_in(form, case.structure.shape, 5, random, device)
    noise = np.array([0.0 if exact else 0.2, 0.3, 0.5, 0.3, 0.1])
    y = dense @ (mean + C @ random.normal(size=len(C))) + noise * random.normal(size=5)
    post = solved(prior, design, torch.tensor(y, device=device), noise, solver)
    (mean,), C, _ = oracle.posterior(mean, C, dense, y, np.diag(noise))
    check(post, mean, C, *bounds_near(mean, C, random))


@pytest.mark.parametrize("solver", ["cholesky", "qr", "iterative"])
def test_slack_inf_and_outputs_agree_with_lsq_linear(solver, method):
    case, design, y = GALLERY["hankel"], randn(20, 12), randn(20, 2)
    prior = sp.StructuredPrior(case.structure, 1.0, math.inf)
    upper = randn(2, 3, 4).abs() / 4
    found = prior.condition(design, y, 1.0, solver).bounded(0, upper).mode
    stack = np.vstack([design, case.projector])
    for output in range(2):
        right, bounds = np.append(y[:, output], np.zeros(12)), (0, upper[output].flatten().numpy())
        close(
            found[output].flatten(), scipy.optimize.lsq_linear(stack, right, bounds, "bvls").x, 1e-7
        )
    for improper in (prior, prior.condition(design[:2], y[:2], 1.0, solver)):
        with pytest.raises(ValueError, match="improper.*finite slack"):
            improper.bounded(0)


def table(side, spread_of_totals, seed=0):
    random = np.random.default_rng(seed)
    old = random.lognormal(0, 1.5, (side, side)) * (random.random((side, side)) < 0.5)
    new = old * random.lognormal(0, spread_of_totals, (side, 1)) * random.lognormal(0, 1, side)
    new[0] = 0  # which leaves the bounds no interior
    rows, columns = (sp.known_sums(old.shape, (d,), new.sum(d)) for d in (1, 0))
    return sp.StructuredPrior(rows & columns, mean=old, base_covariance=old**2)


def test_the_methods_agree_on_a_table(monkeypatch):
    prior = table(24, 1.5)
    monkeypatch.setattr(mode, "_FEWEST_PRODUCTS", math.inf)
    dense = prior.bounded(0).mode
    assert ((dense == 0) & (prior.mean != 0)).sum() > 50
    forbid_roots(monkeypatch)
    large = prior.bounded(0).mode
    close(large, dense, 1e-7)
    assert prior.structure.contains(large) and prior.structure.contains(dense)


def test_the_mode_of_an_image_needs_no_exact_mean(method):
    prior = sp.StructuredPrior(sp.unstructured((24, 24)), base_covariance=sp.Smooth(3.0))
    design, y = randn(200, 576), 30 * randn(200, 2)
    rough = prior.condition(design, y, 9.0, "iterative", tolerance=1e-2)
    close(rough.bounded(0).mode, prior.condition(design, y, 9.0, "dual").bounded(0).mode, 1e-6)


@pytest.mark.parametrize("covariance", ["zeros", "smooth", None])
def test_iteration_with_equations_nests_no_solves(covariance, monkeypatch):
    prior, design, y = sp.StructuredPrior(GALLERY["margins"].structure), randn(7, 12), randn(7)
    prior = prior_with(covariance, "margins", 0.0)[0] if covariance else prior
    dense, post = (prior.condition(design, y, 0.3, solver) for solver in ("qr", "iterative"))
    lower = dense.sample() - 0.05
    expected = dense.bounded(lower).mode
    forbid_roots(monkeypatch)
    monkeypatch.delattr(mode, "dual_mode")
    close(post.bounded(lower).mode, expected, 1e-7)
    with pytest.raises(ValueError, match="by 0.25 or more"):
        _ = post.bounded(dense.mean + 0.25).mode


def test_iteration_falls_back_on_the_dense_method(monkeypatch):
    prior, _, mean, C = prior_with("smooth", "fixed", 0.0)
    monkeypatch.setattr(mode, "_FEWEST_PRODUCTS", 0)
    monkeypatch.setattr(mode, "MOST_PRODUCTS", 0)
    check(prior, mean, C, *bounds_near(mean, C, np.random.default_rng(0)))
    forbid_roots(monkeypatch)
    with pytest.raises(torch.linalg.LinAlgError, match="too hard.*widen"):
        check(prior, mean, C, *bounds_near(mean, C, np.random.default_rng(0)))


@pytest.fixture
def products(monkeypatch):
    """A list that gains an item at each product of an iteration."""
    taken, times = [], projected_newton.BoxProblem._times
    monkeypatch.setattr(
        projected_newton.BoxProblem, "_times", lambda self, x: taken.append(1) or times(self, x)
    )
    return taken


def days_from_months(totals):
    sums = np.kron(np.eye(len(totals)), np.ones((1, 30)))
    structure = sp.constrained((sums.shape[1],), sums, totals)
    return sp.StructuredPrior(structure, base_covariance=sp.Smooth(30.0, 2)), sums


def test_steps_that_each_take_an_iterative_solve_give_way_to_the_dense_method(products):
    series, variances = sp.unstructured((300,)), randn(300).square() + 0.1
    trend = sp.StructuredPrior(series, base_covariance=sp.Smooth(40.0, 2))
    prior = (trend + sp.StructuredPrior(series, 0.1, base_covariance=variances)).double()
    design, y = randn(50, 300), 10 * randn(50)
    found = prior.condition(design, y, 1.0, "iterative").bounded(0).mode
    assert not products
    close(found, prior.condition(design, y, 1.0, "qr").bounded(0).mode, 1e-6)


def test_a_slow_iteration_gives_way_to_the_dense_method(products):
    totals = 30 * np.random.default_rng(0).lognormal(0, 1.5, 14) * (np.arange(14) % 5 > 0)
    prior, sums = days_from_months(totals)
    steps = np.diff(np.eye(420), axis=0)
    stack = np.vstack([1e5 * sums, np.eye(420) / 900 + steps.T @ steps])
    expected, _ = scipy.optimize.nnls(stack, np.append(1e5 * totals, np.zeros(420)), maxiter=10**5)
    close(prior.bounded(0).mode, expected, 1e-4)
    assert 0 < len(products) < 100  # the iteration alone takes thousands

    totals[3] = -3
    with pytest.raises(ValueError, match="by 0.1 or more"):
        _ = days_from_months(totals)[0].bounded(0).mode
    assert len(products) < 400


def test_a_quick_iteration_needs_no_root(products):
    prior = sp.StructuredPrior(sp.unstructured((24, 24)), base_covariance=sp.Smooth())
    bounded = sp.complete(randn(24, 24), prior, noise=0.01).bounded(0)
    assert bounded.mode.min() == 0 and products and "root" not in vars(bounded._covariance)


@pytest.mark.parametrize("solver", ["qr", "sparse", "iterative"])
@pytest.mark.parametrize(("order", "size"), [(1, 20), (2, 20), (2, 3)])
def test_a_random_walk_agrees_with_lsq_linear(order, size, solver, method):
    prior = sp.StructuredPrior(sp.unstructured((size,)), base_covariance=sp.RandomWalk(order))
    seen = np.arange(0, size, 2)
    y = np.cos(seen) - 0.1
    stack = np.vstack([np.eye(size)[seen], np.diff(np.eye(size), order, axis=0)])
    expected = scipy.optimize.lsq_linear(
        stack, np.append(y, np.zeros(size - order)), (0, 0.4), "bvls"
    )
    posterior = prior.condition(sp.Entries(seen[:, None]), y, 1.0, solver)
    close(posterior.bounded(0, 0.4).mode, expected.x, 1e-7)


def test_undetermined_flat_directions_are_refused():
    prior = sp.StructuredPrior(sp.unstructured((5,)), base_covariance=sp.RandomWalk(2))
    for improper in (prior, prior.condition(np.eye(1, 5), np.ones(1))):
        with pytest.raises(ValueError, match="improper.*within bounds"):
            improper.bounded(0)


@pytest.mark.parametrize("covariance", ["variances", "zeros", "smooth", "dense"])
@pytest.mark.parametrize("name", ["skew", "fixed", "margins", "stochastic_band", "many_rows"])
def test_a_conflict_is_measured(covariance, name, method):
    prior, _, mean, C = prior_with(covariance, name, 0.0)
    lower, root = mean + np.random.default_rng(0).uniform(0.5, 1, len(mean)), root_of(C)
    cost, walls = np.append(0 * root[0], 1), -np.column_stack([root, np.ones(len(root))])
    least = scipy.optimize.linprog(cost, walls, mean - lower, bounds=(None, None)).fun
    with pytest.raises(ValueError, match="cannot be met") as caught:
        _ = prior.bounded(lower.reshape(prior.structure.shape)).mode
    close(float(re.findall(r"by (\S+) or more", str(caught.value))[0]), least, 0.01)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("covariance", ["variances", "smooth"])
def test_bounds_that_leave_one_point(dtype, covariance, method):
    structure = sp.known_sums((3, 7), (1,), torch.full((3,), 0.7, dtype=dtype))
    prior = sp.StructuredPrior(structure, base_covariance=belief(covariance, (3, 7))[0]).to(dtype)
    found = prior.bounded(0.1).mode
    assert found.dtype == dtype and found.double().min() >= 0.1
    close(found, np.full((3, 7), 0.1), 1e-6)


@pytest.mark.parametrize("seed", [7, 8, 199])
def test_more_bounds_hold_than_there_are_free_values(seed, method):
    prior, _, mean, C = prior_with("smoother", "many_rows", 0.0)
    random = np.random.default_rng(seed)
    lower = mean + C @ random.normal(size=12) - random.choice([0, 0.3], 12, p=[0.8, 0.2])
    check(prior, mean, C, lower, lower + np.inf)


def test_bounds_that_hold_already_change_nothing():
    prior = prior_with("smooth", "margins", 0.0)[0]
    for bounded in (prior.bounded(), prior.bounded(-1e30, math.inf)):
        bounded.mode.zero_()
        close(bounded.mode, prior.mean)
    assert repr(bounded).endswith("12 lower and 0 upper bounds)")


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        (math.nan, None, "lower holds NaN"),
        (None, -math.inf, "upper holds -inf"),
        (np.zeros(3), None, r"lower has shape \(3,\), but must be a number or \(2, 3\)"),
        (np.eye(2, 3), 0.5, r"lower is 1.0 at index \(0, 0\), above upper"),
    ],
)
def test_bad_bounds(lower, upper, message):
    with pytest.raises(ValueError, match=message):
        sp.StructuredPrior(sp.hankel((2, 3))).bounded(lower, upper)


def test_totals_of_zero_do_not_stall_a_table(monkeypatch):
    monkeypatch.setattr(balancing, "MOST_STEPS", 150)
    forbid_roots(monkeypatch)  # so that nothing takes over
    random, shape = np.random.default_rng(0), (20, 20, 20)
    truth = 10 ** random.uniform(0, 4, shape) * (random.random(shape) >= 0.5)
    old = truth * np.exp(1.5 * random.normal(size=shape))
    truth *= random.random(shape) < 0.3
    rows, columns, tubes = (sp.known_sums(shape, dim, truth.sum(dim)) for dim in range(3))
    totals = rows & columns & tubes
    found = sp.StructuredPrior(totals, mean=old, base_covariance=old).bounded(0).mode
    assert found.min() == 0 and totals.contains(found)


def test_the_mode_is_exact_when_nnls_runs_out_of_steps(monkeypatch):
    def give_up(*args, **kwargs):
        raise RuntimeError("Maximum number of iterations reached.")

    monkeypatch.setattr(scipy.optimize, "nnls", give_up)
    for seed in range(230, 290):
        random = np.random.default_rng(seed)
        size, rows = int(random.integers(3, 40)), int(random.integers(2, 80))
        design, y = random.normal(size=(rows, size)), 3 * random.normal(size=rows)
        prior = sp.StructuredPrior(sp.unstructured((size,)))
        mode = prior.condition(design, y, 0.01).bounded(0, 0.5).mode.numpy()
        # At the optimum, a step down the gradient and back into the box goes nowhere.
        gradient = design.T @ (design @ mode - y) + 0.01 * mode
        np.testing.assert_allclose((mode - gradient).clip(0, 0.5), mode, atol=1e-7)
