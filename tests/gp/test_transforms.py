"""Second derivatives, `torch.func` and tracing, through kernels, operators and models."""

import functools

import gpytorch
import pytest
import torch
from torch.func import functional_call, grad, hessian, jacfwd, jacrev, vmap

import torch_structprior as sp
from tests.gp.regression import Regression, every_model, points
from tests.gp.test_kernels import KERNELS, Dense
from tests.gp.test_model import evidence
from tests.oracle import close, randn
from torch_structprior._plumbing import limits
from torch_structprior.operators.low_rank_noise import LowRankPlusNoise

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning",
    "ignore:.*torch.jit.*",
    "ignore:likelihood.num_data",
    "ignore:There is a performance drop",
)


def check_transforms(function, *inputs, batches=True):
    """Against plain autograd and a loop, and second derivatives against differences."""
    expected = torch.autograd.functional.jacobian(function, inputs)
    for jacobian in (jacrev, jacfwd):
        found = jacobian(function, tuple(range(len(inputs))))(*inputs)
        for one, other in zip(found, expected, strict=True):
            close(one, other, 1e-7)
    pairs = [torch.stack([tensor, 1.1 * tensor]) for tensor in inputs]
    if batches:
        close(vmap(function)(*pairs)[1], function(*(pair[1] for pair in pairs)), 1e-8)
    else:  # GPyTorch's stationary kernels compare their inputs
        with pytest.raises(RuntimeError, match="Batching rule not implemented"):
            vmap(function)(*pairs)
    leaves = [tensor.clone().requires_grad_() for tensor in inputs]
    assert torch.autograd.gradgradcheck(function, leaves, fast_mode=True)


@pytest.mark.parametrize("name", KERNELS)
def test_kernels(name):
    module = Dense(KERNELS[name]().double())
    names, values = zip(*module.named_parameters(), strict=True)

    def outputs(a, b, *values):
        found = functional_call(module, dict(zip(names, values, strict=True)), (a, b))
        return torch.cat([output.flatten() for output in found])

    a, b, values = randn(3, 3), randn(2, 3), [value.detach() for value in values]
    stationary = any(name.endswith("lengthscale") for name in names)
    check_transforms(outputs, a, b, *values, batches=not stationary)
    leaves = [value.requires_grad_() for value in values]  # fixed inputs take another route
    assert torch.autograd.gradgradcheck(functools.partial(outputs, a, b), leaves, fast_mode=True)


def test_the_mean():
    features = sp.RandomFourierFeatures(2, (3, 3))
    check_transforms(
        sp.StructuredMean(sp.StructuredPrior(sp.known_sums((3, 3), 1)), features), points(4)
    )


def test_equal_inputs_keep_their_own_gradients():
    problem, a = Regression(), points(3).requires_grad_()
    b, weights = a.detach().clone().requires_grad_(), randn(3, 3)
    found = problem.model("ready").covar_module(a + 0, b + 0).to_dense()
    expected = problem.kernel(a, b)
    close(*(torch.autograd.grad((k * weights).sum(), a)[0] for k in (found, expected)))


def covariance(scale, rhs):
    basis, core = sp.hankel((2, 3)).basis(torch.float64), torch.eye(4).double() + scale / 9
    matrix = sp.operators.StructuredCovarianceLinearOperator(basis, scale, scale / 2, core)
    root = matrix.root_decomposition().root
    return matrix @ rhs + matrix.solve(rhs) + root @ rhs + matrix.logdet() + matrix.diagonal()


def cycles(scale, rhs):
    basis = sp.operators.CycleBasisLinearOperator(torch.tensor([0, 1, 1, 2, 0, 1]), scale=scale)
    return basis @ (basis.mT @ rhs) + basis.to_dense().sum(1)


def average(scale, rhs):
    matrix = sp.operators.PermutationAverageLinearOperator([1, 2, 0, 4, 3, 5], scale=scale)
    return matrix @ rhs + matrix.diagonal()


def noisy(scale, rhs):
    matrix = LowRankPlusNoise(torch.stack([rhs, rhs.sin()], 1), scale, rhs.exp())
    return matrix.solve(rhs) + sum(matrix.inv_quad_logdet(rhs.cos(), True))


