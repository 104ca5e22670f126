"""The iterative solver where rounding, or a few precise rows, could hide a large error."""

import math

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from linear_operator.utils.warnings import NumericalWarning

import torch_structprior as sp
from tests.oracle import close, randn

pytestmark = pytest.mark.usefixtures("no_grad")


@pytest.fixture
def no_grad():
    with torch.no_grad():
        yield


def white(size, *arguments):
    return sp.StructuredPrior(sp.unstructured((size,)), *arguments)


def ridge(matrix, y, noise):
    """The mean and covariance for a standard normal prior, from the SVD of the whitened rows."""
    scale = torch.as_tensor(noise, dtype=torch.float64).rsqrt().expand(len(y))
    left, values, right = torch.linalg.svd(matrix.double() * scale[:, None], full_matrices=False)
    mean = right.mT @ (values / (1 + values**2) * (left.mT @ (y.double() * scale)))
    explained = right.mT * (values**2 / (1 + values**2)) @ right
    return mean, torch.eye(matrix.shape[1], dtype=torch.float64) - explained


def single_precision(form, matrix):
    if form == "function":
        return lambda w: matrix.to(w) @ w
    if form == "module":
        layer = torch.nn.Linear(*matrix.shape[::-1], bias=False, device=matrix.device)
        layer.weight.copy_(matrix)
        return layer
    array = matrix.cpu().numpy()
    return scipy.sparse.linalg.LinearOperator(
        array.shape,
        lambda x: array @ x.astype(np.float32),
        lambda v: v.astype(np.float32) @ array,
        dtype=np.float64,  # which it is not
    )


@pytest.mark.parametrize("form", ["function", "module", "operator"])
@pytest.mark.parametrize("unit", [1.0, 1e-25])
def test_float32_products_cost_only_their_own_rounding(form, unit, device):
    matrix, noise = randn(8, 20).float(), 1e-5
    y = (matrix.double() @ randn(20)).float()
    mean, covariance = ridge(matrix, y, noise)
    prior = white(20, torch.tensor(unit**2, dtype=torch.float64)).to(device)
    design = single_precision(form, matrix.to(device))
    post = prior.condition(design, y.to(device) * unit, noise * unit**2, "iterative")
    close(post.mean / unit, mean, 1e-5)
    if unit == 1:
        close(post.variance, covariance.diagonal(), 1e-5)
        close(post.predict(design).variance / noise, torch.ones(8), 1e-3)


@pytest.mark.parametrize("covariance", [None, sp.Smooth(3.0)])
def test_float32_draws_and_gradients_are_those_of_float64(covariance):
    matrix, y = randn(8, 20).float(), randn(8).float()
    prior = sp.StructuredPrior(sp.unstructured((20,)), base_covariance=covariance)
    results = []
    for dtype in (torch.float32, torch.float64):
        with torch.enable_grad():
            rows = matrix.to(dtype, copy=True).requires_grad_()
            post = prior.condition(rows.matmul, y.to(dtype), 1e-5, "iterative")
            draws = post.rsample((3,), torch.Generator().manual_seed(0))
            (slope,) = torch.autograd.grad(post.mean.sum(), prior.raw_outputscale)
        results.append((draws, slope))
    for single, double in zip(*results, strict=True):
        close(single, double, 1e-4)


def test_estimated_variances_of_a_float32_design():
    matrix, y = randn(6, 600).float(), randn(6).float()
    single, double = (
        white(600).condition(matrix.to(dtype).matmul, y.to(dtype), 1e-5, "iterative").variance
        for dtype in (torch.float32, torch.float64)
    )
    close(single, double, 1e-3)


def in_tf32(x):
    """Rounded to 11 bits, in the backward pass too."""

    def rounded(values):
        mantissa, exponent = values.detach().frexp()
        return torch.ldexp((mantissa * 2048).round() / 2048, exponent)

    result = x + (rounded(x) - x.detach())
    if result.requires_grad:
        result.register_hook(rounded)
    return result


def test_tf32_is_linear_and_its_error_is_told():
    matrix = randn(30, 40).float()
    y = matrix @ randn(40).float()
    with pytest.warns(NumericalWarning, match="cannot meet its tolerance.*float64"):
        weak = matrix * torch.logspace(0, -2, 30)[:, None]
        mixed = torch.linalg.qr(randn(30, 30)).Q.float() @ weak
        white(40).condition(
            lambda w: in_tf32(mixed @ in_tf32(w)), mixed @ randn(40).float(), 1e-3, "iterative"
        )
    post = white(40).condition(lambda w: matrix @ in_tf32(w), y, 1e-2, "iterative", tolerance=1e-6)
    close(post.mean, ridge(matrix, y, 1e-2)[0], 1e-2)


