import os

import gpytorch
import hypothesis
import pytest
import torch

hypothesis.settings.register_profile(
    "quick", max_examples=40, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")
os.environ["MPLBACKEND"] = "Agg"
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def _same_start():
    torch.manual_seed(0)
    # Importing BoTorch changes these defaults for the whole process.
    with gpytorch.settings.fast_computations(), gpytorch.settings.max_cholesky_size(800):
        yield


@pytest.fixture
def device():
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


@pytest.fixture
def mnist_root():
    if "STRUCTPRIOR_DATA" not in os.environ:
        pytest.skip("set STRUCTPRIOR_DATA to a torchvision folder that holds MNIST")
    return os.environ["STRUCTPRIOR_DATA"]
