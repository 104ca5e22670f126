"""Sparse equations that stay sparse."""

import copy
import json
import sys

import numpy as np
import pytest
import scipy.sparse
import torch
from linear_operator import operators
from linear_operator.utils.warnings import NumericalWarning

import torch_structprior as sp
from tests import oracle
from tests.beliefs import belief, conditioned
from tests.classifier.test_classifier import blobs
from tests.classifier.test_storage import FIXTURES
from tests.memory import Watch
from tests.oracle import Case, check_structure, close, randn
from tests.solvers.test_combinations import SOLVERS, check, design_in, solved
from torch_structprior.structures import intersection
from torch_structprior.structures.sparse_constrained import SparseConstrained

CONSTRAINED = "torch_structprior.structures.constrained"


@pytest.fixture
def as_if_large(monkeypatch):
    for module in (sys.modules[CONSTRAINED], intersection):
        monkeypatch.setattr(module, "WORTH_SPARSE", 0)


def sparse_case(name):
    random = np.random.default_rng(0)
    member = random.normal(size=(4, 4))
    member += member.T
    A = random.normal(size=(4, 16)) * (random.random((4, 16)) < 0.2)
    A = np.vstack([A, 1e3 * (A[0] - A[2]), 0 * A[0]])
    own = Case(
        sp.constrained((4, 4), scipy.sparse.csr_array(A), A @ member.ravel()),
        A / [[1], [1], [1], [1], [1e3], [1]],
        None,
    )
    own = own._replace(b=own.A @ member.ravel())
    sums, symmetric = oracle.summed(member, (0,)), oracle.named("symmetric", (4, 4))
    return {
        "own": lambda: own,
        "with_ties": lambda: own & symmetric,
        "with_sums": lambda: sums & own,
        "laplacian": lambda: symmetric & sums & oracle.fixed(member, np.eye(4, k=2, dtype=bool)),
    }[name]()


every_case = pytest.mark.parametrize("name", ["own", "with_ties", "with_sums", "laplacian"])


@every_case
def test_it_is_the_same_structure(name, as_if_large):
    case = sparse_case(name)
    assert isinstance(case.structure, SparseConstrained)
    check_structure(case)
    check_structure(case & oracle.named("unstructured", (4, 4)))


@every_case
@pytest.mark.parametrize("covariance", [None, "zeros", "low_rank", "smooth"])
@pytest.mark.parametrize("slack", [0.0, 0.3])
@torch.no_grad()
def test_inference_builds_no_basis(name, covariance, slack, as_if_large, device):
    case = sparse_case(name)
    given, C = belief(covariance, (4, 4)) if covariance else (None, np.eye(16))
    m = case.offset + (C[0] if covariance else 0)
    prior = sp.StructuredPrior(case.structure, 2.0, slack, m, base_covariance=given).to(device)
    mean, K = conditioned(case, m, C)
    C = 2 * K + slack * (np.eye(16) - case.projector)
    close(prior.variance.flatten(), np.diag(C))
    W = prior.sample()
    close(prior.log_prob(W), oracle.log_density(W.flatten().cpu().numpy(), mean, C), 1e-8)
    design, dense = design_in("entries", (4, 4), 9, np.random.default_rng(0), device)
    y = randn(9).to(device)
    for solver in ["dual", "iterative"] if slack else SOLVERS:
        check(solved(prior, design, y, 0.5, solver), mean, C, dense, y, np.eye(9) / 2)
    assert case.structure.reflectors is None


def classifier_on(name):
    prior = sp.StructuredPrior(sparse_case(name).structure)
    return sp.StructuredClassifier(prior, sp.RandomFourierFeatures(3, (4, 4), 1.0))


@every_case
def test_states_load_with_a_dense_basis_and_without(name, request, tmp_path):
    (x, labels), z = blobs(40), randn(sparse_case(name).structure.rank)
    dense = classifier_on(name).fit(x[:30], labels[:30])  # as the release held it
    request.getfixturevalue("as_if_large")
    sparse = classifier_on(name).fit(x[:30], labels[:30])
    expected = copy.deepcopy(dense).partial_fit(x[30:], labels[30:])(x)
    for model in (dense, sparse, sparse):  # the second time with the basis that the first built
        twin = classifier_on(name)
        twin.load_state_dict(model.state_dict())
        sp.save(twin, tmp_path / "model")
        for loaded in (twin, sp.load(tmp_path / "model")):
            close(loaded.partial_fit(x[30:], labels[30:])(x), expected, 1e-8)
            close(loaded.prior.structure.expand(z), model.prior.structure.expand(z))


def test_a_version_2_file_opens():
    x = torch.linspace(0, 1, 6, dtype=torch.float64).view(2, 3)
    scores = json.loads((FIXTURES / "version_2_sparse.json").read_text())
    close(
        sp.load(FIXTURES / "version_2_sparse.safetensors").partial_fit(x, [0, 1])(x), scores, 1e-8
    )


