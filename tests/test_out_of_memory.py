"""An allocation that fails is a `MemoryError`, and is never blamed on the input."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from gpytorch.likelihoods import GaussianLikelihood

import torch_structprior as sp
from torch_structprior._plumbing.limits import require_memory
from torch_structprior._sparse import superlu
from torch_structprior.classifier import fingerprint, storage
from torch_structprior.inference.optimise import attempt


def exhaust(*_):
    torch.empty(1 << 60, dtype=torch.uint8)


def chain(size):
    return scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))


@pytest.mark.parametrize(
    "error",
    [
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc() at line 173 in file memory.c"),
        SystemError("gstrf was called with invalid arguments"),
        MemoryError(),
    ],
)
def test_superlu(error, monkeypatch):
    def fail(*args, **kwargs):
        raise error

    monkeypatch.setattr(scipy.sparse.linalg, "splu", fail)
    grid = scipy.sparse.kronsum(chain(25), chain(25))  # whose band is too wide for LAPACK's factor
    with pytest.raises(MemoryError, match="order 625 is too large.*iterative"):
        sp.Precision(grid)


def test_an_order_that_overflows_superlus_panels_takes_narrow_ones(monkeypatch):
    splu, panels = scipy.sparse.linalg.splu, []

    def watched(matrix, **options):
        panels.append(options.get("panel_size"))
        return splu(matrix, **options)

    monkeypatch.setattr(scipy.sparse.linalg, "splu", watched)
    monkeypatch.setattr(superlu, "_MOST_IN_PANELS", 10)
    monkeypatch.setattr(superlu, "_MOST_ROWS", 20)
    for size in 10, 20:
        solved = superlu.SuperLU(chain(size).tocsr()).solve(np.eye(size))
        np.testing.assert_allclose(solved, np.linalg.inv(chain(size).toarray()))
    assert panels == [None, 1]
    with pytest.raises(MemoryError, match="order 21 .*32-bit"):
        superlu.SuperLU(chain(21).tocsr())


def test_models(tmp_path, monkeypatch):
    x, prior = torch.randn(8, 2), sp.StructuredPrior(sp.unstructured((2,)))
    model = sp.StructuredClassifier(prior).fit(x, x[:, 0] > 0)
    sp.save(model, tmp_path / "model")
    model.feature_map = exhaust
    monkeypatch.setattr(storage, "_build", exhaust)
    for call in (
        lambda: model.fit(x, x[:, 0] > 0),
        lambda: model.predict(x),
        lambda: model.predict_all(x),
        lambda: sp.load(tmp_path / "model"),
        lambda: sp.StructuredGP(x, x[:, 0], GaussianLikelihood(), prior, exhaust)(x),
    ):
        with pytest.raises(MemoryError) as caught:
            call()
        assert isinstance(caught.value, RuntimeError)  # as torch raised it


def test_a_fingerprint_is_not_left_out():
    with pytest.raises(RuntimeError, match="alloc"):
        fingerprint.probe(exhaust, (2,), torch.device("cpu"))


def test_a_design_that_runs_out_is_not_called_unsuitable():
    with pytest.raises(MemoryError):
        sp.StructuredPrior(sp.unstructured((2,))).condition(exhaust, [1.0, 2.0])


def test_learning_does_not_step_round_a_refusal():
    with pytest.raises(MemoryError):
        attempt(lambda: require_memory(1 << 60, "this", "use less"))
