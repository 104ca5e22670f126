import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_structprior as sp
from tests import oracle
from tests.oracle import close, randn

Average = sp.operators.PermutationAverageLinearOperator


def test_the_20_by_20_hankel_average_is_the_projector(device):
    case = oracle.named("hankel", (20, 20))
    average = Average(case.structure.permutation()).to(device, torch.float64)
    assert average.order == 232_792_560
    close(average.to_dense(), case.projector)
    close(case.structure.projector(torch.float64).to_dense(), case.projector)


def test_an_order_beyond_64_bits():
    s = sp.hankel((60, 60))
    average, W = Average(s.permutation()), randn(60, 60)
    assert average.order == math.lcm(*range(1, 61)) > 2**64
    close(average @ W.flatten(), s.project(W).flatten())


@given(st.permutations(range(9)), st.permutations(range(9)), st.booleans())
def test_batches_of_permutations(one, other, skew):
    average = Average([one, other], skew).double()
    sign = 1 if skew else -1
    cases = (oracle.Case(None, np.eye(9)[p] + sign * np.eye(9), None) for p in (one, other))
    expected = np.stack([case.projector for case in cases])
    close(average.to_dense(), expected)
    close(average.diagonal(), expected.diagonal(0, 1, 2))
    close(average[1, 2:, ::2].to_dense(), expected[1, 2:, ::2])


@pytest.mark.parametrize("name", oracle.GALLERY)
@pytest.mark.parametrize("slack", [0.0, 0.3])
def test_covariance(name, slack, device):
    case = oracle.gallery()[name]
    root = randn(case.structure.rank, case.structure.rank + 2)
    C = oracle.covariance(case, 1.7, slack, (root @ root.T).numpy())
    basis = case.structure.basis(torch.float64, device)
    op = sp.operators.StructuredCovarianceLinearOperator(
        basis, 1.7, slack, (root @ root.T).to(device)
    )
    close(op.to_dense(), C)
    close(op.diagonal(), np.diag(C))
    close(op[torch.tensor([0, -1, 2]), torch.tensor([1, -1, 0])], C[[0, -1, 2], [1, -1, 0]])
    close(op.root_decomposition().to_dense(), C)
    assert op.float().to(torch.float64).dtype == torch.float64
    right = randn(len(C), 2).to(device)
    if slack or name == "unstructured":
        close(op.solve(right), np.linalg.solve(C, right.cpu()), 1e-8)
        close(op.logdet(), np.linalg.slogdet(C)[1])
    else:
        assert op.logdet() == -math.inf
        with pytest.raises(torch.linalg.LinAlgError, match="singular at slack 0"):
            op.solve(right)


def test_a_million_entries_are_never_dense():
    op = sp.StructuredPrior(sp.hankel((1000, 1000)), 2.0, 0.5).double().covariance
    x = randn(10**6)
    close(op @ op.solve(x), x)
    close(op.diagonal()[:2], [2, 1.25])
    close(op[1:3, 1000:1001].to_dense(), [[0.75], [0]])
    close(op.logdet(), 1999 * math.log(2) + (10**6 - 1999) * math.log(0.5))


def test_weights_are_exact_after_float32():
    basis = sp.hankel((3, 3)).basis(torch.float32).to(torch.float64)
    assert basis.labels.dtype == torch.int64
    close(basis.to_dense()[2, 2], 3**-0.5, 1e-15)


def test_gpytorch_samples_stay_on_the_structure():
    import gpytorch

    prior = sp.StructuredPrior(sp.hankel((10, 10)))
    normal = gpytorch.distributions.MultivariateNormal(torch.zeros(100), prior.covariance)
    assert prior.structure.contains(normal.sample(torch.Size([5])).view(5, 10, 10)).all()
