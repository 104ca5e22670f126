"""GPyTorch's own suites for kernels, means and models."""

import unittest

import gpytorch
import torch
from gpytorch.test import base_kernel_test_case, base_mean_test_case, model_test_case

import torch_structprior as sp


def fold(x, columns=6):
    """The suites vary the number of columns, so this maps any number to a fixed one."""
    mixing = torch.arange(x.shape[-1] * columns).view(-1, columns).to(x).square().sin()
    return (x @ mixing).tanh()


def prior():
    return sp.StructuredPrior(sp.known_sums((2, 3), 1), 0.7, 0.2)


class TestStructuredKernel(base_kernel_test_case.BaseKernelTestCase, unittest.TestCase):
    def create_kernel_no_ard(self, **kwargs):
        return sp.StructuredKernel(prior(), fold, **kwargs)


class TestKernelOnValues(TestStructuredKernel):
    def create_kernel_no_ard(self, **kwargs):
        smooth = sp.StructuredPrior(sp.hankel((2, 3)), kernel=gpytorch.kernels.RBFKernel())
        return sp.StructuredKernel(smooth, fold, **kwargs)


class FoldedPolynomial(sp.StructuredPolynomialKernel):
    def forward(self, x1, x2, **params):
        return super().forward(fold(x1, 2), fold(x2, 2), **params)


class TestCentrosymmetricPolynomial(TestStructuredKernel):
    structure = staticmethod(sp.centrosymmetric)

    def create_kernel_no_ard(self, **kwargs):
        return FoldedPolynomial(self.structure((3, 3, 3)), 0.5, **kwargs)


class TestHankelPolynomial(TestCentrosymmetricPolynomial):
    structure = staticmethod(sp.hankel)


class TestExplicitPolynomial(TestCentrosymmetricPolynomial):
    structure = staticmethod(sp.toeplitz)


class FoldedInvariant(sp.InvariantKernel):
    def forward(self, x1, x2, **params):
        return super().forward(fold(x1, 2), fold(x2, 2), **params)


class TestInvariantKernel(TestStructuredKernel):
    def create_kernel_no_ard(self, **kwargs):
        return self.create_kernel_ard(None, **kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        base = gpytorch.kernels.RBFKernel(num_dims, kwargs.get("batch_shape"))
        return FoldedInvariant(base, [[1, 0]], **kwargs)


class TestMean(base_mean_test_case.BaseMeanTestCase, unittest.TestCase):
    def create_mean(self):
        return sp.StructuredMean(prior(), fold)


class TestModel(model_test_case.BaseModelTestCase, unittest.TestCase):
    def setUp(self):  # the suite predicts at the training inputs
        self.addCleanup(gpytorch.settings.debug._set_state, None)
        gpytorch.settings.debug._set_state(False)

    def create_model(self, train_x, train_y, likelihood):
        return sp.StructuredGP(train_x, train_y, likelihood, prior(), fold)

    def create_test_data(self):
        return torch.randn(50, 2)

    def create_likelihood_and_labels(self):
        return gpytorch.likelihoods.GaussianLikelihood(), torch.randn(50)

    def create_batch_test_data(self, batch_shape=(3,)):
        return torch.randn(*batch_shape, 50, 2)

    def create_batch_likelihood_and_labels(self, batch_shape=(3,)):
        likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=torch.Size(batch_shape))
        return likelihood, torch.randn(*batch_shape, 50)
