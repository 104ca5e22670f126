"""The random problems' oracle and judge, against formulas that share nothing with them."""

import math
import warnings
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest

from tests import oracle
from tests.random_problems.choices import Choices
from tests.random_problems.examination import Examination, agree
from tests.random_problems.gaussian import Contradiction, Gaussian, Split, Undecided, log_volume


def test_conditioning_equals_the_kernel_formulas_with_exact_rows():
    random = np.random.default_rng(0)
    mean, root, design, noise_root = (
        random.normal(size=shape) for shape in (5, (5, 3), (6, 5), (6, 1))
    )
    y = design @ (mean + root @ random.normal(size=3)) + noise_root[:, 0]
    prior = Gaussian(mean[None], root, np.zeros((5, 0)))
    found = prior.given(design, y[None], noise_root)
    expected = oracle.posterior(mean, root @ root.T, design, y, noise_root @ noise_root.T)
    oracle.close(found.mean, expected[0], 1e-8)
    oracle.close(found.root @ found.root.T, expected[1], 1e-8)
    oracle.close(found.log_evidence(np.ones(6)), expected[2], 1e-8)
    with pytest.raises(Contradiction):
        prior.given(design, y[None] + 1, noise_root)


def test_flat_directions_equal_the_stacked_solve():
    case, design = oracle.named("hankel", (3, 3)), np.eye(9)[[0, 1, 1, 3, 2]]
    y, split = np.array([1.0, 2, 3, -1, 4]), Split(case.A)
    found = Gaussian(np.zeros((1, 9)), 2 * split.null, split.right).given(
        design, y[None], np.eye(5)
    )
    mean, covariance, undetermined = oracle.improper_posterior(case, 4.0, design, y, np.eye(5))
    oracle.close(found.mean[0], mean)
    oracle.close(found.variance, np.where(undetermined, np.inf, np.diag(covariance)))


def test_a_flat_belief_equals_the_formulas_in_its_precision_in_any_units():
    random = np.random.default_rng(0)
    d, e = 2.0 ** random.integers(-2, 3, (2, 5))
    rows, design, y = np.diff(np.eye(5), 2, axis=0), random.normal(size=(5, 5)), np.arange(5.0)
    split = Split(rows)
    root, density = split.right / split.values, log_volume(split.null, d)
    prior = Gaussian(np.zeros((1, 5)), root, split.null, units=d, log_flat_density=density)
    Q, X = rows.T @ rows / np.outer(d, d), design / d
    for count in (1, 5):  # one row leaves a direction flat
        found = prior.given(design[:count], y[None, :count] + 1, np.eye(count))
        H, h = Q + X[:count].T @ X[:count], X[:count].T @ (y[:count] + 1)
        oracle.close(found.mean[0] * d, np.linalg.pinv(H, 1e-12) @ h, 1e-8)
    volumes = np.log(np.linalg.eigvalsh(Q)[2:]).sum() - np.linalg.slogdet(H)[1]
    squares = (y + 1) @ (y + 1) - h @ np.linalg.solve(H, h)
    expected = (volumes - squares - 3 * math.log(2 * math.pi)) / 2 - np.log(e).sum()
    oracle.close(found.log_evidence(e), expected, 1e-8)


def test_volume_keeps_its_digits_over_twelve_decades():
    """By Cauchy and Binet, det(XᵀX) is the sum of the squared minors; here in fractions."""
    X = np.array([[1, 2], [2, 4], [0, 0], [1, -1], [3, 1]])
    units = [Fraction(10) ** k for k in (6, 5, 6, -6, -6)]

    def gram(rows):
        return sum((a[0] * b[1] - a[1] * b[0]) ** 2 for a, b in combinations(rows, 2))

    scaled = [[d * x for x in row] for d, row in zip(units, X.tolist(), strict=True)]
    expected = math.log(gram(scaled) / gram(X.tolist())) / 2
    oracle.close(log_volume(Split(X).left, np.array(units, float)), expected, 1e-12)


def test_an_ambiguous_rank_is_not_decided():
    with pytest.raises(Undecided):
        Split(np.diag([1, 1e-8]))


@pytest.mark.parametrize(
    "answer",
    [
        lambda: agree([1.001], [1.0], 1e-6),
        lambda: agree([math.nan], [1.0], 1e-6),
        lambda: agree([1.0], [math.inf], 1e-6),
        lambda: agree([[1.0]], [1.0], 1e-6),
        lambda: warnings.warn("inexact", stacklevel=1),
        lambda: 1 / 0,
    ],
)
def test_each_kind_of_bad_answer_fails(answer):
    examination = Examination(0)
    with examination.asking("question"):
        answer()
    assert examination.counts == {("question", "failed"): 1}


def test_a_new_option_changes_only_the_seeds_that_it_wins():
    old, new = {"a": 1, "b": 2}, {"a": 1, "c": 1, "b": 2}
    pairs = {(Choices(s).among("x", old), Choices(s).among("x", new)) for s in range(100)}
    assert pairs == {("a", "a"), ("b", "b"), ("a", "c"), ("b", "c")}
