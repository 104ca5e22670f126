"""Designs that are code."""

import copy
import functools
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from torch import nn

import torch_structprior as sp
from tests.oracle import close, randn


def smooth_prior(*shape):
    return sp.StructuredPrior(sp.unstructured(shape), base_covariance=sp.Smooth(2.0))


def matrix_of(function, *shape):
    unit = torch.eye(np.prod(shape), dtype=torch.float64).view(-1, *shape)
    return torch.stack([function(w).flatten() for w in unit], 1)


@pytest.mark.parametrize("solver", ["auto", "iterative"])
@pytest.mark.parametrize("shape", [(6, 5), (1, 6, 5)])
def test_a_convolution_and_its_gradient(solver, shape, device):
    layer, prior = nn.Conv2d(1, 2, 3, bias=False).to(device), smooth_prior(*shape)
    y, noise = randn(2, 4, 3).to(device), randn(2, 4, 3).exp().to(device)
    weight = layer.weight.double()
    matrix = matrix_of(lambda w: torch.conv2d(w.to(device), weight), 1, 6, 5)
    posts = (
        prior.condition(layer, y, noise, solver),
        prior.condition(matrix, y.flatten(), noise.flatten()),
    )
    totals = [post.mean.square().sum() + post.variance.sum() + post.log_evidence for post in posts]
    close(*totals, 1e-8)
    close(*(torch.autograd.grad(total, layer.weight)[0] for total in totals), 1e-6)
    assert layer.weight.dtype == torch.float32


def test_shapes_and_dtypes_of_y():
    kernel, prior = torch.rand(4, 5), smooth_prior(5, 5)  # a function that takes only float32
    y = randn(4, 5, 2)
    expected = prior.condition(matrix_of(lambda w: kernel.double() @ w, 5, 5), y.view(20, 2)).mean
    for given in (y, y.view(20, 2), y.float().numpy()):
        close(prior.condition(lambda w: kernel @ w, given, solver="iterative").mean, expected, 1e-5)
    post = prior.condition(lambda w: kernel @ w, y[..., 0].float())
    assert post.mean.dtype == torch.float32
    assert post.leave_one_out(lambda w: kernel @ w, y[..., 0]).shape == (4, 5)
    with pytest.raises(ValueError, match=r"y has shape \(5, 4\), but design gives \(4, 5\)"):
        prior.condition(lambda w: kernel @ w, y[..., 0].T)


def test_a_posterior_keeps_its_layer_as_it_was():
    layer, prior, y = nn.Linear(9, 20, bias=False), smooth_prior(9), randn(20)
    with torch.inference_mode():
        post = prior.condition(layer, y, solver="iterative")
        expected = prior.condition(layer, y).variance
    layer.weight.data *= 2
    close(post.variance, expected, 1e-8)


WRAPPERS = {
    "plain": lambda layer: layer,
    "method": lambda layer: layer.forward,
    "partial": functools.partial,
    "argument": lambda layer: functools.partial(type(layer).forward, layer),
    "scripted": torch.jit.script,
    "traced": lambda layer: torch.jit.trace(layer, torch.zeros(5)),
    "compiled": functools.partial(torch.compile, backend="eager"),
    "compiled_part": lambda layer: nn.Sequential(torch.compile(layer, backend="eager")),
    "weight_norm": nn.utils.parametrizations.weight_norm,
    "spectral_norm": nn.utils.parametrizations.spectral_norm,
}


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_wrapped_layer_is_copied_and_differentiated(wrapper):
    layer, prior, y = nn.Linear(5, 4, bias=False), smooth_prior(5), randn(4)
    design = WRAPPERS[wrapper](layer)
    post = prior.condition(design, y, solver="iterative")
    assert layer.training
    expected = prior.condition(layer.eval().weight.double(), y)
    parameters = list(layer.parameters())
    slopes = [torch.autograd.grad(p.mean.sum(), parameters) for p in (post, expected)]
    for found, right in zip(*slopes, strict=True):
        close(found, right, 1e-5)
    for parameter in parameters:
        parameter.data += 1
    close(post.variance, expected.variance, 1e-5)


