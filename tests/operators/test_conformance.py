"""linear_operator's own suites. Each oracle is dense, and differentiable in the same arguments."""

import unittest

import pytest
import torch
from linear_operator.test import linear_operator_test_case as suites

import torch_structprior as sp
from tests import oracle
from torch_structprior.operators.low_rank import LowRank
from torch_structprior.operators.low_rank_noise import LowRankPlusNoise

LABELS, SIGNS = torch.tensor([0, 1, 1, 3, 2, 0, 1]), torch.tensor([1, 1, -1, 1, 1, 1, -1])
CYCLES = torch.tensor([1, 2, 3, 0, 5, 4, 7, 8, 6])


class Exact(suites.LinearOperatorTestCase):
    __test__ = False
    seed = 0
    batch = ()
    should_test_sample = True
    should_call_cg = should_call_lanczos = should_call_lanczos_diagonalization = False

    def scale(self):
        return 1 + torch.arange(torch.Size(self.batch).numel()).view(self.batch) / 10


class TestCycleBasis(suites.RectangularLinearOperatorTestCase, unittest.TestCase):
    seed = 0
    batch = ()

    def create_linear_op(self):
        return sp.operators.CycleBasisLinearOperator(LABELS, SIGNS, 3, Exact.scale(self))

    def evaluate_linear_op(self, op):
        columns = (LABELS[:, None] == torch.arange(3)) * SIGNS[:, None].float()
        return columns / columns.norm(dim=0) * op.scale[..., None, None]


class TestCycleBasisBatch(TestCycleBasis):
    batch = (3, 2)


class TestGeneralBasis(TestCycleBasis):
    batch = (2,)

    def create_linear_op(self):
        return sp.known_sums((2, 3), 1)._basis(Exact.scale(self))

    def evaluate_linear_op(self, op):
        reflector = torch.eye(3)[0] - 3**-0.5
        block = torch.eye(3) - 2 * reflector.outer(reflector) / reflector.square().sum()
        return torch.block_diag(block[:, 1:], block[:, 1:]) * op.scale[..., None, None]


def needs_inverse(name):
    return unittest.skip("a projector is singular, so has no inverse or Cholesky factor")(
        getattr(suites.LinearOperatorTestCase, name)
    )


class TestPermutationAverage(Exact, unittest.TestCase):
    __test__ = True
    skew = False
    skip_slq_tests = True  # they compare with the inverse, and a projector has none

    @pytest.mark.filterwarnings("ignore:A not p.d.")  # from linear_operator's own product
    def test_prod(self):
        super().test_prod()

    def create_linear_op(self):
        return sp.operators.PermutationAverageLinearOperator(CYCLES, self.skew, self.scale())

    def evaluate_linear_op(self, op):
        P = torch.eye(9)[CYCLES] * (-1 if self.skew else 1)
        mean = sum(P.matrix_power(k) for k in range(1, 13)) / 12
        return mean.to(op.dtype) * op.scale[..., None, None]


for _name in dir(suites.LinearOperatorTestCase):
    if _name.startswith(
        ("test_solve", "test_cholesky", "test_root_inv", "test_sqrt_inv")
    ) or _name in (
        "test_add_low_rank",
        "test_cat_rows",
    ):
        setattr(TestPermutationAverage, _name, needs_inverse(_name))


class TestSkewPermutationAverageBatch(TestPermutationAverage):
    skew, batch = True, (3, 2)


class TestCovariance(Exact, unittest.TestCase):
    __test__ = True
    # R = n - 1, because the suite compares eigenvectors, which a repeated slack leaves arbitrary.
    case = oracle.named("symmetric", (2, 2))

    def create_linear_op(self):
        root = torch.linspace(0, 1, 9).view(3, 3).sin().tril() / 2 + torch.eye(3) / 2
        return sp.operators.StructuredCovarianceLinearOperator(
            self.case.structure.basis(torch.float32),
            self.scale(),
            0.4 * self.scale(),
            root @ root.T,
        )

    def evaluate_linear_op(self, op):
        V = self.case.structure.basis(op.dtype).to_dense()
        rest = torch.eye(4) - torch.tensor(self.case.projector).float()
        along = V @ op.latent_covariance @ V.T
        return op.outputscale[..., None, None] * along + op.slack[..., None, None] * rest.to(
            op.dtype
        )


class TestCovarianceBatch(TestCovariance):
    batch = (3, 2)


class TestCovarianceOfSums(TestCovariance):
    case = oracle.summed(torch.zeros(2, 2).numpy(), (0, 1))


class TestLowRank(TestCycleBasis):
    batch = (3, 2)

    def create_linear_op(self):
        features = torch.arange(24.0).view(2, 4, 3).sin()
        return LowRank(features, Exact.scale(self), torch.arange(15.0).view(5, 3).cos())

    def evaluate_linear_op(self, op):
        return op.features @ op.others.mT * op.scale[..., None, None]


class TestLowRankPlusNoise(Exact, unittest.TestCase):
    __test__ = True
    width, noise = 3, [0.7]

    def create_linear_op(self):
        features = torch.arange(4.0 * self.width).view(4, -1).square().sin() / 2
        return LowRankPlusNoise(features, self.scale(), torch.tensor(self.noise))

    def evaluate_linear_op(self, op):
        noise = op.noise.expand(4).diag()
        return op.features @ op.features.mT * op.scale[..., None, None] + noise


class TestLowRankPlusUnequalNoiseBatch(TestLowRankPlusNoise):
    batch, noise = (3, 2), [0.5, 0.6, 0.8, 1.1]


class TestWidePlusNoise(TestLowRankPlusNoise):
    width = 6
