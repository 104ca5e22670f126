"""Rank and consistency, on thousands of seeded cases: none may hang on the luck of rounding."""

import functools
import math
import operator
import os

import numpy as np
import pytest
import scipy.linalg
import torch
from linear_operator.utils.warnings import NumericalWarning

import torch_structprior as sp
from tests import oracle
from tests.oracle import close
from torch_structprior.covariances import tightened

CASES = int(os.environ.get("STRUCTPRIOR_CASES", "250"))  # of each kind, in each dtype
both_dtypes = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def seeds(count=CASES):
    return map(np.random.default_rng, range(count))


def conditioned(matrix, dtype):
    """Whether this dtype resolves the matrix's rank, so that there is one right answer."""
    values = np.linalg.svd(matrix, compute_uv=False)
    return values[-1] > 1e4 * np.finfo(dtype).eps * values[0]


@both_dtypes
def test_consistent_intersections(dtype):
    for random in seeds():
        w, free = random.normal(size=9), random.integers(4)
        span = np.linalg.qr(random.normal(size=(9, 9 - free)))[0].T
        rows = [random.normal(size=(random.integers(1, 10), len(span))) for _ in range(3)]
        parts = [
            sp.constrained((9,), (A @ span).astype(dtype), (A @ span @ w).astype(dtype))
            for A in rows
        ]
        both = functools.reduce(operator.and_, parts)
        if all(conditioned(A, dtype) for A in [*rows, np.vstack(rows)]):
            assert both.contains(w.astype(dtype))
            assert both.rank == 9 - min(sum(map(len, rows)), len(span))


@both_dtypes
def test_consistent_blocks(dtype):
    for random in seeds():
        w, span = random.normal(size=8), random.normal(size=(random.integers(1, 9), 8))
        A = random.normal(size=(12, len(span))) @ span
        blocks = [np.array_split(a.astype(dtype), 4) for a in (A, A @ w)]
        s = sp.constrained((8,), *map(iter, blocks))
        if conditioned(A[: len(span)], dtype):
            assert s.rank == 8 - len(span) and s.contains(w.astype(dtype))


@pytest.mark.parametrize(("dtype", "gap"), [(np.float64, 1e-6), (np.float32, 1e-2)])
def test_small_conflicts_are_caught(dtype, gap):
    for random in seeds():
        w, A = random.normal(size=9), random.normal(size=(random.integers(1, 8), 9))
        again = A[:1] + A[-1:]
        one = sp.constrained((9,), A.astype(dtype), (A @ w).astype(dtype))
        other = sp.constrained((9,), again.astype(dtype), (again @ w + gap).astype(dtype))
        with pytest.raises(ValueError, match="conflict"):
            one & other


