"""Labelled inputs: one order gives the plain result, and another order is refused."""

import copy

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import torch_structprior as sp
from tests.oracle import close
from torch_structprior._checks.arrays import as_numpy, float_dtype

pl = pytest.importorskip("polars")

RANDOM = np.random.default_rng(0)
X = pd.DataFrame(RANDOM.normal(size=(6, 3)), index=[9, 4, 7, 1, 3, 8], columns=["b", "c", "a"])
Y, W = X.sum(axis=1), X.iloc[0]
YS = pd.DataFrame({"v": Y, "u": 2 * Y})
COVARIANCE = pd.DataFrame(np.diag(1 + Y**2), Y.index, Y.index)
TABLE = pd.DataFrame(1 + RANDOM.random((3, 3)), ["north", "south", "east"], ["z", "x", "y"])
VECTOR, FREE = sp.unstructured((3,)), sp.unstructured((3, 3))
PRIOR, ROW_SUMS = sp.StructuredPrior(VECTOR), sp.known_sums((3, 3), 1, TABLE.sum(axis=1))
GAPS = Y.where(Y.index != 7)


def gp(x, y):
    return sp.StructuredGP(x, y, gpytorch.likelihoods.GaussianLikelihood(), PRIOR).double().eval()


def seen():
    return sp.complete(TABLE, FREE, 1.0)


# Each call gets a function that leaves the rows, or the columns, alone or sorts them.
BY_ROWS = {
    "y": lambda f: PRIOR.condition(X, f(Y)),
    "variances": lambda f: PRIOR.condition(X.to_numpy(), Y, f(Y**2)),
    "noise": lambda f: PRIOR.condition(X, Y, f(f(COVARIANCE).T)),
    "precision": lambda f: PRIOR.condition(X, Y, sp.Precision(f(f(COVARIANCE).T))),
    "evidence": lambda f: sp.maximize_evidence(copy.deepcopy(PRIOR), X, f(Y), 1.0),
    "diagnostics": lambda f: sp.diagnostics.maximum_likelihood_estimate(PRIOR, X, f(Y)),
    "left_out": lambda f: PRIOR.condition(X, Y, Y**2).leave_one_out(f(X), f(Y)),
    "entries": lambda f: PRIOR.condition(sp.Entries((Y > 0).astype("Int64")), f(Y)),
    "factors": lambda f: sp.OuterProducts([X, f(X)]),
    "mean": lambda f: sp.StructuredPrior(VECTOR, mean=f(W)).condition(X, Y),
    "b": lambda f: sp.constrained((3,), X, f(X @ W)),
    "totals": lambda f: sp.complete(f(TABLE), ROW_SUMS, 1.0),
    "intersection": lambda f: ROW_SUMS & sp.fixed_entries(f(TABLE) > 9),
    "kept": lambda f: (ROW_SUMS & sp.known_sums((3, 3), 0, TABLE.sum())).contains(f(TABLE)),
    "kron": lambda f: sp.kron(VECTOR, sp.tied(W)).project(f(W).to_frame().T.iloc[[0] * 3]),
    "stacked": lambda f: sp.StructuredPrior(ROW_SUMS, slack=1.0, mean=f(TABLE).stack()),
    "gaps": lambda f: sp.complete(GAPS, sp.unstructured((6,)), f(GAPS.dropna() ** 2)),
    "gp": lambda f: gp(X, f(Y)),
}
BY_COLUMNS = {
    "predict": lambda f: PRIOR.condition(X, Y).predict(f(X)),
    "polars": lambda f: PRIOR.condition(X, Y).predict(pl.DataFrame(f(X).to_dict("list"))),
    "later": lambda f: PRIOR.condition(X, Y).condition(X.to_numpy(), Y).condition(f(X), Y),
    "renamed": lambda f: PRIOR.condition(X, Y).predict(f(X).rename(columns={"c": "d"})),
    "outputs": lambda f: PRIOR.condition(X, YS).condition(X, f(YS)),
    "covariance": lambda f: sp.StructuredPrior(VECTOR, base_covariance=f(X).cov()).condition(X, Y),
    "latent": lambda f: sp.StructuredPrior(VECTOR, latent_covariance=f(X).cov()).condition(X, Y),
    "A": lambda f: sp.StructuredPrior(sp.constrained((3,), X[:1])).condition(f(X), Y),
    "blocks": lambda f: sp.constrained((3,), iter([X[:1], f(X[1:2])])),
    "values": lambda f: sp.fixed_entries(TABLE > 1.5, f(TABLE)),
    "base": lambda f: sp.StructuredPrior(FREE, mean=TABLE, base_covariance=f(TABLE)),
    "noise": lambda f: sp.complete(TABLE, FREE, f(TABLE)),
    "bound": lambda f: seen().bounded(f(TABLE)),
    "bounds": lambda f: sp.StructuredPrior(FREE).bounded(TABLE - 9, f(TABLE)),
    "density": lambda f: seen().log_prob(f(TABLE)),
    "gp": lambda f: gp(X, Y)(f(X[:2])),
}


