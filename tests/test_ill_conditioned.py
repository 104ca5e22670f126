"""Everyday numbers that span many decades: years, decays, residues and stiff priors.

The oracle is the definition, in 80 digits.
"""

import contextlib

import gpytorch
import mpmath
import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.optimize
import scipy.special
import torch
from linear_operator.operators import DiagLinearOperator, LowRankRootLinearOperator
from linear_operator.utils.warnings import NumericalWarning

import torch_structprior as sp
from tests.oracle import close
from torch_structprior._dense.conjugate_gradients import (
    Goal,
    Iterate,
    NotConvergedError,
    Stopping,
    conjugate_gradients,
)

YEARS = np.arange(1961.0, 1991.0)
mp = mpmath.mp.clone()
mp.dps = 80


def exact(array):
    return mp.matrix(np.asarray(array, float).tolist())


def rounded(matrix):
    return np.array(matrix.tolist(), float).squeeze()


def regression(C, design, noise, y):
    """The mean, the log evidence and the held-out predictions."""
    design, y = exact(design), exact(y)
    S = design * C * design.T + exact(np.diag(noise * np.ones(len(y))))
    inverse = S**-1
    weights = inverse * y
    evidence = -((y.T * weights)[0] + mp.log(mp.det(2 * mp.pi * S))) / 2
    held_out = [float(y[i] - weights[i] / inverse[i, i]) for i in range(len(y))]
    return rounded(C * design.T * weights), float(evidence), np.array(held_out)


def trend(deviation):
    errors = deviation * np.random.default_rng(0).normal(size=len(YEARS))
    return 300 + 1.5 * (YEARS - 1961) + errors


def white(size, **arguments):
    return sp.StructuredPrior(sp.unstructured(size), **arguments).double()


def test_the_evidence_after_iteration_keeps_its_digits():
    random = np.random.default_rng(0)
    design = 1961 + 10 * random.normal(size=(30, 9))
    y = design @ (1000 + random.normal(size=9)) + 0.01 * random.normal(size=30)
    found = white(9, outputscale=1e6).condition(design, y, 1e-4, "iterative")
    close(found.log_evidence, regression(1e6 * mp.eye(9), design, 1e-4, y)[1], 1e-4)


@pytest.mark.parametrize("variance", [1e-2, 1e-4])
def test_powers_of_years_as_shared_factors(variance):
    factors, y, size = YEARS[:, None] ** np.arange(3), np.sin(YEARS / 5), len(YEARS)
    C = LowRankRootLinearOperator(torch.tensor(factors))
    prior = white(
        size, base_covariance=C + DiagLinearOperator(torch.tensor(np.full(size, variance)))
    )
    C = exact(factors) * exact(factors.T) + variance * mp.eye(size)
    mean, evidence, _ = regression(C, np.eye(size)[::2], 0.01, y[::2])
    found = prior.condition(sp.Entries(np.arange(size)[::2]), y[::2], 0.01)
    close(found.mean, mean, 1e-8)
    close(found.log_evidence, evidence, 1e-8)
    close(prior.log_prob(torch.tensor(y)), regression(C, np.eye(size), 0.0, y)[1], 1e-8)


@pytest.mark.parametrize(("degree", "outputscale"), [(1, 1e7), (2, 1.0), (3, 1e4)])
def test_a_polynomial_in_years_through_an_exact_point(degree, outputscale):
    design, y = YEARS[:, None] ** np.arange(degree + 1), trend(0.1)
    noise = np.where(YEARS == 1961, 0.0, 0.01)
    mean, _, held_out = regression(outputscale * mp.eye(degree + 1), design, noise, y)
    found = white(degree + 1, outputscale=outputscale).condition(design, y, noise)
    close((found.mean - torch.tensor(mean)) / found.stddev, 0 * mean, 2e-3)
    close(torch.tensor(y) - found.leave_one_out(design, y), y - held_out, 1e-4)


