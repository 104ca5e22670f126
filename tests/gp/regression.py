"""One small regression, as three kinds of model and as dense formulas."""

import gpytorch
import pytest
import torch

import torch_structprior as sp
from tests.gp.test_model import Own, gaussian

NOISE = 0.05
every_model = pytest.mark.parametrize("kind", ["ready", "own", "scaled"])


class Regression:
    def __init__(self, count=20, outputs=(), shape=(3, 3), structure=sp.hankel):
        self.x = torch.rand(count, 2, dtype=torch.float64)
        self.y = (3 * self.x).sin().sum(1) + torch.randn(*outputs, count, dtype=torch.float64) / 9
        self.prior = sp.StructuredPrior(structure(shape), 0.7).double()
        self.features = sp.RandomFourierFeatures(2, shape, 0.5)
        self.likelihood = gaussian(NOISE)
        sums = (torch.arange(shape[0])[:, None] + torch.arange(shape[1])).flatten()
        self.tied = None if structure is sp.unstructured else (sums[:, None] == sums).double()

    def model(self, kind):
        if kind == "ready":
            return sp.StructuredGP(self.x, self.y, self.likelihood, self.prior, self.features)
        kernel = sp.StructuredKernel(self.prior, self.features)
        if kind == "scaled":
            kernel = gpytorch.kernels.ScaleKernel(kernel).double()
            kernel.outputscale = torch.ones((), dtype=torch.float64)
        mean = sp.StructuredMean(self.prior, self.features)
        return Own(self.x, self.y, self.likelihood, mean, kernel)

    def kernel(self, a, b, scale=0.7):
        left, right = (self.features(x).flatten(-2) for x in (a, b))
        projected = left if self.tied is None else left @ (self.tied / self.tied.sum(1))
        return scale * projected @ right.mT

    def evidence(self, x, y, scale=0.7, noise=NOISE):
        marginal = self.kernel(x, x, scale) + noise * torch.eye(len(x), dtype=torch.float64)
        normal = torch.distributions.MultivariateNormal(0 * y, marginal, validate_args=False)
        return normal.log_prob(y).sum()

    def posterior(self, x, y, test, scale=0.7, noise=NOISE):
        marginal = self.kernel(x, x, scale) + noise * torch.eye(len(x), dtype=torch.float64)
        cross = self.kernel(x, test, scale)
        gain = torch.linalg.solve(marginal, cross)
        return y @ gain, self.kernel(test, test, scale) - cross.mT @ gain


def points(*shape):
    return torch.rand(*shape, 2, dtype=torch.float64)
