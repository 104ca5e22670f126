import itertools
import math

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

import torch_structprior as sp
from tests import oracle
from tests.measurements.test_outer_products import NAMES
from tests.oracle import close, randn
from torch_structprior.gp import invariant

EVERY_ORDER = [[1, 0, 2], [1, 2, 0]]


@pytest.mark.parametrize("name", [*NAMES.split(), "triangular"])
@pytest.mark.parametrize("power", [1, 2, 3])
def test_polynomial_closed_forms(name, power, device):
    case = oracle.named(name, (4,) * power)

    def features(x):
        u = np.column_stack([np.full(len(x), 0.7**0.5), x.cpu()])
        return np.stack([u[:, list(j)].prod(1) for j in oracle.indices((4,) * power)], 1)

    kernel = sp.StructuredPolynomialKernel(case.structure, 0.7).to(device, torch.float64)
    a, b = randn(5, 3).to(device), randn(5, 3).to(device)
    expected = features(a) @ case.projector @ features(b).T
    close(kernel(a, b).to_dense(), expected)
    close(kernel(a, b, diag=True), np.diag(expected))


def test_polynomial_limits_and_offset():
    with pytest.raises(ValueError, match="no closed-form kernel"):
        sp.StructuredPolynomialKernel(sp.toeplitz((101,) * 4))
    kernel = sp.StructuredPolynomialKernel(sp.symmetric((3, 3)), batch_shape=torch.Size([2]))
    kernel.offset = torch.tensor([[2.0], [3.0]])
    close(kernel(torch.zeros(1, 2)).to_dense().flatten(), [4, 9], 1e-6)
    with pytest.raises(ValueError, match="x has 3 columns"):
        kernel(torch.zeros(1, 3)).to_dense()
    assert not list(sp.StructuredPolynomialKernel(sp.hankel((3, 3)), 0).parameters())


@pytest.mark.parametrize("ard", [None, 3])
@pytest.mark.parametrize("chunk", [1 << 21, 100])
def test_invariant_kernel(ard, chunk, monkeypatch, device):
    monkeypatch.setattr(invariant, "CHUNK", chunk)
    base = ScaleKernel(MaternKernel(ard_num_dims=ard)).to(device, torch.float64)
    base.base_kernel.lengthscale = torch.tensor([0.3, 1.0, 4.0], device=device)[: ard or 1]
    kernel, x = sp.InvariantKernel(base, EVERY_ORDER).to(device), randn(7, 3).to(device)
    pairs = itertools.product(itertools.permutations(range(3)), repeat=2)
    expected = sum(base(x[:, g], x[:, h]).to_dense() for g, h in pairs) / 36
    found = kernel(x).to_dense()
    close(found, expected)
    close(kernel(x, x[:, [2, 0, 1]]).to_dense(), expected)
    close(kernel(x, diag=True), expected.diag())
    assert torch.linalg.eigvalsh(found).min() > 0
    unit, spread = sp.InvariantKernel(base, EVERY_ORDER, normalize=True), expected.diag().sqrt()
    close(unit(x, x[:4]).to_dense(), (expected / spread / spread[:, None])[:, :4])
    gradients = (
        torch.autograd.grad(m.sum(), base.base_kernel.raw_lengthscale) for m in (found, expected)
    )
    close(*(gradient for (gradient,) in gradients), 1e-7)


def test_large_groups_are_refused():
    with pytest.raises(ValueError, match="order above 720"):
        sp.InvariantKernel(RBFKernel(), [[1, 0, *range(2, 30)], [*range(1, 30), 0]])


def smooth_prior():
    return sp.StructuredPrior(sp.hankel((4, 4)), 0.5, 0.1, kernel=RBFKernel())


KERNELS = {
    "structured": lambda: sp.StructuredKernel(
        smooth_prior(), sp.RandomFourierFeatures(3, (4, 4), 1)
    ),
    "hankel": lambda: sp.StructuredPolynomialKernel(sp.hankel((4,) * 3)),
    "circulant": lambda: sp.StructuredPolynomialKernel(sp.circulant((4,) * 3)),
    "explicit": lambda: sp.StructuredPolynomialKernel(sp.toeplitz((4,) * 2)),
    "invariant": lambda: sp.InvariantKernel(RBFKernel(ard_num_dims=3), EVERY_ORDER),
    "normalized": lambda: sp.InvariantKernel(RBFKernel(), EVERY_ORDER, normalize=True),
}
every_kernel = pytest.mark.parametrize("make", KERNELS.values(), ids=KERNELS)


