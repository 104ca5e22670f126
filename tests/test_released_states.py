"""A state dict that release 0.1.0 saved from any public module still loads, and means the same."""

import pytest
import safetensors.torch

from tests.fixtures import released
from tests.oracle import close


@pytest.fixture(scope="module")
def tensors():
    return safetensors.torch.load(released.FILE.read_bytes())


def under(prefix, tensors):
    return {k.removeprefix(prefix): v.clone() for k, v in tensors.items() if k.startswith(prefix)}


@pytest.mark.parametrize("case", released.CASES)
def test_it_loads_strictly_and_gives_the_same_outputs(case, tensors):
    build, outputs = released.CASES[case]
    module = build(released.FRESH).double()
    module.load_state_dict(under(f"{case}/state/", tensors), strict=True)
    found, expected = outputs(module), under(f"{case}/output/", tensors)
    assert len(found) == len(expected)
    for number, tensor in enumerate(found):
        close(tensor, expected[str(number)], 1e-6)