def test_conflicts_and_nearly_dependent_rows(as_if_large):
    A = scipy.sparse.csr_array(np.eye(12)[[0, 1, 0]])
    with pytest.raises(ValueError, match="conflict.* by 1e-06,"):
        sp.constrained((12,), A, [1, 2, 1 + 1e-6])
    with pytest.raises(ValueError, match="conflict"):
        sp.skew_symmetric((5, 5)) & sp.known_sums((5, 5), 0, 1.0)
    assert (
        sp.constrained((12,), A + scipy.sparse.csr_array(([1e-8], ([2], [1])), A.shape)).rank == 10
    )
    assert (
        sp.constrained((12,), A + scipy.sparse.csr_array(([1e-8], ([2], [5])), A.shape)).rank == 9
    )
    assert sp.constrained((300,), scipy.sparse.csr_array(np.diff(np.eye(300), 3, 0))).rank == 3


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@torch.no_grad()
def test_a_table_in_two_unconnected_parts(dtype):
    random = np.random.default_rng(0)
    old = random.lognormal(2, 2, (300, 200)) * (random.random((300, 200)) < 0.1)
    old[:100, 50:] = old[100:, :50] = old[7] = 0
    new = (old * random.lognormal(0, 0.2, old.shape)).astype(dtype)
    margins = sp.known_sums(old.shape, 1, new.sum(1)) & sp.known_sums(old.shape, 0, new.sum(0))
    with Watch() as watch:
        prior = sp.StructuredPrior(
            margins, mean=old.astype(dtype), base_covariance=old.astype(dtype)
        )
        post = prior.condition(sp.Entries(np.argwhere(old)[:3000]), new[old > 0][:3000])
        tables = [prior.mean, post.mean, post.sample(), prior.mean + 0 * post.stddev]
    assert all(margins.contains(table) and table[old == 0].abs().max() < 1e-3 for table in tables)
    assert watch.largest < 10 * old.size and post.solver == "sparse"
    with pytest.raises(ValueError, match="conflict"):
        sp.StructuredPrior(margins, mean=old, base_covariance=old * (np.arange(200) != 60))


@torch.no_grad()
def test_a_hierarchy_with_shared_errors_and_a_large_intersection():
    sums = scipy.sparse.kron(scipy.sparse.eye_array(2000), np.ones((1, 5)))
    A = scipy.sparse.hstack([scipy.sparse.eye_array(2000), -sums])
    shared = operators.RootLinearOperator(randn(12_000, 3))
    covariance = shared + operators.DiagLinearOperator(randn(12_000).exp())
    W, forecasts = randn(600, 600), randn(12_000)
    with Watch() as watch:
        coherent = sp.constrained((12_000,), A)
        prior = sp.StructuredPrior(coherent, mean=forecasts, base_covariance=covariance)
        assert coherent.contains(prior.sample()) and (prior.stddev > 0).all()
        projected = (sp.symmetric(W.shape) & sp.known_sums(W.shape, 0, 0.0)).project(W)
    assert watch.largest < 2 * 600**2
    # The change is C Aᵀ λ for some λ, so C⁻¹ times it is orthogonal to the structure.
    diagonal, U = covariance.linear_ops[-1].diagonal(), shared.root.to_dense()
    change = (prior.mean - forecasts) / diagonal
    change -= (
        U / diagonal[:, None] @ torch.linalg.solve(torch.eye(3) + U.T / diagonal @ U, U.T @ change)
    )
    close(coherent.project(change), torch.zeros(12_000), 1e-9)
    centred = (W + W.T) / 2 - (W + W.T).mean(0) / 2
    close(projected, centred - centred.mean(1, keepdim=True))


def table_with_an_unknown_cell(variance):
    variances, old = np.array([[variance, 1, 1], [1, 1, 1]]), np.array([[0.0, 5, 2], [10, 30, 15]])
    totals = sp.known_sums((2, 3), 1, [30, 60]) & sp.known_sums((2, 3), 0, [35, 38, 17])
    return sp.StructuredPrior(totals, mean=old, base_covariance=variances)


@pytest.mark.parametrize("variance", [1e8, 1e9, 1e10])
def test_a_cell_of_huge_variance_is_known_from_the_totals(variance):
    prior = table_with_an_unknown_cell(variance)
    # With a and b the changes of the other two columns, the precision is [[3, 1], [1, 3]].
    close(prior.variance, [[0.5, 0.375, 0.375]] * 2, 1e-4)
    close(prior.mean.sum(1), [30, 60], 1e-10)


def test_variances_that_float64_cannot_span():
    prior = table_with_an_unknown_cell(1e13)
    close(prior.mean.sum(1), [30, 60], 1e-10)
    with pytest.warns(NumericalWarning, match="few right digits"):
        close(prior.variance[0, 0], 0.5, 0.05)
    with pytest.raises(torch.linalg.LinAlgError, match="too far apart"):
        table_with_an_unknown_cell(1e30)
