"""Random sums of priors, and the questions that only they raise."""

import math
from dataclasses import replace
from functools import cached_property, reduce
from operator import add
from types import SimpleNamespace

import numpy as np
import scipy.linalg
import torch

import torch_structprior as sp
from tests.random_problems.choices import Choices, quarters
from tests.random_problems.designs import draw_design
from tests.random_problems.examination import agree, numbers, require
from tests.random_problems.gaussian import (
    Contradiction,
    Gaussian,
    Split,
    Undecided,
    cleaned,
    log_volume,
    projected,
)
from tests.random_problems.learning import unequal_columns
from tests.random_problems.measurements import Batch, stacked
from tests.random_problems.posterior import conditioned
from tests.random_problems.priors import Prior, one_unit
from tests.random_problems.structures import Structure

# Each kind of part has a weight, and the choices that it forces.
TIES = "structure=constant,toeplitz,hankel,tied,unstructured parts=1 slack=none"
KINDS = {
    "any": (3, "slack=none,small,finite"),
    "walk": (3, f"{TIES} covariance=values,base K=walk C=walk"),
    "graph": (1, "structure=unstructured,sums parts=1 slack=none covariance=base C=graph"),
    "white": (2, f"{TIES} covariance=none"),
    "field": (2, "structure=unstructured parts=1 slack=none covariance=base C=smooth"),
    "stripes": (0.5, "structure=constant parts=1 slack=none covariance=none"),
    "autoregression": (1, f"{TIES} covariance=values,base K=autoregression C=autoregression"),
    "covariates": (2, ""),
}
# Where the entries have units of their own, which no part's structure may tie together.
FREE = "structure=unstructured,dense_rows,sparse_rows parts=1 slack=none"
KINDS_IN_UNITS = {
    "any": (3, FREE),
    "sparse": (3, f"{FREE} C=variances,precision,graph,intrinsic"),
    "covariates": (2, ""),
}
# The same where each slice along the first mode has one unit, as the series of a table do.
KINDS_BY_SLICE = KINDS_IN_UNITS | {
    "within": (6, "structure=constant,sums,fixed parts=1 slack=none"),
}
NATS = 0.02


class PartChoices(Choices):
    """Those of one part, which has the shape of the whole."""

    def __init__(self, whole, number, settings):
        super().__init__((whole.seed, number), (setting.split("=") for setting in settings.split()))
        self.whole = whole

    def stream(self, feature):
        return self.whole.stream(feature) if feature == "shape" else super().stream(feature)


class Covariates:
    """The column of ones, or of the index, may be a direction that other parts have too."""

    slack, outputscale, scale_unit = 0.0, 1.0, 1.0
    belief = SimpleNamespace(moves=False)

    def __init__(self, random, structure):
        size, self.structure = structure.size, structure
        X = np.c_[np.ones(size), np.arange(size) / 4, quarters(random, size, 2)]
        self.X = X[:, np.sort(random.permutation(4)[: random.integers(1, min(size, 3) + 1)])]
        self.column_units = 2.0 ** random.integers(-20, 20, self.X.shape[1])
        split = Split(self.X)
        if split.null.size:
            raise Undecided("the covariates are collinear")
        density = -np.log(split.values).sum() - np.log(self.column_units).sum()
        density += np.log(structure.entry_units[0]) * split.rank
        empty = np.zeros((size, 0))
        self.along = Gaussian(np.zeros((1, size)), empty, split.left, split.condition, 1.0, density)

    def oracle(self, outputscale=None):
        return self.along

    def build(self):
        d = self.structure.entry_units
        X = (self.X * self.column_units * (d / d[0])[:, None]).reshape(*self.structure.shape, -1)
        return sp.Covariates(self.structure.units.array(X)).to(self.structure.units.dtype)


