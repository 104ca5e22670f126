"""Traces, second derivatives and `torch.func`, over the classifier and the feature maps."""

import io

import pytest
import torch
from torch import func

import torch_structprior as sp
from tests.oracle import close, randn
from torch_structprior._plumbing import limits

pytestmark = pytest.mark.filterwarnings(r"ignore:.*torch\.jit\..*deprecated")


def fourier():
    return sp.RandomFourierFeatures(16, (2, 2, 3), 2.0)


def patches():
    return sp.PatchFourierFeatures((4, 4), 3, 3)


def layers():
    return sp.LayeredFourierFeatures((4, 4), (2, 3), (3, 2), (3, 2))


def classifier(features):
    prior = sp.StructuredPrior(sp.hankel((2, 2, 3)), slack=0.1)
    return sp.StructuredClassifier(prior, features).fit(randn(30, 4, 4), torch.arange(30) % 3)


MODULES = {
    "fourier": fourier,
    "patches": patches,
    "layers": layers,
    "fourier classifier": lambda: classifier(fourier()),
    "patch classifier": lambda: classifier(patches()),
}


@pytest.fixture(params=MODULES)
def module(request, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK", 24)  # two samples, so that the pieces must be joined
    return MODULES[request.param]()


def test_a_trace_takes_any_batch(module):
    file = io.BytesIO()
    torch.jit.save(torch.jit.trace(module, randn(5, 4, 4)), file)
    traced = torch.jit.load(io.BytesIO(file.getvalue()))
    for x in (randn(1, 4, 4), randn(5, 4, 4), randn(9, 4, 4)):
        close(traced(x), module(x))


def test_a_trace_does_not_remember_which_pixels_were_blank():
    x, prior = torch.rand(600, 256), sp.StructuredPrior(sp.unstructured((256,)))
    sparse = x * (torch.arange(256) < 50)
    model = sp.StructuredClassifier(prior, sp.RandomFourierFeatures(256, (256,)))
    traced = torch.jit.trace(model.fit(x, torch.arange(600) % 3), sparse)
    for new in (x, x[:7]):
        close(traced(new), model(new), 1e-3)


def test_first_and_second_derivatives(module):
    x = randn(3, 4, 4).requires_grad_()
    assert torch.autograd.gradcheck(module, x, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(module, x, fast_mode=True)


@pytest.mark.filterwarnings("ignore:There is a performance drop")  # torch loops for `unfold`
def test_function_transforms(module):
    x, batches = randn(3, 4, 4), randn(2, 3, 4, 4)

    def total(x):
        return module(x).square().sum()

    jacobian = torch.autograd.functional.jacobian
    close(func.vmap(module)(batches), torch.stack([module(batch) for batch in batches]))
    close(func.grad(total)(x), jacobian(total, x))
    close(func.vmap(func.grad(total))(batches)[1], jacobian(total, batches[1]))
    close(func.jacrev(module)(x), jacobian(module, x))
    close(func.jacfwd(module)(x), jacobian(module, x))
    close(func.hessian(total)(x), torch.autograd.functional.hessian(total, x))
