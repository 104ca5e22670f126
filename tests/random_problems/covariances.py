"""Random covariances in each form that a base covariance, K or the noise may take."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import scipy.linalg
from linear_operator import operators

import torch_structprior as sp
from tests.random_problems.choices import Option, quarters, sparse_rows


@dataclass
class Form:
    """The covariance `root · rootᵀ`. `build(units, d)` states it with each row in the unit d."""

    root: np.ndarray
    build: Callable
    diagonal: bool = False
    sparse_precision: bool = False
    takes_units: bool = True  # otherwise the outputscale must carry them

    @property
    def regular(self):
        return self.root.shape[0] == self.root.shape[1]


def _variances(random, size):
    return random.choice([0.25, 0.5, 1, 1.5, 2, 4], size)


def _factors(random, size, rank):
    return quarters(random, size, rank) / 2 ** (rank.bit_length() // 2)


def _regular(random, size):
    factors = _factors(random, size, min(size, 8))
    return factors @ factors.T + np.diag(_variances(random, size))


def _diagonal(values, build):
    return Form(np.diag(values**0.5)[:, values > 0], build, diagonal=True, sparse_precision=True)


def scalar(random, shape, value=1.0):
    return _diagonal(np.full(math.prod(shape), value), lambda units, d: float(value * d[0] ** 2))


def variances(random, shape, zeros=0.0):
    size = math.prod(shape)
    values = _variances(random, size) * (random.random(size) >= zeros)
    return _diagonal(values, lambda units, d: units.array((values * d**2).reshape(shape)))


def diagonal_operator(random, shape):
    size = math.prod(shape)
    values = _variances(random, size) * (random.random(size) >= random.choice([0, 0.3]))
    return _diagonal(
        values, lambda units, d: operators.DiagLinearOperator(units.tensor(values * d**2))
    )


def dense(random, shape, operator=False):
    C = _regular(random, math.prod(shape))

    def build(units, d):
        stated = C * np.outer(d, d)
        return (
            operators.DenseLinearOperator(units.tensor(stated)) if operator else units.array(stated)
        )

    return Form(np.linalg.cholesky(C), build)


def _singular_root(random, size):
    """A multiple of the identity above some factors, so that its rank is beyond doubt."""
    rank = int(random.integers(size // 2, size))
    rest = _factors(random, size - rank, rank) * (random.random((size - rank, 1)) < 0.7)
    return random.permutation(np.vstack([np.diag(quarters(random, rank)), rest]))


def singular(random, shape):
    root = _singular_root(random, math.prod(shape))
    return Form(root, lambda units, d: units.array(root @ root.T * np.outer(d, d)))


def low_rank(random, shape):
    size = math.prod(shape)
    values, factors = _variances(random, size), _factors(random, size, int(random.integers(1, 4)))

    def build(units, d):
        shared = operators.LowRankRootLinearOperator(units.tensor(d[:, None] * factors))
        return shared + operators.DiagLinearOperator(units.tensor(values * d**2))

    return Form(np.linalg.cholesky(np.diag(values) + factors @ factors.T), build)


def kronecker(random, shape):
    size = math.prod(shape)
    first = max(k for k in range(1, math.isqrt(size) + 1) if size % k == 0)
    left, right = _regular(random, first), _regular(random, size // first)
    root = np.linalg.cholesky(right)
    if len(right) > 1 and random.random() < 0.25:
        root = _singular_root(random, len(right))
        right = root @ root.T

    def build(units, d):
        factors = (units.tensor(factor * d[0]) for factor in (left, right))
        return operators.KroneckerProductLinearOperator(
            *map(operators.DenseLinearOperator, factors)
        )

    return Form(np.kron(np.linalg.cholesky(left), root), build)


def toeplitz(random, shape):
    size = math.prod(shape)
    column = random.choice([0.5, -0.5, 0.75]) ** np.arange(size) * (np.arange(size) < 40)
    added = random.choice([0, 0.5])

    def build(units, d):
        operator = operators.ToeplitzLinearOperator(units.tensor(column * d[0] ** 2))
        return operator.add_jitter(float(added * d[0] ** 2)) if added else operator

    return Form(np.linalg.cholesky(scipy.linalg.toeplitz(column) + added * np.eye(size)), build)


def _inverse_root(precision):
    return scipy.linalg.solve_triangular(np.linalg.cholesky(precision).T, np.eye(len(precision)))


def precision(random, shape):
    size = math.prod(shape)
    rows = sparse_rows(random, size, size, terms=2)
    Q = rows.T @ rows + np.diag(_variances(random, size))
    return Form(
        _inverse_root(Q),
        lambda units, d: sp.Precision(units.sparse(Q / np.outer(d, d))),
        sparse_precision=True,
    )


def smooth(random, shape):
    """The precision is `c · (I + Σ_d ℓ_d² DᵀD)^order`, and c makes the variances average 1."""
    dims = [d for d in range(len(shape)) if random.random() < 0.8] or [0]
    lengths = random.choice([0.5, 1.0, 2.0, 4.0], random.choice([1, len(dims)])).tolist()
    order, periodic = int(random.choice([1, 1, 2])), bool(random.random() < 0.3)
    Q = np.eye(math.prod(shape))
    for d, length in zip(dims, np.broadcast_to(lengths, len(dims)), strict=True):
        eye = np.eye(shape[d])
        D = np.roll(eye, 1, 0) - eye if periodic else np.diff(eye, axis=0)
        modes = (D.T @ D if k == d else np.eye(J) for k, J in enumerate(shape))
        Q += length**2 * reduce(np.kron, modes)
    root = _inverse_root(np.linalg.matrix_power(Q, order))
    return Form(
        root / np.sqrt((root**2).sum(1).mean()),
        lambda units, d: sp.Smooth(lengths if lengths[1:] else lengths[0], order, dims, periodic),
        sparse_precision=True,
        takes_units=False,
    )


def _serves(*roles, own_units=True):
    """Whether a form fits a role, given whether its rows have units of their own."""
    roles = roles or ("base", "latent", "noise")
    return lambda role, separate: role in roles and (own_units or not separate)


FORMS = {
    "scalar": Option(8, scalar, _serves("noise", own_units=False)),
    "zero": Option(3, partial(scalar, value=0.0), _serves("noise")),
    "variances": Option(4, variances, _serves("base", "noise")),
    "some_zero": Option(3, partial(variances, zeros=0.3), _serves("base", "noise")),
    "diagonal_operator": Option(1, diagonal_operator, _serves()),
    "dense": Option(1.5, dense, _serves()),
    "dense_operator": Option(0.3, partial(dense, operator=True), _serves()),
    "singular": Option(2, singular, _serves()),
    "low_rank": Option(1, low_rank, _serves()),
    "kronecker": Option(1, kronecker, _serves(own_units=False)),
    "toeplitz": Option(1, toeplitz, _serves(own_units=False)),
    "precision": Option(1.5, precision, _serves()),
    "smooth": Option(4, smooth, _serves("base", own_units=False)),
}


def draw_form(choices, feature, role, shape, row_units):
    draw = choices.pick(feature, FORMS, role, np.ptp(row_units) > 0)
    return draw(choices.stream(f"{feature} values"), shape)
