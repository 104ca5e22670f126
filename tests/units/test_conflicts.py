"""A conflict is told from rounding in the units of the entries that it is about."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats

import torch_structprior as sp
from tests.oracle import close
from tests.units.common import EXACT, numbers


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


def test_rounding_in_float32_equations_gives_no_room_to_meet_a_bound():
    row = np.array([0.3, 0.7, 0.0])
    A = np.array([row, row / 3 + [0, 0, 1]], np.float32)  # which fix the last entry at 0
    prior = sp.StructuredPrior(sp.constrained((3,), A), base_covariance=np.array([1.0, 2.0, 1.0]))
    with pytest.raises(ValueError, match="lower and upper"):
        prior.bounded(lower=np.array([-np.inf, -np.inf, 1.0])).mode  # noqa: B018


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
