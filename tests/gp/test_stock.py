"""A model that holds nothing from the package behaves as if the package had not been imported."""

import subprocess
import sys

import gpytorch
import pytest
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, RBFKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator

import torch_structprior as sp

BEFORE_AND_AFTER = """
import warnings; warnings.simplefilter("ignore")
import gpytorch, torch
from gpytorch.kernels import MaternKernel, RBFKernel

class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        shared = RBFKernel(lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 3.0))
        self.kernel = shared * MaternKernel(0.5, active_dims=[1]) + shared

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))

def run():
    torch.manual_seed(0)
    x, y = torch.rand(30, 2), torch.randn(30)
    model, holes = Model(x, y), y.where(y > -1, torch.nan)
    evidence = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    with gpytorch.settings.max_cholesky_size(5), gpytorch.settings.fast_pred_var():
        lazy = model.kernel(x)
        found = [lazy.root_inv_decomposition().root, lazy.root_decomposition().root]
        found += [evidence(model(x), y), model.likelihood(model(x)).sample()]
        with gpytorch.settings.observation_nan_policy("mask"):
            found.append(evidence(model(x), holes))
        prediction = model.eval()(x[:8] + 0.1)
        found += [prediction.mean, prediction.sample(), torch.get_rng_state()]
    names = [entry[0] for entry in model.to_random_module().named_priors()]
    return [t.to_dense().tolist() for t in found], list(lazy._memoize_cache), names

before, state = run(), torch.get_rng_state()
import torch_structprior
assert torch.equal(state, torch.get_rng_state())
assert run() == before
"""


def test_results_caches_and_random_streams_are_the_same_to_the_bit():
    result = subprocess.run([sys.executable, "-c", BEFORE_AND_AFTER], capture_output=True)
    assert result.returncode == 0, result.stderr.decode()


@pytest.mark.parametrize("kind", [AdditiveKernel, ProductKernel])
@pytest.mark.parametrize("ours", [False, True])
def test_a_mixin_chooses_the_prediction_strategy(kind, ours):
    class Chooser(Kernel):
        def prediction_strategy(self, *args):
            return "chosen"

    term = sp.StructuredPolynomialKernel(sp.hankel((2, 2))) if ours else RBFKernel()
    assert type("Mixed", (kind, Chooser), {})(term).prediction_strategy() == "chosen"


def test_a_mixin_overrides_what_a_lazy_kernel_inherits():
    class Roots(LinearOperator):
        def root_decomposition(self):
            return "chosen"

    x, mixed = torch.ones(2, 1), type("Mixed", (LazyEvaluatedKernelTensor, Roots), {})
    assert mixed(x, x, RBFKernel()).root_decomposition() == "chosen"


@pytest.mark.parametrize("name", ["debug", "detach_test_caches", "trace_mode"])
def test_a_setting_is_read_as_it_was_set(name):
    flag = getattr(gpytorch.settings, name)
    for state in True, False:
        with flag(state):
            assert (flag.on(), flag.off(), flag().on()) == (state, not state, state)
