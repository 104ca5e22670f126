import collections
import os
import zlib

import gpytorch
import hypothesis
import pytest
import torch

from tests.pretend_cuda import pretend_cuda

hypothesis.settings.register_profile(
    "quick", max_examples=40, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")
os.environ["MPLBACKEND"] = "Agg"


def pytest_configure(config):
    # The workers already fill the cores. They inherit this before NumPy starts its threads.
    if config.getoption("numprocesses", None):
        os.environ["OMP_NUM_THREADS"] = "1"


def pytest_addoption(parser):
    parser.addoption(
        "--thin", action="store_true", help="run a quarter of each large grid of cases"
    )
    parser.addoption(
        "--pretend-cuda",
        action="store_true",
        help="run only the tests that take `device`, on a pretend CUDA device",
    )


def pytest_collection_modifyitems(config, items):
    def pretends(item):
        return "device" in item.fixturenames and not item.get_closest_marker("real_device")

    if config.getoption("--pretend-cuda"):
        config.hook.pytest_deselected(items=[item for item in items if not pretends(item)])
        items[:] = filter(pretends, items)
    if config.getoption("--thin"):
        cases = collections.Counter(item.function for item in items)
        # By a hash of the name, since a stride could fall in step with one parameter.
        items[:] = [
            item
            for item in items
            if cases[item.function] < 20 or zlib.crc32(item.name.encode()) % 4 == 0
        ]


def pytest_terminal_summary(terminalreporter, config):
    if config.getoption("--pretend-cuda"):
        name = "pretend CUDA, computed on the CPU"
    else:
        name = f"cuda ({torch.cuda.get_device_name()})" if torch.cuda.is_available() else "cpu"
    terminalreporter.write_line(f"device: {name}; torch {torch.__version__}")


@pytest.fixture(autouse=True)
def _same_start():
    torch.manual_seed(0)
    # Importing BoTorch changes these defaults for the whole process.
    with gpytorch.settings.fast_computations(), gpytorch.settings.max_cholesky_size(800):
        yield


@pytest.fixture
def cuda():
    """A pretend CUDA device, whatever the machine has, with counters of its work."""
    with pretend_cuda() as pretend:
        yield pretend


@pytest.fixture
def device(request):
    if request.config.getoption("--pretend-cuda"):
        return request.getfixturevalue("cuda").device
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


@pytest.fixture
def mnist_root():
    if "STRUCTPRIOR_DATA" not in os.environ:
        pytest.skip("set STRUCTPRIOR_DATA to a torchvision folder that holds MNIST")
    return os.environ["STRUCTPRIOR_DATA"]
