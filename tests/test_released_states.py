"""A state dict that a release saved from any public module still loads, and means the same."""

import functools

import pytest
import safetensors.torch

from tests.fixtures import released, released_05b9f9f
from tests.oracle import close

RELEASES = {"first": released, "05b9f9f": released_05b9f9f}


@functools.cache
def saved_by(release):
    return safetensors.torch.load(RELEASES[release].FILE.read_bytes())


def under(prefix, tensors):
    return {k.removeprefix(prefix): v.clone() for k, v in tensors.items() if k.startswith(prefix)}


@pytest.mark.parametrize(
    ("release", "case"), [(name, case) for name in RELEASES for case in RELEASES[name].CASES]
)
def test_it_loads_strictly_and_gives_the_same_outputs(release, case):
    (build, outputs), tensors = RELEASES[release].CASES[case], saved_by(release)
    module = build(released.FRESH).double()
    module.load_state_dict(under(f"{case}/state/", tensors), strict=True)
    found, expected = outputs(module), under(f"{case}/output/", tensors)
    assert len(found) == len(expected)
    for number, tensor in enumerate(found):
        close(tensor, expected[str(number)], 1e-6)
