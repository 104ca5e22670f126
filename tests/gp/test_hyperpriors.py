"""A hyperprior counts once, however many paths lead to its module."""

import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.priors import GammaPrior, LogNormalPrior

import torch_structprior as sp
from tests.gp.regression import Regression, every_model
from tests.gp.test_model import Own, evidence
from tests.oracle import close


@every_model
def test_the_evidence_gains_one_term(kind):
    problem, hyperprior = Regression(), GammaPrior(3.0, 6.0)
    model = problem.model(kind)
    before = evidence(model)
    problem.prior.register_prior("hyperprior", hyperprior, "outputscale")
    for same in (model, copy.deepcopy(model)):
        close(evidence(same) - before, hyperprior.log_prob(problem.prior.outputscale), 1e-6)


def test_whatever_is_shared():
    problem, hyperprior = Regression(), GammaPrior(3.0, 6.0)
    prior = sp.StructuredPrior(sp.hankel((3, 3)), kernel=RBFKernel(lengthscale_prior=hyperprior))
    features = RBFKernel(lengthscale_prior=hyperprior)  # as any module with a hyperprior
    polynomial = sp.StructuredPolynomialKernel(sp.hankel((3, 3)), offset_prior=hyperprior)
    first, second = (sp.StructuredKernel(prior, features) for _ in range(2))
    kernel = first * ScaleKernel(polynomial) + ScaleKernel(second) + polynomial
    model = Own(
        problem.x, problem.y, problem.likelihood, sp.StructuredMean(prior, features), kernel
    )
    assert [entry[1] for entry in model.named_priors()] == [prior.kernel, features, polynomial]
    assert len(list(pickle.loads(pickle.dumps(model)).named_priors())) == 3


def test_models_without_our_modules_are_left_alone():
    shared = RBFKernel(lengthscale_prior=GammaPrior(3.0, 6.0))
    assert len(list((ScaleKernel(shared) + shared).named_priors())) == 2


def slope_of_the_potential(model, u):
    pyro = pytest.importorskip("pyro")

    def program():
        drawn = model.pyro_sample_from_prior()
        pyro.sample("y", drawn.likelihood(drawn(*model.train_inputs)), obs=model.train_targets)

    start, potential, *_ = pyro.infer.mcmc.util.initialize_model(program)
    (site,) = start
    return torch.autograd.grad(potential({site: u.view(start[site].shape)}), u)[0]


@every_model
def test_pyro_samples_a_scale_once_and_sees_the_data(kind):
    problem, u = Regression(), torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    problem.prior.register_prior("hyperprior", LogNormalPrior(0.0, 1.0), "outputscale")
    potential = u**2 / 2 - problem.evidence(problem.x, problem.y, u.exp())
    close(slope_of_the_potential(problem.model(kind), u), *torch.autograd.grad(potential, u), 1e-6)


def test_pyro_sees_the_data_through_an_offset():
    problem, u = Regression(), torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    x, y, hyperprior = problem.x, problem.y, LogNormalPrior(0.0, 1.0)
    kernel = sp.StructuredPolynomialKernel(sp.symmetric((3, 3)), offset_prior=hyperprior).double()
    model = Own(x, y, problem.likelihood, gpytorch.means.ZeroMean(), kernel)
    marginal = (u.exp() + x @ x.T) ** 2 + problem.likelihood.noise * torch.eye(len(x))
    potential = u**2 / 2 - torch.distributions.MultivariateNormal(0 * y, marginal).log_prob(y)
    close(slope_of_the_potential(model, u), *torch.autograd.grad(potential, u), 1e-6)

    model.pyro_load_from_samples({"kernel.offset_prior": torch.tensor([[2.0], [3.0]])})
    close(kernel.offset, [[2], [3]])
