import copy
import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torch_structprior as sp
from tests.classifier.test_classifier import small
from tests.oracle import close

DESIGN = np.array([[1, 0, 0, 1], [0, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 0], [1, 0, 1, 1]], float)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def frame(array):
    return pd.Series(array) if array.ndim == 1 else pd.DataFrame(array)


FORMS = {
    "integer": lambda a: a.astype(np.int32),
    "unsigned": lambda a: a.astype(np.uint16),
    "boolean": lambda a: a.astype(bool),
    "half": lambda a: a.astype(np.float16),
    "read_only": read_only,
    "reversed": lambda a: a[::-1].copy()[::-1],
    "big_endian": lambda a: a.astype(">f8"),
    "pandas": frame,
    "nullable": lambda a: frame(a).astype("Int64"),
    "list": np.ndarray.tolist,
    "long_tensor": lambda a: torch.tensor(a).long(),
}


def everything(design, y):
    s, features = sp.hankel([2, 2]), sp.RandomFourierFeatures(4, torch.Size([2, 2]))
    model = sp.StructuredClassifier(sp.StructuredPrior(s), features).fit(design, y)
    return [
        sp.StructuredPrior(s).condition(design, y, 0.5).predict(design).mean,
        sp.hankel((5, 4)).project(design),
        sp.constrained((4,), design).rank,
        sp.complete(design, sp.toeplitz((5, 4)), 0.1).mean,
        features(design),
        model(design),
    ]


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_array_forms(form):
    arguments = form(DESIGN), form(DESIGN[:, 0])
    before = copy.deepcopy(arguments)
    for found, expected in zip(
        everything(*arguments), everything(DESIGN, DESIGN[:, 0]), strict=True
    ):
        close(found, expected, 1e-5)
    assert all(np.array_equal(a, b) for a, b in zip(arguments, before, strict=True))


def test_results_follow_the_data():
    assert all(
        r.dtype == torch.float64 for r in everything(DESIGN, DESIGN[:, 0]) if torch.is_tensor(r)
    )
    post = (
        sp.StructuredPrior(sp.hankel((2, 2)))
        .double()
        .condition(np.float32(DESIGN), [1, 2, 3, 4, 5])
    )
    assert post.mean.dtype == post.log_evidence.dtype == torch.float32


@pytest.mark.parametrize(
    "labels",
    [
        ["b", "a", "c"],
        [1, 2, 3],
        [70, -4, 9],
        [2.0, 0.0, 1.0],
        pd.Series(["x", "yy", "z"], dtype="category"),
    ],
)
def test_labels(labels):
    x = 3 * np.eye(3)
    model = small(outputscale=100.0).fit(x, labels)
    assert model.predict(x).tolist() == list(labels) and model.classes.tolist() == sorted(labels)


@pytest.mark.parametrize("solver", ["auto", "cholesky", "qr", "dual", "iterative"])
@pytest.mark.parametrize("slack", [0.0, 0.5])
def test_no_observations_one_row_and_a_column(solver, slack):
    prior = sp.StructuredPrior(sp.known_sums((2, 2), 0), 2.0, slack)
    for design in (np.empty((0, 4)), [], sp.Entries([])):
        post = prior.condition(design, [], solver=solver)
        close(post.mean, prior.mean, 1e-6)
        close(post.variance, prior.variance, 1e-6)
        assert post.log_evidence == 0
    column, vector = (prior.condition(DESIGN[:1], y, solver=solver) for y in ([[3]], [3]))
    close(column.mean, vector.mean[None])
    assert column.predict(DESIGN).batch_shape == (1,)


def test_one_sample():
    model = small().fit([[1, 2, 3]], ["only"])
    assert model.predict([[0, 0, 0]]) == ["only"] and model.predict_proba([[0, 0, 0]]) == 1


@pytest.mark.parametrize("data", [DESIGN * 1j, torch.tensor(DESIGN * 1j), (DESIGN * 1j).tolist()])
def test_complex_input_is_refused(data):
    s = sp.hankel((2, 2))
    for call in (
        lambda: sp.StructuredPrior(s).condition(data, DESIGN[:, 0]),
        lambda: sp.StructuredPrior(s).condition(DESIGN, data),
        lambda: sp.hankel((5, 4))(data),
        lambda: sp.complete(data, sp.hankel((5, 4))),
        lambda: sp.constrained((4,), data),
        lambda: sp.known_sums((5, 4, 2), 2, data),
        lambda: sp.StructuredClassifier(sp.StructuredPrior(s)).fit(data, [0, 1, 0, 1, 0]),
    ):
        with pytest.raises(TypeError, match="complex"):
            call()


def test_the_global_random_state_is_left_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    everything(DESIGN, DESIGN[:, 0])
    prior = sp.StructuredPrior(sp.hankel((2, 2)), slack=math.inf)
    post = prior.condition(DESIGN, DESIGN[:, 0], solver="iterative")
    assert torch.equal(*(post.sample(2, torch.Generator().manual_seed(3)) for _ in range(2)))
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])


CAPPED = """
import resource, sys, torch, torch_structprior as sp
resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))
huge, large = sp.hankel((101,) * 10), sp.StructuredPrior(sp.hankel((1000, 1000)), slack=0.1)
for call in [
    lambda: large.covariance.to_dense(),
    lambda: large.sample((10**6,)),
    lambda: large.condition(sp.Entries([[0, 0]]), [1.0]).covariance.to_dense(),
    lambda: large.condition(sp.Entries([[0, 0]]), [1.0], solver="cholesky"),
    lambda: large.condition(sp.Entries([[0, 0]]), [1.0], solver="qr"),
    lambda: sp.StructuredPrior(sp.hankel((150, 150))).covariance.to_dense(),
    lambda: sp.StructuredPrior(huge).sample(),
    lambda: sp.StructuredPrior(huge).variance,
    lambda: sp.StructuredPrior(sp.unstructured((10**6,)), latent_covariance="learn"),
    lambda: sp.StructuredClassifier(large).fit(torch.ones(2, 10**6), [0, 1]),
    lambda: (sp.symmetric((1000, 1000)) & sp.known_sums((1000, 1000), 0)).reduce(torch.eye(1000)),
    lambda: sp.RandomFourierFeatures(784, (10**5, 10**5)),
    lambda: sp.PatchFourierFeatures((3000, 3000), 1000, 5)(torch.ones(1, 3000, 3000)),
    lambda: huge.offset,
    lambda: huge.coordinates.sum() + huge.expand(torch.ones(1001)),
    huge.equations,
    huge.permutation,
    huge.projector,
    lambda: huge & sp.symmetric(huge.shape),
]:
    try:
        call()
        print("allowed")
    except MemoryError as error:
        print(error)

model = sp.StructuredClassifier(sp.StructuredPrior(sp.unstructured((50,))))
sp.save(model.fit(torch.eye(50), torch.arange(50) % 2), sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))  # as good as a full disk
try:
    sp.save(model.fit(torch.eye(50), torch.arange(50) % 3), sys.argv[1])
except OSError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")
def test_limits_under_a_memory_cap_and_a_full_disk(tmp_path):
    # Without -B, the limit on file sizes could leave cut-off bytecode in Python's cache.
    command = [sys.executable, "-B", "-c", CAPPED, tmp_path / "model"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=200)
    *refusals, full = result.stdout.splitlines()
    assert len(refusals) == 19, result.stderr
    assert all(" GB of memory, and the limit here is 3.22 GB; " in line for line in refusals), (
        refusals
    )
    assert "left as it was" in full and len(sp.load(tmp_path / "model").classes) == 2
    assert len(list(tmp_path.iterdir())) == 1