def test_leave_one_out_under_a_walk_with_tiny_noise():
    seen, D = np.arange(0, 24, 3), np.diff(np.eye(24), 2, axis=0)
    y, C = np.sin(seen / 9), (exact(D.T @ D) + 1e-30 * mp.eye(24)) ** -1
    found = white(24, base_covariance=sp.RandomWalk(2)).condition(sp.Entries(seen), y, 1e-12)
    expected = regression(C, np.eye(24)[seen], 1e-12, y)[2]
    close(found.leave_one_out(sp.Entries(seen), y), expected, 1e-8)


def test_leave_one_out_warns_where_it_cannot_keep_its_digits():
    seen = sp.Entries(np.arange(0, 5000, 50))
    y = np.sin(np.arange(100) / 9)
    found = white(5000, base_covariance=sp.RandomWalk()).condition(seen, y, 1e-13)
    with pytest.warns(NumericalWarning, match="leave_one_out has few right digits"):
        found.leave_one_out(seen, y)


def smooth_root(size, lengthscale, order):
    """S with `S Sᵀ = C`, in the cosine basis."""
    steps = 2 * np.sin(np.pi * np.arange(size) / 2 / size)
    spectrum = (1 + (lengthscale * steps) ** 2) ** -order
    return scipy.fft.idct(np.diag(spectrum / spectrum.mean()) ** 0.5, axis=0, norm="ortho")


