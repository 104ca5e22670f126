"""`maximize_evidence` against a scan of the oracle's evidence over all the scales."""

import math

import numpy as np
import scipy.linalg
import torch

import torch_structprior as sp
from tests.random_problems import covariances
from tests.random_problems.designs import draw_design
from tests.random_problems.examination import agree, must_raise, numbers, require, tolerance
from tests.random_problems.gaussian import Split, Undecided, cleaned
from tests.random_problems.measurements import Batch, serves, stacked

# How far below the best evidence learning may stop. A likelihood ratio of 1.1 decides nothing.
NATS = 0.1
SCALES = np.exp(np.arange(-25, 20, 0.1))
SLACK_RATIOS = np.exp(np.arange(-16, 16.1, 0.5))
# The manual keeps a learned noise above 10⁻¹⁰ of the data's mean square. The scan stays clear.
LEAST_NOISE = 1e-9


class Evidence:
    """Of `y ~ N(Φ mean, a · A + s · B + v · Σ)`, after whitening by Σ, less a constant.

    Only the part of y that no flat direction reaches depends on the scales.
    """

    def __init__(self, prior, rows, y, noise_root):
        along, white = prior.along, np.diag(1 / np.diag(noise_root))
        self.least_noise = LEAST_NOISE * np.mean((white @ y.T) ** 2)
        if not along.proper:
            white = (
                scipy.linalg.qr(white @ rows @ along.flat)[0][:, along.flat.shape[1] :].T @ white
            )
        self.A, self.B = (
            white @ cleaned(rows @ r) for r in (along.root, prior.structure.split.right)
        )
        self.residual = white @ (y - along.mean @ rows.T).T

    def _spectrum(self, a, s):
        """Of `a · A + s · B`, and the residual's energy along each axis and outside them all."""
        root = np.hstack([math.sqrt(a) * self.A, math.sqrt(s) * self.B[:, : None if s else 0]])
        U, values, _ = np.linalg.svd(root, full_matrices=False)
        along = U.T @ self.residual
        return values**2, (along**2).sum(1), ((self.residual - U @ along) ** 2).sum()

    def _values(self, spectrum, factors, noise):
        """At the covariance `v · (factor · spectrum + I)`; v is the best one if noise is None."""
        (values, energy, rest), (_, outputs) = spectrum, self.residual.shape
        d = 1 + np.multiply.outer(factors, values)
        squares = (energy / d).sum(-1) + rest
        v = noise or np.maximum(squares / self.residual.size, self.least_noise)
        return -(squares / v + self.residual.size * np.log(v) + outputs * np.log(d).sum(-1)) / 2

    def at(self, a, s, v):
        return self._values(self._spectrum(a, s), 1 / v, v)

    def best(self, with_slack, noise):
        ratios = SLACK_RATIOS if with_slack else [0.0]
        return max(self._values(self._spectrum(1, r), SCALES, noise).max() for r in ratios)


def unequal_columns(problem, design, random):
    """Columns in units that the prior does not know of give the evidence several maxima.

    In half of the seeds, this scales the design's columns in place. It gives the factors.
    """
    if not (design.any_rows and problem.choices.among("columns_learning", {None: 1, "unequal": 1})):
        return 1.0
    columns = 10 ** random.uniform(-2, 2, problem.structure.size)
    design.rows = design.rows * columns
    return columns


def _data(problem, random):
    """More rows than entries, so that the noise can be told from the slack."""
    structure, choices, truth = problem.structure, problem.choices, problem.truth
    small = problem.size == "small"  # only then does the manual promise to find the best maximum
    design = draw_design(choices, "_learning", structure, (1 + small) * structure.size + 8)
    truth = truth / unequal_columns(problem, design, random) if small else truth
    unknown = not np.ptp(design.row_units) and random.random() < 0.7
    if problem.prior.slack > 0 and len(design.rows) == structure.size:
        unknown = False  # each entry is seen once, and the manual then asks for the noise
    choices.made["noise_learning"] = "learned" if unknown else "given"
    noise = (covariances.scalar if unknown else covariances.variances)(random, (len(design.rows),))
    several = problem.outputs is not None
    return Batch(choices, "_learning", structure, design, truth, several, noise), unknown


def learning(pair, random):
    problem, drawn = pair.problem, pair.problem.prior
    batch, unknown = _data(problem, random)
    prior = drawn.build()
    for name, parameter in prior.named_parameters():
        if name not in ("raw_outputscale", "raw_slack"):
            parameter.requires_grad_(False)
    if random.random() < 0.5:  # as a user leaves it who does not know the scale
        prior.outputscale = 1.0
    solvers = {"auto": 4, "cholesky": 1, "qr": 1, "dual": 1}
    if serves("sparse", drawn, [batch]):
        solvers["sparse"] = 4
    if not drawn.proper:
        solvers |= {"dual": 0.3, "iterative": 0.3}
    solver = problem.choices.among("solver_learning", solvers)
    design, y, noise = batch.arguments()

    @torch.enable_grad()
    def learn():
        return sp.maximize_evidence(prior, design, y, None if unknown else noise, solver)

    if not drawn.proper and solver in ("dual", "iterative"):
        return must_raise(learn, f"{solver} takes flat directions")
    if Split(batch.design.rows @ drawn.along.flat).null.size:
        raise Undecided("the oracle has no evidence where the data leave a direction flat")
    found = learn()
    outputscale = prior.outputscale.item() / drawn.scale_unit
    slack = prior.slack.item() / pair.units[0] ** 2
    v = found.noise.item() / noise if unknown else 1.0
    evidence = Evidence(drawn, *stacked([batch]))
    if not evidence.residual.size:
        raise Undecided("the flat directions take all the data, so any scale is as good")
    missed = evidence.best(drawn.slack > 0, None if unknown else 1.0) - evidence.at(
        outputscale, slack, v
    )
    require(missed <= NATS, f"stops {missed:.3g} nats below the best")

    rows, y, noise_root = stacked([batch])
    try:
        expected = drawn.oracle(outputscale, slack).given(rows, y, math.sqrt(v) * noise_root)
        allowed = tolerance(problem.units.dtype, expected.condition)
    except (
        Undecided
    ):  # a scale has gone to nearly nothing; the maximum has been judged all the same
        return None
    agree(pair.entries(found.mean), expected.mean, allowed)
    value = expected.log_evidence(batch.design.row_units)
    return agree(numbers(found.log_evidence), value, allowed, y.size + abs(value) / 8)


def learnable(pair):
    """At mid size the scan is dear, so it is kept for flat beliefs, and leaves out the slack."""
    prior = pair.problem.prior
    if pair.problem.size == "small":
        return prior.slack < math.inf
    return prior.slack == 0 and prior.belief.flat.size > 0


QUESTIONS = [(learning, 0.06, learnable)]