@pytest.mark.parametrize("function", [covariance, cycles, average, noisy])
def test_operators(function):
    check_transforms(function, torch.tensor(0.8, dtype=torch.float64), randn(6))


class Calling(torch.nn.Module):
    def __init__(self, model, function):
        super().__init__()
        self.model, self.function = model, function

    def forward(self, *inputs):
        return self.function(self.model, *inputs)


def at_scales(model, function):
    """`function(model, ...)` as a function of the raw outputscale and the raw noise."""
    module = Calling(model, function)
    names = [next(n for n, _ in module.named_parameters() if n.endswith(end)) for end in ENDS]
    return lambda raw, *inputs: functional_call(
        module, dict(zip(names, (raw[0], raw[1:]), strict=True)), inputs
    )


ENDS = "prior.raw_outputscale", "raw_noise"


def scales(problem, raw):
    constraint = problem.likelihood.noise_covar.raw_noise_constraint
    return 0.7 * raw[0].exp(), constraint.transform(raw[1])


@every_model
@pytest.mark.parametrize(("count", "outputs"), [(4, ()), (20, ()), (20, (2,))])
def test_the_evidence(kind, count, outputs):
    problem, raw = Regression(count, outputs), randn(2)
    found = at_scales(problem.model(kind), evidence)

    def expected(raw):
        return problem.evidence(problem.x, problem.y, *scales(problem, raw))

    curvature = torch.autograd.functional.hessian(expected, raw)
    close(torch.autograd.functional.hessian(found, raw), curvature, 1e-7)
    close(hessian(found)(raw), curvature, 1e-7)
    close(vmap(grad(found))(torch.stack([-raw, raw]))[1], grad(expected)(raw), 1e-7)


def moments(model, x):
    prediction = model(x)
    return torch.cat([prediction.mean, prediction.variance], -1)


@pytest.mark.parametrize("count", [3, 8])
def test_predictions(count):
    problem, raw, test = Regression(), randn(2), points(count)
    model = problem.model("ready").eval()
    before = moments(model, test)  # which fills the cache
    found = at_scales(model, moments)

    def expected(raw):
        mean, covariance = problem.posterior(problem.x, problem.y, test, *scales(problem, raw))
        return torch.cat([mean, covariance.diagonal()])

    close(jacrev(found)(raw, test), jacrev(expected)(raw), 1e-7)
    check_transforms(found, raw, test)
    close(moments(model, test), before)
    with gpytorch.settings.detach_test_caches(False):
        slope = torch.autograd.grad(moments(model, test).sum(), problem.prior.raw_outputscale)[0]
    now = torch.cat([torch.zeros(1), problem.likelihood.raw_noise.detach()])
    close(slope, jacrev(expected)(now).sum(0)[0], 1e-7)


@every_model
@pytest.mark.parametrize("outputs", [(), (2,)])
def test_a_trace_holds_for_other_inputs(kind, outputs):
    problem = Regression(outputs=outputs)
    module = Calling(problem.model(kind).eval(), moments)
    # Equal batches, equal to the training inputs: every shortcut applies to this example.
    example = problem.x.repeat(2, 1, 1)
    with torch.no_grad(), gpytorch.settings.trace_mode(), gpytorch.settings.debug(False):
        module(example)
        traced = torch.jit.trace(module, example, check_trace=False)
        for count in (20, 3, 31):
            new = points(*example.shape[:-2], count)
            close(traced(new), module(new))


def test_tracing_needs_no_settings_and_no_first_call():
    problem, new = Regression(), points(9)
    traced = torch.jit.trace(Calling(problem.model("ready").eval(), moments), points(3))
    mean, covariance = problem.posterior(problem.x, problem.y, new)
    close(traced(new), torch.cat([mean, covariance.diagonal()]), 1e-8)


@pytest.mark.parametrize("name", KERNELS)
def test_traced_kernels(name, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK", 64)  # a trace must not keep the number of pieces
    module, example = Dense(KERNELS[name]().double()), randn(4, 3).repeat(2, 1, 1)
    with torch.no_grad():
        traced = torch.jit.trace(module, (example, example.clone()), check_trace=False)
    for count in (4, 21):
        a, b = randn(2, count, 3), randn(2, count, 3)
        for found, expected in zip(traced(a, b), module(a, b), strict=True):
            close(found, expected, 1e-7)
