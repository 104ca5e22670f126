import pytest

import torch_structprior as sp
from torch_structprior.cli import main


@pytest.fixture
def run(capsys):
    def call(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "digits.safetensors"
    assert main(["train", "--output", str(path)]) == 0
    return path


@pytest.fixture(scope="session")
def digits(model):
    """The clearest training image of six classes, so that no label hangs on rounding."""
    x = sp.datasets.load().train_x[:200]
    return (x[sp.load(model).predict_proba(x).argmax(0)[2:8]] * 255).round().byte().numpy()
