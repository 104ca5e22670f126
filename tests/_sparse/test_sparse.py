"""Sparse matrices and their factors, against dense ones."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracle import close, randn
from torch_structprior._sparse.cholesky import SparseFactor
from torch_structprior._sparse.elimination_tree import elimination_tree
from torch_structprior._sparse.equations import SparseEquations
from torch_structprior._sparse.fill import forecast
from torch_structprior._sparse.matrix import Sparse
from torch_structprior._sparse.schur import SchurFactor, factorise_gram
from torch_structprior._sparse.superlu import SuperLU

CPU = torch.device("cpu")


def sparse(matrix):
    return Sparse.from_scipy(scipy.sparse.csr_array(matrix), CPU)


def random_matrix(random, rows, columns, density):
    return random.normal(size=(rows, columns)) * (random.random((rows, columns)) < density)


def grid(*shape):
    return -scipy.sparse.linalg.LaplacianNd(shape).tosparse().astype(float)


def test_sums_and_products_have_gradients_where_entries_cancel():
    a, b = sparse(np.array([[1.0, 1, 0], [0, 2, 3]])), sparse(np.array([[1.0, 0], [-1, 2], [0, 1]]))

    def outputs(left, right, x):
        product = a.with_values(left) @ b.with_values(right)
        total = product + product.T.scaled(x)
        return total.dense(), total.times(x), total.diagonal()

    inputs = [t.clone().requires_grad_() for t in (a.values, b.values, randn(2))]
    close((a @ b).dense(), a.dense() @ b.dense())
    assert torch.autograd.gradcheck(outputs, inputs)
    assert torch.autograd.gradgradcheck(outputs, inputs)


@given(st.integers(0, 10**6), st.integers(1, 150), st.sampled_from([0.003, 0.01, 0.05]))
def test_factors_of_random_patterns(seed, size, density):
    root = random_matrix(np.random.default_rng(seed), size, size, density)
    H = root @ root.T + np.eye(size)
    filled = np.tril(np.linalg.cholesky((size + 1) * np.eye(size) - (H != 0)) != 0, -1)
    expected = np.where(filled.any(0), filled.argmax(0), size)
    assert (elimination_tree(size, *np.nonzero(np.triu(H, 1))) == expected).all()
    factor, x = pickle.loads(pickle.dumps(SparseFactor(sparse(H)))), randn(2, size)
    close(factor.inverse().dense(), np.linalg.inv(H) * (H != 0))
    close(factor.logdet(), np.linalg.slogdet(H)[1])
    close(factor.times(factor.transposed_times(factor.solve(x))), x)


def with_hubs(random, matrix, count):
    """Positive definite, with `count` full rows in random places."""
    size = len(matrix) + count
    H = np.pad(matrix, (0, count)) + np.eye(size)
    H[-count:] += random.random((count, size)) / size
    order = random.permutation(size)
    return (H + H.T)[order][:, order]


@pytest.mark.parametrize("count", [1, 3])
def test_factors_with_hubs(count):
    H = with_hubs(np.random.default_rng(count), grid(12, 14).toarray(), count)
    matrix, x = sparse(H), randn(2, len(H))
    matrix.values.requires_grad_()
    factor, dense = SparseFactor(matrix), matrix.dense()
    close(factor.solve(x), np.linalg.solve(H, x.numpy().T).T)
    close(factor.times(factor.transposed_times(x)), x.numpy() @ H)
    close(factor.logdet(), np.linalg.slogdet(H)[1])
    close(factor.inverse().dense(), np.linalg.inv(H) * (H != 0))
    traces = factor.inverse_diagonal().sum(), torch.linalg.inv(dense).trace()
    close(*(torch.autograd.grad(trace, matrix.values)[0] for trace in traces))


def test_the_factor_of_a_hierarchy_has_no_fill():
    series = np.arange(4000)
    levels = [(np.ones(4000), (series // width, series)) for width in (4000, 1000, 100, 2)]
    sums = scipy.sparse.vstack([scipy.sparse.csr_array(level) for level in levels])
    H = (sums @ sums.T + scipy.sparse.eye_array(sums.shape[0])).tocsr()
    assert SuperLU(H).root().nnz == scipy.sparse.tril(H).nnz


@pytest.mark.parametrize("weight", [1.0, 1e40])  # the second underflows, and leaves holes in L
@pytest.mark.parametrize("shape", [(700,), (30, 25), (9, 8, 7)])
def test_the_selected_inverse_on_grids(shape, weight):
    H = grid(*shape).toarray()
    H += np.diag(0.01 + weight * (np.random.default_rng(0).random(len(H)) < 0.7))
    scales = np.outer(*[np.diag(H) ** 0.5] * 2)
    found = SparseFactor(sparse(H)).inverse().dense().numpy()
    close(found * scales, np.linalg.inv(H / scales) * (H != 0))


@given(st.integers(0, 10**6), st.sampled_from([10, 150]))
def test_redundant_equations(seed, count):
    random = np.random.default_rng(seed)
    rows = random_matrix(random, count, 2 * count, 1.2 / count)
    rows = random.permutation(np.vstack([rows, random_matrix(random, 9, count, 2 / count) @ rows]))
    null = scipy.linalg.null_space(rows)
    scaled = scipy.sparse.csr_array(rows * 10 ** random.uniform(-8, 8, (len(rows), 1)))
    equations, x = SparseEquations(scaled, CPU), randn(2 * count)
    assert equations.count == 2 * count - null.shape[1]
    close(equations.project(x), null @ (x.numpy() @ null), 1e-9)


@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(0, 6))
def test_the_factor_of_a_gram_matrix_that_begins_with_disjoint_rows(seed, disjoint, others):
    random, size = np.random.default_rng(seed), disjoint + others
    first = np.kron(np.eye(disjoint), random.random((1, 8)) + 0.5)
    rows = np.vstack([first, random.normal(size=(others, 8 * disjoint))])
    H, x = rows @ rows.T, randn(3, size)
    factor, lower = factorise_gram(sparse(H)), np.linalg.cholesky(H)
    assert isinstance(factor, SchurFactor) and len(factor.roots) == disjoint
    close(factor.solve(x), np.linalg.solve(H, x.numpy().T).T)
    close(factor.times(x), x.numpy() @ lower.T)
    close(factor.transposed_times(x), x.numpy() @ lower)
    close(factor.logdet(), np.linalg.slogdet(H)[1])
    close(factor.pivots(), np.diag(lower) ** 2)
    close(factor.inverse_at(*H.nonzero()), np.linalg.inv(H)[H.nonzero()])
    assert disjoint == 1 or factor.inverse_at(np.array([0]), np.array([1])) is None


@given(st.integers(0, 10**6))
def test_rows_that_only_repeat_disjoint_ones_are_redundant(seed):
    random = np.random.default_rng(seed)
    first = np.kron(np.eye(5), random.random((1, 7)))
    rows = np.vstack([first, random.normal(size=(3, 5)) @ first])
    assert SparseEquations(scipy.sparse.csr_array(rows), CPU).count == 5


def test_the_forecast_orders_series_images_and_volumes():
    shapes = [(64_000,), (250, 256), (40, 40, 40)]
    series, image, volume = (forecast(sparse(grid(*shape))).seconds for shape in shapes)
    assert series < image < volume / 3


def test_the_forecast_knows_that_a_band_is_quick():
    size, eye = 64_000, scipy.sparse.eye_array
    series, near, far = (
        sparse(grid(size)),
        *(sparse(eye(1, size) + eye(1, size, k=step)) for step in (2, size - 1)),
    )
    assert 5 * forecast(series, [near]).seconds < forecast(series, [far]).seconds


def test_a_dependency_leaves_the_other_equations_out():
    rows = np.diff(np.eye(50), 2, axis=0) * np.random.default_rng(0).uniform(1, 2, (48, 1))
    rows = np.vstack([rows, rows[20] + rows[21] / 3])
    equations = SparseEquations(scipy.sparse.csr_array(rows), torch.device("cpu"))
    (weights,) = equations.dependencies(equations.redundant).abs()
    assert weights.sort().values[-4] < 1e-13
