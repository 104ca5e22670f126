"""Conditioning, and the questions that only a posterior answers."""

import math

import numpy as np
import scipy.linalg
import torch

import torch_structprior as sp
from tests.random_problems import distribution
from tests.random_problems.designs import draw_design, entries_at, stated_rows
from tests.random_problems.examination import Refused, agree, must_raise, numbers, require
from tests.random_problems.gaussian import Gaussian, Undecided, is_signal
from tests.random_problems.measurements import Batch, draw_solver, serves, stacked, stacked_units


def is_refusal(error, solver, prior, batches, earlier):
    """A solver that cannot take a problem names those that can."""
    summarised = solver in ("sparse", "entries") and {"qr", "cholesky"} & set(earlier)
    may_refuse = summarised or not serves(solver, prior, batches)
    return may_refuse and "solver" in str(error) and "qr" in str(error)


def conditioned(problem, prior, arguments):
    """The posterior after each batch's arguments in turn, and the solvers that ran.

    Where a solver refuses as the manual says, "auto" takes its place and None is listed too.
    """
    found, ran = prior, []
    for k, (given, solver) in enumerate(zip(arguments, problem.solvers, strict=True)):
        try:
            found = found.condition(*given, solver=solver)
            require(solver in ("auto", found.solver), f"{found.solver} ran, not {solver}")
        except ValueError as error:
            if not is_refusal(error, solver, problem.prior, problem.batches[: k + 1], ran):
                raise
            found = found.condition(*given)
            ran.append(None)
        ran.append(found.solver)
    return found, ran


def _require_own_mean(pair):
    if pair.problem.is_sum and not pair.expected.proper:
        raise Undecided("the mean of what is undetermined is arbitrary in a sum")


def latent_mean(pair, random):
    structure = pair.problem.structure
    _require_own_mean(pair)
    V = numbers(pair.found.structure.basis(torch.float64).to_dense())
    expected = (pair.expected.mean - structure.offset) @ V
    found = numbers(pair.found.latent_mean) / pair.units[0]
    scale = np.linalg.norm(pair.expected.mean) + 1
    agree(found, expected.reshape(*pair.batch_shape, V.shape[1]), pair.allowed(), scale)


def log_evidence(pair, random):
    if pair.problem.prior.slack == math.inf or not pair.expected.proper:
        return must_raise(lambda: pair.found.log_evidence, "exists, though it is undefined")
    expected = pair.expected.log_evidence(stacked_units(pair.problem.batches))
    scale = max(pair.expected.residual.size, 1) + abs(expected) / 8
    return agree(numbers(pair.found.log_evidence), expected, pair.allowed(), scale)


def predict(pair, random):
    problem = pair.problem
    _require_own_mean(pair)
    design = draw_design(problem.choices, "_new", problem.structure, int(random.integers(1, 6)))
    found = pair.found.predict(design.build(stated_rows(design, problem.structure)))
    d, shape = design.row_units, (*pair.batch_shape, len(design.rows))
    expected = (pair.expected.mean @ design.rows.T).reshape(shape)
    scale = np.abs(pair.expected.mean).max(initial=1.0) * np.abs(design.rows).sum(1).max(initial=1)
    agree(numbers(found.mean) / d, expected, pair.allowed(), scale)
    if pair.expected.proper:
        root = design.rows @ pair.expected.root
        expected = np.broadcast_to(root @ root.T, (*shape, len(d)))
        agree(numbers(found.covariance_matrix) / np.outer(d, d), expected, pair.allowed())
        if not (pair.iterative and problem.size == "mid"):  # where they may be estimates
            agree(numbers(found.variance) / d**2, expected.diagonal(0, -1, -2), pair.allowed())


