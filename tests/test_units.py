"""Rounding is not signal, and signal is not rounding, whatever the units of one row or entry."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
import torch

import torch_structprior as sp
from tests import oracle
from tests.oracle import close
from tests.random_problems.questions import examine
from torch_structprior.covariances.dense import Dense
from torch_structprior.covariances.kronecker import Kronecker

EXACT = ["auto", "cholesky", "qr", "dual"]


def numbers(tensor):
    return tensor.detach().double().numpy()


def given(mean, C, A, b):
    """`N(mean, C)` given the independent equations `A w = b`."""
    gain = C @ A.T @ np.linalg.inv(A @ C @ A.T)
    return mean + gain @ (b - A @ mean), C - gain @ A @ C


def test_a_singular_float32_covariance_keeps_its_small_series():
    random = np.random.default_rng(0)
    upper = np.vstack([np.ones(6), np.kron(np.eye(2), np.ones(3))])
    S, A = np.vstack([upper, np.eye(6)]), np.hstack([np.eye(3), -upper])
    sizes = np.array([3000, 3000, 3000, 1, 1, 0.0])
    errors = random.normal(size=(200, 6)) * sizes @ S.T
    C = np.cov((errors + 0.3 * errors.std(0) * random.normal(size=errors.shape)).T).astype("f4")
    forecasts = (S @ (10 * sizes) + errors.std(0) * random.normal(size=9)).astype("f4")
    prior = sp.StructuredPrior(sp.constrained((9,), A), mean=forecasts, base_covariance=C)
    mean, K = given(forecasts, C.astype(float), A, 0)
    close(prior.mean, mean, 1e-5)
    close(prior.stddev, np.sqrt(np.diag(K).clip(0)), 1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("form", ["dense", "sparse", "blocks"])
@pytest.mark.parametrize("correlated", [False, True])
def test_the_units_of_the_entries_change_nothing(correlated, form, dtype):
    random = np.random.default_rng(1)
    A = random.normal(size=(5, 9)) * (random.random((5, 9)) < 0.6)
    root, units = random.normal(size=(9, 20)) / 4, np.logspace(-6, 6, 9)
    C = root @ root.T if correlated else np.diag((root**2).sum(1))
    start, b = random.normal(size=9), random.normal(size=5)
    rows = (np.vstack([A, A[0] + A[1]]) / units).astype(dtype)
    right = np.append(b, b[0] + b[1]).astype(dtype)
    stated = {
        "dense": (rows, right),
        "sparse": (scipy.sparse.csr_array(rows), right),
        "blocks": (iter([rows[:2], rows[2:]]), iter([right[:2], right[2:]])),
    }
    structure = sp.constrained((9,), *stated[form])
    covariance = (C * np.outer(units, units)).astype(dtype)
    prior = sp.StructuredPrior(structure, mean=start * units, base_covariance=covariance)
    mean, K = given(start, C, A, b)
    tolerance = 1e-9 if dtype == np.float64 else 1e-4
    assert structure.rank == 4
    close(numbers(prior.mean) / units, mean, tolerance)
    close(numbers(prior.variance) / units**2, np.diag(K), tolerance)
    unbounded = np.full(9, -math.inf)
    lower = np.where(np.arange(9) == 0, mean + 1, unbounded)  # on the smallest entry
    mode, _ = given(mean, K, np.eye(9)[:1], lower[:1])
    close(numbers(prior.bounded(lower * units).mode) / units, mode, 10 * tolerance)


def margins(table, rows, columns):
    totals = sp.known_sums(table.shape, 1, rows) & sp.known_sums(table.shape, 0, columns)
    return sp.StructuredPrior(totals, mean=table, base_covariance=table)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_total_of_an_empty_row_cannot_be_met(dtype):
    old = (1000 * np.random.default_rng(0).random((100, 100))).astype(np.float32)
    old[0] = 0
    rows, columns = old.sum(1, dtype=dtype), old.sum(0, dtype=dtype)
    close(margins(old, rows, columns).mean[0], np.zeros(100))
    rows[0], columns[0] = 0.5, columns[0] + 0.5
    with pytest.raises(ValueError, match="conflicts .* by 0.5;"):
        margins(old, rows, columns)


@pytest.mark.parametrize("transposed", [False, True])
def test_the_rounding_of_large_totals_does_not_reach_small_ones(transposed):
    random = np.random.default_rng(0)
    old = random.uniform(1, 2, (30, 20)) * np.logspace(-2, 5, 30)[:, None]
    old = old.T if transposed else old
    new = old * random.uniform(0.9, 1.1, old.shape)
    rows, columns = new.sum(1).astype(np.float32), new.sum(0).astype(np.float32)
    mean = numbers(margins(old, rows, columns).mean)
    close(mean.sum(1) / rows, np.ones(len(rows)), 1e-5)
    close(mean.sum(0) / columns, np.ones(len(columns)), 1e-5)


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("dense", [False, True])
def test_an_exact_row_that_repeats_a_known_sum(dense, solver):
    rows, y = np.array([[1.0, 1, 1, 1], [1, 0, 0, 0], [0, 1, 0, 2]]), np.array([1.0, 0.3, 0.5])
    C = np.diag([1.0, 2, 3, 4]) + 0.5 * dense
    prior = sp.StructuredPrior(sp.known_sums((4,), 0, 1.0), base_covariance=C)
    mean, K = given(np.zeros(4), C, rows[:1], y[:1])
    marginal = scipy.stats.multivariate_normal(rows[1:] @ mean, rows[1:] @ K @ rows[1:].T)
    close(prior.condition(rows, y, 0.0, solver).log_evidence, marginal.logpdf(y[1:]), 1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_exact_rows_at_slack_inf_in_any_units(unit):
    random = np.random.default_rng(0)
    X, y, noise = random.normal(size=(12, 9)), random.normal(size=12), np.repeat([0, 1.0], [5, 7])

    def mean(unit):
        prior = sp.StructuredPrior(sp.hankel((3, 3)), unit**2, math.inf)
        return prior.condition(X, y * unit, noise * unit**2).mean / unit

    close(mean(unit), mean(1.0))


def test_a_prior_that_leaves_nothing_free():
    only_zero = sp.constrained((3,), np.array([[1.0, 2, 3], [0, 1, 1], [2, 0, 1]]))
    prior = sp.StructuredPrior(only_zero, mean=[0.3, 1.7, -2.1], base_covariance=sp.Smooth(2.0))
    close(prior.log_prob(np.zeros(3)), 0.0)

    W = 0.44 * np.array([[0.0, 1, -1], [-1, 0, 1], [1, -1, 0]])
    variances = np.array([[0.0, 0.8, 0.0], [1.1, 0.0, 2.0], [0.0, 0.0, 1.8]])
    structure = sp.skew_symmetric((3, 3)) & sp.known_sums((3, 3), 1, 0.0)
    prior = sp.StructuredPrior(structure, mean=W, base_covariance=variances)
    X = np.random.default_rng(0).normal(size=(6, 9))
    y = X @ W.ravel()
    close(prior.condition(X, y, 0.0, "qr").leave_one_out(X, y), y)


@pytest.mark.parametrize("seed", [126, 171])
def test_sparse_equations_that_ties_have_met(seed):
    random, A = np.random.default_rng(seed), np.zeros((21, 64))
    for row in A:
        at = random.choice(64, random.integers(1, 4), replace=False)
        row[at] = random.choice([-1, 1], len(at)) * random.integers(2, 7, len(at)) / 4
    below = np.eye(64)[np.tril(np.ones((8, 8), bool), -1).ravel()]
    structure = sp.constrained((8, 8), scipy.sparse.csr_array(A)) & sp.triangular((8, 8), True)
    basis = scipy.linalg.null_space(np.vstack([A, below]), 1e-10)
    prior = sp.StructuredPrior(structure, base_covariance=np.ones((8, 8)))
    close(prior.variance.flatten(), (basis**2).sum(1))


def test_a_float32_product_is_hankel_to_its_rounding():
    """Entries near zero carry the rounding error of the terms that cancelled in them."""
    phases = torch.outer(torch.arange(60.0).double(), torch.tensor([0.3, 0.71]).double())
    cos, sin = phases.cos().float(), phases.sin().float()
    H = 1000 * (cos @ cos.T - sin @ sin.T)
    posterior = sp.complete(H, sp.StructuredPrior(sp.hankel((60, 60))), noise=0.0)
    close(posterior.mean / 1000, H / 1000, 1e-6)


def test_the_gradient_in_a_design_whose_normal_equations_are_singular():
    random = np.random.default_rng(0)
    X, turn, more, y = (torch.tensor(random.normal(size=s)) for s in ((4, 9), (4, 9), (6, 9), 10))
    X[3] = X[0]
    prior = sp.StructuredPrior(sp.hankel((3, 3)), slack=0.5)

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    first = prior.condition(X + step * turn, y[:4], 0.3, "cholesky")
    first.condition(more, y[4:], 0.3, "qr").mean.sum().backward()

    # `H mean = Φᵀ y`, so `H d(mean) = dΦᵀ (y - Φ mean) - Φᵀ dΦ mean`.
    C = oracle.covariance(oracle.named("hankel", (3, 3)), 1.0, 0.5)
    rows, moves, y = np.vstack([X, more]), np.vstack([turn, 0 * more]), y.numpy()
    H = rows.T @ rows + 0.3 * np.linalg.inv(C)
    mean = np.linalg.solve(H, rows.T @ y)
    slopes = np.linalg.solve(H, moves.T @ (y - rows @ mean) - rows.T @ moves @ mean)
    close(step.grad, slopes.sum(), 1e-9)


@pytest.mark.parametrize("covariance", [np.array([1.0, 3.0]), sp.Smooth(2.0)], ids=type)
@torch.no_grad()
def test_a_prior_that_leaves_nothing_free_has_a_density_at_its_draws(covariance):
    structure = sp.constrained((2,), scipy.sparse.csr_array([[1.0, 0.3], [0.7, -1.0]]))
    prior = sp.StructuredPrior(structure, base_covariance=covariance).double()
    assert prior.log_prob(prior.sample((5,))).abs().max() < 1e-12


@pytest.mark.parametrize("solver", ["qr", "cholesky"])
@torch.no_grad()
def test_the_support_is_judged_in_each_entrys_unit(solver):
    units = np.array([1e6, 1e-6, 1e-6])
    prior = sp.StructuredPrior(sp.unstructured((3,)), base_covariance=units**2)
    posterior = prior.condition(np.array([[0.0, 1e6, -1e6]]), np.zeros(1), 0.0, solver)
    on, off = (posterior.log_prob(units * w).item() for w in ([1, 1, 1], [1, 1, 2]))
    assert on == pytest.approx(-1.5 - np.log(2 * np.pi)) and off == -np.inf


def test_rounding_in_float32_equations_gives_no_room_to_meet_a_bound():
    row = np.array([0.3, 0.7, 0.0])
    A = np.array([row, row / 3 + [0, 0, 1]], np.float32)  # which fix the last entry at 0
    prior = sp.StructuredPrior(sp.constrained((3,), A), base_covariance=np.array([1.0, 2.0, 1.0]))
    with pytest.raises(ValueError, match="lower and upper"):
        prior.bounded(lower=np.array([-np.inf, -np.inf, 1.0])).mode  # noqa: B018


@pytest.mark.parametrize("trains", [False, True])
def test_a_fixed_entry_keeps_the_unit_of_its_variance(trains):
    units = np.array([1e-2, 1e3, 1e-6], np.float32)
    structure = sp.fixed_entries(np.array([False, False, True]), units)
    prior = sp.StructuredPrior(structure, base_covariance=units**2).requires_grad_(trains)
    on, off = (prior.log_prob(torch.tensor(units) * torch.tensor([1, 1, w])) for w in (1, 2))
    assert on.item() == pytest.approx(-1 - np.log(20 * np.pi)) and off == -np.inf
    close(numbers(prior.bounded(lower=units).mode) / units, np.ones(3), 1e-6)
    with pytest.raises(ValueError, match="lower and upper .* by 1e-06"):
        prior.bounded(lower=units * np.float32([1, 1, 2])).mode  # noqa: B018


@pytest.mark.parametrize("solver", EXACT)
def test_an_exact_row_of_zeros_must_measure_zero_in_any_unit(solver):
    prior = sp.StructuredPrior(sp.unstructured((2,)), 1e-18)
    with pytest.raises(ValueError, match="contradict"):
        prior.condition(np.array([[1.0, 2], [0, 0]]), np.array([1e-9, 1e-11]), 0.0, solver)


@pytest.mark.parametrize("solver", EXACT)
def test_large_measurements_excuse_no_conflict_of_an_exact_row_of_zeros(solver):
    prior = sp.StructuredPrior(sp.unstructured((2,)))
    with pytest.raises(ValueError, match="contradict"):
        prior.condition(np.array([[1.0, 2], [0, 0]]), np.array([1e6, 1e-9]), 0.0, solver)


def test_a_small_float32_value_may_miss_by_a_millionth_of_the_largest():
    def seen_twice(gap):
        y = np.float32([0.01] * 30 + [1, 0.01 + gap])
        return sp.StructuredPrior(sp.unstructured((31,))).condition(
            np.eye(31, dtype="f4")[[*range(31), 0]], y, 0.0
        )

    close(seen_twice(1e-6).mean[0], 0.01, 1e-6)
    with pytest.raises(ValueError, match="contradict"):
        seen_twice(6e-6)


def test_a_large_singular_covariance_keeps_entries_twelve_decades_below_the_others():
    root = np.random.default_rng(0).normal(size=(400, 300)) / 300**0.5
    units = np.repeat([1e6, 1e-6], 200)
    C = root @ root.T * np.outer(units, units)
    prior = sp.StructuredPrior(sp.unstructured((400,)), base_covariance=C)
    close(numbers(prior.variance) / units**2, (root**2).sum(1))


def test_precise_rows_are_never_redundant_in_the_dual_solver():
    """The exact rows are nearly dependent, and their difference is measured again with noise."""
    X = np.array([[1.0, 0, 0], [1, 1e-3, 0], [1, 0, 0], [0, 1, 0], *[[0, 0, 1]] * 200])
    noise = np.array([0, 0, 0, 1e-6, *[1e-3] * 200])
    y = X @ [1.0, 2, 3] + noise**0.5
    prior = sp.StructuredPrior(sp.unstructured((3,))).double()
    found, expected = (prior.condition(X, y, noise, solver) for solver in ("dual", "qr"))
    close(found.mean, expected.mean, 1e-4)
    close(found.log_evidence, expected.log_evidence, 1e-3)


def test_leave_one_out_beside_an_exact_row_that_repeats_a_float32_equation():
    A = np.array([[-0.5, -1, 0.5, 0.5], [1.25, -1, -1, 0.5], [-1, -1.5, 1.25, -0.5]])
    units = np.array([758.68, 74.4, 470.41, 37183.77])
    structure = sp.constrained((4,), np.float32(A / units))
    prior = sp.StructuredPrior(structure, base_covariance=np.float32([0.5, 2, 4, 0.25] * units**2))
    for scale in np.linspace(0.01, 0.03, 10):
        X, y = np.float32([[0, 1, 0, 0], scale * A[1]] / units), np.float32([1, 0])
        close(prior.condition(X, y, 0.0, "qr").leave_one_out(X, y), np.zeros(2), 1e-5)


@torch.no_grad()
def test_an_entry_with_no_variance_borrows_the_smallest_unit():
    mean = np.float32([1e4, 1e-5, 1e-4])
    prior = sp.StructuredPrior(
        sp.unstructured((3,)), mean=mean, base_covariance=mean**2 * np.float32([1, 1, 0])
    )
    assert (
        prior.log_prob(mean).isfinite() and prior.log_prob(mean * np.float32([1, 1, 2])) == -np.inf
    )


def test_shared_noise_gives_a_unit_to_the_rows_of_an_entry_with_no_variance():
    prior = sp.StructuredPrior(sp.unstructured((2,)), base_covariance=np.float32([1e10, 0]))
    design, root = sp.Entries([[0], [1], [1]]), np.float32([[1e5, 0], [0, 1], [0, 1]])
    close(
        prior.condition(design, np.float32([1e5, 1, 1]), root @ root.T).mean / 1e5, [0.5, 0], 1e-6
    )
    with pytest.raises(ValueError, match="contradict"):
        prior.condition(design, np.float32([1e5, 1, 1.01]), root @ root.T)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("solver", ["cholesky", "qr"])
def test_an_exact_row_does_not_see_flat_directions_beside_an_untouched_one(solver, unit):
    null = np.array([[0, 0, 0, 1.0, 0], [1, 2, 0, 0, 1], [1, 0, 1, 0, 3], [0, 3, 1, 0, -3]]).T
    null[4, 3] = 0.5
    row = scipy.linalg.null_space(null.T).T.round(12)
    X = np.vstack([np.eye(5)[:2], np.eye(5)[0] - np.eye(5)[1]])

    def mean(unit):
        Q = sp.Precision(row.T @ row / unit**2, null)
        prior = sp.StructuredPrior(sp.unstructured((5,)), latent_covariance=Q)
        noise = np.array([1, 1, 0]) * unit**2
        return prior.condition(X, np.array([1, 2, 3]) * unit, noise, solver).mean / unit

    close(mean(unit), mean(1.0))


def test_the_evidence_of_exact_entries_that_float32_equations_tie_to_each_other():
    A = np.array(
        [[-1, -1.5, -1.5, 0.75, -0.5], [0.5, 0.75, 0.75, 0.5, 0.75], [0.5, 0.75, -1.25, 0.5, -1.25]]
    )
    units, own = np.array([1.15e-4, 8.21e-5, 1.6e4, 48.6, 4.54e3]), np.array([[0.3], [7], [1.1]])

    def evidence(dtype, solver):
        structure = sp.constrained((5,), (own * A / units).astype(dtype))
        prior = sp.StructuredPrior(structure, base_covariance=units**2)
        return prior.condition(
            sp.Entries([[1], [2], [3], [4]]), np.zeros(4), 0.0, solver
        ).log_evidence

    close(evidence("f4", "sparse"), evidence("f8", "qr"), 1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("solver", ["sparse", "qr"])
def test_an_exact_zero_where_the_equations_leave_a_mean_of_rounding_error(solver, dtype):
    random, units = np.random.default_rng(0), np.array([1e-2, 1e4, 1e2])
    A, member = random.normal(size=(3, 3)), np.array([0, 1.0, 2])
    structure = sp.constrained((3,), (A / units).astype(dtype), (A @ member).astype(dtype))
    prior = sp.StructuredPrior(structure, base_covariance=(units**2).astype(dtype))
    found = prior.condition(sp.Entries([[0]]), np.zeros(1, dtype), 0.0, solver)
    close(numbers(found.mean) / units, member, 1e-5)


def test_small_entries_that_stay_flat_keep_their_mean_beside_a_large_one():
    null, units = np.array([[1.0, 0, 1], [0, -1, 1]]).T, np.array([3e4, 6e-5, 2e-6])
    row = np.array([1.0, -1, -1]) / units
    Q = sp.Precision(np.outer(row, row), null * units[:, None])
    prior = sp.StructuredPrior(sp.unstructured((3,)), base_covariance=Q)
    found = prior.condition(np.array([[0.3, 0.7, 0.7]]) / units, np.ones(1), 0.0, "qr")
    shares = units[1:][::-1] ** 2 / (units[1:] ** 2).sum()  # of the least change
    close(numbers(found.mean) / units, [1, *shares], 1e-4)


def test_islands_that_no_data_reach_keep_their_mean_in_far_apart_units():
    examination = examine(73000282, "mid")
    assert not examination.failures and examination.counts["complete", "passed"]


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_one_factor_of_an_outer_product_in_its_own_unit(unit):
    random = np.random.default_rng(0)
    (first, *others), y = random.normal(size=(4, 6, 2)), random.normal(size=6)
    prior = sp.StructuredPrior(sp.symmetric((2,) * 4))
    found = prior.condition(sp.OuterProducts([unit * first, *others]), unit * y, unit**2, "dual")
    close(found.mean, prior.condition(sp.OuterProducts([first, *others]), y, 1.0, "qr").mean)


def test_the_null_space_of_a_kronecker_covariance_has_exact_zeros():
    random = np.random.default_rng(0)
    left, right = random.normal(size=(4, 4)), random.normal(size=(6, 3))
    right[2] = 0
    covariance = Kronecker([Dense.from_matrix(torch.tensor(a @ a.T), None) for a in (left, right)])
    null = covariance.null_part(torch.eye(24, dtype=torch.float64)).abs()
    assert ((null == 0) | (null > 1e-14)).all()


@pytest.mark.parametrize("large", [1.0, 1e12])
def test_a_large_fixed_entry_does_not_blur_the_bounds_of_small_ones(large):
    C = np.array([[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]])
    structure = sp.fixed_entries(np.array([True, False, False]), large)
    prior = sp.StructuredPrior(structure, base_covariance=C)
    close(prior.bounded([-math.inf, 1, -math.inf]).mode[1:], [1, 0.5], 1e-10)


def test_a_value_with_no_variance_and_no_mean_meets_no_small_bound():
    root = np.array([[1e6, 0], [1e-6, 1e-6], [0, 0]], "f4")
    prior = sp.StructuredPrior(sp.unstructured((3,)), base_covariance=root @ root.T)
    with pytest.raises(ValueError, match="cannot be met"):
        _ = prior.bounded(np.array([1e6, -math.inf, 1e-5], "f4")).mode


def test_a_small_total_of_held_entries_cannot_be_met_beside_a_large_one():
    sums = sp.known_sums((2, 2), 1, [1e-6, 1e5])
    with pytest.raises(ValueError, match="no variance where the mean conflicts"):
        _ = sp.StructuredPrior(sums, base_covariance=np.array([0, 0, 1e10, 1e10])).mean


def test_a_held_entry_in_a_small_unit_excuses_no_conflict_of_the_others():
    units, root = np.array([1e5, 1e5, 1e-7]), np.array([1.0, 1, 0])
    A, C = np.array([[1.0, -1, 1], [1, 0, 0]]) / units, np.outer(root * units, root * units)
    structure = sp.constrained((3,), scipy.sparse.csr_array(A.astype("f4")), np.ones(2, "f4"))
    with pytest.raises(ValueError, match="no variance where the mean conflicts"):
        _ = sp.StructuredPrior(structure, base_covariance=C.astype("f4")).mean


@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_a_small_unit_of_one_entry_hides_no_conflict_of_a_large_one(unit):
    A = scipy.sparse.csr_array(np.array([[1.0, 0], [1, 1], [0, 1]]) / [1, unit])
    assert sp.constrained((2,), A, [1.0, 2, 1]).rank == 0
    with pytest.raises(ValueError, match="the constraints conflict"):
        sp.constrained((2,), A, [1.001, 2, 1])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("solver", ["qr", "cholesky", "sparse", "iterative"])
def test_a_regression_beside_noise_in_each_entrys_own_unit(solver, dtype):
    random = np.random.default_rng(0)
    units, seen = np.logspace(-6, 6, 9), np.arange(6)
    X, y = np.c_[np.ones(9), random.normal(size=(9, 2))], random.normal(size=6)
    white = sp.StructuredPrior(sp.unstructured(9), base_covariance=(units**2).astype(dtype))
    prior = sp.Covariates((X * units[:, None]).astype(dtype)) + white
    assert prior.variance.isinf().all()
    data = (values.astype(dtype) for values in (y * units[seen], units[seen] ** 2))
    posterior = prior.condition(sp.Entries(seen[:, None]), *data, solver)
    beta = posterior.parts[0].values
    close(beta.mean, np.linalg.lstsq(X[seen], y, rcond=None)[0], 1e-4)
    close(beta.variance, 2 * np.linalg.inv(X[seen].T @ X[seen]).diagonal(), 1e-4)
    close(numbers(posterior.mean)[6:] / units[6:], X[6:] @ numbers(beta.mean), 1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("solver", ["qr", "cholesky", "iterative"])
def test_flat_coefficients_of_columns_in_far_apart_units(solver, dtype):
    random, units = np.random.default_rng(0), np.array([1e-7, 1.0, 1e7, 1.0])
    X, y = random.normal(size=(30, 4)) * [1, 1, 1, 0], random.normal(size=30)
    flat = sp.Covariates(np.eye(4, dtype=dtype))
    found = flat.condition((X * units).astype(dtype), y.astype(dtype), 1.0, solver)
    seen = X[:, :3]
    close(found.mean.double() * torch.tensor(units), [*np.linalg.lstsq(seen, y, None)[0], 0], 1e-5)
    variances = found.variance.double() * torch.tensor(units**2)
    close(variances[:3], np.linalg.inv(seen.T @ seen).diagonal(), 1e-5)
    assert variances[3].isinf()


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("solver", ["cholesky", "qr"])
def test_a_wholly_flat_prior_judges_a_conflict_in_the_unit_of_the_data(solver, unit):
    prior = sp.Covariates(np.array([[1.0], [1.0], [2.0]]))
    rows = np.array([[1.0, -1.0, 0.0], [0.0, 0.0, 1.0]])  # the first is 0 for every coefficient
    with pytest.raises(ValueError, match="contradict"):
        prior.condition(rows, unit * np.array([1e-3, 1.0]), 0.0, solver=solver)
    posterior = prior.condition(rows, unit * np.array([1e-16, 1.0]), 0.0, solver=solver)
    close(posterior.mean / unit, np.array([0.5, 0.5, 1.0]))
