import copy
import json
import subprocess
import sys
from pathlib import Path

import gpytorch
import pytest
import safetensors.torch
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.priors import LogNormalPrior

import torch_structprior as sp
from tests import oracle
from tests.beliefs import BELIEFS, OPERATORS, belief
from tests.classifier.test_classifier import blobs, small
from tests.oracle import close
from torch_structprior.classifier import descriptions
from torch_structprior.classifier.fingerprint import checksum

FIXTURES = Path(__file__).parents[1] / "fixtures"


def assert_same(one, other, x):
    for method in ("forward", "predict_proba", "predict_variance"):
        found, expected = getattr(one, method)(x), getattr(other, method)(x)
        if one.weights.is_cuda:  # atomic additions come in any order there
            close(found, expected, 1e-3)
        else:
            assert torch.equal(found, expected)


@pytest.fixture
def saved(tmp_path):
    sp.save(small().fit(*blobs(50)), tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.parametrize("name", oracle.GALLERY)
@pytest.mark.parametrize("slack", [0.0, 0.3, float("inf")])
def test_round_trip_and_further_fitting(name, slack, tmp_path, device):
    s = oracle.gallery()[name].structure
    prior = sp.StructuredPrior(s, 0.3, slack, mean=s.project(torch.randn(s.shape)))
    model = sp.StructuredClassifier(prior, sp.RandomFourierFeatures(3, s.shape, 1.0, seed=4), 0.7)
    x, labels = blobs(60, torch.float32)
    model.to(device).fit(x[:40], labels[:40])
    sp.save(model, tmp_path / "model")
    loaded = sp.load(tmp_path / "model", device)
    assert_same(loaded, model, x)
    assert_same(loaded.partial_fit(x[40:], labels[40:]), model.partial_fit(x[40:], labels[40:]), x)


@pytest.mark.parametrize("latent", ["learn", torch.eye(8) + 1])
def test_latent_covariance_survives(latent, tmp_path):
    x, labels = blobs(60)
    model = small(latent_covariance=latent).fit(x, labels, learn=True)
    sp.save(model, tmp_path / "model")
    assert_same(sp.load(tmp_path / "model"), model, x)


def model_with_belief(name, as_latent):
    s = oracle.gallery()["stochastic_band"].structure
    if as_latent:
        prior = sp.StructuredPrior(sp.hankel((3, 4)), latent_covariance=belief(name, (6,))[0])
    else:
        given, C = belief(name, s.shape)
        mean = s.offset + torch.tensor(C[0]).view(s.shape)
        prior = sp.StructuredPrior(s, mean=mean, base_covariance=given)
    return sp.StructuredClassifier(prior, sp.RandomFourierFeatures(3, s.shape, 1.0))


@pytest.mark.parametrize(
    ("name", "as_latent"),
    [(name, False) for name in BELIEFS] + [(name, True) for name in OPERATORS],
)
def test_covariances_train_and_survive(name, as_latent, tmp_path, device):
    x, labels = blobs(80)
    model = model_with_belief(name, as_latent).to(device).fit(x[:50], labels[:50], learn=True)
    sp.save(model, tmp_path / "model")
    loaded = sp.load(tmp_path / "model", device)
    close(loaded.predict_proba(x), model.predict_proba(x))
    fresh = model_with_belief(name, as_latent).to(device)
    fresh.load_state_dict(model.state_dict())
    features, y = model.feature_map(x).to(device), torch.eye(3)[labels].double()
    expected = model.prior.condition(features, y, model.noise_variance).predict(features)
    for twin in (model, loaded, fresh):
        close(twin.partial_fit(x[50:], labels[50:])(x), expected.mean.T, 1e-8)
        close(twin.predict_variance(x), expected.variance[0], 1e-8)


@pytest.mark.parametrize("version", [2, 3])
def test_saved_covariances_open(version):
    x = torch.linspace(0, 1, 6, dtype=torch.float64).view(2, 3)
    expected = json.loads((FIXTURES / f"version_{version}_covariances.json").read_text())
    for name, scores in expected.items():
        close(sp.load(FIXTURES / name).partial_fit(x, [0, 1])(x), scores, 1e-8)


def test_a_released_state_with_an_operator_held_dense():
    given, K = belief("kronecker", (6,))
    old, new = (sp.StructuredPrior(sp.hankel((3, 4)), latent_covariance=k) for k in (2 * K, given))
    new.load_state_dict(old.state_dict())
    close(new.variance, old.variance)


def test_own_modules_are_passed_back(tmp_path):
    path, (x, labels) = tmp_path / "model", blobs(60)
    prior = sp.StructuredPrior(sp.hankel((2, 3)), kernel=gpytorch.kernels.RBFKernel())
    model = sp.StructuredClassifier(prior, torch.nn.Linear(3, 6)).fit(x, labels, learn=True)
    sp.save(model, path)
    features, kernel = torch.nn.Linear(3, 6), gpytorch.kernels.RBFKernel()
    assert_same(sp.load(path, feature_map=features, kernel=kernel), model, x)
    assert kernel.raw_lengthscale == 0
    with pytest.raises(ValueError, match="its own feature_map"):
        sp.load(path, kernel=kernel)
    with pytest.raises(ValueError, match="does not match"):
        sp.load(path, feature_map=torch.nn.Linear(3, 5), kernel=kernel)
    sp.save(
        sp.StructuredClassifier(sp.StructuredPrior(sp.hankel((3,))), torch.sin).fit(x, labels), path
    )
    with pytest.raises(ValueError, match="other features"):
        sp.load(path, feature_map=torch.cos)


@pytest.mark.parametrize("learn", [False, True])
def test_constraints_and_hyperpriors_leave_their_values_behind(learn, tmp_path):
    def kernel():
        return gpytorch.kernels.RBFKernel(
            lengthscale_constraint=Interval(0.3, 0.9), lengthscale_prior=LogNormalPrior(0.0, 1.0)
        )

    model, (x, labels) = small(slack=0.5, kernel=kernel()), blobs(40)
    model.prior.register_constraint("raw_outputscale", Interval(2.0, 3.0))
    model.prior.register_constraint("raw_slack", GreaterThan(0.2))
    model.prior.register_prior("slack_prior", LogNormalPrior(0.0, 1.0), "slack")
    before = copy.deepcopy(model.fit(x, labels, learn=learn).state_dict())
    sp.save(model, tmp_path / "model")
    assert all(torch.equal(before[name], tensor) for name, tensor in model.state_dict().items())
    loaded = sp.load(tmp_path / "model", kernel=kernel())
    assert 2 <= loaded.prior.outputscale <= 3 and loaded.prior.slack == model.prior.slack
    assert_same(loaded, model, x)
    assert_same(loaded.partial_fit(x, labels), model.partial_fit(x, labels), x)


def tied_network(tied=True):
    layers = [torch.nn.Linear(3, 3), torch.nn.Tanh(), torch.nn.Linear(3, 3)]
    for layer in layers[::2]:
        layer.register_buffer("table", torch.rand(2))
    if tied:
        layers[2].weight, layers[2].table = layers[0].weight, layers[0].table
    return torch.nn.Sequential(*layers, layers[0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_shared_weights_stay_shared(dtype, tmp_path):
    def own_parts():
        network, kernel = (
            tied_network(),
            gpytorch.kernels.RBFKernel() + gpytorch.kernels.RBFKernel(),
        )
        network.width = kernel.kernels[1].raw_lengthscale = kernel.kernels[0].raw_lengthscale
        return {"feature_map": network, "kernel": kernel}

    parts, (x, labels) = own_parts(), blobs(40)
    prior = sp.StructuredPrior(sp.hankel((3,)), kernel=parts["kernel"])
    model = sp.StructuredClassifier(prior, parts["feature_map"]).to(dtype).fit(x, labels)
    model.feature_map[0].weight.requires_grad_(False)
    sp.save(model, tmp_path / "model")
    loaded = sp.load(tmp_path / "model", **own_parts())
    assert_same(loaded, model, x)
    assert loaded.feature_map[0].table is loaded.feature_map[2].table
    found, expected = (
        [(name, p.dtype, p.requires_grad) for name, p in m.named_parameters()]  # lists each once
        for m in (loaded, model)
    )
    assert found == expected


def test_a_tie_that_the_saved_model_lacked_is_refused(tmp_path):
    model = sp.StructuredClassifier(sp.StructuredPrior(sp.hankel((3,))), tied_network(False))
    sp.save(model.fit(*blobs(20)), tmp_path / "model")
    with pytest.raises(ValueError, match="are tied, but were saved with different values"):
        sp.load(tmp_path / "model", feature_map=tied_network())


def test_version_1_files_open():
    expected = json.loads((FIXTURES / "version_1.json").read_text())
    kinds = ""
    for name, answers in expected.items():
        model = sp.load(FIXTURES / name)
        x = torch.linspace(0, 1, 32, dtype=torch.float64).square().view(2, 4, 4)
        close(model(x), answers["scores"])
        close(model.predict_proba(x), answers["probabilities"])
        assert model.predict(x).tolist() == answers["labels"]
        close(model.partial_fit(x, answers["labels"])(x), answers["scores_after_more"], 1e-8)
        with safetensors.safe_open(FIXTURES / name, "pt") as file:
            kinds += file.metadata()["model"]
    for file in FIXTURES.glob("version_[23]*.safetensors"):  # which hold the kinds added since
        with safetensors.safe_open(file, "pt") as opened:
            kinds += opened.metadata()["model"]
    savable = [*descriptions.STRUCTURES, *descriptions.FEATURES, *descriptions.COVARIANCES]
    missing = [kind for kind in savable if f'"{kind}"' not in kinds]
    assert not missing, f"save a small model with {missing} as fixtures/version_3_*.safetensors"


def test_another_process_gives_identical_scores(saved):
    code = "import sys, torch, torch_structprior as sp\n"
    code += "print(sp.load(sys.argv[1])(torch.eye(3)).tolist())"
    result = subprocess.run([sys.executable, "-c", code, saved], capture_output=True, text=True)
    assert json.loads(result.stdout) == sp.load(saved)(torch.eye(3)).tolist()


def test_damage_is_reported(saved):
    whole = saved.read_bytes()
    flipped = whole[:-900] + bytes([whole[-900] ^ 1]) + whole[-899:]
    header = whole.replace(b"toeplitz", b"toeplitx")
    for content in (b"", whole[:5], whole[:-1], flipped, header, b"not a model at all"):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            sp.load(saved)


@pytest.mark.parametrize(
    ("field", "old", "new", "message"),
    [
        ("version", "3", "4", "version 4, which is newer"),
        ("model", '{"shape": [4, 5]}', '{"shape": [4000000, 5000000]}', "claims the shape"),
        ("model", '"in_features": 3', '"in_features": 3000000000', "claims"),
    ],
)
def test_edited_headers(saved, field, old, new, message):
    with safetensors.safe_open(saved, "pt") as file:
        metadata = file.metadata()
    tensors = safetensors.torch.load(saved.read_bytes())
    metadata[field] = metadata[field].replace(old, new)
    metadata["checksum"] = str(checksum(tensors, metadata["model"]))
    safetensors.torch.save_file(tensors, saved, metadata)
    with pytest.raises(ValueError, match=message):
        sp.load(saved)


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failed_save_leaves_the_old_file(saved, failure, monkeypatch):
    def half(tensors, path, metadata):
        path.write_bytes(b"half")
        raise failure

    before = saved.read_bytes()
    monkeypatch.setattr(safetensors.torch, "save_file", half)
    with pytest.raises(type(failure)):
        sp.save(small().fit(*blobs(9)), saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_a_structure_from_outside_the_package_is_refused(tmp_path):
    hankel = type(sp.hankel((3,)))
    for attributes in ({}, {"kind": "hankel"}, {"kind": "mine"}):
        structure = type("Mine", (hankel,), attributes)((3,))
        model = sp.StructuredClassifier(sp.StructuredPrior(structure)).fit(*blobs(20))
        with pytest.raises(TypeError, match="Mine is not one of the structures that can be saved"):
            sp.save(model, tmp_path / "model")
