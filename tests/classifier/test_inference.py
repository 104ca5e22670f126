"""`predict_all`, and files that are saved for prediction only."""

import copy
import json
import math

import numpy as np
import pytest
import safetensors.torch
import torch
from torch.utils.data import DataLoader, TensorDataset

import torch_structprior as sp
from tests.classifier.test_classifier import blobs, small
from tests.classifier.test_storage import FIXTURES
from tests.oracle import close, randn


def layered():
    features = sp.LayeredFourierFeatures((4, 4), (3, 4), (3, 2), (3, None), deskew=True, seed=2)
    return sp.StructuredClassifier(sp.StructuredPrior(sp.unstructured(features.shape)), features)


def test_against_a_dense_solve(device):
    (x, labels), (test, answers) = blobs(50), blobs(11)
    features = sp.RandomFourierFeatures(3, (7,), 2.0)
    rows, new = features(x).numpy(), features(test).numpy()
    covariance = np.linalg.inv(rows.T @ rows / 0.3 + np.eye(7) / 2)
    scores = new @ covariance @ rows.T @ np.eye(3)[labels] / 0.3
    prior = sp.StructuredPrior(sp.unstructured((7,)), 2.0).double()
    model = sp.StructuredClassifier(prior, features, 0.3).to(device).fit(x, labels)
    forms = [
        test,
        test.numpy(),
        test.to(device),
        DataLoader(test, batch_size=4),
        DataLoader(TensorDataset(test, answers), batch_size=4),
        (part.numpy() for part in test.split(3)),
    ]
    for form in forms:
        found = model.predict_all(form)
        assert found.labels.tolist() == scores.argmax(1).tolist()
        close(found.variances, (new @ covariance * new).sum(1), 1e-6)
        close(found.probabilities, model.predict_proba(test))


def test_the_features_are_computed_once():
    x, labels = blobs(30)
    model, seen = small().fit(x, np.array(["a", "b", "c"])[labels]), []
    model.feature_map.register_forward_hook(lambda _, inputs, __: seen.append(len(inputs[0])))
    found = model.predict_all(x)
    assert seen == [30] and (found.labels == model.predict(x)).all()


def test_bad_and_empty_input():
    x, labels = blobs(30)
    with pytest.raises(RuntimeError, match="not fitted"):
        small().predict_all(x)
    model = small().fit(x, labels)
    for nothing in (x[:0], iter([])):
        assert [part.shape for part in model.predict_all(nothing)] == [(0,), (0, 3), (0,)]
    with pytest.raises(TypeError, match="pass DataLoader"):
        model.predict_all(TensorDataset(x))
    x[17, 0] = math.nan
    with pytest.raises(ValueError, match="NaN or inf in sample 17"):
        model.predict_all(DataLoader(x, batch_size=5))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_prediction_only_file_gives_the_same_answers(dtype, tmp_path, device):
    x, path = randn(60, 4, 4).to(dtype), tmp_path / "model"
    model = layered().to(device).fit(x, torch.arange(60) % 3)
    sp.save(model, path, prediction_only=True)
    tensors = safetensors.torch.load_file(path)
    assert not any(tensors[name].numel() for name in ("gram", "sums", "rows", "keys", "targets"))
    loaded, receiver = sp.load(path, device), layered().to(device)
    receiver.load_state_dict(loaded.state_dict())
    sp.save(loaded, path)
    for twin in (loaded, receiver, copy.deepcopy(loaded), sp.load(path, device)):
        labels, probabilities, variances = twin.predict_all(x)
        assert torch.equal(labels, model.predict(x)) and variances is None
        close(probabilities, model.predict_proba(x), 1e-6)
        close(twin.predict_proba(x), probabilities, 1e-6)
    receiver.load_state_dict(model.state_dict())
    close(receiver.predict_variance(x), model.predict_variance(x), 1e-6)


def test_what_a_prediction_only_model_cannot_do(tmp_path):
    x, labels = blobs(30)
    model = sp.StructuredClassifier(sp.StructuredPrior(sp.hankel((3,))), torch.sin).fit(x, labels)
    sp.save(model, tmp_path / "model", prediction_only=True)
    loaded = sp.load(tmp_path / "model", feature_map=torch.sin)
    calls = {
        "predict_variance": lambda: loaded.predict_variance(x),
        "partial_fit": lambda: loaded.partial_fit(x, labels),
        "posterior": lambda: loaded.posterior,
    }
    for name, call in calls.items():
        with pytest.raises(RuntimeError, match=f"{name} needs .* prediction only.* call fit"):
            call()
    close(loaded.predict_proba(x), model.predict_proba(x))
    assert "prediction only" in repr(loaded)
    close(loaded.fit(x, labels).predict_variance(x), model.predict_variance(x))


def test_version_2_layered_files_open():
    expected = json.loads((FIXTURES / "version_2_layered.json").read_text())
    x = torch.linspace(0, 1, 32, dtype=torch.float64).square().view(2, 4, 4)
    whole, light = (
        sp.load(FIXTURES / f"version_2_{n}.safetensors") for n in ("layered", "prediction_only")
    )
    for model in (whole, light):
        assert model.feature_map.deskew
        close(model.predict_proba(x), expected["probabilities"], 1e-8)
    close(whole.predict_variance(x), expected["variances"], 1e-8)