def leave_one_out(pair, random):
    """Against a refit without the row, for a few rows of the latest batch."""
    problem, batch = pair.problem, pair.problem.batches[-1]
    rows, y, noise_root = stacked(problem.batches)
    count = len(batch.design.rows)
    chosen = random.permutation(count)[: 3 if problem.size == "small" else 1]
    # The other rows also say something of this row's noise, so the noise is one more unknown.
    before, more = problem.before, len(rows)
    both = Gaussian(
        np.pad(before.mean, ((0, 0), (0, more))),
        scipy.linalg.block_diag(before.root, noise_root),
        np.pad(before.flat, ((0, more), (0, 0))),
        before.condition,
    )
    rows, expected, condition = np.hstack([rows, np.eye(more)]), [], 0.0
    for i in chosen + len(rows) - count:
        rest = np.arange(len(rows)) != i
        refit = both.given(rows[rest], y[:, rest], np.zeros((more - 1, 0)))
        if is_signal(np.linalg.norm(rows[i] @ refit.flat)):
            raise Undecided("the other rows do not determine this one")
        expected.append(refit.mean @ rows[i])
        # The closed form divides by 1 - leverage, which is the noise over the refit's variance.
        noise = (noise_root[i] ** 2).sum()
        spread = ((rows[i] @ refit.root) ** 2).sum()
        condition = max(condition, refit.condition + (spread / noise if noise else 0))
    try:
        found = numbers(pair.found.leave_one_out(batch.stated_design(), batch.stated_y()))
    except ValueError as error:
        exact = not all(each.noise.regular for each in problem.batches)
        beyond = not problem.prior.proper or len(problem.batches) > 1
        if exact and beyond and "leave_one_out needs" in str(error):
            raise Refused from error
        if pair.iterative and count > 512 and "at most 512 rows" in str(error):
            raise Refused from error
        raise
    require(found.shape == (count, *pair.batch_shape), f"has shape {found.shape}")
    found = found.reshape(count, -1) / batch.design.row_units[:, None]
    scale = max(np.abs(y).max(), np.abs(expected).max(), 1)
    agree(found[chosen], expected, pair.allowed(condition), scale)


def infinite_noise(pair, random):
    """More rows with no weight change nothing."""
    problem = pair.problem
    design = draw_design(problem.choices, "_void", problem.structure, int(random.integers(1, 6)))
    batch = Batch(
        problem.choices, "_void", problem.structure, design, problem.truth, bool(pair.batch_shape)
    )
    found = pair.found.condition(batch.stated_design(), batch.stated_y(), math.inf)
    same = distribution.Pair(
        problem, found, pair.expected, pair.batch_shape, found.solver == "iterative"
    )
    distribution.mean(same, random)
    log_evidence(same, random)


def contradiction(pair, random):
    """Exact data that no tensor meets must be an error."""
    problem, impossible = pair.problem, pair.expected.impossible
    step = impossible @ random.normal(size=impossible.shape[1])
    rows, y, noise_root = stacked(problem.batches)
    # "dual" squares the rows, and the manual says that it misses a small contradiction.
    size = max(pair.conflict(random), 1e-3 * ("dual" in problem.choices.made["ran"]))
    y[-1] += size * np.abs(y).max(initial=1.0) * np.round(step / np.linalg.norm(step), 12)
    problem.prior.require_plain_conflict(size, (rows, y, noise_root))
    pieces = np.split(
        y, np.cumsum([batch.y.shape[1] for batch in problem.batches[:-1]], dtype=int), 1
    )
    arguments = [
        (batch.stated_design(), batch.stated_y(piece), batch.stated_noise())
        for batch, piece in zip(problem.batches, pieces, strict=True)
    ]
    prior = problem.prior.build()
    must_raise(lambda: conditioned(problem, prior, arguments)[0].mean, "is accepted")


def complete(pair, random):
    problem, structure = pair.problem, pair.problem.structure
    seen = random.random(structure.size) < random.choice([0.3, 0.7, 1])
    seen[random.integers(structure.size)] = True
    design = entries_at(structure, np.flatnonzero(seen))
    batch = Batch(problem.choices, "_complete", structure, design, problem.truth[:1])
    expected = problem.before.given(*stacked([batch]))
    if problem.prior.belief.moves and not expected.proper:
        raise Undecided("the first values of an autoregression are undetermined")
    observed = np.full(structure.size, math.nan)
    observed[seen] = batch.y[0] * design.row_units
    observed = problem.units.array(observed.reshape(structure.shape))
    solver = draw_solver(problem.choices, "_complete", problem.prior, [batch])
    solver = solver if serves(solver, problem.prior, [batch]) else "auto"
    found = sp.complete(observed, problem.prior.build(), batch.stated_noise(), solver=solver)
    completed = distribution.Pair(problem, found, expected, (), found.solver == "iterative")
    distribution.mean(completed, random)
    if not (completed.iterative and problem.size == "mid"):
        distribution.variance(completed, random)


QUESTIONS = [
    (log_evidence, 1, lambda pair: True),
    (latent_mean, 0.3, lambda pair: not np.ptp(pair.units)),
    (predict, 0.4, lambda pair: True),
    (leave_one_out, 0.35, lambda pair: True),
    (infinite_noise, 0.1, lambda pair: True),
    (contradiction, 0.5, lambda pair: pair.expected.impossible.size > 0),
    (complete, 0.15, lambda pair: True),
]
