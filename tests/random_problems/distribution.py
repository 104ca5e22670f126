"""The questions that a prior and a posterior both answer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.stats
import torch

from tests.random_problems.examination import agree, must_raise, numbers, require, tolerance
from tests.random_problems.gaussian import Gaussian, Undecided

DRAWS = {"small": 200, "mid": 24}
# The chance that right draws fail one test of their spread.
FALSE_ALARM = 1e-12


@dataclass
class Pair:
    """The library's distribution and the oracle's."""

    problem: Any
    found: Any
    expected: Gaussian
    batch_shape: tuple = ()
    iterative: bool = False

    @property
    def units(self):
        return self.problem.structure.entry_units

    def allowed(self, more=0.0):
        return tolerance(self.problem.units.dtype, self.expected.condition + more, self.iterative)

    def conflict(self, random):
        """The size of a conflict: plain, or just far enough above rounding to be beyond doubt."""
        return random.choice([1, min(1, 100 * self.allowed())])

    def entries(self, tensor, power=1, leading=()):
        """A result that is shaped like the mean, as `(*leading, outputs, n)` at unit scale."""
        shape = (*leading, *self.batch_shape, *self.problem.structure.shape)
        require(tensor.shape == shape, f"has shape {tuple(tensor.shape)}, not {shape}")
        require(tensor.dtype == self.problem.units.dtype, f"has dtype {tensor.dtype}")
        return numbers(tensor).reshape(*leading, -1, len(self.units)) / self.units**power

    def stated(self, rows):
        shape = (*rows.shape[:-2], *self.batch_shape, *self.problem.structure.shape)
        return self.problem.units.array((rows * self.units).reshape(shape))


def mean(pair, random):
    if pair.problem.is_sum and is_posterior(pair) and not pair.expected.proper:
        raise Undecided("the mean of what is undetermined is arbitrary in a sum")
    agree(pair.entries(pair.found.mean), pair.expected.mean, pair.allowed())


def variance(pair, random):
    found = pair.entries(pair.found.variance, 2)
    expected = np.broadcast_to(pair.expected.variance, found.shape)
    require((found >= 0).all(), "is negative or NaN")
    agree(pair.entries(pair.found.stddev) ** 2, found, pair.allowed())
    stated_error = float(getattr(pair.found, "variance_error", 0))
    if not stated_error:
        return agree(found, expected, pair.allowed())
    require(pair.iterative and len(pair.units) > 512, "is an estimate")
    varies = np.isfinite(expected) & (expected > pair.allowed())
    agree(found[~varies], expected[~varies], 2 * pair.allowed())
    error = np.sqrt(np.mean((found[varies] / expected[varies] - 1) ** 2)) if varies.any() else 0
    # The stated error is itself estimated, from as few as 8 draws.
    bound = 3 * stated_error + pair.allowed()
    return require(error <= bound, f"is off by {error:.1%}, but states {stated_error:.1%}")


def covariance(pair, random):
    root, units, operator = pair.expected.root, pair.units, pair.found.covariance
    if pair.problem.size == "small":
        agree(numbers(operator.to_dense()) / np.outer(units, units), root @ root.T, pair.allowed())
    v = random.normal(size=(len(units), 2))
    found = operator @ pair.problem.units.tensor(v / units[:, None])
    agree(
        numbers(found) / units[:, None],
        root @ (root.T @ v),
        pair.allowed(),
        np.abs(root).max(initial=1.0) ** 2 * np.linalg.norm(v),
    )


def _draws(pair, random, count):
    generator = torch.Generator().manual_seed(int(random.integers(2**31)))
    return pair.found.sample((count,), generator=generator)


def _require_chi_squared(sums, terms, slop, what):
    least, most = scipy.stats.chi2.ppf(FALSE_ALARM, terms), scipy.stats.chi2.isf(FALSE_ALARM, terms)
    right = (sums >= least * (1 - slop) ** 2) & (sums <= most * (1 + slop) ** 2)
    require(
        np.all(right), f"{what} have {np.extract(~right, sums)[:1] / terms} times their variance"
    )


def samples(pair, random):
    # For the iterative solver, each draw is a solve.
    count, support = DRAWS[pair.problem.size] // (6 if pair.iterative else 1), pair.expected.support
    draws = pair.entries(_draws(pair, random, count), leading=(count,))
    deviations = (draws - pair.expected.mean).reshape(-1, len(pair.units))
    off = deviations @ support.left_null
    agree(off, 0 * off, pair.allowed(), np.abs(draws).max(initial=1.0))
    if support.rank:
        slop = pair.allowed(support.condition)
        white = deviations @ support.left / support.values
        _require_chi_squared((white**2).sum(0), len(white), slop, "along an axis, draws")
        _require_chi_squared((white**2).sum(), white.size, slop, "in all, draws")
        _require_chi_squared(
            len(white) * (white.mean(0) ** 2).sum() + 1e-20, support.rank, slop, "means of draws"
        )


def _agree_in_density(pair, W, rows):
    support = pair.expected.support
    expected = support.log_density(rows - pair.expected.mean, pair.units)
    found = numbers(pair.found.log_prob(W))
    expected = expected.reshape(len(rows), *pair.batch_shape)
    size = np.abs(rows).max(initial=1.0) * (1 + support.rank)
    agree(found, expected, pair.allowed(support.condition), size + np.abs(expected).max() / 8)


def log_prob(pair, random):
    """At the oracle's draws. In float32 the library's support may rightly lie beside them."""
    if pair.problem.units.dtype == torch.float32 and pair.expected.support.left_null.size:
        raise Undecided("the support is known only to the rounding of the inputs")
    rows = np.stack([pair.expected.draw(random, len(pair.expected.mean)) for _ in range(2)])
    _agree_in_density(pair, pair.stated(rows), rows)


def log_prob_of_own_draws(pair, random):
    W = _draws(pair, random, 2)
    _agree_in_density(pair, W, pair.entries(W, leading=(2,)))


def log_prob_off_support(pair, random):
    across = pair.expected.support.left_null
    pair.allowed()
    step = across @ random.normal(size=across.shape[1])
    rows = pair.expected.draw(random, len(pair.expected.mean))
    rows = rows + np.abs(rows).max(initial=1.0) * step / np.linalg.norm(step)
    found = numbers(pair.found.log_prob(pair.stated(rows)))
    require((found == -np.inf).all(), f"is {found}, not -inf")


def bounded_mode(pair, random):
    """The bounds lie round a draw, so that they can be met, and mostly cut off the mean."""
    inside = pair.expected.draw(random, len(pair.expected.mean))
    lower, upper = (
        np.where(
            random.random(inside.shape) < share,
            inside + sign * random.choice([1 / 16, 1 / 4, 1], inside.shape),
            sign * np.inf,
        )
        for sign, share in ((-1, random.choice([0.2, 1])), (1, random.choice([0, 0.3])))
    )
    modes, conditions = zip(
        *(pair.expected.mode_within(c, lower[c], upper[c]) for c in range(len(inside))), strict=True
    )
    allowed = pair.allowed(max(conditions))
    lower, upper = pair.stated(lower), pair.stated(upper)
    found = pair.found.bounded(lower, upper).mode
    agree(pair.entries(found), np.stack(modes), allowed)
    within = (torch.as_tensor(lower) <= found) & (found <= torch.as_tensor(upper))
    require(within.all(), "lies outside the bounds")


def bounds_in_conflict(pair, random):
    """`v · w` is constant for a v across the support, so it cannot rise in every term."""
    across = pair.expected.support.left_null
    signs = np.sign(np.round(across @ across[np.argmax((across**2).sum(1))], 6))
    pair.allowed(pair.expected.support.condition)
    limit = pair.expected.mean + signs * np.abs(pair.expected.mean).max(initial=1.0)
    lower, upper = np.where(signs > 0, limit, -np.inf), np.where(signs < 0, limit, np.inf)
    must_raise(
        lambda: pair.found.bounded(pair.stated(lower), pair.stated(upper)).mode, "have a mode"
    )


def improper(pair, random):
    found = pair.found
    must_raise(found.sample, "has samples")
    must_raise(lambda: found.log_prob(found.mean), "has a density")
    must_raise(lambda: found.covariance, "has a covariance")
    must_raise(lambda: found.bounded(found.mean - pair.units.max()).mode, "has a bounded mode")


def is_posterior(pair):
    return pair.expected.innovation is not None


def proper(pair):
    return pair.expected.proper if is_posterior(pair) else pair.problem.prior.proper


def singular(pair):
    return proper(pair) and pair.expected.support.left_null.size > 0


# Each question, the share of seeds that ask it, and when it can be asked.
QUESTIONS = [
    (mean, 1, lambda pair: True),
    (variance, 1, lambda pair: is_posterior(pair) or pair.problem.prior.slack < np.inf),
    (improper, 0.4, lambda pair: not proper(pair)),
    (covariance, 0.4, proper),
    (samples, 0.4, proper),
    (log_prob, 0.4, proper),
    (log_prob_of_own_draws, 0.25, proper),
    (log_prob_off_support, 0.2, singular),
    (bounded_mode, 0.2, proper),
    # At mid size the search for a mode can take minutes to give up.
    (bounds_in_conflict, 0.05, lambda pair: singular(pair) and pair.problem.size == "small"),
]