@pytest.mark.parametrize(
    ("axis", "name"), [*((0, name) for name in BY_ROWS), *((1, name) for name in BY_COLUMNS)]
)
def test_another_order_is_refused(axis, name):
    call = (BY_ROWS, BY_COLUMNS)[axis][name]
    call(lambda frame: frame)
    with pytest.raises(ValueError, match="same labels in another order"):
        call(lambda frame: frame.sort_index(axis=axis))


def test_a_transposed_table_is_refused():
    with pytest.raises(ValueError, match="Transpose"):
        sp.complete(TABLE, FREE, TABLE.T)
    with pytest.raises(ValueError, match="dims of any totals"):
        sp.StructuredPrior(sp.known_sums((3, 3), 0, TABLE.sum(axis=1)), slack=1.0, mean=TABLE)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=6),
        pd.date_range("2020", periods=6, tz="UTC"),
        pd.MultiIndex.from_product([["a", "b"], [1, 2, 3]]),
        pd.CategoricalIndex(list("aabbcc")),
        pd.Index([np.nan, 1, 2, 3, 4, 5]),
        pd.Index([None, "a", 2, 3.5, (4,), "b"]),
    ],
)
def test_kinds_of_index(index):
    x, y = X.set_axis(index), Y.set_axis(index.copy())
    close(PRIOR.condition(x, y).mean, PRIOR.condition(X, Y).mean)
    with pytest.raises(ValueError, match="the index of y and the index of design"):
        PRIOR.condition(x, y.iloc[::-1])


@pytest.mark.parametrize("columns", [[2000, 2001], pd.date_range("2000", periods=2), ["x", "y"]])
def test_a_series_for_the_rows_is_not_spread_along_the_columns(columns):
    table = pd.DataFrame(np.ones((2, 2)), ["a", "b"], columns)
    by_row, grid = pd.Series([1.0, 10.0], table.index), sp.unstructured((2, 2))
    with pytest.raises(ValueError, match="axes are in another order"):
        sp.complete(table, sp.StructuredPrior(grid), sp.Poisson(by_row))
    with pytest.raises(ValueError, match="axes are in another order"):
        sp.complete(table, sp.StructuredPrior(grid, mean=by_row), 1.0)
    unnamed = table.set_axis(range(2), axis=1)
    close(sp.complete(unnamed, sp.StructuredPrior(grid, mean=by_row), 1.0).mean, [[1, 5.5]] * 2)


def test_a_precision_as_the_kernel_has_its_labels():
    Q = pd.DataFrame(np.diag([1.0, 2.0]), ["b", "a"], ["b", "a"])
    prior = sp.StructuredPrior(sp.unstructured(2), kernel=sp.Precision(Q))
    with pytest.raises(ValueError, match="another order"):
        sp.complete(pd.Series({"a": 1.0, "b": 2.0}), prior, 1.0)


def test_other_labels_and_none_go_by_position():
    posterior = PRIOR.condition(X, Y)
    for y in (Y.reset_index(drop=True), Y.to_numpy(), pl.Series(Y.to_numpy())):
        close(PRIOR.condition(X, y).mean, posterior.mean)
    close(posterior.predict(X.add_prefix("_")).mean, posterior.predict(X).mean)
    close(posterior.leave_one_out(X[::-1], Y[::-1]).flip(0), posterior.leave_one_out(X, Y))