@both_dtypes
def test_totals_that_cancel(dtype):
    for random in seeds(CASES // 5):
        W = random.normal(size=(4, 4))
        table, skew = (W - W.mean(0)).astype(dtype), W - W.T
        table[0, 0] += 1  # some totals are nothing but rounding error, and one is not
        margins = sp.known_sums((4, 4), 0, table.sum(0)) & sp.known_sums((4, 4), 1, table.sum(1))
        assert margins.contains(table)
        assert (sp.skew_symmetric((4, 4)) & sp.known_sums((4, 4), (0, 1), skew.sum())).rank == 6


def test_small_conflicts_in_closed_forms():
    with pytest.raises(ValueError, match="by 1e-06"):
        sp.known_sums((2, 2), 0, [1, 2]) & sp.known_sums((2, 2), 1, [1, 2 + 1e-6])
    with pytest.raises(ValueError, match="by 1e-06"):
        sp.fixed_entries([True], 1) & sp.fixed_entries([True], 1 + 1e-6)


@both_dtypes
def test_densities_of_singular_latent_covariances(dtype):
    for random in seeds():
        size = random.integers(2, 7)
        B = random.normal(size=(size, random.integers(1, size)))
        if not conditioned(B.T @ B, dtype):
            continue
        u, B = random.normal(size=B.shape[1]), B * 10 ** random.uniform(-1, 1, (size, 1))
        prior = sp.StructuredPrior(
            sp.unstructured((size,)), latent_covariance=B.astype(dtype) @ B.astype(dtype).T
        )
        expected = -(u @ u + len(u) * math.log(2 * math.pi) + np.linalg.slogdet(B.T @ B)[1]) / 2
        close(prior.log_prob(B @ u), expected, 1e-6 if dtype == np.float64 else 1e-2)


@both_dtypes
def test_a_regular_covariance_keeps_its_rank_in_any_units(dtype):
    scales, lags = np.logspace(-6, 6, 5), np.subtract.outer(np.arange(5), np.arange(5))
    correlation = 0.999 ** abs(lags)
    K = (correlation * np.outer(scales, scales)).astype(dtype)
    found = sp.StructuredPrior(sp.unstructured((5,)), latent_covariance=K).log_prob(scales)
    close(found, oracle.log_density(np.ones(5), 0, correlation), 1e-3)


@both_dtypes
@pytest.mark.parametrize("solver", ["auto", "cholesky", "qr", "dual"])
@pytest.mark.parametrize("singular", ["rows", "noise", "latent"])
def test_evidence_on_a_singular_support(singular, solver, dtype):
    for random in seeds(CASES // 10):
        design, B, root = random.normal(size=(5, 4)), np.eye(4), np.zeros((5, 1))
        if singular == "rows":
            design = random.normal(size=(5, 3)) @ design[:3]
        else:
            B = random.normal(size=(4, 2))
            root = random.normal(size=(5, 2)) * (singular == "noise")
        joint = np.hstack([design @ B, root])
        values = np.linalg.svd(joint, compute_uv=False)
        if values[values > 1e-12].min() < (1e-3 if dtype == np.float64 else 3e-2) * values[0]:
            continue
        y = joint @ random.normal(size=joint.shape[1])
        mean, _, evidence = oracle.posterior(np.zeros(4), B @ B.T, design, y, root @ root.T)
        prior = sp.StructuredPrior(sp.unstructured((4,)), latent_covariance=(B @ B.T).astype(dtype))
        noise = (root @ root.T).astype(dtype)
        post = prior.condition(design.astype(dtype), y.astype(dtype), noise, solver)
        close(post.log_evidence, evidence, 1e-6 if dtype == np.float64 else 1e-2)
        close(post.mean, mean[0], 1e-6 if dtype == np.float64 else 1e-2)


@pytest.mark.parametrize("solver", ["auto", "cholesky", "qr", "dual"])
def test_an_exact_row_that_a_singular_prior_already_fixes(solver):
    for random in seeds(CASES // 10):
        B = random.normal(size=(3, 2))
        prior = sp.StructuredPrior(sp.unstructured((3,)), latent_covariance=B @ B.T)
        post = prior.condition(np.cross(*B.T)[None], [0.0], 0.0, solver)
        close(post.covariance.to_dense(), B @ B.T, 1e-8)
        close(post.log_evidence, 0.0)


@pytest.mark.parametrize("solver", ["auto", "cholesky", "qr", "dual"])
def test_small_contradictions_are_caught(solver):
    prior = sp.StructuredPrior(sp.unstructured((3,)))
    for design in (sp.Entries([[0], [0], [1]]), torch.eye(3, dtype=torch.float64)[[0, 0, 1]]):
        with pytest.raises(ValueError, match="contradict"):
            prior.condition(design, [1, 1 + 1e-6, 2], 0.0, solver)


@pytest.mark.parametrize("gap", [3e-4, 1e-3])
def test_nearly_dependent_float32_equations_contradict_no_member(gap):
    random = np.random.default_rng(0)
    A, w = random.normal(size=(6, 8)), random.normal(size=8)
    A[-1] = A[0] + gap * random.normal(size=8)
    structure = sp.constrained((8,), A.astype(np.float32), (A @ w).astype(np.float32))
    variances = np.float32([0, 0, 1, 2, 3, 1, 2, 3])
    mean = np.where(variances > 0, 0, w).astype(np.float32)
    prior = sp.StructuredPrior(structure, mean=mean, base_covariance=variances)
    posterior = prior.condition(np.eye(8, dtype=np.float32), w.astype(np.float32), 0.0)
    assert np.abs(posterior.mean.detach().numpy() - w).max() < 1e-6 / gap


@pytest.mark.parametrize("solver", ["auto", "qr", "cholesky", "dual"])
def test_exact_entries_count_where_float32_equations_leave_little_of_a_walk(solver, monkeypatch):
    random = np.random.default_rng(0)
    A = random.normal(size=(60, 100)).astype(np.float32)
    free = scipy.linalg.null_space(A.astype(float))
    w, seen = free @ random.normal(size=40), random.permutation(100)[:36]
    prior = sp.StructuredPrior(sp.constrained((100,), A), base_covariance=sp.RandomWalk(3))
    y = w[seen].astype(np.float32)
    arguments = np.eye(100, dtype=np.float32)[seen], y, 0.0
    posterior = prior.condition(*arguments, solver=solver)
    steps = np.diff(free, 3, axis=0)
    spread = free @ np.linalg.solve(steps.T @ steps, free[seen].T)
    expected = spread @ np.linalg.solve(spread[seen], y)
    assert np.abs(posterior.mean.detach().numpy() - expected).max() < 1e-4
    if solver == "dual":  # which squares away what is left, if kriging starts from the walk itself
        monkeypatch.setattr(tightened, "_QUICK_FACTOR", 0)
        prior = sp.StructuredPrior(prior.structure, base_covariance=sp.RandomWalk(3))
        with pytest.warns(NumericalWarning, match="solver='qr' would keep them"):
            prior.condition(*arguments, solver=solver)


@pytest.mark.parametrize("solver", ["auto", "qr", "cholesky"])
def test_a_float32_total_conflicts_with_a_sum_that_leaves_little_of_a_walk(solver):
    sums = np.kron(np.eye(30), np.ones(4)).astype(np.float32)
    prior = sp.StructuredPrior(sp.constrained((120,), sums), base_covariance=sp.RandomWalk(3))
    draw = prior.sample(generator=torch.Generator().manual_seed(0)).numpy()
    assert prior.condition(sums[:3], sums[:3] @ draw, 0.0, solver=solver).mean.abs().max() < 1e-5
    with pytest.raises(ValueError, match="contradict"):
        prior.condition(sums[:1], np.float32([0.01]), 0.0, solver=solver)