@pytest.mark.parametrize(("size", "lengthscale", "order"), [(400, 50.0, 4), (1100, 300.0, 3)])
def test_a_stiff_smooth_prior_through_fixed_entries(size, lengthscale, order):
    root, t = smooth_root(size, lengthscale, order), np.arange(size)
    mask, values = np.isin(t, [0, size // 3, size - 1]), np.cos(3 * t / size)
    structure = sp.fixed_entries(mask, values)
    prior = sp.StructuredPrior(structure, base_covariance=sp.Smooth(lengthscale, order)).double()
    close(prior.mean, root @ np.linalg.lstsq(root[mask], values[mask])[0], 1e-6)
    close(prior.variance, ((root @ scipy.linalg.null_space(root[mask])) ** 2).sum(1), 1e-6)


def test_a_stiff_smooth_prior_too_large_for_qr_says_so():
    structure = sp.fixed_entries(np.arange(6000) == 0)
    with pytest.warns(NumericalWarning, match="few right digits"):
        sp.StructuredPrior(structure, base_covariance=sp.Smooth(100.0, 3)).variance  # noqa: B018


def test_a_float32_year_and_its_square_are_not_the_level():
    y = np.where(YEARS < 1983, 3 * ((YEARS - 1961) / 30) ** 2, np.nan)
    walk = white(len(y), outputscale=0.01, base_covariance=sp.RandomWalk())
    raw, centred = (np.c_[t, t**2] for t in (YEARS, YEARS - 1975))
    expected = sp.complete(y, walk + sp.Covariates(centred), 0.01)
    found = sp.complete(y, walk + sp.Covariates(raw.astype(np.float32)), 0.01)
    close(found.mean, expected.mean, 2e-3)
    close(found.stddev, expected.stddev, 2e-3)


@pytest.mark.parametrize("rate", [1.0, 1.5, 2.0, 3.0])
@pytest.mark.parametrize("times_x", [False, True])
def test_an_unseen_covariate_beside_one_that_decays(rate, times_x):
    t = np.arange(20)
    x, late = np.exp(-rate * t), t >= 15
    X, y = np.c_[x, x * (1 + late) if times_x else late], np.where(late, np.nan, np.cos(t))
    found = sp.complete(y, white(20) + sp.Covariates(X), 0.1)
    expected = sp.complete(y, white(20) + sp.Covariates(X[:, :1]), 0.1)
    close(found.mean[:15], expected.mean[:15], 1e-8)
    close(found.stddev[:15], expected.stddev[:15], 1e-8)
    assert found.parts[1].values.stddev[1] == np.inf


@pytest.mark.parametrize("seed", [0, 2])
def test_the_sparse_solver_pins_an_unseen_covariate_and_no_residue(seed):
    t, random = np.arange(400), np.random.default_rng(seed)
    y = np.where(t < 300, np.sin(t / 5) + 0.3 * random.normal(size=400), np.nan)
    X = np.c_[1000 + random.normal(size=400), t >= 300]
    walk = white(400, outputscale=0.1, base_covariance=sp.RandomWalk(2))
    found = sp.complete(y, walk + sp.Covariates(X), 0.1, solver="sparse")
    expected = sp.complete(y, walk + sp.Covariates(X[:, :1] - 1000), 0.1)
    close(found.mean[:300], expected.mean[:300], 1e-5)


def test_residues_among_the_variances_of_a_sum_hide_no_undetermined_entry():
    t = np.arange(24)
    prior = white(24, base_covariance=np.sin(np.pi * t / 6) ** 2)
    prior = prior + sp.Covariates(np.c_[np.ones(24), t >= 16])
    found = sp.complete(np.where(t < 16, np.cos(t), np.nan), prior, 0.1)
    assert found.stddev.isinf().tolist() == (t >= 16).tolist()


@pytest.mark.parametrize(
    "shape", [lambda t: np.exp(-2.4 * t), lambda t: np.sin(np.pi * t / 6) ** 2]
)
def test_bounds_on_a_sum_whose_variances_vanish(shape):
    t = np.arange(25.0)
    y, root = np.cos(t) + 0.3 - t / 25, np.c_[np.diag(shape(t) ** 0.5), t]
    lower = np.linalg.cholesky(root.T @ root / 0.1 + np.diag(np.append(np.ones(25), 0)))
    spread = root @ np.linalg.inv(lower).T
    mean = spread @ spread.T @ y / 0.1
    # Lawson and Hanson's reduction of the least |z| with `mean + spread z ≥ 0` to NNLS.
    matrix, target = np.vstack([spread.T, -mean]), np.eye(27)[-1]
    left = matrix @ scipy.optimize.nnls(matrix, target)[0] - target
    found = sp.complete(y, white(25, base_covariance=shape(t)) + sp.Covariates(t[:, None]), 0.1)
    close(found.bounded(lower=0).mode, mean - spread @ left[:-1] / left[-1], 1e-8)


@pytest.mark.parametrize("rate", [0.7, 0.925, 1.2])
def test_counts_that_the_best_fit_misses_by_a_hundred_log_units(rate):
    t = np.arange(34)
    X, y = np.c_[np.exp(-rate * t), np.ones(34)], 1 + np.round(960 * np.exp(-((t - 20) ** 2) / 28))
    mode = sp.complete(y, sp.Covariates(X), sp.Binomial(1636)).mode.numpy()
    assert mode.min() < -30
    close(X.T @ (y - 1636 * scipy.special.expit(mode)), np.zeros(2), 1e-5)


@pytest.mark.parametrize("solver", ["dual", "iterative"])
def test_the_error_of_the_mean_puts_no_member_off_the_support(solver):
    t = np.linspace(0, 1, 22)
    A, design = np.exp(-np.outer([2, 5, 11], t)), t ** np.arange(2)[:, None]
    structure = sp.constrained(22, A, A @ np.sin(5 * t))
    prior = sp.StructuredPrior(structure, 30.0, base_covariance=sp.Smooth(100.0, 2)).double()
    y = design @ np.sin(5 * t) + 0.1
    expected, found = (prior.condition(design, y, 1e-5, name) for name in ("qr", solver))
    close(found.log_prob(expected.mean), expected.log_prob(expected.mean), 1e-6)


@pytest.mark.parametrize(("lengthscale", "order"), [(20.0, 4), (40.0, 4), (300.0, 2), (1e4, 4)])
def test_sums_that_explain_nearly_all_of_a_smooth_prior(lengthscale, order):
    shape, seen = (3, 50), np.arange(0, 150, 7)
    steps = [(2 * lengthscale * np.sin(np.pi * np.arange(n) / 2 / n)) ** 2 for n in shape]
    spectrum = (1 + np.add.outer(*steps)).ravel() ** -order
    cosines = np.kron(*(scipy.fft.idct(np.eye(n), axis=0, norm="ortho") for n in shape))
    # The sums remove just the cosines that are constant along the first mode.
    root = (cosines * (spectrum / spectrum.mean()) ** 0.5)[:, 50:]
    outputscale = 150 / (root**2).sum()
    C, y = outputscale * root @ root.T, np.sin(seen)
    gain = np.linalg.solve(C[np.ix_(seen, seen)] + 0.01 * np.eye(len(seen)), C[seen]).T

    smooth = sp.Smooth(lengthscale, order)
    prior = sp.StructuredPrior(sp.known_sums(shape, 0, 0.0), outputscale, base_covariance=smooth)
    found = prior.double().condition(np.eye(150)[seen], y, 0.01)
    close(prior.variance.flatten(), C.diagonal(), 1e-5)
    close(found.mean.flatten(), gain @ y, 1e-6)
    close(found.variance.flatten(), (C - gain @ C[seen]).diagonal(), 1e-6)


def test_draws_meet_equations_that_explain_nearly_all_of_the_prior():
    structure = sp.constrained(300, np.linspace(0, 1, 300) ** np.arange(3)[:, None])
    prior = sp.StructuredPrior(structure, base_covariance=sp.Smooth(100.0, 3))
    generator, seen = torch.Generator().manual_seed(0), np.arange(0, 300, 5)
    y = prior.sample(generator=generator)[seen]
    found = prior.condition(sp.Entries(seen), y, 1e-4, "dual")
    assert structure.contains(found.sample((20,), generator)).all()


def test_a_large_level_costs_a_float32_covariance_no_eigenvalue():
    t = np.arange(300)
    C, y = (1000 + np.exp(-np.abs(t[:, None] - t) / 10)).astype(np.float32), np.sin(t[::2] / 9)
    gain = np.linalg.solve(C[::2, ::2] + 0.01 * np.eye(150), C[::2]).T
    found = white(300, base_covariance=C).condition(sp.Entries(t[::2]), y, 0.01)
    close(found.variance, (C - gain @ C[::2]).diagonal(), 1e-6)


def test_the_evidence_of_precise_and_exact_rows_with_a_large_offset():
    random = np.random.default_rng(141)
    design = 1000 + random.normal(size=(20, 3))
    deviations = 10 ** random.uniform(-4, -1) * np.exp(3 * random.normal(size=20))
    deviations[:2] = 0
    y = design @ random.normal(size=3) / 1000 + deviations * random.normal(size=20)
    expected = regression(mp.eye(3), design, deviations**2, y)[1]
    close(white(3).condition(design, y, deviations**2).log_evidence, expected, 1e-6)


def test_a_float32_process_with_more_offset_features_than_points():
    X = 2000 + torch.randn(30, 30, generator=torch.Generator().manual_seed(0))
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    likelihood.noise = 0.01
    model = sp.StructuredGP(X[:20], X[:20, 0], likelihood, sp.StructuredPrior(sp.unstructured(30)))
    _, values, turn = np.linalg.svd(X[:20].double().numpy())
    expected = (X[20:].numpy() @ turn.T) ** 2 @ (1 / (1 + np.pad(values, (0, 10)) ** 2 / 0.01))
    close(model.eval()(X[20:]).variance, expected, 1e-3)


def test_equations_that_a_smooth_prior_makes_alike_are_refused_by_name():
    structure = sp.constrained(400, np.kron(np.eye(50, 100), np.ones(4)))
    with pytest.raises(torch.linalg.LinAlgError, match="cannot tell the structure's equations"):
        sp.StructuredPrior(structure, base_covariance=sp.Smooth(1e4, 4)).sample()


class Trends(gpytorch.models.ExactGP):
    """A sum of polynomials, with one outputscale for each row of y."""

    def __init__(self, x, y, noise, degrees, scales):
        super().__init__(x, y, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise))
        self.powers = [torch.arange(degree + 1) for degree in degrees]
        parts = (sp.StructuredKernel(white(len(k)), lambda x, k=k: x**k) for k in self.powers)
        total = gpytorch.kernels.AdditiveKernel(*parts)
        self.kernel = gpytorch.kernels.ScaleKernel(total, batch_shape=y.shape[:-1]).to(x.dtype)
        self.kernel.outputscale = torch.tensor(scales, dtype=x.dtype)

    def features(self, x):
        return torch.cat([x**k for k in self.powers], -1).double().numpy()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(0 * x[..., 0], self.kernel(x))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("count", "degrees"), [(30, (2, 2)), (30, (3, 3)), (4, (2, 1)), (4, (2, 2)), (4, (4,))]
)
def test_a_process_with_powers_of_years(count, degrees, dtype):
    x, new = (torch.tensor(t, dtype=dtype)[:, None] for t in (YEARS[:count], [1970.5, 1995.0]))
    y = torch.tensor(np.stack([trend(1.0), -trend(2.0)])[:, :count], dtype=dtype)
    noise = torch.linspace(0.5, 2.0, count, dtype=dtype)
    model = Trends(x, y, noise, degrees, [1.0, 0.25])
    evidence = model.likelihood(model(x)).log_prob(y)
    (slope,) = torch.autograd.grad(evidence.sum(), model.kernel.raw_outputscale)
    slope = slope / model.kernel.raw_outputscale.sigmoid()
    found, error = model.eval()(new), 1e-6 if dtype == torch.float64 else 1e-2

    F, T, noise = model.features(x), exact(model.features(new)), noise.double().numpy()
    for k, scale in enumerate(model.kernel.outputscale.tolist()):
        unit = mp.eye(F.shape[1])
        weights, expected, _ = regression(scale * unit, F, noise, y[k])
        up, down = (regression((scale + h) * unit, F, noise, y[k])[1] for h in (1e-5, -1e-5))
        P = (unit / scale + exact(F.T) * exact(np.diag(noise)) ** -1 * exact(F)) ** -1
        deviation = np.diag(rounded(T * P * T.T)) ** 0.5
        close(evidence[k].double(), expected, error)
        close(slope[k].double(), (up - down) / 2e-5, max(error, 1e-4))
        close(
            found.mean[k] / torch.tensor(deviation), rounded(T * exact(weights)) / deviation, error
        )
        close(found.stddev[k] / torch.tensor(deviation), np.ones(2), 1e-5)