def test_float64_takes_the_place_of_tf32():
    matrix, y = randn(8, 20).float(), randn(8).float()

    def design(w):
        return matrix.to(w) @ (in_tf32(w) if w.dtype == torch.float32 else w)

    post = white(20).condition(design, y, 1e-4, "iterative")
    assert post.mean.dtype == torch.float32
    close(post.mean, ridge(matrix, y, 1e-4)[0], 1e-6)


PRIORS = {
    "white": lambda: sp.StructuredPrior(sp.unstructured((4, 4))),
    "smooth": lambda: sp.StructuredPrior(sp.unstructured((4, 4)), base_covariance=sp.Smooth(3.0)),
    "slack": lambda: sp.StructuredPrior(sp.hankel((4, 4)), slack=0.25),
    "flat": lambda: sp.StructuredPrior(sp.hankel((4, 4)), slack=math.inf),
}


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize(("rows", "precise"), [(5, 1), (5, 5), (20, 1), (20, 4)])
def test_precise_rows_hide_no_others(name, rows, precise):
    prior, design, noise = PRIORS[name](), randn(rows, 16), torch.ones(rows, dtype=torch.float64)
    noise[:precise] = 1e-13
    y = randn(rows)
    exact, found = (prior.condition(design, y, noise, solver) for solver in ("qr", "iterative"))
    close(found.mean, exact.mean, 1e-6)
    close(found.variance, exact.variance, 1e-6)


def test_a_float32_function_at_slack_inf():
    matrix, y, prior = randn(3, 16).float(), randn(3).float(), PRIORS["flat"]()
    found = prior.condition(lambda w: matrix @ w.flatten(), y, 0.1, "iterative")
    exact = prior.condition(matrix.double(), y.double(), 0.1, "qr")
    close(found.mean, exact.mean, 1e-4)
    close(found.variance, exact.variance, 1e-4)


def test_leave_one_out_with_undetermined_directions():
    design = sp.Entries([[0, 1], [0, 1], [3, 0], [3, 0], [1, 3]])
    y = torch.tensor([1.0, 3, -2, 4, 5], dtype=torch.float64)
    found = PRIORS["flat"]().condition(design, y, 0.5, "iterative").leave_one_out(design, y)
    close(found[:4], [3, 1, 4, -2], 1e-7)
    assert found[4].isnan()


@pytest.mark.parametrize("solver", ["iterative", "cholesky"])
def test_leave_one_out_of_a_float32_function(solver):
    matrix, y, noise = randn(6, 12).float(), randn(6).float(), 1e-4
    others = ~torch.eye(6, dtype=torch.bool)
    refits = torch.stack([ridge(matrix[rest], y[rest], noise)[0] for rest in others])
    post = white(12).condition(matrix.matmul, y, noise, solver)
    close(post.leave_one_out(matrix.matmul, y), (refits * matrix).sum(1), 1e-4)


def test_a_common_float64_problem_is_not_refined():
    matrix, calls = randn(4, 30), []

    def design(w):
        calls.append(None)
        return matrix @ w

    white(30).condition(design, randn(4), 0.1, "iterative")
    assert len(calls) <= 5 + 5  # to probe the design, and for a Krylov space of four rows


def test_a_precision_in_any_units_of_its_entries():
    units, design, y = torch.logspace(-5, 5, 12, dtype=torch.float64), randn(3, 12), randn(3)
    precision = sp.Precision(units.pow(-2).diag())
    prior = sp.StructuredPrior(sp.unstructured((12,)), base_covariance=precision)
    post = prior.condition(design / units, y, 0.1, "iterative")
    close(post.mean / units, ridge(design, y, 0.1)[0], 1e-7)


def test_the_mode_within_bounds_of_a_float32_function():
    eye = torch.eye(21)
    line = torch.linalg.matrix_power(2 * eye + eye.roll(1, 0) + eye.roll(-1, 0), 2) / 16
    prior = sp.StructuredPrior(sp.unstructured((21, 21)), base_covariance=sp.Smooth())

    def blur(image):
        return line.to(image) @ image @ line.to(image)

    y = (blur(torch.ones(21, 21)) + 0.01 * randn(21, 21)).float()
    single, double = (prior.condition(blur, v, 1e-4, "iterative") for v in (y, y.double()))
    lower = float(double.mean.min()) + 0.02
    close(single.bounded(lower).mode, double.bounded(lower).mode, 1e-5)