LARGE = np.array([[2**24 + 1, 3], [5, 1_700_000_001]])


@pytest.mark.parametrize(
    "data",
    [
        LARGE,
        -LARGE.astype(np.int32),
        LARGE.tolist(),
        LARGE.astype(object),
        torch.tensor(LARGE),
        np.array([[2**63 + 2**12, 1]] * 2, np.uint64),
        pd.DataFrame(LARGE),
        pd.DataFrame(LARGE).astype("Int64"),
        pd.DataFrame(LARGE / 7).astype("Float64"),
        pd.DataFrame({"a": [0.1, 0.2], "b": [True, False]}),
        pl.DataFrame(LARGE),
        pl.DataFrame(LARGE / 7),
    ],
)
def test_digits_are_kept(data):
    found = sp.unstructured((2, 2)).project(data)
    assert found.tolist() == np.asarray(data).astype(np.float64).tolist()


@pytest.mark.parametrize(
    ("data", "dtype"),
    [
        (pd.Series([1, None], dtype="Int64"), None),
        (pd.Series([1, None], dtype="boolean"), None),
        (pd.Series([1, pd.NA], dtype=object), torch.float64),
        (pd.DataFrame([1, None], dtype="Int64"), None),
        (pd.DataFrame([1, None], dtype="Float32"), torch.float32),
        (pd.DataFrame([1, None], dtype="Float64"), torch.float64),
        (pl.Series([1, None]), None),
        (pl.Series([1.0, None]), torch.float64),
        (pl.DataFrame([[1.0, None]]).cast(pl.Float32), torch.float32),
    ],
)
def test_missing_values_and_their_dtype(data, dtype):
    assert float_dtype(data) == dtype
    assert np.array_equal(as_numpy(data, "data").ravel(), [1, np.nan], equal_nan=True)


@pytest.mark.parametrize(
    "structure",
    [
        sp.symmetric((3, 3)),
        sp.skew_symmetric((3, 3)),
        sp.cyclic_symmetric((3, 3)),
        sp.symmetric((3, 3)) & sp.known_sums((3, 3), 1),
    ],
    ids=str,
)
def test_modes_that_a_structure_swaps_have_one_order(structure):
    square = TABLE.set_axis(TABLE.index, axis=1)
    close(structure.project(square), structure.project(square.to_numpy()))
    for call in (structure.project, lambda table: sp.complete(table, structure, 1.0)):
        with pytest.raises(ValueError, match="another order"):
            call(square[["east", "north", "south"]])


@pytest.mark.parametrize(
    ("zone", "restated"),
    [("UTC", lambda days: days.tz_convert("Asia/Tokyo")), (None, lambda days: days.date)],
)
def test_the_same_times_in_another_form(zone, restated):
    days = pd.date_range("2020-01-01", periods=6, tz=zone)
    x, y = X.set_axis(days), Y.set_axis(restated(days))
    close(PRIOR.condition(x, y).mean, PRIOR.condition(X, Y).mean)
    with pytest.raises(ValueError, match="another order"):
        PRIOR.condition(x, y[::-1])


def test_a_list_of_rows_has_their_labels():
    model = sp.StructuredClassifier(PRIOR).fit(X, Y > 0)
    assert model.predict([X.iloc[0], X.iloc[1]]).equal(model.predict(X)[:2])
    for rows in ([W[::-1]], [W, W[::-1]]):
        with pytest.raises(ValueError, match="another order"):
            model.predict(rows)
    with pytest.raises(ValueError, match=r"frame.iloc\[\[i\]\]"):
        model.predict(W)


@pytest.mark.parametrize("dtype", [torch.uint32, torch.uint64])
def test_large_unsigned_tensors_keep_their_digits(dtype):
    assert float_dtype(torch.tensor([2**24 + 1], dtype=dtype)) == torch.float64
    assert float_dtype(torch.tensor([7], dtype=dtype)) is None
