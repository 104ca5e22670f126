import copy
import math
import pickle

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torch_structprior as sp
from tests.memory import Watch
from tests.oracle import close, randn
from torch_structprior._dense.cross_products import cross_products
from torch_structprior.classifier.calibration import calibration_error
from torch_structprior.cli.train import cell_labels


def blobs(count, dtype=torch.float64):
    labels = torch.randint(3, (count,))
    return (randn(count, 3) + 2 * torch.eye(3)[labels]).to(dtype), labels


def small(**prior):
    features = sp.RandomFourierFeatures(3, (4, 5), 2.0)
    return sp.StructuredClassifier(sp.StructuredPrior(sp.toeplitz((4, 5)), **prior), features)


def test_batching_and_order_change_nothing(device):
    (x, labels), (test, _) = blobs(5000), blobs(9)
    whole = small(slack=0.1).to(device).fit(x, labels)
    order = labels.argsort()  # so that classes first appear in later batches
    loader = DataLoader(TensorDataset(x[order], labels[order]), batch_size=77)
    pieces = small(slack=0.1).to(device)
    for part in order.flip(0).split(1700):
        pieces.partial_fit(x[part], labels[part])
    for other in (small(slack=0.1).to(device).fit(loader), pieces):
        close(other(test), whole(test))
        close(other.predict_proba(test), whole.predict_proba(test), 1e-6)
        close(other.posterior.log_evidence, whole.posterior.log_evidence)


def test_a_loader_may_reuse_its_buffer():
    x, labels = blobs(40)

    def batches(buffer):
        for part in torch.arange(40).split(10):
            yield buffer.copy_(x[part]), labels[part]

    close(small().fit(batches(randn(10, 3)))(x), small().fit(x, labels)(x))


def test_slack_inf():
    x, labels = blobs(8)
    model = small(slack=math.inf).fit(x, labels)
    expected = model.prior.condition(model.feature_map(x), torch.eye(3)[labels].double())
    close(model.posterior.mean, expected.mean, 1e-8)
    assert (
        model.predict_variance(x).isfinite().all() and model.predict_variance(x + 1).isinf().all()
    )
    close(model.predict_proba(x).sum(1), np.ones(8))


def test_learning_matches_maximize_evidence():
    x, labels = blobs(300)
    model, prior = small(slack=1.0).fit(x, labels, learn=True), small(slack=1.0).prior
    post = sp.maximize_evidence(prior, model.feature_map(x), torch.eye(3)[labels].double())
    close(model.posterior.log_evidence, post.log_evidence, 1e-7)
    close(model.noise, post.noise, 1e-4)


def test_learning_trains_a_feature_map():
    x, labels = blobs(200)
    network = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Dropout())
    frozen = copy.deepcopy(network).requires_grad_(False)
    trained, fixed = (
        sp.StructuredClassifier(sp.StructuredPrior(sp.unstructured((4,))), f).fit(
            x, labels, learn=True
        )
        for f in (network, frozen)
    )
    assert trained.posterior.log_evidence > fixed.posterior.log_evidence + 10
    assert network.training and torch.equal(trained.predict(x), trained.predict(x))


def test_probabilities_are_calibrated_and_keep_the_class():
    data = sp.datasets.load()
    prior, features = (
        sp.StructuredPrior(sp.unstructured((400,))),
        sp.RandomFourierFeatures(784, (400,)),
    )
    model = sp.StructuredClassifier(prior, features).fit(data.train_x, data.train_y)
    scores, probabilities = model(data.test_x), model.predict_proba(data.test_x)
    correct = model.predict(data.test_x) == data.test_y
    assert torch.equal(probabilities.argmax(1), scores.argmax(1))
    assert torch.equal(model(data.test_x), scores)
    assert calibration_error(probabilities, correct) < 0.04
    assert calibration_error(scores.softmax(1), correct) > 0.5


def test_calibration_error_by_hand():
    probabilities = torch.tensor([[0.9, 0.1], [0.1, 0.9], [0.55, 0.45], [0.55, 0.45]])
    close(calibration_error(probabilities, torch.tensor([1, 0, 1, 1])), (0.8 + 0.9) / 4, 1e-6)


def patch_model(outputscale):
    features = sp.PatchFourierFeatures((28, 28), 64, 3, stride=2, lengthscale=4.0)
    structure = sp.kron(sp.tied(cell_labels(13, 13, 2)), sp.unstructured((64,)))
    return sp.StructuredClassifier(sp.StructuredPrior(structure, outputscale), features)


def layered_model():
    features = sp.LayeredFourierFeatures((28, 28), (3, 4), deskew=True)
    return sp.StructuredClassifier(sp.StructuredPrior(sp.unstructured(features.shape)), features)


def test_float32_matches_float64_where_a_float32_gram_fails():
    x, labels, test, _ = sp.datasets.load()
    single, double = patch_model(100.0).fit(x, labels), patch_model(100.0).fit(x.double(), labels)
    expected = double(test.double())
    close(single(test), expected, 2e-3)

    def rows(images):
        return single.prior.structure.reduce(single.feature_map(images))

    gram = sum((part.T @ part).double() for part in rows(x).split(2000)) + torch.eye(256) / 100
    naive = torch.linalg.solve(gram, rows(x).double().T @ torch.eye(10)[labels].double())
    assert (rows(test).double() @ naive - expected).abs().max() > 0.1


