import gc
import sys
import weakref

import pytest
import scipy.sparse
import torch

import torch_structprior as sp
from tests.oracle import close
from torch_structprior._plumbing import limits, memory
from torch_structprior._plumbing.shared import SharedModule
from torch_structprior.structures.nullspace import Elimination

MB = 10**6
V1 = "memory.limit_in_bytes"
# The process's group, the mount, and the files in it. The tightest has 900 MB, of which 300 used.
TREES = {
    "slurm": (
        "4:cpu,memory:/job/step\n0::/",
        "/ {} rw - cgroup cgroup rw,cpu,memory",
        {
            V1: 2**63 - 4096,
            f"job/{V1}": 900 * MB,
            f"job/step/{V1}": 950 * MB,
            "job/memory.stat": f"total_cache {500 * MB}\ntotal_rss {300 * MB}",
        },
    ),
    "docker": (
        "4:memory:/docker/abc",
        "/docker/abc {} ro master:1 - cgroup cgroup rw,memory",
        {V1: 900 * MB, "memory.stat": f"total_rss {300 * MB}"},
    ),
    "systemd": (
        "0::/user.slice/run.scope",
        "/ {} rw shared:4 - cgroup2 cgroup2 rw",
        {
            "user.slice/run.scope/memory.max": "max",
            "user.slice/memory.max": 900 * MB,
            "user.slice/memory.stat": f"anon {200 * MB}\nfile {500 * MB}\nshmem {100 * MB}",
        },
    ),
}


@pytest.mark.skipif(sys.platform == "win32", reason="has no limits to read")
@pytest.mark.parametrize(("group", "mount", "files"), TREES.values(), ids=TREES)
def test_control_groups(group, mount, files, tmp_path, monkeypatch):
    own = {"cgroup": group, "mountinfo": "36 32 0:33 " + mount.format(tmp_path)}
    for name, text in (files | own | {"status": "RssAnon:\t  1000 kB"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    assert memory.tightest_budget() == (900 * MB, 300 * MB)
    assert limits.fits(500 * MB, 1)
    with pytest.raises(MemoryError, match="limit here is 0.9 GB, of which 0.367 GB is taken; less"):
        limits.require_memory(700 * MB, "it", "less", 1)


@pytest.fixture
def little_room(monkeypatch):
    monkeypatch.setattr(limits, "tightest_budget", lambda: memory.Budget(1000 * MB, 900 * MB))


def test_equations_are_refused_before_any_is_eliminated(little_room, monkeypatch):
    monkeypatch.setattr(Elimination, "add", None)
    with pytest.raises(MemoryError, match="smaller blocks"):
        sp.constrained((3000,), torch.ones(1000, 3000))
    with pytest.raises(MemoryError, match="2999 constraints"):
        sp.eigenvector((3000,), scipy.sparse.diags_array(range(3000), dtype=float), 1.0)


@torch.no_grad()
def test_a_dense_matrix_is_built_in_pieces_when_room_is_short(little_room):
    prior = sp.StructuredPrior(sp.hankel((40, 40)), slack=0.5)
    covariance, vector = prior.covariance, torch.randn(1600)
    close(covariance.to_dense() @ vector, covariance @ vector, 1e-4)
    with pytest.raises(MemoryError, match="draw fewer"):
        prior.sample(1000)


@pytest.mark.parametrize(
    "use",
    [
        lambda prior: prior.sample(),
        lambda prior: prior.condition(torch.ones(2, 9), torch.ones(2), 0.1).variance,
        lambda prior: sp.StructuredKernel(prior, sp.RandomFourierFeatures(2, (3, 3))),
    ],
)
def test_a_dropped_prior_is_freed_without_the_garbage_collector(use):
    use(sp.StructuredPrior(sp.hankel((3, 3))))  # first imports leave frames in cycles
    gc.disable()
    try:
        prior = sp.StructuredPrior(sp.hankel((3, 3)))
        use(prior)
        alive = weakref.ref(prior)
        del prior
        assert alive() is None
    finally:
        gc.enable()


def test_a_module_loads_other_shapes_when_gpytorch_is_told_to():
    short, long = SharedModule(), SharedModule()
    short.register_buffer("values", torch.zeros(2))
    long.register_buffer("values", torch.arange(3.0))
    with pytest.raises(RuntimeError, match="size mismatch"):
        short.load_state_dict(long.state_dict())
    short.load_strict_shapes(False)
    short.load_state_dict(long.state_dict())
    assert short.values.tolist() == [0, 1, 2]
