"""Other measurements of a problem's prior: counts, and data with autoregressive noise."""

import contextlib
import warnings

import numpy as np
import scipy.optimize
import scipy.signal
import scipy.stats
from scipy.special import expit

import torch_structprior as sp
from tests.random_problems import covariances, distribution
from tests.random_problems.designs import DESIGNS, draw_design, entries_at, stated_rows
from tests.random_problems.examination import agree, must_raise, numbers, require
from tests.random_problems.gaussian import Gaussian, Split, Undecided
from tests.random_problems.learning import NATS, SCALES, Evidence, unequal_columns


def _solved(condition, problem, name):
    """A solver may refuse, but must then name another."""
    weights = {"auto": 3, "qr": 1, "cholesky": 1, "dual": 1, "sparse": 2, "iterative": 1}
    solver = problem.choices.among(f"solver_{name}", weights)
    try:
        return condition(solver)
    except ValueError as error:
        if solver == "auto" or "'qr'" not in str(error):
            raise
        return condition("auto")


def _derivatives(binomial, eta, y, sizes):
    """The log-likelihood, and its first three derivatives."""
    if not binomial:
        mean = sizes * np.exp(eta)
        return scipy.stats.poisson.logpmf(y, mean).sum(), y - mean, -mean, -mean
    p = expit(eta)
    second = -sizes * p * expit(-eta)
    # Failures are counted where η is positive, since 1 - p would cancel there.
    value = scipy.stats.binom.logpmf(np.where(eta > 0, sizes - y, y), sizes, expit(-np.abs(eta)))
    return value.sum(), y - sizes * p, second, second * (1 - 2 * p)


def laplace(prior, rows, binomial, y, sizes):
    """From the definition, in the white and flat coordinates u: the mode, a Gaussian, log p(y)."""
    T, flat = np.hstack([prior.root, prior.flat]), prior.flat.shape[1]
    A, start = rows @ T, rows @ prior.mean[0]
    Q = np.diag(np.arange(T.shape[1]) < prior.root.shape[1]).astype(float)
    u = np.zeros(len(Q))
    for _ in range(60):
        value, slope, second, third = _derivatives(binomial, start + A @ u, y, sizes)
        H = Q - A.T @ (second[:, None] * A)
        if len(H) and np.linalg.cond(H) > 1e7:
            raise Undecided("the mode is nearly infinite")
        step = np.linalg.solve(H, A.T @ slope - Q @ u)
        if np.abs(step).max(initial=0) < 1e-10:
            break
        u = u + step / max(1, np.abs(A @ step).max())
    else:
        raise Undecided("the oracle has not converged")
    root = np.linalg.inv(np.linalg.cholesky(H)).T
    shift = root @ root.T @ A.T @ (third * ((A @ root) ** 2).sum(1)) / 2
    evidence = value - (u @ Q @ u + np.linalg.slogdet(H)[1] - flat * np.log(2 * np.pi)) / 2
    condition = prior.condition + (np.linalg.cond(H) if len(H) else 0) + np.abs(shift).sum()
    mode = prior.mean + T @ u
    approximation = Gaussian(mode + T @ shift, T @ root, T[:, :0], condition, prior.units)
    return mode, approximation, evidence + prior.log_flat_density


def has_mode(prior, rows, binomial, y, sizes):
    """Unless a flat direction raises the likelihood of some counts, and lowers that of none."""
    sides = (((y == sizes) & binomial).astype(float) - (y == 0))[sizes > 0]
    images = (rows @ prior.flat)[sizes > 0]
    gains = sides[:, None] * images @ Split(images[sides == 0]).null
    if not gains.size:
        return True
    best = scipy.optimize.linprog(-gains.sum(0), -gains, np.zeros(len(gains)), bounds=(-1, 1))
    if 1e-9 < -best.fun < 0.1:
        raise Undecided("the direction is hardly seen")
    return -best.fun <= 1e-9


def _counted_rows(problem, random, name):
    """Φ w has no unit, so entries serve only where they have none."""
    structure = problem.structure
    count = int(random.integers(1, 2 * min(structure.size, 40) + 2))
    if (structure.entry_units == 1).all() and random.random() < 0.6:
        return entries_at(structure, random.integers(structure.size, size=count))
    any_rows = {key: option for key, option in DESIGNS.items() if "entr" not in key}
    return problem.choices.pick(f"design{name}", any_rows, structure)(
        random, structure, np.ones(count)
    )


