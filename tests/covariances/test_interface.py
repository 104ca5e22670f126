"""Every kind of covariance, against its dense matrix. A new kind adds a line to `KINDS`."""

import functools

import numpy as np
import pytest
import torch

import torch_structprior as sp
from tests import oracle
from tests.beliefs import BELIEFS, belief
from tests.oracle import close, randn
from torch_structprior.covariances import Dense, Diagonal, WithSlack
from torch_structprior.covariances.arguments import as_base_covariance
from torch_structprior.covariances.base import DataPrecision
from torch_structprior.structures.bases import DenseBases

CPU = torch.device("cpu")


def number(value):
    return torch.tensor(value, dtype=torch.float64)


def diagonal(*variances):
    return Diagonal(number(variances), len(variances)), np.diag(variances)


def dense(size, rank):
    root = randn(size, rank)
    return Dense.from_matrix(root @ root.T, "K"), (root @ root.T).numpy()


def scaled(covariance, matrix):
    return covariance.scaled(number(2.0)).scaled(number(1.5)), 3 * matrix


def from_belief(name, shape=(2, 3)):
    given, matrix = belief(name, shape)
    return as_base_covariance(given, shape, CPU).covariance(shape, CPU), matrix


def with_slack(along, K):
    case = oracle.named("hankel", (2, 3))
    found = WithSlack(DenseBases(case.structure, CPU), case.structure, along, number(0.3))
    return found, oracle.covariance(case, 1, 0.3, K)


KINDS = {
    "isotropic": lambda: (Diagonal(number(2.0), 3), 2 * np.eye(3)),
    "diagonal": lambda: diagonal(1.0, 2.0, 3.0),
    "singular_diagonal": lambda: diagonal(1.0, 0.0, 3.0),
    "dense": lambda: dense(4, 6),
    "singular_dense": lambda: dense(4, 2),
    "scaled": lambda: scaled(*dense(4, 3)),
    "with_slack": lambda: with_slack(*dense(4, 6)),
    "singular_with_slack": lambda: with_slack(*dense(4, 2)),
    **{f"base_{name}": functools.partial(from_belief, name) for name in BELIEFS},
}


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
@torch.no_grad()
def test_against_the_matrix(make):
    covariance, C = make()
    values, x = np.linalg.eigvalsh(C), randn(2, 3, len(C))
    inverse = np.linalg.pinv(C, 1e-10, hermitian=True)
    inside = torch.tensor(x.numpy() @ C @ inverse)
    assert (covariance.size, covariance.rank) == (len(C), (values > 1e-10).sum())
    close(covariance.multiply(x), x.numpy() @ C)
    close(covariance.dense(), C)
    close(covariance.diagonal(), np.diag(C))
    close(covariance.root_multiply(covariance.root_transpose(x)), x.numpy() @ C)
    assert covariance.root_transpose(x).shape[-1] == covariance.root_size
    root = covariance.dense_root()
    root = root if root.ndim else root * torch.eye(len(C)).double()
    assert root.shape[1] == covariance.rank
    close(root @ root.T, C)
    close(covariance.project(x), inside, 1e-9)
    close(covariance.multiply(covariance.solve(inside)), inside, 1e-9)
    close(covariance.logdet(), np.log(values[values > 1e-10]).sum())
    close(covariance.log_density(inside), oracle.log_density(inside.numpy(), 0, C), 1e-9)
    draws = covariance.project(covariance.draw_precision(20_000, None)).numpy()
    close(np.cov(draws.T) / inverse.max(), inverse / inverse.max(), 0.05)


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_the_null_part(make):
    covariance, _ = make()
    x = randn(3, covariance.size)
    close(covariance.null_part(x).norm(dim=1), (x - covariance.project(x)).norm(dim=1))


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
@torch.no_grad()
def test_the_forms_that_a_solver_may_ask_for(make):
    covariance, C = make()
    unit = torch.eye(len(C), dtype=torch.float64)
    if (variances := covariance.as_diagonal()) is not None:
        close(variances * unit, C)
    if (form := covariance.sparse_form()) is not None and form.equations is None:
        close(form.precision.dense(), np.linalg.inv(C), 1e-9)
    inverse = covariance.preconditioner(DataPrecision(randn(8, len(C)), unit.diagonal()))
    if inverse is not None:
        M = inverse.multiply(unit)
        close(M, M.T)
        assert (torch.linalg.eigvalsh(M) > 1e-10).sum() >= covariance.rank


def test_a_given_covariance_may_change_between_calls():
    variance = number(2.0).requires_grad_()
    prior = sp.StructuredPrior(sp.hankel((3, 3)), base_covariance=Diagonal(variance, 9))
    for expected in (2.0, 6.0):
        corner = prior.variance[0, 0]
        close(corner, expected, 1e-6)
        close(torch.autograd.grad(corner, variance)[0], 1.0, 1e-6)
        variance.detach().mul_(3)
