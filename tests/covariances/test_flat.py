"""Beliefs with flat directions, against dense precisions on the structure's null space."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import torch
from linear_operator.utils.warnings import NumericalWarning

import torch_structprior as sp

from ..oracle import close

SOLVERS = "auto", "qr", "cholesky", "sparse", "iterative"


def walk(shape, order, dims=None, periodic=False):
    """`Σ_d D_dᵀ D_d`."""
    size, total = int(np.prod(shape)), 0
    for dim in range(len(shape)) if dims is None else dims:
        steps = np.eye(size).reshape(*shape, size)
        for _ in range(order):
            steps = np.roll(steps, -1, dim) - steps if periodic else np.diff(steps, axis=dim)
        total = total + steps.reshape(-1, size).T @ steps.reshape(-1, size)
    return total


def islands():
    return scipy.linalg.block_diag(walk((2, 3), 1), 3 * walk((5,), 1), np.zeros((1, 1)))


def slopes():
    return np.stack([np.ones(12), 1000 + np.arange(12)], 1)


BELIEFS = {
    "level": ((12,), lambda: sp.RandomWalk(), walk((12,), 1)),
    "slope": ((12,), lambda: sp.RandomWalk(2), walk((12,), 2)),
    "third": ((12,), lambda: sp.RandomWalk(3), walk((12,), 3)),
    "ring": ((12,), lambda: sp.RandomWalk(2, periodic=True), walk((12,), 2, periodic=True)),
    "grid": ((3, 4), lambda: sp.RandomWalk(), walk((3, 4), 1)),
    "plate": ((3, 4), lambda: sp.RandomWalk(2), walk((3, 4), 2)),
    "rows": ((2, 6), lambda: sp.RandomWalk(2, dims=1), walk((2, 6), 2, [1])),
    "islands": ((12,), lambda: sp.Precision(scipy.sparse.csr_array(islands())), islands()),
    "found": ((12,), lambda: sp.Precision(walk((12,), 2)), walk((12,), 2)),
    "given": ((12,), lambda: sp.Precision(walk((12,), 2), slopes()), walk((12,), 2)),
}


def log_pdet(matrix):
    values = np.linalg.eigvalsh(matrix)
    values = values[values > 1e-10]
    return np.log(values).sum(), len(values)


def exact(Q, A, b, X, y, noise):
    """The mean, covariance and log evidence, at unit density along the flat directions."""
    V = scipy.linalg.null_space(A) if len(A) else np.eye(len(Q))
    start = np.linalg.pinv(A) @ b
    start = start - V @ np.linalg.pinv(V.T @ Q @ V, 1e-10) @ V.T @ Q @ start
    H = V.T @ (Q + X.T @ X / noise) @ V
    x = V @ np.linalg.solve(H, V.T @ X.T @ (y - X @ start) / noise)
    square = x @ Q @ x + np.square(y - X @ (start + x)).sum() / noise
    logdet, rank = log_pdet(V.T @ Q @ V)
    terms = square + len(y) * np.log(noise) + np.linalg.slogdet(H)[1] - logdet
    evidence = -(terms + (len(y) + rank - len(H)) * np.log(2 * np.pi)) / 2
    return start + x, V @ np.linalg.solve(H, V.T), evidence


def prior_of(name, A=None, b=None, outputscale=1.0):
    shape, belief, _ = BELIEFS[name]
    structure = sp.unstructured(shape) if A is None or not len(A) else sp.constrained(shape, A, b)
    return sp.StructuredPrior(structure, outputscale, base_covariance=belief()).double()


@pytest.mark.parametrize("name, equations", itertools.product(BELIEFS, [0, 1, 5]))
@pytest.mark.parametrize("solver", SOLVERS)
@torch.no_grad()
def test_a_posterior_that_the_data_make_proper(name, equations, solver):
    random = np.random.default_rng(0)
    A, b = random.normal(size=(equations, 12)), random.normal(size=equations)
    X, y = random.normal(size=(7, 12)) * (random.random((7, 12)) < 0.5), random.normal(size=7)
    posterior = prior_of(name, A, b, 2.5).condition(scipy.sparse.csr_array(X), y, 0.3, solver)
    mean, P, evidence = exact(BELIEFS[name][2] / 2.5, A, b, X, y, 0.3)
    close(posterior.mean.flatten(), mean, 1e-6)
    close(posterior.covariance.to_dense(), P, 1e-6)
    if solver != "iterative":
        close(posterior.variance.flatten(), P.diagonal(), 1e-8)
        close(posterior.log_evidence, evidence, 1e-8)
    draws = posterior.sample(2000, generator=torch.Generator().manual_seed(0)).flatten(1).numpy()
    assert np.abs(draws.var(0) / P.diagonal() - 1).max() < 0.2


@pytest.mark.parametrize("name", BELIEFS)
@torch.no_grad()
def test_a_prior_that_the_structure_makes_proper(name):
    random = np.random.default_rng(1)
    A, b, Q = random.normal(size=(5, 12)), random.normal(size=5), BELIEFS[name][2] / 2.5
    prior = prior_of(name, A, b, 2.5)
    mean, C, _ = exact(Q, A, b, np.zeros((0, 12)), np.zeros(0), 1.0)
    close(prior.mean.flatten(), mean, 1e-8)
    close(prior.variance.flatten(), C.diagonal(), 1e-8)
    close(prior.covariance.to_dense(), C, 1e-8)
    draws = prior.sample(2000, generator=torch.Generator().manual_seed(0))
    assert np.abs(draws.flatten(1).numpy().var(0) / C.diagonal() - 1).max() < 0.2
    x, (logdet, rank) = draws[0].flatten().numpy() - mean, log_pdet(C)
    close(prior.log_prob(draws[0]), -(x @ Q @ x + logdet + rank * np.log(2 * np.pi)) / 2, 1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
@torch.no_grad()
def test_an_island_without_data_stays_at_its_mean_with_infinite_variance(solver):
    index, y = np.array([[0], [4]]), np.array([1.0, 3.0])
    posterior = prior_of("islands").condition(sp.Entries(index), y, 0.3, solver)
    mean, P, _ = exact(walk((2, 3), 1), np.zeros((0, 6)), np.zeros(0), np.eye(6)[[0, 4]], y, 0.3)
    close(posterior.mean, np.r_[mean, np.zeros(6)], 1e-7)
    assert posterior.variance[6:].isinf().all()
    close(posterior.variance[:6], P.diagonal(), 0.5 if solver == "iterative" else 1e-8)


@pytest.mark.parametrize("name", ["slope", "islands"])
def test_an_improper_prior_refuses_draws_and_a_density(name):
    prior = prior_of(name)
    for ask in (lambda: prior.sample(1), lambda: prior.log_prob(torch.zeros(12))):
        with pytest.raises(ValueError, match="flat"):
            ask()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("belief", [sp.RandomWalk(2), sp.Smooth(2.0)], ids=repr)
@torch.no_grad()
def test_as_a_kernel_it_is_over_the_values_of_a_tied_structure(belief, solver):
    index, y = np.array([[0, 0], [1, 2], [2, 1], [3, 3], [3, 4]]), np.array([1.0, 2, 4, 3, 5])
    tied = sp.StructuredPrior(sp.hankel((4, 5)), 2.0, kernel=belief).double()
    series = sp.StructuredPrior(sp.unstructured((8,)), 2.0, base_covariance=belief).double()
    found = tied.condition(sp.Entries(index), y, 0.2, solver)
    expected = series.condition(sp.Entries(index.sum(1, keepdims=True)), y, 0.2, "qr")
    values = np.add.outer(np.arange(4), np.arange(5))
    close(found.mean, expected.mean[values], 1e-6)
    if solver != "iterative":
        close(found.variance, expected.variance[values], 1e-8)
        close(found.log_evidence, expected.log_evidence, 1e-8)


@pytest.mark.parametrize("name", ["level", "slope", "plate"])
@pytest.mark.parametrize("solver", ["auto", "qr", "sparse"])
@torch.no_grad()
def test_exact_entries_beside_a_total(name, solver):
    shape, _, Q = BELIEFS[name]
    seen, y = np.array([0, 3, 7, 8, 11]), np.array([1.0, -2, 4, 3, 5])
    index = np.stack(np.unravel_index(seen, shape), 1)
    posterior = prior_of(name, np.ones((1, 12)), np.array([9.0])).condition(
        sp.Entries(index), y, 0.0, solver
    )
    A = np.vstack([np.ones(12), np.eye(12)[seen]])
    mean, P, _ = exact(Q, A, np.r_[9.0, y], np.zeros((0, 12)), np.zeros(0), 1.0)
    close(posterior.mean.flatten(), mean, 1e-8)
    close(posterior.variance.flatten(), P.diagonal(), 1e-8)


@pytest.mark.parametrize("solver", ["qr", "cholesky", "sparse"])
def test_the_evidence_has_the_right_slope_in_the_outputscale(solver):
    X, y = np.eye(12)[::2], np.array([1.0, 2, 4, 3, 5, 9])
    prior = prior_of("slope")
    prior.condition(scipy.sparse.csr_array(X), y, 0.3, solver).log_evidence.backward()
    ends = [
        exact(walk((12,), 2) / np.exp(step), np.zeros((0, 12)), np.zeros(0), X, y, 0.3)[2]
        for step in (1e-5, -1e-5)
    ]
    close(prior.raw_outputscale.grad, (ends[0] - ends[1]) / 2e-5, 1e-5)


def test_a_wrong_null_space_is_refused():
    Q = walk((12,), 2)
    with pytest.raises(ValueError, match="not in the null space"):
        sp.Precision(Q, np.arange(12.0) ** 2)
    with pytest.raises(ValueError, match="give every column"):
        sp.Precision(Q, np.ones(12))
    with pytest.raises(ValueError, match="negative"):
        sp.Precision(Q - 0.1 * np.eye(12))


def noisy_walk(size=60):
    random = np.random.default_rng(2)
    y = np.sin(np.arange(size) / 6) + 0.2 * random.normal(size=size)
    return np.flatnonzero(random.random(size) < 0.8), y


@pytest.mark.parametrize("solver, trend", [("auto", 1e7), ("cholesky", 1e2), ("sparse", 1e7)])
@pytest.mark.parametrize("noise", [None, 0.05])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_learning_finds_the_best_scales_under_any_trend(solver, trend, noise, unit):
    (seen, y), Q = noisy_walk(), walk((60,), 2)

    def depth(logs):
        none = np.zeros((0, 60)), np.zeros(0)
        variance = noise or np.exp(logs[1])
        return -exact(Q / np.exp(logs[0]), *none, np.eye(60)[seen], y[seen], variance)[2]

    best = scipy.optimize.minimize(depth, [-6.0, -3.0], method="Nelder-Mead").x
    prior = sp.StructuredPrior(sp.unstructured((60,)), base_covariance=sp.RandomWalk(2)).double()
    given = unit * (y + trend * (1 + np.arange(60) / 60))[seen]
    posterior = sp.maximize_evidence(
        prior, sp.Entries(seen[:, None]), given, noise and noise * unit**2, solver
    )
    found = np.log([prior.outputscale.item(), posterior.noise.item()]) - 2 * np.log(unit)
    assert depth(found) < depth(best) + 1e-3


@pytest.mark.parametrize("solver", ["qr", "sparse"])
def test_an_island_without_data_changes_nothing_that_is_learned(solver):
    (seen, y), learned = noisy_walk(), []
    for Q in walk((60,), 1), scipy.linalg.block_diag(walk((60,), 1), walk((4,), 1)):
        prior = sp.StructuredPrior(sp.unstructured((len(Q),)), base_covariance=sp.Precision(Q))
        posterior = sp.maximize_evidence(prior, sp.Entries(seen[:, None]), y[seen], solver=solver)
        learned.append(np.log([prior.outputscale.item(), posterior.noise.item()]))
    close(learned[0], learned[1], 1e-2)


def test_learning_says_when_rounding_stops_it():
    y = np.arange(20_000) + np.random.default_rng(0).normal(size=20_000)
    prior = sp.StructuredPrior(sp.unstructured(y.shape), base_covariance=sp.RandomWalk(2))
    with pytest.warns(NumericalWarning, match="smaller outputscale"):
        posterior = sp.complete(y, prior, learn=True)
    assert (posterior.mean - torch.arange(20_000)).abs().max() < 0.3


def test_probes_refuse_to_learn_it():
    with pytest.raises(ValueError, match="flat directions"):
        sp.complete(np.arange(12.0), prior_of("slope"), learn=True, solver="iterative")


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@torch.no_grad()
def test_each_entry_may_have_its_own_unit(solver, dtype):
    random = np.random.default_rng(3)
    Q = scipy.linalg.block_diag(walk((2, 3), 1), 3 * walk((6,), 1))
    units, X = 10 ** random.uniform(-6, 6, 12), random.normal(size=(5, 12))
    y, belief = random.normal(size=5), sp.Precision((Q / np.outer(units, units)).astype(dtype))
    prior = sp.StructuredPrior(sp.unstructured((12,)), base_covariance=belief)
    design = scipy.sparse.csr_array((X / units).astype(dtype))
    posterior = prior.condition(design, y.astype(dtype), 0.3, solver)
    mean, P, _ = exact(Q, np.zeros((0, 12)), np.zeros(0), X, y, 0.3)
    close(posterior.mean.numpy() / units, mean, 1e-4)
    close(posterior.variance.numpy() / units**2, P.diagonal(), 1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@torch.no_grad()
def test_a_row_that_ties_cancel_determines_nothing(solver):
    prior = sp.StructuredPrior(sp.tied([0, 0, 0]), base_covariance=sp.RandomWalk()).double()
    posterior = prior.condition(scipy.sparse.csr_array([[0.1, 0.2, -0.3]]), [1.0], 0.5, solver)
    assert posterior.variance.isinf().all() and not posterior.mean.any()


@torch.no_grad()
def test_iteration_finds_a_solution_that_is_wholly_flat():
    line = 3.0 + np.arange(12)
    posterior = prior_of("slope").condition(np.eye(12)[::2], line[::2], 0.3, "iterative")
    close(posterior.mean, line, 1e-8)


def singular_precision(random, null):
    """Q with the null vector `null`, and no entry that a float holds exactly."""
    rows = random.normal(size=(2 * len(null), len(null)))
    rows -= np.outer(rows @ null, null) / (null @ null)
    return rows.T @ rows


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_flat_direction_that_hardly_moves_some_values_is_found(dtype):
    for random in map(np.random.default_rng, range(20)):
        Q = singular_precision(random, random.permutation([1.0, -0.7, 0.02, 0.03, 0.02, -0.01]))
        prior = sp.StructuredPrior(sp.unstructured((6,)), kernel=sp.Precision(Q.astype(dtype)))
        assert prior.variance.isinf().all()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("given", [False, True])
def test_a_small_outputscale_does_not_magnify_the_rounding_of_a_precision(solver, given):
    random = np.random.default_rng(0)
    null, y = random.uniform(0.5, 1, 6), random.normal(size=6) + 3
    Q = singular_precision(random, null)
    belief = sp.Precision(Q.astype(np.float32), null if given else None)
    prior = sp.StructuredPrior(sp.unstructured((6,)), 1e-6, base_covariance=belief).double()
    posterior = prior.condition(scipy.sparse.eye_array(6), y, 1.0, solver)
    covariance = np.linalg.inv(Q / 1e-6 + np.eye(6))
    close(posterior.mean, covariance @ y, 1e-5)
    close(posterior.variance, covariance.diagonal(), 1e-5)


def forecast(order, horizon, season):
    """The learned prior and the posterior, for a slow sine with this many NaN after it."""
    times = np.arange(3000 + horizon)
    y = np.sin(times / 100) + 0.1 * np.random.default_rng(0).normal(size=len(times))
    prior = sp.StructuredPrior(sp.unstructured(len(y)), base_covariance=sp.RandomWalk(order))
    prior = prior + sp.StructuredPrior(sp.tied(times % 7)) if season else prior
    return prior.parts[0], sp.complete(np.where(times < 3000, y, np.nan), prior, learn=True)


@pytest.mark.parametrize("season", [False, True])
@pytest.mark.parametrize(("order", "horizon"), [(2, 2500), (3, 200)])
def test_a_long_forecast_changes_nothing_that_is_learned(order, horizon, season):
    expected, before = forecast(order, 0, season)
    with pytest.warns(NumericalWarning, match="may have lost"):
        found, after = forecast(order, horizon, season)
    close(found.outputscale / expected.outputscale, 1.0, 0.05)
    close(after.mean[:3000], before.mean, 2e-3)
    close(after.stddev[:3000] / before.stddev, np.ones(3000), 0.02)


@pytest.mark.parametrize("season", [False, True])
def test_a_forecast_too_long_to_learn_from_is_refused(season):
    with pytest.raises(torch.linalg.LinAlgError, match="gap"):
        forecast(2, 10_000, season)
