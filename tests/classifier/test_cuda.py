"""The classifier on a pretend CUDA device: the branches that only a GPU takes."""

import math

import gpytorch
import pytest
import torch
import torch.distributed as dist

import torch_structprior as sp
from tests.classifier.test_classifier import blobs, small
from tests.oracle import close
from torch_structprior._dense.products import CHUNK_ROWS
from torch_structprior.classifier.rows import RowMap
from torch_structprior.cli.train import cell_labels

PREDICTIONS = ("predict", "predict_proba", "predict_variance")


def linear_model():
    return sp.StructuredClassifier(sp.StructuredPrior(sp.unstructured((3,))))


def image_model(kind, count):
    """As `structprior train` builds it, with `count` features in the last layer."""
    if kind == "patch":
        features = sp.PatchFourierFeatures((28, 28), count, 9)
        structure = sp.kron(sp.tied(cell_labels(20, 20, 3)), sp.unstructured((count,)))
    else:
        features = sp.LayeredFourierFeatures((28, 28), (24, count), deskew=True)
        structure = sp.unstructured(features.shape)
    return sp.StructuredClassifier(sp.StructuredPrior(structure, 0.01), features)


@pytest.mark.parametrize("make", [small, linear_model])
@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("home", ["cpu", "cuda"])
def test_a_spoiled_sample_gets_no_answer(make, value, home, cuda):
    x, labels = blobs(30)
    model = make().to(home).fit(x, labels)
    named = make().to(home).fit(x, labels.numpy().astype(str))
    x[7, 1] = value
    calls = [(getattr(model, method), x) for method in PREDICTIONS]
    for call, inputs in [*calls, (model.predict, x.cuda()), (named.predict, x.cuda())]:
        with pytest.raises(ValueError, match="NaN or inf in sample 7"):
            call(inputs)
    for results in (model.predict_proba(x.cuda())[:, 0], model.predict_variance(x.cuda())):
        assert results.isnan().nonzero().tolist() == [[7]]


@pytest.mark.parametrize("where", ["cpu", "cuda"])
def test_waits_do_not_grow_with_the_chunks(where, cuda):
    model = small().to(cuda.device).fit(*blobs(30))
    x = blobs(3 * CHUNK_ROWS)[0].to(where)
    most = {"forward": 0, "predict": 1, "predict_proba": 0, "predict_variance": 0}
    for method, waits in most.items():
        getattr(model, method)(x[:2])  # the first call fills the caches
        with cuda.measure() as usage:
            getattr(model, method)(x)
        copies_back = where == "cpu" and method != "forward"
        assert usage.waits.total() == waits + copies_back, usage.waits


def test_predict_all_waits_only_after_the_last_batch(cuda):
    model, x = small().to(cuda.device).fit(*blobs(30)), blobs(40)[0]
    model.predict_all(x)
    with cuda.measure() as usage:
        model.predict_all(iter(x.split(4)))
    assert usage.waits.total() == 4  # one look for NaN, and three results to bring back


def test_a_fit_waits_once_for_each_chunk(cuda):
    def waits(chunks):
        x, labels = blobs(chunks * CHUNK_ROWS, torch.float32)
        model = linear_model().to(cuda.device)
        with cuda.measure() as usage:
            model.fit(x, labels)
        return usage.waits.total()

    assert waits(3) - waits(1) == 2  # to see whether float32 products are still safe


def test_spoiled_features_are_found_without_waiting(cuda):
    x, labels = blobs(2 * CHUNK_ROWS + 9)
    x = x.abs()
    x[[CHUNK_ROWS + 5, -1]] = -1
    model = sp.StructuredClassifier(linear_model().prior, torch.sqrt).to(cuda.device)
    with pytest.raises(ValueError, match=f"features hold NaN or inf in sample {CHUNK_ROWS + 5}"):
        model.fit(x, labels)


def test_a_gpu_keeps_the_same_calibration_rows(cuda):
    x, labels = blobs(2 * CHUNK_ROWS)
    one, other = (linear_model().to(home).fit(x, labels) for home in ("cpu", cuda.device))
    for name in ("keys", "rows", "targets"):
        assert torch.equal(getattr(one, name), getattr(other, name).cpu())


def test_the_patch_model_takes_large_pieces(cuda):
    rows = RowMap(*image_model("patch", 896).to(cuda.device).children(), torch.float32, cuda.device)
    x = torch.rand(190, 28, 28, device=cuda.device)
    with cuda.measure() as usage:
        rows(x)
    assert usage.launches["cos"] == 2 and usage.launches.total() < 30 and not usage.waits


@pytest.mark.parametrize("kind", ["patch", "layered"])
def test_image_models_fit_in_float32_with_few_launches(kind, cuda):
    x, labels, _, _ = sp.datasets.load()
    model = image_model(kind, 120).to(cuda.device)
    with cuda.measure() as usage:
        model.fit(x[:2000], labels[:2000])
    float64_gram = 2000 * model.prior.structure.rank**2  # one triangle of it
    assert usage.flops[torch.float64] < 0.2 * float64_gram
    assert usage.launches.total() < 600 and usage.waits.total() < 20