def counts(pair, random):
    problem, before, binomial = pair.problem, pair.expected, bool(random.random() < 0.5)
    designs = [_counted_rows(problem, random, f"_counts{k}") for k in range(random.integers(1, 3))]
    rows = np.vstack([design.rows for design in designs])
    eta = (rows @ before.draw(random, 1)[0]).clip(-4, 4)
    sizes = random.choice([0, 1, 3, 20, 1000], len(rows), p=[0.05, 0.2, 0.3, 0.35, 0.1])
    y = random.binomial(sizes, expit(eta)) if binomial else random.poisson(sizes * np.exp(eta))
    ends = np.cumsum([len(design.rows) for design in designs])

    def condition(solver):
        found, array = problem.prior.build(), problem.units.array
        for design, own, size in zip(
            designs, np.split(y, ends), np.split(sizes, ends), strict=False
        ):
            noise = (sp.Binomial if binomial else sp.Poisson)(array(size))
            stated = design.build(stated_rows(design, problem.structure))
            found = found.condition(stated, array(own), noise, solver)
        return found

    first = slice(ends[0])
    if Split((rows[first] @ before.flat)[sizes[first] > 0]).null.size:
        raise Undecided("a flat direction is undetermined")
    if not has_mode(before, rows[first], binomial, y[first], sizes[first]):
        return must_raise(lambda: condition("auto"), "has a mode", naming="no mode")
    laplace(before, rows[first], binomial, y[first], sizes[first])
    mode, expected, evidence = laplace(before, rows, binomial, y, sizes)
    found = _solved(condition, problem, "counts")
    given = distribution.Pair(problem, found, expected, (), found.solver == "iterative")
    agree(given.entries(found.mode), mode, given.allowed())
    if problem.prior.slack < np.inf:
        agree(numbers(found.log_evidence), evidence, given.allowed(), len(y) + abs(evidence))
    if not (given.iterative and problem.size == "mid"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the correction for skewness")
            distribution.mean(given, random)
        distribution.variance(given, random)
        distribution.samples(given, random)
    return None


def autoregressive_noise(pair, random):
    """It says that `D (y - Φ w)` is white."""
    problem, structure, before = pair.problem, pair.problem.structure, pair.expected
    design = draw_design(problem.choices, "_lags", structure, int(random.integers(4, 30)))
    if np.ptp(design.row_units) or len(design.rows) < 4:
        raise Undecided("the measurements are no series")
    D, build = covariances.recursion(random, (len(design.rows),))
    unit, y = design.row_units[0], before.draw(random, 1) @ design.rows.T
    y = y + random.normal(size=y.shape)
    expected = before.given(D @ design.rows, y @ D.T, np.eye(len(D)) / 2)
    noise = build()
    noise.noise_scale = float(unit**2 / 4)
    arguments = (
        design.build(stated_rows(design, structure)),
        problem.units.array(y[0] * unit),
        noise,
    )
    if not expected.proper:
        raise Undecided("a flat direction is undetermined")
    found = _solved(
        lambda solver: problem.prior.build().condition(*arguments, solver), problem, "lags"
    )
    given = distribution.Pair(problem, found, expected, (), found.solver == "iterative")
    distribution.mean(given, random)
    if not (given.iterative and problem.size == "mid"):
        distribution.variance(given, random)
    if problem.prior.slack < np.inf:
        value = expected.log_evidence(np.full(len(D), unit))
        agree(numbers(found.log_evidence), value, given.allowed(), len(D) + abs(value) / 8)


def _series_for_learning(problem, random):
    """Rows with no unit, the same as the library takes them, and `Φ w` with a spread of about 1."""
    structure = problem.structure
    any_rows = {key: option for key, option in DESIGNS.items() if "entr" not in key}
    draw = problem.choices.pick("design_learning", any_rows, structure)
    design = draw(random, structure, np.ones(3 * structure.size + 12))
    centre = problem.before.mean[0]
    truth = (problem.before.draw(random, 1)[0] - centre) / unequal_columns(problem, design, random)
    if Split(design.rows @ problem.before.flat).null.size:
        raise Undecided("a flat direction is undetermined")
    moved = design.rows @ truth
    eta = design.rows @ centre + moved / max(moved.std(), 1)
    return design.rows, design.build(stated_rows(design, structure)), eta


def _with_free_outputscale(drawn):
    prior = drawn.build().requires_grad_(False)
    prior.raw_outputscale.requires_grad_(True)
    return prior


def counts_learning(pair, random):
    """No outputscale of a scan has a higher evidence."""
    problem, drawn = pair.problem, pair.problem.prior
    rows, stated, eta = _series_for_learning(problem, random)
    if np.abs(eta).max() > 6:
        raise Undecided("the prior's mean is far from any counts")
    binomial, sizes = bool(random.random() < 0.5), np.full(len(rows), 20)
    y = random.binomial(sizes, expit(eta)) if binomial else random.poisson(sizes * np.exp(eta))
    heights = []
    for outputscale in SCALES[::15]:
        with contextlib.suppress(Undecided):
            heights.append(laplace(drawn.oracle(outputscale), rows, binomial, y, sizes)[2])
    if not heights or not has_mode(problem.before, rows, binomial, y, sizes):
        raise Undecided("the counts have no mode")
    array, likelihood = problem.units.array, sp.Binomial if binomial else sp.Poisson
    found = sp.maximize_evidence(
        _with_free_outputscale(drawn), stated, array(y), likelihood(array(sizes))
    )
    missed = max(heights) - found.log_evidence.item()
    require(missed <= NATS, f"stops {missed:.3g} nats below the best")


def autoregressive_learning(pair, random):
    """At the learned coefficient, no other outputscale and noise have a higher evidence."""
    problem, drawn = pair.problem, pair.problem.prior
    rows, stated, eta = _series_for_learning(problem, random)
    y = eta + scipy.signal.lfilter([0.2], [1, -0.5], random.normal(size=len(eta)))
    prior, noise = _with_free_outputscale(drawn), sp.Autoregression(1)
    sp.maximize_evidence(prior, stated, problem.units.array(y), noise)
    D = np.eye(len(y))[1:] - noise.coefficients.item() * np.eye(len(y))[:-1]
    evidence = Evidence(drawn, D @ rows, (D @ y)[None], np.eye(len(D)))
    outputscale = prior.outputscale.item() / drawn.scale_unit
    missed = evidence.best(False, None) - evidence.at(outputscale, 0.0, noise.noise_scale.item())
    require(missed <= NATS, f"stops {missed:.3g} nats below the best")


def _learnable(pair):
    problem = pair.problem
    return problem.size == "small" and not problem.is_sum and problem.prior.slack == 0


QUESTIONS = [
    (counts, 0.2, lambda pair: True),
    (autoregressive_noise, 0.1, lambda pair: True),
    (counts_learning, 0.04, _learnable),
    (autoregressive_learning, 0.04, _learnable),
]
