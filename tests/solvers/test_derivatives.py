"""Second derivatives, `torch.func` and tracing: each is right, or an error that says so."""

import math

import pytest
import scipy.sparse
import torch
from torch import func
from torch.autograd.functional import jacobian

import torch_structprior as sp
from tests import oracle
from tests.beliefs import belief
from tests.oracle import close, randn

INDICES = [[0, 0], [0, 1], [1, 0], [1, 2], [2, 1], [0, 1]]


def posterior_outputs(solver, slack, noise_form, count):
    """A function of all that a posterior depends on, and arguments for it."""
    test, W = randn(2, 9), sp.hankel((3, 3)).project(randn(3, 3))

    def outputs(design, y, root, scale):
        prior = sp.StructuredPrior(sp.hankel((3, 3)), scale, slack)
        noise = root.square().sum(1) if noise_form == "vector" else root @ root.T
        rows = sp.Entries(INDICES) if solver == "entries" else design
        post = prior.condition(rows, y, noise, solver)
        found = [post.mean]
        if slack < math.inf:
            found += [post.variance, post.log_evidence, post.predict(test).variance]
        if slack < math.inf and noise_form != "singular":
            found += [post.log_prob(W), post.leave_one_out(rows, y)]
        return torch.cat([value.flatten() for value in found])

    root = randn(count, count - 1 if noise_form == "singular" else count + 2)
    return outputs, (randn(count, 9), randn(count), root, randn().exp())


CASES = [
    (solver, slack, noise_form, count)
    for solver in ("cholesky", "qr", "dual")
    for slack in (0.0, 0.4, math.inf)
    for noise_form, count in [("vector", 12), ("matrix", 3), ("singular", 4)]
    if (solver, slack) != ("dual", math.inf)
] + [("entries", 0.0, "vector", 6), ("entries", 0.4, "vector", 6), ("auto", 0.4, "vector", 12)]
every_case = pytest.mark.parametrize("case", CASES, ids=str)


@every_case
def test_second_derivatives(case):
    outputs, inputs = posterior_outputs(*case)
    inputs = [tensor.requires_grad_() for tensor in inputs]
    assert torch.autograd.gradgradcheck(outputs, inputs, fast_mode=True)


@every_case
def test_function_transforms(case):
    outputs, inputs = posterior_outputs(*case)
    weights, tangents = torch.randn_like(outputs(*inputs)), tuple(map(torch.randn_like, inputs))
    expected = jacobian(lambda *inputs: outputs(*inputs) @ weights, inputs)
    for found, wanted in zip(func.jacrev(outputs, (0, 1, 2, 3))(*inputs), expected, strict=True):
        close(torch.tensordot(weights, found, 1), wanted, 1e-7)
    slope = sum((g * t).sum() for g, t in zip(expected, tangents, strict=True))
    close(func.jvp(outputs, inputs, tangents)[1] @ weights, slope, 1e-7)

    for position, tensor in enumerate(inputs):

        def of_one(value, position=position):
            return outputs(*inputs[:position], value, *inputs[position + 1 :])

        batch = torch.stack([tensor, tensor * (1 + torch.rand_like(tensor) / 10)])
        if (case[2], position) != ("singular", 2):
            close(func.vmap(of_one)(batch), torch.stack([of_one(value) for value in batch]), 1e-7)


@pytest.mark.parametrize("name", [*oracle.GALLERY, "strided"])
def test_structures_and_priors(name):
    s = sp.circulant((128, 128)) if name == "strided" else oracle.gallery()[name].structure
    prior, W = sp.StructuredPrior(s, 2.0, 0.5).double(), randn(2, *s.shape)
    for call in (s.project, s.reduce, prior.log_prob):
        close(func.vmap(call)(W), call(W))
    gradient = jacobian(prior.log_prob, W[0])
    close(func.grad(prior.log_prob)(W[0]), gradient)
    close(func.jvp(prior.log_prob, (W[0],), (W[1],))[1], (gradient * W[1]).sum())
    assert torch.autograd.gradgradcheck(prior.log_prob, W.requires_grad_(), fast_mode=True)


def test_a_singular_latent_covariance():
    u = randn(2)

    def outputs(B):
        prior = sp.StructuredPrior(sp.hankel((2, 2)), latent_covariance=B @ B.T)
        post = prior.condition(torch.eye(4, dtype=torch.float64)[:1], u[:1], 0.0)
        return prior.log_prob(prior.structure.expand(B @ u)), post.mean, post.log_evidence

    assert torch.autograd.gradgradcheck(outputs, randn(3, 2).requires_grad_())


@pytest.mark.parametrize("name", ["unstructured", "hankel", "margins"])
@pytest.mark.parametrize("covariance", [None, "variances", "smooth", "low_rank"])
def test_base_covariances_and_sparse_designs(name, covariance):
    s = oracle.gallery()[name].structure
    prior = sp.StructuredPrior(s, base_covariance=covariance and belief(covariance, s.shape)[0])
    design, y = scipy.sparse.random_array((15, s.size), density=0.4, random_state=0), randn(2, 15)

    def mean(y):
        return prior.condition(design, y).mean

    close(func.jacrev(mean)(y[0]), jacobian(mean, y[0]))
    close(func.vmap(mean)(y), mean(y.T))


def test_vmap_still_checks_its_input():
    prior, y = sp.StructuredPrior(sp.hankel((2, 2))), randn(2, 4)
    y[1, 2] = math.nan
    with pytest.raises(ValueError, match="y holds NaN"):
        func.vmap(lambda y: prior.condition(torch.eye(4), y).mean)(y)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::FutureWarning")
def test_the_iterative_solver_says_what_it_cannot_do():
    prior, design, y = sp.StructuredPrior(sp.hankel((3, 3))), randn(7, 9), randn(7)

    def total(y):
        return prior.condition(design, y, solver="iterative").mean.sum()

    (slope,) = torch.autograd.grad(total(y), prior.raw_outputscale, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        slope.backward()
    prior.requires_grad_(False)
    for call in (func.grad(total), func.vmap(total), lambda y: torch.jit.trace(total, y)):
        with pytest.raises(NotImplementedError, match="solver='cholesky'"):
            call(randn(7, 7))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("solver", ["auto", "cholesky", "qr", "dual", "entries"])
def test_a_traced_solve_follows_its_data(solver):
    prior = sp.StructuredPrior(sp.hankel((3, 3)), slack=0.1).requires_grad_(False)

    def solve(y, noise):
        post = prior.condition(sp.Entries(INDICES), y, noise, solver)
        return torch.stack([post.mean, post.variance])

    traced, new = torch.jit.trace(solve, (0 * randn(6), 1 + 0 * randn(6))), randn(2, 6).exp()
    close(traced(*new), solve(*new))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::FutureWarning")
def test_learning_refuses_transforms():
    s, design = sp.hankel((2, 2)), randn(6, 4)
    with pytest.raises(NotImplementedError, match="learn them first"):
        func.jacrev(lambda y: sp.maximize_evidence(sp.StructuredPrior(s), design, y).mean)(randn(6))
    with pytest.raises(NotImplementedError, match="missing entries"):
        torch.jit.trace(lambda W: sp.complete(W, s, 1.0).mean, randn(2, 2))