@pytest.mark.parametrize(
    "view",
    [lambda x: x[:1].expand_as(x), lambda x: x.T.contiguous().T],
    ids=["expanded", "fortran"],
)
def test_only_the_values_of_a_view_are_pinned(view, cuda):
    x, labels = blobs(2 * CHUNK_ROWS + 5)
    x, model = view(x), small().to(cuda.device)
    with cuda.measure() as usage:
        scores = model.fit(x, labels)(x)
    label_bytes = (len(x) + 3 * 3) * labels.itemsize  # and each chunk's three classes
    assert 0 <= usage.pinned_bytes - 2 * x.numel() * x.itemsize <= label_bytes
    close(scores, small().fit(x, labels)(x), 1e-8)


def test_a_pinned_buffer_may_be_refilled_at_once(cuda):
    x, labels = blobs(30)
    model, buffer = small().to(cuda.device).fit(x, labels), x[:10].pin_memory()
    scores = [model(buffer.copy_(part)) for part in x.split(10)]
    close(torch.cat(scores), model(x))


@pytest.mark.parametrize("slack", [0.3, math.inf])
@pytest.mark.parametrize(("home", "source"), [("cpu", "cuda"), ("cuda", "cpu"), ("cuda:1", "cpu")])
def test_the_model_and_the_data_may_lie_apart(slack, home, source, cuda, tmp_path):
    x, labels = blobs(16)

    def fitted(home, source):
        model = small(slack=slack, mean=0.2).to(home).fit(x[:4].to(source), labels[:4].to(source))
        return model.partial_fit(x[4:8], labels[4:8])

    expected, model = fitted("cpu", "cpu"), fitted(home, source)
    sp.save(model, tmp_path / "model")
    for twin in (model, sp.load(tmp_path / "model", home), expected):
        close(twin.posterior.mean, expected.posterior.mean, 1e-7)
        for inputs in (x, x.cuda()):
            for method in PREDICTIONS:
                found = getattr(twin, method)(inputs)
                assert found.device == inputs.device
                close(found, getattr(expected, method)(x), 1e-5)


@pytest.mark.parametrize(("home", "source"), [("cpu", "cuda"), ("cuda", "cpu")])
def test_learning_with_the_data_elsewhere(home, source, cuda):
    x, labels = blobs(40)
    model = small(slack=0.3).to(home).fit(x.to(source), labels, learn=True)
    close(model(x), small(slack=0.3).fit(x, labels, learn=True)(x), 1e-4)


def test_a_feature_map_trains_on_the_device_and_loads_on_the_host(cuda, tmp_path):
    (x, labels), network = blobs(30), torch.nn.Linear(3, 2)
    prior = sp.StructuredPrior(sp.hankel((2,)), kernel=gpytorch.kernels.RBFKernel())
    model = sp.StructuredClassifier(prior, network).to(cuda.device)
    before = model.fit(x, labels).posterior.log_evidence
    assert model.fit(x, labels, learn=True).posterior.log_evidence > before
    sp.save(model, tmp_path / "model")
    loaded = sp.load(tmp_path / "model", feature_map=network, kernel=prior.kernel)
    assert all(tensor.is_cpu for tensor in [*loaded.parameters(), *loaded.buffers()])
    close(loaded.predict_variance(x), model.predict_variance(x))


@pytest.fixture
def nccl(monkeypatch):
    """A stand-in for NCCL whose other rank holds the same data. It lists the devices sent from."""
    devices = set()

    def all_gather(everyone, mine):
        devices.add(mine.device)
        for tensor in everyone:
            tensor.copy_(mine)

    def all_reduce(total):
        devices.add(total.device)
        total.mul_(2 if total.is_floating_point() else 1)

    monkeypatch.setattr(dist, "is_initialized", lambda: True)
    monkeypatch.setattr(dist, "get_world_size", lambda: 2)
    monkeypatch.setattr(dist, "get_rank", lambda: 0)
    monkeypatch.setattr(dist, "get_backend_config", lambda: "cuda:nccl")
    monkeypatch.setattr(dist, "all_gather", all_gather)
    monkeypatch.setattr(dist, "all_reduce", all_reduce)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    return devices


@pytest.mark.parametrize(("home", "wire"), [("cuda:1", "cuda:1"), ("cpu", "cuda:0")])
def test_nccl_sends_from_the_device_of_the_model(home, wire, nccl, cuda):
    x, labels = blobs(20)
    expected = small().fit(x.repeat(2, 1), labels.repeat(2), distributed=False)
    close(small().to(home).fit(x, labels)(x), expected(x))
    assert nccl == {torch.device(wire)}


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (
            dist.DistBackendError("NCCL error\nncclInvalidUsage\nDuplicate GPU detected"),
            "(?s)could not communicate from cuda:0.*Duplicate GPU",
        ),
        (dist.DistBackendError("NCCL error\nncclRemoteError"), "lost contact"),
        (torch.OutOfMemoryError("CUDA out of memory"), "^CUDA out of memory"),
    ],
)
def test_nccl_errors_keep_their_cause(error, message, nccl, cuda, monkeypatch):
    def fail(total):
        raise error

    monkeypatch.setattr(dist, "all_reduce", fail)
    model = small().to(cuda.device)
    with pytest.raises(RuntimeError, match=message):
        model.fit(*blobs(20))
    assert "not fitted" in repr(model)
