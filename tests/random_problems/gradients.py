"""The library's gradients against differences of the oracle."""

import math

import numpy as np
import torch

from tests.random_problems.designs import stated_rows
from tests.random_problems.examination import Wrong, agree
from tests.random_problems.gaussian import Undecided
from tests.random_problems.measurements import stacked
from tests.random_problems.posterior import conditioned

STEP = 1e-5


class Path:
    """The problem as a function of one step t for each input that can move, and one result."""

    def __init__(self, pair, random):
        self.pair, self.problem = pair, pair.problem
        batches, slack = self.problem.batches, self.problem.prior.slack
        self.turns = [random.normal(size=batch.design.rows.shape) / 4 for batch in batches]
        self.shifts = [random.normal(size=batch.y.shape) for batch in batches]
        self.on_mean, self.on_variance = random.normal(size=(2, *pair.expected.mean.shape))
        self.with_variance = pair.expected.proper and not (
            pair.iterative and self.problem.size == "mid"
        )
        self.with_evidence = slack < math.inf and pair.expected.proper
        # Exact data cannot move, and a rank that a step would change has no derivative.
        inexact = all(batch.noise.regular for batch in batches)
        turnable = pair.expected.proper and all(b.design.differentiable for b in batches)
        movable = {
            "outputscale": True,
            "slack": 0 < slack < math.inf,
            "noise": all(isinstance(b.stated_noise(), float | torch.Tensor) for b in batches),
            "y": inexact,
            "design": inexact and turnable,
        }
        self.inputs = [name for name in movable if movable[name]]

    def expected(self, name, step):
        t = dict.fromkeys(self.inputs + ["slack", "noise", "y", "design"], 0.0) | {name: step}
        prior, (rows, y, noise_root) = self.problem.prior, stacked(self.problem.batches)
        before = prior.oracle(
            prior.outputscale * math.exp(t["outputscale"]), prior.slack * math.exp(t["slack"])
        )
        w = before.given(
            rows + t["design"] * np.vstack(self.turns),
            y + t["y"] * np.hstack(self.shifts),
            noise_root * math.exp(t["noise"] / 2),
        )
        value = (self.on_mean * w.mean).sum()
        if self.with_variance:
            value += (self.on_variance * w.variance).sum()
        return value + (w.log_evidence(np.ones(len(rows))) if self.with_evidence else 0)

    def _arguments(self, batch, turn, shift, t):
        design, y, noise = batch.arguments()
        if "design" in self.inputs:
            X, turn = (stated_rows(batch.design, batch.structure, r) for r in (None, turn))
            design = batch.design.build(X + t["design"] * turn)
        if "y" in self.inputs:
            y = torch.as_tensor(y) + t["y"] * torch.as_tensor(batch.stated_y(shift))
        if "noise" in self.inputs:
            noise = noise * t["noise"].exp()
        return design, y, noise

    def slopes(self):
        prior, dtype = self.problem.prior.build(), self.problem.units.dtype
        t = {name: torch.zeros((), dtype=dtype, requires_grad=True) for name in self.inputs}
        # A scale is its base times exp(raw).
        t |= {name: getattr(prior, f"raw_{name}") for name in ("outputscale", "slack") if name in t}
        moves = zip(self.problem.batches, self.turns, self.shifts, strict=True)
        found, _ = conditioned(self.problem, prior, [self._arguments(*m, t) for m in moves])
        units, shape = self.pair.units, found.mean.shape
        value = (torch.tensor(self.on_mean / units).reshape(shape) * found.mean).sum()
        if self.with_variance:
            value += (
                torch.tensor(self.on_variance / units**2).reshape(shape) * found.variance
            ).sum()
        if self.with_evidence:
            value += found.log_evidence
        if value.requires_grad:
            value.backward()
        return {name: 0.0 if t[name].grad is None else t[name].grad.item() for name in t}


def _rounded_products(pair):
    """Iteration's derivative is `Σ⁻¹ Φ v`. A float32 product loses the signal-to-noise ratio."""
    batches = pair.problem.batches
    in_float32 = pair.problem.units.dtype == torch.float32 and any(
        callable(batch.arguments()[0]) for batch in batches
    )
    if not (pair.iterative and in_float32):
        return 0.0
    rows, _, noise_root = stacked(batches)
    signal = np.linalg.pinv(noise_root) @ rows @ pair.problem.before.root
    return np.linalg.norm(signal, 2) ** 2 / 8 if signal.size else 0.0


def gradient(pair, random):
    # A derivative of a solve is a second solve.
    allowed = pair.allowed(pair.expected.condition**2 + _rounded_products(pair))
    path = Path(pair, random)
    with torch.enable_grad():
        slopes = path.slopes()
    for name in random.permutation(path.inputs)[: None if pair.problem.size == "small" else 1]:
        fine, coarse = (
            (path.expected(name, h) - path.expected(name, -h)) / (2 * h) for h in (STEP, 3 * STEP)
        )
        scale = abs(fine) + np.linalg.norm(pair.expected.mean) + math.sqrt(path.on_mean.size)
        if abs(fine - coarse) > allowed * scale:
            raise Undecided("the differences have not converged")
        try:
            agree(slopes[name], fine, allowed, scale)
        except Wrong as error:
            raise Wrong(f"in {name} {error}") from None


QUESTIONS = [(gradient, 0.2, lambda pair: True)]
