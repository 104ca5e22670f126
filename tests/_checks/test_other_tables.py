"""xarray, pyarrow and polars follow the rules that pandas does, and PyLops' dims are checked."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch

import torch_structprior as sp
from tests.oracle import close
from torch_structprior._checks.arrays import as_numpy, float_dtype

pa, pl, xr = map(pytest.importorskip, ("pyarrow", "polars", "xarray"))

RANDOM = np.random.default_rng(0)
AXES = {"lat": [10.0, 20.0, 30.0], "lon": [1.5, 2.5, 3.5]}
MAP = xr.DataArray(1 + RANDOM.random((3, 3)), AXES)
STACK = xr.DataArray(RANDOM.normal(size=(4, 3, 3)), {"time": [4, 5, 6, 7], **AXES})
Y = STACK.sum(["lat", "lon"])
FREE = sp.unstructured((3, 3))
PRIOR = sp.StructuredPrior(FREE, mean=MAP)

WITH_A_MAP = {
    "observed": lambda f: sp.complete(f(MAP), PRIOR, 1.0).mean,
    "noise": lambda f: sp.complete(MAP, FREE, f(MAP)).mean,
    "design": lambda f: PRIOR.condition(f(STACK), Y).mean,
    "predict": lambda f: PRIOR.condition(STACK, Y).predict(f(STACK)).mean,
    "batch": lambda f: PRIOR.log_prob(f(STACK)),
    "base": lambda f: sp.StructuredPrior(FREE, mean=MAP, base_covariance=f(MAP)).variance,
    "totals": lambda f: sp.complete(f(MAP), sp.known_sums((3, 3), 1, MAP.sum("lon")), 1.0).mean,
}


@pytest.mark.parametrize("name", WITH_A_MAP)
def test_xarray_coordinates_and_dimensions_have_one_order(name):
    call = WITH_A_MAP[name]
    expected = call(np.asarray)
    close(call(lambda array: array), expected)
    close(call(lambda array: array.drop_vars(list(AXES))), expected)
    close(call(lambda array: xr.DataArray(array.values)), expected)
    with pytest.raises(ValueError, match="dimension 'lat'.*another order"):
        call(lambda array: array.sortby("lat", ascending=False))
    for bare in ([], list(AXES)):
        with pytest.raises(ValueError, match="Transpose"):
            call(lambda array, bare=bare: array.drop_vars(bare).transpose(..., "lon", "lat"))


def test_xarray_rows_meet_those_of_pandas():
    close(PRIOR.condition(STACK, Y.to_series()).mean, PRIOR.condition(STACK, Y).mean)
    with pytest.raises(ValueError, match="another order"):
        PRIOR.condition(STACK, Y.to_series()[::-1])
    with pytest.raises(ValueError, match="Transpose"):
        PRIOR.condition(lambda w: w, MAP, MAP.T)


def test_an_xarray_scalar_is_a_number():
    close(sp.StructuredPrior(sp.known_sums((3, 3), None, MAP.sum())).mean.sum(), MAP.values.sum())


@pytest.mark.parametrize("table", [pa.table, pa.record_batch, pl.DataFrame])
def test_columns_by_name(table):
    columns = {"a": [1.0, 2.0, 4.0], "b": [0.5, 0.0, 3.0]}
    x, y = pd.DataFrame(columns), [1.0, 2.0, 3.0]
    prior = sp.StructuredPrior(sp.unstructured((2,)))
    posterior = prior.condition(table(columns), pa.array(y), pa.chunked_array([y]))
    close(posterior.mean, prior.condition(x, y, y).mean)
    with pytest.raises(ValueError, match="another order"):
        posterior.predict(table(dict(reversed(columns.items()))))
    equations = sp.constrained((2,), table(columns)[:1], pa.array([2.0]))
    close(sp.StructuredPrior(equations).mean, np.array([1.6, 0.8]))
    model = sp.StructuredClassifier(prior).fit(table(columns), pa.array(["u", "v", "u"]))
    close(model.predict_proba(table(columns)), model.predict_proba(x))


@pytest.mark.parametrize("table", [pa.table, pl.DataFrame, pd.DataFrame])
@pytest.mark.parametrize(
    "time",
    [
        datetime.date(2020, 1, 1),
        datetime.datetime(2020, 1, 1),
        datetime.timedelta(1),
        datetime.time(1),
    ],
)
def test_times_are_not_numbers(table, time):
    with pytest.raises(TypeError, match="observed must"):
        sp.complete(table({"when": [time] * 2, "sales": [2.0, None]}), sp.unstructured((2, 2)), 1.0)


@pytest.mark.parametrize(
    ("data", "dtype"),
    [
        (pa.array([1, None]), None),
        (pa.array([True, None]), None),
        (pa.chunked_array([[1.0], [None]], pa.float32()), torch.float32),
        (pa.table({"a": [1.0, None]}), torch.float64),
        (pa.table({"a": pa.array([1.0, None]).dictionary_encode()}), torch.float64),
    ],
)
def test_pyarrows_nulls_and_dtypes(data, dtype):
    assert float_dtype(data) == dtype
    assert np.array_equal(as_numpy(data, "data").ravel(), [1, np.nan], equal_nan=True)


DAYS = pd.date_range("2020-01-01", periods=3)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (pd.Index([1, 2, 3], dtype="Int64"), pd.Index([1.0, 2.0, 3.0])),
        (pd.Index([1, None, 3], dtype="Int64"), pd.Index([1.0, np.nan, 3.0])),
        (pd.Index([1, 2, 3], dtype="int64[pyarrow]"), pd.Index([1.0, 2.0, 3.0], dtype=object)),
        (pd.CategoricalIndex([1, 2, 3]), pd.Index([1.0, 2.0, 3.0])),
        (pd.MultiIndex.from_product([["a"], [1, 2, 3]]), [("a", 1.0), ("a", 2.0), ("a", 3.0)]),
        (DAYS, pd.Index(DAYS.date, dtype="date32[pyarrow]")),
        (DAYS.tz_localize("UTC"), pd.CategoricalIndex(DAYS.tz_localize("UTC").tz_convert("CET"))),
    ],
)
def test_equal_labels_of_other_types(one, other):
    prior = sp.StructuredPrior(sp.unstructured((3,)))
    design, y = pd.DataFrame(np.eye(3), one), pd.Series([2.0, 4.0, 6.0], other)
    close(prior.condition(design, y, 1.0).mean, y.to_numpy() / 2)
    with pytest.raises(ValueError, match="another order"):
        prior.condition(design, y.iloc[::-1])


def test_pylops_dims_may_only_merge_or_split_modes():
    pylops = pytest.importorskip("pylops")
    prior, y = sp.StructuredPrior(sp.unstructured((6, 4))), np.arange(24.0)
    for dims in ((6, 4), (24,), (2, 3, 4), (1, 6, 4)):
        close(prior.condition(pylops.Identity(dims), y, 1.0).mean.flatten(), y / 2)
    for dims in ((4, 6), (3, 8)):
        with pytest.raises(ValueError, match=r"dims=\(6, 4\)"):
            prior.condition(pylops.Identity(dims), y, 1.0)
