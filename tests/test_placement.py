"""Device placement, as far as it can be shown without a GPU. This proves no result or speed."""

import copy
import math

import gpytorch
import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_structprior as sp
from tests import oracle
from tests.classifier.test_classifier import blobs, patch_model, small
from tests.gp.test_kernels import KERNELS
from tests.oracle import randn
from tests.solvers.test_solvers import SOLVERS, problem, refuses
from torch_structprior.classifier.model import fitted_state

CUDA = torch.device("cuda", 0)


@pytest.fixture
def fake():
    """Under this mode, mixing devices raises, and so does reading a value (a host sync)."""
    if torch.version.cuda is None:
        pytest.skip("fake CUDA tensors need a CUDA build of torch")
    mode = FakeTensorMode(allow_non_fake_inputs=True)
    try:
        with mode:
            torch.empty(2, device=CUDA)[0]
    except RuntimeError:
        pytest.skip("in this release of torch, fake CUDA tensors need a driver")
    return mode


def on_cuda(module):
    """`module.to("cuda")` fails in the fake mode, so swap its tensors."""
    for part in module.modules():
        for table in (part._parameters, part._buffers):
            for name, tensor in table.items():
                if tensor is not None:
                    table[name] = torch.empty(tensor.shape, dtype=tensor.dtype, device=CUDA)
    return module


def cuda(*shape):
    return torch.empty(shape, device=CUDA)


@pytest.mark.parametrize("name", [*oracle.GALLERY, "strided"])
def test_structures_operators_and_priors(name, fake):
    s = sp.circulant((200, 200)) if name == "strided" else oracle.gallery()[name].structure
    prior = sp.StructuredPrior(s, 2.0, 0.5)
    with fake:
        W, covariance = cuda(2, *s.shape), on_cuda(prior).covariance
        results = [
            s(W),
            s.contains(W),
            s.offset,
            s.basis().mT @ cuda(s.size, 2),
            prior.sample((2,)),
        ]
        results += [prior.log_prob(W), prior.variance, covariance.diagonal(), covariance.logdet()]
        results += [covariance.solve(cuda(s.size)), covariance[1:3, :2].to_dense()]
    assert all(result.device == CUDA for result in results)


def test_permutation_average(fake):
    average = sp.operators.PermutationAverageLinearOperator(sp.hankel((4, 4)).permutation())
    with fake:
        assert (average.to(CUDA) @ cuda(3, 16, 2)).device == CUDA


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("slack", [0.0, 0.5])
def test_solvers(solver, slack, fake):
    prior = sp.StructuredPrior(sp.hankel((3, 3)), 2.0, slack)
    with fake:
        entries = sp.Entries(torch.empty(12, 2, dtype=torch.long, device=CUDA))
        design = entries if solver == "entries" else cuda(12, 9)
        post = on_cuda(prior).condition(design, cuda(12, 2), cuda(12), solver)
        results = [
            post.mean,
            post.variance,
            post.log_evidence,
            post.sample(),
            post.predict(entries).variance,
        ]
    assert all(result.device == CUDA for result in results)


@pytest.mark.parametrize("name", ["hankel", "circulant", "explicit"])
def test_polynomial_kernels(name, fake):
    kernel = KERNELS[name]()
    with fake:
        assert on_cuda(kernel)(cuda(5, 3), cuda(4, 3)).to_dense().device == CUDA


def test_gp(fake):
    prior = sp.StructuredPrior(sp.known_sums((3, 3), 0), slack=0.1)
    features, likelihood = (
        sp.RandomFourierFeatures(2, (3, 3)),
        gpytorch.likelihoods.GaussianLikelihood(),
    )
    with fake, gpytorch.settings.debug(False):
        x, y = cuda(20, 2), cuda(3, 20)
        model = on_cuda(sp.StructuredGP(x, y, likelihood, prior, features))
        evidence = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)(model(x), y)
        assert evidence.device == model.eval()(cuda(30, 2)).variance.device == CUDA


@pytest.mark.parametrize("patches", [False, True])
def test_inference_never_waits_for_the_device(patches, fake):
    size = 784 if patches else 3
    model = (patch_model(1.0) if patches else small()).fit(torch.rand(30, size), blobs(30)[1])
    sharpness, model = fitted_state(model).sharpness, copy.deepcopy(model)
    with fake:
        fitted_state(on_cuda(model)).sharpness = sharpness
        assert model(torch.empty(2100, size)).device == CUDA  # streamed from the host
        for method in (model, model.predict, model.predict_proba, model.predict_variance):
            assert method(cuda(50, size)).device == CUDA


# Code that branches on values cannot run on fake tensors. With "meta" as the default device and
# real data on the CPU, any tensor that is not made on the data's device raises instead.


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("slack", [0.0, 0.5, math.inf])
@pytest.mark.parametrize(
    ("form", "noise_form"),
    [
        ("entries", "some_exact"),
        ("sparse", "matrix"),
        ("outer", "singular"),
        ("operator", "scalar"),
    ],
)
def test_solvers_make_tensors_where_the_data_are(solver, slack, form, noise_form):
    if refuses(solver, "skew", form, noise_form) or (
        slack == math.inf and solver in ("dual", "entries")
    ):
        solver = "auto"
    _, prior, design, _, y, noise, _, _ = problem("skew", slack, form, noise_form, 7)
    expected = prior.condition(design, y, noise, solver)
    with torch.device("meta"):
        post = prior.condition(design, y, noise, solver)
        results = post.mean, post.variance, post.predict(design).variance
    oracle.close(results[0], expected.mean)
    assert all(result.device.type == "cpu" for result in results)


def test_fitting_makes_tensors_where_the_data_are():
    (x, labels), model, kernel = (
        blobs(2500, torch.float32),
        small(slack=0.5),
        KERNELS["invariant"](),
    )
    observed, structure = randn(4, 4).where(randn(4, 4) > 0, np.nan), sp.hankel((4, 4))
    with torch.device("meta"):
        model.fit(x, labels, learn=True).partial_fit(x, labels)
        results = (
            model.predict_proba(x),
            sp.complete(observed, structure).mean,
            kernel(x[:5]).to_dense(),
        )
    assert all(result.isfinite().all() for result in results)
