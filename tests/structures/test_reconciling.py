"""Small changes to a table or a hierarchy, which must not turn its work dense."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from linear_operator import operators

import torch_structprior as sp
from tests import oracle
from tests.memory import Watch
from tests.oracle import close, randn
from torch_structprior._plumbing import limits, memory
from torch_structprior._sparse import schur
from torch_structprior._sparse.matrix import Sparse
from torch_structprior.covariances import given_structure


def hierarchy(groups, size):
    """The equations of a grand total, of its groups, and of their series."""
    sums = scipy.sparse.kron(scipy.sparse.eye_array(groups), np.ones((1, size)))
    sums = scipy.sparse.vstack([np.ones((1, groups * size)), sums])
    return scipy.sparse.hstack([scipy.sparse.eye_array(groups + 1), -sums], format="csr")


def reconciled(structure, mean, C):
    A, b = (torch.tensor(a).double() for a in dense_equations(structure))
    gain = C @ A.mT @ torch.linalg.pinv(A @ C @ A.mT, rtol=1e-11, hermitian=True)
    return mean + gain @ (b - A @ mean), C - gain @ A @ C


def dense_equations(structure):
    matrix, right = structure.sparse_equations()
    return matrix.toarray(), right


def with_zeros(size, constant, shared):
    """Series that are `constant`, and series that vary only with the `shared` factors."""
    factors, variances = randn(size, 3), randn(size).square() + 0.1
    factors[constant], variances[constant + shared] = 0, 0
    return factors, variances


def operator(factors, variances):
    return operators.LowRankRootLinearOperator(factors) + operators.DiagLinearOperator(variances)


ZEROS = [([-1], []), ([1, 5], []), ([], [6]), ([], [0, 7]), ([5], [6, 1])]


@pytest.mark.parametrize("as_if_large", [False, True])
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(("constant", "shared"), [*ZEROS, ([], [4, 5, 6, 7, 8])])
def test_factors_beside_zero_variances(constant, shared, tied, as_if_large, monkeypatch):
    if as_if_large:
        monkeypatch.setattr(given_structure, "SMALL", 0)
    structure = sp.constrained((16,), hierarchy(3, 4))
    if tied:
        structure = structure & sp.tied([*range(14), 5, 10])
    (factors, variances), mean = with_zeros(16, constant, shared), randn(16)
    prior = sp.StructuredPrior(structure, mean=mean, base_covariance=operator(factors, variances))
    mean, C = reconciled(structure, mean, factors @ factors.mT + variances.diag())
    close(prior.mean, mean, 1e-8)
    close(prior.variance, C.diagonal(), 1e-8)
    design, y = randn(4, 16), randn(4)
    S = design @ C @ design.mT + torch.eye(4)
    for solver in "auto", "cholesky", "iterative":
        found = prior.condition(design, y, 1.0, solver=solver)
        close(found.mean, mean + C @ design.mT @ S.inverse() @ (y - design @ mean), 1e-7)
    draw = prior.sample()
    close(prior.log_prob(draw), oracle.log_density(draw, mean, C), 1e-7)


@pytest.mark.parametrize(("constant", "shared"), ZEROS)
def test_such_a_covariance_as_noise(constant, shared):
    (factors, variances), design, y = with_zeros(9, constant, shared), randn(9, 12), randn(9)
    prior = sp.StructuredPrior(sp.unstructured((12,))).double()
    found = prior.condition(design, y, operator(factors, variances))
    S = design @ design.mT + factors @ factors.mT + variances.diag()
    close(found.mean, design.mT @ S.inverse() @ y, 1e-8)
    close(found.log_evidence, oracle.log_density(y, 0 * y, S), 1e-8)


@pytest.mark.parametrize(("constant", "shared"), [ZEROS[0], ZEROS[3]])
def test_gradients_reach_the_factors_of_such_series(constant, shared):
    structure, mean = sp.constrained((16,), hierarchy(3, 4)), randn(16)
    factors, variances = with_zeros(16, constant, shared)
    factors.requires_grad_()
    prior = sp.StructuredPrior(structure, mean=mean, base_covariance=operator(factors, variances))
    expected, _ = reconciled(structure, mean, factors @ factors.mT + variances.diag())
    close(
        *(torch.autograd.grad(w.square().sum(), factors)[0] for w in (prior.mean, expected)), 1e-7
    )


@pytest.mark.parametrize(("constant", "shared"), ZEROS)
def test_many_series_with_zero_variances_stay_low_rank(constant, shared):
    A = hierarchy(4, 5000)
    size = A.shape[1]
    (factors, variances), mean = with_zeros(size, constant, shared), randn(size)
    rows = torch.tensor(A.toarray())
    spread = rows * variances + rows @ factors @ factors.mT
    with Watch() as watch:
        covariance = operator(factors, variances)
        found = sp.StructuredPrior(
            sp.constrained((size,), A), mean=mean, base_covariance=covariance
        )
    assert watch.largest < 100 * size
    close(found.mean, mean - torch.linalg.solve(spread @ rows.mT, rows @ mean) @ spread, 1e-7)


def test_a_state_with_such_a_covariance_as_a_matrix_loads():
    structure, (factors, variances) = sp.known_sums((6,), 0), with_zeros(6, [2], [])
    old, new = (
        sp.StructuredPrior(structure, base_covariance=given)
        for given in (2 * operator(factors, variances).to_dense(), operator(factors, variances))
    )
    new.load_state_dict(old.state_dict())
    close(new.variance, old.variance)


def test_a_kronecker_covariance_with_a_constant_series():
    A, variances, mean = hierarchy(2, 600), torch.ones(1203).double(), randn(3, 1203)
    variances[7], between = 0, torch.eye(3).double() + 0.5
    covariance = operators.KroneckerProductLinearOperator(
        operators.DenseLinearOperator(between), operators.DiagLinearOperator(variances)
    )
    structure, rows = sp.kron(sp.unstructured((3,)), sp.constrained((1203,), A)), A.toarray()
    with Watch() as watch:
        found = sp.StructuredPrior(structure, mean=mean, base_covariance=covariance).mean
    assert watch.largest < 100 * structure.size
    spread = rows * variances.numpy()
    close(
        found, mean - mean @ torch.tensor(rows.T @ np.linalg.solve(spread @ rows.T, spread)), 1e-8
    )


def test_a_product_of_large_hierarchies_needs_no_basis():
    A, B = hierarchy(300, 4), hierarchy(1, 2)
    structure, W = sp.kron(sp.constrained((1501,), A), sp.constrained((4,), B)), randn(1501, 4)
    with Watch() as watch:
        projected, prior = structure.project(W), sp.StructuredPrior(structure)
        draw, variance = prior.sample(), prior.variance
        weighted = sp.StructuredPrior(structure, mean=W, base_covariance=torch.ones(4)).mean
    assert watch.largest < 30 * structure.size and structure.left.reflectors is None
    left, right = (
        torch.tensor(np.eye(M.shape[1]) - M.T @ np.linalg.solve((M @ M.T).toarray(), M.toarray()))
        for M in (A, B)
    )
    close(projected, left @ W @ right, 1e-9)
    close(weighted, projected, 1e-9)
    close(variance, left.diagonal().outer(right.diagonal()), 1e-9)
    assert structure.contains(draw)


@pytest.mark.parametrize("given", [lambda A: A, lambda A: A.toarray()])
def test_a_hierarchy_of_hundreds_builds_its_basis_only_when_asked(given):
    structure = sp.constrained((401,), given(hierarchy(100, 3)))
    assert structure.rank == 300 and structure.reflectors is None
    W = randn(401)
    close(structure.expand(structure.reduce(W)), structure.project(W))


@pytest.mark.parametrize(
    ("argument", "solver"),
    [
        ("base_covariance", "entries"),
        ("base_covariance", "sparse"),
        ("latent_covariance", "entries"),
    ],
)
def test_exact_entries_beside_zero_variances(argument, solver):
    variances, observed = torch.tensor([0, 0, 2, 3.0]).double(), [0, math.nan, 1, math.nan]
    given = {argument: operators.DiagLinearOperator(variances)}
    prior = sp.StructuredPrior(sp.unstructured((4,)), **given)
    found = sp.complete(np.array(observed), prior, noise=0.0, solver=solver)
    close(found.mean, torch.tensor([0, 0, 1, 0.0]).double())
    close(found.variance, torch.tensor([0, 0, 0, 3.0]).double())
    assert math.isclose(found.log_evidence.item(), -(1 / 2 + math.log(4 * math.pi)) / 2)
    with pytest.raises(ValueError, match="contradict"):
        sp.complete(np.array(observed) + 1, prior, noise=0.0, solver=solver)


@pytest.mark.parametrize("shape", [(7,), (1, 7), (3, 1), (3, 7), (2, 1, 7), (1,)])
def test_means_and_variances_broadcast(shape):
    structure = sp.kron(sp.unstructured((2, 3)), sp.constrained((7,), hierarchy(2, 2)))
    mean, variances = randn(*shape), randn(*shape).square() + 0.1
    prior = sp.StructuredPrior(structure, mean=mean, base_covariance=variances)
    mean, variances = (values.expand(2, 3, 7).flatten() for values in (mean, variances))
    mean, C = reconciled(structure, mean, variances.diag())
    close(prior.mean.flatten(), mean)
    close(prior.variance.flatten(), C.diagonal())


def test_what_does_not_broadcast():
    structure = sp.unstructured((2, 3))
    for name in "mean", "base_covariance":
        with pytest.raises(ValueError, match=rf"{name} has shape \(2,\).*broadcast"):
            sp.StructuredPrior(structure, **{name: np.ones(2)})
    frame = pd.DataFrame(np.ones((2, 3)), columns=list("abc"))
    sp.StructuredPrior(structure, mean=frame, base_covariance=pd.Series(1.0, list("abc")))
    with pytest.raises(ValueError, match="order"):
        sp.StructuredPrior(structure, mean=frame, base_covariance=pd.Series(1.0, list("cab")))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_totals_that_are_not_known(dtype):
    rows, columns = (torch.tensor(t, dtype=dtype) for t in ([6, math.nan, 3], [math.nan, 5]))
    structure = sp.known_sums((3, 2), 1, rows) & sp.known_sums((3, 2), 0, columns)
    assert structure.rank == 3 and structure.dtype == dtype
    A = torch.tensor([[1, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1], [0, 1, 0, 1, 0, 1]]).double()
    W = randn(6)
    expected = W + A.pinverse() @ (torch.tensor([6, 3, 5]) - A @ W)
    close(structure.project(W.view(3, 2)).flatten(), expected)
    assert sp.known_sums((3, 2), 1, math.nan).rank == 6
    with pytest.raises(ValueError, match="total holds inf"):
        sp.known_sums((3, 2), 1, math.inf)


def test_a_large_table_with_an_unknown_total_stays_sparse():
    old = randn(200, 200).exp()
    rows, columns = 1.1 * old.sum(1), 1.1 * old.sum(0)
    rows[:2] = math.nan
    with Watch() as watch:
        totals = sp.known_sums(old.shape, 1, rows) & sp.known_sums(old.shape, 0, columns)
        mean = sp.StructuredPrior(totals, mean=old, base_covariance=old).mean
    assert watch.largest < 30 * old.numel()
    close(mean, 1.1 * old, 1e-9)


def test_a_laplacian_that_cannot_fit_is_refused_at_once(monkeypatch):
    absent = np.abs(np.subtract.outer(range(1500), range(1500))) > 1
    symmetric, edges = sp.symmetric(absent.shape), sp.fixed_entries(absent)
    monkeypatch.setattr(limits, "tightest_budget", lambda: memory.Budget(10**8, 0))
    sums = sp.known_sums(absent.shape, 1)
    for build in lambda: symmetric & edges, lambda: sp.fixed_entries(absent), sums.sparse_equations:
        with pytest.raises(limits.TooLargeError, match="weights of a network's edges"):
            build()


def test_a_laplacian_by_its_edges_is_the_same():
    B = np.diff(np.eye(5), axis=0)
    absent, v, y = B.T @ B == 0, randn(5).numpy(), randn(5).numpy()
    structure = sp.symmetric((5, 5)) & sp.fixed_entries(absent) & sp.known_sums((5, 5), 1, 0.0)
    whole = sp.StructuredPrior(structure).condition(np.kron(np.eye(5), v), y, 0.1)
    precision = sp.Precision(scipy.sparse.csr_array(2 * np.eye(4) + abs(B) @ abs(B).T))
    prior = sp.StructuredPrior(sp.unstructured((4,)), base_covariance=precision)
    weights = prior.condition(B.T * (B @ v), y, 0.1).mean.detach().numpy()
    close(whole.mean, torch.tensor(B.T * weights @ B))


@pytest.mark.parametrize("change", [0, 1e-3])
def test_horizons_with_the_same_variances_share_a_factor(change, device):
    A, weights = scipy.sparse.kron(np.eye(5), hierarchy(50, 2)).tocsr(), randn(151).exp().repeat(5)
    A.eliminate_zeros()
    weights[-1] += change
    factor = schur.factorise_rows(Sparse.from_scipy(A, device), weights.to(device))
    assert isinstance(factor, schur.RepeatedFactor) == (not change)
    G, x = torch.tensor(A.toarray() * weights.numpy() @ A.T).to(device), randn(2, 255).to(device)
    close(factor.solve(x), x @ G.inverse())
    close(factor.times(factor.transposed_times(x)), x @ G)
    close(factor.inverse_diagonal(), G.inverse().diagonal())
    close(factor.logdet(), G.logdet())
    assert math.isclose(np.log(factor.pivots()).sum(), G.logdet().item())
