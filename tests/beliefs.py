"""Base covariances in every form with their dense matrices, and conditioning from the
definition."""

import functools
import math

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from linear_operator import operators

import torch_structprior as sp


def smooth_matrix(shape, lengthscales, order=1, dims=None, periodic=False):
    """The inverse of `(I + Σ ℓ² DᵀD)^order`, scaled to a mean variance of 1."""
    size, dims = math.prod(shape), range(len(shape)) if dims is None else dims
    step = np.eye(size)
    for dim, lengthscale in zip(dims, np.broadcast_to(lengthscales, len(dims)), strict=True):
        unit = np.eye(shape[dim])
        D = np.roll(unit, 1, 1) - unit if periodic else np.diff(unit, axis=0)
        factors = [D.T @ D if d == dim % len(shape) else np.eye(J) for d, J in enumerate(shape)]
        step = step + lengthscale**2 * functools.reduce(np.kron, factors)
    C = np.linalg.inv(np.linalg.matrix_power(step, order))
    return C / np.diag(C).mean()


def smooth(shape, *arguments):
    return sp.Smooth(*arguments), smooth_matrix(shape, *arguments)


def gram(random, size, rank):
    root = random.normal(size=(size, rank)) / rank**0.5
    return root @ root.T


def belief(name, shape, seed=0):
    """What to pass as a covariance of a tensor of this shape, and its matrix."""
    random, size = np.random.default_rng(seed), math.prod(shape)
    variances = random.uniform(0.5, 2, size)
    diagonal = operators.DiagLinearOperator(torch.tensor(variances))
    match name:
        case "variances":
            return variances.reshape(shape), np.diag(variances)
        case "zeros":
            variances[1::5] = 0
            return variances.reshape(shape), np.diag(variances)
        case "diagonal":
            return diagonal, np.diag(variances)
        case "smooth":
            return smooth(shape, 1.5)
        case "smoother":
            return smooth(shape, [0.7, 2.0][: len(shape)], 2, (-1, 0)[: len(shape)], True)
        case "precision":
            Q = np.diag(2 + variances) - np.eye(size, k=1) - np.eye(size, k=-1)
            return sp.Precision(scipy.sparse.csr_array(Q)), np.linalg.inv(Q)
        case "dense":
            return (gram(random, size, size + 5),) * 2
        case "singular":
            return (gram(random, size, size - 1),) * 2
        case "low_rank":
            U = random.normal(size=(size, 2))
            given = operators.LowRankRootLinearOperator(torch.tensor(U)) + diagonal
            return given, U @ U.T + np.diag(variances)
        case "kronecker":
            first = shape[0] if len(shape) > 1 else 2 - size % 2
            parts = [gram(random, J, J + 3) for J in (first, size // first)]
            given = operators.KroneckerProductLinearOperator(*map(torch.tensor, parts))
            return given, np.kron(*parts)
        case "toeplitz":
            column = 0.6 ** np.arange(size)
            given = operators.ToeplitzLinearOperator(torch.tensor(column)).add_jitter(0.25) * 2
            return given, 2 * scipy.linalg.toeplitz(column) + np.eye(size) / 2
    raise KeyError(name)


OPERATORS = ["diagonal", "precision", "low_rank", "kronecker", "toeplitz"]
BELIEFS = ["variances", "zeros", "smooth", "smoother", "dense", "singular", *OPERATORS[1:]]


def conditioned(case, mean, C):
    """`N(mean, C)` given `A w = b`."""
    gain = C @ case.A.T @ np.linalg.pinv(case.A @ C @ case.A.T, 1e-11, hermitian=True)
    K = C - gain @ case.A @ C
    return mean + gain @ (case.b - case.A @ mean), (K + K.T) / 2
