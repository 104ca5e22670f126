"""Random designs, in each form that the library takes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from linear_operator.operators import DenseLinearOperator

import torch_structprior as sp
from tests.random_problems.choices import Option, quarters, sparse_rows, with_degenerate_rows


@dataclass
class Design:
    """Rows at unit scale, and a unit for each. `build(X)` takes the tensor X in the true units."""

    rows: np.ndarray
    row_units: np.ndarray
    build: Callable
    sparse: bool = False
    entries: bool = False
    any_rows: bool = False  # it is built from X alone
    differentiable: bool = False  # in X


def _rows(random, structure, count, sparse):
    size = structure.size
    if random.random() < 0.15:  # a blur along vec(W)
        offsets = np.arange(size) - np.linspace(0, size - 1, count).round()[:, None]
        rows = np.array([6, 4, 1, 0])[np.abs(offsets).clip(max=3).astype(int)] / 8
    elif sparse or random.random() < 0.25:
        rows = sparse_rows(random, count, size)
    else:
        rows = quarters(random, count, size) / 2 ** (size.bit_length() // 2)
    return with_degenerate_rows(random, rows, structure.A) if random.random() < 0.5 else rows


def matrix(state, sparse=False, differentiable=False):
    """A design that holds any rows. `state(X, structure)` puts them in its form."""

    def draw(random, structure, row_units):
        rows = _rows(random, structure, len(row_units), sparse)
        return Design(
            rows,
            row_units,
            lambda X: state(X, structure),
            sparse,
            any_rows=True,
            differentiable=differentiable,
        )

    return draw


def entries(random, structure, row_units):
    at = random.integers(structure.size, size=len(row_units))
    return entries_at(structure, at)


def every_entry(random, structure, row_units):
    """Each entry once, whatever number of rows was asked for."""
    return entries_at(structure, random.permutation(structure.size))


def entries_at(structure, at):
    indices = np.stack(np.unravel_index(at, structure.shape), 1)
    rows, row_units = np.eye(structure.size)[at], structure.entry_units[at]
    return Design(rows, row_units, lambda X: sp.Entries(indices), sparse=True, entries=True)


def outer_products(random, structure, row_units):
    count, shape = len(row_units), structure.shape
    factors = [quarters(random, count, J) / 2 ** (J.bit_length() // 2) for J in shape]
    if len(set(shape)) == 1 and random.random() < 0.3:
        factors = factors[:1] * len(shape)
    if random.random() < 0.3:
        repeats = random.integers(count, size=count)
        factors = [factor[repeats] for factor in factors]
    rows = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(count, -1), factors)
    stated = [factors[0] * row_units[:, None] / structure.entry_units[0], *factors[1:]]
    return Design(
        rows, row_units, lambda X: sp.OuterProducts([*map(structure.units.array, stated)])
    )


def _array(X, structure):
    return X if structure.units.tensors or X.requires_grad else X.numpy()


def _shaped(X, structure):
    return _array(X.reshape(-1, *structure.shape), structure)


def _scipy_operator(X, structure):
    """It computes in the dtype of X, whatever it is given."""
    X = X.numpy()
    return scipy.sparse.linalg.LinearOperator(
        X.shape, lambda v: X @ v.astype(X.dtype), lambda v: X.T @ v.astype(X.dtype), dtype=X.dtype
    )


DESIGNS = {
    "dense": Option(3, matrix(_array, differentiable=True)),
    "shaped": Option(1, matrix(_shaped, differentiable=True)),
    "scipy_sparse": Option(2, matrix(lambda X, _: scipy.sparse.csr_array(X.numpy()), sparse=True)),
    "torch_sparse": Option(1, matrix(lambda X, _: X.to_sparse(), sparse=True)),
    "entries": Option(4, entries),
    "every_entry": Option(0.3, every_entry),
    "outer": Option(1.5, outer_products, lambda structure: not np.ptp(structure.entry_units)),
    "function": Option(1, matrix(lambda X, _: lambda W: X @ W.flatten(), differentiable=True)),
    "any_dtype_function": Option(0.7, matrix(lambda X, _: lambda W: X.to(W) @ W.flatten())),
    "scipy_operator": Option(1, matrix(_scipy_operator)),
    "operator": Option(0.5, matrix(lambda X, _: DenseLinearOperator(X), differentiable=True)),
}


def draw_design(choices, name, structure, count):
    draw = choices.pick(f"design{name}", DESIGNS, structure)
    row_units = structure.units.of("measurements", count, name)
    return draw(choices.stream(f"design{name} values"), structure, row_units)


def stated_rows(design, structure, rows=None):
    rows = design.rows if rows is None else rows
    return torch.tensor(design.row_units[:, None] * rows / structure.entry_units).to(
        structure.units.dtype
    )