def test_unreduced_features_live_for_one_chunk():
    with Watch() as watch:
        patch_model(1.0).fit(torch.rand(1500, 28, 28), torch.arange(1500) % 2).predict(
            torch.rand(1500, 784)
        )
    assert watch.largest <= 1 << 21 < 1500 * 13 * 13 * 64 // 4


@pytest.mark.real_device
def test_autocast_and_reduced_precision_do_not_spoil_the_fit(device):
    x, labels = blobs(3000, torch.float32)
    expected = small().to(device).fit(x, labels)
    with torch.autocast(device.type, torch.bfloat16):
        found = small().to(device).fit(x, labels)
    # A GPU's atomic additions come in any order; bfloat16 would be off by 1e-2.
    close(found.weights, expected.weights, 1e-4 if device.type == "cuda" else 0)
    torch.set_float32_matmul_precision("medium")
    try:
        gram, _ = cross_products(x.to(device), x.to(device))
    finally:
        torch.set_float32_matmul_precision("highest")
    close(gram, x.double().T @ x.double(), 1e-12)


@pytest.mark.real_device
@pytest.mark.parametrize(
    "make", [small, lambda: patch_model(1.0), layered_model], ids=["rff", "patch", "layered"]
)
def test_inference_mode_compile_and_export(make, device):
    x = torch.rand(50, 3 if make is small else 784, device=device)
    model = make().to(device)
    with torch.inference_mode():
        model.fit(x, torch.arange(50) % 3)
        expected = model(x)
        assert model.predict_proba(x).shape == (50, 3) and model.predict_variance(x).shape == (50,)
    close(torch.compile(model, fullgraph=True, backend="aot_eager")(x), expected, 1e-4)
    exported = torch.export.export(model, (x,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    close(exported.module()(x[:7]), expected[:7], 1e-4)


def test_state_dict_deepcopy_and_pickle():
    x, labels = blobs(60)
    model, other = small().fit(x, labels), small(outputscale=9.0).fit(*blobs(30))
    other.predict_proba(x), other.predict_variance(x)
    fresh = small()
    for receiver in (other, fresh):
        receiver.load_state_dict(model.state_dict())
    for twin in (other, fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        for method in ("forward", "predict", "predict_proba", "predict_variance"):
            assert torch.equal(getattr(twin, method)(x), getattr(model, method)(x))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda x, y: (x.index_fill(0, torch.tensor(2500), math.nan), y),
            "NaN or inf in sample 2500",
        ),
        (lambda x, y: (x[:, :2], y), "x has shape"),
        (lambda x, y: (x, y[1:]), "3000 samples, but there are 2999 labels"),
        (lambda x, y: (x, ["a"] * 2999 + [math.nan]), "none missing"),
        (lambda x, y: (x, y / 2), "must name classes"),
        (lambda x, y: (x, y.numpy().astype(str)), "mixed"),
        (lambda x, y: (x, torch.eye(3)[y]), r"labels must have shape \(N,\)"),
        (lambda x, y: (TensorDataset(x, y),), "DataLoader"),
    ],
)
def test_a_failed_call_leaves_the_model_alone(change, message):
    x, labels = blobs(3000)
    model = small().fit(x, labels)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises((ValueError, TypeError), match=message):
        model.partial_fit(*change(x, labels), learn=True)
    assert all(torch.equal(before[name], tensor) for name, tensor in model.state_dict().items())


def test_bad_predictions():
    with pytest.raises(RuntimeError, match="not fitted"):
        small().predict(randn(2, 3))
    with pytest.raises(ValueError, match="no samples"):
        small().fit(randn(0, 3), [])
    model = small().fit(*blobs(9))
    with pytest.raises(ValueError, match="NaN or inf in sample 1"):
        model.predict([[0, 0, 0], [0, math.nan, 0]])
    images = patch_model(1.0).fit(torch.rand(2, 28, 28), [0, 1])
    with pytest.raises(ValueError, match="one sample"):
        images.predict(torch.rand(28, 28))
    with pytest.warns(UserWarning, match="divide it by 255"):
        images.predict(np.full((1, 28, 28), 255, np.uint8))
    assert model.predict(randn(0, 3)).shape == (0,)


def test_nan_is_refused_even_where_the_structure_ignores_it():
    x = torch.ones(3, 2, 2)
    x[1, 0, 1] = math.nan
    with pytest.raises(ValueError, match="x holds NaN or inf in sample 1"):
        sp.StructuredClassifier(sp.StructuredPrior(sp.triangular((2, 2)))).fit(x, [0, 1, 0])


def test_training_a_feature_map_never_sets_the_random_state(monkeypatch):
    states, features = [], torch.nn.Linear(3, 2).double()
    monkeypatch.setattr(torch, "set_rng_state", states.append)
    model = sp.StructuredClassifier(sp.StructuredPrior(sp.unstructured(2)), features)
    model.fit(*blobs(20), learn=True)
    assert not states
