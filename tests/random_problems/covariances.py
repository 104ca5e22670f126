"""Random covariances in each form that a base covariance, K or the noise may take."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph
from linear_operator import operators

import torch_structprior as sp
from tests.random_problems.choices import Option, quarters, sparse_rows
from tests.random_problems.gaussian import Split, cleaned

# The null space of a Q of up to this size is found, whatever its form and its units.
SMALL = 36


@dataclass
class Form:
    """The covariance `root · rootᵀ`, and flat along the orthonormal columns of `flat`.

    `build(units, d)` states it with each row in the unit d.
    """

    root: np.ndarray
    build: Callable
    diagonal: bool = False
    sparse_precision: bool = False
    takes_units: bool = True  # otherwise the outputscale must carry them
    flat: np.ndarray | None = None
    condition: float = 1.0  # by how much the root magnifies an error in what is stated
    moves: bool = False  # whether the data must determine the flat directions
    log_flat_density: float = 0.0

    def __post_init__(self):
        if self.flat is None:
            self.flat = self.root[:, :0]

    @property
    def regular(self):
        return len(self.root) == self.root.shape[1] + self.flat.shape[1]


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


def first_if_repeated(stated):
    """The first slice, if it broadcasts to the whole."""
    return stated[0] if stated.ndim > 1 and not np.ptp(stated, 0).any() else stated


def repeated_variances(random, shape):
    values = np.tile(_variances(random, math.prod(shape[1:])), shape[0])
    return _diagonal(
        values, lambda units, d: units.array(first_if_repeated((values * d**2).reshape(shape)))
    )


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


def low_rank(random, shape, zeros=0.0):
    size = math.prod(shape)
    values, factors = _variances(random, size), _factors(random, size, int(random.integers(1, 4)))
    varies = random.random(size) >= zeros
    values, factors = values * varies, factors * varies[:, None]
    if zeros and random.random() < 0.5:  # one entry may vary with the factors alone
        values[random.integers(size)] = 0

    def build(units, d):
        shared = operators.LowRankRootLinearOperator(units.tensor(d[:, None] * factors))
        return shared + operators.DiagLinearOperator(units.tensor(values * d**2))

    C = np.diag(values) + factors @ factors.T
    return Form(np.eye(size)[:, varies] @ np.linalg.cholesky(C[varies][:, varies]), build)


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


def _of_innovations(rows, build, power, takes_units=True):
    """`rows · w` is standard normal, so Q = rowsᵀ rows. Errors grow by `cond(rows) ** power`."""
    split = Split(np.linalg.qr(rows, "r") if len(rows) > rows.shape[1] else rows)
    return Form(
        split.right / split.values,
        build,
        sparse_precision=True,
        takes_units=takes_units,
        flat=cleaned(split.null),
        condition=split.condition**power,
    )


def _differences(length, order, periodic):
    eye = np.eye(length)
    if periodic:
        return np.linalg.matrix_power(np.roll(eye, 1, 0) - eye, order)
    return np.diff(eye, order, axis=0)


def walk(random, shape):
    some = [d for d in range(len(shape)) if random.random() < 0.6]
    dims = some if some and random.random() < 0.5 else None
    # The differences' condition number grows like length ** order, and their rank must be plain.
    order = int(random.choice([k for k in (1, 1, 2, 2, 3) if max(shape) ** k < 30_000]))
    periodic = bool(random.random() < 0.25)
    blocks = []
    for d in dims or range(len(shape)):
        D = _differences(shape[d], order, periodic)
        blocks.append(reduce(np.kron, (D if k == d else np.eye(J) for k, J in enumerate(shape))))
    return _of_innovations(
        np.vstack(blocks), lambda units, d: sp.RandomWalk(order, dims, periodic), 1, False
    )


def recursion(random, shape):
    """D, whose rows are `w_t - Σ a_k w_(t-k)` along one mode, and a maker of its module."""
    dim = int(random.choice([d for d, length in enumerate(shape) if length > 1]))
    lags = (1 + random.permutation(min(shape[dim] - 1, 4))[: random.integers(1, 3)]).tolist()
    coefficients = quarters(random, len(lags)) / 2 / len(lags)
    eye = np.eye(shape[dim])
    D = eye - sum(a * np.eye(shape[dim], k=-k) for a, k in zip(coefficients, lags, strict=True))
    modes = (D[max(lags) :] if d == dim else np.eye(J) for d, J in enumerate(shape))

    def build():
        module = sp.Autoregression(lags, dim)
        module.coefficients = coefficients
        return module.requires_grad_(False)

    return reduce(np.kron, modes), build


def autoregression(random, shape):
    if max(shape) < 2:
        return walk(random, shape)
    D, build = recursion(random, shape)
    form = _of_innovations(D, lambda units, d: build(), 2, False)
    # The first values have unit density, and they span this volume of series.
    return replace(form, moves=True, log_flat_density=-np.linalg.slogdet(D @ D.T)[1] / 2)


def _singular_precision(random, rows, null, laplacian=False):
    """The null space is given in some basis, or else left out where the manual allows that."""
    Q, (size, k) = rows.T @ rows, null.shape
    if random.random() < 0.5:
        null = null @ (np.diag(quarters(random, k)) + np.eye(k, k=1) / 4)
    left_out, sparse = random.random(2) < 0.5

    def build(units, d):
        stated = units.sparse(Q / np.outer(d, d))
        if left_out and (size <= SMALL or (laplacian and not np.ptp(d))):
            return sp.Precision(stated)
        return sp.Precision(stated, (units.sparse if sparse else units.array)(d[:, None] * null))

    return _of_innovations(rows, build, 2)


def graph(random, shape, isolated=True):
    """The Laplacian of a weighted graph, which may have islands and isolated nodes."""
    size = math.prod(shape)
    ends = random.integers(size, size=(2, math.ceil(size * random.choice([0.5, 1, 3]))))
    if random.random() < 0.5:  # a few islands, each of them connected
        island = random.integers(random.integers(1, 4), size=size)
        path = np.argsort(island, kind="stable")
        ends = np.hstack([ends, [path[:-1], path[1:]]])
        ends = ends[:, island[ends[0]] == island[ends[1]]]
    if not isolated:
        alone = np.setdiff1d(np.arange(size), ends[:, ends[0] != ends[1]])
        ends = np.hstack([ends, [alone, (alone + 1) % size]])
    eye = np.eye(size)
    rows = (eye[ends[0]] - eye[ends[1]]) * quarters(random, ends.shape[1], 1)
    count, island = scipy.sparse.csgraph.connected_components(rows.T @ rows != 0)
    return _singular_precision(random, rows, np.eye(count)[island], laplacian=True)


def intrinsic(random, shape, isolated=True):
    """A singular Q that is no Laplacian. `[I, -F]` has the null space `[F; I]`."""
    size = math.prod(shape)
    k = int(random.integers(1, min(size, 4) + 1))
    k = k if isolated else min(k, size - 1)
    rank, order = size - k, random.permutation(size)
    F = np.zeros((rank, k))
    some = random.permutation(rank)[: random.integers(SMALL)]
    F[some] = sparse_rows(random, len(some), k, terms=2)
    if not isolated:
        F[0] += ~F.any(0)
    rows = np.hstack([np.eye(rank), -F])
    if rank:
        rows = np.vstack([rows, sparse_rows(random, rank, rank, terms=2) @ rows])
    return _singular_precision(random, rows[:, order], np.vstack([F, np.eye(k)])[order])


def _serves(*roles, own_units=True):
    """Whether a form fits a role, given whether its rows have units of their own."""
    roles = roles or ("base", "latent", "noise")
    return lambda role, separate: role in roles and (own_units or not separate)


FORMS = {
    "scalar": Option(8, scalar, _serves("noise", own_units=False)),
    "zero": Option(3, partial(scalar, value=0.0), _serves("noise")),
    "variances": Option(4, variances, _serves("base", "noise")),
    "some_zero": Option(3, partial(variances, zeros=0.3), _serves("base", "noise")),
    "repeated_variances": Option(0.7, repeated_variances, _serves("base")),
    "diagonal_operator": Option(1, diagonal_operator, _serves()),
    "dense": Option(1.5, dense, _serves()),
    "dense_operator": Option(0.3, partial(dense, operator=True), _serves()),
    "singular": Option(2, singular, _serves()),
    "low_rank": Option(1, low_rank, _serves()),
    "low_rank_zeros": Option(1, partial(low_rank, zeros=0.2), _serves()),
    "kronecker": Option(1, kronecker, _serves(own_units=False)),
    "toeplitz": Option(1, toeplitz, _serves(own_units=False)),
    "precision": Option(1.5, precision, _serves("base", "latent", "values", "noise")),
    "smooth": Option(4, smooth, _serves("base", "values", own_units=False)),
    "walk": Option(2, walk, _serves("base", "latent", "values", own_units=False)),
    "autoregression": Option(0.8, autoregression, _serves("base", "values", own_units=False)),
    "graph": Option(1, graph, _serves("base", "latent", "values")),
    "intrinsic": Option(0.7, intrinsic, _serves("base", "latent", "values")),
}


def draw_form(choices, feature, role, shape, row_units):
    draw = choices.pick(feature, FORMS, role, np.ptp(row_units) > 0)
    if draw in (graph, intrinsic) and np.ptp(np.log10(row_units)) > 2:
        draw = partial(draw, isolated=False)  # a zero row of Q gives its value no unit
    return draw(choices.stream(f"{feature} values"), shape)