def with_singular_values(values, size, seed):
    """A random float32 matrix."""
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.normal(size=(n, n)))[0] for n in (len(values), size))
    return torch.tensor(left * values @ right[: len(values)]).float()


@pytest.mark.parametrize("seed", range(3))
def test_a_float32_design_that_hardly_sees_one_flat_direction_and_misses_another(seed):
    seen = with_singular_values(np.append(np.linspace(1.5, 0.2, 9), 0.002), 10, seed)
    X, y = torch.cat([seen, seen[:, -1:] / 3], 1), torch.ones(10)
    prior = sp.StructuredPrior(sp.fixed_entries(np.ones(11, bool)), slack=np.inf)
    found = prior.condition(lambda w: X @ w, y, 1.0, "iterative").variance
    expected = torch.linalg.inv(seen.double()).square().sum(1)
    assert found[9:].isinf().all()
    close(found[:9] / expected[:9], np.ones(9), 1e-2)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_preconditioner_lends_an_isolated_node_the_unit_of_the_others(unit):
    D = np.diff(np.eye(6)[:5], axis=0)  # a path, and one node that only the total determines
    X = torch.tensor(np.random.default_rng(0).normal(size=(3, 6)) * [1, 1, 1, 1, 1, 0]).float()
    Q = sp.Precision(scipy.sparse.csr_array(D.T @ D / unit**2))
    prior = sp.StructuredPrior(sp.known_sums((6,), 0, 0.0), base_covariance=Q)
    found, expected = (
        prior.condition(design, torch.zeros(3), unit**2, solver).covariance.to_dense() / unit**2
        for design, solver in ((lambda w: X @ w, "iterative"), (X, "qr"))
    )
    close(found, expected, 1e-5)


def test_precise_float32_rows_that_leave_some_flat_directions_undetermined():
    X, y = torch.zeros(3, 9), torch.tensor([1.3316, 1.3294, 1.9933])
    X[:2, 4], X[2, 3], X[2, 5] = 1.1, -1.1, -0.55
    variances = torch.tensor([0.25, 1.0, 4.0]).expand(3, 3)
    prior = sp.StructuredPrior(sp.hankel((3, 3)), slack=math.inf, base_covariance=variances)
    found, expected = (prior.condition(X, y, 2.0**-20, s).mean for s in ("iterative", "qr"))
    close(found, expected, 1e-3)


@pytest.mark.parametrize("level_is_seen", [False, True])
def test_a_level_that_is_spread_over_many_entries_is_not_overlooked(level_is_seen):
    # TF32 hides its share in each of these entries, as float32 does among millions.
    n = 5000
    prior = sp.StructuredPrior(sp.unstructured((n,)), base_covariance=sp.RandomWalk(1))

    def design(w):
        return in_tf32(w.float() if level_is_seen else w.float().diff())

    y = design(torch.full((n,), 3.0))
    posterior = prior.condition(design, y, 1.0, "iterative", max_iterations=200)
    found = posterior.predict(torch.eye(1, n).roll(n // 2))
    middle = 5**-0.5  # of the inverse of I + DᵀD
    assert found.variance.item() == pytest.approx(middle if level_is_seen else math.inf, rel=0.01)
    assert found.mean.item() == pytest.approx(3.0 * level_is_seen, abs=0.01)


def flat_problem(kind):
    entries = torch.eye(100, dtype=torch.float64)
    if kind == "slack":
        return sp.StructuredPrior(sp.hankel((10, 10)), slack=math.inf).double(), randn(90, 100)
    walk = sp.StructuredPrior(sp.unstructured((100,)), base_covariance=sp.RandomWalk(2)).double()
    return walk, {"one": entries[50:51], "few": entries[::20], "steps": entries.diff(dim=0)}[kind]


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
@pytest.mark.parametrize("kind", ["slack", "one", "few", "steps"])
def test_a_loose_tolerance_leaves_the_same_directions_undetermined(kind, tolerance):
    prior, X = flat_problem(kind)
    y, rows = randn(len(X)), torch.cat([X[:3], torch.eye(100, dtype=torch.float64)[::33]])
    found = prior.condition(X, y, 0.1, "iterative", tolerance=tolerance).predict(rows)
    expected = prior.condition(X, y, 0.1, "qr").predict(rows)
    torch.testing.assert_close(found.variance, expected.variance, rtol=0.02, atol=0)


def test_undetermined_directions_that_are_judged_at_a_loose_tolerance_are_told():
    prior, X = flat_problem("slack")
    with pytest.warns(NumericalWarning, match="which flat directions.*do not trust the variances"):
        prior.condition(X, randn(90), 0.1, "iterative", tolerance=0.1, max_iterations=30)
