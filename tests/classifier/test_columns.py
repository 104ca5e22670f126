from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torch_structprior as sp
from torch_structprior._plumbing import limits, memory
from torch_structprior.classifier.model import training_summary

pl = pytest.importorskip("polars")

X = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)), columns=["b", "c", "a"])
LABELS = X["b"] > 0


def plain(**prior):
    return sp.StructuredClassifier(sp.StructuredPrior(sp.unstructured((3,)), **prior))


def refused():
    return pytest.raises(ValueError, match="same labels in another order")


@pytest.mark.parametrize("names", [list("bca"), [2, 0, 1], pd.date_range("2020", periods=3)[::-1]])
def test_columns_are_kept_in_files_and_states(tmp_path, names):
    x = X.set_axis(names, axis=1)
    fitted, restored = plain().fit(x, LABELS).partial_fit(x.to_numpy(), LABELS), plain()
    sp.save(fitted, tmp_path / "m", prediction_only=True)
    restored.load_state_dict(fitted.state_dict())
    for model in (fitted, restored, sp.load(tmp_path / "m")):
        assert model.predict(x).equal(fitted.predict(x.to_numpy()))
        for call in (model, model.predict, model.predict_proba, model.predict_all):
            with refused():
                call(x.sort_index(axis=1))


def test_a_refused_fit_changes_nothing_and_a_new_one_forgets():
    model, other = plain().fit(pl.DataFrame(X.to_dict("list")), LABELS), X.sort_index(axis=1)
    before = model(X)
    for call in (
        lambda: model.partial_fit(other, LABELS),
        lambda: model.fit([(X, LABELS), (other, LABELS)]),
        lambda: model.fit(X, LABELS.sort_values()),
        lambda: model.posterior.predict(other),
        lambda: plain(mean=other.mean()).fit(X, LABELS),
    ):
        with refused():
            call()
    assert model(X).equal(before)
    model.fit(other, LABELS).predict(other)


def test_a_version_2_file_has_its_columns_and_ink():
    model = sp.load(Path(__file__).parents[1] / "fixtures" / "version_2_columns.safetensors")
    assert training_summary(model).inputs.ink.plain == 2
    with refused():
        model.predict(pd.DataFrame(np.eye(64), columns=[f"p{63 - i}" for i in range(64)]))


def test_a_solve_that_cannot_fit_is_refused_before_the_data_are_read(monkeypatch):
    monkeypatch.setattr(limits, "tightest_budget", lambda: memory.Budget(180 * 10**6, 0))
    prior = sp.StructuredPrior(sp.unstructured((1000,)), base_covariance=sp.Smooth())
    with pytest.raises(MemoryError, match="Gram matrix"):
        sp.StructuredClassifier(prior).fit(pytest.fail("read") for _ in range(1))


@pytest.mark.parametrize("values", [["a", None, "b"], [1, None, 2]])
@pytest.mark.parametrize("nulls", ["mask", "encode"])
def test_missing_labels_are_refused_in_a_dictionary_encoded_column(values, nulls):
    pa = pytest.importorskip("pyarrow")
    model = sp.StructuredClassifier(sp.StructuredPrior(sp.unstructured(3)))
    column = pa.array(values).dictionary_encode(nulls)
    for labels in (
        column,
        pa.chunked_array([column]),
        pa.table({"y": column}),
        pa.record_batch({"y": column}),
    ):
        with pytest.raises((TypeError, ValueError), match="none missing|NaN"):
            model.fit(torch.eye(3), labels)
    whole = pa.chunked_array([pa.array(values[::2]).dictionary_encode()])
    assert model.fit(torch.eye(3)[:2], whole).classes.tolist() == values[::2]


def test_masked_labels_are_refused():
    model = sp.StructuredClassifier(sp.StructuredPrior(sp.unstructured(2)))
    with pytest.raises(TypeError, match="none missing"):
        model.fit(torch.eye(2), np.ma.array([1, 2], mask=[False, True]))
