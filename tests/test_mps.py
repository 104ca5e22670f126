"""Apple's MPS has no float64, so it is refused by name."""

import pytest
import torch

import torch_structprior as sp
from tests.classifier.test_classifier import blobs, small


class OnMps(torch.Tensor):
    device = torch.device("mps", 0)


def to_mps(tensor):
    return tensor.as_subclass(OnMps)


@pytest.mark.parametrize(
    "make",
    [
        small,
        lambda: sp.hankel((2, 2)),
        lambda: sp.RandomFourierFeatures(3, (4,)),
        lambda: sp.StructuredKernel(small().prior),
        lambda: sp.StructuredPolynomialKernel(sp.hankel((2, 2))),
    ],
)
def test_a_module_stays_where_it_was(make):
    module = make()
    with pytest.raises(TypeError, match="MPS has no float64"):
        module._apply(to_mps)  # what `.to("mps")` calls
    assert all(tensor.device.type == "cpu" for tensor in [*module.parameters(), *module.buffers()])


@pytest.mark.parametrize(
    "call",
    [
        lambda x: small().fit(x, [0, 1, 0]),
        lambda x: small().fit(*blobs(9)).predict(x),
        lambda x: sp.RandomFourierFeatures(3, (4,))(x),
        lambda x: sp.hankel((3, 3)).project(x),
        lambda x: sp.complete(x, sp.hankel((3, 3))),
        lambda x: sp.StructuredPrior(sp.hankel((3,))).condition(x, [1, 2, 3]),
        lambda x: sp.StructuredPrior(sp.hankel((3, 3)), mean=x),
    ],
)
def test_data_are_refused(call):
    with pytest.raises(TypeError, match="MPS has no float64"):
        call(to_mps(torch.ones(3, 3)))