class Dense(torch.nn.Module):
    def __init__(self, kernel):
        super().__init__()
        self.kernel = kernel

    def forward(self, a, b):
        return self.kernel(a, b).to_dense(), self.kernel(a).to_dense(), self.kernel(a, diag=True)


@every_kernel
def test_gradcheck(make):
    module = Dense(make().double())
    names, values = zip(*module.named_parameters(), strict=True)

    def outputs(a, b, *values):
        return torch.func.functional_call(module, dict(zip(names, values, strict=True)), (a, b))

    inputs = [t.detach().clone().requires_grad_() for t in (randn(3, 3), randn(2, 3), *values)]
    assert torch.autograd.gradcheck(outputs, inputs)


@every_kernel
def test_the_diagonal_is_linear_in_n(make):
    with torch.no_grad():
        assert (make()(torch.rand(100_000, 3), diag=True) > 0).all()


@every_kernel
def test_variational(make):
    class Model(gpytorch.models.ApproximateGP):
        def __init__(self, points):
            q = gpytorch.variational.CholeskyVariationalDistribution(len(points))
            super().__init__(gpytorch.variational.VariationalStrategy(self, points, q))
            self.kernel = ScaleKernel(make())

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(0 * x[..., 0], self.kernel(x))

    x = torch.rand(40, 3, dtype=torch.float64)
    model, likelihood = Model(x[:5]).double(), gpytorch.likelihoods.GaussianLikelihood().double()
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, 40)
    optimizer, losses = torch.optim.Adam(elbo.parameters(), 0.1), []
    for _ in range(15):
        optimizer.zero_grad()
        loss = -elbo(model(x), x.sum(1))
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] - 0.5


@every_kernel
@pytest.mark.filterwarnings("ignore:Optimization failed", "ignore:A not p.d.")
def test_botorch(make):
    botorch = pytest.importorskip("botorch")
    x, new = torch.rand(2, 12, 3, dtype=torch.float64)
    y = -(x - 0.4).square().sum(1, keepdim=True) + 0.02 * randn(12, 1)
    model = botorch.models.SingleTaskGP(x, y, covar_module=ScaleKernel(make()))
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    botorch.fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 15}})
    bounds = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)
    sampler = botorch.sampling.SobolQMCNormalSampler(torch.Size([4]))
    for acquisition, q in [
        (botorch.acquisition.qLogNoisyExpectedImprovement(model, x[:4]), 2),
        (botorch.acquisition.qKnowledgeGradient(model, num_fantasies=3), 1),
    ]:
        best, value = botorch.optim.optimize_acqf(acquisition, bounds, q, 2, 8, {"maxiter": 5})
        assert best.shape == (q, 3) and math.isfinite(value)

    # A fantasy equals the dense formula on the joined data.
    fantasy = model.fantasize(new[:2], sampler)
    joined, kernel = torch.cat([x, new[:2]]), model.covar_module
    marginal = kernel(joined).to_dense() + model.likelihood.noise * torch.eye(14)
    level = model.mean_module.constant
    weights = torch.linalg.solve(marginal, (fantasy.train_targets - level).T)
    close(fantasy(new[2:]).mean, (kernel(new[2:], joined).to_dense() @ weights).T + level, 1e-6)


class Jittery(RBFKernel):
    """Its values are `factor` times random numbers, so their derivative is known."""

    def __init__(self):
        super().__init__()
        self.factor = torch.nn.Parameter(torch.tensor(2.0))

    def forward(self, x1, x2, **params):
        values = super().forward(x1, x2, **params)
        return self.factor * (values * torch.rand_like(values))


@pytest.mark.parametrize("base", [RBFKernel, Jittery])
def test_invariant_kernel_never_sets_the_random_state(base, monkeypatch):
    monkeypatch.setattr(invariant, "CHUNK", 1)
    kernel, states = sp.InvariantKernel(base(), EVERY_ORDER).double(), []
    monkeypatch.setattr(torch, "set_rng_state", states.append)
    total = kernel(randn(4, 3)).to_dense().sum()
    total.backward()
    assert not states
    if base is Jittery:
        close(kernel.base_kernel.factor.grad, total.detach() / 2)