def test_a_posterior_keeps_its_modules_mode():
    module = nn.Sequential(nn.Linear(5, 4, bias=False), nn.Dropout()).eval()
    prior, y = smooth_prior(5), randn(4)
    post = prior.condition(module, y, solver="iterative")
    module.train()
    close(post.variance, prior.condition(module[0].weight.double(), y).variance, 1e-8)


def test_threads_share_a_layer():
    layer, y, barrier = nn.Linear(5, 4, bias=False), randn(4), threading.Barrier(2)
    weight, seen = layer.weight, []

    def meet(*_):
        barrier.wait(60)  # so both are inside a call
        seen.append(layer.weight is weight)

    expected = smooth_prior(5).condition(layer, y).mean
    layer.register_forward_pre_hook(meet)
    with ThreadPoolExecutor(2) as pool:
        for mean in pool.map(lambda _: smooth_prior(5).condition(layer, y).mean, range(2)):
            close(mean, expected)
    assert all(seen) and layer.weight is weight


def test_a_function_may_work_in_place():
    y = randn(3)
    post = sp.StructuredPrior(sp.unstructured((3,))).condition(lambda w: w.mul_(2), y)
    close(post.mean, 0.4 * y)


def test_autocast_does_not_reach_a_design():
    layer, prior, y = nn.Linear(5, 4, bias=False), smooth_prior(5), randn(4).float()
    with torch.autocast("cpu"):
        post = prior.condition(layer, y, solver="iterative")
        variance = post.variance
    close(variance, prior.condition(layer.weight, y).variance, 1e-5)


class Buffered:
    """Writes every result to one array, as hand-written operators do."""

    def __init__(self, matrix):
        self.matrix, self.shape, self.out = matrix, matrix.shape, np.empty(len(matrix))

    def matvec(self, x):
        return np.matmul(self.matrix, x, out=self.out)

    def rmatvec(self, v):
        return v @ self.matrix


@pytest.mark.parametrize("solver", ["cholesky", "dual", "iterative", "sparse"])
def test_posteriors_can_be_pickled(solver):
    matrix, y, prior = (
        scipy.sparse.random_array((90, 200), density=0.01),
        randn(90),
        smooth_prior(200),
    )
    design = matrix if solver == "sparse" else Buffered(matrix.toarray())
    with torch.no_grad():
        post = pickle.loads(pickle.dumps(copy.deepcopy(prior).condition(design, y, solver=solver)))
    close(post.variance, prior.condition(matrix.toarray(), y).variance, 1e-8)


MATRIX = np.random.default_rng(0).normal(size=(9, 9))


def operator(**products):
    return scipy.sparse.linalg.LinearOperator((9, 9), dtype=float, **products)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (nn.Conv2d(1, 1, 3, padding=1), "not linear.*bias=False"),
        (lambda w: w + 0.01, "not linear"),
        (lambda w: w.clamp(-5, 5), "not linear"),
        (lambda w: w + 1e-3, "not linear"),
        (lambda w: w + 1e-3 * w.abs(), "not linear"),
        (lambda w: w.median(0).values, "not linear"),
        (torch.abs, "not linear"),
        (torch.sqrt, "NaN"),
        (nn.Dropout(), "not linear"),
        (lambda w: torch.tensor(w.detach().numpy()), "matvec and rmatvec"),
        (lambda w: w.numpy(), "matvec and rmatvec"),
        (torch.fft.fft2, "view_as_real"),
        (operator(matvec=MATRIX.__matmul__, rmatvec=MATRIX.__matmul__), "not the adjoint"),
        (
            operator(matvec=MATRIX.__matmul__, rmatvec=(1.01 * MATRIX.T).__matmul__),
            "not the adjoint",
        ),
        (operator(matvec=MATRIX.__matmul__), "has no rmatvec"),
        (scipy.sparse.linalg.aslinearoperator(1j * MATRIX), "complex"),
        (scipy.sparse.linalg.aslinearoperator(MATRIX[:, 1:]), "8 columns"),
    ],
)
def test_what_is_no_linear_map(design, message):
    with pytest.raises((ValueError, TypeError), match=message):
        smooth_prior(3, 3).condition(design, randn(3, 3))
