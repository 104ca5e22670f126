"""Dense float64 answers, written from the definitions with NumPy and SciPy alone."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch

import torch_structprior as sp


def close(found, expected, tolerance=1e-10):
    found, expected = (
        a.detach().cpu().numpy() if torch.is_tensor(a) else np.asarray(a) for a in (found, expected)
    )
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def indices(shape):
    return list(itertools.product(*map(range, shape)))


def ties(shape, *maps, sign=1):
    """Rows of W[j] = sign · W[map(j)], wherever map(j) is an index."""
    place = {j: i for i, j in enumerate(indices(shape))}
    unit = np.eye(len(place))
    rows = [
        unit[i] - sign * unit[place[f(j)]] for f in maps for j, i in place.items() if f(j) in place
    ]
    return np.reshape(rows, (-1, len(place)))


def zeros(shape, test):
    return np.eye(math.prod(shape))[[bool(test(j)) for j in indices(shape)]]


def sums(shape, dims):
    size = math.prod(shape)
    return np.eye(size).reshape(size, *shape).sum(tuple(d + 1 for d in dims)).reshape(size, -1).T


def _moves(change, modes):
    return [lambda j, a=a, b=b: change(list(j), a, b) for a, b in itertools.combinations(modes, 2)]


def _trade(j, a, b):
    j[a], j[b] = j[a] + 1, j[b] - 1
    return tuple(j)


def _swap(j, a, b):
    j[a], j[b] = j[b], j[a]
    return tuple(j)


def constraints(name, shape, *arguments):
    modes = range(len(shape))
    dims = arguments[0] if arguments else modes
    match name:
        case "unstructured":
            return ties(shape)
        case "hankel":
            return ties(shape, *_moves(_trade, modes))
        case "toeplitz":
            return ties(shape, lambda j: tuple(i + 1 for i in j))
        case "circulant":
            return ties(shape, lambda j: tuple((i + 1) % s for i, s in zip(j, shape, strict=True)))
        case "symmetric":
            return ties(shape, *_moves(_swap, dims))
        case "skew_symmetric":
            return ties(shape, *_moves(_swap, dims), sign=-1)
        case "cyclic_symmetric":
            return ties(shape, lambda j: j[1:] + j[:1])
        case "centrosymmetric":
            return ties(shape, lambda j: tuple(s - 1 - i for i, s in zip(j, shape, strict=True)))
        case "triangular":
            sign = -1 if arguments and arguments[0] else 1
            return zeros(shape, lambda j: (sign * np.diff(j) > 0).any())
        case "banded":
            lower, upper = arguments
            return zeros(shape, lambda j: ((np.diff(j) < -lower) | (np.diff(j) > upper)).any())
    raise KeyError(name)


class Case(NamedTuple):
    """A structure, and its equations written independently."""

    structure: Any
    A: np.ndarray
    b: np.ndarray

    @property
    def projector(self):
        if not len(self.A):
            return np.eye(self.A.shape[1])
        basis = scipy.linalg.null_space(self.A, rcond=1e-10)
        return basis @ basis.T

    @property
    def offset(self):
        return np.linalg.pinv(self.A, rcond=1e-10) @ self.b

    def __and__(self, other):
        A, b = np.vstack([self.A, other.A]), np.append(self.b, other.b)
        return Case(self.structure & other.structure, A, b)


def named(name, shape, *arguments):
    A = constraints(name, shape, *arguments)
    return Case(getattr(sp, name)(shape, *arguments), A, np.zeros(len(A)))


def summed(member, dims):
    A = sums(member.shape, dims)
    return Case(sp.known_sums(member.shape, dims, member.sum(dims)), A, A @ member.ravel())


def fixed(member, mask):
    return Case(sp.fixed_entries(mask, member), np.eye(mask.size)[mask.ravel()], member[mask])


def general(member, A):
    return Case(sp.constrained(member.shape, A, A @ member.ravel()), A, A @ member.ravel())


def kron(s, t):
    m, n = s.A.shape[1], t.A.shape[1]
    A = np.vstack([np.kron(s.A, np.eye(n)), np.kron(np.eye(m), t.A)])
    return Case(sp.kron(s.structure, t.structure), A, np.zeros(len(A)))


def gallery():
    """One small structure of each mechanism."""
    random = np.random.default_rng(0)
    member = random.normal(size=(3, 4))
    return {
        "unstructured": named("unstructured", (2, 3)),
        "hankel": named("hankel", (3, 4)),
        "skew": named("skew_symmetric", (4, 4)),
        "triangular": named("triangular", (2, 2, 3)),
        "fixed": fixed(member, member > 0.3),
        "margins": summed(member, (0,)) & summed(member, (1,)),
        "few_rows": general(member, random.normal(size=(2, 12))),
        "many_rows": general(member, random.normal(size=(9, 12))),
        "stochastic_band": named("banded", (3, 4), 1, 1) & summed(np.ones((3, 4)) / 4, (1,)),
        "kron_ties": kron(named("toeplitz", (2, 2)), named("centrosymmetric", (3,))),
        "kron_sums": kron(summed(np.zeros(3), (0,)), named("symmetric", (2, 2))),
        "one_member": fixed(member, np.ones((3, 4), bool)),
    }


GALLERY = list(gallery())


def covariance(case, outputscale, slack, K=None):
    P = case.projector
    along = P
    if K is not None:  # K is defined in the structure's own coordinates
        V = case.structure.basis(torch.float64, "cpu").to_dense().numpy()
        along = V @ K @ V.T
    return outputscale * along + slack * (np.eye(len(P)) - P)


def posterior(mean, C, design, y, noise):
    """Mean, covariance and evidence by the kernel formulas, on the support where singular."""
    y = y[:, None] if y.ndim == 1 else y
    values, vectors = np.linalg.eigh(design @ C @ design.T + noise)
    kept = values > 1e-11 * max(values.max(), 1e-3)
    inverse = vectors[:, kept] / values[kept] @ vectors[:, kept].T
    residual, gain = y - (design @ mean)[:, None], C @ design.T @ inverse
    logdet = np.log(2 * np.pi * values[kept]).sum()
    evidence = -0.5 * (np.sum(residual * (inverse @ residual)) + y.shape[1] * logdet)
    return (mean[:, None] + gain @ residual).T, C - gain @ design @ C, evidence


def improper_posterior(case, outputscale, design, y, noise):
    """The paper's stacked solve: mean, covariance, and which entries it leaves undetermined."""
    white = np.linalg.inv(np.linalg.cholesky(noise))
    stack = np.vstack([white @ design, case.projector / np.sqrt(outputscale)])
    inverse = np.linalg.pinv(stack, rcond=1e-10)
    mean = case.offset + inverse[:, : len(y)] @ white @ (y - design @ case.offset)
    return mean, inverse @ inverse.T, np.diag(inverse @ stack) < 1 - 1e-9


def log_density(x, mean, C):
    values, vectors = np.linalg.eigh(C)
    kept = values > 1e-10
    white = (x - mean) @ vectors[:, kept] / np.sqrt(values[kept])
    return -0.5 * ((white**2).sum(-1) + np.log(2 * np.pi * values[kept]).sum())


def check_structure(case):
    s, P = case.structure.double(), case.projector
    assert s.rank == round(np.trace(P))
    close(s.projector().to_dense(), P)
    close(s.projector().diagonal(), np.diag(P))
    close(s.offset.flatten(), case.offset)
    V = s.basis().to_dense()
    close(V.T @ V, np.eye(s.rank))
    W = randn(2, *s.shape)
    close(s.reduce(W), W.flatten(1) @ V)
    close(s.project(W).flatten(1), W.flatten(1).numpy() @ P + case.offset)
    assert s.contains(s(W)).all() and s.contains(s(W.float())).all()
    assert s.contains(W).all() == (s.rank == s.size)
    A, b = s.equations()
    assert A.is_sparse
    own = Case(s, A.to_dense().numpy(), b.numpy())
    close(own.projector, P)
    close(own.offset, case.offset)