def test_a_process_beyond_the_reach_of_qr_warns():
    x, y = torch.tensor(YEARS)[:, None], torch.tensor(trend(0.1))[None]
    model = Trends(x, y, torch.full_like(y[0], 0.01), (4, 4), [1.0])
    with pytest.warns(NumericalWarning, match="few right digits"):
        model.likelihood(model(x)).log_prob(y)


@pytest.mark.parametrize("rows", [20, 90])
def test_a_float32_function_leaves_many_directions_undetermined(rows):
    rank, condition = 20, 300
    random = np.random.default_rng(0)
    U, V = (np.linalg.qr(random.normal(size=(size, rank)))[0] for size in (rows, 729))
    A = torch.tensor(U * np.geomspace(1, 1 / condition, rank) @ V.T).float()
    y = A @ torch.tensor(V @ random.normal(size=rank)).float()
    prior = sp.StructuredPrior(sp.hankel((27, 27)), slack=np.inf)
    found = prior.condition(lambda W: W.flatten() @ A.T, y, 0.01, "iterative")
    U, values, Vt = np.linalg.svd(A.double().numpy())
    seen, H = Vt[:rank], prior.structure.basis(torch.float64).to_dense().numpy()
    expected = seen.T @ (U[:, :rank].T @ y.numpy() / values[:rank])
    expected = np.linalg.pinv(seen - seen @ H @ H.T) @ (seen @ expected)
    close(found.mean.flatten(), expected, 1e-7 * condition)


def test_iteration_does_not_solve_for_what_rounding_leaks_into_a_null_space():
    growths = []
    for random in map(np.random.default_rng, range(8)):
        V = np.linalg.qr(random.normal(size=(60, 30)))[0]
        A = torch.tensor(np.geomspace(1, 1 / 3000, 30)[:, None] * V.T).float()
        x = torch.tensor(random.normal(size=(1, 30)) @ V.T)

        def product(point, A=A):
            return (point.x.float() @ A.T @ A).double()

        right = product(Iterate(x, x))
        size = right.norm(dim=1, keepdim=True)
        goal = Goal(size, 1e-9 * size, 2.4e-9)
        with contextlib.suppress(NotConvergedError):
            found = conjugate_gradients(
                product, torch.clone, right, Stopping(1e-10, 400), goal=goal
            )
            growths.append(found.x.norm() / x.norm())
    assert growths and max(growths) < 3