class Sum:
    """It answers as a `Prior` does."""

    slack = sensitivity = 0.0

    def __init__(self, choices, structure, size):
        self.structure, self.units, self.parts = structure, structure.units, []
        kinds = KINDS if one_unit(structure) else KINDS_IN_UNITS
        if not one_unit(structure) and choices.chance("units by slice", 0.4):
            kinds, (count, *_) = KINDS_BY_SLICE, structure.shape
            structure.entry_units = structure.entry_units[:count].repeat(structure.size // count)
        for number in range(choices.among("terms", {2: 5, 3: 3, 4: 1})):
            kind = choices.among(f"kind{number}", {name: w for name, (w, _) in kinds.items()})
            own = PartChoices(choices, number, kinds[kind][1])
            if kind == "covariates":
                self.parts.append(Covariates(own.stream("X"), structure))
                continue
            part = Structure(own, self.units, size)
            if not part.admits(structure.entry_units):
                own = PartChoices(choices, number, FREE)
                part = Structure(own, self.units, size)
            part.entry_units = structure.entry_units
            self.parts.append(Prior(own, part))
            choices.made[f"kind{number}"] = f"{kind}({str(own).replace(' ', ',')})"
        moves = any(part.belief.moves for part in self.parts)
        self.belief = SimpleNamespace(independent=False, sparse_precision=False, moves=moves)

    def require_plain_conflict(self, gap=1.0, data=None):
        """A part judges its mean against its structure as it would alone."""
        for part in self.parts if data is None else ():
            try:
                part.oracle()
            except Contradiction:
                part.require_plain_conflict(gap)

    def each(self, outputscales=None):
        """Each part, with its flat directions orthogonal to those that earlier parts have too."""
        found, earlier = [], np.zeros((self.structure.size, 0))
        for k, part in enumerate(self.parts):
            w = part.oracle(None if outputscales is None else outputscales[k])
            beyond = Split(w.flat - earlier @ (earlier.T @ w.flat))
            shared, kept = w.flat @ beyond.null, w.flat @ beyond.right
            if shared.size:
                if self.belief.moves:
                    raise Undecided("the first values of an autoregression may be shared")
                d = self.structure.entry_units
                kept, triangle = np.linalg.qr(kept - projected(kept, shared, d))
                density = log_volume(w.flat, d) - log_volume(shared, d)
                density -= np.log(np.abs(np.diag(triangle))).sum()
                # Orthogonal shares hang on the shared directions' largest entries, even if 0.
                least = np.linalg.svd(d[:, None] * shared, compute_uv=False).min()
                self.sensitivity = max(self.sensitivity, 1e-4 * (d.max() / least) ** 2)
                root = w.root - projected(w.root, shared, d)
                w = replace(w, root=root, log_flat_density=density)
            found.append(replace(w, flat=kept, condition=w.condition + beyond.condition))
            earlier = np.hstack([earlier, beyond.left])
        return found

    def oracle(self, outputscales=None):
        parts = self.each(outputscales)
        flat, triangle = np.linalg.qr(np.hstack([w.flat for w in parts]))
        return Gaussian(
            sum(w.mean for w in parts),
            np.hstack([w.root for w in parts]),
            flat,
            sum(w.condition for w in parts),
            self.structure.entry_units,
            sum(w.log_flat_density for w in parts) - np.log(np.abs(np.diag(triangle))).sum(),
        )

    @cached_property
    def proper(self):
        return self.oracle().proper

    def build(self):
        return reduce(add, (part.build() for part in self.parts))


def parts(pair, random):
    """All the parts' entries are the unknowns of one Gaussian."""
    problem, each = pair.problem, pair.problem.prior.each()
    joint = Gaussian(
        np.hstack([w.mean for w in each]),
        scipy.linalg.block_diag(*(w.root for w in each)),
        scipy.linalg.block_diag(*(w.flat for w in each)),
    )
    rows, y, noise_root = stacked(problem.batches)
    joint = joint.given(np.tile(rows, len(each)), y, noise_root)
    allowed = pair.allowed(joint.condition + problem.prior.sensitivity)
    number = int(random.integers(len(each)))
    share, part = pair.found.parts[number], problem.prior.parts[number]
    means, variances = (np.split(a, len(each), -1)[number] for a in (joint.mean, joint.variance))
    known = np.isfinite(variances)
    scale = np.abs(joint.mean).max(initial=1.0)
    agree(pair.entries(share.mean)[:, known], means[:, known], allowed, scale)
    if not (pair.iterative and problem.size == "mid"):
        largest = joint.variance[np.isfinite(joint.variance)].max(initial=1.0)
        agree(pair.entries(share.variance, 2)[0], variances, allowed, largest)
    if not known.all():
        return
    if isinstance(part, Covariates):
        reading, unit = np.linalg.pinv(part.X), pair.units[0] / part.column_units
    elif one_unit(part.structure) and part.structure.ties and part.structure.split.null.size:
        signs = np.sign(numbers(part.structure.build().basis(torch.float64).to_dense()))
        reading, unit = signs.T / np.abs(signs).sum(0)[:, None], pair.units[0]
    else:
        return
    root, gain = reading @ np.split(joint.root, len(each))[number], np.abs(reading).sum(1).max()
    found = numbers(share.values.mean).reshape(len(means), -1) / unit
    agree(found, means @ reading.T, allowed, scale * gain)
    if not (pair.iterative and problem.size == "mid"):
        found = numbers(share.values.variance).reshape(len(means), -1)[0] / unit**2
        agree(found, (root**2).sum(1), allowed, largest * gain**2)


def sum_gradient(pair, random):
    """Of the mean, the variances and the evidence, in the outputscale of one part."""
    problem, drawn = pair.problem, pair.problem.prior
    number = int(random.integers(len(drawn.parts)))
    if isinstance(drawn.parts[number], Covariates) or pair.iterative:
        raise Undecided("there is no scale, or iteration takes long")
    allowed, weights = pair.allowed(pair.expected.condition**2), random.normal(size=len(pair.units))

    def expected(step):
        scales = [p.outputscale * math.exp(step * (k == number)) for k, p in enumerate(drawn.parts)]
        rows, y, noise_root = stacked(problem.batches)
        w = drawn.oracle(scales).given(rows, y, noise_root)
        return (w.mean.sum(0) + w.variance) @ weights + w.log_evidence(np.ones(len(rows)))

    with torch.enable_grad():
        prior = drawn.build()
        found, _ = conditioned(problem, prior, [batch.arguments() for batch in problem.batches])
        size, unit = len(weights), torch.tensor(pair.units)
        moments = found.mean.reshape(-1, size).sum(0) / unit
        moments = moments + found.variance.reshape(-1, size)[0] / unit**2
        value = moments.double() @ torch.tensor(weights) + found.log_evidence
        value.backward() if value.requires_grad else None
    slope = prior.parts[number].raw_outputscale.grad
    fine, coarse = ((expected(h) - expected(-h)) / (2 * h) for h in (1e-5, 3e-5))
    scale = abs(fine) + np.linalg.norm(pair.expected.mean) + size
    if abs(fine - coarse) > allowed * scale:
        raise Undecided("the differences have not converged")
    agree(0.0 if slope is None else slope.item(), fine, allowed, scale)


def sum_learning(pair, random):
    """No other outputscales that are tried, near or far, have a higher evidence."""
    problem, drawn = pair.problem, pair.problem.prior
    design = draw_design(problem.choices, "_learning", problem.structure, 3 * len(pair.units) + 5)
    truth = problem.truth[:1] / unequal_columns(problem, design, random)
    batch = Batch(problem.choices, "_learning", problem.structure, design, truth)
    rows, y, noise_root = stacked([batch])
    if not batch.noise.regular or not problem.before.given(rows, y, noise_root).proper:
        raise Undecided("the evidence may have no maximum")
    prior = drawn.build().requires_grad_(False)
    for part, module in zip(drawn.parts, prior.parts, strict=True):
        module.raw_outputscale.requires_grad_(not isinstance(part, Covariates))
    sp.maximize_evidence(prior, *batch.arguments())
    pairs = zip(prior.parts, drawn.parts, strict=True)
    learned = np.array([module.outputscale.item() / part.scale_unit for module, part in pairs])
    # A plain dense formula, which takes scales near 0, for the data beyond the flat directions.
    each = drawn.each()
    beyond = Split(cleaned(rows @ problem.before.flat)).left_null.T
    residual = beyond @ (y[0] - rows @ problem.before.mean[0])
    slacks = [drawn.parts[k].oracle(0.0).root for k in range(len(each))]
    fixed = np.hstack([beyond @ noise_root, beyond @ rows @ np.hstack(slacks)])
    roots = [beyond @ rows @ part.along.root for part in drawn.parts]

    def evidence(scales):
        scaled = [s**0.5 * root for s, root in zip(scales, roots, strict=True)]
        R = np.linalg.qr(np.hstack([*scaled, fixed]).T, mode="r")  # the covariance is RᵀR
        white = np.linalg.solve(R.T, residual)
        return -white @ white / 2 - np.log(np.abs(R.diagonal())).sum()

    others = np.exp(random.normal(size=(2, 40, len(learned))) * [[[4.0]], [[0.5]]])
    missed = max(map(evidence, [*others[0], *(others[1] * learned)])) - evidence(learned)
    require(missed <= NATS, f"stops {missed:.3g} nats below the best")


QUESTIONS = [
    (parts, 1, lambda pair: True),
    (sum_gradient, 0.2, lambda pair: pair.expected.proper),
    (sum_learning, 0.1, lambda pair: pair.problem.size == "small"),
]
